"""What an import stores of rows that are shorter than an hour.

An hour's mean may depend on the plant file (the idle level of ammonia), on the methodology (coverage) and on
other imports (when the plant ran). None of these is known when a file is imported. So such an hour keeps its
rows, and is averaged when it is read. Every other hour is stored as its mean, which keeps the store small.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from central.arrays import quick_quantile
from central.imports.averaging import HourPieces, RunningTime, TimedValues
from central.imports.hourly import LEAST_COVERAGE, HourlyMeans, StepTable
from central.imports.values import AT_LEAST, ImportedValue
from central.methodologies import FOLDERS, methodology
from central.plant.names import HOUR_S, Floats

_LOW_LOAD = 0.5  # of the usual value; no idle level lies above it
_PART_S, _STEADY = 600, 0.03  # a steady value's ten-minute means lie within 3 % of the hour's
_LEAST_IDLE_T_PER_H = 0.01  # below this, a meter's noise is not told from a start


def values_to_store(table: StepTable, bases: Mapping[str, str | None]) -> list[ImportedValue]:
    """Return the means of the plain hours, and the rows of the others."""
    running = table.running_time()
    means, stored = table.means(running, {}), list[ImportedValue]()
    eventful = _eventful_hours(table, running)
    with_a_mean = np.concatenate([hourly.starts[~np.isnan(hourly.values)] for hourly in means.values()])
    # Another import may show a stop in one of these hours. Two halves say that the value held throughout,
    # which an hourly mean does not. Whole rows stay where they alone show that the hours start at half past.
    parts = 2 if eventful is None and not table.offset_s else 1
    for name, steps in table.steps.items():
        pieces = HourPieces(steps, running, table.offset_s)
        kept = eventful if eventful is not None else _unsteady_hours(steps, pieces)
        kept = np.union1d(kept, np.intersect1d(_thinly_covered_hours(name, steps, pieces), with_a_mean))
        stored += _means_outside(kept, name, means[name], bases[name], parts)
        stored += _rows_in(kept, name, table, pieces, bases[name])
        stored += _bounds(name, means[name], bases[name])
    return stored


def _eventful_hours(table: StepTable, running: RunningTime) -> Floats | None:
    """Return the hours in which the plant may have started or stopped; None if the table cannot show that."""
    found = []
    for name in table.steps.keys() & {"operating", "ammonia_flow"}:
        pieces = HourPieces(table.steps[name], running, table.offset_s)
        found += [pieces.hours[pieces.partly_stopped]]
        found += [_hours_with_a_drop(table.steps[name], pieces)]
    return np.concatenate(found) if found else None


def _hours_with_a_drop(steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours in which a value moves, and lies in part above zero and in part at low load."""
    values = pieces.of_pieces(steps.values)
    lowest, highest = np.full((2, len(pieces.hours)), np.nan)
    np.fmin.at(lowest, pieces.hour, values)
    np.fmax.at(highest, pieces.hour, values)
    known = steps.values[~np.isnan(steps.values)]
    usual = np.fmax(highest, quick_quantile(known, 0.75) if len(known) else 0.0)
    hours: Floats = pieces.hours[
        (lowest < highest) & (lowest <= _LOW_LOAD * usual) & (highest > _LEAST_IDLE_T_PER_H)
    ]
    return hours


def _unsteady_hours(steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours in which the mean of some ten minutes departs from the hour's."""
    values = pieces.of_pieces(steps.values)
    means, part = pieces.mean(values), (pieces.starts - pieces.hours[pieces.hour]) // _PART_S
    is_unsteady = np.zeros(len(pieces.hours), dtype=bool)
    for number in range(HOUR_S // _PART_S):
        is_unsteady |= np.abs(
            pieces.mean(np.where(part == number, values, np.nan)) - means
        ) > _STEADY * np.abs(means)
    hours: Floats = pieces.hours[is_unsteady]
    return hours


def _thinly_covered_hours(name: str, steps: TimedValues, pieces: HourPieces) -> Floats:
    """Return the hours that are valid under some methodologies only."""
    least = min(methodology(method).least_coverage.get(name, LEAST_COVERAGE) for method in FOLDERS)
    values = pieces.of_pieces(steps.values)
    hours: Floats = pieces.hours[
        np.isnan(pieces.mean(values, LEAST_COVERAGE)) & ~np.isnan(pieces.mean(values, least))
    ]
    return hours


def _means_outside(
    hours: Floats, name: str, hourly: HourlyMeans, basis: str | None, parts: int
) -> Iterator[ImportedValue]:
    length_s = HOUR_S // parts
    chosen = ~np.isin(hourly.starts, hours) & ~np.isnan(hourly.values)
    cells = (column[chosen].tolist() for column in (hourly.starts, hourly.values, hourly.rows))
    for start_s, mean, row in zip(*cells, strict=True):
        for part_s in range(start_s, start_s + HOUR_S, length_s):
            yield ImportedValue(name, part_s, part_s + length_s, mean, basis, row)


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


def _bounds(name: str, hourly: HourlyMeans, basis: str | None) -> Iterator[ImportedValue]:
    for index, bound in hourly.at_least.items():
        if not np.isnan(bound):
            start_s = int(hourly.starts[index])
            yield ImportedValue(
                name + AT_LEAST, start_s, start_s + HOUR_S, bound, basis, int(hourly.rows[index])
            )
