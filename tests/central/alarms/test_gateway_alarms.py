"""Central's reading of a gateway's alarms, from records written by hand after the manual."""

import json
import shutil

import pytest

from central.alarms.settings import AlarmSettings
from central.collecting.collector import Collector
from central.collecting.gateway_alarms import read_alarms
from central.collecting.gateways import load_gateways
from central.collecting.status import gateway_statuses
from central.store.database import CentralStore
from central.store.schema import records
from tests.central.alarms.receivers import webhook
from tests.central.alarms.site import Plant
from tests.central.collecting.senders import NOW, Sender, at, deliver

DEAD = {"key": "device.analyser", "level": "failure", "text": "no reply", "state": "active", "since": at(2)}
ALARM, OVER = (f"{word} plant1: failure of device analyser" for word in ("ALARM", "OVER"))


class StatingSender(Sender):
    """Its hourly records state `alarms`."""

    alarms = ()

    def add(self, kind, **body):
        return super().add(kind, **body | ({"alarms": self.alarms} if kind == "hourly" else {}))


@pytest.fixture
def plant(tmp_path):
    with CentralStore(str(tmp_path / "central.db")) as store, webhook() as hook:
        plant = Plant(tmp_path, store, hook)
        plant.sender, plant.settings = (
            StatingSender(),
            AlarmSettings(ignore=("warning", "cross_check", "silent")),
        )
        assert plant.run(2).news() == []
        yield plant


def raise_alarm(plant, alarm=DEAD, event="problem"):
    plant.sender.alarms = [alarm]
    return plant.event(event, **alarm)


def lose_last_record(plant):
    del plant.sender.messages[-1]
    return plant


def status(plant):
    [report] = gateway_statuses(plant.store, None, NOW + plant.hour * 3600)
    return report


def test_a_lost_event_is_made_up_for_by_the_next_hour(plant):
    assert lose_last_record(raise_alarm(plant)).run(1).news() == [ALARM]
    assert [alarm.key for alarm in status(plant).alarms] == ["device.analyser"]
    plant.sender.alarms = []
    assert lose_last_record(plant.event("cleared", key="device.analyser")).run(1).news() == [OVER]
    assert status(plant).alarms == []


def test_a_restart_or_a_shutdown_does_not_show_that_the_fault_has_gone(plant):
    assert raise_alarm(plant).news() == [ALARM]
    assert plant.event("started", keeps_alarms=True).run(1).news() == []
    assert raise_alarm(plant, DEAD | {"state": "suppressed"}, "suppressed").run(2, operating=0.0).news() == []
    assert (status(plant).problems, [alarm.key for alarm in status(plant).suppressed_alarms]) == (
        [],
        [DEAD["key"]],
    )
    assert plant.event("cleared", key="device.analyser").news() == [OVER]


def test_a_new_level_or_name_is_not_called_over(plant):
    assert raise_alarm(plant).news() == [ALARM]
    renamed = DEAD | {"key": "device.stack", "first_key": "device.analyser"}
    assert raise_alarm(plant, renamed).event("cleared", key="device.analyser").run(1).news() == []
    [message] = raise_alarm(plant, renamed | {"level": "warning"}).look().hook.take()
    assert message["title"] == "CHANGED plant1: failure of device stack"
    assert [(alarm.key, alarm.level) for alarm in status(plant).alarms] == [("device.stack", "warning")]


def test_an_alarm_that_a_wrong_clock_dated_ahead_does_not_end_the_present_one(plant):
    ahead = at(400 * 24)
    plant.sender.add("event", time=ahead, event="problem", **DEAD | {"since": ahead})
    plant.sender.add("event", time=ahead, event="cleared", key=DEAD["key"])
    assert raise_alarm(plant).news() == [ALARM, OVER, ALARM]
    assert plant.run(1).news() == []


def test_an_acknowledgement_shows_at_central(plant):
    raise_alarm(plant).event("acknowledged", key=DEAD["key"], who="Kim", why="pump ordered").look()
    assert status(plant).problems == ["failure: no reply. It is acknowledged (Kim: pump ordered)"]


def test_a_certificate_reminder_is_sent_although_warnings_are_not(plant):
    reminder = DEAD | {"key": "certificate.client", "level": "warning"}
    assert raise_alarm(plant, reminder).news() == ["ALARM plant1: the client certificate must be renewed"]


@pytest.mark.parametrize("backup_has_the_alarm", [False, True])
def test_a_restored_database_sends_no_false_all_clear_and_no_false_alarm(
    plant, tmp_path, backup_has_the_alarm
):
    if backup_has_the_alarm:
        assert raise_alarm(plant).run(1).news() == [ALARM]
    plant.store.close()
    shutil.copy(tmp_path / "central.db", tmp_path / "backup.db")
    if backup_has_the_alarm:
        plant.sender.alarms = []
        assert plant.run(0).event("cleared", 5, key="device.analyser").run(1).news() == [OVER]
    else:
        assert raise_alarm(plant).run(1).news() == [ALARM]
    plant.store.close()
    shutil.copy(tmp_path / "backup.db", tmp_path / "central.db")
    assert plant.news(deliver=False) == []
    assert plant.run(1).news() == []
    deliver(plant.store, plant.sender)
    assert plant.news() == []


@pytest.mark.parametrize("backups_hour", [-1, 400 * 24])
def test_a_new_card_has_time_to_find_the_fault_again(plant, backups_hour):
    assert raise_alarm(plant).run(1).news() == [ALARM]
    old, new = plant.sender, StatingSender(journal="second", follows=plant.sender)
    new.payloads, new.messages = [], []
    follows = {"journal": old.journal, "seq": len(old.payloads)}
    new.add("event", time=at(3.99), event="journal_started", public_key=new.public_key, follows=follows)
    new.hour(backups_hour)  # the period that was open in the backup, perhaps under a clock that ran ahead
    plant.sender, plant._sent = new, 0
    assert plant.run(1).news() == []
    assert plant.run(1).news() == [OVER]


def test_a_forgotten_alarm_does_not_end_through_age(plant):
    assert len(raise_alarm(plant, DEAD | {"key": "qal3.n2o"}).run(1).news()) == 1
    new = StatingSender(journal="second", follows=plant.sender)
    plant.sender, plant._sent = new, 0
    for _ in range(70):
        plant.run(1).hour += 48
    assert [title for title in plant.news() if "out of control" in title] == []
    point = {"reference": 0, "measured": 0, "s_ams": 2}
    check = {"type": "check", "channel": "n2o", "outcome": "steady", "zero": point, "span": point}
    new.add("qal3", entry=1, time=at(plant.hour), **check)
    assert "OVER plant1: n2o is out of control" in plant.run(1).news()


def test_an_old_gateways_alarm_outlasts_any_number_of_other_events(tmp_path):
    sender = Sender()
    sender.event("problem", key="disk.damaged", level="failure", text="damaged")
    for _ in range(1100):
        sender.event("problem", key="uplink.broker", level="warning", text="away")
        sender.event("cleared", key="uplink.broker")
    sender.hour(100 * 24)
    with CentralStore(str(tmp_path / "central.db")) as store:
        deliver(store, sender)
        assert [alarm.key for alarm in gateway_statuses(store, None, NOW)[0].alarms] == ["disk.damaged"]


@pytest.mark.parametrize("look_back_hours", [None, 48])
def test_reading_costs_the_same_however_long_the_history(tmp_path, look_back_hours):
    """Counted in the steps of SQLite's virtual machine. Each hour has an alarm that comes and goes."""

    def rows(hours):
        for hour in range(hours):
            time_ms, flap = int(NOW + hour * 3600) * 1000, {"key": "k", "level": "warning", "text": "t"}
            bodies = [{"event": "problem"} | flap, {"event": "cleared"} | flap]
            for place, body in enumerate([*bodies, {"end": at(hour + 1), "operating": 1, "alarms": [DEAD]}]):
                kind = "event" if "event" in body else "hourly"
                row = {
                    "journal": 1,
                    "seq": 2 + 3 * hour + place,
                    "kind": kind,
                    "time_ms": time_ms,
                    "hash": "",
                }
                yield row | {
                    "event": body.get("event"),
                    "received_s": 0,
                    "payload": json.dumps(body).encode(),
                }

    def steps(hours):
        counted = []
        with CentralStore(str(tmp_path / f"{hours}.db")) as store:
            deliver(store, Sender())
            with store.writing() as db:
                db.execute(records.insert(), list(rows(hours)))
            with store.reading() as db:
                known = load_gateways(db)["plant1"]
                db.connection.driver_connection.set_progress_handler(lambda: counted.append(1), 10)
                history = read_alarms(db, known, look_back_hours and NOW + (hours - look_back_hours) * 3600)
        assert [(alarm.key, alarm.since.timestamp()) for alarm in history.present] == [
            (DEAD["key"], NOW + 7200)
        ]
        return len(counted)

    assert 0 < steps(3000) <= 1.1 * steps(300) + 1


def test_a_conflicting_record_is_named_in_the_receipt(tmp_path):
    """So a card image learns of the fork even after its journal has grown past central's."""
    original, image = Sender().hours(2), Sender()
    for _ in range(4):
        image.event("started")
    with CentralStore(str(tmp_path / "central.db")) as store:
        collector = Collector(store, True)
        receipts = [collector.take(sender.messages, NOW) for sender in (original, image)]
    assert [json.loads(payload).get("conflict") for [(_, payload)] in receipts] == [None, True]
