"""A reply as `n2ogw read` shows it: each register in every type and order, and each channel in its unit."""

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

_MANUAL_PREFIX: dict[Table, int] = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
_WIDE_TYPES: tuple[ValueType, ...] = ("float32", "int32", "uint32", "float64", "int64")


def interpretations(request: Request, data: bytes, channels: dict[str, Channel]) -> list[dict[str, Any]]:
    rows, width = [], request.register_bytes
    for index in range(request.size):
        register, rest = request.start + index, data[width * index :]
        digits = 4 if register < 9999 else 5
        row: dict[str, Any] = {"register": register, "from_1": register + 1}
        row["manual"] = f"{_MANUAL_PREFIX[request.table]}{register + 1:0{digits}}"
        if request.table in BIT_TABLES:
            row["bit"] = data[index]
        else:
            word = rest[width - 2 : width]
            row |= {"hex": rest[:width].hex().upper(), "bits": f"{int.from_bytes(word):019_b}"}
            row |= {kind: decode(word, kind, None) for kind in ("uint16", "int16")}
            for kind in _WIDE_TYPES:
                if len(rest) >= 2 * REGISTER_COUNT[kind]:
                    row[kind] = {order: decode(rest, kind, order) for order in get_args(Order)}
        rows.append(row)
    for name, channel in channels.items():
        if request.covers(channel.device, channel):
            shown = _channel(name, channel, request, data)
            rows[channel.register - request.start].setdefault("channels", []).append(shown)
    return rows


def reading_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    channels = [channel for row in rows for channel in row.get("channels", ())]
    yield from map(_channel_line, channels)
    if channels:
        yield ""
    keys = [key for key in rows[0] if key not in (*_WIDE_TYPES, "channels")]
    for row in [{key: key.replace("_", " ") for key in keys}, *rows]:
        yield "".join(f"{row[key]:>{21 if key == 'bits' else 9}}" for key in keys)
    if "float32" in rows[0]:
        yield "\n" + f"{'register':>9} {'type':<8}" + "".join(f"{order:>15}" for order in get_args(Order))
    for row, kind in product(rows, _WIDE_TYPES):
        if kind in row:
            cells = (
                f"{value:>15.7g}" if isinstance(value, float) or abs(value) >= 1e13 else f"{value:>15}"
                for value in row[kind].values()
            )
            yield f"{row['register']:>9} {kind:<8}" + "".join(cells)


def _channel(name: str, channel: Channel, request: Request, data: bytes) -> dict[str, Any]:
    raw, exponent, value, quality = channel_value(channel, request, data)
    shown = {"name": name, "value": value, "unit": channel.unit, "quality": quality.name.lower(), "raw": raw}
    if channel.exponent_register is not None:
        shown["exponent"] = exponent
    if channel.loop_range and not math.isnan(value):
        shown["current_ma"] = raw * 10.0**exponent * channel.scale + channel.offset
    return shown


def _channel_line(channel: dict[str, Any]) -> str:
    amount = (
        "no value" if math.isnan(channel["value"]) else f"{channel['value']:.7g} {channel['unit']}".rstrip()
    )
    details = [f"raw {channel['raw']:{'.7g' if isinstance(channel['raw'], float) else 'd'}}"]
    if "exponent" in channel:
        details[0] += f" × 10^{channel['exponent']}"
    if "current_ma" in channel:
        details.append(f"{channel['current_ma']:.3f} mA")
    return printable(f"{channel['name']} = {amount} ({', '.join([*details, channel['quality']])})")
