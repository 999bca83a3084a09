"""The parts of Modbus that all kinds of bus share: the client interface, its error, requests and the CRC."""

import struct
from typing import Protocol

from config.bus import BIT_TABLES, Table
from drivers.quality import Quality

READ_FUNCTION: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
READ_TABLE = {function: table for table, function in READ_FUNCTION.items()}
CONVERTER_CODES = (10, 11)  # the exception codes by which a converter reports a device that does not answer
_EXCEPTIONS = {
    1: "illegal function; check the table",
    2: "illegal data address; check the register, which counts from 0 here",
    3: "illegal data value; check the type, or lower max_registers",
    4: "device failure; look at the instrument",
    5: "acknowledge; the device needs longer, so set pause_seconds",
    6: "device busy; set pause_seconds",
    10: "gateway path unavailable; check the converter's settings",
    11: "the converter's target does not answer; check its address and wiring",
}


class BusError(Exception):
    """A Modbus request failed. The text says why and what to do. The affected samples get `quality`."""

    def __init__(self, quality: Quality, text: str, exception_code: int = 0) -> None:
        super().__init__(text)
        self.quality = quality
        self.exception_code = exception_code  # 0 unless there was a Modbus exception reply
        # Whether the device itself answered, and not a converter in its place.
        self.was_answered = quality == Quality.REFUSED and exception_code not in CONVERTER_CODES
        self.may_repeat = False  # a connection that had worked was closed, so a new one may work

    @classmethod
    def refusal(cls, code: int) -> "BusError":
        """Return the error for a Modbus exception reply with this code."""
        meaning = _EXCEPTIONS.get(code, "see the device's manual")
        return cls(Quality.REFUSED, f"refused with exception {code}: {meaning}", code)

    @classmethod
    def wrong_length(cls, reply: bytes, got_bytes: int, wanted_bytes: int) -> "BusError":
        """Return the error for an undamaged reply from the right device that has the wrong amount of data."""
        advice = "the reply answers another request; check the address, or raise timeout_seconds"
        if got_bytes and got_bytes == 2 * wanted_bytes:
            advice = "the reply has four bytes to a register; set register_bits = 32 for the device"
        elif got_bytes and 2 * got_bytes == wanted_bytes:
            advice = "the reply has half the length asked for; check the device's register_bits"
        error = cls(Quality.BAD_FRAME, f"{advice} (got {hex_bytes(reply)})")
        error.was_answered = True
        return error


class Client(Protocol):
    """The connection to one bus. `read` and `write` reopen it if necessary, and raise BusError on failure."""

    # Whether each reply identifies its request, so that a late reply cannot be mistaken for another.
    matches_replies: bool

    def read(
        self,
        address: int,
        table: Table,
        start: int,
        count: int,
        timeout_seconds: float,
        register_bytes: int = 2,
    ) -> bytes:
        """Return each register's bytes as they were transmitted, or one byte (0 or 1) for each bit."""

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        """Write one coil or one holding register."""

    def close(self) -> None: ...


def data_bytes(table: Table, count: int, register_bytes: int = 2) -> int:
    """Return the number of data bytes in the reply to a read of `count` registers or bits."""
    return (count + 7) // 8 if table in BIT_TABLES else register_bytes * count


def read_request(table: Table, start: int, count: int) -> bytes:
    """Return the protocol data unit (PDU) of a read: the request without address and checksum."""
    return struct.pack(">BHH", READ_FUNCTION[table], start, count)


def write_request(table: Table, register: int, value: int) -> bytes:
    """Return the PDU that writes a single coil (function 5) or a single register (function 6)."""
    if table == "coil":
        return struct.pack(">BHH", 5, register, 0xFF00 * value)
    return struct.pack(">BHH", 6, register, value)


def unpack_data(table: Table, count: int, data: bytes) -> bytes:
    """Expand a reply's packed bits to one byte each. Register data is returned unchanged."""
    if table in BIT_TABLES:
        return bytes(data[index // 8] >> index % 8 & 1 for index in range(count))
    return data


def hex_bytes(data: bytes) -> str:
    """Return the first 24 bytes in hexadecimal, for an error message."""
    text = data[:24].hex(" ").upper()
    if len(data) > 24:
        text += " …"
    return text


def _crc_entry(value: int) -> int:
    for _ in range(8):
        value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return value


_CRC_TABLE = [_crc_entry(byte) for byte in range(256)]


def crc16(data: bytes) -> int:
    """Return the CRC-16/MODBUS of the data. It is 0 for an undamaged frame that includes its CRC."""
    crc = 0xFFFF
    for byte in data:
        crc = (crc >> 8) ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


def with_crc(body: bytes) -> bytes:
    """Return the RTU frame: the body followed by its CRC, low byte first."""
    return body + crc16(body).to_bytes(2, "little")
