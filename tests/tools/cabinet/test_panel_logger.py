"""Tests of acknowledged faults, shutdowns, equipment records and trends, through the real commands."""

import re

import pytest

from tests.support.desk import desk_at
from tests.support.rig import VALIDATION, Rig, site_text
from tests.tools.cabinet.site import DAY, FUNCTION, MG, RANGE, RENAMED, SITE, fail_a_check, fits, last_hour


@pytest.mark.slow
def test_a_known_fault_leaves_leds_and_relay_to_the_next_and_changes_no_flag(n2ogw, rig):
    fail_a_check(n2ogw)
    assert (n2ogw.panel()[0]["qal3"], n2ogw.panel()[1]) == ("fast", False)
    assert 'did you mean "qal3.n2o"' in n2ogw("alarm", "acknowledge", "qal3.n20", "--why", "x", expect=2)
    n2ogw("alarm", "acknowledge", "--who", "Kim", "--why", "cell ordered")
    rig.stop().run(100)
    assert (n2ogw.panel()[0]["qal3"], n2ogw.panel()[1]) == ("on", True)
    assert "acknowledged (Kim: cell ordered)" in n2ogw("status", expect=1)
    n2ogw("alarm")
    rig.silent.add("dcs")
    rig.run(100).silent.clear()
    assert (n2ogw.panel()[0]["bus"], n2ogw.panel()[1]) == ("slow", False)
    assert "qal3_out_of_control" in last_hour(n2ogw)["flags"]
    fail_a_check(n2ogw)
    assert not n2ogw.panel()[1]
    assert "no longer acknowledged or shelved (the gateway: it has a new cause)" in n2ogw("events")


@pytest.mark.parametrize(("command", "is_quiet"), [("acknowledge", False), ("shelve --for 30min", True)])
def test_only_a_shelved_alarm_stays_quiet_when_it_comes_back_and_only_for_its_time(
    n2ogw, rig, command, is_quiet
):
    rig.silent.add("dcs")
    rig.run(100)
    n2ogw("alarm", *command.split(), "device.dcs", "--why", "loose plug")
    rig.silent.clear()
    rig.run(200).silent.add("dcs")
    rig.run(100)
    assert n2ogw.panel()[1] == is_quiet
    rig.run(1520)
    assert "device.dcs" in n2ogw("alarm", expect=1)


@pytest.mark.slow
def test_a_two_week_shutdown(tmp_path):
    validation = VALIDATION + "settle_seconds = 0\nmeasure_seconds = 600\n"
    rig = Rig(tmp_path, site_text(validation, "sample_seconds = 600")).run(3600)
    with desk_at(rig) as n2ogw:
        assert "the plant is running: flow reads" in n2ogw("shutdown", "on", "--why", "gauzes", expect=2)
        rig.silent |= {"analyser", "dcs"}
        rig.run(3600)
        n2ogw("shutdown", "on", "--why", "gauzes")
        rig.run(7 * DAY).kill().run(7 * DAY)
        assert "plant shut down all is well" in n2ogw("status")
        assert n2ogw.panel() == ({"run": "pulse", "bus": "on", "uplink": "off", "qal3": "on"}, True)
        rig.silent.clear()
        rig.run(4 * 3600)
        assert "plant running all is well" in n2ogw("status")
        assert "plant shutdown ended (the gateway: the plant is running" in n2ogw("events")
        hours = n2ogw.json("hours", "--from", "2026-03-01")
    shares = [hour["operating"] for hour in hours]
    assert (shares[:-3], shares[-2:]) == ([1] * 2 + [0] * 14 * 24, [1] * 2)  # a silent device is asked seldom
    assert (hours[2]["shares"], rig.faults()) == ({"declared_shutdown": 1}, [])


def test_a_wild_value_costs_a_shutdown_one_sample_and_a_stated_end_ends_it(n2ogw, rig):
    rig.values["flow"] = 0
    rig.run(20)
    n2ogw("shutdown", "on", "--until", "+10min", "--why", "trip")
    rig.run(100).values["flow"] = 45_000
    rig.run(10).values["flow"] = 0
    assert last_hour(n2ogw)["operating"] == pytest.approx(1 - 59 / 360)
    assert "no shutdown is declared" in n2ogw("shutdown", "off", expect=2)


@pytest.mark.parametrize("still_off", ["analyser", "dcs"])
def test_any_one_instrument_ends_a_shutdown(n2ogw, rig, still_off):
    rig.silent |= {"analyser", "dcs"}
    rig.run(100)
    n2ogw("shutdown", "on", "--why", "gauzes")
    rig.silent = {still_off}
    rig.run(300)
    assert n2ogw.problems().keys() == {f"device.{still_off}"}


@pytest.mark.slow
def test_an_analyser_swap_restarts_the_charts_and_calls_for_a_qal2(tmp_path):
    rig = Rig(tmp_path, SITE + MG).run(100)
    with desk_at(rig) as n2ogw:
        n2ogw("equipment", "log", "analyser", "--serial", "A1", "--why", "commissioning")
        for name in ("n2o", "mg"):
            n2ogw("qal2", "enter", "--channel", name, *FUNCTION)
        n2ogw("qal3", "enter", "--span", 320, 323, "--why", "bottle")
        assert "equipment replace" in n2ogw(
            "equipment", "log", "analyser", "--serial", "A2", "--why", "x", expect=2
        )
        n2ogw(
            "equipment",
            "replace",
            "analyser",
            "--serial",
            "A2",
            "--certificate",
            "Q-9",
            "--why",
            "lamp failed",
        )
        assert n2ogw.problems().keys() == {"check.n2o", "qal2.n2o", "qal2.mg"}
        assert "serial A2, certificate Q-9" in n2ogw("equipment")
        hour = last_hour(n2ogw)
        assert ("calibrations" in hour, "qal2_due" in hour["flags"]) == (False, True)
        assert n2ogw.json("check")["span"]["chart"]["positive_sum"] == 0
        assert "ENDED" in n2ogw("qal2", expect=1)
        n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
        assert n2ogw.problems().keys() == {"qal2.mg"}


def test_reminders_come_as_notices_and_become_warnings(n2ogw, rig):
    def levels():
        return {key: problem["level"] for key, problem in n2ogw.problems().items()}

    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION[:-3], "2021-04-01", "--why", "report")
    n2ogw("equipment", "log", "cell", "--serial", "C1", "--expires", "2026-02-28", "--why", "certificate")
    assert levels() == {"due.annual_test.n2o": "warning", "due.qal2.n2o": "notice", "due.cell.n2o": "warning"}
    n2ogw("qal2", "annual-test", "--channel", "n2o", "--time", "yesterday", "--why", "passed")
    n2ogw("equipment", "log", "cell", "--expires", "2028-01-01", "--why", "recertified")
    assert "Due 2027-02-28: the annual test of n2o" in n2ogw("equipment")
    rig.rewrite(SITE + "[reminders]\nqal2_days = 0")
    n2ogw("reload")
    rig.run(10)
    assert levels() == {}


@pytest.mark.parametrize("span", ["3h", "day"])
def test_a_trend_from_samples_and_from_records(n2ogw, rig, span):
    rig.run(3500).values["stack"] = rig.values["n2o"] = 100
    rig.rewrite(RENAMED.replace(RANGE, RANGE + "\npermitted = { max = 350 }"))
    n2ogw("reload")
    rig.run(5400)
    [trend] = n2ogw.json("trend", "stack", "--last", span)
    counted = [step for step in trend["steps"] if step["count"]]
    assert (counted[0]["mean"], counted[-1]["mean"]) == (300, 100)
    left_out = sum(period["samples"] for period in trend["spells"])
    assert sum(step["count"] for step in counted) + left_out == len(rig.samples("flow"))
    assert (trend["spells"][-1]["reason"], trend["spells"][-1]["samples"]) == ("check", 24)
    screen = n2ogw.result("trend", "stack", "flow", "--last", span).stdout
    assert fits(screen)
    assert re.search("350.00┤-{70}", screen)
    assert "Left out: check 03-01 11:" in screen
