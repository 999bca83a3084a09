"""Polls one bus, so that a dead or slow device does not make the other devices miss their samples.

A device that has stopped answering is polled last. After a few failures it is also skipped for some scan
cycles (back-off). It gets a short extra silence before each request, and keeps that silence if it helps. A
serial-to-TCP converter may stay busy with a dead device after our timeout. The next device then gets a longer
timeout, and a failure is not counted against it.
"""

import math
import time
from dataclasses import dataclass, field

from config.bus import BIT_TABLES, Bus, Device, Table
from config.site import Site
from drivers.clock import Clock
from drivers.modbus.links import SerialLink, TcpLink
from drivers.modbus.master import DeviceState, Master
from drivers.modbus.plan import DEVICE_SECONDS, Request, plan_requests, timeout_seconds
from drivers.modbus.protocol import CONVERTER_CODES, BusError, Client
from drivers.quality import Quality

Replies = dict[Request, bytes | Quality]  # each request's data, or the reason why there is none

TRIAL_QUIET_SECONDS = 0.03  # the extra silence before each request to a device that has stopped answering
_FAILURES_BEFORE_BACKOFF = 3
_LONGEST_BACKOFF_CYCLES = 5
_COSTLY_BACKOFF_CYCLES = 30  # used when each try of a dead device makes another device miss a sample
_LONGEST_CONVERTER_SECONDS = 5.0
_BLOCKED_TIMEOUT_SHARE = 0.75  # of the time left in the scan cycle, while a converter is busy
_RECOVERIES_TO_KEEP_QUIET = 2


def connect(bus: Bus) -> Client:
    """Return the client for this kind of bus. It opens its port or connection when it is first used."""
    if bus.kind == "tcp":
        from drivers.modbus.tcp import TcpClient

        return TcpClient(TcpLink(bus))
    from drivers.modbus.rtu import RtuClient

    if bus.is_ascii:
        from drivers.modbus.ascii import AsciiSerialLink, AsciiTcpLink

        ascii_link = AsciiSerialLink(bus) if bus.is_serial else AsciiTcpLink(bus)
        return RtuClient(ascii_link)
    link = SerialLink(bus) if bus.is_serial else TcpLink(bus)
    return RtuClient(link)


@dataclass(eq=False)
class _PolledDevice(DeviceState):
    """A device's state, with its back-off and its current faults."""

    cycles_to_skip: int = 0
    cured_by_quiet: int = 0  # consecutive times that it failed once, and then answered after extra silence
    quality: Quality = Quality.TIMEOUT  # of its last failure; given to its samples while it is skipped
    faults: dict[Request, str] = field(default_factory=dict)  # the error text of each request that failed


class Poller(Master):
    """Runs the scan cycles of one bus, and the single reads and writes between them."""

    def __init__(self, site: Site, bus_name: str, client: Client, clock: Clock, waits: bool = True) -> None:
        """Plan the requests, and listen briefly so that another master's exchange can end.

        If `waits` is false, the constructor returns at once, and the first request waits instead.
        """
        super().__init__(site.bus[bus_name], client, clock)
        self.name = bus_name
        self._devices: dict[str, _PolledDevice] = {}
        # A converter serves one request at a time, and may still be waiting for this device.
        self._blocker: _PolledDevice | None = None
        self._blocked_until = -math.inf
        self._listen = getattr(client, "listen", lambda seconds: None)
        self.plan(site)
        listen_seconds = DEVICE_SECONDS if waits else 0
        self._listen(listen_seconds)
        is_listening = not waits and hasattr(client, "listen") and self._bus.is_serial
        # Another master's exchange takes real time, whichever clock the gateway runs on.
        self._listens_until = time.monotonic() + DEVICE_SECONDS if is_listening else -math.inf

    def plan(self, site: Site) -> None:
        """Plan the requests for new settings. Devices keep their state, such as outstanding replies."""
        by_address = {state.settings.address: state for state in self._devices.values()}
        self._requests = plan_requests(site, self.name)
        self._timeouts = {
            request: timeout_seconds(self._bus, request.table, request.size, request.register_bytes)
            for request in self._requests
        }
        self._devices = {}
        for name, device in site.device.items():
            if device.bus == self.name:
                state = self._devices[name] = by_address.get(device.address) or _PolledDevice(device)
                planned = [request for request in self._requests if request.device == name]
                if planned != state.planned:
                    state.faults = {}
                    state.cycles_to_skip = 0  # poll it at once, or no fault would show that it is dead
                state.settings = device
                state.planned = planned

    def faults(self) -> dict[str, str]:
        """Return a description of the first fault of each faulty device, by device name."""
        descriptions = {}
        for name, state in self._devices.items():
            if faults := dict(state.faults):
                first_fault = next(iter(faults.values()))
                descriptions[name] = (
                    f"{name} (address {state.settings.address} on {self.name}), {first_fault}"
                )
        return descriptions

    def second_master(self) -> str | None:
        """Return a warning if another master has been heard on this bus, or else None."""
        if evidence := self._line_monitor and self._line_monitor.second_master:
            advice = "let it read the gateway's Modbus output instead"
            return f"{self.name} has a second master ({evidence}), which can cost samples; {advice}"
        return None

    def needs_quiet(self, device: str) -> bool:
        """Return whether the device has been found to need extra silence before each request."""
        return self._devices[device].cured_by_quiet >= _RECOVERIES_TO_KEEP_QUIET

    def poll(self, deadline: float) -> Replies:
        """Run one scan cycle, which ends by `deadline` on the monotonic clock."""
        devices = self._devices
        self.await_listening()
        self._listen(max(min(DEVICE_SECONDS, (deadline - self._clock.monotonic()) / 4), 0))
        skipped_devices = {name for name, state in devices.items() if state.cycles_to_skip}
        for name in skipped_devices:
            devices[name].cycles_to_skip -= 1
        requests = self._requests
        if any(state.faults for state in devices.values()):
            requests = sorted(requests, key=self._polling_order)
        # The devices that may get extra silence, each with its count of failures before this cycle.
        on_trial = {
            state: state.failures for state in devices.values() if state.failures or state.cured_by_quiet
        }
        for state in on_trial:
            self._set_quiet(state, deadline)
        replies: Replies = {}
        for request in requests:
            state = devices[request.device]
            if request.device in skipped_devices or (state.failures and self._must_spare_converter()):
                replies[request] = state.quality
                continue
            try:
                replies[request] = self._poll_request(state, request, deadline)
                state.faults.pop(request, None)
            except BusError as error:
                replies[request] = error.quality
                _record_fault(state, request, error)
                if _is_silence(error):
                    skipped_devices.add(request.device)
                    state.quality = error.quality
        for state, failures_before in on_trial.items():
            _evaluate_quiet_trial(state, failures_before)
        return replies

    def read(self, address: int, table: Table, start: int, count: int) -> bytes:
        """Read registers or bits outside the plan, as for `n2ogw read`, with the configured width."""
        self.await_listening()
        configured = (state for state in self._devices.values() if state.settings.address == address)
        device = next(configured, None) or DeviceState(Device(bus=self.name, address=address))
        register_bytes = _register_bytes_at(device, table, start)
        limit_seconds = timeout_seconds(self._bus, table, count, register_bytes)
        return self._read(device, Request("", table, start, count, register_bytes), limit_seconds, math.inf)

    def write(self, device: str, table: Table, register: int, value: int) -> None:
        """Write one coil or holding register. Raise BusError if the device does not confirm it."""
        self.await_listening()
        self._write(self._devices[device], table, register, value)

    def is_answering(self, device: str) -> bool:
        """Return False once the device has failed to answer in several consecutive scan cycles."""
        return self._devices[device].failures < _FAILURES_BEFORE_BACKOFF

    def listening_seconds_left(self) -> float:
        """Return how long the poller still listens before its first request. It is negative afterwards."""
        return self._listens_until - time.monotonic()

    def await_listening(self) -> None:
        """Sleep until the initial listening for another master has ended."""
        if (left_seconds := self.listening_seconds_left()) > 0:
            time.sleep(left_seconds)

    def _polling_order(self, request: Request) -> tuple[bool, bool, float]:
        """Return a sort key that puts failing devices last, and their failed requests last of all.

        Among failing devices, the one that was tried longest ago comes first, so that each gets its turn.
        """
        state = self._devices[request.device]
        if state.failures > 0:
            return True, request in state.faults, state.ready_at
        return False, False, 0.0

    def _set_quiet(self, state: _PolledDevice, deadline: float) -> None:
        """Give the device extra silence before its requests, if it may need it and the cycle has time.

        Some devices cannot receive for a moment after another device's reply, for longer than the standard
        allows.
        """
        is_wanted = state.failures or state.cured_by_quiet >= _RECOVERIES_TO_KEEP_QUIET
        has_time = deadline - self._clock.monotonic() > 3 * TRIAL_QUIET_SECONDS * len(state.planned)
        state.quiet_seconds = TRIAL_QUIET_SECONDS if is_wanted and has_time else 0.0

    def _current_blocker(self) -> _PolledDevice | None:
        """Return the device for which the converter may still be waiting, if there is one."""
        return self._blocker if self._blocker and self._clock.monotonic() < self._blocked_until else None

    def _must_spare_converter(self) -> bool:
        """Return whether to skip failing devices, because a busy converter already delays healthy ones."""
        states = self._devices.values()
        return bool(self._current_blocker()) and any(state.planned and not state.failures for state in states)

    def _poll_request(self, state: _PolledDevice, request: Request, deadline: float) -> bytes:
        """Return the data of one planned request, and update the device's count of failures."""
        limit_seconds = self._timeouts[request]
        blocker = self._current_blocker()
        if blocker and blocker is not state:
            extended_seconds = _BLOCKED_TIMEOUT_SHARE * (deadline - self._clock.monotonic())
            limit_seconds = max(limit_seconds, min(extended_seconds, _LONGEST_CONVERTER_SECONDS))
        try:
            data = self._read(state, request, limit_seconds, deadline)
        except BusError as error:
            if error.quality == Quality.TIMEOUT and blocker and blocker is not state:
                # The converter was busy, so this device is not at fault. If it has answered since the blocker
                # first failed, the network is healthy and the blocker is the cause.
                if blocker.failures > 1 and not state.faults:
                    blocker.cycles_to_skip = _COSTLY_BACKOFF_CYCLES
            else:
                self._note_failure(state, error)
            raise
        state.failures = 0
        self._blocker = None
        return data

    def _note_failure(self, state: _PolledDevice, error: BusError) -> None:
        """Record whether the converter may now be blocked, and lengthen the back-off of a silent device."""
        if error.quality == Quality.TIMEOUT and not self._bus.is_serial:
            self._blocker = state
            self._blocked_until = self._clock.monotonic() + 2 * _LONGEST_CONVERTER_SECONDS
        elif error.quality == Quality.REFUSED:
            self._blocker = None
        if _is_silence(error):
            state.failures += 1
            state.cycles_to_skip = min(
                max(state.failures - _FAILURES_BEFORE_BACKOFF, 0), _LONGEST_BACKOFF_CYCLES
            )


def _record_fault(state: _PolledDevice, request: Request, error: BusError) -> None:
    """Keep the error's text. Lack of time in the scan cycle does not replace an earlier fault."""
    if error.quality != Quality.OVERRUN or request not in state.faults:
        state.faults[request] = f"{request}: {error}"


def _evaluate_quiet_trial(state: _PolledDevice, failures_before: int) -> None:
    """When a device answers again, count whether the extra silence helped at once, and end the trial."""
    if not state.failures and state.cured_by_quiet < _RECOVERIES_TO_KEEP_QUIET:
        if failures_before == 1:
            state.cured_by_quiet += 1
        else:
            state.cured_by_quiet = 0
        state.quiet_seconds = 0.0


def _register_bytes_at(device: DeviceState, table: Table, register: int) -> int:
    """Return a register's width: that of the planned request that reads it, or else the device's."""
    for request in device.planned:
        if request.table == table and request.start <= register < request.start + request.size:
            return request.register_bytes
    if table in BIT_TABLES:
        return 2
    return device.settings.register_bits // 8


def _is_silence(error: BusError) -> bool:
    """Return whether the error means that no usable reply came from the device itself."""
    return error.quality in (Quality.TIMEOUT, Quality.BAD_FRAME) or error.exception_code in CONVERTER_CODES
