"""The output's register map, and the answer to each request. No I/O."""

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
FIRST_CHANNEL_REGISTER, CHANNEL_REGISTERS = 20, 10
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

_GATEWAY: tuple[tuple[str, ValueType, str], ...] = (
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
_CHANNEL: tuple[tuple[str, ValueType, str], ...] = (
    ("value", "float32", "the latest sample; NaN if there is none"),
    ("usable", "uint16", "1 if that sample is good enough for a mean"),
    ("quality", "uint16", "its quality's number; 0 is good"),
    ("mean", "float32", "of the last period; NaN if there is none"),
    ("mean_valid", "uint16", "1 if that mean has enough samples"),
    ("coverage", "uint16", "its share of the expected samples, in %"),
    ("calibrated_mean", "float32", "under the QAL2 function; NaN without one"),
)


class RegisterEntry(NamedTuple):
    register: int
    type: ValueType
    channel: str | None
    name: str
    meaning: str


class OutputValues(NamedTuple):
    """What the sampling thread hands over. It changes none of it afterwards."""

    heartbeat: int
    time_ms: int
    names: Sequence[str]
    sample: Sample | None
    problems: Sequence[Problem]
    relay_ok: bool
    record: dict[str, Any]  # the last hourly one, or empty
    record_end_ms: int


def register_map(output: ModbusOutput) -> Iterator[RegisterEntry]:
    blocks = [
        (FIRST_CHANNEL_REGISTER + CHANNEL_REGISTERS * n, name) for n, name in enumerate(output.channels)
    ]
    for register, channel in [(0, None), *blocks]:
        for name, kind, meaning in _GATEWAY if channel is None else _CHANNEL:
            yield RegisterEntry(register, kind, channel, name, meaning)
            register += REGISTER_COUNT[kind]


def image(output: ModbusOutput, state: OutputValues) -> bytes:
    """Every register's two bytes. Spare registers are 0."""
    values = {None: _gateway_values(state)} | {name: _channel_values(state, name) for name in output.channels}
    data = bytearray(2 * (FIRST_CHANNEL_REGISTER + CHANNEL_REGISTERS * len(output.channels)))
    for register, kind, channel, name, _ in register_map(output):
        value = values[channel][name]
        if value is None or (kind == "float32" and abs(value) > _LARGEST_FLOAT32):
            value = math.nan
        wire = encode(value, kind, output.order if REGISTER_COUNT[kind] > 1 else None)
        data[2 * register : 2 * register + len(wire)] = wire
    return bytes(data)


def answer(request: bytes, data: bytes | None) -> bytes:
    """From a request to its reply, both without address. `data` is None while no fresh sample is at hand."""
    if request[0] not in (3, 4):
        return _refusal(request, _ILLEGAL_FUNCTION)
    start, count = struct.unpack(">HH", request[1:]) if len(request) == 5 else (0, 0)
    if not 1 <= count <= 125:
        return _refusal(request, _ILLEGAL_VALUE)
    if data is None:
        return _refusal(request, _DEVICE_FAILURE)
    if 2 * (start + count) > len(data):
        return _refusal(request, _ILLEGAL_ADDRESS)
    return bytes((request[0], 2 * count)) + data[2 * start : 2 * (start + count)]


def _refusal(request: bytes, code: int) -> bytes:
    return bytes((request[0] | 0x80, code))


def _gateway_values(state: OutputValues) -> dict[str, Any]:
    areas = {problem.key.partition(".")[0] for problem in state.problems}
    bits = {
        next((n for n, own in enumerate(ALARM_BITS.values()) if a in own), len(ALARM_BITS) - 1) for a in areas
    }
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
    hour = state.record.get("channels", {}).get(name, {})
    return {
        "value": value,
        "usable": quality < FIRST_EXCLUDED,
        "quality": quality,
        "mean": hour.get("mean"),
        "mean_valid": hour.get("valid", False),
        "coverage": 100 * hour["count"] // hour["expected"] if hour.get("expected") else 0,
        "calibrated_mean": hour.get("calibrated_mean"),
    }
