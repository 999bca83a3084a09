"""The checks of `n2ogw doctor` for the field equipment: buses, devices, their values, and the broker.

Each bus is read at least twice, with a pause between. If the daemon is running, the requests go through it.
Otherwise the doctor polls the bus in the same way as the daemon would.
"""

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

_MAX_CYCLES = 8
_LISTEN_SECONDS = 2.0  # between two readings, so that a second master can be heard and values can change


@dataclass
class _BusFindings:
    """The replies and faults that were collected from one bus."""

    replies: dict[Request, list[bytes]]
    faults: dict[str, str] = field(default_factory=dict)  # by device
    warnings: dict[str, str] = field(default_factory=dict)  # by device, for those that answer only at times
    second_master: str | None = None


def examine_field(site: Site, running: bool) -> Iterator[CheckResult]:
    """Check every bus, the Modbus output and the broker. `running` says whether the daemon is running."""
    status = None
    if running:
        with contextlib.suppress(NotRunningError):
            status = ask(site, "status")
    for name, bus in site.bus.items():
        if bus.is_serial:
            port_result = _examine_port(f"bus {name}", bus, running)
            yield port_result
            if port_result.verdict == "failed":
                continue
        findings = _BusFindings({request: [] for request in plan_requests(site, name)})
        if status:
            _read_through_daemon(site, name, status, findings)
        else:
            _poll_as_daemon(site, name, findings)
        yield from _bus_results(site, name, findings)
    if output := site.modbus_output:
        problems = status["problems"] if status else []
        faults = [problem["text"] for problem in problems if problem["key"] == "output"]
        if faults:
            yield CheckResult("Modbus output", "failed", faults[0])
        elif not output.listen:
            yield _examine_port("Modbus output", output.line, running)
    if site.mqtt:
        yield from examine_broker(site.mqtt, site.gateway.id, status)


def _examine_port(subject: str, bus: Bus, running: bool) -> CheckResult:
    """Check that a serial port exists, may be opened, and has a name that stays the same after a reboot."""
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


def _read_through_daemon(site: Site, bus: str, status: dict[str, Any], findings: _BusFindings) -> None:
    """Read the bus twice through the daemon, and add the outcome to `findings`.

    A device that the daemon reports as faulty is skipped, as its timeout could cost other devices a sample.
    """
    problems = {problem["key"]: problem["text"] for problem in status["problems"]}
    findings.second_master = problems.get(f"bus.{bus}")
    findings.faults = {name: text for name in site.device if (text := problems.get(f"device.{name}"))}
    for wait_seconds in (0, _LISTEN_SECONDS):
        time.sleep(wait_seconds)
        for request, replies in findings.replies.items():
            if request.device not in findings.faults:
                address = site.device[request.device].address
                try:
                    replies.append(
                        read_registers(site, bus, address, request.table, request.start, request.size)
                    )
                except BusError as error:
                    findings.faults[request.device] = f"{request}: {error}"


def _poll_as_daemon(site: Site, bus: str, findings: _BusFindings) -> None:
    """Poll the bus directly, and add the outcome to `findings`.

    It takes two cycles, or more while a device answers only at times, because the poller may adapt to it.
    """
    with contextlib.closing(connect(site.bus[bus])) as client:
        poller = Poller(site, bus, client, SystemClock())
        answered: set[str] = set()
        for cycle in range(_MAX_CYCLES):
            if cycle == 1:
                time.sleep(_LISTEN_SECONDS)
            for request, reply in poller.poll(math.inf).items():
                if isinstance(reply, bytes):
                    findings.replies[request].append(reply)
            answered |= {request.device for request in findings.replies} - poller.faults().keys()
            findings.faults |= poller.faults()
            if cycle and all(map(poller.needs_quiet, answered & findings.faults.keys())):
                break
    findings.second_master = poller.second_master()
    for device in answered & findings.faults.keys():
        findings.warnings[device] = f"answers only at times; {_cause(findings.faults.pop(device))}"
        if poller.needs_quiet(device):
            advice = f"the gateway adapts after two lost samples, or set gap_seconds = {TRIAL_QUIET_SECONDS}"
            findings.warnings[device] = f"answers only after more quiet on the line; {advice}"


def _cause(fault: str) -> str:
    """Return a poller's fault text without the device name and address at its start."""
    return re.sub(r"^\S+ \(address \d+ on \S+\), ", "", fault)


def _bus_results(site: Site, bus: str, findings: _BusFindings) -> Iterator[CheckResult]:
    if findings.second_master:
        yield CheckResult(f"bus {bus}", "warning", findings.second_master)
    for device in dict.fromkeys(request.device for request in findings.replies):
        requests = [request for request in findings.replies if request.device == device]
        if device in findings.faults:
            yield CheckResult(f"device {device}", "failed", _cause(findings.faults[device]))
        elif device in findings.warnings:
            yield CheckResult(f"device {device}", "warning", findings.warnings[device])
        else:
            yield CheckResult(f"device {device}", "ok", f"answers {', '.join(map(str, requests))}")
        for name, channel in site.channel.items():
            request = next((request for request in requests if request.covers(channel.device, channel)), None)
            if request and findings.replies[request]:
                yield from _channel_results(f"channel {name}", channel, request, findings.replies[request])


def _channel_results(
    subject: str, channel: Channel, request: Request, replies: list[bytes]
) -> Iterator[CheckResult]:
    """Yield a result if the channel's byte order looks wrong, or its value is absurd or invalid."""

    def readings_in(order: Order | None) -> list[ChannelValue]:
        return [channel_value(channel, request, data, order) for data in replies]

    def value_text(reading: ChannelValue) -> str:
        return "no number" if math.isnan(reading.value) else f"{reading.value:.6g} {channel.unit}".rstrip()

    last = readings_in(None)[-1]
    if orders := better_orders(channel, readings_in):
        alternatives = ", or ".join(
            f'order = "{order}" gives {value_text(readings_in(order)[-1])}' for order in orders
        )
        text = (
            f"reads {value_text(last)}, so its byte order looks wrong: {alternatives}; "
            "compare with the instrument's display"
        )
        yield CheckResult(subject, "failed", text)
    elif is_absurd(channel, last):
        advice = "check register, type and order with `n2ogw read`"
        yield CheckResult(
            subject, "warning", f"reads {value_text(last)}, which looks like no measurement; {advice}"
        )
    elif last.quality:
        yield CheckResult(
            subject,
            "warning",
            f"reads {value_text(last)}, which does not count ({last.quality.name.lower()})",
        )
