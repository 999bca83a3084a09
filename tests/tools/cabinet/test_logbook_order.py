"""What ends a QAL3 or QAL2 alarm, whatever the clock said and however entries are dated."""

import pytest

from config.times import iso_utc
from gateway.validation.entries import LogbookEntry, in_order_made
from tests.support.desk import desk_at
from tests.support.rig import VALIDATION, Rig, site_text
from tests.tools.cabinet.site import DAY, fail_a_check

MONDAY = "2026-03-02T00:00:00Z"


def check_in_a_boot_with_a_wrong_clock(n2ogw, days, drift=0):
    rig = n2ogw.rig
    rig.kill().clock.offset_seconds += days * DAY
    rig.devices.drift["span"] = drift
    rig.run(400)
    n2ogw("check", expect=None)
    rig.devices.drift["span"] = 0
    rig.kill().clock.offset_seconds -= days * DAY
    rig.run(4000)


@pytest.mark.parametrize("how", ["check", "by hand", "by hand, dated back"])
def test_a_check_dated_in_the_future_does_not_end_a_later_failure(n2ogw, rig, how):
    check_in_a_boot_with_a_wrong_clock(n2ogw, 400)
    if how == "check":
        fail_a_check(n2ogw)
    else:
        n2ogw("qal3", "enter", "--span", 320, 400, "--why", "bottle", *["--time", "-1min"] * ("back" in how))
    n2ogw("qal3", "adjustment", "--why", "adjusted")
    assert "qal3.n2o" in n2ogw.problems()
    n2ogw("check")
    assert "qal3.n2o" not in n2ogw.problems()


@pytest.mark.parametrize("days", [400, -400])
def test_a_failure_under_a_wrong_clock_is_ended_by_the_next_check_and_no_earlier_one(n2ogw, rig, days):
    rig.run(4500)  # the day's scheduled check passes
    check_in_a_boot_with_a_wrong_clock(n2ogw, days, drift=50)
    n2ogw("qal3", "adjustment", "--why", "adjusted")
    assert "qal3.n2o" in n2ogw.problems()
    n2ogw("check")
    assert "qal3.n2o" not in n2ogw.problems()


def test_with_a_good_clock_entries_are_in_order_of_time():
    def entry(number, minute, logged_minute=None, **members):
        logged = logged_minute and iso_utc(60 * logged_minute)
        return LogbookEntry(
            entry=number, time=iso_utc(60 * minute), logged=logged, **{"type": "check"} | members
        )

    entries = [
        entry(1, 100, trigger="schedule"),
        entry(2, 900, 110, type="calibration"),
        entry(3, 202, 202, type="adjustment"),
        entry(4, 200, trigger="command"),  # it was running when the adjustment was logged
        entry(5, 50, 300, trigger="bottled_gas"),
        entry(6, 150, trigger="bottled_gas"),  # by a release that did not note when
    ]
    assert [entry.entry for entry in in_order_made(entries)] == [5, 1, 6, 4, 3, 2]


def test_zero_checks_alone_leave_the_span_overdue(tmp_path):
    by_hand = VALIDATION.replace('at = "11:10"', "").replace("coil = 0, ", "").replace("coil = 1, ", "")
    with desk_at(Rig(tmp_path, site_text(by_hand, "sample_seconds = 30")).run(60)) as n2ogw:
        for _ in range(2):
            n2ogw.rig.run(14 * 3600)
            n2ogw("qal3", "enter", "--zero", 0, 0.1, "--why", "daily")
        assert n2ogw.problems()["overdue.n2o"]["text"].startswith("a span check of n2o is overdue")
        n2ogw("qal3", "enter", "--span", 320, 320.1, "--why", "bottle")
        assert n2ogw.problems() == {}


def test_a_zero_check_does_not_stand_for_a_whole_one_that_failed(n2ogw, rig):
    rig.writes_fail = True
    n2ogw("check", expect=1)
    rig.writes_fail = False
    n2ogw("qal3", "enter", "--zero", 0, 0.1, "--why", "air")
    assert "check.n2o" in n2ogw.problems()


@pytest.fixture
def weekly(tmp_path):
    with desk_at(Rig(tmp_path, site_text(gateway="sample_seconds = 3600"), start=MONDAY).run(1)) as desk:
        yield desk


def enter_function(n2ogw, b, top, since):
    n2ogw(
        "qal2",
        "enter",
        "--channel",
        "n2o",
        "--a",
        0,
        "--b",
        b,
        "--range",
        0,
        top,
        "--from",
        since,
        "--why",
        "report",
    )


def test_weeks_under_the_old_function_do_not_count_against_one_that_is_dated_back(weekly):
    enter_function(weekly, 1, 200, MONDAY)
    weekly.rig.run(9 * DAY)
    assert "qal2.n2o" in weekly.problems()
    enter_function(weekly, 1.1, 400, "-5d")
    weekly.rig.run(3 * 7 * DAY)
    assert (weekly.problems(), weekly.rig.records("hourly")[-1]["flags"]) == ({}, [])


def test_weeks_under_a_withdrawn_function_do_not_count(weekly):
    enter_function(weekly, 1, 400, MONDAY)
    enter_function(weekly, 10, 400, "2026-03-03")
    weekly.rig.run(9 * DAY)
    assert "qal2.n2o" in weekly.problems()
    weekly("qal3", "correct", 2, "--why", "typing error")
    assert weekly.problems() == {}


@pytest.mark.slow
def test_an_annual_test_does_not_end_the_call_for_a_new_qal2(weekly):
    rig, monday = weekly.rig, weekly.rig.true_seconds
    rig.values["n2o"] = lambda seconds: 400 if (seconds - monday) % (7 * DAY) < 12 * 3600 else 300
    enter_function(weekly, 1, 350, MONDAY)
    rig.run(43 * DAY)
    assert "still due" in weekly("qal2", "annual-test", "--channel", "n2o", "--why", "passed")
    assert "qal2.n2o" in weekly.problems()
    enter_function(weekly, 1, 450, "now")
    assert weekly.problems() == {}
