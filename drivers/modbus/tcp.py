"""Modbus TCP. The four reads and two writes are too little to install a library for."""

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
    # A converter may put the latest transaction id on whatever its serial line brings next.
    matches_replies = False

    def __init__(self, link: Link) -> None:
        self._link = link
        self._transaction = 0
        self._received = b""
        self._heard_at = time.monotonic()
        self._given_up_on: set[int] = set()  # units of which the converter last said that they do not answer

    def read(
        self,
        address: int,
        table: Table,
        start: int,
        count: int,
        timeout_seconds: float,
        register_bytes: int = 2,
    ) -> bytes:
        request, size = read_request(table, start, count), data_bytes(table, count, register_bytes)
        reply = self._exchange(address, request, bytes((request[0], size & 0xFF)), 2 + size, timeout_seconds)
        return unpack_data(table, count, reply[2:])

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        request = write_request(table, register, value)
        self._exchange(address, request, request, len(request), timeout_seconds)

    def close(self) -> None:
        self._link.close()
        self._received = b""

    def _exchange(
        self, address: int, request: bytes, head: bytes, size: int, timeout_seconds: float
    ) -> bytes:
        """The reply that begins with `head` and has `size` bytes. Any other is taken for a late one."""
        self._transaction, misfit = (self._transaction + 1) % 65_536, b""
        deadline = time.monotonic() + self._link.bus.gap_seconds + timeout_seconds
        try:
            self._await_turn(timeout_seconds)
            self._link.send(_HEADER.pack(self._transaction, 0, len(request) + 1, address) + request)
            while True:
                transaction, unit, reply = self._next_frame(deadline)
                if (transaction, unit) == (self._transaction, address):
                    if reply[0] == request[0] | 0x80 or (len(reply) == size and reply.startswith(head)):
                        break
                    misfit = reply
        except BusError as error:
            # After half a frame nobody can tell where the next one begins.
            if error.quality != Quality.TIMEOUT or self._received:
                self.close()
            if error.quality == Quality.TIMEOUT and misfit:
                raise BusError.misfit(misfit, len(misfit) - 2, size - 2) from None
            if error.quality == Quality.TIMEOUT and address in self._given_up_on:
                text = "the converter says that the unit does not answer; check its power, wiring and address"
                raise BusError(Quality.TIMEOUT, text) from None
            raise
        if reply[0] & 0x80:
            raise BusError.refusal(reply[1])
        return reply

    def _await_turn(self, timeout_seconds: float) -> None:
        """What has come before the request is sent cannot be its reply."""
        link, gap_seconds = self._link, self._link.bus.gap_seconds
        link.ensure_open(timeout_seconds)
        give_up_at = time.monotonic() + gap_seconds + timeout_seconds
        try:
            while data := link.receive(self._heard_at + gap_seconds - time.monotonic()):
                self._received, self._heard_at = self._received + data, time.monotonic()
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
        self._fill(_HEADER.size, deadline)
        transaction, protocol, length, unit = _HEADER.unpack_from(self._received)
        if protocol != 0 or not 3 <= length <= 254:
            advice = 'try kind = "rtu-over-tcp"'
            raise BusError(
                Quality.BAD_FRAME, f"the reply is not Modbus TCP ({hex_bytes(self._received)}); {advice}"
            )
        self._fill(6 + length, deadline)
        reply, self._received = self._received[_HEADER.size : 6 + length], self._received[6 + length :]
        if reply[0] & 0x80 and reply[1] in CONVERTER_CODES:
            self._given_up_on.add(unit)
        else:
            self._given_up_on.discard(unit)
        return transaction, unit, reply

    def _fill(self, size: int, deadline: float) -> None:
        while len(self._received) < size:
            left_seconds = deadline - time.monotonic()
            if left_seconds < 0 or not (data := self._link.receive(left_seconds)):
                raise BusError(
                    Quality.TIMEOUT, "no reply in time; check the address, or raise timeout_seconds"
                )
            self._received, self._heard_at = self._received + data, time.monotonic()
