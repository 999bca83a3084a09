"""Modbus RTU framing for one device on a shared bus.

Bytes are collected until the line has been silent for 3.5 characters. They are accepted as a request if they
have this device's address and a correct CRC.
"""

import struct

_MAX_FRAME_BYTES = 256
_PLAIN_REQUEST_BYTES = 8  # functions 1 to 6
_BITS_PER_CHARACTER = 11


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        lowest_bit = crc & 1
        crc >>= 1
        if lowest_bit:
            crc ^= 0xA001  # the Modbus polynomial, bit-reversed
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def _crc(data: bytes) -> int:
    """Return the Modbus CRC-16. It is zero for an intact frame that includes its CRC."""
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


class RtuLink:
    """Finds this device's requests in the received bytes, and frames its replies."""

    def __init__(self, address: int, baudrate: int) -> None:
        if address not in range(1, 248):
            raise ValueError("ADDRESS must be 1 to 247")
        if not 1200 <= baudrate <= 115200:
            raise ValueError("BAUDRATE must be 1200 to 115200")
        self._address = address
        # 3.5 characters or 1.75 ms, rounded up, plus 1 ms for the resolution of the clock.
        self._gap_ms = max(3500 * _BITS_PER_CHARACTER // baudrate, 1) + 2
        self._buffer = b""
        self._quiet_ms = 0

    def request(self, received: bytes, elapsed_ms: int) -> bytes | None:
        """Take in new bytes. Once a request to this device is complete, return its function code and data."""
        if received:
            self._buffer = (self._buffer + received)[-_MAX_FRAME_BYTES:]
            self._quiet_ms = 0
        elif self._buffer:
            self._quiet_ms += elapsed_ms
            if self._quiet_ms >= self._gap_ms:
                data, self._buffer = self._buffer, b""
                return self._extract_request(data)
        return None

    def frame(self, reply: bytes) -> bytes:
        """Return a reply with the device's address before it and the CRC after it."""
        body = bytes([self._address]) + reply
        return body + struct.pack("<H", _crc(body))

    def _extract_request(self, data: bytes) -> bytes | None:
        # When an RS-485 driver releases a line that has no bias resistors, an extra zero byte can appear.
        if len(data) > _PLAIN_REQUEST_BYTES and data[1] <= 6 and not any(data[_PLAIN_REQUEST_BYTES:]):
            data = data[:_PLAIN_REQUEST_BYTES]
        if self._is_request(data):
            return data[1:-2]
        # Try the last bytes alone. Noise may come before a request, or a pause for garbage collection may
        # have hidden the gap after the previous frame.
        tail = data[-_PLAIN_REQUEST_BYTES:]
        if self._is_request(tail) and _crc(data) != 0:
            return tail[1:-2]
        return None

    def _is_request(self, frame: bytes) -> bool:
        return len(frame) >= 4 and frame[0] == self._address and frame[1] < 0x80 and _crc(frame) == 0
