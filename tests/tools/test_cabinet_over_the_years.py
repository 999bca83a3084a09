"""No command or change hides a fault. The real commands, on a gateway with a virtual clock."""

import contextlib
import json
import re
import subprocess
from itertools import pairwise

import click
import msgspec
import pytest

from config.errors import InputError
from config.loader import load_site
from config.profiles import SHIPPED
from gateway.control.socket import ask
from gateway.health.snapshot import running_snapshot
from tests.support.desk import Desk, desk_at
from tests.support.plant import FAST, daemon, simulated
from tests.support.processes import N2OGW, running, wait_for
from tests.support.rig import VALIDATION, Rig, site_text, write_site
from tools.screen import status_lines
from tools.simulator.sources import Plant

DAY = 86_400
RANGE = "measuring_range = [0, 400]"
FUNCTION = ("--a", 0, "--b", 1.1, "--range", 0, 400, "--from", "2026-03-01", "--why", "report 17")
MG = '\n[derived.mg]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "n2o" }\n'
SITE = site_text(VALIDATION, "sample_seconds = 10", RANGE)
RENAMED = SITE.replace(".n2o]", ".stack]")


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, SITE, stack=300.0).run(100)


@pytest.fixture
def n2ogw(rig):
    with desk_at(rig) as desk:
        yield desk


def fail_a_check(n2ogw, drift=308):
    n2ogw.rig.devices.drift["span"] = drift
    said = n2ogw("check", expect=1)
    n2ogw.rig.devices.drift["span"] = 0
    n2ogw.rig.run(80)
    return said


def last_hour(n2ogw):
    n2ogw.rig.run(3610 - n2ogw.rig.true_seconds % 3600)
    n2ogw("verify")
    return n2ogw.json("hours")[-1]


def fits(text, lines=23):
    return len(text.splitlines()) <= lines and max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    "command",
    [
        ("qal3", "adjustment"),
        ("qal3", "adjustment", "--point", "span"),
        ("qal3", "enter", "--zero", 0, 0.1),
        ("equipment", "replace", "cell", "--serial", "C2", "--reference", 320),
    ],
)
def test_only_a_check_that_passes_ends_the_alarm(n2ogw, rig, command):
    fail_a_check(n2ogw)
    n2ogw(*command, "--why", "done")
    rig.stop().run(100)
    assert re.search("last [-0-9: ]+ OUT OF CONTROL", n2ogw("status", expect=1))
    assert "OUT OF CONTROL" in n2ogw("qal3", expect=1)
    n2ogw("qal3", "adjustment", "--why", "done")
    n2ogw("check")
    assert "all is well" in n2ogw("status")


def test_an_adjustment_for_drift_needs_a_check_too(n2ogw):
    for measured in (324, 324):
        n2ogw("qal3", "enter", "--span", 320, measured, "--why", "bottle")
    n2ogw("qal3", "adjustment", "--why", "drift")
    assert "NEEDS A CHECK" in n2ogw("status", expect=1)


@pytest.mark.parametrize(
    "new", [SITE + "charts = { shewhart_alarm = 1e3, precision_h = 1e9 }", SITE.split("[val")[0]]
)
def test_no_setting_ends_the_alarm(n2ogw, rig, new):
    fail_a_check(n2ogw)
    rig.rewrite(new)
    n2ogw("reload")
    assert "qal3_out_of_control" in last_hour(n2ogw)["flags"]
    assert "qal3.n2o" in n2ogw.problems()


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_renamed_channel_keeps_its_function_charts_alarm_and_hour(n2ogw, rig, how):
    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
    fail_a_check(n2ogw, drift=20)
    rig.rewrite(RENAMED)
    assert n2ogw.json("reload", "--preview") == {
        "changes": ["n2o is renamed stack"],
        "losses": [],
        "warnings": [],
    }
    n2ogw("reload") if how == "reload" else rig.stop()
    own = last_hour(n2ogw)["channels"]["stack"]
    assert (own["id"], own["calibrated_mean"], own["valid"]) == ("n2o", pytest.approx(330), True)
    rig.stop().run(20)
    assert "qal3.stack" in n2ogw.problems()
    assert "stack span, in ppm: 1 check" in n2ogw("qal3", expect=1)


def test_an_old_name_that_goes_to_a_new_channel_takes_nothing_with_it(n2ogw, rig):
    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
    rig.rewrite(RENAMED + MG.replace('"n2o"', '"stack"').replace("derived.mg", "derived.n2o"))
    n2ogw("reload")
    hour = last_hour(n2ogw)
    assert list(hour["calibrations"]) == ["stack"]
    assert hour["channels"]["n2o"]["calibrated_mean"] == pytest.approx(330 * 44 / 22.4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"ppm"', '"mg/Nm3"'),
        (RANGE, RANGE + "\nscale = 0.5"),
        (RANGE, RANGE + "\noffset = 5"),
        ('"ABCD"', '"DCBA"'),
    ],
)
@pytest.mark.parametrize("how", ["reload", "restart"])
def test_two_meanings_share_no_mean_chart_function_or_reference(tmp_path, old, new, how):
    rig = Rig(tmp_path, SITE + MG).run(100)
    with desk_at(rig) as n2ogw:
        n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
        n2ogw("qal3", "reference", "span", 321, "--why", "new cell")
        n2ogw("check")
        rig.run(1800 - rig.true_seconds % 3600).rewrite(SITE.replace(old, new) + MG)
        assert "loses its QAL2 function, its control charts, its logged" in n2ogw("reload", "--preview")
        n2ogw("reload") if how == "reload" else rig.stop()
        channels = last_hour(n2ogw)["channels"]
        assert [channels[name]["count"] <= 180 for name in ("n2o", "mg", "flow")] == [True, True, False]
        assert (channels["n2o"]["valid"], "calibrated_mean" in channels["n2o"]) == (False, False)
        assert {"qal2.n2o", "check.n2o"} <= n2ogw.problems().keys()
        assert "no steady check to draw" in n2ogw("qal3")
        assert n2ogw.json("check")["span"]["reference"] == 320


def test_a_harmless_redefinition_can_be_withdrawn(n2ogw, rig):
    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
    rig.rewrite(SITE.replace("address = 1", "address = 9"))
    n2ogw("reload")
    rig.run(20)
    n2ogw(
        *re.search(r"`n2ogw (qal3 correct \d+)`", n2ogw("status", expect=1))[1].split(),
        "--why",
        "same analyser",
    )
    assert last_hour(n2ogw)["channels"]["n2o"]["calibrated_mean"] == pytest.approx(330)


def test_a_function_entered_for_new_settings_while_stopped_holds(rig):
    n2ogw = Desk(rig.stop())
    rig.rewrite(SITE.replace('"ppm"', '"mg/Nm3"'))
    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
    assert rig.run(3600).records("hourly")[0]["channels"]["n2o"]["calibrated_mean"] == pytest.approx(330)


def test_a_preview_changes_nothing_and_events_say_what_changed_who_and_why(n2ogw, rig):
    n2ogw("qal2", "enter", "--channel", "flow", *FUNCTION)
    rig.rewrite(
        SITE.replace("channel.flow", "channel.gas").replace('"holding"', '"input"').replace("400", "500")
    )
    rig.values["gas"] = 1
    said = n2ogw("reload", "--preview")
    assert "flow is removed, and with it its QAL2 function" in said
    assert 'give it id = "flow"' in said
    assert "has changes that are not in force" in n2ogw("status")
    n2ogw("reload", "--who", "Kim", "--why", "new range")
    rig.run(10)
    events = n2ogw("events", "--from", "-1h")
    assert "settings changed (Kim: new range) channel.n2o.measuring_range: [0, 400] → [0, 500]" in events
    assert "Nothing would change" in n2ogw("reload", "--preview")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace("register", "regster"),
        lambda text: text.replace('"ppm"', "“ppm"),
        lambda text: text.replace("data_dir", "data_dri"),
        lambda text: "",
    ],
)
def test_a_typing_error_locks_no_command_out_and_status_says_so(n2ogw, rig, spoil):
    rig.path.write_text(spoil(rig.path.read_text()))
    for command in (
        "check",
        "hours",
        "events",
        "qal3",
        "qal2",
        "trend",
        "verify",
        "maintenance off",
        "export raw",
    ):
        assert "works from the last good settings" in n2ogw(*command.split())
    n2ogw("backup", rig.path.with_name("backup.zip"))
    assert "the site file cannot be used" in n2ogw("status", expect=1)


def test_events_tell_a_crash_and_a_power_cut_from_a_stop(rig, tmp_path, monkeypatch):
    rig.stop().run(20).kill().run(20).kill()
    (tmp_path / "boot").write_text("another")
    monkeypatch.setattr("gateway.recording.starts._BOOT_ID", tmp_path / "boot")
    said = Desk(rig.run(20))("events")
    assert re.findall("stopped cleanly|started, version|CRASH|POWER CUT", said) == [
        *("started, version", "stopped cleanly", "started, version", "CRASH", "POWER CUT")
    ]
    assert (
        "CRASH: the program was killed or failed; the last sample before it is from 2026-03-01 10:02:00"
        in said
    )


def test_a_reference_beyond_the_range_is_refused_wherever_it_is_typed(n2ogw, rig):
    for command in ("qal3 reference span 3175", "qal3 enter --span 3175 318", "qal3 reference zero -- -300"):
        words = command.split()
        assert "outside the measuring range" in n2ogw(*words[:2], "--why", "x", *words[2:], expect=2)
    n2ogw("equipment", "replace", "cell", "--serial", "C2", "--reference", 3175, "--why", "x", expect=2)
    rig.path.write_text(SITE.replace("320.0", "3175"))
    assert "validation.n2o: span: a reference of 3175" in n2ogw("config", "check", expect=2)


@pytest.mark.parametrize(
    ("readings", "word"),
    [((329,), "offset of +9"), ((320, 340, 341, 339), "offset of +19"), ((324, 316, 324), "scatters")],
)
def test_a_steady_offset_is_not_called_scatter(n2ogw, readings, word):
    said = [n2ogw("qal3", "enter", "--span", 320, reading, "--why", "bottle") for reading in readings]
    assert word in said[-1]


def test_one_outlier_neither_flattens_the_plot_nor_overprints_its_labels(n2ogw, tmp_path):
    for day, reading in enumerate((321, 318, 322, 628), 1):
        n2ogw("qal3", "enter", "--span", 320, reading, "--why", "bottle", "--time", f"-{5 - day}d")
    n2ogw("qal3", "--html", tmp_path / "report.html", expect=1)
    plots = re.findall("<svg.*?</svg>", (tmp_path / "report.html").read_text())
    heights = [float(y) for y in re.findall(r'cy="([\d.]+)"', plots[0])]
    assert max(heights) - min(heights) > 20
    for plot in plots:
        labels = sorted(float(y) for y in re.findall(r'x="42" y="([\d.]+)"', plot))
        assert len(labels) > 1
        assert min(b - a for a, b in pairwise(labels)) >= 11


def test_a_known_fault_leaves_lamps_and_relay_to_the_next_and_changes_no_flag(n2ogw, rig):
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
    left_out = sum(spell["samples"] for spell in trend["spells"])
    assert sum(step["count"] for step in counted) + left_out == len(rig.samples("flow"))
    assert (trend["spells"][-1]["reason"], trend["spells"][-1]["samples"]) == ("check", 24)
    screen = n2ogw.result("trend", "stack", "flow", "--last", span).stdout
    assert fits(screen)
    assert re.search("350.00┤-{70}", screen)
    assert "Left out: check 03-01 11:" in screen


def test_the_screen_shows_all_18_channels_of_the_example_and_more_in_turns(tmp_path):
    text = (SHIPPED.with_name("examples") / "site.toml").read_text(encoding="utf-8")
    rig = Rig(tmp_path, text)
    rig.devices.source = Plant(lambda: rig.clock.elapsed_seconds)
    snapshot = json.loads(msgspec.json.encode(running_snapshot(rig.run(100).gateway)))
    assert all(channel.measuring_range or channel.loop_range for channel in rig.site.channel.values())
    screen = click.unstyle("\n".join(status_lines(snapshot)))
    assert (fits(screen), snapshot["healthy"], len(snapshot["channels"])) == (True, True, 18)
    assert set(snapshot["channels"]) <= set(screen.split())
    snapshot["channels"] = {f"c{n}": snapshot["channels"]["o2"] for n in range(70)}
    pages = [click.unstyle("\n".join(status_lines(snapshot, page=page))) for page in range(3)]
    assert all(map(fits, pages))
    assert set(snapshot["channels"]) <= set(" ".join(pages).split())


@pytest.mark.slow
def test_a_start_on_a_broken_file_measures_on_with_the_last_good_settings(tmp_path):
    text = site_text(gateway=FAST)
    site_file = write_site(tmp_path, text)
    site = load_site(site_file)

    def status():
        with contextlib.suppress(InputError):
            return (found := ask(site, "status"))["channels"] and found

    with simulated(site_file):
        with daemon(site_file):
            site_file.write_text(text.replace('"ppm"', "ppm"))
        with running([*N2OGW, "run", "-c", site_file], stderr=subprocess.DEVNULL):
            wait_for(lambda: (found := status()) and found["channels"]["n2o"]["value"] == 150)
            [problem] = [problem for problem in status()["problems"] if problem["key"] == "settings"]
            assert (problem["level"], "not valid TOML" in problem["text"]) == ("failure", True)
            site_file.write_text(text)
            ask(site, "reload")
            wait_for(lambda: status()["healthy"])
