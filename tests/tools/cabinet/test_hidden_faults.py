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
from tests.support.rig import Rig, site_text, write_site
from tests.tools.cabinet.site import FUNCTION, MG, RANGE, RENAMED, SITE, fail_a_check, fits, last_hour
from tools.simulator.sources import SimulatedPlant
from tools.status.screen import status_lines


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
    channel = last_hour(n2ogw)["channels"]["stack"]
    assert (channel["id"], channel["calibrated_mean"], channel["valid"]) == ("n2o", pytest.approx(330), True)
    rig.stop().run(20)
    assert "qal3.stack" in n2ogw.problems()
    assert "stack span, in ppm: 1 check" in n2ogw("qal3", expect=1)


def test_a_renamed_channel_stays_in_maintenance(n2ogw, rig):
    n2ogw("maintenance", "on", "--channel", "n2o", "--why", "filter")
    rig.rewrite(RENAMED)
    n2ogw("reload")
    rig.run(200)
    assert [channel["quality"] for channel in n2ogw.json("status")["channels"].values()] == [
        "maintenance",
        "good",
    ]


def test_an_old_name_that_goes_to_a_new_channel_takes_nothing_with_it(n2ogw, rig):
    n2ogw("qal2", "enter", "--channel", "n2o", *FUNCTION)
    rig.rewrite(RENAMED + MG.replace('"n2o"', '"stack"').replace("derived.mg", "derived.n2o"))
    n2ogw("reload")
    hour = last_hour(n2ogw)
    assert list(hour["calibrations"]) == ["stack"]
    assert hour["channels"]["n2o"]["calibrated_mean"] == pytest.approx(330 * 44 / 22.4)


@pytest.mark.slow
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


def test_events_distinguish_a_crash_and_a_power_cut_from_a_stop(rig, tmp_path, monkeypatch):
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
        arguments = command.split()
        assert "outside the measuring range" in n2ogw(*arguments[:2], "--why", "x", *arguments[2:], expect=2)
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


def test_the_screen_shows_all_18_channels_of_the_example_and_more_in_turns(tmp_path):
    text = (SHIPPED.with_name("examples") / "site.toml").read_text(encoding="utf-8")
    rig = Rig(tmp_path, text)
    rig.devices.source = SimulatedPlant(lambda: rig.clock.elapsed_seconds)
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
            wait_for(lambda: (snapshot := status()) and snapshot["channels"]["n2o"]["value"] == 150)
            [problem] = [problem for problem in status()["problems"] if problem["key"] == "settings"]
            assert (problem["level"], "not valid TOML" in problem["text"]) == ("failure", True)
            site_file.write_text(text)
            ask(site, "reload")
            wait_for(lambda: status()["healthy"])


@pytest.mark.parametrize(
    ("line", "encoding"),
    [
        ('data_dir = "kept here"', "utf-16"),
        ("data_dir = kept here  # no quotes", "utf-8-sig"),
        ("data_dir “kept here”", "utf-8"),
        ("# data_dir = 'other'\r\ngateway.data_dir='kept here'", "cp1252"),
        ('dat_dir = "kept here"', "utf-8"),
    ],
)
def test_the_data_folder_is_found_in_a_spoilt_file_however_it_was_saved(tmp_path, line, encoding):
    rig = Rig(tmp_path, SITE.replace('"data"', '"kept here"')).run(20).stop()
    rig.path.write_bytes(f"[gateway\r\n{line}\r\nunit = '°C'".encode(encoding))
    assert "stopped cleanly" in Desk(rig)("events")


def test_a_new_name_and_place_at_once_do_not_end_the_alarm(n2ogw, rig):
    fail_a_check(n2ogw)
    rig.stop().rewrite(RENAMED.replace('table = "input"', 'table = "holding"'))
    rig.run(100)
    assert "n2o had failed its check when it was removed" in n2ogw("status", expect=1)
    n2ogw("check")
    assert "all is well" in n2ogw("status")


def test_a_span_of_zero_does_not_end_the_alarm(n2ogw):
    fail_a_check(n2ogw)
    said = n2ogw("qal3", "enter", "--zero", 0, 0, "--span", 0, 0, "--why", "done", expect=2)
    assert "is too close to zero" in said


@pytest.mark.parametrize(
    ("new", "losses"),
    [
        (SITE.replace('bus = "rs485"', 'bus = "b"', 1) + '[bus.b]\nport = "b"\n', ["bus from rs485 to b"]),
        (SITE.replace("rs485", "line"), []),
        (SITE.replace('port = "port"', 'port = "by-id"'), []),
        (SITE.replace(RANGE, RANGE + '\nbasis = "wet"'), ["a new basis"]),
    ],
    ids=["another bus", "renamed bus", "another path", "basis"],
)
def test_a_preview_names_the_loss_of_another_bus_or_basis(n2ogw, rig, new, losses):
    rig.path.write_text(new)
    named = n2ogw.json("reload", "--preview")["losses"]
    assert [part in text for part, text in zip(losses, named, strict=True)] == [True] * len(losses)


@pytest.mark.slow
def test_hours_follow_a_renamed_channel(n2ogw, rig):
    last_hour(n2ogw)
    rig.rewrite(RENAMED)
    n2ogw("reload")
    last_hour(n2ogw)
    assert (n2ogw("hours").startswith("stack,"), n2ogw("hours").count(" yes ")) == (True, 2)
