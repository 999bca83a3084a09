"""A table's series as hours: taken as they are, or cut into steps of time and averaged."""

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
from central.plant.model import usual_idle_ammonia_t_per_h
from central.plant.names import HOUR_S, POSSIBLE, Floats, Integers
from config.errors import InputError
from config.times import iso_utc
from drivers.tables.column import quoted
from drivers.tables.log import MeasurementLog
from drivers.tables.qualities import OVER_RANGE
from drivers.tables.series import Series

LEAST_COVERAGE = 0.8  # of the time in which the plant ran, as for a gateway's hour
_TOO_FEW = "too few values"
_JITTER = 0.1  # of the step


class HourlyMeans(NamedTuple):
    starts: Integers  # ascending
    values: Floats
    rows: Integers  # the file's row of each; of a mean, its first
    reasons: dict[int, str]  # by index: why a value is NaN; or OVER_RANGE, where only a part of the hour was
    at_least: dict[int, float]
    basis: str
    while_stopped: Floats | None = None  # the mean over the stopped part of an hour with a start or a stop


def needs_averaging(log: MeasurementLog, series: Series) -> bool:
    """Rows side by side are hours, unless they come at a steady shorter step or say how long they last."""
    if log.options.hold_seconds or log.shape.is_historians:
        return True
    if series.lengths:
        return set(series.lengths) != {HOUR_S}
    first = np.unique(series.starts[:5000])
    return len(first) > 2 and 0 < _steady_step(first) < HOUR_S * (1 - _JITTER)


def one_row_an_hour(series: Mapping[str, Series]) -> tuple[dict[str, HourlyMeans], Integers]:
    """For series that share their rows. Also gives the order that sorts those."""
    first = next(iter(series.values()))
    times = np.rint(first.starts)
    order = np.argsort(times, kind="stable")
    rows, places = np.asarray(first.rows, dtype=np.int64)[order], np.argsort(order)
    _check_starts(first.column.source, times[order], rows)
    starts = times[order].astype(np.int64)
    return {
        name: HourlyMeans(
            starts,
            np.array(own.values, dtype=float)[order],
            rows,
            {int(places[index]): reason for index, reason in own.reasons.items()},
            {int(places[index]): bound for index, bound in own.bounds.items()},
            own.basis,
        )
        for name, own in series.items()
    }, order


def _check_starts(source: str, starts: Floats, rows: Integers) -> None:
    doubled = [
        f"{source}: rows {rows[i]} and {rows[i + 1]} both give the hour {iso_utc(starts[i])}; keep one"
        for i in np.flatnonzero(np.diff(starts) == 0)[:10]
    ]
    if doubled:
        raise InputError(*doubled)
    # Zones are whole quarters of an hour apart, and the file's hours are those of one zone.
    past_s = starts % HOUR_S
    usual_s = 900 * np.bincount((past_s // 900).astype(int)).argmax()
    for index in np.flatnonzero(past_s != usual_s)[:1].tolist():
        raise InputError(
            f"{source}: row {rows[index]}: {iso_utc(starts[index])} is not the start of an hour; give one "
            "row for each hour, or --hold-minutes for values that were logged on change"
        )


class StepTable:
    """A table's series as steps of time, ready to be averaged."""

    def __init__(
        self,
        log: MeasurementLog,
        series: Mapping[str, Series],
        period_s: float | None = None,
        lenient: Collection[str] = (),
    ) -> None:
        """A name in `lenient` is left out if it cannot be averaged."""
        self._log, self._series = log, series
        self.steps: dict[str, TimedValues] = {}
        self._indexes: dict[str, Integers] = {}  # of each step, into its series
        for name, values in series.items():
            try:
                self.steps[name], self._indexes[name] = _steps(log, _without_codes(name, values), period_s)
            except InputError:
                if name not in lenient:
                    raise
                log.understood.columns = [read for read in log.understood.columns if read.name != name]
                log.used.discard(values.column.name)
        self.offset_s = _offset_s(log, self.steps) if self.steps else 0
        log.understood.time += "; made into hourly means"
        if log.options.hold_seconds:
            log.understood.time += f", each value held up to {log.options.hold_seconds / 60:g} min"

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
        """Return the hourly means, with `operating` also for hours in which ammonia shows a start or a stop.

        `coverage` has the share of an hour that makes it valid, for the names that do not need 80 %. An hour
        that this table shares with `others` takes their rows too.
        """
        means, shares = {}, []
        for name in self.steps:
            steps = joined_steps([table.steps[name] for table in (self, *self._sharing(name, others))])
            pieces = HourPieces(steps, running, self.offset_s)
            least = coverage.get(name, LEAST_COVERAGE)
            means[name] = hourly = self._hourly(name, pieces, steps, least)
            self._count_invalid_hours(name, hourly, least)
            places = np.searchsorted(pieces.hours, hourly.starts)
            if name == "operating":
                is_stated = pieces.total(~np.isnan(pieces.of_pieces(steps.values)) * 1.0) > 0
                values = np.where(is_stated | pieces.partly_stopped, pieces.operating, np.nan)[places]
                means[name] = hourly._replace(values=values, while_stopped=None)
            elif name == "ammonia_flow" and (partly := pieces.partly_stopped[places]).any():
                values = pieces.operating[places][partly]
                shares.append(HourlyMeans(hourly.starts[partly], values, hourly.rows[partly], {}, {}, ""))
        if shares:
            means.setdefault("operating", shares[0])
        return means

    def _sharing(self, name: str, others: Sequence["StepTable"]) -> Iterator["StepTable"]:
        """Yield the tables with rows of this name, on the same basis, within an hour of this one's."""
        mine = self.steps[name]
        for other in others:
            if name in other.steps and other._series[name].basis == self._series[name].basis:
                theirs = other.steps[name]
                starts_in_time = theirs.starts.min(initial=np.inf) < mine.ends.max(initial=0) + HOUR_S
                if starts_in_time and theirs.ends.max(initial=0) > mine.starts.min(initial=np.inf) - HOUR_S:
                    yield other

    def _hourly(
        self, name: str, pieces: HourPieces, steps: TimedValues, least_coverage: float
    ) -> HourlyMeans:
        series, indexes = self._series[name], self._indexes[name]
        values, step = pieces.of_pieces(steps.values), self.steps[name].index_at(pieces.starts)
        means = pieces.mean(values, least_coverage)
        has_step = step >= 0
        hours, first_pieces = np.unique(pieces.hour[has_step], return_index=True)

        seconds_by_reason: dict[int, Counter[str]] = {}
        for piece in np.flatnonzero(np.isnan(values) & has_step).tolist():
            if reason := series.reasons.get(int(indexes[step[piece]])):
                counter = seconds_by_reason.setdefault(int(pieces.hour[piece]), Counter())
                counter[reason] += int(pieces.seconds[piece]) + 1
        bounds = np.full(len(series.values), np.nan)
        bounds[list(series.bounds)] = list(series.bounds.values())
        at_least = pieces.mean(np.where(np.isnan(values), np.append(bounds[indexes], np.nan)[step], values))

        reasons, bounded = {}, {}
        for place, hour in enumerate(hours.tolist()):
            why = seconds_by_reason.get(hour)
            if why and OVER_RANGE in why:
                reasons[place], bounded[place] = OVER_RANGE, float(at_least[hour])
            elif np.isnan(means[hour]):
                reasons[place] = why.most_common(1)[0][0] if why else _TOO_FEW
        return HourlyMeans(
            starts=pieces.hours[hours].astype(np.int64),
            values=means[hours],
            rows=self.rows(name)[step[has_step][first_pieces]],
            reasons=reasons,
            at_least=bounded,
            basis=series.basis,
            while_stopped=pieces.stopped_mean(values, least_coverage)[hours],
        )

    def _count_invalid_hours(self, name: str, hourly: HourlyMeans, least_coverage: float) -> None:
        invalid = int(np.isnan(hourly.values).sum())
        for read in self._log.understood.columns:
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


def _steady_step(starts: Floats) -> float:
    """0 where there is none."""
    steps = np.sort(np.diff(starts))
    if (starts % 900 == 0).all() and (steps % HOUR_S == 0).all():
        return HOUR_S
    middle = float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0
    return middle if 2 * (abs(steps - middle) <= _JITTER * middle).sum() > len(steps) else 0.0


def _without_codes(name: str, series: Series) -> Series:
    """Empty the rows that hold a fault code such as −9999, in place. No later stage could see one within a mean."""
    low, high = POSSIBLE.get(name, (-np.inf, np.inf))
    values = np.array(series.values)
    for index in np.flatnonzero(
        (values < low - 1) | (values > high)
    ).tolist():  # a meter idles a little under zero
        series.values[index], series.reasons[index] = np.nan, "impossible value"
    return series


def _steps(log: MeasurementLog, series: Series, period_s: float | None) -> tuple[TimedValues, Integers]:
    """Return the time for which each value held, and the index of each step in the series."""
    every, values, hold_s = np.array(series.starts), np.array(series.values), log.options.hold_seconds
    indexes = np.argsort(every, kind="stable")
    if hold_s:  # an empty cell then means "no change"
        speaks = ~np.isnan(values)
        speaks[list(series.reasons)] = True
        indexes = indexes[speaks[indexes]]
    starts = every[indexes]
    step = (
        hold_s
        or period_s
        or (series.lengths and min(series.lengths))
        or min(_steady_step(np.unique(starts)), HOUR_S)
    )
    if not step:
        raise InputError(
            f"{series.column.source}: column {quoted(series.column.name)}: its values come at no steady step; "
            "if they were logged on change, say with --hold-minutes how long one may stand"
        )
    repeated = np.flatnonzero(np.diff(starts) == 0)
    for place in repeated[
        ~np.isclose(values[indexes[repeated]], values[indexes[repeated + 1]], equal_nan=True)
    ][:1]:
        problem = f"row {series.rows[indexes[place]]} gives another value for {iso_utc(starts[place])}"
        if step >= HOUR_S and not hold_s:
            raise series.column.error(int(indexes[place + 1]), f"{problem}; keep one, or check --timezone")
        log.warn(
            series.column,
            f"{problem}; of such rows the last counts. Check --timezone",
            series.rows[indexes[place + 1]],
        )
    indexes, starts = np.delete(indexes, repeated), np.delete(starts, repeated)
    lengths = (
        np.array(series.lengths)[indexes] if series.lengths and not hold_s else np.full(len(starts), step)
    )
    for place in np.flatnonzero(((lengths <= 0) | (lengths > HOUR_S)) & (not hold_s))[:1]:
        raise series.column.error(
            int(indexes[place]), f"it lasts {lengths[place] / HOUR_S:g} h; give means over an hour or less"
        )
    stops = np.array([*sorted(log.timing.stops()), np.inf])
    ends = np.minimum(starts + lengths, stops[np.searchsorted(stops, starts, side="right")])
    ends = np.minimum(ends, np.append(starts[1:], np.inf)[: len(starts)])
    return TimedValues(starts, ends, values[indexes]), indexes


def _offset_s(log: MeasurementLog, steps: Mapping[str, TimedValues]) -> int:
    """Hours are those of the file's zone, which in India start at half past."""
    starts = np.concatenate([series.starts for series in steps.values()])
    past = np.unique(starts % HOUR_S)
    if len(past) == 1 and past[0] % 900 == 0 and not log.options.hold_seconds:
        return int(past[0])
    offset = datetime.fromtimestamp(starts[0] if len(starts) else 0, log.options.zone).utcoffset()
    return int(-(offset or timedelta()).total_seconds() % HOUR_S)
