"""Reading while committing, and what central keeps of the unsigned topics."""

import contextlib
import threading

import pytest

from central.collecting.collector import Collector
from central.collecting.service import CollectorService
from central.collecting.subscriber import Subscriber
from central.store.database import CentralStore, StoreError
from config.mqtt import Mqtt
from gateway.uplink.session import open_session
from tests.central.collecting.senders import NOW, Sender, deliver, rows, stored_payloads
from tests.support.processes import free_port, mosquitto, wait_for


@pytest.mark.slow
@pytest.mark.parametrize("commit_fails", [False, True])
def test_the_broker_is_read_during_a_commit_and_nothing_read_is_lost(tmp_path, monkeypatch, commit_fails):
    """No gateway answers receipts here, so what the collector dropped would stay lost."""
    sender, mqtt, url = (
        Sender().hours(3),
        Mqtt(host="127.0.0.1", port=free_port()),
        f"sqlite:///{tmp_path}/c.db",
    )
    committing, heard_meanwhile = threading.Event(), threading.Event()
    real_take, real_on_message, waits = Collector.take, Subscriber._on_message, []

    def take(self, messages, now_seconds):
        if messages and not committing.is_set():
            committing.set()
            waits.append(heard_meanwhile.wait(30))
            if commit_fails:
                raise StoreError("the database is away")
        return real_take(self, messages, now_seconds)

    def on_message(*arguments):
        real_on_message(*arguments)
        if committing.is_set():
            heard_meanwhile.set()

    monkeypatch.setattr(Collector, "take", take)
    monkeypatch.setattr(Subscriber, "_on_message", on_message)
    with (
        mosquitto(tmp_path, mqtt.port),
        CentralStore(url) as store,
        CollectorService(url, mqtt, True) as service,
        contextlib.closing(open_session(mqtt, "g", None)) as session,
    ):
        service.listening.wait()
        for message in sender.messages:
            session.publish(*message, qos=1)
            committing.wait()
        wait_for(lambda: stored_payloads(store) == sender.payloads)
    assert waits == [True]


def test_live_values_are_kept_for_trusted_gateways_and_written_rarely(store):
    deliver(store, Sender())
    collector, kept = Collector(store, True), "SELECT gateway, seen_s FROM live"
    odd = [("n2o/stranger/live", b"{}"), ("n2o/plant1/live", b'{"v":1}')]
    assert collector.take(odd, NOW) == []
    collector.take([("n2o/plant1/live", b'{"v":2}')], NOW + 1)
    collector.take([("n2o/plant1/live", b"[")], NOW + 2)
    assert rows(store, kept) == [("plant1", NOW)]
    collector.take([], NOW + 6)
    assert (rows(store, kept), rows(store, "SELECT * FROM rejected")) == ([("plant1", NOW + 1)], [])


def test_a_repeated_last_will_keeps_its_first_time(store):
    collector, offline = Collector(store, True), ("n2o/plant1/status", b'{"online":false}')
    collector.take([offline], NOW)
    collector.take([offline], NOW + 60)
    assert rows(store, "SELECT seen_s FROM statuses") == [(NOW,)]
    collector.take([("n2o/plant1/status", b'{"online":true}'), offline], NOW + 90)
    assert rows(store, "SELECT seen_s FROM statuses") == [(NOW + 90,)]
