"""Polls one bus, keeping a dead or slow device from costing the others their samples."""

import math
from dataclasses import dataclass, field

from config.bus import BIT_TABLES, Bus, Device, Table
from config.site import Site
from drivers.clock import Clock
from drivers.modbus.links import SerialLink, TcpLink
from drivers.modbus.owed import OwedReplies, Shape
from drivers.modbus.plan import Request, plan_requests, timeout_seconds, wire_seconds
from drivers.modbus.protocol import BusError, Client, data_bytes
from drivers.modbus.rtu import RtuClient
from drivers.modbus.tcp import TcpClient
from drivers.quality import Quality

Replies = dict[Request, bytes | Quality]

_FAILURES_BEFORE_BACKOFF = 3
_LONGEST_BACKOFF_CYCLES = 5
_LEAST_WAIT_SECONDS = 0.02
_DEFERRED_CODES = (5, 11)  # exceptions after which the real reply may still come


def connect(bus: Bus) -> Client:
    """Nothing is opened until the first request."""
    if bus.kind == "tcp":
        return TcpClient(TcpLink(bus))
    return RtuClient(SerialLink(bus) if bus.kind == "rtu" else TcpLink(bus))


def _is_final_refusal(error: BusError) -> bool:
    return error.quality == Quality.REFUSED and error.exception_code not in _DEFERRED_CODES


@dataclass
class _DeviceState:
    settings: Device
    ready_at: float = -math.inf
    failures: int = 0
    cycles_to_skip: int = 0
    quality: Quality = Quality.TIMEOUT
    owed: OwedReplies = field(default_factory=OwedReplies)
    faults: dict[Request, str] = field(default_factory=dict)


class Poller:
    def __init__(self, site: Site, bus_name: str, client: Client, clock: Clock) -> None:
        self.name = bus_name
        self.client = client
        self._bus = site.bus[bus_name]
        self._clock = clock
        self._devices: dict[str, _DeviceState] = {}
        self.plan(site)

    def plan(self, site: Site) -> None:
        """Takes up new settings, and remembers which replies are still owed."""
        by_address = {state.settings.address: state for state in self._devices.values()}
        self._requests = plan_requests(site, self.name)
        self._timeouts = {r: timeout_seconds(self._bus, r.table, r.size) for r in self._requests}
        self._devices = {}
        for name, device in site.device.items():
            if device.bus == self.name:
                state = self._devices[name] = by_address.get(device.address) or _DeviceState(device)
                state.settings, state.faults = device, {}

    def faults(self) -> dict[str, str]:
        """What is wrong, by device."""
        return {
            name: f"{name} (address {state.settings.address} on {self.name}), {next(iter(faults.values()))}"
            for name, state in self._devices.items()
            if (faults := dict(state.faults))
        }

    def second_master(self) -> str | None:
        """Says so if another master has been heard on this bus."""
        return getattr(self.client, "second_master", None)

    def poll(self, deadline: float) -> Replies:
        """One cycle, ending by `deadline` on the monotonic clock."""
        devices = self._devices
        resting = {name for name, state in devices.items() if state.cycles_to_skip}
        for name in resting:
            devices[name].cycles_to_skip -= 1
        order = self._requests
        if any(state.faults for state in devices.values()):
            # What failed goes last, and what was tried longest ago first, so that each gets its turn.
            order = sorted(order, key=self._suspicion)
        replies: Replies = {}
        for request in order:
            state = devices[request.device]
            if request.device in resting:
                replies[request] = state.quality
                continue
            try:
                replies[request] = self._read(state, *request[1:], self._timeouts[request], deadline)
                state.faults.pop(request, None)
            except BusError as error:
                replies[request] = error.quality
                if error.quality != Quality.OVERRUN or request not in state.faults:
                    state.faults[request] = f"{request}: {error}"
                if error.quality in (Quality.TIMEOUT, Quality.BAD_FRAME):
                    resting.add(request.device)
                    self._back_off(state, error.quality)
        return replies

    def read(self, address: int, table: Table, start: int, count: int) -> bytes:
        """A read outside the plan, such as a technician's."""
        state = next((s for s in self._devices.values() if s.settings.address == address), None)
        state = state or _DeviceState(Device(bus=self.name, address=address))
        return self._read(state, table, start, count, timeout_seconds(self._bus, table, count), math.inf)

    def write(self, device: str, table: Table, register: int, value: int) -> None:
        """A write's reply repeats register and value, so no other reply can pass for it."""
        state = self._devices[device]
        self._wait_for_pause(state)
        try:
            limit_seconds = timeout_seconds(self._bus, "holding", 2)
            self.client.write(state.settings.address, table, register, value, limit_seconds)
        finally:
            state.ready_at = self._clock.monotonic() + state.settings.pause_seconds

    def is_answering(self, device: str) -> bool:
        return self._devices[device].failures < _FAILURES_BEFORE_BACKOFF

    def _suspicion(self, request: Request) -> tuple[bool, bool, float]:
        state = self._devices[request.device]
        suspect = state.failures > 0
        return suspect, suspect and request in state.faults, state.ready_at if suspect else 0.0

    def _back_off(self, state: _DeviceState, quality: Quality) -> None:
        state.quality = quality
        state.failures += 1
        state.cycles_to_skip = min(max(state.failures - _FAILURES_BEFORE_BACKOFF, 0), _LONGEST_BACKOFF_CYCLES)

    def _read(
        self, state: _DeviceState, table: Table, start: int, count: int, limit_seconds: float, deadline: float
    ) -> bytes:
        if state.owed:
            self._get_in_step(state, Shape(table, data_bytes(table, count)), start, deadline)
        data = self._ask(state, table, start, count, limit_seconds, deadline)
        state.failures = 0
        return data

    def _get_in_step(self, state: _DeviceState, shape: Shape, start: int, deadline: float) -> None:
        """Probes with another length until no older reply of this shape can be left."""
        table = shape.table
        state.owed.forget_before(self._clock.monotonic() - self._bus.late_reply_seconds)
        while ahead := state.owed.up_to(shape):
            count = self._probe_count(state, shape, ahead)
            limit_seconds = timeout_seconds(self._bus, table, count)
            try:
                self._ask(state, table, min(start, 65_536 - count), count, limit_seconds, deadline)
            except BusError as error:
                if not _is_final_refusal(error):
                    raise

    def _probe_count(self, state: _DeviceState, shape: Shape, ahead: set[Shape]) -> int:
        """The shortest whose reply can be neither a planned one nor an older one."""
        own = [request for request in self._requests if self._devices[request.device] is state]
        taken = ahead | {Shape(r.table, data_bytes(r.table, r.size)) for r in own}
        counts = range(1, 2000, 8) if shape.table in BIT_TABLES else range(1, 126)
        shapes = {count: Shape(shape.table, data_bytes(shape.table, count)) for count in counts}
        return min(counts, key=lambda count: (shapes[count] == shape, shapes[count] in taken))

    def _ask(
        self, state: _DeviceState, table: Table, start: int, count: int, limit_seconds: float, deadline: float
    ) -> bytes:
        left_seconds = deadline - max(self._clock.monotonic(), state.ready_at)
        if left_seconds < limit_seconds and left_seconds < _LEAST_WAIT_SECONDS + wire_seconds(
            self._bus, table, count
        ):
            raise BusError(Quality.OVERRUN, "no time was left in the cycle; see `n2ogw config check`")
        self._wait_for_pause(state)
        try:
            data = self.client.read(
                state.settings.address, table, start, count, min(limit_seconds, left_seconds)
            )
        except BusError as error:
            self._account(state, table, count, error)
            raise
        finally:
            state.ready_at = self._clock.monotonic() + state.settings.pause_seconds
        if state.owed:
            self._account(state, table, count, None)
        return data

    def _account(self, state: _DeviceState, table: Table, count: int, error: BusError | None) -> None:
        if not self.client.matches_replies:
            shape = Shape(table, data_bytes(table, count))
            state.owed.add(shape, self._clock.monotonic())
            if error is None or _is_final_refusal(error):
                state.owed.settle(shape, refused=error is not None)

    def _wait_for_pause(self, state: _DeviceState) -> None:
        if state.settings.pause_seconds and (left_seconds := state.ready_at - self._clock.monotonic()) > 0:
            self._clock.sleep(left_seconds)
