"""Combines a header of several rows into one heading for each column.

Rows directly above or below the header may hold units, tags, descriptions, or merged cells that group
columns. A column keeps the name in the header row, unless that name is empty or is not unique. Then the other
rows are added to it, so that "N2O" above "Inlet" can give "N2O Inlet".
"""

import re
from collections import Counter
from typing import NamedTuple

from config.dates import looks_like_time
from drivers.tables.column import STORED_NUMBER
from drivers.tables.heading_parser import parse_heading
from drivers.tables.layout import Layout, is_units_row
from drivers.tables.names import time_heading
from drivers.tables.numbers import is_number

_MAX_ROWS_ABOVE = 6


class Heading(NamedTuple):
    """The cells of all heading rows that belong to one column."""

    name: str
    labels: tuple[str, ...]  # the column's cells in the other rows of names, such as a tag or a description
    groups: tuple[str, ...]  # merged cells that begin further left and extend over the column
    unit_cells: tuple[str, ...]  # the column's cells in the rows of units


def column_headings(layout: Layout) -> list[Heading]:
    """Return the heading of each column, from left to right."""
    header, name_rows, unit_rows = _classify_heading_rows(layout)
    filled_rows = [_fill_merged_cells(row, name_rows[index + 1 :]) for index, row in enumerate(name_rows)]
    name_counts = Counter(filled_rows[name_rows.index(header)])
    headings = []
    for index, name in enumerate(header):
        written = _cells_at(name_rows, index)
        with_merged = list(dict.fromkeys(_cells_at(filled_rows, index)))
        if not name or name_counts[name] > 1:
            name = " ".join(with_merged)
        labels = tuple(label for label in written if label != name)
        groups = tuple(label for label in with_merged if label not in written)
        headings.append(Heading(name, labels, groups, tuple(_cells_at(unit_rows, index))))
    return _distinguish_by_unit(headings)


def _classify_heading_rows(layout: Layout) -> tuple[list[str], list[list[str]], list[list[str]]]:
    """Return the header, all rows of names (which include the header), and the rows of units."""
    width = len(layout.names)
    above = _heading_rows_above(layout)
    # Where spaces separate the cells, nothing shows which columns a shorter row leaves out.
    below = [row for row in layout.heading_rows[1:] if layout.dialect.cell is None or len(row) == width]
    rows = [_clean_cells(row, width) for row in (*above, layout.names, *below)]
    header = rows[len(above)]
    name_rows, unit_rows = [], []
    for row in rows:
        if row is not header and is_units_row(row):
            unit_rows.append(row)
        else:
            name_rows.append(row)
    return header, name_rows, unit_rows


def _cells_at(rows: list[list[str]], index: int) -> list[str]:
    """Return the filled cells of one column."""
    return [row[index] for row in rows if row[index]]


def _distinguish_by_unit(headings: list[Heading]) -> list[Heading]:
    """Add the unit to each name that several columns share, as in "N2O (ppm)" and "N2O (mg/Nm3)"."""
    name_counts = Counter(heading.name for heading in headings)
    result = []
    for heading in headings:
        if heading.name and name_counts[heading.name] > 1 and heading.unit_cells:
            name = f"{heading.name} ({heading.unit_cells[0]})"
            heading = heading._replace(name=name, labels=(*heading.labels, heading.name))
        result.append(heading)
    return result


def titles(layout: Layout) -> list[str]:
    """Return the title lines, which are the rows above the header that are not part of the headings."""
    rows = layout.rows_above[: len(layout.rows_above) - len(_heading_rows_above(layout))]
    return [" ".join(filter(None, _clean_cells(row, len(row)))) for row in rows if row]


def _clean_cells(row: list[str], width: int) -> list[str]:
    """Return exactly `width` cells with single spaces. A cell that holds only dashes becomes empty."""
    cells = []
    for cell in row[:width]:
        text = " ".join(cell.removeprefix(STORED_NUMBER).split())
        if re.fullmatch("[-–=]+", text):
            text = ""
        cells.append(text)
    return cells + [""] * (width - len(cells))


def _heading_rows_above(layout: Layout) -> list[list[str]]:
    """Return the rows directly above the header that describe single columns, unlike a title."""
    rows: list[list[str]] = []
    for row in layout.rows_above[::-1][:_MAX_ROWS_ABOVE]:
        if not row and not rows and layout.dialect.cell is None:
            continue  # blank lines directly above the header
        if not _is_heading_row(row, layout):
            break
        rows.insert(0, row)
    return rows


def _is_heading_row(row: list[str], layout: Layout) -> bool:
    names = layout.names
    if len(row) > len(names) + 1 or not any(row[1:]):
        return False
    if any(is_number(cell) or looks_like_time(cell) for cell in row):
        return False
    if not row[0] and layout.dialect.cell is None:
        return True  # a title would begin in the first column
    header_is_incomplete = len(set(names)) < len(names) or not names[0]
    return len(row) >= len(names) and (header_is_incomplete or all(row[: len(names)]) or is_units_row(row))


def _fill_merged_cells(row: list[str], rows_below: list[list[str]]) -> list[str]:
    """Copy the text of each merged cell, which only its first column holds, into its other columns."""
    cells = row.copy()
    for index in range(1, len(cells)):
        left = cells[index - 1]
        has_name_below = any(
            parse_heading(below[index]).name or below[index].isalpha() for below in rows_below
        )
        if not cells[index] and has_name_below and parse_heading(left).name and time_heading(left).rest:
            cells[index] = left
    return cells
