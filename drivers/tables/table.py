"""A table that was read. Cells are converted, and refused, only in the columns that are asked for."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from config.errors import InputError, suggest
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.encoding import ENCODING_ADVICE
from drivers.tables.heading_parser import read_statement
from drivers.tables.names import bare_key, key, name_key, split_unit
from drivers.tables.numbers import DecimalMarks, placeholders, read_numbers
from drivers.tables.options import ReadOptions
from drivers.tables.periods import RowPeriods, read_periods


class Table:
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
        self.path, self.titles = path, titles
        self.passed_over = dict(passed_over or {})  # rows, by reason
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
        """The column's heading, whatever its case, spacing or unit. Refuses a name that fits two columns."""
        column = self.pick(self.cells, name)
        return column.name if column else None

    def pick(self, columns: Sequence[Column], name: str) -> Column | None:
        """As `find`, among some of its columns, or columns that were made from them."""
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
        heading = self.find(name)
        if heading is None:
            known = [quoted(column)[1:-1] for column in self.columns]
            raise InputError(f"{self.source}: no column {quoted(name)}; {suggest(name, known)}")
        return heading

    def numbers(self, column: str) -> list[float]:
        """NaN stands for a missing value."""
        numbers, codes = self.numbers_of(self.column(column)), placeholders(self.options.no_values)
        return [math.nan if number in codes else number for number in numbers] if codes else numbers

    def texts(self, column: str) -> list[str]:
        found = self.column(column)
        texts = [unicodedata.normalize("NFC", cell.removeprefix(STORED_NUMBER)) for cell in found.cells()]
        if self._encoding_guessed:
            for index, text in enumerate(texts):
                if not text.isascii():
                    raise found.error(
                        index, f"the file is not UTF-8, so this text is unsure; {ENCODING_ADVICE}"
                    )
        return texts

    def times(self, column: str | None = None) -> list[float]:
        """UTC seconds since 1970, in the order of the rows."""
        return self.periods(column).stamps

    def periods(self, column: str | None = None) -> RowPeriods:
        name = column or self.options.time_column
        chosen = self.column(name) if name else None
        return read_periods(self.cells, chosen, self.titles, self.options, self.numbers_of, with_ends=False)

    def column(self, name: str) -> Column:
        return self.cells[self.columns.index(self.require(name))]

    def numbers_of(self, column: Column) -> list[float]:
        return read_numbers(column, self.options.decimal or self._decimal_marks.of(column))


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns that fit a name best. A unit or basis that the name has must be theirs too."""
    unit, asked = key(split_unit(name)[1]), read_statement(name)

    def agrees(column: Column) -> bool:
        own = column.statement
        same_unit = {u[1:] for u in asked.units} <= {u[1:] for u in own.units if u.name}
        return same_unit and set(asked.bases) <= set(own.bases) and asked.obstacles == own.obstacles

    def names(column: Column) -> list[str]:
        parts = [*column.groups, *column.labels]
        return [
            *column.labels,
            *(" ".join(pair) for part in parts for pair in ((part, column.name), (column.name, part))),
            " ".join(parts),
            " ".join(parts[::-1]),
        ]

    tests: list[Callable[[Column], bool]] = [
        lambda column: column.name == name,
        lambda column: key(column.name) == key(name),
        lambda column: bare_key(column.name) == bare_key(name) and (not unit or key(column.unit) == unit),
        lambda column: _loose_key(column.name) == _loose_key(name) != "" and agrees(column),
        lambda column: key(name) in map(key, (*column.labels, *column.groups)),
        lambda column: _loose_key(name) in filter(None, map(_loose_key, names(column))) and agrees(column),
        lambda column: _loose_key(column.name) == key(name) != "",
    ]
    return next(filter(None, (list(filter(test, columns)) for test in tests)), [])


@functools.lru_cache(4096)
def _loose_key(heading: str) -> str:
    return re.sub("[/|:.]", "", name_key(heading))
