"""The shipped examples and unit, with only their paths and port changed."""

import contextlib
import getpass
import json
import subprocess
from pathlib import Path

import pytest
import trustme

from central.store.database import CentralStore
from config.mqtt import Mqtt
from gateway.uplink.session import LinkError, open_session
from tests.central.collecting.senders import Sender, rows, stored_payloads
from tests.central.imports.office import central
from tests.support.processes import N2OGW, free_port, listening, need, running, wait_for
from tests.support.rig import Rig, site_text

UNIT = Path(__file__).parents[3] / "systemd" / "n2ogw-central.service"


def edit(path, changes):
    text = path.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


class Server:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        central("init", folder, "--broker")
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        for name in ("broker", "n2ogw-central", "plant1", "plant2"):
            certificate = authority.issue_cert("127.0.0.1", common_name=name)
            certificate.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
            certificate.private_key_pem.write_to_path(folder / f"{name}.key")
        folders = dict.fromkeys(("/etc/mosquitto/certs", "/etc/mosquitto", "/var/lib/mosquitto"), str(folder))
        listener = {"listener 8883": f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1"}
        edit(folder / "mosquitto.conf", folders | listener)
        edit(
            folder / "central.toml",
            {
                "8883": str(self.port),
                '"localhost"': '"127.0.0.1"',
                "receipt_seconds = 60": "receipt_seconds = 0.3",
            },
        )

    @contextlib.contextmanager
    def broker(self):
        command = [need("mosquitto"), "-c", self.folder / "mosquitto.conf"]
        with running(command, stderr=subprocess.DEVNULL):
            wait_for(lambda: listening(self.port))
            yield

    def collector(self):
        return running([*N2OGW, "central", "collect"], cwd=self.folder, stderr=subprocess.PIPE, text=True)

    def mqtt(self, name):
        files = {"ca_file": "ca.pem"} | (
            {"cert_file": f"{name}.pem", "key_file": f"{name}.key"} if name else {}
        )
        return {"host": "127.0.0.1", "port": self.port} | {
            key: str(self.folder / f) for key, f in files.items()
        }


@pytest.fixture
def server(tmp_path):
    return Server(tmp_path)


def answer(session, topic, payload=b"{}"):
    mid = session.publish(topic, payload, qos=1)
    wait_for(lambda: session.pump(0.05) or mid in dict(session.acknowledged), pause=0)
    return str(dict(session.acknowledged)[mid])


@pytest.mark.slow
def test_a_gateway_is_enrolled_and_collected_over_tls(server):
    table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in server.mqtt("plant1").items())
    text = site_text(f"[mqtt]\n{table}resend_after_seconds = 0.3", gateway="period_seconds = 60")
    rig, settings = Rig(server.folder / "site", text, online=True), ("-c", server.folder / "central.toml")
    with server.broker(), server.collector() as process:
        assert "collecting from" in process.stderr.readline()
        rig.run(190)
        key = rig.events("journal_started")[0]["public_key"]
        wait_for(lambda: f"enrol plant1 {key}" in central("status", *settings, expect=1).stdout)
        central("enrol", "plant1", key, *settings)
        wait_for(lambda: (rig.gateway.outbox.receipt or {}).get("have") == len(rig.records()))
        with CentralStore(str(server.folder / "central.db")) as store:
            wait_for(lambda: rows(store, "SELECT count(*) FROM blocks") == [(3,)])
        rig.stop()
    assert process.returncode == 0
    assert "Recalculated 3 periods from the raw samples" in central("verify", *settings).stdout


def test_the_access_rules_keep_each_gateway_to_its_own_topics(server):
    with server.broker():
        with pytest.raises(LinkError):
            open_session(Mqtt(**server.mqtt(None)), "anyone", None)
        with contextlib.closing(open_session(Mqtt(**server.mqtt("plant2")), "any", None)) as session:
            for topic in (
                "n2o/plant1/hourly",
                "n2o/plant1/receipt",
                "n2o/plant2/receipt",
                "n2o-central/plant2/j",
            ):
                assert answer(session, topic) == "Not authorized"
            assert answer(session, "n2o/plant2/hourly") != "Not authorized"
            with pytest.raises(LinkError):
                answer(session, "n2o/plant2/raw", bytes(33 << 20))


@pytest.mark.slow
def test_the_brokers_queue_outlives_its_restart(server):
    sender = Sender().hours(2)  # which answers no receipt, so only the queue can bring its records
    central("enrol", "plant1", sender.public_key, "--db", server.folder / "central.db")
    with server.broker():
        with server.collector() as process:
            assert "collecting from" in process.stderr.readline()
        with contextlib.closing(open_session(Mqtt(**server.mqtt("plant1")), "any", None)) as session:
            for message in sender.messages:
                answer(session, *message)
    with server.broker(), server.collector(), CentralStore(str(server.folder / "central.db")) as store:
        wait_for(lambda: len(stored_payloads(store)) == 3)
        assert stored_payloads(store) == sender.payloads


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text())
    edit(unit, {"/opt/n2ogw/venv/bin/n2ogw": N2OGW[0]})
    result = subprocess.run([need("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if UNIT.name in line]) == (0, [])
