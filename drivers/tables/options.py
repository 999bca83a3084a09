"""The options with which a user says how to read a file that is ambiguous."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

EVERY_SHEET = "*"  # selects all sheets; a real sheet name cannot contain this character


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. An option that is None is detected from the file, or does not apply."""

    zone: tzinfo = UTC  # for times that state no zone
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    repeated_hour: Literal["first", "second"] | None = None  # which pass of the repeated hour in autumn
    time_column: str | None = None
    sheets: tuple[str, ...] = ()  # several sheets, in place of `sheet`
    no_values: tuple[str, ...] = ()  # numbers or words that are placeholders for "no value"
    # Pairs of a quality code and its meaning: "good", or the reason to exclude the value.
    qualities: tuple[tuple[str, str], ...] = ()
    stamps: Literal["start", "end"] | None = None  # which end of its period a row's time marks
    hold_seconds: float | None = None  # the longest time that a value lasts, if values are logged on change
    tag_column: str | None = None
    atmosphere_pa: float | None = None  # the air pressure that makes gauge pressures absolute
    zone_is_given: bool = field(default=False, compare=False)  # if so, it overrides a zone column or title

    @property
    def sheet_names(self) -> tuple[str, ...]:
        """The sheets that the user named, in either `sheets` or `sheet`."""
        if self.sheets:
            return self.sheets
        if self.sheet is None:
            return ()
        return (self.sheet,)
