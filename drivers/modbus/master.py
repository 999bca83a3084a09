"""Sends requests in such a way that the reply to another request cannot be mistaken for the answer.

A reply shows only its table and its length (its shape), and there are two ways to get a wrong one.

A late reply to one of our earlier requests may have the same shape. The master then first sends a probe: a
read of another length. A device answers in order, so after the probe's reply the older reply can no longer
come.

A second master on the line may get replies of the same shape. The master then pads its request with a few
extra registers, so that the reply has a length of its own, and discards the extra data.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from config.bus import BIT_TABLES, Bus, Device, Table, max_registers_per_request
from drivers.clock import Clock
from drivers.modbus.line_monitor import LineMonitor, ReplySignature
from drivers.modbus.outstanding import OutstandingReplies, ReplyShape
from drivers.modbus.plan import Request, timeout_seconds, wire_seconds
from drivers.modbus.protocol import READ_FUNCTION, BusError, Client, data_bytes
from drivers.quality import Quality

_MIN_WAIT_SECONDS = 0.02
_DEFERRED_CODES = (5, 11)  # exceptions after which the real reply may still come
_MAX_PADDING = 2  # registers, or bytes of bits
_TRIES_FOR_PADDING = 3


def _is_final_refusal(error: BusError) -> bool:
    """Return whether the error is an exception reply after which no other reply will come."""
    return error.quality == Quality.REFUSED and error.exception_code not in _DEFERRED_CODES


def _shape(request: Request) -> ReplyShape:
    return ReplyShape(request.table, data_bytes(request.table, request.size, request.register_bytes))


@dataclass(eq=False)
class DeviceState:
    """The state that the master keeps for one device."""

    settings: Device
    planned: list[Request] = field(default_factory=list)  # its requests in each scan cycle
    failures: int = 0  # consecutive scan cycles in which it did not answer
    ready_at: float = -math.inf  # when its `pause_seconds` end, on the monotonic clock
    quiet_seconds: float = 0.0  # silence before each request, in addition to that of the bus
    has_refused: bool = False  # it has sent an exception reply
    owed: OutstandingReplies = field(default_factory=OutstandingReplies)  # replies that it may still send
    padding_failures: Counter[Request] = field(default_factory=Counter)  # for each padded request


def _signature(device: DeviceState, request: Request) -> ReplySignature:
    return ReplySignature(device.settings.address, READ_FUNCTION[request.table], _shape(request).data_bytes)


class Master:
    """Reads from and writes to the devices on one bus. It is the base class of `Poller`.

    In all methods, `limit_seconds` is the timeout of one request, and `deadline` is the time on the monotonic
    clock by which all requests must have ended.
    """

    def __init__(self, bus: Bus, client: Client, clock: Clock) -> None:
        self.client = client
        self._bus, self._clock = bus, clock
        self._line_monitor: LineMonitor | None = getattr(client, "neighbours", None)

    def _read(self, device: DeviceState, request: Request, limit_seconds: float, deadline: float) -> bytes:
        """Return the requested data. Try once more if a second master may have disturbed the first try."""
        try:
            return self._read_unambiguously(device, request, limit_seconds, deadline)
        except BusError as error:
            if not self._is_worth_repeating(device, request, error):
                raise
        return self._read_unambiguously(device, request, limit_seconds, deadline)

    def _write(self, device: DeviceState, table: Table, register: int, value: int) -> None:
        """Write one coil or register. The reply repeats register and value, so it cannot be mistaken."""
        arguments = device.settings.address, table, register, value, timeout_seconds(self._bus, "holding", 2)
        self._wait_for_pause(device)
        try:
            self.client.write(*arguments)
        except BusError as error:
            if not (error.may_repeat or error.quality == Quality.SECOND_MASTER):
                raise
            self.client.write(*arguments)
        finally:
            device.ready_at = self._clock.monotonic() + device.settings.pause_seconds

    def _read_unambiguously(
        self, device: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> bytes:
        """Return the requested data. Pad the request if a second master gets replies of the same length."""
        if self._is_contested(device, request):
            for padded in self._padded_requests(device, request):
                self._get_in_step(device, padded, limit_seconds, deadline)
                try:
                    data = self._ask_with_retry(device, padded, limit_seconds, deadline)
                except BusError as error:
                    if not _is_final_refusal(error):
                        # Some devices do not answer at all when asked for a register that they lack.
                        if error.quality == Quality.TIMEOUT:
                            device.padding_failures[padded] += 1
                        raise
                    device.padding_failures[padded] = _TRIES_FOR_PADDING
                else:
                    device.padding_failures[padded] = 0
                    bytes_each = len(data) // padded.size
                    offset = bytes_each * (request.start - padded.start)
                    return data[offset:][: bytes_each * request.size]
        self._get_in_step(device, request, limit_seconds, deadline)
        return self._ask_with_retry(device, request, limit_seconds, deadline)

    def _is_contested(self, device: DeviceState, request: Request) -> bool:
        """Return whether a second master gets replies that look like the reply to this request."""
        if self._line_monitor is None or self._line_monitor.second_master is None:
            return False
        return self._line_monitor.is_contested(_signature(device, request))

    def _is_worth_repeating(self, device: DeviceState, request: Request, error: BusError) -> bool:
        """Return whether a second master may have caused the error, and a retry can get a usable reply."""
        if self._line_monitor is None or self._line_monitor.second_master is None:
            return False
        if self._line_monitor.has_unrequested_replies(_signature(device, request)) and not any(
            self._padded_requests(device, request)
        ):
            return False
        may_have_collided = error.quality in (Quality.TIMEOUT, Quality.BAD_FRAME) and not device.failures
        return may_have_collided or error.quality == Quality.SECOND_MASTER

    def _padded_requests(self, device: DeviceState, request: Request) -> Iterator[Request]:
        """Yield slightly longer versions of the request whose replies differ from the second master's."""
        step = 8 if request.table in BIT_TABLES else 1
        max_size = max_registers_per_request(device.settings, request.register_bytes) * step
        for size in range(request.size + step, min(request.size + _MAX_PADDING * step, max_size) + 1, step):
            for start in (request.start, request.start + request.size - size):
                padded = request._replace(start=start, size=size)
                is_possible = (
                    0 <= start <= 65_536 - size and device.padding_failures[padded] < _TRIES_FOR_PADDING
                )
                if is_possible and not self._is_contested(device, padded):
                    yield padded

    def _get_in_step(
        self, device: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> None:
        """Send probes until no late reply with this request's shape can still arrive."""
        if device.owed:
            device.owed.forget_before(self._clock.monotonic() - self._bus.late_reply_seconds)
            while outstanding_shapes := device.owed.up_to(_shape(request)):
                try:
                    self._ask_with_retry(
                        device,
                        self._choose_probe(device, request, outstanding_shapes),
                        limit_seconds,
                        deadline,
                    )
                except BusError as error:
                    if not _is_final_refusal(error):
                        raise

    def _choose_probe(
        self, device: DeviceState, request: Request, outstanding_shapes: set[ReplyShape]
    ) -> Request:
        """Return the shortest read whose reply is unlike any planned, outstanding or other master's reply."""
        if device.has_refused and self._line_monitor and self._line_monitor.second_master:
            # An exception reply for the same table could be meant for the other master.
            other_table: Table = "holding" if request.table == "input" else "input"
            probe = request._replace(table=other_table, size=1)
            if _shape(probe) not in outstanding_shapes:
                return probe
        shapes_in_use = outstanding_shapes | set(map(_shape, device.planned))
        if request.table in BIT_TABLES:
            sizes = range(1, 2000, 8)  # one size for each number of data bytes
        else:
            max_size = 250 // request.register_bytes  # a reply holds at most 250 data bytes
            sizes = range(1, max_size + 1)
        probes = [request._replace(start=min(request.start, 65_536 - size), size=size) for size in sizes]
        candidates = [probe for probe in probes if _shape(probe) != _shape(request)]
        fallback = candidates[0]
        for probe in candidates:
            if _shape(probe) not in shapes_in_use and not self._is_contested(device, probe):
                return probe
        return fallback

    def _ask_with_retry(
        self, device: DeviceState, request: Request, limit_seconds: float, deadline: float
    ) -> bytes:
        """Send the request, and send it again if a TCP connection that had worked was closed."""
        try:
            return self._ask(device, request, limit_seconds, deadline)
        except BusError as error:
            if not error.may_repeat:
                raise
        return self._ask(device, request, limit_seconds, deadline)  # the reply to either try is correct

    def _ask(self, device: DeviceState, request: Request, limit_seconds: float, deadline: float) -> bytes:
        """Send one read request and return its data. Raise BusError if the scan cycle has no time left."""
        _, table, start, count, register_bytes = request
        begins_at = max(self._clock.monotonic() + device.quiet_seconds, device.ready_at)
        left_seconds = deadline - begins_at - self._bus.gap_seconds
        if left_seconds < limit_seconds:
            needed_seconds = _MIN_WAIT_SECONDS + wire_seconds(self._bus, table, count, register_bytes)
            if left_seconds < needed_seconds:
                raise BusError(Quality.OVERRUN, "no time was left in the cycle; see `n2ogw config check`")
        self._wait_for_pause(device)
        # The width is passed only for 32-bit registers, so that a client need not support them.
        width_argument = () if register_bytes == 2 else (register_bytes,)
        try:
            data = self.client.read(
                device.settings.address,
                table,
                start,
                count,
                min(limit_seconds, left_seconds),
                *width_argument,
            )
        except BusError as error:
            device.has_refused |= bool(error.exception_code)
            self._update_outstanding(device, request, error)
            raise
        finally:
            device.ready_at = self._clock.monotonic() + device.settings.pause_seconds
        if device.owed:
            self._update_outstanding(device, request, None)
        return data

    def _update_outstanding(self, device: DeviceState, request: Request, error: BusError | None) -> None:
        """Add the request to the device's outstanding replies, and settle it if it was answered."""
        if not self.client.matches_replies:
            device.owed.add(_shape(request), self._clock.monotonic())
            if error is None or _is_final_refusal(error):
                device.owed.settle(_shape(request), refused=error is not None)

    def _wait_for_pause(self, device: DeviceState) -> None:
        if device.settings.pause_seconds or device.quiet_seconds:
            left_seconds = max(device.ready_at - self._clock.monotonic(), device.quiet_seconds)
            if left_seconds > 0:
                self._clock.sleep(left_seconds)
