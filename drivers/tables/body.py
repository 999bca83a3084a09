"""Reads the rows under the header into columns, a block of lines at a time."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, repeat
from typing import TextIO

from config.dates import looks_like_time
from config.errors import InputError
from drivers.tables.column import quoted
from drivers.tables.dialects import BadQuoteError, CsvRecord
from drivers.tables.layout import Layout
from drivers.tables.limits import MAX_CELL_CHARACTERS, MAX_FOOTER_LINES, MAX_LINE_CHARACTERS
from drivers.tables.numbers import is_missing, is_number

BLOCK_CHARACTERS = 1 << 17
_SUMMARY_WORDS = (
    "(?:grand |sub-?|daily |monthly |tages|monats|[日月])?"
    "(?:totals?|summe|sum|gesamt|mean|average|avg|mittel(?:wert)?|min(?:imum)?|max(?:imum)?|[合总小]计|平?均值?|最[大小]值)"
)
_SUMMARY = re.compile(rf"(?:{_SUMMARY_WORDS})[:：]?", re.IGNORECASE)
_LIKE_A_TIME = re.compile(
    r"\s*(?:\d{1,4}[-/.:年 ]\w{1,9}[-/.:月 ]\d|\d\d?:\d\d|\d{8}(?:\b|T|\d{4})|\w{3,9}\.? \d\d?,? \d)"
)
_COMMENT = re.compile(r"#(?: |$)|```")


class LineReader:
    """A stream's lines, counted, and refused when one is too long."""

    def __init__(self, stream: TextIO, source: str) -> None:
        self._stream = stream
        self._source = source
        self.count = 0

    def __iter__(self) -> Iterator[str]:
        while text := self._stream.readline(MAX_LINE_CHARACTERS + 1):
            yield self._counted(text)[0] + "\n"

    def block(self) -> list[str]:
        text = self._stream.read(BLOCK_CHARACTERS) + self._stream.readline(MAX_LINE_CHARACTERS + 1)
        return self._counted(text) if text else []

    def _counted(self, text: str) -> list[str]:
        lines = text.removesuffix("\n").split("\n")
        if max(map(len, lines)) > MAX_LINE_CHARACTERS:
            row = self.count + 1 + lines.index(max(lines, key=len))
            raise InputError(
                f"{self._source}: row {row}: is longer than {MAX_LINE_CHARACTERS:,} characters; "
                "check that the file is a table with one row a line"
            )
        # Padding, byte-order marks of files that were joined, and the DOS end-of-file sign.
        for litter in "\0\ufeff\x1a":
            if litter in text:
                lines = [_without(litter, line) for line in lines]
        self.count += len(lines)
        return lines


def _without(litter: str, line: str) -> str:
    """Between digits it stays, to be refused: a power cut leaves zero bytes where data is lost."""
    return re.sub(rf"(?<![\d.,{litter}]){litter}+|(?<!{litter}){litter}++(?!\d)", "", line)


class BodyReader:
    def __init__(self, lines: LineReader, layout: Layout, source: str) -> None:
        self._lines = lines
        self._layout = layout
        self._source = source
        self._width = min(len(layout.names), layout.row_width)
        self._headings = [list(filter(None, row)) for row in layout.heading_rows]
        # The start of any line that `_is_data` might turn down.
        starts = "|".join([_SUMMARY_WORDS, "#", "`", "\n", *(re.escape(row[0]) for row in self._headings)])
        gap = rf"(?:[^\S\n]|{layout.dialect.separator})"
        self._odd_line = re.compile(rf"\n(?!\d\d\d\d-){gap}*+(?i:{starts})")
        self._time_places = [place for place, cell in enumerate(layout.first_row) if looks_like_time(cell)]
        self._has_numbers = any(map(is_number, layout.first_row))
        self._footer: list[CsvRecord] = []  # unless a row of data follows
        self._next_lines = lines.block()
        self.passed_over: Counter[str] = Counter()
        self.forget()

    @property
    def ended(self) -> bool:
        return not self._next_lines

    @property
    def lines_read(self) -> int:
        return self._lines.count

    def forget(self) -> None:
        self.row_numbers = array("L")
        self.blocks: list[list[str]] = [[] for _ in range(self._width)]

    def numbered_blocks(self) -> Iterator[tuple[int, str]]:
        return ((place, block) for place, blocks in enumerate(self.blocks) for block in blocks)

    def read(self, most_blocks: int | None = None) -> None:
        for _ in islice(iter(lambda: self.ended, True), most_blocks):
            lines = self._next_lines
            first_line = self._lines.count - len(lines) + 1
            columns = self._plain_columns(lines)
            if columns:
                self.row_numbers.extend(range(first_line, first_line + len(lines)))
            else:
                columns = self._checked_columns(lines, first_line)
            for blocks, column in zip(self.blocks, columns, strict=False):
                blocks.append(column)
            self._next_lines = self._lines.block()
        if self.ended and self._footer:
            self.passed_over[f"in a footer from row {self._footer[0].line}"] = len(self._footer)
            self._footer = []

    def _plain_columns(self, lines: list[str]) -> list[str] | None:
        """The fast way, for lines that are all whole rows of data without quotes."""
        separator, row_width = self._layout.dialect.separator, self._layout.row_width
        text = "\n".join(lines)
        if (
            self._layout.dialect.cell is not None
            or self._footer
            or '"' in text
            or set(map(str.count, lines, repeat(separator))) != {row_width - 1}
            or max(map(len, lines)) > MAX_CELL_CHARACTERS
            or self._odd_line.search(f"\n{text}\n")
            or self._may_begin_footer(lines[-1].split(separator))
        ):
            return None
        cells = text.replace("\n", separator).split(separator)
        columns = ["\n".join(cells[place::row_width]) for place in range(row_width)]
        return None if any(map(str.strip, columns[self._width :])) else columns

    def _checked_columns(self, lines: list[str], first_line: int) -> list[str]:
        last_line = first_line + len(lines) - 1
        # A quoted cell may run on past the block's end.
        text = chain((line + "\n" for line in lines), self._lines)
        rows = []
        try:
            for record in self._layout.dialect.records(text, first_line):
                for row in self._rows_of_data(record):
                    rows.append(self._checked_cells(row))
                    self.row_numbers.append(row.line)
                if record.last_line >= last_line:
                    break
        except BadQuoteError as error:
            raise self._quote_error(error.line) from None
        return ["\n".join(column) for column in zip(*rows, strict=True)]

    def _rows_of_data(self, record: CsvRecord) -> list[CsvRecord]:
        """Rows that looked like a footer come late, to be read or refused, if data turns out to follow."""
        filled = list(filter(None, map(str.strip, record.cells)))
        if not filled:
            return []
        if kind := self._other_kind(record.cells, filled):
            self.passed_over[kind] += 1
            return []
        in_footer = self._footer and self._time_places and not self._has_time(record.cells)
        if len(self._footer) < MAX_FOOTER_LINES and (in_footer or self._may_begin_footer(record.cells)):
            self._footer.append(record)
            return []
        rows, self._footer = [*self._footer, record], []
        return rows

    def _has_time(self, cells: list[str]) -> bool:
        """Or what was meant for one."""
        return any(_LIKE_A_TIME.match(cells[place]) for place in self._time_places if place < len(cells))

    def _may_begin_footer(self, cells: list[str]) -> bool:
        if not self._has_numbers or self._has_time(cells):
            return False
        filled = list(filter(None, map(str.strip, cells)))
        if (
            not filled
            or is_number(filled[0])
            or is_missing(filled[0])
            or any(map(looks_like_time, filled[:1]))
        ):
            return False
        if self._time_places[:1] == [0] and cells[0].strip():
            return not re.match(r"\s*\d(?!\d* \w{4})", cells[0])  # but "6 rows" is no time that was cut off
        if self._time_places:
            above = self._layout.first_row[list(map(str.strip, cells)).index(filled[0]) :][:1]
            is_label = (
                any(is_number(cell) or looks_like_time(cell) for cell in above) and not filled[0][0].isdigit()
            )
            return is_label or len(filled) * 2 <= self._width or not any(map(is_number, filled))
        return len(filled) == 1 < self._width

    def _other_kind(self, cells: list[str], filled: list[str]) -> str | None:
        if filled in self._headings:
            return "repeating the header"
        if _COMMENT.match(cells[0]) and (len(filled) == 1 or not any(map(is_number, filled))):
            return "of comments"
        return "of totals" if _SUMMARY.fullmatch(filled[0]) and not self._is_label(cells, filled) else None

    def _is_label(self, cells: list[str], filled: list[str]) -> bool:
        # "Total" under times or numbers ends a sheet; in a column of labels, "max" is one more label.
        place = list(map(str.strip, cells)).index(filled[0])
        above = "".join(self._layout.first_row[place : place + 1])
        if is_number(above) or looks_like_time(above):
            return False
        return "total" not in filled[0].casefold() or any(map(looks_like_time, filled))

    def _checked_cells(self, record: CsvRecord) -> list[str]:
        cells, names = record.cells, self._layout.names
        where = f"{self._source}: row {record.line}"
        if len(cells) < self._width:
            raise InputError(
                f"{where}: ends before column {quoted(names[len(cells)])}, with {len(cells)} of "
                f"{self._width} cells; complete or remove the row"
            )
        if len(cells) not in (len(names), self._layout.row_width) or "".join(cells[self._width :]).strip():
            raise InputError(
                f"{where}: has {len(cells)} cells for {self._width} columns; "
                "put quotes around a cell that holds the separator, or remove the row"
            )
        if max(map(len, cells)) > MAX_CELL_CHARACTERS:
            name = names[cells.index(max(cells[: self._width], key=len))]
            raise InputError(
                f"{where}, column {quoted(name)}: has over {MAX_CELL_CHARACTERS:,} characters; shorten it"
            )
        if record.last_line > record.line:
            # Two stray quotes, such as ditto marks, make valid CSV that swallows the rows between them.
            separator = self._layout.dialect.separator
            if any("\n" in cell and cell.count(separator) >= self._width - 1 > 0 for cell in cells) and any(
                map(_starts_like_a_row, cells, repeat(separator))
            ):
                raise self._quote_error(record.line)
            cells = [cell.replace("\n", " ") for cell in cells]
        return cells[: self._width]

    def _quote_error(self, line: int) -> InputError:
        return InputError(
            f"{self._source}: row {line}: a quote does not close where its cell ends; close or remove it"
        )


def _starts_like_a_row(cell: str, separator: str) -> bool:
    start = cell.rpartition("\n")[2].partition(separator)[0] if "\n" in cell else ""
    return is_number(start) or looks_like_time(start)
