"""Values in registers. Every value is brought to big-endian bytes, which loses nothing."""

import math
import struct
from functools import cache

from config.bus import REGISTER_COUNT, Order, ValueType

STRUCT_CODE: dict[ValueType, str] = {
    "bit": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d",
    "int64": "q", "uint64": "Q", "bcd16": "H", "bcd32": "I",
}  # fmt: skip


@cache
def byte_positions(value_type: ValueType, order: Order | None) -> tuple[int, ...]:
    """Where on the wire each byte of the value is, most significant first. Its own inverse."""
    words = range(REGISTER_COUNT[value_type])
    word_order = reversed(words) if order in ("CDAB", "DCBA") else words
    byte_order = (1, 0) if order in ("BADC", "DCBA") else (0, 1)
    return tuple(2 * word + byte for word in word_order for byte in byte_order)


def decode(wire: bytes, value_type: ValueType, order: Order | None) -> float:
    big_endian = bytes(wire[position] for position in byte_positions(value_type, order))
    if value_type.startswith("bcd"):
        return int(digits) if (digits := big_endian.hex()).isdigit() else math.nan
    value: float = struct.unpack(">" + STRUCT_CODE[value_type], big_endian)[0]
    return value


def encode(value: float, value_type: ValueType, order: Order | None) -> bytes:
    """Raises ValueError or OverflowError where the type cannot hold the value."""
    try:
        number = value if value_type.startswith("float") else round(value)
        if value_type.startswith("bcd"):
            number = int(str(number), 16)
        big_endian = struct.pack(">" + STRUCT_CODE[value_type], number)
    except struct.error as error:
        raise ValueError(str(error)) from None
    return bytes(big_endian[position] for position in byte_positions(value_type, order))


def value_offset(value_type: ValueType, register_bytes: int) -> int:
    """Where a value begins in its first register: one of 16 bits is the low half of a 32-bit register."""
    return max(register_bytes - 2 * REGISTER_COUNT[value_type], 0)
