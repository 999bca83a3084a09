"""The ways in which a line is cut into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class CsvRecord(NamedTuple):
    line: int  # where it starts, from 1
    last_line: int  # a quoted cell may hold line breaks
    cells: list[str]


class BadQuoteError(Exception):
    def __init__(self, line: int) -> None:
        self.line = line


class Dialect(NamedTuple):
    separator: str
    # Where spaces separate, a pattern for one cell.
    cell: re.Pattern[str] | None = None

    def records(self, lines: Iterable[str], first_line: int) -> Iterator[CsvRecord]:
        """Takes no more from `lines` than the records that were asked for."""
        if self.cell is not None:
            for number, line in enumerate(lines, first_line):
                yield CsvRecord(number, number, [cell.strip('"') for cell in self.cell.findall(line)])
            return
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        number = first_line
        try:
            for cells in reader:
                following = first_line + reader.line_num
                yield CsvRecord(number, following - 1, cells)
                number = following
        except csv.Error:
            raise BadQuoteError(number) from None


_QUOTED = r'"[^"]*"'
_NAME_AND_UNIT = r"[^\W\d]\S* (?:\([^()\s]*\)|\[[^\[\]\s]*\])"
_CLOCK = r"\d{1,2}:\d\d\S*(?: [AaPp][Mm]\b)?"
_DATE_AND_CLOCK = rf"\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}} +{_CLOCK}"

TABS = Dialect("\t")
# In order of preference, since commas and spaces also turn up inside cells.
DIALECTS = (
    TABS,
    Dialect(";"),
    Dialect(","),
    Dialect(" ", re.compile(rf"{_QUOTED}|\S+(?: \S+)*")),  # aligned columns, two or more spaces apart
    Dialect(" ", re.compile(rf"{_QUOTED}|{_NAME_AND_UNIT}|{_CLOCK}|\S+")),
    Dialect(" ", re.compile(rf"{_QUOTED}|{_NAME_AND_UNIT}|{_DATE_AND_CLOCK}|\S+")),
)
