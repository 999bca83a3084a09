"""What was made of a table, for the terminal, JSON and reports."""

from collections.abc import Iterator, Mapping
from typing import Literal

import msgspec

from config.text import counted
from drivers.tables.column import Column, quoted

# "given" is by an option, the plant file or the site settings.
Said = Literal["stated", "given", "assumed"]
_MOST_NAMED = 12


class ColumnRead(msgspec.Struct):
    name: str  # what it was taken for
    heading: str
    unit: str = ""
    unit_is: Said = "assumed"
    basis: str = ""  # wet, dry, gauge or absolute; empty where none applies
    basis_is: Said = "assumed"
    converted: str = ""  # how, in a few words
    quality: str = ""  # the heading of its quality column
    left_out: dict[str, int] = {}  # by reason

    def line(self) -> str:
        words = [quoted(self.heading)]
        words += [f"{self.unit} ({self.unit_is})"] if self.unit else []
        words += [f"{self.basis} ({self.basis_is})"] if self.basis else []
        words += [self.converted] if self.converted else []
        words += [f"quality from {quoted(self.quality)}"] if self.quality else []
        left_out = f"; left out: {_counts(self.left_out)}" if self.left_out else ""
        return f"{self.name}: {', '.join(words)}{left_out}"


class ReadReport(msgspec.Struct):
    source: str  # the file's name without its folder, and the sheet
    rows: int = 0
    time: str = ""  # which columns, in which zone, and what a row's time marks
    columns: list[ColumnRead] = []
    rows_left_out: dict[str, int] = {}  # by reason
    not_read: list[str] = []
    warnings: list[str] = []

    def warn(self, column: Column, problem: str, row: int | None = None) -> None:
        """Once for each column and kind of problem, which is what stands before its first semicolon."""
        what = f"column {quoted(column.name)}: {problem}"
        if not any(what.partition("; ")[0] in known for known in self.warnings):
            self.warnings.append(f"{self.source}: {f'row {row}, ' if row else ''}{what}")

    def lines(self) -> Iterator[str]:
        """All but the warnings, which a calculation has among its findings."""
        left_out = f"; passed over: {_counts(self.rows_left_out)}" if self.rows_left_out else ""
        yield f"Read {self.source}: {counted(self.rows, 'row')}{left_out}"
        if self.time:
            yield f"  time: {self.time}"
        yield from (f"  {column.line()}" for column in self.columns)
        if self.not_read:
            more = len(self.not_read) - _MOST_NAMED
            named = ", ".join(map(quoted, self.not_read[:_MOST_NAMED]))
            yield f"  not read: {named}" + (f" and {more:,} more" if more > 0 else "")


def _counts(by_reason: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in by_reason.items())
