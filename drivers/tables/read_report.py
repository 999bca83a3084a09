"""The report of how a table was read, which is shown in the terminal, in JSON output and in reports."""

from collections.abc import Iterator, Mapping
from typing import Literal

import msgspec

from config.text import counted
from drivers.tables.column import Column, quoted

# The origin of a unit or basis: "stated" by the file; "given" by an option, the plant file or the site file;
# or "assumed", because nothing says.
UnitOrigin = Literal["stated", "given", "assumed"]
_MAX_COLUMNS_LISTED = 12


class ColumnRead(msgspec.Struct):
    """How one quantity was read: from which column, in which unit, and with how many values excluded."""

    name: str  # the quantity, such as "n2o"
    heading: str
    unit: str = ""
    unit_is: UnitOrigin = "assumed"
    basis: str = ""  # wet, dry, gauge or absolute; empty where none applies
    basis_is: UnitOrigin = "assumed"
    converted: str = ""  # a short description of the conversion, if there was one
    quality: str = ""  # the heading of its quality column
    left_out: dict[str, int] = {}  # the number of excluded values, by reason

    def line(self) -> str:
        """Return this entry as one line of the report."""
        parts = [quoted(self.heading)]
        if self.unit:
            parts.append(f"{self.unit} ({self.unit_is})")
        if self.basis:
            parts.append(f"{self.basis} ({self.basis_is})")
        if self.converted:
            parts.append(self.converted)
        if self.quality:
            parts.append(f"quality from {quoted(self.quality)}")
        line = f"{self.name}: {', '.join(parts)}"
        if self.left_out:
            line += f"; left out: {_format_counts(self.left_out)}"
        return line


class ReadReport(msgspec.Struct):
    """How one table was read. It is filled in while the table is read."""

    source: str  # the file's name without its folder, and the sheet
    rows: int = 0
    time: str = ""  # which columns, in which zone, and what a row's time marks
    columns: list[ColumnRead] = []
    rows_left_out: dict[str, int] = {}  # the number of skipped rows, by reason
    not_read: list[str] = []  # the headings of the unused columns
    warnings: list[str] = []

    def warn(self, column: Column, problem: str, row: int | None = None) -> None:
        """Add a warning, once for each column and kind of problem (the text before its first semicolon)."""
        message = f"column {quoted(column.name)}: {problem}"
        kind = message.partition("; ")[0]
        if not any(kind in warning for warning in self.warnings):
            row_prefix = f"row {row}, " if row else ""
            self.warnings.append(f"{self.source}: {row_prefix}{message}")

    def lines(self) -> Iterator[str]:
        """Yield the report as text, without the warnings: a calculation lists those among its findings."""
        summary = f"Read {self.source}: {counted(self.rows, 'row')}"
        if self.rows_left_out:
            summary += f"; skipped: {_format_counts(self.rows_left_out)}"
        yield summary
        if self.time:
            yield f"  time: {self.time}"
        for column in self.columns:
            yield f"  {column.line()}"
        if self.not_read:
            names = ", ".join(map(quoted, self.not_read[:_MAX_COLUMNS_LISTED]))
            unlisted_count = len(self.not_read) - _MAX_COLUMNS_LISTED
            if unlisted_count > 0:
                names += f" and {unlisted_count:,} more"
            yield f"  not read: {names}"


def _format_counts(by_reason: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in by_reason.items())
