"""The ways to split a line into cells: at tabs, semicolons, commas or spaces. `layout` tries each of them."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class CsvRecord(NamedTuple):
    """The cells of one row, and the lines of the file that the row occupies."""

    line: int  # where it starts, from 1
    last_line: int  # a quoted cell may hold line breaks
    cells: list[str]


class BadQuoteError(Exception):
    """The row that starts at `line` has a quote that does not close at the end of its cell."""

    def __init__(self, line: int) -> None:
        self.line = line


class Dialect(NamedTuple):
    """One way to split lines into cells."""

    separator: str
    # The pattern of one cell, if spaces separate the cells. None selects the csv module.
    cell: re.Pattern[str] | None = None

    def records(self, lines: Iterable[str], first_line: int) -> Iterator[CsvRecord]:
        """Yield the rows in `lines`, numbered from `first_line`. No line is consumed before it is needed."""
        if self.cell is not None:
            for line_number, line in enumerate(lines, first_line):
                yield CsvRecord(
                    line_number, line_number, [cell.strip('"') for cell in self.cell.findall(line)]
                )
            return
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        line_number = first_line
        try:
            for cells in reader:
                next_line_number = first_line + reader.line_num
                yield CsvRecord(line_number, next_line_number - 1, cells)
                line_number = next_line_number
        except csv.Error:
            raise BadQuoteError(line_number) from None


_QUOTED = r'"[^"]*"'
_NAME_AND_UNIT = r"[^\W\d]\S* (?:\([^()\s]*\)|\[[^\[\]\s]*\])"
_CLOCK = r"\d{1,2}:\d\d\S*(?: [AaPp][Mm]\b)?"
_DATE_AND_CLOCK = rf"\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}} +{_CLOCK}"

TABS = Dialect("\t")
# In order of preference. Commas and spaces come last, because they also occur inside cells.
DIALECTS = (
    TABS,
    Dialect(";"),
    Dialect(","),
    Dialect(" ", re.compile(rf"{_QUOTED}|\S+(?: \S+)*")),  # aligned columns, two or more spaces apart
    Dialect(" ", re.compile(rf"{_QUOTED}|{_NAME_AND_UNIT}|{_CLOCK}|\S+")),
    Dialect(" ", re.compile(rf"{_QUOTED}|{_NAME_AND_UNIT}|{_DATE_AND_CLOCK}|\S+")),
)
