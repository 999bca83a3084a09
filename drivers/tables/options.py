"""What a user can say about a file that leaves something open."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

EVERY_SHEET = "*"  # no workbook allows it in a name


@dataclass(frozen=True)
class ReadOptions:
    zone: tzinfo = UTC
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    repeated_hour: Literal["first", "second"] | None = None
    time_column: str | None = None
    sheets: tuple[str, ...] = ()  # several, in place of `sheet`
    no_values: tuple[str, ...] = ()  # placeholders, numbers or words
    qualities: tuple[
        tuple[str, str], ...
    ] = ()  # a quality code, and "good" or the reason to leave a value out
    stamps: Literal["start", "end"] | None = None  # which end of its period a row's time marks
    hold_seconds: float | None = None  # for values logged on change
    tag_column: str | None = None
    atmosphere_pa: float | None = None  # for gauge pressures
    zone_is_given: bool = field(default=False, compare=False)  # and so wins over one in the file's titles

    @property
    def sheet_names(self) -> tuple[str, ...]:
        return self.sheets or (() if self.sheet is None else (self.sheet,))
