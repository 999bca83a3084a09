"""The rows above and below the header, gathered into one heading for each column."""

import re
from collections import Counter
from typing import NamedTuple

from config.dates import looks_like_time
from drivers.tables.column import STORED_NUMBER
from drivers.tables.heading_parser import read_statement
from drivers.tables.layout import Layout, is_units_row
from drivers.tables.names import time_heading
from drivers.tables.numbers import is_number

_MAX_ROWS_ABOVE = 6


class Heading(NamedTuple):
    name: str
    labels: tuple[str, ...]  # its own cells in the other rows of names
    groups: tuple[str, ...]  # merged cells that reach over it from the left
    unit_cells: tuple[str, ...]


def column_headings(layout: Layout) -> list[Heading]:
    width = len(layout.names)
    above = _rows_above(layout)
    # With spaces between them, nothing shows which columns a shorter row leaves out.
    below = [row for row in layout.heading_rows[1:] if layout.dialect.cell is None or len(row) == width]
    rows = [_tidy(row, width) for row in (*above, layout.names, *below)]
    header = rows[len(above)]
    units = [row for row in rows if row is not header and is_units_row(row)]
    named = [row for row in rows if not any(row is other for other in units)]
    merged = [_merged(row, named[place + 1 :]) for place, row in enumerate(named)]
    spanned = merged[named.index(header)]
    counts = Counter(spanned)
    headings = []
    for place, name in enumerate(header):
        own = [row[place] for row in named if row[place]]
        every = list(dict.fromkeys(row[place] for row in merged if row[place]))
        if not name or counts[name] > 1:
            name = " ".join(every)
        labels = tuple(label for label in own if label != name)
        groups = tuple(label for label in every if label not in own)
        headings.append(Heading(name, labels, groups, tuple(row[place] for row in units if row[place])))
    counts = Counter(heading.name for heading in headings)
    return [
        own._replace(name=f"{own.name} ({own.unit_cells[0]})", labels=(*own.labels, own.name))
        if own.name and counts[own.name] > 1 and own.unit_cells
        else own
        for own in headings
    ]


def titles(layout: Layout) -> list[str]:
    rows = layout.rows_above[: len(layout.rows_above) - len(_rows_above(layout))]
    return [" ".join(filter(None, _tidy(row, len(row)))) for row in rows if row]


def _tidy(row: list[str], width: int) -> list[str]:
    cells = [" ".join(cell.removeprefix(STORED_NUMBER).split()) for cell in row[:width]]
    return ["" if re.fullmatch("[-–=]+", cell) else cell for cell in cells] + [""] * (width - len(cells))


def _rows_above(layout: Layout) -> list[list[str]]:
    """Those that speak of the columns one by one, unlike a title."""
    names, rows = layout.names, list[list[str]]()
    needs_help = len(set(names)) < len(names) or not names[0]
    for row in layout.rows_above[::-1][:_MAX_ROWS_ABOVE]:
        if not row and not rows and layout.dialect.cell is None:
            continue
        if (
            len(row) > len(names) + 1
            or not any(row[1:])
            or any(is_number(c) or looks_like_time(c) for c in row)
        ):
            break
        aligned = not row[0] and layout.dialect.cell is None
        full = len(row) >= len(names) and (needs_help or all(row[: len(names)]) or is_units_row(row))
        if not (aligned or full):
            break
        rows.insert(0, row)
    return rows


def _merged(row: list[str], lower: list[list[str]]) -> list[str]:
    """A merged cell has its text in its first column only."""
    cells = row.copy()
    for place in range(1, len(cells)):
        left = cells[place - 1]
        has_name_below = any(read_statement(other[place]).name or other[place].isalpha() for other in lower)
        if not cells[place] and has_name_below and read_statement(left).name and time_heading(left).rest:
            cells[place] = left
    return cells
