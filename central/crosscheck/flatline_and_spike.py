"""Finds the faults that show in one instrument alone: a stuck value, and spikes or dropouts within an hour.

A value is stuck if it repeats for hours although it varied just before or after. Spikes and dropouts are
found from an hour's minimum, maximum and standard deviation. Production that was entered as a total also
repeats, and is recognised here so that it is not taken for a fault.
"""

import numpy as np

from central.arrays import repeats
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, NOISE_OFFSETS
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.series import median
from central.hours.provenance import Provenance
from central.hours.values import IMPORTED
from central.operation import GAS_FLOWS
from central.plant.names import Floats, Mask

_NEARBY_HOURS = 24  # before and after a repeated value, in which the instrument's usual noise is measured
_AMPLE_NOISE_STEPS = 16  # with noise of this many steps of its resolution, a value does not repeat by chance
_MIN_JUMP_SHARE = 0.15  # a smaller jump, relative to the reading, is not a spike or dropout
_MIN_BIAS_SHARE = 0.005  # a smaller effect on the hourly mean is ignored
_LONGEST_TOTAL_HOURS = 31 * 24


def stuck_hours(readings: SteadyReadings, name: str, least_hours: int) -> Mask:
    """Return the hours in which an instrument repeats one value for `least_hours` or longer.

    It must move in the hours just before or after. A coarse resolution needs a longer repeat.
    """
    hours = readings.hours
    stuck = np.zeros(len(hours), dtype=bool)
    rows = np.flatnonzero(readings.alight & ~np.isnan(hours.columns[name]) & ~hours.flagged(IMPORTED, name))
    values = hours.columns[name][rows]
    starts, lengths = repeats(values)
    is_long = lengths >= least_hours
    if not is_long.any():
        return stuck
    ends = (starts + lengths)[is_long]
    starts = starts[is_long]
    steps = np.diff(values)
    resolution = np.abs(steps[steps != 0]).min(initial=np.inf)
    changes_so_far = np.append(0, np.cumsum((steps != 0) & readings.steady[rows[1:]]))
    day_before = np.maximum(starts - _NEARBY_HOURS, 0), starts
    day_after = ends, np.minimum(ends + _NEARBY_HOURS, len(values))
    for day_starts, day_ends in (day_before, day_after):
        changes = changes_so_far[day_ends - 1] - changes_so_far[np.minimum(day_starts, day_ends - 1)]
        # The value must have changed at least 7 times in that day, and in two of every three hours.
        was_moving = (changes >= 7) & (3 * changes >= 2 * (day_ends - day_starts - 1))
        for repeat in np.flatnonzero(was_moving):
            # Second differences measure the noise without counting a steady ramp.
            nearby_values = values[day_starts[repeat] : day_ends[repeat]]
            noise_steps = median(np.abs(np.diff(nearby_values, 2))) / resolution
            repeat_rows = rows[starts[repeat] : ends[repeat]]
            is_total = hours.has_provenance(Provenance.SPREAD, name)[repeat_rows[0]]
            is_too_long_for_chance = len(repeat_rows) * noise_steps >= _AMPLE_NOISE_STEPS * least_hours
            if noise_steps > 2.5 and is_too_long_for_chance and not is_total:
                stuck[repeat_rows] = True
    return stuck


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
    """Return the signed distance from each steady hour's mean to its furthest sample."""
    hours = readings.hours
    mean, low, high = hours.columns[name], hours.lowest[name], hours.highest[name]
    furthest = np.where(high - mean > mean - low, high, low)
    return np.where(readings.steady, furthest - mean, np.nan)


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
    first_week = np.flatnonzero(~np.isnan(excursion + mean + sd))[: 7 * 24]
    if not len(first_week):
        return None
    scale = mean + NOISE_OFFSETS.get(name, 0.0)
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
