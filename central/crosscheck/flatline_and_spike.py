"""Finds the faults that show in one instrument alone: a flat line, and spikes or dropouts within an hour.

A line is flat if one value repeats for far longer than usual, or if the variance collapses. Spikes and
dropouts are found from an hour's minimum, maximum and standard deviation. Production that was entered as a
total also repeats, and is recognised here so that it is not taken for a fault.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from central.arrays import longer_than, repeats
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, noise_offset
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.series import median
from central.hours.provenance import Provenance
from central.hours.values import IMPORTED
from central.operation import GAS_FLOWS
from central.plant.names import Floats, Integers, Mask

_DAY_HOURS = 24
_LEAST_REPEATS = 7  # so many shorter repeats are needed to show how long a value usually lasts
_USUAL_REPEAT_SHARE = 0.95  # of the hours lie in repeats of the usual length or less
_COLLAPSE_RATIO = 3.0  # of two days' standard deviations; by the F-test, chance gives it once in a million
_FLAT_SHARE = 0.005  # of the reading; a larger daily standard deviation is not flat
_COMPARED_DAYS = 14
_MIN_JUMP_SHARE = 0.15  # a smaller jump, relative to the reading, is not a spike or dropout
_MIN_BIAS_SHARE = 0.005  # a smaller effect on the hourly mean is ignored
_LONGEST_TOTAL_HOURS = 31 * 24


def stuck_hours(
    readings: SteadyReadings, name: str, least_hours: int, stretches: Sequence[slice] = ()
) -> Mask:
    """Return the hours in which an instrument's line is flat, by either of two tests.

    The usual length of a repeat is found for each of `stretches`, because it depends on the reading's size.
    """
    hours = readings.hours
    is_measured = ~hours.flagged(IMPORTED, name) & ~np.isnan(hours.columns[name])
    rows = np.flatnonzero(readings.alight & is_measured & ~hours.has_provenance(Provenance.SPREAD, name))
    values = hours.columns[name][rows]
    edges = np.searchsorted(rows, [stretch.start for stretch in stretches[1:]])
    stuck = np.zeros(len(hours), dtype=bool)
    stuck[rows] = _long_repeats(values, least_hours, edges, name in N2O) | _collapsed_variance(
        values, least_hours
    )
    return stuck


def _long_repeats(values: Floats, least_hours: int, edges: Integers, is_analyser: bool) -> Mask:
    """Return the values that repeat `least_hours` times as long as usual (QARTOD's flat-line test).

    A finely resolved value usually lasts one hour, and a coarsely rounded one much longer.
    """
    starts, lengths = repeats(values)
    is_long = lengths >= least_hours
    if is_long.any():
        for stretch in np.split(np.arange(len(starts)), np.searchsorted(starts, edges)):
            compared = lengths[stretch] if len(stretch) > _LEAST_REPEATS else lengths
            is_long[stretch] = lengths[stretch] >= _shortest_unusual_repeat(compared, least_hours)
    flat = np.repeat(is_long, lengths)
    # A value that moves only in start-ups is a constant, such as an estimate, and has not got stuck.
    # An analyser that moved throughout its first hours is no constant.
    has_moved = longer_than(~flat, 2 * _DAY_HOURS).any() or (
        is_analyser and not flat[: _DAY_HOURS // 2].any()
    )
    if 2 * flat.sum() > len(flat) and not has_moved:
        flat[:] = False
    return flat


def _shortest_unusual_repeat(lengths: Integers, factor: int) -> float:
    """Return the first length that is `factor` times the usual length of the shorter ones; else infinity."""
    ordered = np.sort(lengths)
    hours_so_far = np.cumsum(ordered)
    usual = ordered[np.searchsorted(hours_so_far, _USUAL_REPEAT_SHARE * hours_so_far)]
    is_unusual = ordered[_LEAST_REPEATS:] >= factor * usual[_LEAST_REPEATS - 1 : -1]
    if not is_unusual.any():
        return math.inf
    first = _LEAST_REPEATS + int(np.argmax(is_unusual))
    if usual[first - 1] > factor:
        # So coarse a value rests for weeks by itself. Only a repeat that dwarfs all others is unusual.
        return float(factor / 2 * ordered[-2])
    return float(ordered[first])


def _collapsed_variance(values: Floats, least_hours: int) -> Mask:
    """Return the values that keep one level with far less noise than before or after (attenuated signal).

    This finds a frozen output that still has the noise of its current loop.
    """
    flat = np.zeros(len(values), dtype=bool)
    days = values[: len(values) // _DAY_HOURS * _DAY_HOURS].reshape(-1, _DAY_HOURS)
    means, sds = days.mean(axis=1), days.std(axis=1)
    steps = np.abs(np.diff(values))
    resolution = steps[steps > 1e-9 * np.abs(values[1:])].min(initial=np.inf)
    # Rounding can hide a variation of half a step. A day with no variation at all is a repeat.
    most_sds = np.maximum(sds, resolution / 2)
    is_still = (most_sds < _FLAT_SHARE * means) & (sds > 1e-9 * means)
    if not is_still.any():
        return flat
    is_still &= _is_collapsed(most_sds) & _is_collapsed(most_sds / np.maximum(means, 1e-9))
    for day in np.flatnonzero(is_still):
        middle = day * _DAY_HOURS + _DAY_HOURS // 2
        if flat[middle]:
            continue
        band = 6 * most_sds[day]
        outside = np.flatnonzero(np.abs(values - means[day]) > band)
        first = outside[outside < middle].max(initial=-1) + 1
        end = outside[outside > middle].min(initial=len(values))
        flat[first:end] |= end - first >= max(2 * _DAY_HOURS, least_hours)
    return flat


def _is_collapsed(sds: Floats) -> Mask:
    """Return the days that vary far less than even the quiet days of the two weeks before, or after."""
    if len(sds) < 5:
        return np.zeros(len(sds), dtype=bool)
    weeks = sliding_window_view(np.pad(sds, _COMPARED_DAYS, constant_values=np.nan), _COMPARED_DAYS)
    counts = (~np.isnan(weeks)).sum(axis=1)
    lower_quartile = np.where(counts >= 3, np.sort(weeks)[np.arange(len(weeks)), counts // 4], 0)
    before, after = lower_quartile[: len(sds)], lower_quartile[_COMPARED_DAYS + 1 :]
    collapsed: Mask = _COLLAPSE_RATIO * sds < np.maximum(before, after)
    return collapsed


def mean_load_over_totals(values: Floats, load: Floats, steady: Mask) -> tuple[Floats, Mask]:
    """Return the mean load over each sequence of equal values, and whether the plant was steady throughout.

    A production total that is divided evenly over its hours can only be compared with that mean.
    """
    starts, lengths = repeats(values)
    mean = np.log(np.add.reduceat(np.exp(load), starts) / lengths)
    return np.repeat(mean, lengths), np.repeat(np.logical_and.reduceat(steady, starts), lengths)


def hours_from_totals(values: Floats) -> Mask:
    """Return the hours whose production is an even share of a shift's, a day's or a month's total."""
    _, lengths = repeats(values)
    return np.repeat((lengths >= 3) & (lengths <= _LONGEST_TOTAL_HOURS), lengths)


def without_jumps(readings: SteadyReadings) -> dict[str, Floats]:
    """Return, by instrument, each hour's mean without its spikes or dropouts; NaN where it had none."""
    hours = readings.hours
    names = readings.values.keys() & hours.lowest.keys() & hours.highest.keys() & hours.spread.keys()
    excursions = {name: _excursion(readings, name) for name in sorted(names)}
    corrected_means = {}
    for name in excursions:
        bias = _bias_from_jumps(readings, name, excursions)
        if bias is not None:
            corrected_means[name] = np.where(
                np.abs(bias) > _MIN_BIAS_SHARE, readings.values[name] * (1 - bias), np.nan
            )
    return corrected_means


def _excursion(readings: SteadyReadings, name: str) -> Floats:
    """Return the signed distance from each whole hour's mean to its furthest sample."""
    hours = readings.hours
    mean, low, high = hours.columns[name], hours.lowest[name], hours.highest[name]
    furthest = np.where(high - mean > mean - low, high, low)
    return np.where(readings.alight, furthest - mean, np.nan)


def _bias_from_jumps(readings: SteadyReadings, name: str, excursions: dict[str, Floats]) -> Floats | None:
    """Return the share of each hour's mean that is due to jumps; None if no hour shows the usual noise.

    Samples at two levels have sd² = (mean − one level) × (the other level − mean). The hour's minimum or
    maximum is the level of the jumps, so the normal level can be calculated.
    """
    hours = readings.hours
    excursion = excursions[name]
    floor = INSTRUMENTS[name].floor
    mean = np.where(readings.values[name] > floor, hours.columns[name], np.nan)
    sd = hours.spread[name]
    # The first week with data gives the usual noise, relative to `scale`.
    first_week = np.flatnonzero(readings.steady & ~np.isnan(excursion + mean + sd))[: 7 * 24]
    if not len(first_week):
        return None
    scale = mean + noise_offset(name)
    if name in FLOWS:  # a meter's noise need not fall with the load
        scale = np.maximum(scale, median(mean[first_week]))
    noise = median((sd / scale)[first_week])
    limit = max(_MIN_JUMP_SHARE, median(np.abs(excursion / scale)[first_week]) + 3 * noise)
    jumps = np.abs(excursion) / scale > limit
    if name in (*N2O, *GAS_FLOWS):  # a drop to zero is never noise, even if it has always happened
        jumps |= ~np.isnan(excursion) & (hours.lowest[name] <= floor) & (mean > 50 * floor)
        noise = min(noise, _MIN_JUMP_SHARE)
    if other_flows := [flow for flow in FLOWS if flow in excursions and flow != name]:
        moved = [np.abs(excursions[flow]) > _MIN_JUMP_SHARE / 3 * hours.columns[flow] for flow in other_flows]
        jumps &= ~np.all(moved, axis=0)  # if all other flows moved too, the load itself jumped
    variance_of_jumps = np.maximum(sd**2 - (noise * scale) ** 2, 0)
    bias: Floats = variance_of_jumps / np.where(jumps, excursion, np.nan) / mean
    return bias
