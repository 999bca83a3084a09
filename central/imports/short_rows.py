"""Decides what an import stores when its rows are shorter than an hour.

An hour's mean may depend on the plant file (the idle level of ammonia), on the methodology (coverage) and on
other imports (when the plant ran). None of these is known when a file is imported. So an hour that they could
change keeps its rows, and is averaged when it is read. Every other hour is stored as its mean, which keeps
the store small.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from central.arrays import quick_quantile
from central.imports.averaging import HourPieces, RunningTime, TimedValues
from central.imports.hourly import LEAST_COVERAGE, HourlyMeans, StepTable
from central.imports.values import AT_LEAST, ImportedValue
from central.methodologies import FOLDERS, methodology
from central.plant.names import HOUR_S, Floats

_LOW_LOAD = 0.5  # as a share of the usual value; no idle level lies above it
# An hour is steady if the mean of every ten minutes lies within 3 % of the hourly mean.
_PART_S = 600
_STEADY_TOLERANCE = 0.03
_LEAST_IDLE_T_PER_H = 0.01  # below this, a start cannot be distinguished from the meter's noise


def values_to_store(table: StepTable, bases: Mapping[str, str | None]) -> list[ImportedValue]:
    """Return the rows of the hours whose mean may still change, and the means of all other hours."""
    running = table.running_time()
    means = table.means(running, {})
    stored: list[ImportedValue] = []
    start_or_stop_hours = _hours_with_start_or_stop(table, running)
    hours_with_a_mean = np.concatenate([hourly.starts[~np.isnan(hourly.values)] for hourly in means.values()])
    # If this table cannot show stops, another import may. A mean is then stored as two halves, which records
    # that the value was steady for the whole hour. Hours that start at half past in UTC are not split,
    # because only whole rows show that offset.
    parts = 2 if start_or_stop_hours is None and not table.offset_s else 1
    for name, steps in table.steps.items():
        pieces = HourPieces(steps, running, table.offset_s)
        kept_as_rows = start_or_stop_hours
        if kept_as_rows is None:
            kept_as_rows = _unsteady_hours(steps, pieces)
        kept_as_rows = np.union1d(
            kept_as_rows, np.intersect1d(_thinly_covered_hours(name, steps, pieces), hours_with_a_mean)
        )
        stored += _means_outside(kept_as_rows, name, means[name], bases[name], parts)
        stored += _rows_in(kept_as_rows, name, table, pieces, bases[name])
        stored += _lower_bounds(name, means[name], bases[name])
    return stored


def _hours_with_start_or_stop(table: StepTable, running: RunningTime) -> Floats | None:
    """Return the hours in which the plant may have started or stopped; None if the table cannot show that."""
    hours = []
    for name in table.steps.keys() & {"operating", "ammonia_flow"}:
        pieces = HourPieces(table.steps[name], running, table.offset_s)
        hours.append(pieces.hours[pieces.partly_stopped])
        hours.append(_hours_with_a_drop(table.steps[name], pieces))
    return np.concatenate(hours) if hours else None


def _hours_with_a_drop(steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours in which a value changes, is at some time above zero, and at some time at low load."""
    values = pieces.of_pieces(steps.values)
    lowest, highest = np.full((2, len(pieces.hours)), np.nan)
    np.fmin.at(lowest, pieces.hour, values)
    np.fmax.at(highest, pieces.hour, values)
    known = steps.values[~np.isnan(steps.values)]
    upper_quartile = quick_quantile(known, 0.75) if len(known) else 0.0
    usual = np.fmax(highest, upper_quartile)
    hours: Floats = pieces.hours[
        (lowest < highest) & (lowest <= _LOW_LOAD * usual) & (highest > _LEAST_IDLE_T_PER_H)
    ]
    return hours


def _unsteady_hours(steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours in which a ten-minute mean differs too much from the hourly mean."""
    values = pieces.of_pieces(steps.values)
    means = pieces.mean(values)
    part = (pieces.starts - pieces.hours[pieces.hour]) // _PART_S
    is_unsteady = np.zeros(len(pieces.hours), dtype=bool)
    for number in range(HOUR_S // _PART_S):
        part_means = pieces.mean(np.where(part == number, values, np.nan))
        is_unsteady |= np.abs(part_means - means) > _STEADY_TOLERANCE * np.abs(means)
    hours: Floats = pieces.hours[is_unsteady]
    return hours


def _thinly_covered_hours(name: str, steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours that are valid under some methodologies only."""
    lowest_required = min(methodology(method).least_coverage.get(name, LEAST_COVERAGE) for method in FOLDERS)
    values = pieces.of_pieces(steps.values)
    hours: Floats = pieces.hours[
        np.isnan(pieces.mean(values, LEAST_COVERAGE)) & ~np.isnan(pieces.mean(values, lowest_required))
    ]
    return hours


def _means_outside(
    hours: Floats, name: str, hourly: HourlyMeans, basis: str | None, parts: int
) -> Iterator[ImportedValue]:
    """Yield the hourly means, except in `hours`. Each is split into `parts` rows with the same value."""
    length_s = HOUR_S // parts
    chosen = ~np.isin(hourly.starts, hours) & ~np.isnan(hourly.values)
    cells = (column[chosen].tolist() for column in (hourly.starts, hourly.values, hourly.rows))
    for start_s, mean, row in zip(*cells, strict=True):
        for part_start_s in range(start_s, start_s + HOUR_S, length_s):
            yield ImportedValue(name, part_start_s, part_start_s + length_s, mean, basis, row)


def _rows_in(
    hours: Floats, name: str, table: StepTable, pieces: HourPieces, basis: str | None
) -> Iterator[ImportedValue]:
    """Yield the steps within these hours, cut at the hours' edges and to whole seconds."""
    values, rows = pieces.of_pieces(table.steps[name].values), table.rows(name)
    chosen = np.flatnonzero(np.isin(pieces.hours, hours)[pieces.hour] & ~np.isnan(values))
    for piece in chosen.tolist():
        start_s, end_s = round(pieces.starts[piece]), round(pieces.starts[piece] + pieces.seconds[piece])
        if start_s < end_s:
            yield ImportedValue(
                name, start_s, end_s, float(values[piece]), basis, int(rows[pieces.step[piece]])
            )


def _lower_bounds(name: str, hourly: HourlyMeans, basis: str | None) -> Iterator[ImportedValue]:
    """Yield the lower bound of the mean for each hour with values above the measuring range."""
    for index, bound in hourly.at_least.items():
        if not np.isnan(bound):
            start_s = int(hourly.starts[index])
            yield ImportedValue(
                name + AT_LEAST, start_s, start_s + HOUR_S, bound, basis, int(hourly.rows[index])
            )
