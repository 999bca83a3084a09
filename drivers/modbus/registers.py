"""Converts between numbers and the bytes of Modbus registers, for every value type and byte order.

The bytes of every value are first rearranged into big-endian order, which loses no information.
"""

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
    """Return the position on the wire of each byte of a value, most significant byte first.

    The permutation is its own inverse, so it serves for both decoding and encoding.
    """
    words = range(REGISTER_COUNT[value_type])
    word_order = reversed(words) if order in ("CDAB", "DCBA") else words
    byte_order = (1, 0) if order in ("BADC", "DCBA") else (0, 1)
    return tuple(2 * word + byte for word in word_order for byte in byte_order)


def decode(wire: bytes, value_type: ValueType, order: Order | None) -> float:
    """Return the number in these register bytes. Invalid binary-coded decimal (BCD) gives NaN."""
    big_endian = bytes(wire[position] for position in byte_positions(value_type, order))
    if value_type.startswith("bcd"):
        digits = big_endian.hex()
        return int(digits) if digits.isdigit() else math.nan
    value: float = struct.unpack(">" + STRUCT_CODE[value_type], big_endian)[0]
    return value


def encode(value: float, value_type: ValueType, order: Order | None) -> bytes:
    """Return the register bytes of a number. Raise ValueError or OverflowError if the type cannot hold it."""
    try:
        number = value if value_type.startswith("float") else round(value)
        if value_type.startswith("bcd"):
            number = int(str(number), 16)
        big_endian = struct.pack(">" + STRUCT_CODE[value_type], number)
    except struct.error as error:
        raise ValueError(str(error)) from None
    return bytes(big_endian[position] for position in byte_positions(value_type, order))


def value_offset(value_type: ValueType, register_bytes: int) -> int:
    """Return the byte at which a value begins in its first register.

    It is 0, except for a 16-bit value in a 32-bit register, which lies in the low half.
    """
    return max(register_bytes - 2 * REGISTER_COUNT[value_type], 0)
