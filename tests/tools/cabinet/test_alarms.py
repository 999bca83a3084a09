"""Alarms stay true when two things happen together. The real commands, on a gateway with a virtual clock."""

import json
import math
import shutil
from itertools import count

import pytest

from central.collecting.certificates import issue_certificates
from tests.support.desk import desk_at
from tests.support.processes import wait_for
from tests.support.rig import AMMONIA, VALIDATION, Rig, site_text
from tests.tools.cabinet.site import DAY, RANGE, RENAMED, SITE, fail_a_check, last_hour

O2 = """
[channel.o2]
device = "analyser"
table = "input"
register = 2
type = "float32"
order = "ABCD"
unit = "%"
"""
WITH_O2 = site_text(O2 + VALIDATION.replace("[]", '["o2"]'), "sample_seconds = 10", RANGE)
ROTATION = (
    O2.replace("o2", "n2o_primary").replace('"%"', '"ppm"')
    + """min_coverage = 0.4
[rotation.probes]
dwell_seconds = 600
purge_seconds = 60
streams = [{ channel = "n2o_primary", coil = 2 }, { channel = "n2o", coil = 3 }]
"""
)


def alarm_events(rig, key):
    return [event["event"] for event in rig.records("event") if event.get("key") == key]


def lose_polls(rig, seconds, lost, of):
    polls = count()

    def next_poll():
        rig.silent = {"analyser"} if next(polls) % of < lost else set()

    rig.run(seconds, next_poll).silent = set()


def interrupt(n2ogw, how):
    rig = n2ogw.rig
    if how == "check":
        n2ogw("check", expect=None)
    elif how == "maintenance":
        n2ogw("maintenance", "on", "--why", "filter")
        rig.run(1000)
        n2ogw("maintenance", "off")
    elif how == "reload":
        rig.rewrite(rig.path.read_text().replace("s_ams = 2.0", "s_ams = 2.5"))
        n2ogw("reload")
    else:
        getattr(rig, how)().start()


@pytest.mark.parametrize(
    ("lost", "of", "key", "latest_seconds"),
    [(3, 4, "device.analyser", 60), (1, 2, "coverage.n2o", 1444), (1, 4, "coverage.n2o", 2884)],
)
def test_lost_polls_drop_the_relay_as_soon_as_the_hour_is_lost(tmp_path, lost, of, key, latest_seconds):
    """The hour is lost with its 361st sample of 1,800."""
    rig = Rig(tmp_path)
    lose_polls(rig, latest_seconds, lost, of)
    assert rig.gateway.problem_log.has_failure
    lose_polls(rig, 4500 - latest_seconds, lost, of)
    [hour] = rig.records("hourly")
    assert [(alarm["key"], alarm["level"], alarm["state"]) for alarm in hour["alarms"]] == [
        (key, "failure", "active")
    ]
    assert alarm_events(rig, key) == ["problem"]
    assert (rig.run(600).problems(), rig.faults()) == ({}, [])


def test_a_loss_that_the_hour_can_bear_raises_nothing(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 5"))
    lose_polls(rig, 3610, 1, 6)
    assert (rig.events("problem"), rig.records("hourly")[0]["alarms"]) == ([], [])


def test_lost_polls_of_a_rotating_analyser_are_named_and_keep_their_alarm(tmp_path):
    rig = Rig(tmp_path, site_text(ROTATION, "sample_seconds = 5", "min_coverage = 0.4"), n2o_primary=900)
    lose_polls(rig.run(3600), 7210, 1, 5)
    assert alarm_events(rig, "coverage.n2o") == ["problem"]
    for hour in rig.records("hourly")[1:]:
        assert [(a["level"], "mostly timeout" in a["text"]) for a in hour["alarms"]] == [
            ("failure", True)
        ] * 2
    assert rig.run(1800).problems() == {}


@pytest.mark.parametrize("stop_seconds", [720, 7200])
def test_a_plant_trip_does_not_end_a_coverage_alarm_or_its_acknowledgement(tmp_path, stop_seconds):
    rig = Rig(tmp_path, site_text(AMMONIA, "sample_seconds = 10"), ammonia_flow=4)
    lose_polls(rig, 3700, 1, 4)
    with desk_at(rig) as n2ogw:
        n2ogw("alarm", "acknowledge", "coverage.n2o", "--why", "cable ordered")
        for ammonia_flow, seconds in ((0, stop_seconds), (4, 4000)):
            rig.values["ammonia_flow"] = ammonia_flow
            lose_polls(rig, seconds, 1, 4)
    assert alarm_events(rig, "coverage.n2o") == ["problem", "acknowledged"]
    assert rig.run(620).problems() == {}


@pytest.mark.parametrize(("lost", "of"), [(1, 4), (2, 9)])
def test_short_periods_do_not_make_a_coverage_alarm_come_and_go(tmp_path, lost, of):
    rig = Rig(tmp_path, site_text(gateway="period_seconds = 60")).run(120)
    lose_polls(rig, 900, lost, of)
    assert alarm_events(rig, "coverage.n2o") == ["problem"]
    assert rig.run(420).problems() == {}


def test_a_coverage_alarm_ends_when_the_loss_has_become_bearable(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10"))
    lose_polls(rig, 3600, 1, 4)
    lose_polls(rig, 3700, 1, 6)
    assert alarm_events(rig, "coverage.n2o") == ["problem", "cleared"]


def test_a_calibrating_bit_that_sticks_raises_an_alarm(tmp_path):
    status = '[device.analyser.status]\ncalibrating = { table = "discrete", register = 0 }'
    rig = Rig(tmp_path, site_text(status, "sample_seconds = 10")).run(100)
    rig.devices.status.add(("analyser", "calibrating"))
    assert "mostly calibrating" in rig.run(740).problems()["coverage.n2o"]


@pytest.mark.parametrize("off_seconds", [800, 3 * 3600])
def test_hours_lost_while_the_gateway_was_off_have_their_alarm(n2ogw, rig, off_seconds):
    rig.run(2900).kill().clock.sleep(off_seconds + 600 * (off_seconds == 800))
    assert n2ogw.rig.run(20).problems().keys() >= {"data_gap"}
    last_hour(n2ogw)
    invalid = [hour for hour in rig.records("hourly") if not hour["channels"]["flow"]["valid"]]
    assert invalid
    assert alarm_events(rig, "data_gap")[0] == "problem"
    assert all(hour["alarms"] for hour in invalid if "no_samples" in hour["flags"])
    assert "all is well" in n2ogw("status")


@pytest.mark.parametrize(
    ("off_seconds", "starts", "events"),
    [(3320, True, ["problem"]), (3320, False, ["problem"]), (320, True, ["problem"]), (320, False, [])],
)
def test_a_gap_in_a_stopped_plant_has_its_alarm_if_it_is_long_or_hides_a_start(
    tmp_path, off_seconds, starts, events
):
    rig = Rig(tmp_path, site_text(AMMONIA, "sample_seconds = 10"), ammonia_flow=0, flow=0)
    rig.run(7220 - off_seconds).kill().clock.sleep(off_seconds)
    rig.values["ammonia_flow"] = 4 * starts
    assert alarm_events(rig.run(60), "data_gap") == events
    assert rig.run(300).problems() == {}


def test_a_first_start_in_mid_hour_is_no_fault(tmp_path):
    assert Rig(tmp_path, SITE, start="2026-03-01T09:40:00Z").run(100).stop().run(1500).events("problem") == []


@pytest.mark.parametrize(("ends_dead", "last"), [(True, "problem"), (False, "cleared")])
def test_the_last_event_of_a_flapping_device_is_its_true_state(rig, ends_dead, last):
    for _ in range(9):
        rig.silent.add("analyser")
        rig.run(60).silent.clear()
        rig.run(120)
    rig.silent = {"analyser"} if ends_dead else set()
    rig.run(620)
    assert alarm_events(rig, "device.analyser")[-1] == last
    assert rig.gateway.problem_log.has_failure == ends_dead
    assert len(alarm_events(rig, "device.analyser")) <= 12


@pytest.mark.parametrize("how", ["check", "maintenance", "reload", "stop", "kill"])
@pytest.mark.parametrize("fault", ["air", "over range", "frozen", "silent"])
def test_a_fault_that_cannot_be_seen_keeps_its_alarm_and_its_acknowledgement(tmp_path, fault, how):
    text = WITH_O2.replace(RANGE, RANGE + "\nfrozen_seconds = 600") if fault == "frozen" else WITH_O2
    rig = Rig(tmp_path, text, o2=20.8 if fault == "air" else 3, n2o=900 if fault == "over range" else 300)
    rig.silent = {"dcs"} if fault == "silent" else set()
    key = {"air": "plant.air", "silent": "device.dcs"}.get(fault, "channel.n2o")
    with desk_at(rig.run(1000)) as n2ogw:
        n2ogw("alarm", "acknowledge", key, "--why", "ordered")
        since = n2ogw.problems()[key]["since"]
        interrupt(n2ogw, how)
        rig.run(1200)
        problem = n2ogw.problems()[key]
    assert (problem["state"], problem["level"], problem["since"]) == ("acknowledged", "failure", since)
    assert "cleared" not in alarm_events(rig, key)


@pytest.mark.parametrize("how", ["check", "maintenance", "kill"])
def test_a_stop_that_only_flow_and_n2o_deny_keeps_its_alarm_while_they_are_hidden(tmp_path, how):
    dead_meter = (
        O2.replace("o2", "ammonia").replace("analyser", "dcs")
        + '[operating]\nchannel = "ammonia"\nabove = 1\n'
    )
    with desk_at(
        Rig(tmp_path, site_text(dead_meter + VALIDATION, "sample_seconds = 10"), ammonia=0).run(1000)
    ) as n2ogw:
        interrupt(n2ogw, how)
        rig = n2ogw.rig.run(300)
    assert set(alarm_events(rig, "plant.flowing")) == {"problem"}
    rig.values["ammonia"] = 4
    assert "plant.flowing" not in rig.run(260).problems()


def test_a_salvage_announces_the_alarms_in_the_new_journal(rig):
    rig.silent.add("dcs")
    rig.run(100).gateway.store_writer.report_damage("a page is damaged")
    wait_for(lambda: "disk.damaged" in rig.run(60).problems())
    journals = [event["journal"] for event in rig.events("problem") if event["key"] == "device.dcs"]
    assert journals == [event["journal"] for event in rig.events("journal_started")]
    assert len(journals) == 2


@pytest.mark.parametrize("how", ["check", "reload", "kill"])
def test_the_time_that_a_contradiction_has_held_carries_over(tmp_path, how):
    """It needs 15 minutes in view: 10 before, and 6 after."""
    with desk_at(Rig(tmp_path, WITH_O2, o2=20.8).run(670)) as n2ogw:
        interrupt(n2ogw, how)
        assert "plant.air" in n2ogw.rig.run(430).problems()


def test_a_day_without_time_sync_is_counted_across_restarts(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 600"))
    rig.clock.is_synchronised = False
    for _ in range(5):
        rig.run(5.2 * 3600).kill()
    rig.run(1200).kill().run(1200)
    assert set(alarm_events(rig, "clock.unsynced")) == {"problem"}


def test_a_failure_that_becomes_a_warning_is_journalled_as_one(n2ogw, rig):
    rig.values["n2o"] = math.nan
    rig.run(100).values["n2o"] = -50
    rig.run(100)
    assert [event["level"] for event in rig.events("problem")] == ["failure", "warning"]
    assert (n2ogw.problems()["channel.n2o"]["level"], n2ogw.panel()[1]) == ("warning", True)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_an_alarm_follows_its_channel_to_a_new_name(n2ogw, rig, how):
    rig.values["n2o"] = rig.values["stack"] = math.nan
    rig.run(100)
    n2ogw("alarm", "acknowledge", "--why", "ordered")
    rig.rewrite(RENAMED)
    n2ogw("reload") if how == "reload" else rig.stop()
    [alarm] = last_hour(n2ogw)["alarms"]
    assert (alarm["key"], alarm["first_key"], alarm["state"]) == (
        "channel.stack",
        "channel.n2o",
        "acknowledged",
    )


def test_a_command_straight_after_a_renaming_does_not_clear_a_failed_check(n2ogw, rig):
    fail_a_check(n2ogw)
    rig.rewrite(RENAMED)
    n2ogw("reload")
    rig.gateway.update_alarms()
    assert alarm_events(rig.run(100), "qal3.stack") == ["problem"]


def test_an_alarm_is_shelved_before_planned_work(n2ogw, rig):
    assert "device.analyser, device.dcs" in n2ogw("alarm", "--keys")
    assert 'did you mean "device.analyser"' in n2ogw(
        "alarm", "shelve", "device.analyzer", "--for", "1h", "--why", "x", expect=2
    )
    n2ogw("alarm", "shelve", "device.analyser", "--for", "30min", "--why", "new pump")
    assert "device.analyser is not present, and shelved until 2026-03-01 10:31" in n2ogw("alarm")
    rig.kill().run(300).silent.add("analyser")
    rig.run(1400, lambda: pytest.fail("the relay dropped") if rig.gateway.problem_log.has_failure else None)
    rig.run(120)
    assert (n2ogw.problems()["device.analyser"]["state"], n2ogw.panel()[1]) == ("active", False)


@pytest.mark.parametrize(
    ("shelved_at", "then", "state"),
    [
        (300, [900], "active"),
        (math.nan, [-50, 900], "active"),
        (-50, [math.nan], "active"),
        (300, [math.nan], "shelved"),
        (300, [-50, math.nan], "shelved"),
        (900, [300, 900], "shelved"),
    ],
)
def test_a_shelving_ends_when_a_warning_grows_into_a_failure(n2ogw, rig, shelved_at, then, state):
    rig.values["n2o"] = shelved_at
    rig.run(400)
    n2ogw("alarm", "shelve", "channel.n2o", "--for", "8h", "--why", "work")
    for value in then:
        rig.values["n2o"] = value
        rig.run(400)
    problem = n2ogw.problems()["channel.n2o"]
    assert (problem["level"], problem["state"], n2ogw.panel()[1]) == ("failure", state, state == "shelved")


def test_a_shelving_under_a_clock_that_ran_ahead_keeps_its_length(n2ogw, rig):
    rig.silent.add("dcs")
    rig.kill().clock.offset_seconds += 400 * DAY
    rig.run(100).gateway.known_faults.note(
        [], "device.dcs", rig.clock.wall(), "Kim", "x", rig.clock.wall() + 7200
    )
    rig.run(10).kill().clock.offset_seconds -= 400 * DAY
    assert not rig.run(7000).gateway.problem_log.has_failure
    assert rig.run(300).gateway.problem_log.has_failure


def test_a_shutdown_suppresses_an_alarm_and_does_not_clear_it(n2ogw, rig):
    rig.silent.add("analyser")
    rig.values["flow"] = 0
    rig.run(100)
    n2ogw("shutdown", "on", "--why", "gauzes")
    assert [(alarm["key"], alarm["state"]) for alarm in last_hour(n2ogw)["alarms"]] == [
        ("device.analyser", "suppressed")
    ]
    assert (n2ogw.panel()[1], "is suppressed" in n2ogw("alarm")) == (True, True)
    rig.kill().values["flow"] = 45_000
    rig.run(100)
    assert alarm_events(rig, "device.analyser") == ["problem", "suppressed", "suppressed", "problem"]


def test_an_acknowledgement_of_the_release_outlasts_the_upgrade(n2ogw, rig):
    rig.silent.add("dcs")
    known = {
        "who": "Kim",
        "why": "plug",
        "since": "2026-03-01T09:00:00Z",
        "until": None,
        "level": "failure",
        "cause": None,
    }
    rig.gateway.store_writer.set_state("known_faults", {"device.dcs": known})
    rig.stop().run(100).stop().run(100)
    problem = n2ogw.problems()["device.dcs"]
    assert (problem["known"], "no reply" in problem["text"], n2ogw.panel()[1]) == (known, True, True)


@pytest.mark.parametrize(
    ("key", "level", "cause"),
    [
        ("plant.air", "failure", None),
        ("plant.flowing", "failure", None),
        ("channel.n2o", "failure", "over_range"),
        ("clock.unsynced", "warning", None),
    ],
)
def test_an_acknowledged_fault_that_takes_time_to_find_outlasts_the_upgrade(tmp_path, key, level, cause):
    healthy = {"o2": 3, "ammonia_flow": 4, "n2o": 300}
    faults = {"plant.air": {"o2": 20.8}, "plant.flowing": {"ammonia_flow": 0}, "channel.n2o": {"n2o": 900}}
    rig = Rig(tmp_path, WITH_O2 + AMMONIA, **healthy).run(100)
    known = {"who": "Kim", "why": "x", "since": "2026-03-01T09:00:00Z", "until": None}
    rig.gateway.store_writer.set_state("known_faults", {key: known | {"level": level, "cause": cause}})
    rig.stop().values |= faults.get(key, {})
    rig.clock.is_synchronised = key != "clock.unsynced"
    rig.run(1200)
    assert [(e["level"], e["state"]) for e in rig.events("problem")] == [(level, "acknowledged")]
    assert alarm_events(rig, key) == ["problem"]
    rig.values |= healthy
    rig.clock.is_synchronised = True
    assert alarm_events(rig.run(300), key) == ["problem", "alarm_restored", "cleared"]


def test_an_old_card_image_keeps_its_alarm_until_a_new_journal_begins(tmp_path):
    def receipt(ahead):
        head = rig.gateway.store_writer.store.journals()[-1]
        payload = json.dumps({"journal": head.id, "have": head.last_seq + ahead}).encode()
        rig.gateway.outbox.take_receipt(payload, 0, rig.true_seconds)

    rig = Rig(tmp_path, site_text('[mqtt]\nhost = "127.0.0.1"', "sample_seconds = 60")).run(600)
    receipt(ahead=2)
    rig.run(4 * 3600)
    receipt(ahead=-1)
    assert "uplink.central_ahead" in rig.kill().run(600).problems()
    with desk_at(rig) as n2ogw:
        n2ogw("backup", tmp_path / "backup.zip")
    shutil.rmtree(rig.stop().folder)
    with desk_at(Rig(tmp_path / "desk", rig.path.read_text().replace('"data"', f'"{rig.folder}"'))) as n2ogw:
        (rig.folder / "control.sock").unlink()
        n2ogw("restore", tmp_path / "backup.zip")
    assert rig.run(600).problems() == {}


def test_a_certificate_is_reminded_of_thirty_days_ahead_until_it_is_renewed(tmp_path):
    [_, issued] = issue_certificates(tmp_path, [], ["plant1"], days=32, renew=False)
    mqtt = '[mqtt]\nhost = "127.0.0.1"\nca_file = "ca.pem"\ncert_file = "plant1.pem"\nkey_file = "plant1.key"'
    rig = Rig(tmp_path, site_text(mqtt, "sample_seconds = 1800"), start=f"{issued.valid_until}T00:00:00Z")
    rig.clock.offset_seconds -= 31 * DAY
    assert rig.run(7200).problems() == {}
    assert f"plant1.pem expires on {issued.valid_until}" in rig.run(2 * DAY).problems()["certificate.client"]
    assert [alarm["key"] for alarm in rig.run(7200).records("hourly")[-1]["alarms"]] == ["certificate.client"]
    issue_certificates(tmp_path, [], ["plant1"], days=365, renew=True)
    assert rig.run(3600).problems() == {}
