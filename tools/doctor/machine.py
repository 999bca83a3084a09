"""The checks of `n2ogw doctor` for the computer: system, GPIO pins, service, clock, disk and buffer."""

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
from buffer.scrub import check_records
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
_MIN_BATTERY_VOLTS = 2.0  # a lithium cell gives 3 V


def examine_system() -> Iterator[CheckResult]:
    """Yield a warning on a 32-bit system."""
    if sys.maxsize < 2**32:  # not by uname: the 32-bit Raspberry Pi OS runs on a 64-bit kernel
        yield CheckResult(
            "system", "warning", "32-bit, on which n2ogw is untested; install the 64-bit system"
        )


def pins_of(site: Site) -> list[int]:
    """Return the numbers of all GPIO pins that the settings use, in ascending order."""

    def pins_within(value: object, is_pin: bool) -> Iterator[int]:
        if isinstance(value, dict):
            for key, member in value.items():
                yield from pins_within(member, key == "gpio" or key.endswith("_gpio"))
        elif isinstance(value, list | tuple):
            for member in value:
                yield from pins_within(member, False)
        elif is_pin and isinstance(value, int):
            yield value

    led_pins = msgspec.structs.astuple(site.leds) if site.leds else ()
    return sorted({*pins_within(msgspec.to_builtins(site), False), *led_pins} - {None})


def examine_gpio(site: Site, running: bool) -> Iterator[CheckResult]:
    """Check that no other program holds the pins. No pin is driven, because it might open a gas valve."""
    pins = pins_of(site)
    if not pins:
        return
    if has_pin_factory():
        yield CheckResult(
            "gpio", "warning", "GPIOZERO_PIN_FACTORY is set, so the Pi's own pins are not looked at"
        )
        return
    try:
        chip = header_chip()
        holders = {pin: holder_of(chip, pin) for pin in pins}
        chip_description = f"{chip} ({label_of(chip)})"
    except GpioError as error:
        yield CheckResult("gpio", "failed", str(error))
        return
    allowed = (None, CONSUMER) if running else (None,)
    conflicts = {pin: holder for pin, holder in holders.items() if holder not in allowed}
    for pin, holder in conflicts.items():
        yield CheckResult(
            "gpio", "failed", f'"{holder}" holds GPIO {pin}; choose another pin, or free this one'
        )
    if not conflicts:
        yield CheckResult("gpio", "ok", f"{', '.join(map(str, pins))} can be used on {chip_description}")


def examine_service(site: Site) -> Iterator[CheckResult]:
    """Check that the systemd service's user and sandbox allow every port and file in the settings.

    The doctor may run as root, which can open more than the service can. The check is made only for settings
    that the installer wrote.
    """
    if not (site.gateway.control_socket or "").startswith(f"/run/{SERVICE}/"):
        return
    unit = _unit()
    if not unit:
        return
    faults = []
    for path in _paths_to_open(site):
        if os.path.exists(path):  # noqa: PTH110
            fault = _access_fault(path, unit)
            if fault:
                faults.append(CheckResult("service", "failed", fault))
    yield from faults
    if not faults:
        yield CheckResult("service", "ok", "its user and its sandbox allow every port and file")


def _paths_to_open(site: Site) -> list[Path]:
    """Return the serial ports, the GPIO chip and the MQTT files that the service must open."""
    buses = list(site.bus.values())
    if site.modbus_output and not site.modbus_output.listen:
        buses.append(site.modbus_output.line)
    paths = [Path(str(bus.port)) for bus in buses if bus.is_serial]
    with contextlib.suppress(GpioError):
        if pins_of(site):
            paths.append(header_chip())
    for setting in MQTT_FILES:
        if name := getattr(site.mqtt, setting, None):
            paths.append(Path(name))
    return paths


def _unit() -> list[str]:
    """Return the systemd unit's properties as "Name=value" lines, or none if it is not installed."""
    command = ["systemctl", "show", SERVICE, "--property=LoadState,DevicePolicy,DeviceAllow,ProtectHome"]
    with contextlib.suppress(OSError, KeyError, subprocess.SubprocessError):
        pwd.getpwnam(SERVICE)
        lines = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout.splitlines()
        return lines if "LoadState=loaded" in lines else []
    return []


def _access_fault(path: Path, unit: list[str]) -> str | None:
    """Return why the service cannot open `path` and how to fix that, or None if it can."""
    user, stats = pwd.getpwnam(SERVICE), path.stat()
    if path.resolve().parts[1] in ("home", "root") and "ProtectHome=no" not in unit:
        return f"the sandbox hides {path}; move it to /etc/{SERVICE}"
    is_device = stat.S_ISCHR(stats.st_mode)
    if (
        is_device
        and "DevicePolicy=closed" in unit
        and not _sandbox_allows(path, os.major(stats.st_rdev), unit)
    ):
        line = f"DeviceAllow=char-{os.major(stats.st_rdev)} rw"
        return (
            f"the sandbox refuses {path}; with `sudo systemctl edit {SERVICE}`, add under [Service]: {line}"
        )
    in_group = stats.st_gid in os.getgrouplist(SERVICE, user.pw_gid)
    # Move the permission bits that apply to the service into the lowest place: 4 is read, and 2 is write.
    permissions = stats.st_mode
    if stats.st_uid == user.pw_uid:
        permissions >>= 6
    elif in_group:
        permissions >>= 3
    if is_device and permissions & 6 != 6:
        return f"the user {SERVICE} may not use {path}; give the device to one of its groups, such as dialout"
    if not permissions & 4:
        command = f"sudo chown :{SERVICE} {path}; sudo chmod 640 {path}"
        return f"the user {SERVICE} may not read {path}; run: {command}"
    return None


def _sandbox_allows(device: Path, major: int, unit: list[str]) -> bool:
    """Return whether a DeviceAllow line matches the device's major number, driver name or path."""
    drivers = [line.split() for line in _DRIVERS.read_text().partition("\n\n")[0].splitlines()[1:]]
    names = [f"char-{major}", *(f"char-{fields[1]}" for fields in drivers if fields[0] == str(major))]
    names += [str(device), str(device.resolve())]
    allowed = [line.partition("=")[2].split()[0] for line in unit if line.startswith("DeviceAllow=")]
    return any(fnmatch.filter(names, pattern) for pattern in allowed)


def examine_clock(site: Site) -> Iterator[CheckResult]:
    """Check that the clock is synchronised, and that a real-time clock keeps the time in a power cut."""
    faults = []
    if site.gateway.expect_time_sync and not SystemClock().synchronised():
        faults.append("not synchronised, so records are flagged; check `timedatectl`")
    if not (_CLOCKS / "rtc0").exists():
        faults.append("no real-time clock, so a start without network has no time; fit one")
    with contextlib.suppress(OSError, ValueError):  # only a Pi 5's clock has this file
        volts = int((_CLOCKS / "rtc0/battery_voltage").read_text()) / 1e6
        if volts < _MIN_BATTERY_VOLTS:
            advice = "fit one"
            if (_CLOCKS / "rtc1").exists():
                advice += ", or let the other clock set the time with dtparam=rtc=off in config.txt"
            effect = "so a power cut loses the time"
            faults.append(
                f"the Pi 5's clock has no battery, or a flat one ({volts:.1f} V), {effect}; {advice}"
            )
    for fault in faults:
        yield CheckResult("clock", "warning", fault)
    if not faults:
        yield CheckResult("clock", "ok", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, with a real-time clock")


def examine_disk(folder: Path, running: bool) -> Iterator[CheckResult]:
    """Check that the data folder is writable, has free space, and holds no damaged files."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    disk = Disk.of(existing)
    if os.statvfs(existing).f_flag & os.ST_RDONLY:
        yield CheckResult(
            "disk", "failed", f"{existing} is read-only; look at `dmesg`, and consider a new card"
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
    """Read the stored records and raw blocks, oldest first, for at most `seconds`.

    Raises DamageError if the buffer is damaged.
    """
    deadline = time.monotonic() + seconds
    count = 0
    try:
        if not (folder / DATABASE).exists():
            return
        with contextlib.closing(Store.for_reading(folder)) as store:
            for count, _ in enumerate(check_records(store), 1):
                if time.monotonic() > deadline:
                    rest = "the gateway checks the rest gradually, and `doctor --salvage` does so at once"
                    yield CheckResult(
                        "buffer", "ok", f"the oldest {counted(count, 'record')} can be read; {rest}"
                    )
                    return
        yield CheckResult("buffer", "ok", f"{counted(count, 'record')} and their raw blocks can be read")
    except (sqlite3.OperationalError, PermissionError) as error:
        if is_unreadable(error):
            raise DamageError(f"{DATABASE} is damaged: {error}") from None
        yield CheckResult(
            "buffer", "failed", f"cannot be read ({error}); join the group {SERVICE}, or use sudo"
        )
