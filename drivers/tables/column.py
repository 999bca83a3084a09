"""One column of a table with its cells as text, and the state that all columns of a file share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from config.errors import InputError
from drivers.tables.heading_parser import ParsedHeading, merge_headings, parse_heading

# The prefix of a cell that a workbook stored as a number. Such a cell always has a decimal point.
STORED_NUMBER = "\x01"


def quoted(text: str) -> str:
    """Quote a file's text for a message: at most 60 characters, and no terminal control characters."""
    text = text.removeprefix(STORED_NUMBER)
    shown = "".join(character if character.isprintable() else " " for character in text[:60])
    if len(text) > 60:
        return f'"{shown}…"'
    return f'"{shown}"'


class WholeFile:
    """Gives access to all rows of a file that may be read in chunks.

    Some questions, such as the decimal mark or the order of day and month, may need every row to answer.
    `settled` caches the answers, so that all chunks of the file are read in the same way.
    """

    def __init__(self, blocks: Callable[[], Iterable[tuple[int, str]]] = tuple) -> None:
        """`blocks` returns every block of cells in the file, each with the index of its column."""
        self._blocks = blocks
        self._indexes_by_test: dict[Callable[[str], object], set[int]] = {}
        self.settled: dict[object, Any] = {}

    def blocks(self, place: int) -> Iterator[str]:
        """Return all blocks of the column whose index is `place`. This may read the file again."""
        return (block for index, block in self._blocks() if index == place)

    def column_indexes_with(self, test: Callable[[str], object]) -> set[int]:
        """Return the indexes of the columns in which at least one block passes the test."""
        if test not in self._indexes_by_test:
            indexes = self._indexes_by_test[test] = set()
            for index, block in self._blocks():
                if index not in indexes and test(block):
                    indexes.add(index)
        return self._indexes_by_test[test]


@dataclass(frozen=True, eq=False)
class Column:
    """A column's heading and its unconverted cells.

    The cells are kept as blocks of text with one cell on each line, because a separate string for each cell
    takes ten times the memory.
    """

    source: str  # the file and sheet, for messages
    name: str
    unit: str
    blocks: list[str]
    row_numbers: Sequence[int]  # each cell's line in the file, from 1
    # The rest of a heading of several rows: see `headings.Heading`.
    labels: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    unit_cells: tuple[str, ...] = ()
    place: int = 0  # the column's index in the file, from 0
    whole: WholeFile = field(default_factory=WholeFile)
    continues: bool = False  # True if this is a chunk, and more rows follow in the file

    @property
    def parsed_heading(self) -> ParsedHeading:
        """The units, basis and other qualifiers that all the cells of the heading state."""
        parts = [parse_heading(self.name)]
        parts += [parse_heading(cell, is_unit=True) for cell in self.unit_cells]
        parts += [parse_heading(label).without_guessed_units() for label in self.labels]
        # A merged cell's unit may be meant for its first column alone.
        parts += [parse_heading(group)._replace(units=()) for group in self.groups]
        return merge_headings(parts)

    def cells(self) -> Iterator[str]:
        """Yield each row's cell, without the spaces around it."""
        for block in self.blocks:
            yield from map(str.strip, block.split("\n"))

    def first_filled(self) -> str:
        """Return the first cell that is not empty, or "" if there is none."""
        if self.blocks:
            # The first cell is usually filled, which saves splitting a whole block.
            first = self.blocks[0][:200].partition("\n")[0].strip()
            if 0 < len(first) < 100:
                return first
        return next(filter(None, self.cells()), "")

    def distinct(self) -> set[str]:
        """Return the different texts in the cells, without the `STORED_NUMBER` prefix."""
        cells = {cell for block in self.blocks for cell in set(block.split("\n"))}
        return {cell.strip().removeprefix(STORED_NUMBER) for cell in cells}

    def with_cells(self, cells: Iterable[str]) -> "Column":
        """Return a copy of the column that holds these cells instead."""
        return replace(self, blocks=["\n".join(cells)])

    def error(self, index: int, problem: str) -> InputError:
        """Return an error that names the file, row and column of the cell at `index`."""
        return InputError(
            f"{self.source}: row {self.row_numbers[index]}, column {quoted(self.name)}: {problem}"
        )
