"""The technician's commands, as they are typed."""

import csv
import io
import json
import os
import re
import subprocess
import sys
import termios

import pytest
from click.testing import CliRunner

from tests.support.modbus_peers import registers_reply, scripted_rtu
from tests.support.plant import FAST, FAST_VALIDATION, daemon, problem_texts, simulated, snapshot
from tests.support.processes import N2OGW, n2ogw, running, wait_for
from tests.support.rig import VALIDATION, Rig, site_text, write_site
from tools.cli import COMMANDS, main
from tools.simulator.line import LineFault


def fits_one_screen(text):
    return len(text.splitlines()) <= 23 and max(map(len, text.splitlines())) <= 80


def table(result):
    return list(csv.DictReader(io.StringIO(result.stdout)))


@pytest.mark.slow
def test_status_check_read_and_maintenance_on_a_running_gateway(tmp_path):
    site_file = write_site(tmp_path, site_text(FAST_VALIDATION, "sample_seconds = 0.4"))
    with simulated(site_file) as (devices, line), daemon(site_file):
        screen = wait_for(
            lambda: (result := n2ogw("status", cwd=tmp_path, expect=None)).returncode == 0 and result.stdout
        )
        assert re.search(r"flow +45,000 Nm3/h +good", screen)
        registers = json.loads(n2ogw("read", "dcs", "--table", "holding", "--json", cwd=tmp_path).stdout)
        assert (registers[0]["manual"], registers[0]["from_1"], registers[0]["float32"]["CDAB"]) == (
            "40001",
            1,
            45_000,
        )
        assert "exception 2" in n2ogw("read", "dcs", "--register", 9, cwd=tmp_path, expect=1).stderr
        assert "stop the gateway first" in n2ogw("scan", cwd=tmp_path, expect=2).stderr

        assert "span: in control" in n2ogw("check", cwd=tmp_path).stdout
        devices.drift["span"] = 9
        assert "span: OUT OF CONTROL" in n2ogw("check", cwd=tmp_path, expect=1).stdout
        assert wait_for(lambda: snapshot(site_file)["leds"]["qal3"] == "fast")
        n2ogw("qal3", "adjustment", "--why", "cleaned the cell", cwd=tmp_path)
        assert "OUT OF CONTROL" in n2ogw("status", cwd=tmp_path, expect=1).stdout
        devices.drift["span"] = 0
        n2ogw("check", cwd=tmp_path)
        wait_for(lambda: snapshot(site_file)["healthy"])

        assert "--why" in n2ogw("maintenance", "on", cwd=tmp_path, expect=2).stderr
        n2ogw("maintenance", "on", "--why", "new \x1b[2Jfilter", cwd=tmp_path)
        wait_for(lambda: snapshot(site_file)["channels"]["flow"]["quality"] == "maintenance")
        assert (
            "\x1b"
            not in n2ogw("status", cwd=tmp_path, expect=1).stdout + n2ogw("events", cwd=tmp_path).stdout
        )
        n2ogw("maintenance", "off", cwd=tmp_path)

        line.faults = [LineFault("silent", device="dcs")]
        wait_for(lambda: "check power, wiring" in problem_texts(site_file))
        assert "dcs (address 2 on rs485)" in n2ogw("status", cwd=tmp_path, expect=1).stdout
        assert "failed  device dcs" in n2ogw("doctor", cwd=tmp_path, expect=1).stdout
    assert "NOT RUNNING" in n2ogw("status", cwd=tmp_path, expect=1).stdout
    assert "not running" in n2ogw("check", cwd=tmp_path, expect=2).stderr


@pytest.mark.slow
def test_the_example_cabinet_with_everything_wrong_still_fits_one_screen(tmp_path):
    n2ogw("init", cwd=tmp_path)
    site_file = tmp_path / "site.toml"
    site_file.write_text(
        re.sub(r"\[mqtt\]\nhost.*", "", site_file.read_text()).replace("/dev/serial/by-id/", "")
    )
    with daemon(site_file):
        screen = n2ogw("status", cwd=tmp_path, expect=1).stdout
        assert fits_one_screen(screen)
        assert "plug the adapter in" in " ".join(screen.split())
        assert "n2o_mass_flow" in n2ogw("status", "--all", cwd=tmp_path, expect=1).stdout


@pytest.mark.slow
def test_scan_finds_the_simulators_devices(tmp_path):
    write_site(tmp_path, site_text(gateway=FAST))
    with running([*N2OGW, "simulate", "--no-wire-timing"], cwd=tmp_path, stdout=subprocess.PIPE) as simulator:
        simulator.stdout.readline()
        found = json.loads(n2ogw("scan", "--last", 4, "--wait", 1, "--json", cwd=tmp_path).stdout)
        assert found == [{"address": address, "baudrate": 9600, "parity": "N"} for address in (1, 2)]
        assert (
            "No device answered"
            in n2ogw("scan", "--first", 5, "--last", 5, "--wait", 0.01, cwd=tmp_path, expect=1).stderr
        )
    assert not (tmp_path / "port").is_symlink()


@pytest.mark.slow
def test_scan_finds_a_baudrate(tmp_path):
    def respond(request, send):
        terminal = os.open(port, os.O_RDONLY | os.O_NOCTTY)
        if termios.tcgetattr(terminal)[4] == termios.B38400 and request[0] == 2:
            send(registers_reply(request, 0))
        os.close(terminal)

    with scripted_rtu(respond) as port:
        found = json.loads(
            n2ogw("scan", "--port", port, "--last", 2, "--wait", 0.4, "--parity", "N", "--json").stdout
        )
    assert found == [{"address": 2, "baudrate": 38400, "parity": "N"}]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    text = site_text(VALIDATION, 'timezone = "Asia/Shanghai"', n2o="scale = 0.5").replace("Nm3/h", "=1+1")
    rig = Rig(tmp_path_factory.mktemp("stored"), text.replace("11:10", "19:10")).run(6000)
    rig.silent.add("analyser")
    return rig.run(1300).stop()


@pytest.mark.slow
def test_export_raw(stored):
    rows = table(
        n2ogw(
            "export",
            "raw",
            "-c",
            stored.path,
            "--from",
            "2026-03-01T19:39:58",
            "--to",
            "2026-03-01T11:40:02Z",
        )
    )
    assert [list(row.values()) for row in rows] == [
        ["2026-03-01T11:39:58Z", "300.0", "good", "45000.0", "good"],
        ["2026-03-01T11:40:00Z", "", "timeout", "45000.0", "good"],
    ]
    assert list(rows[0]) == ["time", "n2o", "n2o_quality", "flow", "flow_quality"]
    assert len(table(n2ogw("export", "raw", "-c", stored.path))) == 3650
    assert "is not a time" in n2ogw("export", "raw", "-c", stored.path, "--from", "1/3/26", expect=2).stderr


def test_export_hourly_keeps_invalid_means_apart(stored):
    rows = table(n2ogw("export", "hourly", "-c", stored.path))
    assert [(row["n2o [ppm]"], row["n2o_partial_mean"], row["n2o_valid"]) for row in rows] == [
        ("300.0", "", "true"),
        ("", "300.0", "false"),
    ]
    assert rows[1]["n2o_excluded"] == "check:120 timeout:600"


def test_export_records_is_byte_for_byte(stored):
    output = subprocess.run(
        [*N2OGW, "export", "records", "-c", stored.path], capture_output=True, check=True
    ).stdout
    assert output == stored.read(lambda store: b"".join(row.payload + b"\n" for row in store.stream()))


@pytest.mark.slow
def test_history_is_shown_in_the_sites_zone(stored):
    assert re.search(
        r"2026-03-01 19:00 +\d+ +300.00 ppm +1080/1800 NO", n2ogw("hours", "-c", stored.path).stdout
    )
    assert "19:10:00" in n2ogw("events", "-c", stored.path).stdout
    assert fits_one_screen(n2ogw("status", "-c", stored.path, expect=1).stdout)


@pytest.mark.slow
def test_the_logbook_by_hand_and_its_reports(tmp_path):
    write_site(tmp_path, site_text(VALIDATION))
    for day, measured in enumerate((320.5, 319.6, 321.8, 322.6, 323, 322.9), 1):
        who = ("--who", "=cmd()", "--why", "<script>alert(1)</script>", "--time", f"2026-03-0{day}")
        result = n2ogw("qal3", "enter", "--span", 320, measured, *who, cwd=tmp_path)
    assert "move the reading by -1.8 ppm" in result.stdout
    assert "X" in n2ogw("qal3", cwd=tmp_path, expect=1).stdout.split("Now:")[0]
    rows = table(n2ogw("qal3", "--csv", "-", "--html", "report.html", cwd=tmp_path, expect=1))
    assert (float(rows[-1]["positive_sum"]), rows[-1]["who"]) == (pytest.approx(6.292), "'=cmd()")
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<svg"), "<script" in page, "http" in page, "&lt;script&gt;" in page) == (
        4,
        False,
        False,
        True,
    )
    n2ogw("qal3", "correct", 6, "--why", "wrong bottle", cwd=tmp_path)
    n2ogw("qal3", cwd=tmp_path)
    assert "withdrawn already" in n2ogw("qal3", "correct", 6, "--why", "again", cwd=tmp_path, expect=2).stderr
    function = (
        "--channel",
        "n2o",
        "--a",
        -1.5,
        "--b",
        1.02,
        "--range",
        0,
        350,
        "--from",
        "2026-03-01",
        "--why",
        "report 17",
    )
    n2ogw("qal2", "enter", *function, cwd=tmp_path)
    assert "y = -1.5 + 1.02·x" in n2ogw("qal2", cwd=tmp_path).stdout
    n2ogw("verify", cwd=tmp_path)


def test_every_command_has_help_and_the_daemon_imports_nothing_heavy():
    assert [name for name in COMMANDS if CliRunner().invoke(main, [name, "--help"]).exit_code] == []
    script = "import sys, tools.cli.daemon, gateway.daemon; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert {"numpy", "rich", "gpiozero", "python_calamine"} & set(loaded) == set()
