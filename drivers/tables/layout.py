"""Finds the separator, the header and the units in the first lines of a file.

The lines are split with each dialect in turn. Every row that could be a header is scored by `HeaderEvidence`,
and the best score wins. A tie goes to the preferred dialect, and then to the row with more words. In each
dialect the search stops at the first header that data rows clearly follow.
"""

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

_SAMPLE_ROWS = 20
_MAX_ROWS_UNDER_HEADER = 6
HEAD_LINES = MAX_TITLE_LINES + _SAMPLE_ROWS
_TIME_KEYS = frozenset(DATE_KEYS + TIME_KEYS)
# LI-COR analysers start each line with its kind.
LICOR_HEADER = "DATAH"
_LICOR_UNITS = "DATAU"
_UNITS_ROW = re.compile(r"(?:eng\w*\.? ?)?units?|uom|einheit(?:en)?|单位|TS|DATAU", re.IGNORECASE)


class HeaderEvidence(NamedTuple):
    """The score of a possible header. Scores are compared as tuples, so the first field matters most."""

    has_data: bool  # a row with values fits under it
    known_names: int  # how many of its names are time headings or wanted columns
    data_follows_at_once: bool
    several_columns: bool
    not_units: bool  # it does not look like a row of units


@dataclass(frozen=True)
class Layout:
    """The structure of a text table: its dialect, its header, and where its data begins."""

    dialect: Dialect
    names: list[str]
    units: list[str]
    heading_rows: list[list[str]]  # the header and the rows under it, which a restarted logger writes again
    last_heading_line: int
    first_row: list[str]  # the first data row; empty if there is none
    row_width: int  # differs from the header's where only one of them ends in a separator
    evidence: HeaderEvidence
    settled: bool  # data rows clearly follow, so no header further down may turn them into title lines
    rows_above: list[list[str]] = field(default_factory=list)  # an empty list stands for blank lines


class _Row:
    """One of the file's first rows, with the counts that show whether it holds names, units or data."""

    def __init__(self, record: CsvRecord) -> None:
        self.record = record
        self.cells = [cell.strip() for cell in record.cells[: MAX_COLUMNS + 1]]
        self.used_width = max((number for number, cell in enumerate(self.cells, 1) if cell), default=0)

    @cached_property
    def values(self) -> list[str]:
        """The cells that hold a number or a time."""
        return [cell for cell in self.cells if is_number(cell) or looks_like_time(cell)]

    @cached_property
    def word_count(self) -> int:
        """The number of cells that hold other text."""
        return sum(not is_missing(cell) for cell in self.cells) - len(self.values)

    def is_units(self) -> bool:
        """Return whether the row has no values, and at least half of its text cells look like units."""
        if self.cells[0] == _LICOR_UNITS:
            return True
        # "1" is the unit of a fraction, so it is not a value in a row that starts like a row of units.
        allows_unit_one = not self.cells[0] or _UNITS_ROW.fullmatch(self.cells[0])
        has_values = any(
            not allows_unit_one or value.removeprefix(STORED_NUMBER) != "1" for value in self.values
        )
        return not has_values and 0 < self.word_count <= 2 * sum(map(looks_like_unit, self.cells))

    def fits_under(self, header: "_Row") -> bool:
        """Return whether the row has values, and as many columns as the header."""
        return (
            bool(self.values)
            and self.used_width <= len(header.cells)
            and header.used_width <= len(self.cells)
        )


def is_units_row(cells: list[str]) -> bool:
    """Return whether a row, which is already known to be part of the headings, holds units."""
    return bool(_UNITS_ROW.fullmatch(cells[0].rstrip(":："))) or _Row(CsvRecord(0, 0, cells)).is_units()


def find_layout(head: list[str], dialects: Collection[Dialect], wanted: Collection[str]) -> Layout | None:
    """Return the most likely layout of a file that begins with the lines `head`, or None without a header.

    `dialects` are in order of preference. `wanted` holds the column names that the caller looks for.
    """
    known_keys = _TIME_KEYS | {bare_key(name) for name in wanted}
    best: Layout | None = None
    best_rank = None
    rows_to_header: list[_Row] = []
    for preference, dialect in enumerate(dialects):
        if preference and not any(dialect.separator in line for line in head):
            continue
        rows = [row for row in map(_Row, _lenient_records(head, dialect)) if row.used_width]
        for index, layout in _candidate_layouts(dialect, rows, known_keys):
            rank = (layout.evidence, -preference, rows[index].word_count)
            if best_rank is not None and rank <= best_rank:
                continue
            if best is None or not _splits_tabbed_text(layout, best):
                best, best_rank = layout, rank
                rows_to_header = rows[: index + 1]
    if best is None:
        return None
    return replace(best, rows_above=list(_rows_before_last(rows_to_header)))


def _candidate_layouts(
    dialect: Dialect, rows: list[_Row], known_keys: frozenset[str]
) -> Iterator[tuple[int, Layout]]:
    """Yield the index and layout of each possible header, up to the first that data clearly follows."""
    for index, row in enumerate(rows):
        if row.record.line <= MAX_TITLE_LINES + 1 and _could_be_header(row, known_keys):
            layout = _layout_for(dialect, row, rows[index + 1 : index + 1 + _SAMPLE_ROWS], known_keys)
            yield index, layout
            if layout.settled:
                return


def _rows_before_last(rows: list[_Row]) -> Iterator[list[str]]:
    """Yield the cells of all rows but the last, and an empty list wherever blank lines follow a row."""
    for row, following in pairwise(rows):
        yield row.cells
        if following.record.line > row.record.last_line + 1:
            yield []


def _splits_tabbed_text(layout: Layout, rival: Layout) -> bool:
    """Return whether `layout` scores better only because it splits the text cells of a tabbed table.

    Splitting at spaces finds numbers in a cell such as "Pt 95 Rh 5". That is no reason to ignore the tabs.
    """
    is_tabbed_text = rival.dialect == TABS and len(rival.first_row) > 1 and not rival.evidence.has_data
    return is_tabbed_text and layout.dialect.cell is not None and layout.names == rival.names


def _lenient_records(head: list[str], dialect: Dialect) -> Iterator[CsvRecord]:
    """Yield the rows, but skip any with a bad quote: a title may hold one. In data it is reported later."""
    lines_done = 0
    while lines_done < len(head):
        try:
            yield from dialect.records(head[lines_done:], lines_done + 1)
            return
        except BadQuoteError as error:
            lines_done = error.line


def _could_be_header(row: _Row, known_keys: Collection[str]) -> bool:
    if not row.values:
        return row.word_count > 0
    # Tag numbers can be names, but a row such as "Date, 2026-03-01" is a title.
    only_tag_numbers = all(re.fullmatch(rf"{STORED_NUMBER}?\d+", value) for value in row.values)
    if not only_tag_numbers or row.word_count <= 0:
        return False
    return any(bare_key(name) in known_keys for name in _column_names(row))


def _column_names(header: _Row) -> list[str]:
    """Return the header's cells with single spaces, and without a comment sign before the first."""
    names = [" ".join(cell.removeprefix(STORED_NUMBER).split()) for cell in header.cells]
    return [re.sub(r"^#\s*(?=\w)", "", names[0]), *names[1:]]


def _layout_for(dialect: Dialect, header: _Row, below: list[_Row], known_keys: frozenset[str]) -> Layout:
    """Return the layout, with its score, that results if `header` is the header."""
    names = _column_names(header)
    heading_rows = [header]
    for row in below[:_MAX_ROWS_UNDER_HEADER]:
        if not _describes_columns(row, names, below, known_keys):
            break
        heading_rows.append(row)
    data_rows = below[len(heading_rows) - 1 :]
    first_row = data_rows[0].cells if data_rows else []
    fitting_rows = [row for row in data_rows if row.fits_under(header)]
    convincing_rows = [row for row in data_rows[:2] if row in fitting_rows and len(row.values) > 1]
    known_names = _count_known_names(names, known_keys)
    widths = Counter(len(row.record.cells) for row in fitting_rows)
    return Layout(
        dialect=dialect,
        names=names,
        units=_column_units(dialect, names, heading_rows[1:]),
        heading_rows=[row.cells for row in heading_rows],
        last_heading_line=heading_rows[-1].record.last_line,
        first_row=first_row,
        row_width=max(widths, key=lambda width: (widths[width], width == len(names)), default=len(names)),
        settled=bool(convincing_rows) and known_names + len(convincing_rows) > 2,
        evidence=HeaderEvidence(
            has_data=bool(fitting_rows),
            known_names=known_names,
            data_follows_at_once=bool(data_rows)
            and (bool(data_rows[0].values) or not data_rows[0].word_count),
            several_columns=header.word_count + len(header.values) > 1,
            not_units=not header.is_units(),
        ),
    )


def _count_known_names(names: list[str], known_keys: frozenset[str]) -> int:
    """Return how many different known keys occur among the names."""
    keys = set()
    for name in names:
        if bare_key(name) in known_keys:
            keys.add(bare_key(name))
        else:
            keys.add(name_key(name))
    return len(keys & known_keys)


def _column_units(dialect: Dialect, names: list[str], rows_under_header: list[_Row]) -> list[str]:
    """Return each column's unit, from the first row of units or else from its name. It may be empty."""
    units = [split_unit(name)[1] for name in names]
    units_row = next((row for row in rows_under_header if row.is_units()), None)
    # Where spaces separate the cells, nothing shows which columns a shorter row of units leaves out.
    if units_row and (dialect.cell is None or len(units_row.cells) == len(names)):
        for index, cell in enumerate(units_row.cells[: len(names)]):
            units[index] = unit_in_cell(cell) or units[index]
    return units


def _describes_columns(row: _Row, names: list[str], below: list[_Row], known_keys: frozenset[str]) -> bool:
    """Return whether a row under the header is part of the headings, and not data.

    Such a row holds units, dashes, or words such as "Avg" or "Outlet" with no time in the time column.
    """
    if row.is_units() or all(re.fullmatch(r"[-–=]*", cell) for cell in row.cells):
        return True
    if row.values:
        return False
    time_indexes = [index for index, name in enumerate(names[: len(row.cells)]) if _is_time_name(name)]
    if time_indexes and not any(row.cells[index] for index in time_indexes):
        return True
    if not time_indexes and _has_times_under_tags(row, names):
        return len(set(row.cells)) * 2 <= len(row.cells)  # the same words are repeated for each tag
    if len(row.cells) != len(names) or any(bare_key(cell) in known_keys for cell in row.cells):
        return False
    return _has_label_above_times(row, below, time_indexes)


def _is_time_name(name: str) -> bool:
    if bare_key(name) in _TIME_KEYS:
        return True
    heading = time_heading(name)
    return bool(heading.kinds) and not heading.rest


def _has_times_under_tags(row: _Row, names: list[str]) -> bool:
    """Return whether the header has tags with gaps between them, above a row like "Time, Value, Time"."""
    time_heading_count = sum(bare_key(cell) in _TIME_KEYS for cell in row.cells)
    tag_count = len(list(filter(None, names)))
    return time_heading_count > 1 and 1 < tag_count < len(names)


def _has_label_above_times(row: _Row, below: list[_Row], time_indexes: list[int]) -> bool:
    """Return whether the row has a label, such as "Unit", where the first data row has its first time."""
    first_data_cells = next((other.cells for other in below if other.values), [])
    for index, data_cell in enumerate(first_data_cells[: len(row.cells)]):
        if looks_like_time(data_cell):
            cell = row.cells[index]
            return bool(_UNITS_ROW.fullmatch(cell)) or (index in time_indexes and not is_missing(cell))
    return False
