"""Reads measured quantities from a table, with their times, qualities and units applied.

`MeasurementLog` is the entry point for commands. It hides the table's shape, so that a historian's tag is
requested in the same way as a column. Whatever the file states about a value is either applied or refused,
and the log records what it did in a `ReadReport`.
"""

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
from drivers.tables.series import Series, strip_text_cells, suspected_placeholders
from drivers.tables.shapes import ColumnGroup, TableShape, find_shape
from drivers.tables.table import Table, matching
from drivers.tables.targets import Target
from drivers.tables.timing import RowStartTimes

_MAX_VALUE_AGE_S = 3600


class MeasurementLog:
    """A table, or one chunk of a long table, from which quantities are read as `Series`."""

    def __init__(
        self,
        table: Table,
        wanted: Collection[str],
        understood: ReadReport | None = None,
        side_by_side: bool = False,
    ) -> None:
        """`wanted` holds the headings or tags that the caller will look for.

        `understood` is the report to fill in; all chunks of one file share it. With `side_by_side`, every
        column is taken as a quantity, and the table is not searched for tags.
        """
        self.table = table
        self.options = table.options
        self.report = understood or ReadReport(table.path.name)
        if side_by_side:
            self.shape = TableShape([ColumnGroup(table.cells, table.cells)])
        else:
            self.shape = find_shape(table, wanted)
        self._group_of = {column: group for group in self.shape.parts for column in group.values}
        self._wanted_columns = [column for name in wanted for column in self._matching_columns(name)]
        self._metadata: dict[int, MetadataColumns] = {}
        self.timing = RowStartTimes(table, self.shape, self._wanted_columns, self.report)

    @cached_property
    def columns(self) -> list[Column]:
        """The columns or tags that can be requested. Columns of qualities and units are not among them."""
        metadata_indexes: set[int] = set()
        for group in self.shape.parts:
            metadata = self._metadata_of(group)
            metadata_indexes.update(column.place for column in (*metadata.qualities, *metadata.units))
        return [column for column in self._group_of if column.place not in metadata_indexes]

    def find(self, name: str) -> Column | None:
        """Return the column or tag that matches a name, or None. Raise InputError if several match."""
        return self.table.pick(self.columns, name)

    def require(self, name: str) -> Column:
        """Return the column or tag that matches a name. Raise InputError unless exactly one matches."""
        if column := self.find(name):
            return column
        raise self.missing_column_error(name, [column.name for column in self.columns])

    def missing_column_error(self, name: str, headings: Sequence[str]) -> InputError:
        """Return the error for a missing column or tag, with a suggestion from `headings`."""
        known = [quoted(heading)[1:-1] for heading in headings]
        kind = "tag" if self.shape.tags else "column"
        return InputError(f"{self.table.source}: no {kind} {quoted(name)}; {suggest(name, known)}")

    def rows_of(self, column: Column) -> Sequence[int]:
        """Return the file's row numbers that belong to a column or tag."""
        return self._group_of[column].cut(column).row_numbers

    def times_of(self, column: Column) -> tuple[list[float], list[float] | None]:
        """Return the start of each of the column's rows in UTC seconds, and the lengths if they are known."""
        return self.timing.of(self._group_of[column])

    def check_times(self) -> None:
        """Read the times of the wanted columns now, so that any error is raised before rows are counted."""
        for column in self._wanted_columns or self.columns[:1]:
            self.times_of(column)

    def series(self, column: Column, target: Target, timed: bool = True, warns: bool = True) -> Series:
        """Read one of `columns`, exclude its invalid values, and convert the rest to the target's unit.

        If `timed` is false, the series has no times. If `warns` is false, warnings about quality codes and
        placeholders are dropped.
        """
        group = self._group_of[column]
        earlier_warning_count = len(self.report.warnings)
        metadata = self._metadata_of(group)
        cells = group.cut(column)

        quality_columns = metadata.qualities_of(column, target)
        reasons: dict[int, str] = {}
        for quality_column in quality_columns:
            reasons.update(self._flagged_rows(group.cut(quality_column)))
        number_cells, percents = strip_text_cells(cells, self.options.no_values, reasons)
        series = Series(cells, [], None, self.table.numbers_of(number_cells), reasons)
        self._exclude_invalid(series, target)
        if not warns:
            del self.report.warnings[earlier_warning_count:]
        if timed:
            series.starts, series.lengths = self.timing.of(group)

        unit_columns = {
            group.cut(unit_column): is_unit
            for unit_column, is_unit in metadata.unit_columns_of(column, target).items()
        }
        values_at_times = partial(self._values_at_times, series)
        converter = SeriesConverter(
            series, target, self.table, self.report, self._heading_of, values_at_times
        )
        read = converter.convert(unit_columns, percents)
        read.quality = ", ".join(quality_column.name for quality_column in quality_columns)
        self._add_to_report(read, series, [column, *quality_columns, *unit_columns])
        return series

    def finish(self) -> None:
        """Add this table's row counts and unused columns to the report. Call it after the last `series`."""
        report, used = self.report, self.used
        report.rows += len(self.table)
        report.rows_left_out |= self.table.skipped_rows
        if stops := self.shape.stops:
            self.count_skipped_rows("of the historian's own", len(stops.cut(stops.values[0]).row_numbers))
        other_columns = []
        if self.shape.parts:
            group = self.shape.parts[0]
            value_indexes = {column.place for column in group.values}
            other_columns = [column for column in group.columns if column.place not in value_indexes]
            self._warn_of_unused_qualities(group)
        names = [
            column.name
            for column in (*self._group_of, *other_columns)
            if column.place not in self.timing.places
        ]
        report.not_read = [name for name in dict.fromkeys([*report.not_read, *names]) if name not in used]

    def _warn_of_unused_qualities(self, group: ColumnGroup) -> None:
        for column, word in self._metadata_of(group).unassigned_qualities():
            if column.name not in self.used and self.timing.places:
                problem = f"says {quoted(word)}, but not which values that applies to, so it is ignored"
                self.warn(column, f'{problem}; to use it, give it a heading such as "n2o status"')

    def count_skipped_rows(self, reason: str, rows: int) -> None:
        """Add a number of skipped rows to the report."""
        self.report.rows_left_out[reason] = self.report.rows_left_out.get(reason, 0) + rows

    def warn(self, column: Column, problem: str, row: int | None = None) -> None:
        """Add a warning about a column to the report, unless the report already has it."""
        self.report.warn(column, problem, row)

    @property
    def used(self) -> set[str]:
        """The headings of the columns that have been read, in any chunk of the file."""
        used: set[str] = self.table.cells[0].whole.settled.setdefault("used", set())
        return used

    def _matching_columns(self, name: str) -> list[Column]:
        """Return the columns that match a name. A quality column must match by its name, not by a label."""
        return [
            column
            for column in matching(list(self._group_of), name)
            if qualities.quality_subject(column.name) is None
            or matching([replace(column, labels=(), groups=())], name)
        ]

    def _heading_of(self, name: str) -> str | None:
        return next((column.name for column in self._matching_columns(name)), None)

    def _metadata_of(self, group: ColumnGroup) -> MetadataColumns:
        cache_key = 0 if self.shape.tags else id(group)  # all tags share the same columns
        if cache_key not in self._metadata:
            wanted = group.values if self.shape.tags else self._wanted_columns
            self._metadata[cache_key] = MetadataColumns(group.columns, wanted, self.shape.tags is not None)
        return self._metadata[cache_key]

    def _flagged_rows(self, column: Column) -> Iterator[tuple[int, str]]:
        """Return the index and reason of each row that a quality column excludes. Warn of unknown codes."""
        meanings = qualities.meanings(column, dict(self.options.qualities))
        if unknown := sorted(code for code, meaning in meanings.items() if meaning is None):
            codes = ", ".join(map(quoted, unknown[:8]))
            self.warn(
                column,
                f"has quality codes that are not known; the values beside {codes} are used. "
                f'Say --quality {quoted(unknown[-1])[:-1]}=bad" or =good for each',
            )
        excluding = {
            code: meaning for code, meaning in meanings.items() if meaning and meaning != qualities.GOOD
        }
        return qualities.rows_with(column, excluding)

    def _exclude_invalid(self, series: Series, target: Target) -> None:
        """Replace placeholders and flagged values by NaN. An over-range value is kept as a lower bound."""
        values = series.values
        declared = placeholders(self.options.no_values) | target.no_values
        all_placeholders = declared | qualities.USUAL_PLACEHOLDERS
        # Most columns have no placeholder, which this one fast test shows.
        has_placeholders = not all_placeholders.isdisjoint(values)
        if has_placeholders:
            self._flag_placeholders(series, target, declared)
        for index, reason in series.reasons.items():
            value = values[index]
            values[index] = math.nan
            if reason == qualities.OVER_RANGE and value > 0 and value not in all_placeholders:
                series.bounds[index] = value
        if has_placeholders:
            self._warn_of_suspect_values(series)

    def _flag_placeholders(self, series: Series, target: Target, declared: set[float]) -> None:
        """Give each declared placeholder its reason. Warn once of each that the user did not declare."""
        needs_no_warning = placeholders(self.options.no_values)
        for index, value in enumerate(series.values):
            if value not in declared or index in series.reasons:
                continue
            series.reasons[index] = qualities.PLACEHOLDER
            if value not in needs_no_warning and not target.no_values_are_given:
                needs_no_warning.add(value)
                self.warn(
                    series.column,
                    f'{value:.10g} is taken to mean "no value"; confirm that with --no-value',
                    series.rows[index],
                )

    def _warn_of_suspect_values(self, series: Series) -> None:
        """Record and warn of common placeholders, such as 9999, that no option has declared."""
        declared_real = placeholders(code for code, _ in self.options.qualities)
        series.suspects = {
            code: index
            for code, index in suspected_placeholders(series.values).items()
            if code not in declared_real
        }
        for code, index in series.suspects.items():
            self.warn(
                series.column,
                f'{code:.10g} is taken as a value, but often stands for "no value"; '
                f"if so, say --no-value {code:.10g}",
                series.rows[index],
            )

    def _values_at_times(self, series: Series, target: Target) -> list[float]:
        """Return another quantity's latest value at each time of the series, or NaN if it is too old."""
        # Keep this read out of the report, because the caller may also request the quantity itself.
        reported_columns = self.report.columns
        self.report.columns = []
        other = self.series(self.require(target.column), target)
        self.report.columns = reported_columns
        if other.starts is series.starts:
            return other.values
        readings = sorted(zip(other.starts, other.values, strict=True))
        values = []
        for start in series.starts:
            latest = bisect_right(readings, (start, math.inf)) - 1
            if latest >= 0 and start - readings[latest][0] < _MAX_VALUE_AGE_S:
                values.append(readings[latest][1])
            else:
                values.append(math.nan)
        return values

    def _add_to_report(self, read: ColumnRead, series: Series, used_columns: list[Column]) -> None:
        """Record how a quantity was read, or add its counts to those of the file's earlier chunks."""
        self.used.update(column.name for column in used_columns)
        read.left_out = dict(Counter(series.reasons.values()))
        earlier = next((entry for entry in self.report.columns if entry.name == read.name), None)
        if earlier is None:
            self.report.columns.append(read)
        elif earlier.heading != read.heading:
            headings = f"{quoted(earlier.heading)}, {quoted(read.heading)}"
            raise InputError(
                f"{self.table.source}: more than one tag fits {read.name}: {headings}; "
                f"name the one that is meant"
            )
        else:
            earlier.left_out = dict(Counter(earlier.left_out) + Counter(read.left_out))
