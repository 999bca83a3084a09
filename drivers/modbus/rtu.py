"""Modbus RTU through minimalmodbus, on a serial port or a TCP connection."""

import struct
import time
from typing import TYPE_CHECKING, cast

import minimalmodbus

from config.bus import BIT_TABLES, Table
from drivers.modbus.links import Link
from drivers.modbus.protocol import READ_FUNCTION, BusError, crc16, hex_bytes
from drivers.quality import Quality

if TYPE_CHECKING:
    import serial

_EXCEPTION_BYTES = 5
_QUIET_SECONDS = 0.02  # longer than a USB adapter holds bytes back
_LONGEST_FRAME_BYTES = 256


class _FramedPort:
    """The port that minimalmodbus sees. It knows where a frame ends, which a plain port does not."""

    is_open = True

    def __init__(self, link: Link) -> None:
        self._link = link
        self._request = b""
        self.port = link.bus.endpoint
        self.baudrate = link.bus.baudrate
        self.timeout = 0.0
        self.received = b""

    def open(self) -> None:
        self._link.ensure_open(self.timeout)

    def close(self) -> None:
        self._link.close()

    def write(self, request: bytes) -> None:
        self.open()
        if self._link.receive(0):
            self._drain()
        self._request = request
        self._link.send(request)

    def read(self, size: int) -> bytes:
        deadline = time.monotonic() + self.timeout
        request, self.received = self._request, b""
        if self._link.bus.local_echo:
            self._fill(len(request), deadline)
            if not self.received.startswith(request):
                raise self.damaged("local_echo is set, but the request did not come back; remove it")
            self.received = self.received[len(request) :]
        self._skip_other_devices(deadline)
        if not self.received:
            text = f"no reply in {self.timeout:.2f} s; check power, wiring, address, baudrate and parity"
            raise BusError(Quality.TIMEOUT, text)
        refusal = self.received[:_EXCEPTION_BYTES]
        if refusal[:2] == bytes((request[0], request[1] | 0x80)) and len(refusal) == 5 and not crc16(refusal):
            raise BusError.refusal(refusal[2])
        self._fill(size, deadline)
        # Bytes after the frame mean a second speaker. A lone 0x00 is only the line being let go.
        if len(self.received) < size or self.received[size:] not in (b"", b"\0"):
            raise self.damaged("the reply has the wrong length; check for two devices at one address")
        return self.received[:size]

    def damaged(self, otherwise: str) -> BusError:
        seen = self.received + self._drain()
        if seen.startswith(self._request) and not self._link.bus.local_echo:
            otherwise = (
                "the reply repeats the request, so the adapter echoes; set local_echo = true for the bus"
            )
        elif seen.startswith(b"\0"):
            otherwise = "a stray 0x00 leads the reply; check the line's biasing resistors"
        return BusError(
            Quality.BAD_FRAME, f"{otherwise} (sent {hex_bytes(self._request)}, got {hex_bytes(seen)})"
        )

    def _fill(self, size: int, deadline: float) -> None:
        while len(self.received) < size and (data := self._link.receive(deadline - time.monotonic())):
            self.received += data

    def _skip_other_devices(self, deadline: float) -> None:
        """Another device's late reply should not cost this one its sample."""
        self._fill(_EXCEPTION_BYTES, deadline)
        while len(self.received) >= _EXCEPTION_BYTES and self.received[0] not in (0, self._request[0]):
            function = self.received[1]
            size = _EXCEPTION_BYTES if function & 0x80 else 5 + self.received[2] if function <= 4 else 8
            self._fill(size, deadline)
            if crc16(self.received[:size]) or time.monotonic() > deadline:
                return
            self.received = self.received[size:]
            self._fill(_EXCEPTION_BYTES, deadline)

    def _drain(self) -> bytes:
        """Waits for silence, but no longer than a frame can last: noise may never end."""
        bus = self._link.bus
        deadline = time.monotonic() + _LONGEST_FRAME_BYTES * bus.character_seconds
        drained = b""
        while data := self._link.receive(max(_QUIET_SECONDS, bus.silence_seconds)):
            drained = (drained + data)[:_LONGEST_FRAME_BYTES]
            if time.monotonic() > deadline:
                break
        return drained


class RtuClient:
    matches_replies = False

    def __init__(self, link: Link) -> None:
        self._port = _FramedPort(link)
        self._instrument = minimalmodbus.Instrument(cast("serial.Serial", self._port), 1)
        self._instrument.clear_buffers_before_each_transaction = False  # the port drains for itself

    def read(self, address: int, table: Table, start: int, count: int, timeout_seconds: float) -> bytes:
        self._instrument.address, self._port.timeout = address, timeout_seconds
        try:
            if table in BIT_TABLES:
                return bytes(self._instrument.read_bits(start, count, READ_FUNCTION[table]))
            return struct.pack(
                f">{count}H", *self._instrument.read_registers(start, count, READ_FUNCTION[table])
            )
        except (minimalmodbus.ModbusException, ValueError):
            raise self._damaged() from None

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        self._instrument.address, self._port.timeout = address, timeout_seconds
        try:
            if table == "coil":
                self._instrument.write_bit(register, value, functioncode=5)
            else:
                self._instrument.write_register(register, value, functioncode=6)
        except (minimalmodbus.ModbusException, ValueError):
            raise self._damaged() from None

    def close(self) -> None:
        self._port.close()

    def _damaged(self) -> BusError:
        if crc16(self._port.received):
            return self._port.damaged(
                "the reply is damaged; check termination, shielding, baudrate and parity"
            )
        return self._port.damaged("the reply answers another request; raise timeout_seconds")
