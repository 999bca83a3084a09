import json
from itertools import count

import pytest

from central.alarms.settings import AlarmLimits, AlarmSettings
from central.collecting.collector import Collector
from central.store.database import CentralStore
from config.errors import InputError
from tests.central.alarms.receivers import SECRET, webhook
from tests.central.alarms.site import Plant
from tests.central.collecting.senders import NOW, channel

DEAD = channel(None, count=0, excluded={"timeout": 1800})


@pytest.fixture
def plant(tmp_path):
    with CentralStore(str(tmp_path / "central.db")) as store, webhook() as hook:
        plant = Plant(tmp_path, store, hook)
        plant.settings = AlarmSettings(n2o_above_mg_nm3=400, ignore=("warning", "cross_check"))
        assert plant.run(2).news() == []
        yield plant


@pytest.mark.slow
def test_a_failure_is_sent_once_when_it_begins_and_once_when_it_ends(plant):
    [begun] = plant.fails(5).look().hook.take()
    assert begun["title"] == "ALARM plant1: failure of device analyser"
    assert begun["message"] == "Since 2026-03-01 12:05 UTC.\nanalyser does not answer"
    assert plant.run(2).news() == []
    [over] = plant.event("cleared", key="device.analyser").look().hook.take()
    assert (over["title"], over["type"]) == ("OVER plant1: failure of device analyser", "success")
    assert over["message"].startswith("From 2026-03-01 12:05 UTC to 2026-03-01 14:00 UTC.")
    assert plant.run(1).news() == []


@pytest.mark.slow
def test_a_gateways_restart_ends_only_the_problems_that_do_not_come_back(plant):
    assert len(plant.fails().fails(key="disk.write").news()) == 2
    assert plant.event("started", 10).news() == []
    assert plant.fails(11).run(1).news() == ["OVER plant1: failure of disk write"]


def test_a_failed_check_is_sent_but_another_warning_only_on_request(plant):
    plant.fails(key="check.n2o", level="warning").fails(key="disk.low", level="warning")
    assert plant.news() == ["ALARM plant1: n2o has not passed its check"]
    plant.settings = AlarmSettings(gateway={"plant1": AlarmLimits(ignore=())})
    assert plant.fails(key="clock.unsynced", level="warning").news() == [
        "ALARM plant1: warning of clock unsynced"
    ]


@pytest.mark.slow
def test_silence_lasts_until_the_backlog_is_in(plant):
    assert plant.news(1.4) == []
    assert plant.news(1.6) == ["ALARM plant1: the gateway is silent"]
    assert plant.run(3).news(5) == []
    assert plant.run(5).news() == ["OVER plant1: the gateway is silent"]
    assert plant.news(1.6) == ["ALARM plant1: the gateway is silent"]


def test_an_offline_status_raises_the_silence_alarm_sooner(plant):
    Collector(plant.store, True).take([("n2o/plant1/status", b'{"online":false}')], NOW + 2 * 3600)
    assert plant.news(0.4) == []
    assert plant.news(0.6) == ["ALARM plant1: the gateway is silent"]


def test_an_untrusted_gateway_raises_no_alarm(plant):
    Collector(plant.store, False).take([("n2o/stranger/status", b'{"online":false}')], NOW)
    assert plant.news(1) == []


@pytest.mark.slow
def test_high_n2o_ends_only_with_a_valid_hour_well_below_the_level(plant):
    assert plant.run(1, n2o=450).news() == ["ALARM plant1: N2O is above 400 mg/Nm3"]
    for n2o in (390, 420, DEAD):
        assert plant.run(1, n2o=n2o).news() == []
    [over] = plant.run(1).look().hook.take()
    assert over["message"].startswith("From 2026-03-01 12:00 UTC to 2026-03-01 16:00 UTC.")


def test_an_hour_beyond_the_analysers_range_is_high(plant):
    beyond = channel(None, count=0, excluded={"over_range": 1800}, at_least=800.0, at_least_count=1800)
    assert plant.run(1, n2o=beyond).news() == ["ALARM plant1: N2O is above 400 mg/Nm3"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "quantity"), [("n2o", "N2O"), ("stack_flow", "the flow")])
def test_an_outage_alarm_is_sent_a_day_before_it_must_be_notified(plant, name, quantity):
    dead = DEAD | {"unit": "mg/Nm3" if name == "n2o" else "Nm3/h"}
    assert plant.run(95, **{name: dead}).news() == []
    assert plant.run(1, **{name: dead}).news() == [f"ALARM plant1: the outage of {quantity} nears five days"]
    assert plant.run(30, **{name: dead}).run(3, operating=0.0).news() == []
    assert plant.run(1).news() == [f"OVER plant1: the outage of {quantity} has passed five days"]


def test_a_long_stop_is_no_outage(plant):
    assert plant.run(130, operating=0.0).news() == []


@pytest.mark.slow
def test_a_cross_check_is_sent_once(plant):
    plant.settings = AlarmSettings()
    assert plant.run(200).news() == []
    titles = [title for _ in range(4) for title in plant.run(6, stack_flow=30_000).news()]
    assert titles == ["ALARM plant1: stack_flow disagrees with the other instruments"]
    titles = [title for _ in range(4) for title in plant.run(6).news()]
    assert titles == ["OVER plant1: stack_flow disagrees with the other instruments"]


@pytest.mark.slow
@pytest.mark.parametrize("piece", [1, 7, 100])
def test_a_backlog_gives_the_same_messages_in_whatever_pieces_it_comes(plant, piece):
    first = len(plant.sender.messages)
    plant.run(2, n2o=500).run(1).run(1, n2o=500).fails().run(2).event("cleared", key="device.analyser").run(1)
    plant.settings, titles = AlarmSettings(n2o_above_mg_nm3=400, ignore=("silent", "cross_check")), []
    for start in range(first, len(plant.sender.messages), piece):
        Collector(plant.store, True).take(plant.sender.messages[start : start + piece], NOW)
        titles += plant.news(deliver=False)
    high, failure = "plant1: N2O is above 400 mg/Nm3", "plant1: failure of device analyser"
    assert [title for title in titles if high in title] == [f"ALARM {high}", f"OVER {high}"] * 2
    assert [title for title in titles if high not in title] == [f"ALARM {failure}", f"OVER {failure}"]


def test_a_flood_becomes_one_message(plant):
    for _ in range(8):
        plant.fails().run(1).event("cleared", key="device.analyser").run(1)
    [message] = plant.look().hook.take()
    assert message["title"] == "ALARMS plant1: 16 beginnings and ends"
    assert [line.split()[0] for line in message["message"].splitlines()] == ["ALARM", "OVER"] * 8
    assert plant.news() == []


def test_the_first_run_sends_only_open_alarms(plant):
    (plant.folder / "alarms.json").unlink()
    assert plant.run(1, n2o=500).run(1).fails().news() == ["ALARM plant1: failure of device analyser"]
    assert plant.news() == []


def test_a_service_that_is_unreachable_gets_its_messages_later_and_holds_up_no_other(plant, caplog):
    with webhook() as other:
        plant.urls.append(other.url)
        plant.hook.is_away = True
        plant.fails().look().run(1).event("cleared", key="device.analyser").look()
        both = other.titles()
        assert len(both) == 2
        assert SECRET not in (plant.folder / "alarms.json").read_text()
        plant.hook.is_away = False
        assert plant.news() == both
        assert plant.news() == other.titles() == []
    logged = [record.getMessage() for record in caplog.records if record.name.startswith("central")]
    assert "line 1 (json) does not take messages; they wait, and are tried again" in logged


def test_a_message_that_is_always_refused_does_not_block_the_next(plant):
    plant.hook.refuses = "analyser"
    assert plant.fails().fails(1, key="disk.write").news() == []
    with plant.watch() as watch:
        for _ in range(10):
            watch.check_and_send(NOW + 7200)
        assert watch.is_done
    assert plant.hook.titles() == ["ALARM plant1: failure of disk write"]


def test_a_misspelt_gateway_in_the_settings_is_named(plant, caplog):
    plant.settings = AlarmSettings(gateway={"plant-1": AlarmLimits(n2o_above_mg_nm3=100)})
    plant.look()
    assert 'did you mean "plant1"' in caplog.text


@pytest.mark.slow
def test_a_corrected_url_takes_over_the_waiting_messages(plant):
    plant.hook.is_away = True
    plant.fails().look()
    with webhook() as corrected:
        plant.urls = [corrected.url]
        plant.look()
        assert corrected.titles() == ["ALARM plant1: failure of device analyser"]


def test_hours_that_cannot_be_read_raise_an_alarm_and_end_no_other(plant):
    assert len(plant.run(1, n2o=500).news()) == 1
    assert plant.run(1, n2o=channel(1.0, "furlongs")).news() == [
        "ALARM plant1: its hours cannot be evaluated"
    ]


def test_a_record_that_was_edited_in_the_store_is_an_alarm(plant):
    with plant.store.writing() as db:
        db.exec_driver_sql("UPDATE records SET payload = replace(payload, '1800', '1799') WHERE seq = 2")
    assert plant.news() == ["ALARM plant1: the store was altered"]
    assert plant.run(1).news() == []


def test_a_store_that_stays_unreadable_is_an_alarm(plant):
    store, moved, minutes = plant.folder / "central.db", plant.folder / "moved", count(0, 3)
    with plant.watch() as watch:

        def turn():
            watch.check_and_send(NOW + 7200 + 60 * next(minutes))
            return plant.hook.titles()

        store.rename(moved)
        assert [turn() for _ in range(4)] == [[], [], ["ALARM (central): the store cannot be read"], []]
        moved.rename(store)
        assert turn() == ["OVER (central): the store cannot be read"]


def test_a_second_service_and_a_newer_state_are_refused(plant):
    with plant.watch(), pytest.raises(InputError, match="another n2ogw"):
        plant.look()
    (plant.folder / "alarms.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="newer n2ogw"):
        plant.look()
