"""Modbus TCP. The four reads and two writes are too little to install a library for."""

import struct
import time

from config.bus import BIT_TABLES, Table
from drivers.modbus.links import Link
from drivers.modbus.protocol import READ_FUNCTION, BusError, data_bytes, hex_bytes
from drivers.quality import Quality

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes to follow, unit


class TcpClient:
    matches_replies = True

    def __init__(self, link: Link) -> None:
        self._link = link
        self._transaction = 0
        self._received = b""

    def read(self, address: int, table: Table, start: int, count: int, timeout_seconds: float) -> bytes:
        reply = self._exchange(
            address, struct.pack(">BHH", READ_FUNCTION[table], start, count), timeout_seconds
        )
        size = data_bytes(table, count)
        if len(reply) != 2 + size or reply[1] != size:
            raise self._mismatch(reply)
        if table in BIT_TABLES:
            return bytes(reply[2 + index // 8] >> index % 8 & 1 for index in range(count))
        return reply[2:]

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        function, word = (5, 0xFF00 * value) if table == "coil" else (6, value)
        request = struct.pack(">BHH", function, register, word)
        if (reply := self._exchange(address, request, timeout_seconds)) != request:
            raise self._mismatch(reply)

    def close(self) -> None:
        self._link.close()
        self._received = b""

    def _exchange(self, address: int, request: bytes, timeout_seconds: float) -> bytes:
        deadline = time.monotonic() + timeout_seconds
        self._transaction = (self._transaction + 1) % 65_536
        try:
            self._link.ensure_open(timeout_seconds)
            self._link.send(_HEADER.pack(self._transaction, 0, len(request) + 1, address) + request)
            transaction = None
            while transaction != self._transaction:  # any other is a late reply
                transaction, unit, reply = self._next_frame(deadline)
        except BusError as error:
            # After half a frame nobody can tell where the next one begins.
            if error.quality != Quality.TIMEOUT or self._received:
                self.close()
            raise
        if unit != address or reply[0] & 0x7F != request[0]:
            raise self._mismatch(reply)
        if reply[0] & 0x80:
            raise BusError.refusal(reply[1])
        return reply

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
        return transaction, unit, reply

    def _fill(self, size: int, deadline: float) -> None:
        while len(self._received) < size:
            left_seconds = deadline - time.monotonic()
            if left_seconds < 0 or not (data := self._link.receive(left_seconds)):
                raise BusError(
                    Quality.TIMEOUT, "no reply in time; check the address, or raise timeout_seconds"
                )
            self._received += data

    def _mismatch(self, reply: bytes) -> BusError:
        self.close()
        return BusError(
            Quality.BAD_FRAME, f"the reply does not fit the request ({hex_bytes(reply)}); check the address"
        )
