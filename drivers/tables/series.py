"""One quantity's values, and what a column's own cells say beside their numbers."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, count

from drivers.tables.column import STORED_NUMBER, Column
from drivers.tables.numbers import is_missing, is_number
from drivers.tables.qualities import GOOD, PLACEHOLDER, USUAL_PLACEHOLDERS, word_meaning

_OF_NUMBERS = b"0123456789.,+-eE \n" + STORED_NUMBER.encode()
_WORD = re.compile(rf"[^\d.,+\-eE \n{STORED_NUMBER}][^\n]*")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－％", "0123456789.-%")
_STANDS_APART = 0.2


@dataclass
class Series:
    """In the order of the file's rows."""

    column: Column
    starts: list[float]  # UTC seconds. Columns that share their times share this list
    lengths: list[float] | None  # in seconds, where the file states them
    values: list[float]  # NaN where there is none
    reasons: dict[int, str]  # why there is none, by index; an empty cell has no reason
    basis: str = ""  # as the file states it
    bounds: dict[int, float] = field(default_factory=dict)  # what was shown while over the range
    suspects: dict[float, int] = field(
        default_factory=dict
    )  # usual placeholders, and the first index of each

    @property
    def rows(self) -> Sequence[int]:
        return self.column.row_numbers


def without_words(
    column: Column, no_values: Collection[str], reasons: dict[int, str]
) -> tuple[Column, dict[int, float]]:
    """Empties the cells that say why they have no value, and adds that to `reasons`.

    Also gives the cells that are in per cent, each with the factor that makes it so.
    """
    blocks, percents, first = [], {}, 0
    given = {text.casefold() for text in no_values if not is_number(text)}
    for block in column.blocks:
        if given or block.encode(errors="replace").translate(None, _OF_NUMBERS):
            block = block if block.isascii() else block.translate(_FULL_WIDTH)
            cells = block.split("\n")
            for index in range(len(cells)) if given else _lines_with_words(block):
                cell = cells[index].strip()
                if cell.endswith("%") and is_number(number := cell[:-1].rstrip()):
                    cells[index], percents[first + index] = number, 100.0 if cell[0] == STORED_NUMBER else 1.0
                elif (
                    cell
                    and not is_number(cell)
                    and (reason := reasons.get(first + index) or _reason(cell, given))
                ):
                    cells[index], reasons[first + index] = "", reason
            block = "\n".join(cells)
        blocks.append(block)
        first += block.count("\n") + 1
    return replace(column, blocks=blocks), percents


def usual_placeholders(values: list[float]) -> dict[float, int]:
    """Those that stand apart from the values around them. A flow may well pass through 32,767."""
    found: dict[float, int] = {}

    def beside(places: range, passing: float = math.nan) -> float:
        return next(
            (values[at] for at in places if not math.isnan(values[at]) and values[at] != passing), math.inf
        )

    for index in compress(count(), map(USUAL_PLACEHOLDERS.__contains__, values)):
        value = values[index]
        if value not in found and (earlier := beside(range(index - 1, -1, -1))) != value:
            later = beside(range(index, len(values)), value)
            if min(abs(earlier - value), abs(later - value)) > _STANDS_APART * abs(value):
                found[value] = index
    return found


def _lines_with_words(block: str) -> Iterator[int]:
    line = position = 0
    for match in _WORD.finditer(block):
        line += block.count("\n", position, position := match.start())
        yield line


def _reason(cell: str, given: Collection[str]) -> str | None:
    if cell.casefold() in given:
        return PLACEHOLDER
    meaning = None if re.search(r"\d", cell) else word_meaning(cell)
    return meaning if meaning not in (None, GOOD) else "missing" if is_missing(cell) else None
