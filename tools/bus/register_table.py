"""Formats a reply for `n2ogw read`: each register in every type and byte order, and each channel's value."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, get_args

from config.bus import BIT_TABLES, REGISTER_COUNT, Order, Table, ValueType
from config.site import Channel
from config.text import printable
from drivers.modbus.plan import Request
from drivers.modbus.registers import decode
from tools.bus.access import channel_value

# The first digit of a register number as instrument manuals write it, such as 40001.
_MANUAL_PREFIX: dict[Table, int] = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
_MULTI_REGISTER_TYPES: tuple[ValueType, ...] = ("float32", "int32", "uint32", "float64", "int64")


def interpretations(request: Request, data: bytes, channels: dict[str, Channel]) -> list[dict[str, Any]]:
    """Return a row for each register in the reply `data`, with every way of reading it.

    A row gives the register's number counted from 0, from 1 and as in manuals, its value in each type and
    byte order, and the `channels` that begin at it.
    """
    rows = []
    width = request.register_bytes
    for index in range(request.size):
        register = request.start + index
        remaining_bytes = data[width * index :]
        digits = 4 if register < 9999 else 5
        row: dict[str, Any] = {"register": register, "from_1": register + 1}
        row["manual"] = f"{_MANUAL_PREFIX[request.table]}{register + 1:0{digits}}"
        if request.table in BIT_TABLES:
            row["bit"] = data[index]
        else:
            word = remaining_bytes[width - 2 : width]
            row |= {"hex": remaining_bytes[:width].hex().upper(), "bits": f"{int.from_bytes(word):019_b}"}
            row |= {value_type: decode(word, value_type, None) for value_type in ("uint16", "int16")}
            for value_type in _MULTI_REGISTER_TYPES:
                if len(remaining_bytes) >= 2 * REGISTER_COUNT[value_type]:
                    row[value_type] = {
                        order: decode(remaining_bytes, value_type, order) for order in get_args(Order)
                    }
        rows.append(row)
    for name, channel in channels.items():
        if request.covers(channel.device, channel):
            fields = _channel_fields(name, channel, request, data)
            rows[channel.register - request.start].setdefault("channels", []).append(fields)
    return rows


def reading_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Yield the rows from `interpretations` as text: channels, single registers, and then wider types."""
    channels = [channel for row in rows for channel in row.get("channels", ())]
    yield from map(_channel_line, channels)
    if channels:
        yield ""
    yield from _single_register_lines(rows)
    yield from _multi_register_lines(rows)


def _single_register_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    keys = [key for key in rows[0] if key not in (*_MULTI_REGISTER_TYPES, "channels")]
    header = {key: key.replace("_", " ") for key in keys}
    widths = dict.fromkeys(keys, 9) | {"bits": 21}
    for row in [header, *rows]:
        yield "".join(f"{row[key]:>{widths[key]}}" for key in keys)


def _multi_register_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    if "float32" in rows[0]:
        yield "\n" + f"{'register':>9} {'type':<8}" + "".join(f"{order:>15}" for order in get_args(Order))
    for row, value_type in product(rows, _MULTI_REGISTER_TYPES):
        if value_type in row:
            cells = "".join(map(_number_cell, row[value_type].values()))
            yield f"{row['register']:>9} {value_type:<8}{cells}"


def _number_cell(value: float) -> str:
    if isinstance(value, float) or abs(value) >= 1e13:
        return f"{value:>15.7g}"
    return f"{value:>15}"


def _channel_fields(name: str, channel: Channel, request: Request, data: bytes) -> dict[str, Any]:
    raw, exponent, value, quality = channel_value(channel, request, data)
    fields = {"name": name, "value": value, "unit": channel.unit, "quality": quality.name.lower(), "raw": raw}
    if channel.exponent_register is not None:
        fields["exponent"] = exponent
    if channel.loop_range and not math.isnan(value):
        fields["current_ma"] = raw * 10.0**exponent * channel.scale + channel.offset
    return fields


def _channel_line(channel: dict[str, Any]) -> str:
    amount = "no value"
    if not math.isnan(channel["value"]):
        amount = f"{channel['value']:.7g} {channel['unit']}".rstrip()
    raw_format = ".7g" if isinstance(channel["raw"], float) else "d"
    details = [f"raw {channel['raw']:{raw_format}}"]
    if "exponent" in channel:
        details[0] += f" × 10^{channel['exponent']}"
    if "current_ma" in channel:
        details.append(f"{channel['current_ma']:.3f} mA")
    return printable(f"{channel['name']} = {amount} ({', '.join([*details, channel['quality']])})")
