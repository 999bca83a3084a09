"""Asks a device in such a way that no reply to another request can pass for the answer."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from config.bus import BIT_TABLES, Bus, Device, Table, most_registers
from drivers.clock import Clock
from drivers.modbus.line_monitor import LineMonitor, ReplySignature
from drivers.modbus.outstanding import OutstandingReplies, ReplyShape
from drivers.modbus.plan import Request, timeout_seconds, wire_seconds
from drivers.modbus.protocol import READ_FUNCTION, BusError, Client, data_bytes
from drivers.quality import Quality

_LEAST_WAIT_SECONDS = 0.02
_DEFERRED_CODES = (5, 11)  # exceptions after which the real reply may still come
_MOST_PADDING = 2  # registers, or bytes of bits
_TRIES_FOR_PADDING = 3


def _is_final_refusal(error: BusError) -> bool:
    return error.quality == Quality.REFUSED and error.exception_code not in _DEFERRED_CODES


def _shape(request: Request) -> ReplyShape:
    return ReplyShape(request.table, data_bytes(request.table, request.size, request.register_bytes))


@dataclass(eq=False)
class DeviceState:
    """What a master must remember of one device."""

    settings: Device
    planned: list[Request] = field(default_factory=list)
    failures: int = 0  # cycles running in which it was silent
    ready_at: float = -math.inf
    quiet_seconds: float = 0.0  # before each request, on top of the bus's
    has_refused: bool = False
    owed: OutstandingReplies = field(default_factory=OutstandingReplies)
    padding_failures: Counter[Request] = field(default_factory=Counter)


def _look(unit: DeviceState, request: Request) -> ReplySignature:
    return ReplySignature(unit.settings.address, READ_FUNCTION[request.table], _shape(request).data_bytes)


class Master:
    """Each request may take `limit_seconds`, and all must end by `deadline` on the monotonic clock."""

    def __init__(self, bus: Bus, client: Client, clock: Clock) -> None:
        self.client = client
        self._bus, self._clock = bus, clock
        self._neighbours: LineMonitor | None = getattr(client, "neighbours", None)

    def _read(self, unit: DeviceState, request: Request, limit_seconds: float, deadline: float) -> bytes:
        try:
            return self._read_unmistakably(unit, request, limit_seconds, deadline)
        except BusError as error:
            if not self._is_worth_repeating(unit, request, error):
                raise
        return self._read_unmistakably(unit, request, limit_seconds, deadline)

    def _write(self, unit: DeviceState, table: Table, register: int, value: int) -> None:
        """A write's reply repeats register and value, so no other reply can pass for it."""
        arguments = unit.settings.address, table, register, value, timeout_seconds(self._bus, "holding", 2)
        self._wait_for_pause(unit)
        try:
            self.client.write(*arguments)
        except BusError as error:
            if not (error.may_repeat or error.quality == Quality.SECOND_MASTER):
                raise
            self.client.write(*arguments)
        finally:
            unit.ready_at = self._clock.monotonic() + unit.settings.pause_seconds

    def _read_unmistakably(
        self, unit: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> bytes:
        """Where a second master gets replies of this very length, asks for a little more."""
        for padded in self._paddings(unit, request) if self._is_contested(unit, request) else ():
            self._get_in_step(unit, padded, limit_seconds, deadline)
            try:
                data = self._ask_or_repeat(unit, padded, limit_seconds, deadline)
            except BusError as error:
                if not _is_final_refusal(error):
                    unit.padding_failures[padded] += (
                        error.quality == Quality.TIMEOUT
                    )  # some refuse in silence
                    raise
                unit.padding_failures[padded] = _TRIES_FOR_PADDING
            else:
                unit.padding_failures[padded], each = 0, len(data) // padded.size
                return data[each * (request.start - padded.start) :][: each * request.size]
        self._get_in_step(unit, request, limit_seconds, deadline)
        return self._ask_or_repeat(unit, request, limit_seconds, deadline)

    def _is_contested(self, unit: DeviceState, request: Request) -> bool:
        if self._neighbours is None or self._neighbours.second_master is None:
            return False
        return self._neighbours.contest(_look(unit, request))

    def _is_worth_repeating(self, unit: DeviceState, request: Request, error: BusError) -> bool:
        """After what may have been a clash with a second master, unless the next reply would be as doubtful."""
        if self._neighbours is None or self._neighbours.second_master is None:
            return False
        if self._neighbours.is_blind_to(_look(unit, request)) and not any(self._paddings(unit, request)):
            return False
        may_have_collided = error.quality in (Quality.TIMEOUT, Quality.BAD_FRAME) and not unit.failures
        return may_have_collided or error.quality == Quality.SECOND_MASTER

    def _paddings(self, unit: DeviceState, request: Request) -> Iterator[Request]:
        step = 8 if request.table in BIT_TABLES else 1
        most = most_registers(unit.settings, request.register_bytes) * step
        for size in range(request.size + step, min(request.size + _MOST_PADDING * step, most) + 1, step):
            for start in (request.start, request.start + request.size - size):
                padded = request._replace(start=start, size=size)
                is_possible = (
                    0 <= start <= 65_536 - size and unit.padding_failures[padded] < _TRIES_FOR_PADDING
                )
                if is_possible and not self._is_contested(unit, padded):
                    yield padded

    def _get_in_step(
        self, unit: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> None:
        """Probes with another length until no older reply of this shape can be left."""
        if unit.owed:
            unit.owed.forget_before(self._clock.monotonic() - self._bus.late_reply_seconds)
            while ahead := unit.owed.up_to(_shape(request)):
                try:
                    self._ask_or_repeat(unit, self._probe(unit, request, ahead), limit_seconds, deadline)
                except BusError as error:
                    if not _is_final_refusal(error):
                        raise

    def _probe(self, unit: DeviceState, request: Request, ahead: set[ReplyShape]) -> Request:
        """The shortest whose reply can be neither a planned one, nor an older one, nor another master's."""
        if unit.has_refused and self._neighbours and self._neighbours.second_master:
            # A refusal in the same table could be the other master's.
            other = request._replace(table="holding" if request.table == "input" else "input", size=1)
            if _shape(other) not in ahead:
                return other
        taken = ahead | set(map(_shape, unit.planned))
        sizes = (
            range(1, 2000, 8) if request.table in BIT_TABLES else range(1, 250 // request.register_bytes + 1)
        )
        probes = [request._replace(start=min(request.start, 65_536 - size), size=size) for size in sizes]
        others = [probe for probe in probes if _shape(probe) != _shape(request)]
        return next(
            (p for p in others if _shape(p) not in taken and not self._is_contested(unit, p)), others[0]
        )

    def _ask_or_repeat(
        self, unit: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> bytes:
        try:
            return self._ask(unit, request, limit_seconds, deadline)
        except BusError as error:
            if not error.may_repeat:
                raise
        return self._ask(unit, request, limit_seconds, deadline)  # the reply to either is right

    def _ask(self, unit: DeviceState, request: Request, limit_seconds: float, deadline: float) -> bytes:
        _, table, start, count, register_bytes = request
        begins_at = max(self._clock.monotonic() + unit.quiet_seconds, unit.ready_at)
        left_seconds = deadline - begins_at - self._bus.gap_seconds
        if left_seconds < limit_seconds and left_seconds < _LEAST_WAIT_SECONDS + wire_seconds(
            self._bus, table, count, register_bytes
        ):
            raise BusError(Quality.OVERRUN, "no time was left in the cycle; see `n2ogw config check`")
        self._wait_for_pause(unit)
        wide = () if register_bytes == 2 else (register_bytes,)  # a client need not know of them
        try:
            data = self.client.read(
                unit.settings.address, table, start, count, min(limit_seconds, left_seconds), *wide
            )
        except BusError as error:
            unit.has_refused |= bool(error.exception_code)
            self._account(unit, request, error)
            raise
        finally:
            unit.ready_at = self._clock.monotonic() + unit.settings.pause_seconds
        if unit.owed:
            self._account(unit, request, None)
        return data

    def _account(self, unit: DeviceState, request: Request, error: BusError | None) -> None:
        if not self.client.matches_replies:
            unit.owed.add(_shape(request), self._clock.monotonic())
            if error is None or _is_final_refusal(error):
                unit.owed.settle(_shape(request), refused=error is not None)

    def _wait_for_pause(self, unit: DeviceState) -> None:
        if unit.settings.pause_seconds or unit.quiet_seconds:
            left_seconds = max(unit.ready_at - self._clock.monotonic(), unit.quiet_seconds)
            if left_seconds > 0:
                self._clock.sleep(left_seconds)
