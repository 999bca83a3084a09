"""One column's cells, and errors that point at one of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from config.errors import InputError
from drivers.tables.heading_parser import ParsedHeading, joined, read_statement

# Leads a cell that a workbook stored as a number, whose decimal mark is therefore not in question.
STORED_NUMBER = "\x01"


def quoted(text: str) -> str:
    """A file's text for a message: short, and without characters that would steer a terminal."""
    text = text.removeprefix(STORED_NUMBER)
    shown = "".join(character if character.isprintable() else " " for character in text[:60])
    return f'"{shown}…"' if len(text) > 60 else f'"{shown}"'


class WholeFile:
    """The file that some columns are a piece of, for what only all its rows can settle."""

    def __init__(self, blocks: Callable[[], Iterable[tuple[int, str]]] = tuple) -> None:
        self._blocks = blocks  # each with its column's place
        self._places: dict[Callable[[str], object], set[int]] = {}
        self.settled: dict[object, Any] = {}

    def blocks(self, place: int) -> Iterator[str]:
        return (block for own, block in self._blocks() if own == place)

    def places_with(self, test: Callable[[str], object]) -> set[int]:
        """The columns that have a block which passes the test."""
        if test not in self._places:
            found = self._places[test] = set()
            found.update(place for place, block in self._blocks() if place not in found and test(block))
        return self._places[test]


@dataclass(frozen=True, eq=False)
class Column:
    """Cells are kept as blocks of text, one cell a line: a string for each takes ten times the memory."""

    source: str
    name: str
    unit: str
    blocks: list[str]
    row_numbers: Sequence[int]
    # The rest of a heading of several rows: see `headings.Heading`.
    labels: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    unit_cells: tuple[str, ...] = ()
    place: int = 0
    whole: WholeFile = field(default_factory=WholeFile)
    continues: bool = False  # more rows follow in the file

    @property
    def statement(self) -> ParsedHeading:
        """All that its heading states."""
        own = [read_statement(self.name), *(read_statement(cell, is_unit=True) for cell in self.unit_cells)]
        own += [read_statement(label).without_doubts() for label in self.labels]
        # A merged cell's unit may be meant for its first column alone.
        return joined([*own, *(read_statement(group)._replace(units=()) for group in self.groups)])

    def cells(self) -> Iterator[str]:
        for block in self.blocks:
            yield from map(str.strip, block.split("\n"))

    def first_filled(self) -> str:
        first = self.blocks[0][:200].partition("\n")[0].strip() if self.blocks else ""
        return first if 0 < len(first) < 100 else next(filter(None, self.cells()), "")

    def distinct(self) -> set[str]:
        cells = {cell for block in self.blocks for cell in set(block.split("\n"))}
        return {cell.strip().removeprefix(STORED_NUMBER) for cell in cells}

    def with_cells(self, cells: Iterable[str]) -> "Column":
        return replace(self, blocks=["\n".join(cells)])

    def error(self, index: int, problem: str) -> InputError:
        return InputError(
            f"{self.source}: row {self.row_numbers[index]}, column {quoted(self.name)}: {problem}"
        )
