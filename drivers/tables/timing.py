"""Determines when each row of a log starts.

A row's timestamp is the start of its period, unless the file or --stamps says that it is the end. An end time
is moved back by the usual step between the rows, which is taken to be at most an hour.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from config.errors import InputError
from drivers.tables.column import Column, quoted
from drivers.tables.periods import RowPeriods, read_periods, usual_step
from drivers.tables.read_report import ReadReport, UnitOrigin
from drivers.tables.shapes import ColumnGroup, TableShape
from drivers.tables.table import Table

_HOUR_S = 3600
# Campbell Scientific loggers stamp these statistics with the end of the interval that they cover.
_CAMPBELL_PROCESSING = re.compile("avg|tot|max|min|std|wvc", re.IGNORECASE)


class RowStartTimes:
    """Reads and caches the start times of each column group, and describes them in the report."""

    def __init__(
        self, table: Table, shape: TableShape, asked: Sequence[Column], understood: ReadReport
    ) -> None:
        """`asked` holds the wanted columns of values, and `understood` is the report to fill in."""
        self._table = table
        self._shape = shape
        self._report = understood
        self._decisions = table.cells[0].whole.settled
        self._is_campbell_file = any(title.startswith(("TOA5", "TOACI1")) for title in table.titles) or any(
            column.unit_cells[:1] == ("TS",) for column in table.cells
        )
        self._has_averages = any(
            _CAMPBELL_PROCESSING.fullmatch(cell)
            for column in asked or table.cells
            for cell in (*column.labels, *column.unit_cells)
        )
        self._times_by_group: dict[ColumnGroup, tuple[list[float], list[float] | None]] = {}
        # A command may set these three before it reads any times.
        self.durations: list[str] = []  # headings of columns that look like times of day, but are not
        self.period_s: float | None = None  # the length of a row with an end time; None uses the usual step
        self.keeps_ends = False  # leave end times as they are, because the command finds the starts itself
        # These are filled in when times are read.
        self.places: set[int] = self._decisions.setdefault(
            "time places", set()
        )  # indexes of the time columns
        self.marks_end = False  # whether the file's timestamps are end times
        self.end_columns: list[str] = []  # the headings of end times that the file has beside start times

    def of(self, part: ColumnGroup) -> tuple[list[float], list[float] | None]:
        """Return the start of each of a group's rows in UTC seconds, and the lengths if they are known."""
        if part not in self._times_by_group:
            self._times_by_group[part] = self._starts_and_lengths(self._read_periods(part), part)
        return self._times_by_group[part]

    def stops(self) -> list[float]:
        """Return the times, in UTC seconds, at which a historian stopped logging."""
        if self._shape.stops is None:
            return []
        return self._read_periods(self._shape.stops).stamps

    def _read_periods(self, group: ColumnGroup) -> RowPeriods:
        table = self._table
        name = table.options.time_column
        chosen_index = table.column(name).place if name else None

        def read(columns: list[Column]) -> RowPeriods:
            chosen = next((column for column in columns if column.place == chosen_index), None)
            columns = [column for column in columns if column.name not in self.durations]
            return read_periods(columns, chosen, table.titles, table.options, table.numbers_of)

        try:
            periods = read([group.cut(column) for column in group.columns])
        except InputError:
            if self._shape.tags is None:
                raise
            # One tag may have too few rows to place a repeated hour, so try all the tags together.
            all_tags = read(group.columns)
            rows = set(group.cut(group.columns[0]).row_numbers)
            indexes = [index for index, row in enumerate(table.row_numbers) if row in rows]
            lengths = all_tags.lengths and [all_tags.lengths[index] for index in indexes]
            periods = replace(all_tags, stamps=[all_tags.stamps[index] for index in indexes], lengths=lengths)
        self.places |= periods.places
        return periods

    def _starts_and_lengths(
        self, periods: RowPeriods, group: ColumnGroup
    ) -> tuple[list[float], list[float] | None]:
        edge, origin = self._choose_edge(periods)
        if periods.unknown_zone:
            problem = f"the file's zone {quoted(periods.unknown_zone)} is not understood"
            self._report.warn(
                periods.columns[-1],
                f"{problem}; {self._table.options.zone} is used. Confirm it with --timezone",
            )
        if not self._report.time:
            self._report.time = self._describe(periods, edge, origin)
        self.marks_end = edge == "end"
        self.end_columns = periods.end_columns
        if not self.marks_end or self.keeps_ends:
            return periods.stamps, periods.lengths
        step_s = self._step_s(periods, group)
        ends = periods.stamps
        if step_s >= 60:  # an end such as 10:59:59 means 11:00:00
            starts = [(end + 1 if end % 60 == 59 else end) - step_s for end in ends]
        else:
            starts = [end - step_s for end in ends]
        return starts, [step_s] * len(starts)

    def _choose_edge(self, periods: RowPeriods) -> tuple[str, UnitOrigin]:
        """Return whether the timestamps mark the "start" or the "end" of each period, and who says so."""
        column = periods.columns[-1]
        stated = periods.marks
        if not stated and self._is_campbell_file and self._has_averages:
            stated = "end"
        given = self._table.options.stamps
        if given and not periods.lengths:  # the option does not apply if the file gives whole periods
            if stated and given != stated:
                self._report.warn(
                    column,
                    f"states the {stated} of each period, but is taken as its {given}, as --stamps says",
                )
            return given, "given"
        if stated:
            return stated, "stated"
        if any("24:00" in block and re.search(r"(?<![\d:])24:00", block) for block in column.blocks):
            self._report.warn(
                column,
                "has 24:00, so its times may be the ends of their periods; they are taken as starts. "
                "Say --stamps end or --stamps start",
            )
        return "start", "assumed"

    def _describe(self, periods: RowPeriods, edge: str, origin: UnitOrigin) -> str:
        """Return the report's line about the times."""
        description = f"{periods.words}; period {edge}s ({origin})"
        if self._shape.tags:
            return f"{description}; tags from {quoted(self._shape.tags.name)}"
        if self._shape.is_historian_export:
            return description.replace(", ", " and the time column of each other tag, ", 1)
        return description

    def _step_s(self, periods: RowPeriods, group: ColumnGroup) -> float:
        """Return the length of a row in seconds. The usual step is capped, as hourly rows may have gaps."""
        cache_key = ("step", periods.columns[0].place, group.key)
        if cache_key not in self._decisions:
            self._decisions[cache_key] = self.period_s or min(usual_step(periods.stamps) or _HOUR_S, _HOUR_S)
        return float(self._decisions[cache_key])
