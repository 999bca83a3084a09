"""Gateway and collector through a real Mosquitto that limits them, as brokers in the field do."""

import base64
import contextlib
import json
import random
import socket
import ssl
import subprocess
import sys

import pytest
import trustme
from msgspec.structs import replace

from central.collecting.service import CollectorService
from central.collecting.subscriber import Subscriber
from central.store.database import CentralStore
from config.errors import InputError
from config.loader import load_site
from config.mqtt import Mqtt
from gateway.uplink.session import LinkError, open_session
from tests.central.collecting.senders import rows, stored_payloads
from tests.support.modbus_peers import scripted_tcp
from tests.support.plant import subscriber
from tests.support.processes import free_port, listening, mosquitto, n2ogw, need, wait_for
from tests.support.rig import Rig, site_text, write_site

pytestmark = pytest.mark.slow
OPEN = "allow_anonymous true\n"
PROTOCOLS = pytest.mark.parametrize("protocol", ["auto", "3.1.1"])


@pytest.fixture
def port():
    return free_port()


@contextlib.contextmanager
def gateway(folder, port, mqtt=""):
    """Noisy values, so that a block of ten minutes takes about 3 kB."""
    noise = random.Random(0)
    text = site_text(
        f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nresend_after_seconds = 0.5\n{mqtt}',
        "period_seconds = 600",
    )
    rig = Rig(
        folder / "site",
        text,
        online=True,
        n2o=lambda _: noise.uniform(1, 300),
        flow=lambda _: noise.uniform(1, 5e4),
    )
    rig.start()
    try:
        yield rig
    finally:
        if rig.gateway:
            rig.stop()


def assert_all_reaches_central(folder, rig, **central):
    mqtt = replace(rig.site.mqtt, **central)
    url = f"sqlite:///{folder}/central.db"
    with CentralStore(url) as store, CollectorService(url, mqtt, True, receipt_seconds=0.3) as service:
        assert service.listening.wait(40), service.fault
        written = rig.run(1202).read(lambda buffer: [row.payload for row in buffer.stream()])
        wait_for(lambda: rows(store, "SELECT sum(raw_have) FROM journals") == [(len(written),)])
        assert stored_payloads(store) == written
        assert rows(store, "SELECT count(data) FROM blocks") == [(2,)]
        assert rows(store, "SELECT * FROM rejected") == []
        wait_for(
            lambda: (
                rig.gateway.outbox.receipt and not (rig.gateway.outbox.rejected or rig.gateway.uplink.fault)
            )
        )


def doctor_on_broker(rig):
    results = json.loads(n2ogw("doctor", "-c", rig.path, "--json", expect=None).stdout)
    return next((result["verdict"], result["text"]) for result in results if result["subject"] == "broker")


@PROTOCOLS
def test_a_broker_that_retains_nothing(tmp_path, port, protocol):
    with (
        mosquitto(tmp_path, port, OPEN + "retain_available false"),
        gateway(tmp_path, port, f'protocol = "{protocol}"') as rig,
    ):
        assert_all_reaches_central(tmp_path, rig)
        verdict, text = doctor_on_broker(rig.stop())
    assert verdict == "ok"
    assert "retains nothing" in text


def test_a_status_that_cannot_be_retained_is_repeated(tmp_path, port, monkeypatch):
    monkeypatch.setattr("gateway.uplink.traffic._STATUS_REPEAT_SECONDS", 0.1)
    with (
        mosquitto(tmp_path, port, OPEN + "retain_available false"),
        gateway(tmp_path, port, "keepalive_seconds = 1") as rig,
    ):
        wait_for(lambda: rig.gateway.backlog == 0)
        with subscriber(tmp_path, port) as payloads:
            assert json.loads(wait_for(lambda: payloads("status"))[0])["online"]


def test_the_brokers_keep_alive_is_kept(tmp_path, port):
    """The uplink must wake for it too, where nothing else is sent."""
    with (
        mosquitto(tmp_path, port, OPEN + "max_keepalive 10\nlog_type all"),
        gateway(tmp_path, port, "live_seconds = 0\nkeepalive_seconds = 600") as rig,
    ):
        log = tmp_path / f"mosquitto-{port}.log"
        wait_for(lambda: "PINGREQ from n2ogw-plant1" in log.read_text())
        assert log.read_text().count("as n2ogw-plant1") == 1
        assert rig.gateway.uplink.terms == ["it wants a keep-alive of 10 s"]


def test_a_shorter_keep_alive_is_tried_where_the_client_id_is_blamed():
    """As Mosquitto does from 2.0.12 on, under MQTT 3.1.1."""

    def serve(connection):
        is_short = int.from_bytes(connection.recv(300)[10:12]) <= 20
        connection.sendall(b"\x20\2\0" + (b"\0" if is_short else b"\2"))
        if subscription := connection.recv(300):
            connection.sendall(b"\x90\3" + subscription[3:5] + b"\1")
            connection.recv(300)

    with scripted_tcp(serve) as own_port:
        mqtt = Mqtt(host="127.0.0.1", port=own_port, protocol="3.1.1")
        with contextlib.closing(open_session(mqtt, "g", None)) as session:
            assert session.keepalive_seconds == 15
        Subscriber(mqtt).close()


@pytest.mark.parametrize(
    ("limit", "mqtt"),
    [
        ("max_packet_size 2600", ""),
        ("max_packet_size 600", ""),
        ("max_packet_size 2600", 'protocol = "3.1.1"'),
        ("message_size_limit 2600", ""),
        ("message_size_limit 2600", 'protocol = "3.1.1"\nmax_packet_bytes = 2600'),
    ],
    ids=["announced", "below a record", "unannounced", "refused", "dropped in silence"],
)
def test_what_exceeds_the_packet_limit_goes_in_parts(tmp_path, port, limit, mqtt):
    with mosquitto(tmp_path, port, OPEN + limit), gateway(tmp_path, port, mqtt) as rig:
        assert_all_reaches_central(tmp_path, rig)
    if limit.startswith("max") and not mqtt:
        assert "oversize" not in (tmp_path / f"mosquitto-{port}.log").read_text()


def test_a_plain_subscriber_keeps_its_records_and_can_join_the_parts(tmp_path, port):
    with (
        mosquitto(tmp_path, port, OPEN + "max_packet_size 2600"),
        subscriber(tmp_path, port) as payloads,
        gateway(tmp_path, port) as rig,
    ):
        wait_for(lambda: rig.gateway.uplink.connected)
        rig.run(602)
        wait_for(lambda: (parts := payloads("part")) and json.loads(parts[-1])["parts"] == len(parts))
        raw = json.loads("".join(json.loads(part)["text"] for part in payloads("part")))
        assert [json.loads(payload) for payload in payloads("hourly")] == rig.records("hourly")
        assert base64.b64decode(raw["block"]) == rig.read(lambda buffer: buffer.block(raw["seq"]))
        assert payloads("raw") == []


def test_a_broker_that_allows_only_one_prefix(tmp_path, port):
    (tmp_path / "acl").write_text("topic readwrite acme/Werk Süd/#\n")
    with mosquitto(tmp_path, port, f"{OPEN}acl_file {tmp_path}/acl"):
        with gateway(tmp_path / "right", port, 'topic_prefix = "acme/Werk Süd"') as rig:
            assert_all_reaches_central(tmp_path, rig)
        command = [
            need("mosquitto_sub"),
            "-h",
            "127.0.0.1",
            "-p",
            str(port),
            "-t",
            "acme/Werk Süd/_central/#",
            "-C",
            "1",
        ]
        assert subprocess.run(command, capture_output=True, timeout=40, check=True).stdout == b"{}\n"
        with gateway(tmp_path / "wrong", port) as rig:
            verdict, text = doctor_on_broker(rig.stop())
    assert verdict == "failed"
    assert "topic_prefix" in text


@pytest.mark.parametrize("prefix", ["a/+", "a/#", "a/", "$SYS", " a", "a\\tb"])
def test_a_prefix_that_cannot_begin_a_topic_is_refused(tmp_path, prefix):
    with pytest.raises(InputError, match="cannot begin a topic"):
        load_site(write_site(tmp_path, site_text(f'[mqtt]\nhost = "localhost"\ntopic_prefix = "{prefix}"')))


def test_websockets_under_tls_at_both_ends(tmp_path, port):
    ca, plain_port = trustme.CA(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    listener = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
    listener += f"certfile {tmp_path}/own\nkeyfile {tmp_path}/own"
    with mosquitto(tmp_path, plain_port, OPEN + listener):
        with gateway(tmp_path, port, 'transport = "websockets"\nca_file = "../ca"') as rig:
            assert_all_reaches_central(tmp_path, rig)
        with pytest.raises(LinkError, match="does not speak WebSockets"):
            open_session(Mqtt(host="127.0.0.1", port=plain_port, transport="websockets"), "g", None)


def test_a_websocket_on_a_slow_link_loses_no_large_message(tmp_path, port, monkeypatch):
    def narrow(*arguments):
        connection = connect(*arguments)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32_768)
        return connection

    connect, mqtt = socket.create_connection, Mqtt(host="127.0.0.1", port=port, transport="websockets")
    monkeypatch.setattr(socket, "create_connection", narrow)
    with mosquitto(
        tmp_path, free_port(), f"{OPEN}listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    ):
        wait_for(lambda: listening(port))
        with contextlib.closing(open_session(mqtt, "g", None)) as session:
            for _ in range(3):
                session.publish("n2o/g/raw", bytes(300_000), qos=1)
            wait_for(lambda: session.pump(0.05) or len(session.acknowledged) == 3, pause=0)


def test_a_broker_without_qos_1_is_named(tmp_path, port):
    with mosquitto(tmp_path, port, OPEN + "max_qos 0"), gateway(tmp_path, port) as rig:
        wait_for(lambda: "allows only QoS 0" in (rig.gateway.uplink.fault or ""))


def test_a_ca_made_as_mosquittos_manual_says_works_under_strict_checking(tmp_path, port, monkeypatch):
    def openssl(words):
        subprocess.run([need("openssl"), *words.split()], cwd=tmp_path, check=True, capture_output=True)

    def as_python_3_13(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    openssl("req -new -x509 -days 2 -extensions v3_ca -nodes -keyout ca.key -out ca.crt -subj /CN=ca")
    openssl("req -new -nodes -keyout server.key -out server.csr -subj /CN=localhost")
    openssl("x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2")
    default_context = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_python_3_13)
    with mosquitto(tmp_path, port, f"{OPEN}certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"):
        with (
            pytest.raises(ssl.SSLCertVerificationError),
            socket.create_connection(("127.0.0.1", port)) as plain,
        ):
            as_python_3_13(cafile=tmp_path / "ca.crt").wrap_socket(plain, server_hostname="localhost")
        open_session(Mqtt(host="localhost", port=port, ca_file=str(tmp_path / "ca.crt")), "g", None).close()


def test_the_uplink_binds_no_port_and_imports_no_web_client(tmp_path, port):
    program = f"""
import sys
sys.addaudithook(lambda event, arguments: event == "socket.bind" and sys.exit("bound"))
from config.mqtt import Mqtt
from gateway.uplink.link import open_session
open_session(Mqtt(host="127.0.0.1", port={port}), "g", None)
assert "http.client" not in sys.modules
import urllib.request
assert urllib.request.urlopen
"""
    with mosquitto(tmp_path, port):
        subprocess.run([sys.executable, "-c", program], check=True)
