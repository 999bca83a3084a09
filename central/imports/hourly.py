"""Turns the series of a table into hourly values.

`needs_averaging` chooses between two routes. A table that already has one row for each hour is sorted and
checked by `one_row_an_hour`. Any other table becomes a `StepTable`, which finds the time for which each value
applied and then averages by the rules in `averaging`.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from central.imports.averaging import (
    NO_STEPS,
    HourPieces,
    RunningTime,
    TimedValues,
    joined_steps,
    running_time,
)
from central.imports.regular_readings import intermittent_hours
from central.plant.model import usual_idle_ammonia_t_per_h
from central.plant.names import HOUR_S, POSSIBLE, Floats, Integers, Mask
from config.errors import InputError
from config.times import iso_utc
from drivers.tables.column import quoted
from drivers.tables.log import MeasurementLog
from drivers.tables.qualities import OVER_RANGE
from drivers.tables.series import Series

LEAST_COVERAGE = 0.8  # of the time in which the plant ran, as for a gateway's hour
_TOO_FEW_VALUES = "too few values"
_STEP_TOLERANCE = 0.1  # intervals within this share of the median interval count as regular


class HourlyMeans(NamedTuple):
    """The hourly values of one quantity. The keys of `reasons` and `at_least` are indexes into the arrays."""

    starts: Integers  # UTC seconds, ascending
    values: Floats
    rows: Integers  # the file row of each value; for a mean, its first row
    reasons: dict[int, str]  # why a value is NaN; also OVER_RANGE if only part of the hour was over range
    at_least: dict[int, float]  # the lower bound of the mean, in hours with values above the measuring range
    basis: str  # as the file states it, such as "wet" or "gauge"; else empty
    while_stopped: Floats | None = None  # the mean over the stopped part of an hour with a start or a stop
    coverage: Floats | None = None  # the share of the running time that has a value, if rows were averaged
    intermittent: Mask | None = None  # the hours without a reading every two minutes, if rows were averaged


def needs_averaging(log: MeasurementLog, series: Series) -> bool:
    """Return whether a series must be averaged to give hourly values.

    Rows are taken as hours, unless they are logged on change, come from a historian, state another length, or
    come at a regular shorter step.
    """
    if log.options.hold_seconds or log.shape.is_historian_export:
        return True
    if series.lengths:
        return set(series.lengths) != {HOUR_S}
    first_starts = np.unique(series.starts[:5000])
    return len(first_starts) > 2 and 0 < _regular_step_s(first_starts) < HOUR_S * (1 - _STEP_TOLERANCE)


def one_row_an_hour(series: Mapping[str, Series]) -> tuple[dict[str, HourlyMeans], Integers]:
    """Return the hourly values of series that share their rows, and the order that sorts the rows."""
    first = next(iter(series.values()))
    times = np.rint(first.starts)
    order = np.argsort(times, kind="stable")
    rows = np.asarray(first.rows, dtype=np.int64)[order]
    sorted_index = np.argsort(order)
    _check_hour_starts(first.column.source, times[order], rows)
    starts = times[order].astype(np.int64)
    return {
        name: HourlyMeans(
            starts,
            np.array(column.values, dtype=float)[order],
            rows,
            {int(sorted_index[index]): reason for index, reason in column.reasons.items()},
            {int(sorted_index[index]): bound for index, bound in column.bounds.items()},
            column.basis,
        )
        for name, column in series.items()
    }, order


def _check_hour_starts(source: str, starts: Floats, rows: Integers) -> None:
    """Raise InputError if an hour is given twice, or a row does not start on the hour."""
    duplicates = [
        f"{source}: rows {rows[i]} and {rows[i + 1]} both give the hour {iso_utc(starts[i])}; keep one"
        for i in np.flatnonzero(np.diff(starts) == 0)[:10]
    ]
    if duplicates:
        raise InputError(*duplicates)
    # Time zones differ by multiples of 15 minutes, and all hours of a file belong to one zone.
    past_hour_s = starts % HOUR_S
    usual_past_hour_s = 900 * np.bincount((past_hour_s // 900).astype(int)).argmax()
    for index in np.flatnonzero(past_hour_s != usual_past_hour_s)[:1].tolist():
        raise InputError(
            f"{source}: row {rows[index]}: {iso_utc(starts[index])} is not the start of an hour; give one "
            "row for each hour, or --hold-minutes for values that were logged on change"
        )


class StepTable:
    """The series of one table, with the start and end of each value, ready to be averaged."""

    def __init__(
        self,
        log: MeasurementLog,
        series: Mapping[str, Series],
        period_s: float | None = None,
        lenient: Collection[str] = (),
    ) -> None:
        """`period_s` is the length of a row, if the user gave it.

        A series that cannot be averaged raises InputError, unless its name is in `lenient`. Then it is left
        out.
        """
        self._log = log
        self._series = series
        self.steps: dict[str, TimedValues] = {}
        self._indexes: dict[str, Integers] = {}  # for each step, its index in the series
        for name, values in series.items():
            try:
                cleaned = _without_fault_codes(name, values)
                self.steps[name], self._indexes[name] = _timed_values(log, cleaned, period_s)
            except InputError:
                if name not in lenient:
                    raise
                log.report.columns = [read for read in log.report.columns if read.name != name]
                log.used.discard(values.column.name)
        self.offset_s = _offset_s(log, self.steps) if self.steps else 0
        log.report.time += "; made into hourly means"
        if log.options.hold_seconds:
            log.report.time += f", each value held up to {log.options.hold_seconds / 60:g} min"

    def running_time(self) -> RunningTime:
        """Return when the plant ran by this table alone, with the default idle level of ammonia."""
        ammonia = self.steps.get("ammonia_flow", NO_STEPS)
        idle_t_per_h = usual_idle_ammonia_t_per_h(ammonia.plain_hourly_means())
        return running_time(self.steps.get("operating", NO_STEPS), ammonia, idle_t_per_h)

    def rows(self, name: str) -> Integers:
        """Return the file's row of each step."""
        return np.asarray(self._series[name].rows, dtype=np.int64)[self._indexes[name]]

    def means(
        self, running: RunningTime, coverage: Mapping[str, float], others: Sequence["StepTable"] = ()
    ) -> dict[str, HourlyMeans]:
        """Return the hourly means by name.

        Hours in which ammonia shows a start or a stop also get `operating`. `coverage` gives the share of an
        hour that must have values, for the names that do not need 80 %. If an hour is split between this
        table and one of `others`, the rows of both are used.
        """
        means = {}
        operating_from_ammonia = None
        for name in self.steps:
            steps = joined_steps(
                [table.steps[name] for table in (self, *self._adjoining_tables(name, others))]
            )
            pieces = HourPieces(steps, running, self.offset_s)
            least_coverage = coverage.get(name, LEAST_COVERAGE)
            means[name] = hourly = self._hourly_means_of(name, pieces, steps, least_coverage)
            self._count_invalid_hours(name, hourly, least_coverage)
            hour_indexes = np.searchsorted(pieces.hours, hourly.starts)
            if name == "operating":
                is_stated = pieces.total(~np.isnan(pieces.of_pieces(steps.values)) * 1.0) > 0
                values = np.where(is_stated | pieces.partly_stopped, pieces.operating, np.nan)[hour_indexes]
                means[name] = hourly._replace(values=values, while_stopped=None)
            elif name == "ammonia_flow" and pieces.partly_stopped[hour_indexes].any():
                partly_stopped = pieces.partly_stopped[hour_indexes]
                values = pieces.operating[hour_indexes][partly_stopped]
                operating_from_ammonia = HourlyMeans(
                    hourly.starts[partly_stopped], values, hourly.rows[partly_stopped], {}, {}, ""
                )
        if operating_from_ammonia is not None:
            means.setdefault("operating", operating_from_ammonia)
        return means

    def _adjoining_tables(self, name: str, others: Sequence["StepTable"]) -> Iterator["StepTable"]:
        """Yield the other tables that have this quantity, on the same basis, within an hour of this table."""
        steps = self.steps[name]
        for other in others:
            if name in other.steps and other._series[name].basis == self._series[name].basis:
                other_steps = other.steps[name]
                starts_in_time = other_steps.starts.min(initial=np.inf) < steps.ends.max(initial=0) + HOUR_S
                if (
                    starts_in_time
                    and other_steps.ends.max(initial=0) > steps.starts.min(initial=np.inf) - HOUR_S
                ):
                    yield other

    def _hourly_means_of(
        self, name: str, pieces: HourPieces, steps: TimedValues, least_coverage: float
    ) -> HourlyMeans:
        """Average one quantity over the hours in which this table has rows, with a reason for each gap."""
        series = self._series[name]
        indexes = self._indexes[name]
        values = pieces.of_pieces(steps.values)
        step = self.steps[name].index_at(pieces.starts)
        means = pieces.mean(values, least_coverage)
        has_step = step >= 0
        hours, first_pieces = np.unique(pieces.hour[has_step], return_index=True)

        seconds_by_hour_and_reason: dict[int, Counter[str]] = {}
        for piece in np.flatnonzero(np.isnan(values) & has_step).tolist():
            if reason := series.reasons.get(int(indexes[step[piece]])):
                counter = seconds_by_hour_and_reason.setdefault(int(pieces.hour[piece]), Counter())
                counter[reason] += int(pieces.seconds[piece]) + 1

        # The lower bound of a mean uses the value that the instrument showed while it was over range.
        bounds = np.full(len(series.values), np.nan)
        bounds[list(series.bounds)] = list(series.bounds.values())
        at_least = pieces.mean(np.where(np.isnan(values), np.append(bounds[indexes], np.nan)[step], values))

        reasons, lower_bounds = {}, {}
        for index, hour in enumerate(hours.tolist()):
            seconds_by_reason = seconds_by_hour_and_reason.get(hour)
            if seconds_by_reason and OVER_RANGE in seconds_by_reason:
                reasons[index] = OVER_RANGE
                lower_bounds[index] = float(at_least[hour])
            elif np.isnan(means[hour]):
                reasons[index] = _TOO_FEW_VALUES
                if seconds_by_reason:
                    reasons[index] = seconds_by_reason.most_common(1)[0][0]
        return HourlyMeans(
            starts=pieces.hours[hours].astype(np.int64),
            values=means[hours],
            rows=self.rows(name)[step[has_step][first_pieces]],
            reasons=reasons,
            at_least=lower_bounds,
            basis=series.basis,
            while_stopped=pieces.stopped_mean(values, least_coverage)[hours],
            coverage=np.where(np.isnan(means), np.nan, pieces.coverage(values))[hours],
            intermittent=(intermittent_hours(pieces, values) & ~np.isnan(means))[hours],
        )

    def _count_invalid_hours(self, name: str, hourly: HourlyMeans, least_coverage: float) -> None:
        """Add the number of hours without a valid mean to the report of what was read."""
        invalid = int(np.isnan(hourly.values).sum())
        for read in self._log.report.columns:
            if read.name == name and invalid:
                read.left_out[f"hours under {least_coverage:.0%} covered"] = invalid


def hourly_means(
    log: MeasurementLog,
    series: Mapping[str, Series],
    period_s: float | None = None,
    lenient: Collection[str] = (),
) -> dict[str, HourlyMeans]:
    """Average one table by itself, with no plant file and no methodology."""
    table = StepTable(log, series, period_s, lenient)
    return table.means(table.running_time(), {})


def _regular_step_s(starts: Floats) -> float:
    """Return the median interval between rows, or 0 unless most intervals are close to it."""
    intervals = np.sort(np.diff(starts))
    if (starts % 900 == 0).all() and (intervals % HOUR_S == 0).all():
        return HOUR_S  # hourly rows, however many are missing
    median = float(intervals[(len(intervals) - 1) // 2]) if len(intervals) else 0.0
    regular_count = (abs(intervals - median) <= _STEP_TOLERANCE * median).sum()
    return median if 2 * regular_count > len(intervals) else 0.0


def _without_fault_codes(name: str, series: Series) -> Series:
    """Set impossible values, such as the fault code −9999, to NaN in place. A mean would hide them."""
    low, high = POSSIBLE.get(name, (-np.inf, np.inf))
    values = np.array(series.values)
    is_impossible = (values < low - 1) | (values > high)  # an idle meter may read a little below zero
    for index in np.flatnonzero(is_impossible).tolist():
        series.values[index] = np.nan
        series.reasons[index] = "impossible value"
    return series


def _timed_values(
    log: MeasurementLog, series: Series, period_s: float | None
) -> tuple[TimedValues, Integers]:
    """Return the values with their start and end, and the index of each in the series.

    A value ends after its length, at the next value, or when the historian stopped logging, whichever is
    first.
    """
    all_starts = np.array(series.starts)
    values = np.array(series.values)
    hold_s = log.options.hold_seconds
    indexes = np.argsort(all_starts, kind="stable")
    if hold_s:  # an empty cell then means "no change"
        is_filled = ~np.isnan(values)
        is_filled[list(series.reasons)] = True
        indexes = indexes[is_filled[indexes]]
    starts = all_starts[indexes]
    step_s = hold_s or period_s or _step_from_file_s(series, starts)

    # Of several rows with the same time, the last is kept.
    repeated = np.flatnonzero(np.diff(starts) == 0)
    agree = np.isclose(values[indexes[repeated]], values[indexes[repeated + 1]], equal_nan=True)
    if not agree.all():
        first = repeated[~agree][0]
        problem = f"row {series.rows[indexes[first]]} gives another value for {iso_utc(starts[first])}"
        if step_s >= HOUR_S and not hold_s:
            raise series.column.error(int(indexes[first + 1]), f"{problem}; keep one, or check --timezone")
        log.warn(
            series.column,
            f"{problem}; of such rows the last counts. Check --timezone",
            series.rows[indexes[first + 1]],
        )
    indexes, starts = np.delete(indexes, repeated), np.delete(starts, repeated)

    lengths = np.full(len(starts), step_s)
    if not hold_s:
        if series.lengths:
            lengths = np.array(series.lengths)[indexes]
        _check_lengths(series, indexes, lengths)
    logging_stops = np.array([*sorted(log.timing.stops()), np.inf])
    ends = np.minimum(starts + lengths, logging_stops[np.searchsorted(logging_stops, starts, side="right")])
    ends = np.minimum(ends, np.append(starts[1:], np.inf)[: len(starts)])
    return TimedValues(starts, ends, values[indexes]), indexes


def _step_from_file_s(series: Series, starts: Floats) -> float:
    """Return the shortest row length that the file states, or else the regular interval between its rows."""
    if series.lengths and min(series.lengths):
        return min(series.lengths)
    step_s = min(_regular_step_s(np.unique(starts)), HOUR_S)
    if not step_s:
        raise InputError(
            f"{series.column.source}: column {quoted(series.column.name)}: "
            "its values come at no steady step; if they were logged on change, "
            "say with --hold-minutes how long each value stays valid"
        )
    return step_s


def _check_lengths(series: Series, indexes: Integers, lengths: Floats) -> None:
    """Raise an error for the first row that lasts no time, or longer than an hour."""
    wrong = np.flatnonzero((lengths <= 0) | (lengths > HOUR_S))
    if len(wrong):
        first = wrong[0]
        raise series.column.error(
            int(indexes[first]), f"it lasts {lengths[first] / HOUR_S:g} h; give means over an hour or less"
        )


def _offset_s(log: MeasurementLog, steps: Mapping[str, TimedValues]) -> int:
    """Return how many seconds after the full UTC hour the table's hours start.

    The hours are those of the file's time zone. In India, for example, they start at half past in UTC.
    """
    starts = np.concatenate([series.starts for series in steps.values()])
    past_hour_s = np.unique(starts % HOUR_S)
    if len(past_hour_s) == 1 and past_hour_s[0] % 900 == 0 and not log.options.hold_seconds:
        return int(past_hour_s[0])
    first_s = starts[0] if len(starts) else 0
    offset = datetime.fromtimestamp(first_s, log.options.zone).utcoffset()
    return int(-(offset or timedelta()).total_seconds() % HOUR_S)
