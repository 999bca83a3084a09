"""Reads one hours file, or one sheet of a workbook, into arrays for the fields of `Hours`.

Each instrument's column is found by its name and converted to central's unit. Rows shorter than an hour are
averaged. A file from `n2ogw central export` has further columns (bounds, flags, remarks and provenance),
which are read too. `from_file` joins the arrays of several tables.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.flags import GATEWAY_FLAGS
from central.hours.provenance import PROVENANCES, Provenance
from central.hours.stored.export import EXTRA_ENDINGS
from central.hours.values import INSTRUMENT_FLAGS, OVER_RANGE, flag_of
from central.imports.averaging import RunningTime, TimedValues
from central.imports.hourly import HourlyMeans, StepTable, needs_averaging, one_row_an_hour
from central.imports.regular_readings import read_coverage
from central.imports.targets import PLANT_FILE_ADVICE, target_of
from central.plant.model import ColumnSource, Plant
from central.plant.names import HOUR_S, UNITS, Floats, Integers, Mask, Texts
from config.errors import InputError
from drivers.tables import ReadOptions
from drivers.tables.log import MeasurementLog
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import TextSource
from drivers.tables.series import Series
from drivers.tables.table import Table

_REMARK_START = re.compile(rf"(?:^|; )({'|'.join(UNITS)}): ")
# The apostrophe that an export puts before a text, so that a spreadsheet does not run it as a formula.
_FORMULA_GUARD = re.compile(r"^'(?=\s*[-=+@])")


class FieldArray(NamedTuple):
    """One table's values for one field of `Hours` and one instrument or flag."""

    field: str  # such as "columns" or "at_least"
    name: str  # the instrument or flag
    starts: Integers  # the start of each value's hour, in UTC seconds
    values: NDArray[Any]
    source: str  # the file or sheet, for messages


class HoursTable:
    """The arrays that were read from one file or sheet."""

    def __init__(
        self,
        text: TextSource,
        plant: Plant,
        options: ReadOptions,
        used: list[str],
        average_later: bool = False,
    ) -> None:
        """Read the table. With `average_later`, rows shorter than an hour are kept until `average` is called.

        `used` names the columns that the calculation uses: an error in one of them raises `InputError`. Any
        other column is only for the cross-checks, and is skipped with a note if it is unreadable.
        """
        table = text.table(options)
        self._plant = plant
        self._used_names = used
        self._notes: list[str] = []
        self.source = table.source
        self.read_report = ReadReport(text.label)
        self._has_flags = _has_our_flags(table)
        known_headings = [plant.source_name(name) for name in UNITS]
        if self._has_flags:
            known_headings.append("flags")
        log = MeasurementLog(table, known_headings, self.read_report)
        series = dict(self._read_series(log))
        self.headings = [column.name for column in log.columns]
        self.arrays: list[FieldArray] = []
        self.starts = np.empty(0, dtype=np.int64)
        self.short_rows: StepTable | None = None
        if series and needs_averaging(log, next(iter(series.values()))):
            self.short_rows = StepTable(log, series, lenient={*series} - {*used})
            if not average_later:
                self.average(self.short_rows.running_time(), {})
        elif series:
            hourly, order = one_row_an_hour(series)
            self._add_means(hourly)
            self._add_extras(log, order, hourly)
        log.finish()

    def timed_values(self, name: str) -> TimedValues | None:
        """Return an instrument's values with the time for which each held; None if the table lacks it."""
        if self.short_rows:
            return self.short_rows.steps.get(name)
        for array in self.arrays:
            if (array.field, array.name) == ("columns", name):
                starts = array.starts.astype(float)
                return TimedValues(starts, starts + HOUR_S, array.values)
        return None

    def average(
        self,
        running: RunningTime,
        coverage: Mapping[str, float],
        others: Sequence[StepTable] = (),
        part_time: Collection[str] = (),
    ) -> None:
        """Turn the rows that are shorter than an hour into hourly means. `part_time` keep their coverage."""
        if not self.short_rows:
            return
        hourly = self.short_rows.means(running, coverage, others)
        self._add_means(hourly)
        for name in part_time:
            means = hourly.get(name)
            if means and means.coverage is not None and means.intermittent is not None:
                self._add_array("coverage", name, means.starts, means.coverage)
                self._add_array(
                    "provenance", name, means.starts, means.intermittent * np.uint8(Provenance.INTERMITTENT)
                )

    def findings(self) -> Iterator[Finding]:
        """Yield the table reader's warnings, and findings about the columns that were not read."""
        yield from (Finding("warning", "table_doubt", f"{warning}.") for warning in self.read_report.warnings)
        yield from (Finding("note", "column_not_read", note) for note in self._notes)
        # A misspelt optional column would otherwise change the result with no warning.
        absent = [name for name in self._used_names if all(array.name != name for array in self.arrays)]
        for heading in self.read_report.not_read:
            nearest = difflib.get_close_matches(heading.casefold(), absent, n=1, cutoff=0.7)
            if nearest and heading not in UNITS:
                advice = f"If it is {nearest[0]}, rename it or map it under [column.{nearest[0]}]."
                yield Finding("warning", "column_not_read", f'The column "{heading}" is not read.').advising(
                    advice
                )

    def _read_series(self, log: MeasurementLog) -> Iterator[tuple[str, Series]]:
        """Yield central's name and the values, in central's unit, of each instrument in the table."""

        def source_of(name: str) -> ColumnSource:
            return self._plant.columns.get(name, ColumnSource())

        for name in UNITS:
            target = target_of(name, source_of, PLANT_FILE_ADVICE, log.options)
            try:
                column = log.find(target.column)
                if column is None:
                    continue
                series = log.series(column, target, warns=name in self._used_names)
            except InputError as error:
                if name in self._used_names:
                    raise
                problem = str(error).removeprefix(self.source).lstrip(": ")
                self._notes.append(f"{name} is not read from {self.read_report.source}: {problem}.")
                continue
            if name == "operating":
                _check_operating_shares(series)
            yield name, series

    def _add_means(self, hourly: dict[str, HourlyMeans]) -> None:
        for name, means in hourly.items():
            self.starts = max(self.starts, means.starts, key=len)
            self._add_array("columns", name, means.starts, means.values)
            missing = {row: reason for row, reason in means.reasons.items() if np.isnan(means.values[row])}
            over_range = {row: True for row, reason in means.reasons.items() if reason == OVER_RANGE}
            self._add_sparse_array("missing_reasons", name, means.starts, missing, object)
            self._add_sparse_array("at_least", name, means.starts, means.at_least, float)
            self._add_sparse_array("flags", flag_of(OVER_RANGE, name), means.starts, over_range, bool)
            if means.while_stopped is not None and not np.isnan(means.while_stopped).all():
                self._add_array("while_stopped", name, means.starts, means.while_stopped)
            if means.basis:
                self._add_array(
                    "bases", name, means.starts, np.full(len(means.starts), means.basis, dtype=object)
                )

    def _add_extras(self, log: MeasurementLog, order: Integers, hourly: dict[str, HourlyMeans]) -> None:
        """Read the further columns that `central export` writes. `order` sorts the table's rows by time."""
        table, starts = log.table, self.starts

        def numbers(heading: str) -> Floats:
            log.used.add(heading)
            return np.array(table.numbers(heading), dtype=float)[order]

        def texts(heading: str) -> Texts:
            log.used.add(heading)
            cells = [_FORMULA_GUARD.sub("", text) for text in table.texts(heading)]
            return np.array(cells, dtype=object)[order]

        is_export = self._has_flags and "remarks" in table.columns
        for name in UNITS:
            for field, ending in EXTRA_ENDINGS.items():
                if field == "coverage":
                    if shares := read_coverage(log, name):
                        self._add_array(field, name, starts, np.array(shares)[order])
                elif name + ending in table.columns and (is_export or field == "at_least"):
                    self._add_array(field, name, starts, numbers(name + ending))
            if f"{name}_system" in table.columns:
                self._add_array("systems", name, starts, texts(f"{name}_system"))
        if "short_period_ratio" in table.columns:
            self._add_array("short_period_ratio", "", starts, numbers("short_period_ratio"))
        if self._has_flags:
            for flag, hours in _rows_by_flag(texts("flags")).items():
                self._add_array("flags", flag, starts, hours)
        if is_export:
            self._add_remarks(texts("remarks"), hourly)
        if is_export and "provenance" in table.columns:
            self._add_provenance(texts("provenance"), hourly)

    def _add_remarks(self, cells: Texts, hourly: dict[str, HourlyMeans]) -> None:
        """Keep an export's remarks, so that reports can show them again. No calculation depends on them."""
        remarks: dict[tuple[str, str], dict[int, str]] = {}
        for index, cell in enumerate(cells):
            parts = _REMARK_START.split(cell)
            for name, text in zip(parts[1::2], parts[2::2], strict=True):
                has_value = name in hourly and not np.isnan(hourly[name].values[index])
                field = "origins" if has_value else "missing_reasons"
                remarks.setdefault((field, name), {})[index] = text
        for (field, name), by_row in remarks.items():
            self._add_sparse_array(field, name, self.starts, by_row, object)

    def _add_provenance(self, cells: Texts, hourly: dict[str, HourlyMeans]) -> None:
        """Read an export's provenance column, whose cells list flags such as "calibrated:n2o"."""
        provenance = {name: np.zeros(len(cells), dtype=np.uint8) for name in hourly}
        for flag, hours in _rows_by_flag(cells).items():
            kind, _, name = flag.partition(":")
            if kind in PROVENANCES and name in provenance:
                provenance[name][hours] |= np.uint8(PROVENANCES[kind])
        for name, values in provenance.items():
            self._add_array("provenance", name, self.starts, values)

    def _add_array(self, field: str, name: str, starts: Integers, values: NDArray[Any]) -> None:
        self.arrays.append(FieldArray(field, name, starts, values, self.source))

    def _add_sparse_array(
        self, field: str, name: str, starts: Integers, by_row: dict[int, Any], dtype: type
    ) -> None:
        """Add an array that has values for only some rows."""
        if by_row:
            self._add_array(field, name, starts[list(by_row)], np.array(list(by_row.values()), dtype=dtype))


def _check_operating_shares(series: Series) -> None:
    """Raise `InputError` for the first value of `operating` that is not between 0 and 1."""
    shares = np.array(series.values)
    invalid_rows = np.flatnonzero((shares < 0) | (shares > 1))
    if len(invalid_rows):
        row = int(invalid_rows[0])
        advice = 'give 0 to 1, or unit = "%" under [column.operating]'
        raise series.column.error(row, f"{shares[row]:g} is not a share of the hour; {advice}")


def _has_our_flags(table: Table) -> bool:
    """Return whether a column "flags" holds this program's flags, and not a logger's own."""
    if "flags" not in table.columns:
        return False
    flags = " ".join(table.column("flags").distinct()).split()
    known = (*GATEWAY_FLAGS, *INSTRUMENT_FLAGS)
    return "remarks" in table.columns or all(flag.partition(":")[0] in known for flag in flags)


def _rows_by_flag(cells: Texts) -> dict[str, Mask]:
    """For a column whose cells list flags with spaces between them, return the rows that have each flag."""
    rows_by_flag: dict[str, Mask] = {}
    for cell in sorted(set(cells) - {""}):
        rows = cells == cell
        for flag in cell.split():
            rows_by_flag[flag] = rows_by_flag.get(flag, False) | rows
    return rows_by_flag
