"""What the technician reads, at 80 × 24."""

import math
import re

import click
import pytest

from tests.support.desk import desk_at
from tests.support.rig import Rig
from tests.tools.cabinet.site import SITE, fail_a_check, fits
from tools.status.screen import status_lines


def test_a_result_begins_with_its_verdict_and_gives_units(n2ogw, rig):
    passed = n2ogw.result("check").stdout
    assert re.match(
        r"PASSED: check of n2o.*\n  zero -?0\.\d\d ppm \(reference 0\), span 3\d\d\.\d\d ppm", passed
    )
    rig.devices.drift["span"] = 20
    failed = n2ogw.result("check", expect=1).stdout
    assert (failed.startswith("FAILED: "), "steady" in failed, fits(failed)) == (True, False, True)
    rig.writes_fail = True
    assert n2ogw.result("check", expect=1).stdout.startswith(
        "FAILED: check of n2o, logbook entry 3. It was interrupted"
    )


@pytest.mark.parametrize("copies", [1, 12])
def test_status_shows_values_in_maintenance_and_marks_them(n2ogw, rig, copies):
    n2ogw("maintenance", "on", "--why", "adjusting")
    rig.run(100)
    snapshot = n2ogw.json("status")
    snapshot["channels"] = {
        f"{name}{n}": row for name, row in snapshot["channels"].items() for n in range(copies)
    }
    screen = click.unstyle("\n".join(status_lines(snapshot)))
    assert len(re.findall(r"300\.00 ppm +(?:M|maintenance)\b", screen)) == copies
    assert (fits(screen), "marked maintenance or M are live, but are not averaged" in screen) == (True, True)


def test_status_gives_each_alarms_key(n2ogw, rig):
    fail_a_check(n2ogw)
    rig.silent.add("dcs")
    rig.run(100)
    screen = n2ogw.result("status", expect=1).stdout
    assert (re.findall(r"FAILURE (\S+):", screen), fits(screen)) == (["device.dcs", "qal3.n2o"], True)


@pytest.mark.parametrize(("broken", "last_line"), [(6, "… the whole texts"), (10, "… 3 more problems")])
def test_older_alarms_do_not_push_a_silent_device_off_the_screen(tmp_path, broken, last_line):
    channels = "".join(
        f'[channel.t{n}]\ndevice = "dcs"\ntable = "input"\nregister = {2 * n}\n'
        'type = "float32"\norder = "ABCD"\nunit = "K"\n'
        for n in range(10)
    )
    rig = Rig(tmp_path, SITE + channels, **{f"t{n}": math.nan if n < broken else 400 for n in range(10)})
    rig.run(100).silent = {"analyser", "dcs"}
    with desk_at(rig.run(100)) as n2ogw:
        screen = n2ogw.result("status", expect=1).stdout
    keys = re.findall(r"FAILURE (\S+):", screen)
    assert keys[:6] == ["device.analyser", "device.dcs", *(f"channel.t{n}" for n in range(4))]
    assert (fits(screen), screen.splitlines()[-1]) == (True, f"{last_line}: n2ogw status --all")


def test_an_alarm_that_is_shelved_and_suppressed_is_listed_once(n2ogw, rig):
    n2ogw("alarm", "shelve", "device.dcs", "--for", "8h", "--why", "rewiring")
    rig.silent = {"analyser", "dcs"}
    rig.run(100)
    n2ogw("shutdown", "on", "--why", "gauzes")
    listed = n2ogw("alarm")
    assert (listed.count("device.dcs"), "It is also shelved until" in listed) == (1, True)


def test_status_says_unknown_when_no_instrument_shows_that_the_plant_runs(n2ogw, rig):
    assert "plant running" in n2ogw("status")
    rig.silent = {"analyser", "dcs"}
    rig.run(20)
    assert "plant unknown" in n2ogw("status", expect=1)


def test_qal3_fits_lists_the_last_values_and_marks_what_the_report_marks(n2ogw, tmp_path):
    """Drift signals at the third and fourth checks, and precision from the fifth.

    The drift sum stays beyond its limit. Shewhart signals at the fourth check, and the EWMA from then on.
    """
    for day, reading in enumerate((323.8, 323.9, 323.7, 331, 323.5, 323.6)):
        pairs = "--zero", 0, reading - 320, "--span", 320, reading
        n2ogw("qal3", "enter", *pairs, "--why", "bottle", "--time", f"-{9 - day}d")
    screen = n2ogw.result("qal3", expect=1).stdout
    assert fits(screen)
    assert "last: 323.9, 323.7 X, 331 X, 323.5 X, 323.6 X ppm (reference 320)" in screen
    n2ogw("qal3", "--html", tmp_path / "report.html", expect=1)
    plots = re.findall("<svg.*?</svg>", (tmp_path / "report.html").read_text())
    rows = [line for line in screen.splitlines() if "┤" in line]
    marks = [
        sum(row[x : x + 20].count("X") for row in rows[y : y + 7]) for y in (0, 7) for x in range(0, 80, 20)
    ]
    assert marks == [plot.count('fill="#b3261e"') for plot in plots]
    assert marks == [1, 2, 2, 3] * 2


def test_qal3_of_two_channels_fits(tmp_path):
    second = SITE[SITE.index("[validation") :].replace("n2o", "flow").replace("320.0", "45000")
    with desk_at(Rig(tmp_path, SITE + second).run(100)) as n2ogw:
        n2ogw("check")
        screen = n2ogw.result("qal3").stdout
        assert (fits(screen), screen.count("last: "), "--channel" in screen) == (True, 4, True)
        assert n2ogw.result("qal3", "--all").stdout.count("Shewhart") == 4
