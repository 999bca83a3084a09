import fcntl
import json
import os
import pwd
import re
import sys
from pathlib import Path

import pytest

from config.loader import load_site
from tests.support.board import Board
from tests.support.processes import n2ogw
from tests.support.rig import VALIDATION, site_text
from tools.bench.rig import write_job_site
from tools.doctor import machine

UNIT = (Path(__file__).parents[2] / "systemd/n2ogw.service").read_text()
PINS = (
    VALIDATION.replace("coil = 0", "gpio = 5")
    + "\n[leds]\nalarm_relay = 24\n[maintenance]\nkey_switch_gpio = 0"
)


def texts(results):
    return [f"{result.verdict}: {result.text}" for result in results]


@pytest.mark.slow
def test_doctor_tests_every_pin_and_drives_none(tmp_path):
    def gpio():
        report = n2ogw("doctor", "--json", "-c", tmp_path / "site.toml", env=board.env, expect=None).stdout
        return [(r["verdict"], r["text"]) for r in json.loads(report) if r["subject"] == "gpio"]

    board = Board(tmp_path)
    (tmp_path / "site.toml").write_text(site_text(PINS))
    assert gpio() == [("ok", f"0, 5, 24 can be used on {board.folder}/gpiochip15 (pinctrl-rp1)")]
    assert board.levels(0, 5, 24) == "---"
    with (board.folder / "line-5").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert gpio() == [("failed", '"spi0" holds GPIO 5; choose another pin, or free this one')]
    (board.folder / "gpiochip15").unlink()
    assert [(verdict, "gpio-brcmstb" in text) for verdict, text in gpio()] == [("failed", True)]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"rtc0/battery_voltage": "4273\n"}, "warning: the Pi 5's clock has no battery"),
        ({"rtc0/battery_voltage": "1400000\n"}, "a flat one (1.4 V)"),
        ({"rtc0/battery_voltage": "0\n", "rtc1/name": "ds3231"}, "dtparam=rtc=off"),
        ({"rtc0/battery_voltage": "3070082\n"}, "ok: "),
        ({"rtc0/name": "ds3231"}, "ok: "),
        ({}, "warning: no real-time clock"),
    ],
)
def test_a_clock_counts_only_with_a_battery(tmp_path, monkeypatch, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CLOCKS", tmp_path)
    site = load_site(write_job_site(tmp_path / "site", gateway="expect_time_sync = false"))
    [text] = texts(machine.examine_clock(site))
    assert expected in text


def test_a_32_bit_system_is_named(monkeypatch):
    assert texts(machine.examine_system()) == []
    monkeypatch.setattr(sys, "maxsize", 2**31 - 1)
    assert "32-bit" in texts(machine.examine_system())[0]


@pytest.fixture
def service(tmp_path, monkeypatch):
    """Return what the doctor reports for a port with the given driver name, and a key with the given mode."""
    unit = re.findall(r"^(?:Device|ProtectHome).*", UNIT, re.MULTILINE)
    monkeypatch.setattr(machine, "_unit", lambda: unit)
    monkeypatch.setattr(pwd, "getpwnam", lambda name: pwd.struct_passwd((name, "", 4321, 4321, "", "", "")))
    monkeypatch.setattr(machine, "_DRIVERS", tmp_path / "devices")

    def examine(driver, key_mode=0o644):
        (tmp_path / "devices").write_text(f"Character devices:\n  1 {driver}\n\nBlock devices:\n  1 ttySC\n")
        mqtt = 'host = "localhost"\ncert_file = "plant1.key"\nkey_file = "plant1.key"'
        path = write_job_site(tmp_path / "site", gateway='control_socket = "/run/n2ogw/c"', mqtt=mqtt)
        path.with_name("b0.pty").symlink_to(os.devnull)  # its major number is 1
        path.with_name("plant1.key").touch()
        path.with_name("plant1.key").chmod(key_mode)
        return texts(machine.examine_service(load_site(path)))[0]

    return examine


def test_the_sandbox_allows_a_serial_hat(service):
    assert service("ttySC").startswith("ok")


def test_a_refusal_by_the_sandbox_is_named_with_its_cure(service):
    assert service("ttyXRUSB").endswith("add under [Service]: DeviceAllow=char-1 rw")


def test_a_key_that_only_its_owner_reads_is_named(service):
    assert "the user n2ogw may not read" in service("ttySC", 0o600)
