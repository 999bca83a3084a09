"""A table that has been read, and the rules that match a requested name to its columns.

Cells stay as text until a column is requested, so an invalid cell in an unused column causes no error.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from config.errors import InputError, suggest
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.encoding import ENCODING_ADVICE
from drivers.tables.heading_parser import ParsedHeading, parse_heading
from drivers.tables.names import bare_key, key, name_key, split_unit
from drivers.tables.numbers import DecimalMarks, placeholders, read_numbers
from drivers.tables.options import ReadOptions
from drivers.tables.periods import RowPeriods, read_periods


class Table:
    """The columns of a file, or of one chunk of it.

    `columns` holds the headings, and `cells` holds the `Column` objects in the same order. Units and
    qualities are not applied here; `MeasurementLog` does that.
    """

    def __init__(
        self,
        path: Path,
        columns: list[Column],
        options: ReadOptions,
        *,
        comma_separated: bool,
        encoding_guessed: bool,
        titles: Sequence[str] = (),
        passed_over: Mapping[str, int] | None = None,
    ) -> None:
        self.path = path
        self.titles = titles
        self.skipped_rows = dict(passed_over or {})  # the number of skipped rows, by reason
        self.columns = [column.name for column in columns]
        self.units = {column.name: column.unit for column in columns if column.unit}
        self.row_numbers: Sequence[int] = columns[0].row_numbers
        self.source = columns[0].source
        self.cells = columns
        self.options = options
        self._decimal_marks = DecimalMarks(columns, comma_separated)
        self._encoding_guessed = encoding_guessed

    def __len__(self) -> int:
        return len(self.row_numbers)

    def find(self, name: str) -> str | None:
        """Return the heading that matches a name, or None. Raise InputError if several match.

        Case, spacing and units are ignored; see `matching`.
        """
        column = self.pick(self.cells, name)
        return column.name if column else None

    def pick(self, columns: Sequence[Column], name: str) -> Column | None:
        """Return the one of `columns` that matches a name, or None. Raise InputError if several match."""
        matches = matching(columns, name)
        if len(matches) > 1:
            headings = list(dict.fromkeys(quoted(column.name) for column in matches))
            listed = ", ".join(headings[:30])
            advice = "name the one that is meant, or rename" if len(headings) > 1 else "rename"
            raise InputError(
                f"{self.source}: more than one column fits {quoted(name)}: {listed}; {advice} all but one"
            )
        if not matches and self._encoding_guessed and not name.isascii():
            raise InputError(
                f"{self.source}: no column {quoted(name)}, and it is not UTF-8; {ENCODING_ADVICE}"
            )
        return matches[0] if matches else None

    def require(self, name: str) -> str:
        """Return the heading that matches a name. Raise InputError unless exactly one matches."""
        heading = self.find(name)
        if heading is None:
            known = [quoted(column)[1:-1] for column in self.columns]
            raise InputError(f"{self.source}: no column {quoted(name)}; {suggest(name, known)}")
        return heading

    def numbers(self, column: str) -> list[float]:
        """Return a column's numbers, with NaN for missing values and for the user's placeholders."""
        numbers = self.numbers_of(self.column(column))
        codes = placeholders(self.options.no_values)
        if not codes:
            return numbers
        return [math.nan if number in codes else number for number in numbers]

    def texts(self, column: str) -> list[str]:
        """Return a column's cells as text. Non-ASCII text is refused if the encoding was only guessed."""
        text_column = self.column(column)
        texts = [
            unicodedata.normalize("NFC", cell.removeprefix(STORED_NUMBER)) for cell in text_column.cells()
        ]
        if self._encoding_guessed:
            for index, text in enumerate(texts):
                if not text.isascii():
                    raise text_column.error(
                        index, f"the file is not UTF-8, so this text may be misread; {ENCODING_ADVICE}"
                    )
        return texts

    def times(self, column: str | None = None) -> list[float]:
        """Return each row's time in UTC seconds. The time column is detected unless it is named."""
        return self.periods(column).stamps

    def periods(self, column: str | None = None) -> RowPeriods:
        """Return the rows' timestamps and how they were read. Separate columns of end times are not read."""
        name = column or self.options.time_column
        chosen = self.column(name) if name else None
        return read_periods(self.cells, chosen, self.titles, self.options, self.numbers_of, with_ends=False)

    def column(self, name: str) -> Column:
        """Return the column that matches a name. Raise InputError unless exactly one matches."""
        return self.cells[self.columns.index(self.require(name))]

    def numbers_of(self, column: Column) -> list[float]:
        """Return the numbers in a `Column`, with NaN for missing values. Placeholders are kept."""
        return read_numbers(column, self.options.decimal or self._decimal_marks.of(column))


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """Return the columns that match a name best. If the name has a unit or basis, they must have it too.

    The tests run from the strictest to the loosest, and the first that any column passes decides.
    """
    unit = key(split_unit(name)[1])
    requested = parse_heading(name)

    def agrees(column: Column) -> bool:
        return _states_the_same(column.parsed_heading, requested)

    tests: list[Callable[[Column], bool]] = [
        lambda column: column.name == name,
        lambda column: key(column.name) == key(name),
        lambda column: bare_key(column.name) == bare_key(name) and (not unit or key(column.unit) == unit),
        lambda column: _loose_key(column.name) == _loose_key(name) != "" and agrees(column),
        lambda column: key(name) in map(key, (*column.labels, *column.groups)),
        lambda column: _loose_key(name) in filter(None, map(_loose_key, _aliases(column))) and agrees(column),
        lambda column: _loose_key(column.name) == key(name) != "",
    ]
    for test in tests:
        if matches := list(filter(test, columns)):
            return matches
    return []


def _states_the_same(heading: ParsedHeading, requested: ParsedHeading) -> bool:
    """Return whether a heading has the units, basis and corrections that the requested name has."""
    # [1:] leaves out the spelling, so that only the meanings of the units are compared.
    has_units = {unit[1:] for unit in requested.units} <= {unit[1:] for unit in heading.units if unit.name}
    return (
        has_units and set(requested.bases) <= set(heading.bases) and requested.obstacles == heading.obstacles
    )


def _aliases(column: Column) -> list[str]:
    """Return the other names of a column that has several heading rows, such as "N2O Outlet"."""
    parts = [*column.groups, *column.labels]
    aliases = list(column.labels)
    for part in parts:
        aliases += [f"{part} {column.name}", f"{column.name} {part}"]
    return [*aliases, " ".join(parts), " ".join(parts[::-1])]


@functools.lru_cache(4096)
def _loose_key(heading: str) -> str:
    return re.sub("[/|:.]", "", name_key(heading))
