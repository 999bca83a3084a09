"""The uplink against a real broker. The gateway's own clock is virtual; the uplink's is not."""

import base64
import contextlib
import hashlib
import json
import select
import socket
import subprocess
import threading
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import jsonschema
import pytest
import trustme
from paho.mqtt.client import Client

from gateway.uplink.outbox import Outbox
from tests.support.plant import subscriber
from tests.support.processes import free_port, mosquitto, n2ogw, need, wait_for
from tests.support.rig import VALIDATION, Rig, site_text

SCHEMA = json.loads((Path(__file__).parents[3] / "docs/payloads.schema.json").read_text())
PASSWORD = "c0rrect h0rse"


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def online(tmp_path, port):
    rigs = []

    def start(mqtt="", more="", folder="site", to_port=port):
        text = site_text(
            f'{more}\n[mqtt]\nhost = "127.0.0.1"\nport = {to_port}\n{mqtt}', "period_seconds = 600"
        )
        rigs.append(Rig(tmp_path / folder, text, online=True))
        return rigs[-1].start()

    yield start
    for rig in rigs:
        if rig.gateway:
            rig.stop()


def journal_of(rig):
    return rig.read(lambda store: [row.payload for row in store.stream()])


def received(payloads):
    return {payload for kind in ("hourly", "qal3", "event") for payload in payloads(kind)}


def wait_for_problem(rig, message):
    return wait_for(lambda: message in (text := " ".join(rig.run(2).problems().values())) and text)


def publish(port, topic, payload):
    subprocess.run(
        [need("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(port), "-q", "1", "-t", topic, "-m", payload],
        check=True,
    )


@pytest.mark.slow
def test_the_brokers_certificate_is_reminded_of(tmp_path, port, online):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca")
    end = datetime.now(UTC) + timedelta(3)
    ca.issue_cert("127.0.0.1", not_after=end).private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "server"
    )
    with mosquitto(
        tmp_path, port, f"allow_anonymous true\ncertfile {tmp_path}/server\nkeyfile {tmp_path}/server"
    ):
        rig = online('ca_file = "../ca"').stop()
        rig.clock.offset_seconds = datetime.now(UTC).timestamp()
        wait_for_problem(rig, f"the certificate of the broker 127.0.0.1 expires on {end:%Y-%m-%d}")


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_every_topic_arrives_in_order_and_fits_the_schema(tmp_path, port, online, protocol):
    with mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
        rig = online(f'protocol = "{protocol}"', VALIDATION)
        wait_for(lambda: rig.gateway.uplink.connected)
        rig.run(5000).stop()
        wait_for(
            lambda: received(payloads) == set(journal_of(rig)) and b'"online":false' in payloads("status")[-1]
        )
    hours = [json.loads(payload) for payload in payloads("hourly")]
    assert hours == rig.records("hourly")
    blocks = [base64.b64decode(json.loads(payload)["block"]) for payload in payloads("raw")]
    assert [hashlib.sha256(block).hexdigest() for block in blocks] == [hour["raw"] for hour in hours]
    for topic in ("hourly", "qal3", "event", "raw", "live", "status"):
        schema = {"$ref": f"#/$defs/{topic}", "$defs": SCHEMA["$defs"]}
        assert payloads(topic)
        for payload in payloads(topic)[:20]:
            jsonschema.validate(json.loads(payload), schema)
    del hours[0]["channels"]["n2o"]["count"]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(hours[0], SCHEMA)


def test_live_and_raw_can_be_turned_off(tmp_path, port, online):
    with mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
        rig = online("live_seconds = 0\nraw = false")
        wait_for(lambda: rig.gateway.uplink.connected)
        rig.run(1202)
        wait_for(lambda: len(payloads("hourly")) == 2)
        assert payloads("live") == payloads("raw") == []


@pytest.mark.slow
def test_a_gap_in_a_receipt_is_sent_again(tmp_path, port, online):
    with mosquitto(tmp_path, port):
        rig = online("resend_after_seconds = 0.2").run(1802)
        wait_for(lambda: rig.gateway.backlog == 0)
        with subscriber(tmp_path, port) as payloads:
            receipt = json.dumps({"journal": rig.records()[0]["journal"], "have": 3})
            wait_for(
                lambda: (
                    publish(port, "n2o/plant1/receipt", receipt)
                    or received(payloads) == set(journal_of(rig)[3:])
                )
            )


@pytest.mark.slow
def test_a_refusal_is_shown_and_nothing_is_lost(tmp_path, port, online):
    (tmp_path / "acl").write_text("topic read n2o/#\ntopic write n2o/test/#\n")
    with (
        mosquitto(tmp_path, port, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker,
        subscriber(tmp_path, port) as payloads,
    ):
        rig = online().run(1202)
        wait_for_problem(rig, "the broker refused n2o/plant1/event (Not authorized)")
        assert rig.gateway.outbox.sent == 0
        (tmp_path / "acl").write_text("topic readwrite n2o/#\n")
        broker.send_signal(1)
        wait_for(lambda: received(payloads) == set(journal_of(rig)))


def test_a_refused_raw_topic_does_not_hold_up_the_records(tmp_path, port, online):
    (tmp_path / "acl").write_text("topic readwrite n2o/#\ntopic deny n2o/+/raw\n")
    with (
        mosquitto(tmp_path, port, f"allow_anonymous true\nacl_file {tmp_path}/acl"),
        subscriber(tmp_path, port) as payloads,
    ):
        rig = online().run(1802)
        wait_for_problem(rig, "the broker refused n2o/plant1/raw")
        wait_for(lambda: len(payloads("hourly")) == 3)


def test_a_record_too_large_for_the_broker_is_marked_rejected(tmp_path, port, online):
    with (
        mosquitto(tmp_path, port, "allow_anonymous true\nmax_packet_size 1000"),
        subscriber(tmp_path, port) as payloads,
    ):
        rig = online("raw = false").run(1202)
        wait_for(lambda: len(payloads("hourly")) >= 2)
        assert "refuses 1 record, now quarantined" in wait_for_problem(rig, "quarantined")
        assert rig.gateway.outbox.rejected == (2,)  # the settings


@pytest.mark.slow
def test_the_uplinks_thread_outlives_an_exception(tmp_path, port, online, monkeypatch):
    real_take, calls = Outbox.take, []

    def take(self, now):
        calls.append(now)
        return real_take(self, now) if len(calls) > 1 else 1 / 0

    monkeypatch.setattr(Outbox, "take", take)
    with mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
        rig = online()
        wait_for(lambda: received(payloads) == set(journal_of(rig)))


@contextlib.contextmanager
def relay_to(port):
    """Yields its port, and a list of live connections: one taken out of it swallows all, silently."""
    live = []

    def carry(near, far):
        with near, far, contextlib.suppress(OSError):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(65_536):
                if near in live:
                    (far if source is near else near).sendall(data)

    def accept(listener):
        with contextlib.suppress(OSError):
            while True:
                live.append(listener.accept()[0])
                threading.Thread(
                    target=carry, args=(live[-1], socket.create_connection(("127.0.0.1", port))), daemon=True
                ).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, args=(listener,), daemon=True).start()
        yield listener.getsockname()[1], live
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.slow
def test_a_half_open_link_loses_nothing(tmp_path, port, online):
    with (
        mosquitto(tmp_path, port),
        subscriber(tmp_path, port) as payloads,
        relay_to(port) as (relay_port, live),
    ):
        rig = online("keepalive_seconds = 1", to_port=relay_port)
        wait_for(lambda: received(payloads) == set(journal_of(rig)))
        live.clear()
        rig.run(1802)
        wait_for(lambda: received(payloads) == set(journal_of(rig)))


@pytest.mark.slow
def test_a_shared_client_id_is_named(tmp_path, port, online):
    with mosquitto(tmp_path, port):
        rig, _ = online("live_seconds = 0"), online("live_seconds = 0", folder="twin")
        wait_for(lambda: "another gateway may use the client id" in (rig.gateway.uplink.fault or ""))
        wait_for_problem(rig, '"n2ogw-plant1"')


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (None, None),
        ("wrong CA", "not signed by our CA"),
        ("expired", "the broker's certificate has expired"),
        ("wrong name", "is for another address"),
        ("client expired", "our client certificate has expired"),
        ("password", "refused the password"),
        ("no file", "password_file"),
    ],
)
def test_tls_and_password_faults_are_named_and_secrets_stay_secret(
    tmp_path, port, online, caplog, monkeypatch, fault, message
):
    # The broker has then hung up before our first write, as it may on a busy machine.
    send_connect = Client._send_connect
    monkeypatch.setattr(Client, "_send_connect", lambda *args: time.sleep(0.1) or send_connect(*args))
    ca, past = trustme.CA(), {"not_after": datetime(2020, 1, 1, tzinfo=UTC)}
    server = ca.issue_cert(
        "elsewhere.example" if fault == "wrong name" else "127.0.0.1", **past if fault == "expired" else {}
    )
    client = ca.issue_cert("plant1.example", **past if fault == "client expired" else {})
    files = {
        "ca": ca.cert_pem,
        "trusted": (trustme.CA() if fault == "wrong CA" else ca).cert_pem,
        "server": server.private_key_and_cert_chain_pem,
        "client": client.cert_chain_pems[0],
        "key": client.private_key_pem,
    }
    for name, pem in files.items():
        pem.write_to_path(tmp_path / name)
    if fault != "no file":
        (tmp_path / "secret").write_bytes(f"\ufeff{PASSWORD}{'!' * (fault == 'password')}\r\n".encode())
    subprocess.run([need("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "plant1", PASSWORD], check=True)
    broker = (
        "cafile {0}/ca\ncertfile {0}/server\nkeyfile {0}/server\n"
        "require_certificate true\npassword_file {0}/users"
    )
    with mosquitto(tmp_path, port, broker.format(tmp_path)):
        rig = online(
            'ca_file = "../trusted"\ncert_file = "../client"\nkey_file = "../key"\n'
            'username = "plant1"\npassword_file = "../secret"'
        )
        if fault:
            wait_for_problem(rig, message)
        else:
            wait_for(lambda: rig.run(2).gateway.backlog == 0)
        doctor = n2ogw("doctor", "-c", rig.run(20).stop().path, "--json", expect=1).stdout
    results = {result["subject"]: result for result in reversed(json.loads(doctor))}
    assert (message or "accepts us over TLS") in results["broker"]["text"]
    assert ("has expired (2020-01-01)" in results["cert_file"]["text"]) == (fault == "client expired")
    everything = caplog.text + doctor + b"".join(journal_of(rig)).decode()
    assert PASSWORD not in everything
    assert "PRIVATE KEY" not in everything
    assert (rig.folder / "signing.key").read_text().strip() not in everything
