"""Finds the separator, the header and the units among a file's first lines."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from config.dates import looks_like_time
from drivers.tables.column import STORED_NUMBER
from drivers.tables.dialects import TABS, BadQuoteError, CsvRecord, Dialect
from drivers.tables.limits import MAX_COLUMNS, MAX_TITLE_LINES
from drivers.tables.names import (
    DATE_KEYS,
    TIME_KEYS,
    bare_key,
    looks_like_unit,
    name_key,
    split_unit,
    time_heading,
    unit_in_cell,
)
from drivers.tables.numbers import is_missing, is_number

_ROWS_TO_JUDGE_BY = 20
_MAX_ROWS_UNDER_HEADER = 6
HEAD_LINES = MAX_TITLE_LINES + _ROWS_TO_JUDGE_BY
_TIME_KEYS = frozenset(DATE_KEYS + TIME_KEYS)
# LI-COR analysers start each line with its kind.
LICOR_HEADER, _LICOR_UNITS = "DATAH", "DATAU"
_UNITS_ROW = re.compile(r"(?:eng\w*\.? ?)?units?|uom|einheit(?:en)?|单位|TS|DATAU", re.IGNORECASE)


class HeaderEvidence(NamedTuple):
    """Why a row is the header, the weightiest reason first."""

    has_data: bool
    known_names: int
    data_follows_at_once: bool
    several_columns: bool
    not_units: bool


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    units: list[str]
    heading_rows: list[list[str]]  # the header and the rows under it, which a restarted logger writes again
    last_heading_line: int
    first_row: list[str]
    row_width: int  # differs from the header's where only one of them ends in a separator
    evidence: HeaderEvidence
    settled: bool  # rows of data follow, which a better header further down must not turn into title lines
    rows_above: list[list[str]] = field(default_factory=list)  # an empty list stands for blank lines


class _Row:
    def __init__(self, record: CsvRecord) -> None:
        self.record = record
        self.cells = [cell.strip() for cell in record.cells[: MAX_COLUMNS + 1]]
        self.used_width = max((place for place, cell in enumerate(self.cells, 1) if cell), default=0)

    @cached_property
    def values(self) -> list[str]:
        return [cell for cell in self.cells if is_number(cell) or looks_like_time(cell)]

    @cached_property
    def words(self) -> int:
        return sum(not is_missing(cell) for cell in self.cells) - len(self.values)

    def is_units(self) -> bool:
        if self.cells[0] == _LICOR_UNITS:
            return True
        # The unit of a share is 1.
        may_have_one = not self.cells[0] or _UNITS_ROW.fullmatch(self.cells[0])
        has_values = any(
            not may_have_one or value.removeprefix(STORED_NUMBER) != "1" for value in self.values
        )
        return not has_values and 0 < self.words <= 2 * sum(map(looks_like_unit, self.cells))

    def fits_under(self, header: "_Row") -> bool:
        return (
            bool(self.values)
            and self.used_width <= len(header.cells)
            and header.used_width <= len(self.cells)
        )


def is_units_row(cells: list[str]) -> bool:
    """For a row that is known to belong to the header."""
    return bool(_UNITS_ROW.fullmatch(cells[0].rstrip(":："))) or _Row(CsvRecord(0, 0, cells)).is_units()


def find_layout(head: list[str], dialects: Collection[Dialect], wanted: Collection[str]) -> Layout | None:
    known = _TIME_KEYS | {bare_key(name) for name in wanted}
    above: list[_Row] = []
    best: tuple[tuple[HeaderEvidence, int, int], Layout] | None = None
    for preference, dialect in enumerate(dialects):
        if preference and not any(dialect.separator in line for line in head):
            continue
        rows = [row for row in map(_Row, _lenient_records(head, dialect)) if row.used_width]
        for place, row in enumerate(rows):
            if row.record.line <= MAX_TITLE_LINES + 1 and _could_be_header(row, known):
                layout = _layout(dialect, row, rows[place + 1 : place + 1 + _ROWS_TO_JUDGE_BY], known)
                rank = (layout.evidence, -preference, row.words)
                if best is None or (rank > best[0] and not _cuts_up_text(layout, best[1])):
                    best, above = (rank, layout), rows[: place + 1]
                if layout.settled:
                    break
    return replace(best[1], rows_above=list(_with_gaps(above))) if best else None


def _with_gaps(rows: list[_Row]) -> Iterator[list[str]]:
    """All but the last."""
    for row, following in pairwise(rows):
        yield row.cells
        if following.record.line > row.record.last_line + 1:
            yield []


def _cuts_up_text(layout: Layout, rival: Layout) -> bool:
    """Spaces find numbers in a cell such as "Pt 95 Rh 5", which is no reason to overrule its tabs."""
    is_tabbed_text = rival.dialect == TABS and len(rival.first_row) > 1 and not rival.evidence.has_data
    return is_tabbed_text and layout.dialect.cell is not None and layout.names == rival.names


def _lenient_records(head: list[str], dialect: Dialect) -> Iterator[CsvRecord]:
    """A title may hold a lone quote. In the data it is reported later."""
    done = 0
    while done < len(head):
        try:
            yield from dialect.records(head[done:], done + 1)
            return
        except BadQuoteError as error:
            done = error.line


def _could_be_header(row: _Row, known: Collection[str]) -> bool:
    if not row.values:
        return row.words > 0
    # Tag numbers can be names, but a row such as "Date, 2026-03-01" is a title.
    tag_numbers = all(re.fullmatch(rf"{STORED_NUMBER}?\d+", value) for value in row.values)
    return tag_numbers and row.words > 0 and any(bare_key(name) in known for name in _names(row))


def _names(header: _Row) -> list[str]:
    names = [" ".join(cell.removeprefix(STORED_NUMBER).split()) for cell in header.cells]
    return [re.sub(r"^#\s*(?=\w)", "", names[0]), *names[1:]]


def _layout(dialect: Dialect, header: _Row, below: list[_Row], known: frozenset[str]) -> Layout:
    names = _names(header)
    keys = [bare_key(name) for name in names]
    headings = [header]
    for row in below[:_MAX_ROWS_UNDER_HEADER]:
        if not _describes_columns(row, names, below, known):
            break
        headings.append(row)
    data = below[len(headings) - 1 :]
    fitting = [row for row in data if row.fits_under(header)]

    units = [split_unit(name)[1] for name in names]
    units_row = next((row for row in headings[1:] if row.is_units()), None)
    # With spaces between them, nothing shows which columns a shorter row of units leaves out.
    if units_row and (dialect.cell is None or len(units_row.cells) == len(names)):
        for place, cell in enumerate(units_row.cells[: len(names)]):
            units[place] = unit_in_cell(cell) or units[place]

    known_names = len(
        {key if key in known else name_key(name) for key, name in zip(keys, names, strict=True)} & known
    )
    full_rows = [row for row in data[:2] if row in fitting and len(row.values) > 1]
    widths = Counter(len(row.record.cells) for row in fitting)
    return Layout(
        dialect=dialect,
        names=names,
        units=units,
        heading_rows=[row.cells for row in headings],
        last_heading_line=headings[-1].record.last_line,
        first_row=data[0].cells if data else [],
        row_width=max(widths, key=lambda width: (widths[width], width == len(names)), default=len(names)),
        settled=bool(full_rows) and known_names + len(full_rows) > 2,
        evidence=HeaderEvidence(
            has_data=bool(fitting),
            known_names=known_names,
            data_follows_at_once=bool(data) and (bool(data[0].values) or not data[0].words),
            several_columns=header.words + len(header.values) > 1,
            not_units=not header.is_units(),
        ),
    )


def _describes_columns(row: _Row, names: list[str], below: list[_Row], known: frozenset[str]) -> bool:
    """Units, dashes for none, or words such as "Avg" or "Outlet" with no time in the time column."""
    if row.is_units() or all(re.fullmatch(r"[-–=]*", cell) for cell in row.cells):
        return True
    if row.values:
        return False
    places = [
        place
        for place, name in enumerate(names[: len(row.cells)])
        if bare_key(name) in _TIME_KEYS or (time_heading(name).kinds and not time_heading(name).rest)
    ]
    if places and not any(row.cells[place] for place in places):
        return True
    if (
        not places
        and sum(bare_key(cell) in _TIME_KEYS for cell in row.cells) > 1
        and 1 < len(list(filter(None, names))) < len(names)
    ):
        return len(set(row.cells)) * 2 <= len(row.cells)  # "Time, Value" under each tag
    first = next((other.cells for other in below if other.values), [])
    timed = [place for place, cell in enumerate(first[: len(row.cells)]) if looks_like_time(cell)]
    if not timed or len(row.cells) != len(names) or any(bare_key(cell) in known for cell in row.cells):
        return False
    cell = row.cells[timed[0]]
    return bool(_UNITS_ROW.fullmatch(cell)) or (timed[0] in places and not is_missing(cell))
