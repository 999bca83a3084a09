"""Calibrations and inspections, from the technician's commands to central's findings."""

import json

import pytest
from pytest import approx

from tests.central.hours.works import n2ogw as run_command
from tests.support.desk import desk_at
from tests.support.rig import Rig, site_text
from tests.tools.cabinet.site import DAY
from tests.tools.pack.packing import PLANT, calibrate, collect

METER = '[instrument.flow_meter]\nchannels = ["flow"]\ncalibration_days = 2\n'
ROUNDS = "[inspection.daily]\nevery_days = 1\n[reminders]\nsign_off_days = 1\n"
HOUR_T = 300 * 44 / 22.4 * 45_000e-9


def settings(more):
    return site_text(more, "sample_seconds = 1200")


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, settings(METER + ROUNDS)).run(2400)


def due(n2ogw):
    n2ogw.rig.run(2400)
    return {key: problem["level"] for key, problem in n2ogw.problems().items() if key.startswith("due.")}


def result_of(rig, *source):
    folder = rig.path.parent
    collect(folder / "central.db", rig)
    (folder / "plant.toml").write_text(PLANT)
    source = source or ("--db", folder / "central.db", "--gateway", "plant1")
    return json.loads(
        run_command("calc", "eu-ets", "--plant", folder / "plant.toml", *source, "--json").stdout
    )


def overdue(result):
    findings = (finding for finding in result["findings"] if finding["code"] == "calibration_overdue")
    return [
        (entry["instrument"], entry["start"], entry["hours"], approx(entry["n2o_t_at_stake"]))
        for entry in findings
    ]


def test_reminders_come_and_go_with_the_entries(n2ogw):
    assert due(n2ogw) == {"due.calibration.flow_meter": "warning", "due.inspection.daily": "warning"}
    n2ogw("equipment", "calibrate", "flow_meter", "--who", "technician")
    n2ogw("equipment", "inspect", "daily", "--who", "technician")
    assert due(n2ogw) == {}
    n2ogw.rig.run(DAY + 3 * 3600)  # the next day's round may come at any time of that day
    assert due(n2ogw) == {"due.sign_off.logbook": "warning"}
    n2ogw("equipment", "sign-off", "--who", "manager")
    n2ogw.rig.run(14 * 3600)
    assert due(n2ogw) == {"due.calibration.flow_meter": "notice", "due.inspection.daily": "warning"}
    n2ogw("qal3", "correct", 1, "--why", "another meter's certificate")
    n2ogw.rig.stop().start()
    assert due(n2ogw)["due.calibration.flow_meter"] == "warning"


def test_a_second_person_signs_off(n2ogw):
    n2ogw("equipment", "inspect", "daily", "--who", "Technician")
    n2ogw("equipment", "calibrate", "flow_meter", "--who", "manager")
    assert "second person" in n2ogw("equipment", "sign-off", 1, "--who", "technician", expect=2)
    assert n2ogw.json("equipment", "sign-off", "--who", "manager")["signs"] == [1]
    assert [entry["entry"] for entry in n2ogw.json("equipment")["awaiting_sign_off"]] == [2]
    assert "does not wait" in n2ogw("equipment", "sign-off", 1, "--who", "director", expect=2)


def test_mistakes_are_named(n2ogw):
    assert 'did you mean "flow_meter"' in n2ogw("equipment", "calibrate", "flowmeter", expect=2)
    assert "not after" in n2ogw("equipment", "calibrate", "flow_meter", "--expires", "2026-02-01", expect=2)
    n2ogw.rig.path.write_text(settings(METER.replace('"flow"', '"flaw"')))
    assert "instrument.flow_meter" in n2ogw("config", "check", expect=2)


def test_an_overdue_calibration_is_a_warning_on_its_hours_whatever_the_settings_say_later(rig):
    with desk_at(rig) as n2ogw:
        n2ogw(
            "equipment",
            "calibrate",
            "flow_meter",
            "--time",
            "2026-02-28 00:00",
            "--certificate",
            "C-1",
            "--who",
            "a",
        )
        n2ogw("equipment", "inspect", "daily", "--fault", "wet filter", "--who", "a")
        n2ogw("equipment", "sign-off", 1, "--who", "b")
        rig.run(24 * 3600 - 2400).stop().rewrite(settings(METER.replace("= 2", "= 365")))
        rig.run(3600).stop().rewrite(settings(""))
        rig.run(3 * 3600)
    result = result_of(rig)
    assert overdue(result) == [("stack_flow", "2026-03-02T00:00:00Z", 11, 11 * HOUR_T)]
    assert [(entry["certificate"], entry["signed_off_by"]) for entry in result["calibrations"]] == [
        ("C-1", "b")
    ]
    assert {"inspection_fault", "not_signed_off"} <= {finding["code"] for finding in result["findings"]}

    folder = rig.path.parent
    store = "--db", folder / "central.db", "--gateway", "plant1", "--plant", folder / "plant.toml"
    (folder / "hours.csv").write_text(run_command("central", "export", *store, "--method", "eu-ets").stdout)
    assert overdue(result_of(rig, "--hours", folder / "hours.csv")) == overdue(result)


def test_a_certificate_that_is_entered_late_ends_the_warning(rig):
    assert overdue(result_of(rig.run(3 * 3600))) == [("stack_flow", "2026-03-01T10:00:00Z", 3, 3 * HOUR_T)]
    with desk_at(rig) as n2ogw:
        n2ogw("equipment", "calibrate", "flow_meter", "--time", "2026-03-01 08:00")
    assert overdue(result_of(rig)) == []


@pytest.mark.parametrize(("error_percent", "affected_t"), [(-12, [approx(0.12 * 3 * HOUR_T)]), (4, [])])
def test_a_calibration_that_finds_a_large_error_puts_the_hours_before_it_in_doubt(
    rig, error_percent, affected_t
):
    with desk_at(rig.run(5 * 3600)) as n2ogw:
        n2ogw("equipment", "calibrate", "flow_meter", "--time", "2026-03-01 11:00")
        n2ogw(
            "equipment",
            "calibrate",
            "flow_meter",
            "--time",
            "2026-03-01 14:00",
            f"--error-percent={error_percent}",
        )
    failed = [finding for finding in result_of(rig)["findings"] if finding["code"] == "calibration_failed"]
    assert [finding["n2o_t_at_stake"] for finding in failed] == affected_t


def test_an_old_certificate_is_due_for_sign_off_from_the_day_it_is_logged(n2ogw):
    n2ogw("equipment", "calibrate", "flow_meter", "--time", "2026-01-01", "--who", "technician")
    assert "due.sign_off.logbook" not in due(n2ogw)


def test_an_overdue_annual_test_is_a_warning_too(tmp_path):
    rig = Rig(tmp_path, settings("")).run(1200)
    calibrate(rig, rig.true_seconds - 1200 - 365 * DAY + 3600, 0, 1)
    assert overdue(result_of(rig.run(3 * 3600))) == [("n2o", "2026-03-01T11:00:00Z", 2, 2 * HOUR_T)]
