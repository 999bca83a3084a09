"""Tables of text, for the page and the terminal alike."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from config.numbers import format_number

_FIXED_DECIMALS = re.compile(r"(\+?),?\.(\d+)f")
NO_FIGURE = "n/a"
TONNES, WHOLE, FACTOR, FINE = ",.3f", ",.0f", ".6f", ",.2f"


class TableField(NamedTuple):
    heading: str
    source: str | Callable[[Any], object]  # an attribute, with dots if need be, or a function
    number_format: str = ""


@dataclass(frozen=True)
class TextTable:
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    caption: str = ""


def shown(value: object, number_format: str = "") -> str:
    """Return a cell's text. A format with fixed decimals goes through the one formatter of numbers."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) and (fixed := _FIXED_DECIMALS.fullmatch(number_format)):
        return format_number(value, int(fixed[2]), signed=bool(fixed[1]), missing=NO_FIGURE)
    return NO_FIGURE if value is None else format(value, number_format)


def table(items: Iterable[object], *fields: TableField, caption: str = "") -> TextTable:
    getters = [attrgetter(f.source) if isinstance(f.source, str) else f.source for f in fields]
    rows = [
        [shown(get(item), field.number_format) for get, field in zip(getters, fields, strict=True)]
        for item in items
    ]
    return TextTable([f.heading for f in fields], [bool(f.number_format) for f in fields], rows, caption)


def moment(iso: str) -> str:
    return iso[:16].replace("T", " ")


def as_lines(content: TextTable) -> list[str]:
    rows = [content.headings, *content.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if numeric else cell.ljust(width)
            for cell, width, numeric in zip(row, widths, content.numeric, strict=True)
        ).rstrip()
        for row in rows
    ]
