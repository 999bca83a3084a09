"""The values of one quantity, and the handling of cells that hold more than a plain number.

Such a cell may hold a word such as "Calibration", a per cent sign, or a placeholder such as 9999.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, count

from drivers.tables.column import STORED_NUMBER, Column
from drivers.tables.numbers import is_missing, is_number
from drivers.tables.qualities import GOOD, PLACEHOLDER, USUAL_PLACEHOLDERS, word_meaning

_NUMBER_BYTES = b"0123456789.,+-eE \n" + STORED_NUMBER.encode()
_WORD = re.compile(rf"[^\d.,+\-eE \n{STORED_NUMBER}][^\n]*")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－％", "0123456789.-%")
_MIN_PLACEHOLDER_JUMP = 0.2  # a suspect value differs from both neighbours by more than this share of itself


@dataclass
class Series:
    """The values of one quantity with their times, in the order of the file's rows."""

    column: Column
    starts: list[float]  # UTC seconds. Columns that share their times share this list
    lengths: list[float] | None  # in seconds, where the file states them
    values: list[float]  # NaN where a value is missing or excluded
    reasons: dict[int, str]  # why a value is NaN, by index; an empty cell has no reason
    basis: str = ""  # as the file states it
    bounds: dict[int, float] = field(default_factory=dict)  # over-range readings (lower bounds), by index
    # Values that look like undeclared placeholders, each with the index where it first occurs.
    suspects: dict[float, int] = field(default_factory=dict)

    @property
    def rows(self) -> Sequence[int]:
        """Each value's row number in the file."""
        return self.column.row_numbers


def strip_text_cells(
    column: Column, no_values: Collection[str], reasons: dict[int, str]
) -> tuple[Column, dict[int, float]]:
    """Return the column without "no value" words and per cent signs, and the cells that were in per cent.

    A cell that says why it has no value is emptied, and its reason is added to `reasons`. Each per cent cell
    is returned by index, with the factor that brings its number to per cent.
    """
    blocks = []
    percents = {}
    block_start = 0
    declared_words = {text.casefold() for text in no_values if not is_number(text)}
    for block in column.blocks:
        if declared_words or block.encode(errors="replace").translate(None, _NUMBER_BYTES):
            block, block_percents = _clean_block(block, block_start, declared_words, reasons)
            percents.update(block_percents)
        blocks.append(block)
        block_start += block.count("\n") + 1
    return replace(column, blocks=blocks), percents


def _clean_block(
    block: str, block_start: int, declared_words: set[str], reasons: dict[int, str]
) -> tuple[str, dict[int, float]]:
    """Do the work of `strip_text_cells` for one block, whose first cell has the index `block_start`."""
    if not block.isascii():
        block = block.translate(_FULL_WIDTH)
    cells = block.split("\n")
    percents = {}
    # A declared word, such as "-", may consist of the same characters as a number.
    lines = range(len(cells)) if declared_words else _lines_with_words(block)
    for line in lines:
        cell = cells[line].strip()
        if cell.endswith("%") and is_number(number := cell[:-1].rstrip()):
            cells[line] = number
            # A workbook stores 8 % as 0.08.
            percents[block_start + line] = 100.0 if cell[0] == STORED_NUMBER else 1.0
        elif cell and not is_number(cell):
            reason = reasons.get(block_start + line) or _missing_reason(cell, declared_words)
            if reason:
                cells[line] = ""
                reasons[block_start + line] = reason
    return "\n".join(cells), percents


def suspected_placeholders(values: list[float]) -> dict[float, int]:
    """Return the common placeholders among the values, each with the index where it first occurs.

    A number counts only if it is far from the values around it, because a real flow may pass through 32,767.
    """

    def first_value(indexes: range, ignored: float = math.nan) -> float:
        for index in indexes:
            if not math.isnan(values[index]) and values[index] != ignored:
                return values[index]
        return math.inf

    suspects: dict[float, int] = {}
    for index in compress(count(), map(USUAL_PLACEHOLDERS.__contains__, values)):
        value = values[index]
        if value in suspects:
            continue
        earlier = first_value(range(index - 1, -1, -1))
        if earlier == value:  # a sequence of equal values is checked only at its start
            continue
        later = first_value(range(index, len(values)), ignored=value)
        if min(abs(earlier - value), abs(later - value)) > _MIN_PLACEHOLDER_JUMP * abs(value):
            suspects[value] = index
    return suspects


def _lines_with_words(block: str) -> Iterator[int]:
    """Yield the index of each line that has a character which is not part of a plain number."""
    line = position = 0
    for match in _WORD.finditer(block):
        start = match.start()
        line += block.count("\n", position, start)
        position = start
        yield line


def _missing_reason(cell: str, declared_words: Collection[str]) -> str | None:
    """Return why a text cell has no value, or None if its text is not a known way to say so."""
    if cell.casefold() in declared_words:
        return PLACEHOLDER
    if not re.search(r"\d", cell):
        meaning = word_meaning(cell)
        if meaning not in (None, GOOD):
            return meaning
    return "missing" if is_missing(cell) else None
