"""The Modbus TCP client. It needs only four read and two write functions, so it uses no library."""

import struct
import time

from config.bus import Table
from drivers.modbus.links import Link
from drivers.modbus.protocol import (
    CONVERTER_CODES,
    BusError,
    data_bytes,
    hex_bytes,
    read_request,
    unpack_data,
    write_request,
)
from drivers.quality import Quality

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes to follow, unit


class TcpClient:
    """The `Client` for Modbus TCP, to a device or to a serial-to-TCP converter."""

    # The transaction id cannot be trusted: a converter may put the latest id on a late serial reply.
    matches_replies = False

    def __init__(self, link: Link) -> None:
        self._link = link
        self._transaction = 0
        self._received = b""
        self._heard_at = time.monotonic()
        self._silent_units: set[int] = set()  # unit ids that the converter last reported as not answering

    def read(
        self,
        address: int,
        table: Table,
        start: int,
        count: int,
        timeout_seconds: float,
        register_bytes: int = 2,
    ) -> bytes:
        request = read_request(table, start, count)
        size = data_bytes(table, count, register_bytes)
        reply = self._exchange(address, request, bytes((request[0], size & 0xFF)), 2 + size, timeout_seconds)
        return unpack_data(table, count, reply[2:])

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        request = write_request(table, register, value)
        self._exchange(address, request, request, len(request), timeout_seconds)

    def close(self) -> None:
        self._link.close()
        self._received = b""

    def _exchange(
        self, address: int, request: bytes, reply_start: bytes, size: int, timeout_seconds: float
    ) -> bytes:
        """Send a request, and return the reply that begins with `reply_start` and has `size` bytes.

        Any other reply is treated as a late reply and skipped. An exception reply raises BusError.
        """
        self._transaction = (self._transaction + 1) % 65_536
        mismatched_reply = b""
        deadline = time.monotonic() + self._link.bus.gap_seconds + timeout_seconds
        try:
            self._await_free_line(timeout_seconds)
            self._link.send(_HEADER.pack(self._transaction, 0, len(request) + 1, address) + request)
            while True:
                transaction, unit, reply = self._next_frame(deadline)
                if (transaction, unit) == (self._transaction, address):
                    if reply[0] == request[0] | 0x80 or (
                        len(reply) == size and reply.startswith(reply_start)
                    ):
                        break
                    mismatched_reply = reply
        except BusError as error:
            # After an incomplete frame the start of the next is unknown, so the connection is closed.
            if error.quality != Quality.TIMEOUT or self._received:
                self.close()
            if error.quality == Quality.TIMEOUT and mismatched_reply:
                raise BusError.wrong_length(mismatched_reply, len(mismatched_reply) - 2, size - 2) from None
            if error.quality == Quality.TIMEOUT and address in self._silent_units:
                text = "the converter says that the unit does not answer; check its power, wiring and address"
                raise BusError(Quality.TIMEOUT, text) from None
            raise
        if reply[0] & 0x80:
            raise BusError.refusal(reply[1])
        return reply

    def _await_free_line(self, timeout_seconds: float) -> None:
        """Connect, wait for the bus's `gap_seconds`, and discard frames that arrive before the request."""
        link = self._link
        gap_seconds = link.bus.gap_seconds
        link.ensure_open(timeout_seconds)
        give_up_at = time.monotonic() + gap_seconds + timeout_seconds
        try:
            while data := link.receive(self._heard_at + gap_seconds - time.monotonic()):
                self._received += data
                self._heard_at = time.monotonic()
                while self._received:
                    self._next_frame(give_up_at)
                if time.monotonic() > give_up_at:
                    break
        except BusError as error:
            if not error.may_repeat:
                raise
            self.close()  # the other end had closed an idle connection
            link.ensure_open(timeout_seconds)

    def _next_frame(self, deadline: float) -> tuple[int, int, bytes]:
        """Receive one frame, and return its transaction id, its unit id and the reply in it."""
        self._receive_at_least(_HEADER.size, deadline)
        transaction, protocol, length, unit = _HEADER.unpack_from(self._received)
        if protocol != 0 or not 3 <= length <= 254:
            advice = 'try kind = "rtu-over-tcp"'
            raise BusError(
                Quality.BAD_FRAME, f"the reply is not Modbus TCP ({hex_bytes(self._received)}); {advice}"
            )
        self._receive_at_least(6 + length, deadline)
        reply = self._received[_HEADER.size : 6 + length]
        self._received = self._received[6 + length :]
        if reply[0] & 0x80 and reply[1] in CONVERTER_CODES:
            self._silent_units.add(unit)
        else:
            self._silent_units.discard(unit)
        return transaction, unit, reply

    def _receive_at_least(self, size: int, deadline: float) -> None:
        while len(self._received) < size:
            left_seconds = deadline - time.monotonic()
            data = b"" if left_seconds < 0 else self._link.receive(left_seconds)
            if not data:
                raise BusError(
                    Quality.TIMEOUT, "no reply in time; check the address, or raise timeout_seconds"
                )
            self._received += data
            self._heard_at = time.monotonic()
