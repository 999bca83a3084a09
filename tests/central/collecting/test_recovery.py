"""A real gateway, a real broker and the collector's service, through outages of each part."""

import contextlib
import sqlite3

import pytest

from central.collecting.service import CollectorService
from central.collecting.verification import verify_gateways
from central.store.database import CentralStore
from config.mqtt import Mqtt
from tests.central.collecting.senders import rows, stored_payloads
from tests.support.processes import free_port, mosquitto, wait_for
from tests.support.rig import Rig, site_text
from tools.demo.broker import EmbeddedBroker

pytestmark = pytest.mark.slow


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def rig(tmp_path, port):
    """A record a minute. Receipts may ask for one again after 0.3 s."""
    mqtt = f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nlive_seconds = 0\nresend_after_seconds = 0.3'
    rig = Rig(
        tmp_path / "site", site_text(mqtt, gateway="period_seconds = 60\nsample_seconds = 30"), online=True
    )
    yield rig
    if rig.gateway:
        rig.stop()


def service(url, port, **mqtt):
    return CollectorService(url, Mqtt(host="127.0.0.1", port=port, **mqtt), True, receipt_seconds=0.3)


def wait_until_sent(rig):
    wait_for(lambda: rig.gateway.outbox.sent == rig.read(lambda buffer: buffer.last_position()))


def assert_each_record_arrives_once(rig, url):
    """Unaided: the gateway's clock stands still meanwhile, so it writes and sends nothing new."""
    written = rig.read(lambda buffer: [row.payload for row in buffer.stream()])
    with CentralStore(url) as store:
        wait_for(lambda: rows(store, "SELECT sum(raw_have) FROM journals") == [(len(written),)])
        assert sorted(stored_payloads(store)) == sorted(written)
        assert rows(store, "SELECT * FROM rejected WHERE reason <> 'key'") == []
        verdict = verify_gateways(store, "plant1")["plant1"]
    assert (verdict.faults, verdict.periods_recomputed) == ([], len(rig.records("hourly")))


@pytest.fixture
def backup(request, database_url, tmp_path):
    """Two functions: one makes a backup as docs/central/operate.md says, and one puts it back."""
    if not database_url.startswith("sqlite"):
        cluster = request.getfixturevalue("postgres")
        return lambda: cluster.dump(database_url), lambda: cluster.restore(database_url)

    def make():
        with contextlib.closing(sqlite3.connect(tmp_path / "central.db")) as db:
            db.execute("VACUUM INTO ?", (str(tmp_path / "backup.db"),))

    return make, lambda: (tmp_path / "backup.db").replace(tmp_path / "central.db")


def test_a_lost_queue_and_then_an_old_backup_lose_no_record(rig, database_url, backup, port, tmp_path):
    make_backup, restore_backup = backup
    with mosquitto(tmp_path, port):
        with service(database_url, port) as collector:
            collector.listening.wait(20)
            assert_each_record_arrives_once(rig.run(300), database_url)
            make_backup()
        wait_until_sent(rig.run(300 * 60))  # more than one batch of resending
    with mosquitto(tmp_path, port):  # it persists nothing
        with service(database_url, port):
            assert_each_record_arrives_once(rig, database_url)
        restore_backup()
        with CentralStore(database_url) as store:
            assert len(stored_payloads(store)) < 10
        with service(database_url, port):
            assert_each_record_arrives_once(rig, database_url)


def test_an_empty_store_is_filled_with_every_journal_while_the_gateway_is_silent(rig, url, port, tmp_path):
    with mosquitto(tmp_path, port):
        rig.run(180).gateway.store_writer.set_state("new_chain", "a test")
        rig.stop().run(180)
        assert len(rig.events("journal_started")) == 2
        with service(url, port) as first:
            first.listening.wait(20)
            assert_each_record_arrives_once(rig.run(60), url)
            wait_until_sent(rig)
        empty = url.replace("central.db", "empty.db")
        with service(empty, port, client_id="a-new-machine", protocol="5"):
            assert_each_record_arrives_once(rig, empty)


def test_the_service_outlives_its_broker_and_its_database(rig, postgres, port, tmp_path):
    url = postgres.new_database()
    with service(url, port) as collector:
        wait_for(lambda: "unreachable" in (collector.fault or ""))
        with mosquitto(tmp_path, port):
            collector.listening.wait(20)
            assert_each_record_arrives_once(rig.run(120), url)
            postgres.stop()
            try:
                wait_until_sent(rig.run(120))
                wait_for(lambda: "database cannot be used" in (collector.fault or ""))
            finally:
                postgres.start()
            assert_each_record_arrives_once(rig, url)
        wait_for(lambda: collector.fault)
        with mosquitto(tmp_path, port):
            assert_each_record_arrives_once(rig.run(120), url)


def test_it_runs_in_a_thread_against_the_demos_broker(rig, url, port):
    rig.rewrite(rig.path.read_text().replace("[mqtt]", '[mqtt]\nprotocol = "3.1.1"'))
    with contextlib.closing(EmbeddedBroker(port)) as broker:
        broker.start()
        for _ in range(2):  # the second time, it resumes its session
            with service(url, port) as collector:
                collector.listening.wait(20)
                assert_each_record_arrives_once(rig.run(600), url)
        rig.stop()
