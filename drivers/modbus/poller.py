"""Polls one bus, keeping a dead or slow device from costing the others their samples."""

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

Replies = dict[Request, bytes | Quality]

TRIAL_QUIET_SECONDS = 0.03
_FAILURES_BEFORE_BACKOFF = 3
_LONGEST_BACKOFF_CYCLES = 5
_COSTLY_BACKOFF_CYCLES = 30  # for a device whose every try costs another device a sample
_LONGEST_CONVERTER_SECONDS = 5.0
_PATIENT_SHARE = 0.75  # of what is left of the cycle
_CURES_TO_KEEP_QUIET = 2


def connect(bus: Bus) -> Client:
    """Nothing is opened until the first request."""
    if bus.kind == "tcp":
        from drivers.modbus.tcp import TcpClient

        return TcpClient(TcpLink(bus))
    from drivers.modbus.rtu import RtuClient

    if bus.is_ascii:
        from drivers.modbus.ascii import AsciiSerialLink, AsciiTcpLink

        return RtuClient(AsciiSerialLink(bus) if bus.is_serial else AsciiTcpLink(bus))
    return RtuClient(SerialLink(bus) if bus.is_serial else TcpLink(bus))


@dataclass(eq=False)
class _DeviceState(DeviceState):
    cycles_to_skip: int = 0
    cured_by_quiet: int = 0  # times running that it fell silent, and answered at once after more quiet
    quality: Quality = Quality.TIMEOUT
    faults: dict[Request, str] = field(default_factory=dict)


class Poller(Master):
    def __init__(self, site: Site, bus_name: str, client: Client, clock: Clock, waits: bool = True) -> None:
        """The poller first listens for another master's exchange. Unless it `waits`, the caller goes on."""
        super().__init__(site.bus[bus_name], client, clock)
        self.name = bus_name
        self._devices: dict[str, _DeviceState] = {}
        # A converter serves one request at a time, and may still be waiting for this device.
        self._blocker: _DeviceState | None = None
        self._blocked_until = -math.inf
        self._listen = getattr(client, "listen", lambda seconds: None)
        self.plan(site)
        self._listen(DEVICE_SECONDS if waits else 0)
        is_listening = not waits and hasattr(client, "listen") and self._bus.is_serial
        # Another master's exchange takes real time, whichever clock the gateway runs on.
        self._listens_until = time.monotonic() + DEVICE_SECONDS if is_listening else -math.inf

    def plan(self, site: Site) -> None:
        """Takes up new settings, and remembers which replies are still owed."""
        by_address = {state.settings.address: state for state in self._devices.values()}
        self._requests = plan_requests(site, self.name)
        self._timeouts = {
            r: timeout_seconds(self._bus, r.table, r.size, r.register_bytes) for r in self._requests
        }
        self._devices = {}
        for name, device in site.device.items():
            if device.bus == self.name:
                state = self._devices[name] = by_address.get(device.address) or _DeviceState(device)
                planned = [request for request in self._requests if request.device == name]
                if planned != state.planned:  # ask at once: until then, nothing would show that it is dead
                    state.faults, state.cycles_to_skip = {}, 0
                state.settings, state.planned = device, planned

    def faults(self) -> dict[str, str]:
        """What is wrong, by device."""
        return {
            name: f"{name} (address {state.settings.address} on {self.name}), {next(iter(faults.values()))}"
            for name, state in self._devices.items()
            if (faults := dict(state.faults))
        }

    def second_master(self) -> str | None:
        """Says so if another master has been heard on this bus."""
        if evidence := self._neighbours and self._neighbours.second_master:
            advice = "let it read the gateway's Modbus output instead"
            return f"{self.name} has a second master ({evidence}), which can cost samples; {advice}"
        return None

    def needs_quiet(self, device: str) -> bool:
        return self._devices[device].cured_by_quiet >= _CURES_TO_KEEP_QUIET

    def poll(self, deadline: float) -> Replies:
        """One cycle, ending by `deadline` on the monotonic clock."""
        devices = self._devices
        self.await_listening()
        self._listen(max(min(DEVICE_SECONDS, (deadline - self._clock.monotonic()) / 4), 0))
        resting = {name for name, state in devices.items() if state.cycles_to_skip}
        for name in resting:
            devices[name].cycles_to_skip -= 1
        order = self._requests
        if any(state.faults for state in devices.values()):
            # What failed goes last, and what was tried longest ago first, so that each gets its turn.
            order = sorted(order, key=self._suspicion)
        on_trial = {
            state: state.failures for state in devices.values() if state.failures or state.cured_by_quiet
        }
        for state in on_trial:
            self._set_quiet(state, deadline)
        replies: Replies = {}
        for request in order:
            state = devices[request.device]
            if request.device in resting or (state.failures and self._must_spare_converter()):
                replies[request] = state.quality
                continue
            try:
                replies[request] = self._take_turn(state, request, deadline)
                state.faults.pop(request, None)
            except BusError as error:
                replies[request] = error.quality
                if error.quality != Quality.OVERRUN or request not in state.faults:
                    state.faults[request] = f"{request}: {error}"
                if _is_silence(error):
                    resting.add(request.device)
                    state.quality = error.quality
        for state, failures_before in on_trial.items():
            if not state.failures and state.cured_by_quiet < _CURES_TO_KEEP_QUIET:
                state.cured_by_quiet = state.cured_by_quiet + 1 if failures_before == 1 else 0
                state.quiet_seconds = 0.0
        return replies

    def read(self, address: int, table: Table, start: int, count: int) -> bytes:
        """A read outside the plan, such as a technician's. Registers are as wide as the settings make them."""
        self.await_listening()
        units = (state for state in self._devices.values() if state.settings.address == address)
        unit = next(units, None) or DeviceState(Device(bus=self.name, address=address))
        around = (r for r in unit.planned if r.table == table and r.start <= start < r.start + r.size)
        width = next(
            (r.register_bytes for r in around), 2 if table in BIT_TABLES else unit.settings.register_bits // 8
        )
        limit_seconds = timeout_seconds(self._bus, table, count, width)
        return self._read(unit, Request("", table, start, count, width), limit_seconds, math.inf)

    def write(self, device: str, table: Table, register: int, value: int) -> None:
        self.await_listening()
        self._write(self._devices[device], table, register, value)

    def is_answering(self, device: str) -> bool:
        return self._devices[device].failures < _FAILURES_BEFORE_BACKOFF

    def listening_seconds_left(self) -> float:
        return self._listens_until - time.monotonic()

    def await_listening(self) -> None:
        if (left_seconds := self.listening_seconds_left()) > 0:
            time.sleep(left_seconds)

    def _suspicion(self, request: Request) -> tuple[bool, bool, float]:
        state = self._devices[request.device]
        suspect = state.failures > 0
        return suspect, suspect and request in state.faults, state.ready_at if suspect else 0.0

    def _set_quiet(self, state: _DeviceState, deadline: float) -> None:
        """Some devices are deaf for a moment after another's reply, for longer than the standard allows."""
        is_wanted = state.failures or state.cured_by_quiet >= _CURES_TO_KEEP_QUIET
        has_room = deadline - self._clock.monotonic() > 3 * TRIAL_QUIET_SECONDS * len(state.planned)
        state.quiet_seconds = TRIAL_QUIET_SECONDS if is_wanted and has_room else 0.0

    def _blocking(self) -> _DeviceState | None:
        return self._blocker if self._blocker and self._clock.monotonic() < self._blocked_until else None

    def _must_spare_converter(self) -> bool:
        """A second doubtful device would only make the sound ones wait longer."""
        states = self._devices.values()
        return bool(self._blocking()) and any(state.planned and not state.failures for state in states)

    def _take_turn(self, state: _DeviceState, request: Request, deadline: float) -> bytes:
        limit_seconds, blocker = self._timeouts[request], self._blocking()
        if blocker and blocker is not state:
            patient_seconds = _PATIENT_SHARE * (deadline - self._clock.monotonic())
            limit_seconds = max(limit_seconds, min(patient_seconds, _LONGEST_CONVERTER_SECONDS))
        try:
            data = self._read(state, request, limit_seconds, deadline)
        except BusError as error:
            if error.quality == Quality.TIMEOUT and blocker and blocker is not state:
                # Not this device's fault. If it answered since the other first failed, the network is sound.
                if blocker.failures > 1 and not state.faults:
                    blocker.cycles_to_skip = _COSTLY_BACKOFF_CYCLES
            else:
                self._note_failure(state, error)
            raise
        state.failures, self._blocker = 0, None
        return data

    def _note_failure(self, state: _DeviceState, error: BusError) -> None:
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


def _is_silence(error: BusError) -> bool:
    return error.quality in (Quality.TIMEOUT, Quality.BAD_FRAME) or error.exception_code in CONVERTER_CODES
