"""Answers the Modbus requests to the loop node.

Input registers 0 to 7 hold the four currents in mA as float32, with NaN for no reading. Registers 8 to 11
hold their NAMUR NE 43 states. Coils 0 and 1 are the zero and span relays. See docs/gateway/loop-node.md.
"""

import struct

from loops import Loop, ne43_state
from relay import Relay

_READ_COILS, _READ_INPUT_REGISTERS, _WRITE_COIL = 1, 4, 5
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_COIL_ON, _COIL_OFF = 0xFF00, 0x0000
_MAX_COILS, _MAX_REGISTERS = 2000, 125  # in one read, by the Modbus specification
_NAN = b"\x7f\xc0\x00\x00"


def answer(request: bytes, loops: list[Loop], relays: list[Relay]) -> bytes:
    """Carry out a request and return the reply. Both are a function code and data, without address or CRC."""
    function = request[0]
    if function not in (_READ_COILS, _READ_INPUT_REGISTERS, _WRITE_COIL):
        return _exception(function, _ILLEGAL_FUNCTION)
    if len(request) != 5:
        return _exception(function, _ILLEGAL_VALUE)
    address, quantity = struct.unpack(">HH", request[1:])
    if function == _READ_INPUT_REGISTERS:
        return _read_input_registers(address, quantity, loops)
    if function == _READ_COILS:
        return _read_coils(address, quantity, relays)
    return _write_coil(address, quantity, relays)


def _read_input_registers(first: int, count: int, loops: list[Loop]) -> bytes:
    currents = [_encode_current(loop.current_ma) for loop in loops]
    states = [struct.pack(">H", ne43_state(loop.current_ma)) for loop in loops]
    registers = b"".join(currents + states)
    if not 1 <= count <= _MAX_REGISTERS:
        return _exception(_READ_INPUT_REGISTERS, _ILLEGAL_VALUE)
    if 2 * (first + count) > len(registers):
        return _exception(_READ_INPUT_REGISTERS, _ILLEGAL_ADDRESS)
    return bytes([_READ_INPUT_REGISTERS, 2 * count]) + registers[2 * first : 2 * (first + count)]


def _encode_current(current_ma: float | None) -> bytes:
    if current_ma is None:
        return _NAN
    return struct.pack(">f", current_ma)


def _read_coils(first: int, count: int, relays: list[Relay]) -> bytes:
    if not 1 <= count <= _MAX_COILS:
        return _exception(_READ_COILS, _ILLEGAL_VALUE)
    if first + count > len(relays):
        return _exception(_READ_COILS, _ILLEGAL_ADDRESS)
    return bytes([_READ_COILS, 1, sum(1 << bit for bit in range(count) if relays[first + bit].is_on)])


def _write_coil(coil: int, value: int, relays: list[Relay]) -> bytes:
    if value not in (_COIL_ON, _COIL_OFF):
        return _exception(_WRITE_COIL, _ILLEGAL_VALUE)
    if coil >= len(relays):
        return _exception(_WRITE_COIL, _ILLEGAL_ADDRESS)
    relays[coil].switch(value == _COIL_ON)
    return struct.pack(">BHH", _WRITE_COIL, coil, value)


def _exception(function: int, code: int) -> bytes:
    return bytes([function | 0x80, code])
