"""A table as measured quantities in time, with all that it states about them used or refused."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

from config.errors import InputError, suggest
from drivers.tables import qualities
from drivers.tables.column import Column, quoted
from drivers.tables.converting import SeriesConverter
from drivers.tables.metadata_columns import MetadataColumns
from drivers.tables.numbers import placeholders
from drivers.tables.read_report import ColumnRead, ReadReport
from drivers.tables.series import Series, usual_placeholders, without_words
from drivers.tables.shapes import ColumnGroup, TableShape, find_shape
from drivers.tables.table import Table, matching
from drivers.tables.targets import Target
from drivers.tables.timing import RowStartTimes

_OLDEST_STATE_S = 3600


class MeasurementLog:
    def __init__(
        self,
        table: Table,
        wanted: Collection[str],
        understood: ReadReport | None = None,
        side_by_side: bool = False,
    ) -> None:
        """The pieces of one file add to one `understood`. `side_by_side` looks for no tags."""
        self.table, self.options = table, table.options
        self.understood = understood or ReadReport(table.path.name)
        self.shape = (
            TableShape([ColumnGroup(table.cells, table.cells)]) if side_by_side else find_shape(table, wanted)
        )
        self._parts = {column: part for part in self.shape.parts for column in part.values}
        self._asked = [column for name in wanted for column in self._fitting(name)]
        self._companions: dict[int, MetadataColumns] = {}
        self.timing = RowStartTimes(table, self.shape, self._asked, self.understood)

    @cached_property
    def columns(self) -> list[Column]:
        """Those that can be asked for."""
        helpers = {
            c.place
            for part in self.shape.parts
            for own in [self._companions_of(part)]
            for c in (*own.qualities, *own.units)
        }
        return [column for column in self._parts if column.place not in helpers]

    def find(self, name: str) -> Column | None:
        return self.table.pick(self.columns, name)

    def require(self, name: str) -> Column:
        if column := self.find(name):
            return column
        raise self.absent(name, [column.name for column in self.columns])

    def absent(self, name: str, headings: Sequence[str]) -> InputError:
        known = [quoted(heading)[1:-1] for heading in headings]
        return InputError(
            f"{self.table.source}: no {'tag' if self.shape.tags else 'column'} {quoted(name)}; {suggest(name, known)}"
        )

    def rows_of(self, column: Column) -> Sequence[int]:
        return self._parts[column].cut(column).row_numbers

    def times_of(self, column: Column) -> tuple[list[float], list[float] | None]:
        """The starts of its rows, and their lengths where they are known."""
        return self.timing.of(self._parts[column])

    def check_times(self) -> None:
        """Raises all that reading the wanted columns' times can, before anything is counted."""
        for column in self._asked or self.columns[:1]:
            self.times_of(column)

    def series(self, column: Column, target: Target, timed: bool = True, warns: bool = True) -> Series:
        """`column` is one of `columns`."""
        part, earlier_warnings = self._parts[column], len(self.understood.warnings)
        companions, cut = self._companions_of(part), part.cut(column)
        marks = companions.qualities_of(column, target)
        reasons = {index: why for mark in marks for index, why in self._marked(part.cut(mark))}
        plain, percents = without_words(cut, self.options.no_values, reasons)
        series = Series(cut, [], None, self.table.numbers_of(plain), reasons)
        self._set_aside(series, target)
        if not warns:
            del self.understood.warnings[earlier_warnings:]
        if timed:
            series.starts, series.lengths = self.timing.of(part)
        stating = {
            part.cut(own): is_unit for own, is_unit in companions.statements_of(column, target).items()
        }
        converter = SeriesConverter(
            series, target, self.table, self.understood, self._heading_of, partial(self._alongside, series)
        )
        read = converter.convert(stating, percents)
        read.quality = ", ".join(mark.name for mark in marks)
        self._account(read, series, [column, *marks, *stating])
        return series

    def finish(self) -> None:
        """Counts this piece's rows, and names what nothing has asked for."""
        understood, used = self.understood, self.used
        understood.rows += len(self.table)
        understood.rows_left_out |= self.table.passed_over
        if stops := self.shape.stops:
            self.pass_over("of the historian's own", len(stops.cut(stops.values[0]).row_numbers))
        others = []
        for part in self.shape.parts[:1]:
            others = [own for own in part.columns if own.place not in {value.place for value in part.values}]
            for stray, word in self._companions_of(part).strays():
                if stray.name not in used and self.timing.places:
                    problem = f"says {quoted(word)}, but not of which values, and is not used"
                    self.warn(stray, f'{problem}; if it should be, head it like "n2o status"')
        unread = [c.name for c in (*self._parts, *others) if c.place not in self.timing.places]
        understood.not_read = [
            name for name in dict.fromkeys([*understood.not_read, *unread]) if name not in used
        ]

    def pass_over(self, reason: str, rows: int) -> None:
        self.understood.rows_left_out[reason] = self.understood.rows_left_out.get(reason, 0) + rows

    def warn(self, column: Column, problem: str, row: int | None = None) -> None:
        self.understood.warn(column, problem, row)

    @property
    def used(self) -> set[str]:
        """The headings of the columns that something was taken from."""
        used: set[str] = self.table.cells[0].whole.settled.setdefault("used", set())
        return used

    def _fitting(self, name: str) -> list[Column]:
        found = matching(list(self._parts), name)
        return [
            c
            for c in found
            if qualities.quality_subject(c.name) is None or matching([replace(c, labels=(), groups=())], name)
        ]

    def _heading_of(self, name: str) -> str | None:
        return next((column.name for column in self._fitting(name)), None)

    def _companions_of(self, part: ColumnGroup) -> MetadataColumns:
        place = 0 if self.shape.tags else id(part)
        if place not in self._companions:
            asked = part.values if self.shape.tags else self._asked
            self._companions[place] = MetadataColumns(part.columns, asked, self.shape.tags is not None)
        return self._companions[place]

    def _marked(self, column: Column) -> Iterator[tuple[int, str]]:
        meanings = qualities.meanings(column, dict(self.options.qualities))
        if unknown := sorted(code for code, meaning in meanings.items() if meaning is None):
            codes = ", ".join(map(quoted, unknown[:8]))
            self.warn(
                column,
                f"has quality codes that are not known; the values beside {codes} are used. "
                f'Say --quality {quoted(unknown[-1])[:-1]}=bad" or =good for each',
            )
        return qualities.rows_with(
            column, {c: own for c, own in meanings.items() if own and own != qualities.GOOD}
        )

    def _set_aside(self, series: Series, target: Target) -> None:
        values, reasons, given = series.values, series.reasons, placeholders(self.options.no_values)
        codes = given | target.no_values
        # Most columns have none, which one look can tell.
        has_codes = not (codes | qualities.USUAL_PLACEHOLDERS).isdisjoint(values)
        for index in (
            (i for i, value in enumerate(values) if value in codes and i not in reasons) if has_codes else ()
        ):
            reasons[index] = qualities.PLACEHOLDER
            if values[index] not in given and not target.no_values_are_given:
                given.add(values[index])
                self.warn(
                    series.column,
                    f'{values[index]:.10g} is taken for "no value"; --no-value says so too',
                    series.rows[index],
                )
        for index, reason in reasons.items():
            value, values[index] = values[index], math.nan
            if (
                reason == qualities.OVER_RANGE
                and value > 0
                and value not in qualities.USUAL_PLACEHOLDERS | codes
            ):
                series.bounds[index] = value
        real = placeholders(code for code, _ in self.options.qualities)
        series.suspects = {
            code: index
            for code, index in usual_placeholders(values if has_codes else []).items()
            if code not in real
        }
        for code, index in series.suspects.items():
            self.warn(
                series.column,
                f'{code:.10g} is taken as a value, but often stands for "no value"; if so, say --no-value {code:.10g}',
                series.rows[index],
            )

    def _alongside(self, series: Series, target: Target) -> list[float]:
        """Another quantity's latest value at each of the series' times."""
        counted, self.understood.columns = self.understood.columns, []  # it may be asked for in its own right
        other = self.series(self.require(target.column), target)
        self.understood.columns = counted
        if other.starts is series.starts:
            return other.values
        known = sorted(zip(other.starts, other.values, strict=True))
        places = (bisect_right(known, (start, math.inf)) - 1 for start in series.starts)
        return [
            known[place][1] if place >= 0 and start - known[place][0] < _OLDEST_STATE_S else math.nan
            for start, place in zip(series.starts, places, strict=True)
        ]

    def _account(self, read: ColumnRead, series: Series, used: list[Column]) -> None:
        self.used.update(column.name for column in used)
        read.left_out = dict(Counter(series.reasons.values()))
        earlier = next((own for own in self.understood.columns if own.name == read.name), None)
        if earlier is None:
            self.understood.columns.append(read)
        elif earlier.heading != read.heading:
            headings = f"{quoted(earlier.heading)}, {quoted(read.heading)}"
            raise InputError(
                f"{self.table.source}: more than one tag fits {read.name}: {headings}; name the one that is meant"
            )
        else:
            earlier.left_out = dict(Counter(earlier.left_out) + Counter(read.left_out))
