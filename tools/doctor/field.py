"""The doctor's checks of what lies outside the machine: buses, devices, their values, and the broker."""

import contextlib
import math
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from config.bus import Bus, Order
from config.site import Channel, Site
from drivers.clock import SystemClock
from drivers.modbus.plan import Request, plan_requests
from drivers.modbus.poller import TRIAL_QUIET_SECONDS, Poller, connect
from drivers.modbus.protocol import BusError
from gateway.control.socket import NotRunningError, ask
from tools.bus.access import ChannelValue, channel_value, read_registers
from tools.bus.byte_order import better_orders, is_absurd
from tools.doctor.broker import examine_broker
from tools.doctor.result import CheckResult

_MOST_CYCLES = 8
_LISTEN_SECONDS = 2.0  # between two readings: for a second master to be heard, and for values to flicker


@dataclass
class _Findings:
    replies: dict[Request, list[bytes]]
    faults: dict[str, str] = field(default_factory=dict)  # by device
    doubts: dict[str, str] = field(default_factory=dict)
    second_master: str | None = None


def examine_field(site: Site, running: bool) -> Iterator[CheckResult]:
    status = None
    with contextlib.suppress(NotRunningError):
        status = ask(site, "status") if running else None
    for name, bus in site.bus.items():
        if bus.is_serial:
            yield (result := _port(f"bus {name}", bus, running))
            if result.verdict == "failed":
                continue
        found = _Findings({request: [] for request in plan_requests(site, name)})
        if status:
            _read_through_daemon(site, name, status, found)
        else:
            _poll_as_daemon(site, name, found)
        yield from _results(site, name, found)
    if output := site.modbus_output:
        faults = [p["text"] for p in status["problems"] if p["key"] == "output"] if status else []
        if faults:
            yield CheckResult("Modbus output", "failed", faults[0])
        elif not output.listen:
            yield _port("Modbus output", output.line, running)
    if site.mqtt:
        yield from examine_broker(site.mqtt, site.gateway.id, status)


def _port(subject: str, bus: Bus, running: bool) -> CheckResult:
    port = Path(str(bus.port))
    if not port.exists():
        others = ", ".join(map(str, Path("/dev/serial/by-id").glob("*"))) or "none"
        return CheckResult(subject, "failed", f"{port} does not exist; plug the adapter in (found: {others})")
    if not (running or os.access(port, os.R_OK | os.W_OK)):
        return CheckResult(subject, "failed", f"{port} may not be used; join the group {port.group()}")
    if re.fullmatch(r"tty(USB|ACM)\d+", port.name):
        return CheckResult(
            subject, "warning", f"{port} may get another number; use its link in /dev/serial/by-id"
        )
    return CheckResult(subject, "ok", f"{port} is there")


def _read_through_daemon(site: Site, bus: str, status: dict[str, Any], found: _Findings) -> None:
    """A device that the daemon finds at fault is not asked again: that could cost others a sample."""
    problems = {problem["key"]: problem["text"] for problem in status["problems"]}
    found.second_master = problems.get(f"bus.{bus}")
    found.faults = {name: text for name in site.device if (text := problems.get(f"device.{name}"))}
    for wait_seconds in (0, _LISTEN_SECONDS):
        time.sleep(wait_seconds)
        for request, replies in found.replies.items():
            if request.device not in found.faults:
                address = site.device[request.device].address
                try:
                    replies.append(
                        read_registers(site, bus, address, request.table, request.start, request.size)
                    )
                except BusError as error:
                    found.faults[request.device] = f"{request}: {error}"


def _poll_as_daemon(site: Site, bus: str, found: _Findings) -> None:
    """Two cycles, and more while a device comes and goes: the gateway may learn to cope with it."""
    with contextlib.closing(connect(site.bus[bus])) as client:
        poller = Poller(site, bus, client, SystemClock())
        answered: set[str] = set()
        for cycle in range(_MOST_CYCLES):
            time.sleep(_LISTEN_SECONDS * (cycle == 1))
            for request, reply in poller.poll(math.inf).items():
                if isinstance(reply, bytes):
                    found.replies[request].append(reply)
            answered |= {request.device for request in found.replies} - poller.faults().keys()
            found.faults |= poller.faults()
            if cycle and all(map(poller.needs_quiet, answered & found.faults.keys())):
                break
    found.second_master = poller.second_master()
    for device in answered & found.faults.keys():
        found.doubts[device] = f"answers only at times; {_cause(found.faults.pop(device))}"
        if poller.needs_quiet(device):
            advice = (
                f"the gateway learns that after two lost samples, or set gap_seconds = {TRIAL_QUIET_SECONDS}"
            )
            found.doubts[device] = f"answers only after more quiet on the line; {advice}"


def _cause(fault: str) -> str:
    """Without the device's name and address, with which a poller begins."""
    return re.sub(r"^\S+ \(address \d+ on \S+\), ", "", fault)


def _results(site: Site, bus: str, found: _Findings) -> Iterator[CheckResult]:
    if found.second_master:
        yield CheckResult(f"bus {bus}", "warning", found.second_master)
    for device in dict.fromkeys(request.device for request in found.replies):
        requests = [request for request in found.replies if request.device == device]
        if device in found.faults:
            yield CheckResult(f"device {device}", "failed", _cause(found.faults[device]))
        elif device in found.doubts:
            yield CheckResult(f"device {device}", "warning", found.doubts[device])
        else:
            yield CheckResult(f"device {device}", "ok", f"answers {', '.join(map(str, requests))}")
        for name, channel in site.channel.items():
            request = next((request for request in requests if request.covers(channel.device, channel)), None)
            if request and found.replies[request]:
                yield from _channel(f"channel {name}", channel, request, found.replies[request])


def _channel(subject: str, channel: Channel, request: Request, replies: list[bytes]) -> Iterator[CheckResult]:
    def readings_in(order: Order | None) -> list[ChannelValue]:
        return [channel_value(channel, request, data, order) for data in replies]

    def shown(reading: ChannelValue) -> str:
        return "no number" if math.isnan(reading.value) else f"{reading.value:.6g} {channel.unit}".rstrip()

    last = readings_in(None)[-1]
    if orders := better_orders(channel, readings_in):
        others = ", or ".join(f'order = "{order}" gives {shown(readings_in(order)[-1])}' for order in orders)
        text = f"reads {shown(last)}, so its byte order looks wrong: {others}; compare with the instrument's display"
        yield CheckResult(subject, "failed", text)
    elif is_absurd(channel, last):
        advice = "check register, type and order with `n2ogw read`"
        yield CheckResult(
            subject, "warning", f"reads {shown(last)}, which looks like no measurement; {advice}"
        )
    elif last.quality:
        yield CheckResult(
            subject, "warning", f"reads {shown(last)}, which does not count ({last.quality.name.lower()})"
        )
