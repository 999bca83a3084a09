"""When each row of a log starts."""

import re
from collections.abc import Sequence
from dataclasses import replace

from config.errors import InputError
from drivers.tables.column import Column, quoted
from drivers.tables.periods import RowPeriods, read_periods, usual_step
from drivers.tables.read_report import ReadReport
from drivers.tables.shapes import ColumnGroup, TableShape
from drivers.tables.table import Table

_HOUR_S = 3600
# Campbell Scientific loggers stamp what they worked out over an interval with its end.
_CAMPBELL_PROCESSING = re.compile("avg|tot|max|min|std|wvc", re.IGNORECASE)


class RowStartTimes:
    def __init__(
        self, table: Table, shape: TableShape, asked: Sequence[Column], understood: ReadReport
    ) -> None:
        self._table, self._shape, self._understood = table, shape, understood
        self._settled = table.cells[0].whole.settled
        self._is_campbells = any(title.startswith(("TOA5", "TOACI1")) for title in table.titles) or any(
            column.unit_cells[:1] == ("TS",) for column in table.cells
        )
        self._has_averages = any(
            _CAMPBELL_PROCESSING.fullmatch(cell)
            for column in asked or table.cells
            for cell in (*column.labels, *column.unit_cells)
        )
        self._starts: dict[ColumnGroup, tuple[list[float], list[float] | None]] = {}
        self.places: set[int] = self._settled.setdefault("time places", set())
        # How long a row lasts whose time is its end, where the command knows better than the rows' steps.
        self.period_s: float | None = None
        self.keeps_ends = False  # for a command that finds the starts itself
        self.marks_end = False
        self.end_columns: list[str] = []  # beside those of the start

    def of(self, part: ColumnGroup) -> tuple[list[float], list[float] | None]:
        """The starts, and the lengths where they are known."""
        if part not in self._starts:
            self._starts[part] = self._from_stamps(self._periods(part), part)
        return self._starts[part]

    def stops(self) -> list[float]:
        """When a historian stopped logging."""
        return self._periods(self._shape.stops).stamps if self._shape.stops else []

    def _periods(self, part: ColumnGroup) -> RowPeriods:
        table = self._table
        name = table.options.time_column
        place = table.column(name).place if name else None

        def read(columns: list[Column]) -> RowPeriods:
            chosen = next((column for column in columns if column.place == place), None)
            return read_periods(columns, chosen, table.titles, table.options, table.numbers_of)

        try:
            periods = read([part.cut(column) for column in part.columns])
        except InputError:
            if self._shape.tags is None:
                raise
            # A tag with few rows may not show which pass of a repeated hour is meant, where all the tags together do.
            every = read(part.columns)
            rows = set(part.cut(part.columns[0]).row_numbers)
            own = [index for index, row in enumerate(table.row_numbers) if row in rows]
            lengths = every.lengths and [every.lengths[index] for index in own]
            periods = replace(every, stamps=[every.stamps[index] for index in own], lengths=lengths)
        self.places |= periods.places
        return periods

    def _from_stamps(self, periods: RowPeriods, part: ColumnGroup) -> tuple[list[float], list[float] | None]:
        stamps, lengths, last = periods.stamps, periods.lengths, periods.columns[-1]
        stated = periods.marks or ("end" if self._is_campbells and self._has_averages else "")
        given = None if lengths else self._table.options.stamps
        marks = given or stated or "start"
        if stated and marks != stated:
            self._understood.warn(
                last, f"states the {stated} of each period, but is taken as its {marks}, as --stamps says"
            )
        elif not (given or stated) and any(
            "24:00" in block and re.search(r"(?<![\d:])24:00", block) for block in last.blocks
        ):
            self._understood.warn(
                last,
                "has 24:00, so its times may end their periods; they are taken as starts. "
                "Say --stamps end or --stamps start",
            )
        if periods.unknown_zone:
            problem = f"the file's zone {quoted(periods.unknown_zone)} is not understood"
            self._understood.warn(
                last, f"{problem}; {self._table.options.zone} is taken. Confirm it with --timezone"
            )
        words = (
            f"{periods.words}; period {marks}s ({'given' if given else 'stated' if stated else 'assumed'})"
        )
        if self._shape.tags:
            words += f"; tags from {quoted(self._shape.tags.name)}"
        elif self._shape.is_historians:
            words = words.replace(", ", " and each other tag's own, ", 1)
        self._understood.time = self._understood.time or words
        self.marks_end, self.end_columns = marks == "end", periods.end_columns
        if not self.marks_end or self.keeps_ends:
            return stamps, lengths
        step = self._step(periods, part)
        return [stamp + (stamp % 60 == 59 and step >= 60) - step for stamp in stamps], [step] * len(stamps)

    def _step(self, periods: RowPeriods, part: ColumnGroup) -> float:
        """Hours with gaps between them are still hours."""
        own = ("step", periods.columns[0].place, part.key)
        if own not in self._settled:
            self._settled[own] = self.period_s or min(usual_step(periods.stamps) or _HOUR_S, _HOUR_S)
        return float(self._settled[own])
