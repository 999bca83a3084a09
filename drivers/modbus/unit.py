"""Asks one device in such a way that no reply to another request can pass for the answer."""

import math
from collections import Counter
from collections.abc import Iterator

from config.bus import BIT_TABLES, Bus, Device, Table, most_registers
from drivers.clock import Clock
from drivers.modbus.neighbours import Look, Neighbours
from drivers.modbus.owed import OwedReplies, Shape
from drivers.modbus.plan import Request, timeout_seconds, wire_seconds
from drivers.modbus.protocol import READ_FUNCTION, BusError, Client, data_bytes
from drivers.quality import Quality

_LEAST_WAIT_SECONDS = 0.02
_DEFERRED_CODES = (5, 11)  # exceptions after which the real reply may still come
_MOST_PADDING = 4  # registers, or bytes of bits
_TRIES_FOR_PADDING = 3


def _is_final_refusal(error: BusError) -> bool:
    return error.quality == Quality.REFUSED and error.exception_code not in _DEFERRED_CODES


def _shape(request: Request) -> Shape:
    return Shape(request.table, data_bytes(request.table, request.size, request.register_bytes))


class Unit:
    def __init__(self, settings: Device, bus: Bus, client: Client, clock: Clock) -> None:
        self.settings = settings
        self.planned: list[Request] = []
        self.ready_at = -math.inf
        self.quiet_seconds = 0.0  # before each request, on top of the bus's
        self._bus, self._client, self._clock = bus, client, clock
        self._neighbours: Neighbours | None = getattr(client, "neighbours", None)
        self._owed = OwedReplies()
        self._padding_failures: Counter[Request] = Counter()

    def read(self, request: Request, limit_seconds: float, deadline: float) -> bytes:
        try:
            return self._read_unmistakably(request, limit_seconds, deadline)
        except BusError as error:
            if error.quality != Quality.SECOND_MASTER:
                raise
        return self._read_unmistakably(request, limit_seconds, deadline)

    def write(self, table: Table, register: int, value: int) -> None:
        """A write's reply repeats register and value, so no other reply can pass for it."""
        arguments = self.settings.address, table, register, value, timeout_seconds(self._bus, "holding", 2)
        self._wait_for_pause()
        try:
            self._client.write(*arguments)
        except BusError as error:
            if not error.may_repeat:
                raise
            self._client.write(*arguments)
        finally:
            self.ready_at = self._clock.monotonic() + self.settings.pause_seconds

    def _read_unmistakably(self, request: Request, limit_seconds: float, deadline: float) -> bytes:
        """Where a second master gets replies of this very length, asks for a little more."""
        for padded in self._paddings(request) if self._is_contested(request) else ():
            try:
                data = self._read_in_step(padded, limit_seconds, deadline)
            except BusError as error:
                if not _is_final_refusal(error):
                    # Some devices refuse in silence.
                    self._padding_failures[padded] += error.quality == Quality.TIMEOUT
                    raise
                self._padding_failures[padded] = _TRIES_FOR_PADDING
            else:
                self._padding_failures[padded], each = 0, len(data) // padded.size
                return data[each * (request.start - padded.start) :][: each * request.size]
        return self._read_in_step(request, limit_seconds, deadline)

    def _is_contested(self, request: Request) -> bool:
        if self._neighbours is None or self._neighbours.second_master is None:
            return False
        look = Look(self.settings.address, READ_FUNCTION[request.table], _shape(request).data_bytes)
        return self._neighbours.contest(look)

    def _paddings(self, request: Request) -> Iterator[Request]:
        step = 8 if request.table in BIT_TABLES else 1
        most = most_registers(self.settings, request.register_bytes) * step
        for size in range(request.size + step, min(request.size + _MOST_PADDING * step, most) + 1, step):
            for start in (request.start, request.start + request.size - size):
                padded = request._replace(start=start, size=size)
                is_possible = (
                    0 <= start <= 65_536 - size and self._padding_failures[padded] < _TRIES_FOR_PADDING
                )
                if is_possible and not self._is_contested(padded):
                    yield padded

    def _read_in_step(self, request: Request, limit_seconds: float, deadline: float) -> bytes:
        """First probes with another length until no older reply of this shape can be left."""
        if self._owed:
            self._owed.forget_before(self._clock.monotonic() - self._bus.late_reply_seconds)
            while ahead := self._owed.up_to(_shape(request)):
                try:
                    self._ask_or_repeat(self._probe(request, ahead), limit_seconds, deadline)
                except BusError as error:
                    if not _is_final_refusal(error):
                        raise
        return self._ask_or_repeat(request, limit_seconds, deadline)

    def _ask_or_repeat(self, request: Request, limit_seconds: float, deadline: float) -> bytes:
        try:
            return self._ask(request, limit_seconds, deadline)
        except BusError as error:
            if not error.may_repeat:
                raise
        return self._ask(request, limit_seconds, deadline)  # the reply to either is right

    def _probe(self, request: Request, ahead: set[Shape]) -> Request:
        """The shortest whose reply can be neither a planned one, nor an older one, nor another master's."""
        taken = ahead | set(map(_shape, self.planned))
        sizes = (
            range(1, 2000, 8) if request.table in BIT_TABLES else range(1, 250 // request.register_bytes + 1)
        )
        probes = (request._replace(start=min(request.start, 65_536 - size), size=size) for size in sizes)
        return min(
            probes, key=lambda p: (_shape(p) == _shape(request), _shape(p) in taken or self._is_contested(p))
        )

    def _ask(self, request: Request, limit_seconds: float, deadline: float) -> bytes:
        _, table, start, count, register_bytes = request
        begins_at = max(self._clock.monotonic() + self.quiet_seconds, self.ready_at)
        left_seconds = deadline - begins_at - self._bus.gap_seconds
        if left_seconds < limit_seconds and left_seconds < _LEAST_WAIT_SECONDS + wire_seconds(
            self._bus, table, count, register_bytes
        ):
            raise BusError(Quality.OVERRUN, "no time was left in the cycle; see `n2ogw config check`")
        self._wait_for_pause()
        wide = () if register_bytes == 2 else (register_bytes,)  # a client need not know of them
        try:
            data = self._client.read(
                self.settings.address, table, start, count, min(limit_seconds, left_seconds), *wide
            )
        except BusError as error:
            self._account(request, error)
            raise
        finally:
            self.ready_at = self._clock.monotonic() + self.settings.pause_seconds
        if self._owed:
            self._account(request, None)
        return data

    def _account(self, request: Request, error: BusError | None) -> None:
        if not self._client.matches_replies:
            self._owed.add(_shape(request), self._clock.monotonic())
            if error is None or _is_final_refusal(error):
                self._owed.settle(_shape(request), refused=error is not None)

    def _wait_for_pause(self) -> None:
        if self.settings.pause_seconds or self.quiet_seconds:
            left_seconds = max(self.ready_at - self._clock.monotonic(), self.quiet_seconds)
            if left_seconds > 0:
                self._clock.sleep(left_seconds)
