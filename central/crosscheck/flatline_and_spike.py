"""The faults that show in one instrument alone: a value that does not move, or that jumps within the hour."""

import numpy as np

from central.arrays import repeats
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, PEDESTALS
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.series import median
from central.hours.provenance import Provenance
from central.hours.values import IMPORTED
from central.operation import GAS_FLOWS
from central.plant.names import Floats, Mask

_NEARBY_HOURS = 24
_AMPLE_DIGITS = 16  # with this much noise, a value does not repeat by chance
_LEAST_JUMP = 0.15  # of the reading
_LEAST_BIAS = 0.005  # of the mean
_LONGEST_TOTAL_HOURS = 31 * 24


def stuck_hours(readings: SteadyReadings, name: str, least_hours: int) -> Mask:
    """Return the hours in which an instrument repeats one value for `least_hours` or longer.

    It must move in the hours just before or after. A coarse resolution needs a longer repeat.
    """
    hours, stuck = readings.hours, np.zeros(len(readings.hours), dtype=bool)
    rows = np.flatnonzero(readings.alight & ~np.isnan(hours.columns[name]) & ~hours.flagged(IMPORTED, name))
    values = hours.columns[name][rows]
    starts, lengths = repeats(values)
    long = lengths >= least_hours
    if not long.any():
        return stuck
    starts, ends = starts[long], (starts + lengths)[long]
    steps = np.diff(values)
    digit = np.abs(steps[steps != 0]).min(initial=np.inf)
    changes = np.append(0, np.cumsum((steps != 0) & readings.steady[rows[1:]]))
    before, after = np.maximum(starts - _NEARBY_HOURS, 0), np.minimum(ends + _NEARBY_HOURS, len(values))
    for low, high in ((before, starts), (ends, after)):
        moves = changes[high - 1] - changes[np.minimum(low, high - 1)]
        for run in np.flatnonzero((moves >= 7) & (3 * moves >= 2 * (high - low - 1))):
            # The noise in steps of the last digit. Second differences, because a ramp is no noise.
            digits = median(np.abs(np.diff(values[low[run] : high[run]], 2))) / digit
            run_rows = rows[starts[run] : ends[run]]
            is_total = hours.came_by(Provenance.SPREAD, name)[run_rows[0]]
            if digits > 2.5 and len(run_rows) * digits >= _AMPLE_DIGITS * least_hours and not is_total:
                stuck[run_rows] = True
    return stuck


def evened_out(values: Floats, load: Floats, steady: Mask) -> tuple[Floats, Mask]:
    """Return the mean load over each run of one value, and whether the plant was steady throughout it.

    A production total that is divided evenly over its hours can only be compared with that mean.
    """
    starts, lengths = repeats(values)
    mean = np.log(np.add.reduceat(np.exp(load), starts) / lengths)
    return np.repeat(mean, lengths), np.repeat(np.logical_and.reduceat(steady, starts), lengths)


def spread_hours(values: Floats) -> Mask:
    """Return the hours whose production is an even share of a shift's, a day's or a month's total."""
    lengths = repeats(values)[1]
    return np.repeat((lengths >= 3) & (lengths <= _LONGEST_TOTAL_HOURS), lengths)


def without_jumps(readings: SteadyReadings) -> dict[str, Floats]:
    """Return, by instrument, each hour's mean without its spikes or dropouts; NaN where it had none."""
    hours = readings.hours
    names = readings.values.keys() & hours.lowest.keys() & hours.highest.keys() & hours.spread.keys()
    excursions = {name: _excursion(readings, name) for name in sorted(names)}
    found = {}
    for name in excursions:
        if (bias := _bias_from_jumps(readings, name, excursions)) is not None:
            found[name] = np.where(np.abs(bias) > _LEAST_BIAS, readings.values[name] * (1 - bias), np.nan)
    return found


def _excursion(readings: SteadyReadings, name: str) -> Floats:
    """Return the signed distance from each steady hour's mean to its furthest sample."""
    hours = readings.hours
    mean, low, high = hours.columns[name], hours.lowest[name], hours.highest[name]
    furthest = np.where(high - mean > mean - low, high, low)
    return np.where(readings.steady, furthest - mean, np.nan)


def _bias_from_jumps(readings: SteadyReadings, name: str, excursions: dict[str, Floats]) -> Floats | None:
    """Return the share of each hour's mean that is due to jumps; None if no hour shows the usual noise.

    Samples at two levels give sd² = (mean − one level) × (the other − mean), and min or max is one of them.
    """
    hours, excursion, floor = readings.hours, excursions[name], INSTRUMENTS[name].floor
    mean, sd = np.where(readings.values[name] > floor, hours.columns[name], np.nan), hours.spread[name]
    first_week = np.flatnonzero(~np.isnan(excursion + mean + sd))[: 7 * 24]
    if not len(first_week):
        return None
    scale = mean + PEDESTALS.get(name, 0.0)
    if name in FLOWS:  # a meter's noise need not fall with the load
        scale = np.maximum(scale, median(mean[first_week]))
    noise = median((sd / scale)[first_week])
    limit = max(_LEAST_JUMP, median(np.abs(excursion / scale)[first_week]) + 3 * noise)
    jumps = np.abs(excursion) / scale > limit
    if name in (*N2O, *GAS_FLOWS):  # dropping to nothing is no noise, even if it always did
        jumps |= ~np.isnan(excursion) & (hours.lowest[name] <= floor) & (mean > 50 * floor)
        noise = min(noise, _LEAST_JUMP)
    if others := [flow for flow in FLOWS if flow in excursions and flow != name]:
        moved = [np.abs(excursions[flow]) > _LEAST_JUMP / 3 * hours.columns[flow] for flow in others]
        jumps &= ~np.all(moved, axis=0)  # if all other flows moved too, the load itself jumped
    variance_of_jumps = np.maximum(sd**2 - (noise * scale) ** 2, 0)
    bias: Floats = variance_of_jumps / np.where(jumps, excursion, np.nan) / mean
    return bias
