"""One hours file or sheet, as arrays for the fields of Hours."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.flags import GATEWAY_FLAGS
from central.hours.provenance import PROVENANCES
from central.hours.stored.export import EXTRA_ENDINGS
from central.hours.values import FLAGS_OF_NAMES, OVER_RANGE, flag_of
from central.imports.averaging import RunningTime, TimedValues
from central.imports.hourly import HourlyMeans, StepTable, needs_averaging, one_row_an_hour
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

_REMARK = re.compile(rf"(?:^|; )({'|'.join(UNITS)}): ")
_FORMULA_GUARD = re.compile(r"^'(?=\s*[-=+@])")  # the apostrophe that kept a text from being run as a formula


class FieldArray(NamedTuple):
    """What one table gives for one name of one field of Hours."""

    field: str
    name: str
    starts: Integers
    values: NDArray[Any]
    source: str


class HoursTable:
    """One file or sheet. A column that only the cross-checks use may be unreadable."""

    def __init__(
        self,
        text: TextSource,
        plant: Plant,
        options: ReadOptions,
        used: list[str],
        average_later: bool = False,
    ) -> None:
        """With `average_later`, rows that are shorter than an hour wait for `average`."""
        table = text.table(options)
        self._plant, self._used, self._notes = plant, used, list[str]()
        self.source, self.understood = table.source, ReadReport(text.label)
        self._has_flags = _has_our_flags(table)
        log = MeasurementLog(
            table, [*map(plant.source_name, UNITS), *["flags"] * self._has_flags], self.understood
        )
        series = dict(self._series(log))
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
            self._add(hourly)
            self._add_extras(log, order, hourly)
        log.finish()

    def steps_of(self, name: str) -> TimedValues | None:
        """Return an instrument's values with the time for which each held; None if the table lacks it."""
        if self.short_rows:
            return self.short_rows.steps.get(name)
        for array in self.arrays:
            if (array.field, array.name) == ("columns", name):
                return TimedValues(
                    array.starts.astype(float), array.starts.astype(float) + HOUR_S, array.values
                )
        return None

    def average(
        self, running: RunningTime, coverage: Mapping[str, float], others: Sequence[StepTable] = ()
    ) -> None:
        """Turn the rows that are shorter than an hour into hourly means."""
        if self.short_rows:
            self._add(self.short_rows.means(running, coverage, others))

    def findings(self) -> Iterator[Finding]:
        """Yield the reader's doubts, and the columns that were not read."""
        yield from (Finding("warning", "table_doubt", f"{warning}.") for warning in self.understood.warnings)
        yield from (Finding("note", "column_not_read", note) for note in self._notes)
        # A misspelt optional column would otherwise change the result without a word.
        absent = [name for name in self._used if all(array.name != name for array in self.arrays)]
        for heading in self.understood.not_read:
            nearest = difflib.get_close_matches(heading.casefold(), absent, n=1, cutoff=0.7)
            if nearest and heading not in UNITS:
                message = (
                    f'The column "{heading}" is not read. If it is {nearest[0]}, rename it or map it under '
                )
                yield Finding("warning", "column_not_read", f"{message}[column.{nearest[0]}].")

    def _series(self, log: MeasurementLog) -> Iterator[tuple[str, Series]]:
        def source_of(name: str) -> ColumnSource:
            return self._plant.columns.get(name, ColumnSource())

        for name in UNITS:
            target = target_of(name, source_of, PLANT_FILE_ADVICE, log.options)
            try:
                if (column := log.find(target.column)) is None:
                    continue
                series = log.series(column, target, warns=name in self._used)
            except InputError as error:
                if name in self._used:
                    raise
                problem = str(error).removeprefix(self.source).lstrip(": ")
                self._notes.append(f"{name} is not read from {self.understood.source}: {problem}.")
                continue
            if name == "operating":
                shares = np.array(series.values)
                for index in np.flatnonzero((shares < 0) | (shares > 1))[:1].tolist():
                    advice = 'give 0 to 1, or unit = "%" under [column.operating]'
                    raise series.column.error(
                        index, f"{shares[index]:g} is not a share of the hour; {advice}"
                    )
            yield name, series

    def _add(self, hourly: dict[str, HourlyMeans]) -> None:
        for name, means in hourly.items():
            self.starts = max(self.starts, means.starts, key=len)
            self._put("columns", name, means.starts, means.values)
            missing = {index: why for index, why in means.reasons.items() if np.isnan(means.values[index])}
            over_range = {index: True for index, why in means.reasons.items() if why == OVER_RANGE}
            self._put_some("missing_reasons", name, means.starts, missing, object)
            self._put_some("at_least", name, means.starts, means.at_least, float)
            self._put_some("flags", flag_of(OVER_RANGE, name), means.starts, over_range, bool)
            if means.while_stopped is not None and not np.isnan(means.while_stopped).all():
                self._put("while_stopped", name, means.starts, means.while_stopped)
            if means.basis:
                self._put("bases", name, means.starts, np.full(len(means.starts), means.basis, dtype=object))

    def _add_extras(self, log: MeasurementLog, order: Integers, hourly: dict[str, HourlyMeans]) -> None:
        """Read the further columns that `central export` writes."""
        table, starts = log.table, self.starts

        def numbers(heading: str) -> Floats:
            log.used.add(heading)
            return np.array(table.numbers(heading), dtype=float)[order]

        def texts(heading: str) -> Texts:
            log.used.add(heading)
            return np.array([_FORMULA_GUARD.sub("", text) for text in table.texts(heading)], dtype=object)[
                order
            ]

        is_export = self._has_flags and "remarks" in table.columns
        for name in UNITS:
            for field, ending in EXTRA_ENDINGS.items():
                if name + ending in table.columns and (is_export or field == "at_least"):
                    self._put(field, name, starts, numbers(name + ending))
            if f"{name}_system" in table.columns:
                self._put("systems", name, starts, texts(f"{name}_system"))
        if "short_period_ratio" in table.columns:
            self._put("short_period_ratio", "", starts, numbers("short_period_ratio"))
        if self._has_flags:
            for flag, hours in _hours_by_word(texts("flags")).items():
                self._put("flags", flag, starts, hours)
        if is_export:
            self._add_remarks(texts("remarks"), hourly)
        if is_export and "provenance" in table.columns:
            self._add_provenance(texts("provenance"), hourly)

    def _add_remarks(self, cells: Texts, hourly: dict[str, HourlyMeans]) -> None:
        """Keep an export's remarks, so that reports can show them again. Nothing is decided by them."""
        remarks: dict[tuple[str, str], dict[int, str]] = {}
        for index, cell in enumerate(cells):
            parts = _REMARK.split(cell)
            for name, text in zip(parts[1::2], parts[2::2], strict=True):
                has_value = name in hourly and not np.isnan(hourly[name].values[index])
                remarks.setdefault(("origins" if has_value else "missing_reasons", name), {})[index] = text
        for (field, name), by_row in remarks.items():
            self._put_some(field, name, self.starts, by_row, object)

    def _add_provenance(self, cells: Texts, hourly: dict[str, HourlyMeans]) -> None:
        provenance = {name: np.zeros(len(cells), dtype=np.uint8) for name in hourly}
        for word, hours in _hours_by_word(cells).items():
            kind, _, name = word.partition(":")
            if kind in PROVENANCES and name in provenance:
                provenance[name][hours] |= np.uint8(PROVENANCES[kind])
        for name, values in provenance.items():
            self._put("provenance", name, self.starts, values)

    def _put(self, field: str, name: str, starts: Integers, values: NDArray[Any]) -> None:
        self.arrays.append(FieldArray(field, name, starts, values, self.source))

    def _put_some(self, field: str, name: str, starts: Integers, by_row: dict[int, Any], kind: type) -> None:
        if by_row:
            self._put(field, name, starts[list(by_row)], np.array(list(by_row.values()), dtype=kind))


def _has_our_flags(table: Table) -> bool:
    """Return whether a column "flags" holds this program's flags, and not a logger's own."""
    if "flags" not in table.columns:
        return False
    flags = " ".join(table.column("flags").distinct()).split()
    known = (*GATEWAY_FLAGS, *FLAGS_OF_NAMES)
    return "remarks" in table.columns or all(flag.partition(":")[0] in known for flag in flags)


def _hours_by_word(cells: Texts) -> dict[str, Mask]:
    """For a column whose cells list words, return the rows that have each word."""
    found: dict[str, Mask] = {}
    for cell in sorted(set(cells) - {""}):
        rows = cells == cell
        for word in cell.split():
            found[word] = found.get(word, False) | rows
    return found
