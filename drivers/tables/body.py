"""Reads the data rows under the header into columns, one block of lines at a time.

A block that holds only complete, unquoted data rows is split with fast string operations. Any other block is
checked row by row: comments, repeated headers and totals are skipped and counted, and a broken row is
refused. Rows that look like a footer are held back. They are skipped if the file ends with them, and are
treated as data if another data row follows.
"""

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
    "(?:totals?|summe|sum|gesamt|mean|average|avg|mittel(?:wert)?|min(?:imum)?|max(?:imum)?"
    "|[合总小]计|平?均值?|最[大小]值)"
)
_SUMMARY = re.compile(rf"(?:{_SUMMARY_WORDS})[:：]?", re.IGNORECASE)
_LIKE_A_TIME = re.compile(
    r"\s*(?:\d{1,4}[-/.:年 ]\w{1,9}[-/.:月 ]\d|\d\d?:\d\d|\d{8}(?:\b|T|\d{4})|\w{3,9}\.? \d\d?,? \d)"
)
_COMMENT = re.compile(r"#(?: |$)|```")


class LineReader:
    """Reads and counts the lines of a text stream. A line that is too long is refused."""

    def __init__(self, stream: TextIO, source: str) -> None:
        self._stream = stream
        self._source = source
        self.count = 0

    def __iter__(self) -> Iterator[str]:
        while text := self._stream.readline(MAX_LINE_CHARACTERS + 1):
            yield self._split_and_count(text)[0] + "\n"

    def block(self) -> list[str]:
        """Return the next whole lines, about `BLOCK_CHARACTERS` in all. The list is empty at the end."""
        text = self._stream.read(BLOCK_CHARACTERS) + self._stream.readline(MAX_LINE_CHARACTERS + 1)
        if not text:
            return []
        return self._split_and_count(text)

    def _split_and_count(self, text: str) -> list[str]:
        lines = text.removesuffix("\n").split("\n")
        if max(map(len, lines)) > MAX_LINE_CHARACTERS:
            row = self.count + 1 + lines.index(max(lines, key=len))
            raise InputError(
                f"{self._source}: row {row}: is longer than {MAX_LINE_CHARACTERS:,} characters; "
                "check that the file is a table with one row a line"
            )
        # Remove padding, the byte-order marks of files that were joined, and the DOS end-of-file mark.
        for stray in "\0\ufeff\x1a":
            if stray in text:
                lines = [_remove_stray(stray, line) for line in lines]
        self.count += len(lines)
        return lines


def _remove_stray(stray: str, line: str) -> str:
    """Remove a stray character from a line, except between digits.

    There it is kept so that the cell is refused: a power cut leaves zero bytes where data was lost.
    """
    return re.sub(rf"(?<![\d.,{stray}]){stray}+|(?<!{stray}){stray}++(?!\d)", "", line)


class BodyReader:
    """Collects the data rows of a table.

    `blocks` holds a list of text blocks for each column, with one cell on each line. `row_numbers` holds each
    row's line number in the file, and `passed_over` counts the skipped rows by reason.
    """

    def __init__(self, lines: LineReader, layout: Layout, source: str) -> None:
        self._lines = lines
        self._layout = layout
        self._source = source
        self._width = min(len(layout.names), layout.row_width)
        self._headings = [list(filter(None, row)) for row in layout.heading_rows]
        # `_suspect_line` matches the start of every line that `_data_rows` might skip.
        starts = "|".join([_SUMMARY_WORDS, "#", "`", "\n", *(re.escape(row[0]) for row in self._headings)])
        gap = rf"(?:[^\S\n]|{layout.dialect.separator})"
        self._suspect_line = re.compile(rf"\n(?!\d\d\d\d-){gap}*+(?i:{starts})")
        self._time_indexes = [index for index, cell in enumerate(layout.first_row) if looks_like_time(cell)]
        self._has_numbers = any(map(is_number, layout.first_row))
        self._footer: list[CsvRecord] = []  # held back until it is clear that no data row follows
        self._next_lines = lines.block()
        self.skipped_rows: Counter[str] = Counter()
        self.discard_rows()

    @property
    def ended(self) -> bool:
        """Whether all lines of the file have been read."""
        return not self._next_lines

    @property
    def lines_read(self) -> int:
        """The number of lines taken from the file, including one block that is read ahead."""
        return self._lines.count

    def discard_rows(self) -> None:
        """Discard the rows collected so far. Reading continues where it stopped."""
        self.row_numbers = array("L")
        self.blocks: list[list[str]] = [[] for _ in range(self._width)]

    def numbered_blocks(self) -> Iterator[tuple[int, str]]:
        """Return every collected block of cells, each with the index of its column."""
        return ((index, block) for index, blocks in enumerate(self.blocks) for block in blocks)

    def read(self, most_blocks: int | None = None) -> None:
        """Read up to `most_blocks` more blocks of lines. None reads to the end of the file."""
        for _ in islice(iter(lambda: self.ended, True), most_blocks):
            lines = self._next_lines
            first_line = self._lines.count - len(lines) + 1
            columns = self._split_fast(lines)
            if columns:
                self.row_numbers.extend(range(first_line, first_line + len(lines)))
            else:
                columns = self._split_row_by_row(lines, first_line)
            for blocks, column in zip(self.blocks, columns, strict=False):
                blocks.append(column)
            self._next_lines = self._lines.block()
        if self.ended and self._footer:
            self.skipped_rows[f"in a footer from row {self._footer[0].line}"] = len(self._footer)
            self._footer = []

    def _split_fast(self, lines: list[str]) -> list[str] | None:
        """Return one block of cells for each column, or None unless all lines are plain, complete rows."""
        separator, row_width = self._layout.dialect.separator, self._layout.row_width
        text = "\n".join(lines)
        if (
            self._layout.dialect.cell is not None
            or self._footer
            or '"' in text
            or set(map(str.count, lines, repeat(separator))) != {row_width - 1}
            or max(map(len, lines)) > MAX_CELL_CHARACTERS
            or self._suspect_line.search(f"\n{text}\n")
            or self._may_begin_footer(lines[-1].split(separator))
        ):
            return None
        cells = text.replace("\n", separator).split(separator)
        columns = ["\n".join(cells[index::row_width]) for index in range(row_width)]
        if any(map(str.strip, columns[self._width :])):  # there are cells to the right of the header
            return None
        return columns

    def _split_row_by_row(self, lines: list[str], first_line: int) -> list[str]:
        """Return one block of cells for each column, after checking every row."""
        last_line = first_line + len(lines) - 1
        # A quoted cell may run on past the block's end.
        text = chain((line + "\n" for line in lines), self._lines)
        rows = []
        try:
            for record in self._layout.dialect.records(text, first_line):
                for row in self._data_rows(record):
                    rows.append(self._checked_cells(row))
                    self.row_numbers.append(row.line)
                if record.last_line >= last_line:
                    break
        except BadQuoteError as error:
            raise self._quote_error(error.line) from None
        return ["\n".join(column) for column in zip(*rows, strict=True)]

    def _data_rows(self, record: CsvRecord) -> list[CsvRecord]:
        """Return the rows to read now: none, this record, or the held-back rows followed by this record.

        Rows that looked like a footer are returned late, to be read or refused, if data follows them.
        """
        filled = list(filter(None, map(str.strip, record.cells)))
        if not filled:
            return []
        if reason := self._reason_to_skip(record.cells, filled):
            self.skipped_rows[reason] += 1
            return []
        in_footer = self._footer and self._time_indexes and not self._has_time(record.cells)
        if len(self._footer) < MAX_FOOTER_LINES and (in_footer or self._may_begin_footer(record.cells)):
            self._footer.append(record)
            return []
        rows, self._footer = [*self._footer, record], []
        return rows

    def _has_time(self, cells: list[str]) -> bool:
        """Return whether a time column of the row holds something like a time, even an invalid one."""
        return any(_LIKE_A_TIME.match(cells[index]) for index in self._time_indexes if index < len(cells))

    def _may_begin_footer(self, cells: list[str]) -> bool:
        """Return whether a row looks like text under the table, and not like a damaged data row."""
        if not self._has_numbers or self._has_time(cells):
            return False
        filled = list(filter(None, map(str.strip, cells)))
        if not filled or is_number(filled[0]) or is_missing(filled[0]) or looks_like_time(filled[0]):
            return False
        if self._time_indexes[:1] == [0] and cells[0].strip():
            # A leading digit suggests a time that was cut off, except in a text such as "6 rows".
            return not re.match(r"\s*\d(?!\d* \w{4})", cells[0])
        if self._time_indexes:
            is_label = self._is_in_value_column(cells, filled[0]) and not filled[0][0].isdigit()
            return is_label or len(filled) * 2 <= self._width or not any(map(is_number, filled))
        return len(filled) == 1 and self._width > 1

    def _reason_to_skip(self, cells: list[str], filled: list[str]) -> str | None:
        """Return why a row is not data, as text that follows a count ("2 of totals"), or else None."""
        if filled in self._headings:
            return "repeating the header"
        if _COMMENT.match(cells[0]) and (len(filled) == 1 or not any(map(is_number, filled))):
            return "of comments"
        if _SUMMARY.fullmatch(filled[0]) and not self._is_label(cells, filled):
            return "of totals"
        return None

    def _is_label(self, cells: list[str], filled: list[str]) -> bool:
        """Return whether a word such as "max" is the label of a data row, and does not mark a summary.

        Under times or numbers it marks a summary. In a column of labels it is just another label.
        """
        if self._is_in_value_column(cells, filled[0]):
            return False
        return "total" not in filled[0].casefold() or any(map(looks_like_time, filled))

    def _is_in_value_column(self, cells: list[str], text: str) -> bool:
        """Return whether the first data row has a number or a time where this row has `text`."""
        index = list(map(str.strip, cells)).index(text)
        if index >= len(self._layout.first_row):
            return False
        above = self._layout.first_row[index]
        return is_number(above) or looks_like_time(above)

    def _checked_cells(self, record: CsvRecord) -> list[str]:
        """Return the cells of a data row. Raise InputError if they do not fit the header."""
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
            holds_a_row = any("\n" in cell and cell.count(separator) >= self._width - 1 > 0 for cell in cells)
            if holds_a_row and any(map(_starts_like_a_row, cells, repeat(separator))):
                raise self._quote_error(record.line)
            cells = [cell.replace("\n", " ") for cell in cells]
        return cells[: self._width]

    def _quote_error(self, line: int) -> InputError:
        return InputError(
            f"{self._source}: row {line}: a quote does not close where its cell ends; close or remove it"
        )


def _starts_like_a_row(cell: str, separator: str) -> bool:
    """Return whether a cell has several lines, of which the last begins with a number or a time."""
    if "\n" not in cell:
        return False
    start = cell.rpartition("\n")[2].partition(separator)[0]
    return is_number(start) or looks_like_time(start)
