"""Builds tables of formatted text, which both the HTML page and the terminal show."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from config.numbers import format_number

_FIXED_DECIMALS = re.compile(r"(\+?),?\.(\d+)f")
NO_VALUE_TEXT = "n/a"
# Number formats, as Python's `format` takes them.
TONNES = ",.3f"
WHOLE = ",.0f"
FACTOR = ".6f"
FINE = ",.2f"


class TableField(NamedTuple):
    """One column of a table: its heading, and how its cell is taken from each item."""

    heading: str
    source: str | Callable[[Any], object]  # an attribute's name, such as "flow.mean", or a function
    number_format: str = ""  # a column that has one is aligned to the right


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already formatted as text."""

    headings: list[str]
    numeric: list[bool]  # for each column, whether it is aligned to the right
    rows: list[list[str]]
    caption: str = ""


def cell_text(value: object, number_format: str = "") -> str:
    """Return a value as the text of a cell. None gives "n/a", and a bool gives "yes" or "no".

    A format with fixed decimals goes through `format_number`, so that all outputs write numbers alike.
    """
    if value is None:
        return NO_VALUE_TEXT
    if isinstance(value, bool):
        return "yes" if value else "no"
    fixed_format = _FIXED_DECIMALS.fullmatch(number_format)
    if fixed_format and isinstance(value, int | float):
        sign, decimals = fixed_format.groups()
        return format_number(value, int(decimals), signed=bool(sign), missing=NO_VALUE_TEXT)
    return format(value, number_format)


def table(items: Iterable[object], *fields: TableField, caption: str = "") -> TextTable:
    """Return a table with one row for each item and one column for each field."""
    getters = [_value_getter(field) for field in fields]
    rows = [
        [cell_text(get(item), field.number_format) for get, field in zip(getters, fields, strict=True)]
        for item in items
    ]
    headings = [field.heading for field in fields]
    numeric = [bool(field.number_format) for field in fields]
    return TextTable(headings, numeric, rows, caption)


def _value_getter(field: TableField) -> Callable[[Any], object]:
    if isinstance(field.source, str):
        return attrgetter(field.source)
    return field.source


def short_time(iso: str) -> str:
    """Shorten an ISO 8601 time to its date and minute: "2026-03-01 18:30"."""
    return iso[:16].replace("T", " ")


def as_lines(content: TextTable) -> list[str]:
    """Return a table as lines of aligned columns for the terminal, without its caption."""
    rows = [content.headings, *content.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = map(_padded, row, widths, content.numeric)
        lines.append("  ".join(cells).rstrip())
    return lines


def _padded(cell: str, width: int, is_numeric: bool) -> str:
    return cell.rjust(width) if is_numeric else cell.ljust(width)
