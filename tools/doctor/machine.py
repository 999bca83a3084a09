"""The doctor's checks of the computer itself: system, pins, clock and disk, and what the service may reach."""

import contextlib
import fnmatch
import os
import pwd
import sqlite3
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from buffer.data_folder import DATABASE
from buffer.scrub import read_through
from buffer.store import DamageError, Store, is_unreadable
from config.loader import MQTT_FILES
from config.site import Site
from config.text import counted
from drivers.clock import SystemClock
from drivers.gpio import has_pin_factory
from drivers.gpio_chip import CONSUMER, GpioError, header_chip, holder_of, label_of
from gateway.health.diagnosis import Disk
from tools.doctor.result import CheckResult

SERVICE = "n2ogw"
_CLOCKS, _DRIVERS = Path("/sys/class/rtc"), Path("/proc/devices")
_LEAST_BATTERY_VOLTS = 2.0  # a lithium cell gives 3


def examine_system() -> Iterator[CheckResult]:
    if sys.maxsize < 2**32:  # not by uname: the 32-bit Raspberry Pi OS runs on a 64-bit kernel
        yield CheckResult(
            "system", "warning", "32-bit, on which n2ogw is untested; install the 64-bit system"
        )


def pins_of(site: Site) -> list[int]:
    def within(value: object, is_pin: bool) -> Iterator[int]:
        if isinstance(value, dict):
            for key, member in value.items():
                yield from within(member, key == "gpio" or key.endswith("_gpio"))
        elif isinstance(value, list | tuple):
            for member in value:
                yield from within(member, False)
        elif is_pin and isinstance(value, int):
            yield value

    lamps = msgspec.structs.astuple(site.leds) if site.leds else ()
    return sorted({*within(msgspec.to_builtins(site), False), *lamps} - {None})


def examine_gpio(site: Site, running: bool) -> Iterator[CheckResult]:
    """It drives nothing: a pin may open a gas valve."""
    if not (pins := pins_of(site)):
        return
    if has_pin_factory():
        yield CheckResult(
            "gpio", "warning", "GPIOZERO_PIN_FACTORY is set, so the Pi's own pins are not looked at"
        )
        return
    try:
        chip = header_chip()
        holders = {pin: holder_of(chip, pin) for pin in pins}
        place = f"{chip} ({label_of(chip)})"
    except GpioError as error:
        yield CheckResult("gpio", "failed", str(error))
        return
    allowed = (None, CONSUMER) if running else (None,)
    yield from [
        CheckResult("gpio", "failed", f'"{holder}" holds GPIO {pin}; choose another pin, or stop that')
        for pin, holder in holders.items()
        if holder not in allowed
    ] or [CheckResult("gpio", "ok", f"{', '.join(map(str, pins))} can be had on {place}")]


def examine_service(site: Site) -> Iterator[CheckResult]:
    """What root can open, the service perhaps cannot. Only for the settings that the installer wrote."""
    if not (site.gateway.control_socket or "").startswith(f"/run/{SERVICE}/") or not (unit := _unit()):
        return
    output = site.modbus_output
    buses = [*site.bus.values(), *([output.line] if output and not output.listen else [])]
    devices = [Path(str(bus.port)) for bus in buses if bus.is_serial]
    with contextlib.suppress(GpioError):
        devices += [header_chip()] if pins_of(site) else []
    files = [Path(name) for key in MQTT_FILES if (name := getattr(site.mqtt, key, None))]
    faults = [fault for path in devices + files if os.path.exists(path) and (fault := _refusal(path, unit))]  # noqa: PTH110
    yield from [CheckResult("service", "failed", fault) for fault in faults] or [
        CheckResult("service", "ok", "its user and its sandbox allow every port and file")
    ]


def _unit() -> list[str]:
    """The lines of the unit's properties, with drop-ins; none where it is not installed."""
    command = ["systemctl", "show", SERVICE, "--property=LoadState,DevicePolicy,DeviceAllow,ProtectHome"]
    with contextlib.suppress(OSError, KeyError, subprocess.SubprocessError):
        pwd.getpwnam(SERVICE)
        lines = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout.splitlines()
        return lines if "LoadState=loaded" in lines else []
    return []


def _refusal(path: Path, unit: list[str]) -> str | None:
    user, found = pwd.getpwnam(SERVICE), path.stat()
    if path.resolve().parts[1] in ("home", "root") and "ProtectHome=no" not in unit:
        return f"the sandbox hides {path}; move it to /etc/{SERVICE}"
    is_device = stat.S_ISCHR(found.st_mode)
    if is_device and "DevicePolicy=closed" in unit and not _is_allowed(path, os.major(found.st_rdev), unit):
        line = f"DeviceAllow=char-{os.major(found.st_rdev)} rw"
        return (
            f"the sandbox refuses {path}; with `sudo systemctl edit {SERVICE}`, add under [Service]: {line}"
        )
    in_group = found.st_gid in os.getgrouplist(SERVICE, user.pw_gid)
    rights = found.st_mode >> (6 if found.st_uid == user.pw_uid else 3 if in_group else 0)
    if is_device and rights & 6 != 6:
        return f"the user {SERVICE} may not use {path}; give the device to one of its groups, such as dialout"
    if not rights & 4:
        return f"the user {SERVICE} may not read {path}; run: sudo chown :{SERVICE} {path}; sudo chmod 640 {path}"
    return None


def _is_allowed(device: Path, major: int, unit: list[str]) -> bool:
    drivers = [line.split() for line in _DRIVERS.read_text().partition("\n\n")[0].splitlines()[1:]]
    names = [f"char-{major}", *(f"char-{words[1]}" for words in drivers if words[0] == str(major))]
    names += [str(device), str(device.resolve())]
    allowed = [line.partition("=")[2].split()[0] for line in unit if line.startswith("DeviceAllow=")]
    return any(fnmatch.filter(names, pattern) for pattern in allowed)


def examine_clock(site: Site) -> Iterator[CheckResult]:
    faults = []
    if site.gateway.expect_time_sync and not SystemClock().synchronised():
        faults.append("not synchronised, so records are flagged; check `timedatectl`")
    if not (_CLOCKS / "rtc0").exists():
        faults.append("no real-time clock, so a start without network has no time; fit one")
    with contextlib.suppress(OSError, ValueError):  # only a Pi 5's clock has this file
        volts = int((_CLOCKS / "rtc0/battery_voltage").read_text()) / 1e6
        if volts < _LEAST_BATTERY_VOLTS:
            advice = "fit one"
            if (_CLOCKS / "rtc1").exists():
                advice += ", or let the other clock set the time with dtparam=rtc=off in config.txt"
            fate = "so a power cut loses the time"
            faults.append(f"the Pi 5's clock has no battery, or a flat one ({volts:.1f} V), {fate}; {advice}")
    yield from [CheckResult("clock", "warning", fault) for fault in faults] or [
        CheckResult("clock", "ok", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, with a real-time clock")
    ]


def examine_disk(folder: Path, running: bool) -> Iterator[CheckResult]:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    disk = Disk.of(existing)
    if os.statvfs(existing).f_flag & os.ST_RDONLY:
        yield CheckResult(
            "disk", "failed", f"{existing} is read-only; look at `dmesg`, and think of a new card"
        )
    elif not (running or os.access(existing, os.W_OK)):
        yield CheckResult(
            "disk", "failed", f"{existing} may not be written by this user; run as the service's user"
        )
    elif problems := list(disk.problems()):
        yield from (CheckResult("disk", "failed", problem.text) for problem in problems)
    else:
        yield CheckResult("disk", "ok", f"{disk.free_bytes / 2**30:.1f} GiB free")


def read_buffer(folder: Path, seconds: float) -> Iterator[CheckResult]:
    """Raises DamageError."""
    deadline, count = time.monotonic() + seconds, 0
    try:
        if not (folder / DATABASE).exists():
            return
        with contextlib.closing(Store.for_reading(folder)) as store:
            for count, _ in enumerate(read_through(store), 1):
                if time.monotonic() > deadline:
                    rest = "the gateway reads the rest by and by, and `doctor --salvage` at once"
                    yield CheckResult(
                        "buffer", "ok", f"the oldest {counted(count, 'record')} read well; {rest}"
                    )
                    return
        yield CheckResult("buffer", "ok", f"{counted(count, 'record')} and their raw blocks read well")
    except (sqlite3.OperationalError, PermissionError) as error:
        if is_unreadable(error):
            raise DamageError(f"{DATABASE} is damaged: {error}") from None
        yield CheckResult(
            "buffer", "failed", f"cannot be read ({error}); join the group {SERVICE}, or use sudo"
        )
