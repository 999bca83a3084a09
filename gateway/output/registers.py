"""The register map of the Modbus output, and the reply to each request. This module does no I/O.

The map begins with a block for the gateway, followed by one block for each channel.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from config.bus import REGISTER_COUNT, ValueType
from config.output import ModbusOutput
from drivers.modbus.registers import encode
from drivers.quality import FIRST_EXCLUDED, Quality
from gateway.averaging.samples import Sample
from gateway.health.problems import Problem

# Control systems are programmed against these numbers: add to them, and move nothing.
MAP_VERSION = 1
FIRST_CHANNEL_REGISTER = 20
CHANNEL_REGISTERS = 10
# The bits of the `alarms` register from bit 0 upwards, each with the alarm areas that set it.
ALARM_BITS = {
    "instruments": ("device", "bus"),
    "readings": ("channel", "no_value", "plant", "coverage"),
    "checks": ("qal3", "check", "overdue", "qal2", "due", "valve", "step"),
    "storage": ("disk",),
    "clock": ("clock",),
    "uplink": ("uplink", "certificate"),
    "maintenance": ("maintenance", "shutdown"),
    "other": (),
}
_LEVELS = {"notice": 0, "warning": 1, "failure": 2}
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _DEVICE_FAILURE = 1, 2, 3, 4
_LARGEST_FLOAT32 = 3.4e38

# The name, type and description of each value, in the order of the registers.
_GATEWAY_ENTRIES: tuple[tuple[str, ValueType, str], ...] = (
    ("map_version", "uint16", f"{MAP_VERSION}"),
    ("heartbeat", "uint16", "counts samples, and wraps"),
    ("relay", "uint16", "1 while the alarm relay says all is well"),
    ("alarm_level", "uint16", "0 none, 1 warning, 2 failure"),
    ("alarms", "uint16", ", ".join(f"bit {bit} {name}" for bit, name in enumerate(ALARM_BITS))),
    ("operating", "uint16", "0 while the plant is known to be stopped"),
    ("time", "uint32", "of the latest sample, in seconds since 1970 UTC"),
    ("mean_end", "uint32", "the end of the means' period; 0 before the first"),
    ("test_value", "float32", "123456, to check the byte order"),
)
_CHANNEL_ENTRIES: tuple[tuple[str, ValueType, str], ...] = (
    ("value", "float32", "the latest sample; NaN if there is none"),
    ("usable", "uint16", "1 if that sample is good enough for a mean"),
    ("quality", "uint16", "that sample's quality code; 0 is good"),
    ("mean", "float32", "the last period's mean; NaN if there is none"),
    ("mean_valid", "uint16", "1 if that mean has enough samples"),
    ("coverage", "uint16", "valid samples in that mean, in % of those expected"),
    ("calibrated_mean", "float32", "that mean with the QAL2 function applied; NaN without one"),
)


class RegisterEntry(NamedTuple):
    """One value in the register map. `channel` is None for a value of the gateway itself."""

    register: int
    type: ValueType
    channel: str | None
    name: str
    meaning: str


class OutputValues(NamedTuple):
    """The values that the sampling thread passes to the output's thread. They are not changed afterwards."""

    heartbeat: int
    time_ms: int
    names: Sequence[str]  # of the channels, in the order of `sample`
    sample: Sample | None
    problems: Sequence[Problem]
    relay_ok: bool
    record: dict[str, Any]  # the last hourly record, or empty
    record_end_ms: int


def register_map(output: ModbusOutput) -> Iterator[RegisterEntry]:
    """Yield every value of the map, in the order of the registers."""
    channel_blocks = [
        (FIRST_CHANNEL_REGISTER + CHANNEL_REGISTERS * n, name) for n, name in enumerate(output.channels)
    ]
    for register, channel in [(0, None), *channel_blocks]:
        entries = _GATEWAY_ENTRIES if channel is None else _CHANNEL_ENTRIES
        for name, value_type, meaning in entries:
            yield RegisterEntry(register, value_type, channel, name, meaning)
            register += REGISTER_COUNT[value_type]


def register_image(output: ModbusOutput, state: OutputValues) -> bytes:
    """Return the contents of all registers, two bytes each. Unused registers are 0."""
    values = {None: _gateway_values(state)} | {name: _channel_values(state, name) for name in output.channels}
    data = bytearray(2 * (FIRST_CHANNEL_REGISTER + CHANNEL_REGISTERS * len(output.channels)))
    for register, value_type, channel, name, _ in register_map(output):
        value = values[channel][name]
        if value is None or (value_type == "float32" and abs(value) > _LARGEST_FLOAT32):
            value = math.nan
        order = output.order if REGISTER_COUNT[value_type] > 1 else None
        wire = encode(value, value_type, order)
        data[2 * register : 2 * register + len(wire)] = wire
    return bytes(data)


def answer(request: bytes, data: bytes | None) -> bytes:
    """Return the reply to a request. Both are without address and checksum.

    `data` comes from `image`, and is None while there is no recent sample. Only reads of holding or input
    registers (functions 3 and 4) are served. All other requests get an exception reply.
    """
    if request[0] not in (3, 4):
        return _exception_reply(request, _ILLEGAL_FUNCTION)
    if len(request) != 5:
        return _exception_reply(request, _ILLEGAL_VALUE)
    start, count = struct.unpack(">HH", request[1:])
    if not 1 <= count <= 125:
        return _exception_reply(request, _ILLEGAL_VALUE)
    if data is None:
        return _exception_reply(request, _DEVICE_FAILURE)
    if 2 * (start + count) > len(data):
        return _exception_reply(request, _ILLEGAL_ADDRESS)
    return bytes((request[0], 2 * count)) + data[2 * start : 2 * (start + count)]


def _exception_reply(request: bytes, code: int) -> bytes:
    return bytes((request[0] | 0x80, code))


def _alarm_bit(area: str) -> int:
    """Return the bit of the `alarms` register for an alarm area. The last bit is for all other areas."""
    for bit, areas in enumerate(ALARM_BITS.values()):
        if area in areas:
            return bit
    return len(ALARM_BITS) - 1


def _gateway_values(state: OutputValues) -> dict[str, Any]:
    areas = {problem.key.partition(".")[0] for problem in state.problems}
    bits = {_alarm_bit(area) for area in areas}
    return {
        "map_version": MAP_VERSION,
        "heartbeat": state.heartbeat % 65_536,
        "relay": state.relay_ok,
        "alarm_level": max((_LEVELS[problem.level] for problem in state.problems), default=0),
        "alarms": sum(1 << bit for bit in bits),
        "operating": not (state.sample and state.sample.stopped),
        "time": state.time_ms // 1000 % 2**32,
        "mean_end": state.record_end_ms // 1000 % 2**32,
        "test_value": 123_456.0,
    }


def _channel_values(state: OutputValues, name: str) -> dict[str, Any]:
    value, quality = math.nan, int(Quality.MISSING)
    if state.sample and name in state.names:
        index = state.names.index(name)
        value, quality = state.sample.values[index], state.sample.qualities[index]
    channel_record = state.record.get("channels", {}).get(name, {})
    coverage_percent = 0
    if channel_record.get("expected"):
        coverage_percent = 100 * channel_record["count"] // channel_record["expected"]
    return {
        "value": value,
        "usable": quality < FIRST_EXCLUDED,
        "quality": quality,
        "mean": channel_record.get("mean"),
        "mean_valid": channel_record.get("valid", False),
        "coverage": coverage_percent,
        "calibrated_mean": channel_record.get("calibrated_mean"),
    }
