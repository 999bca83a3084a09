"""What shows in an instrument's own readings: a value that stands still, or jumps within the hour."""

import numpy as np

from central.arrays import repeats
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, PEDESTALS
from central.crosscheck.readings import Readings
from central.crosscheck.series import median
from central.hours.provenance import Provenance
from central.hours.values import IMPORTED
from central.operation import GAS_FLOWS
from central.plant.names import Floats, Mask

_NEARBY_HOURS = 24
_AMPLE_DIGITS = 16  # with this much noise, a value does not repeat by chance
_LEAST_JUMP = 0.15  # of the reading
_LEAST_BIAS = 0.005
_LONGEST_TOTAL_HOURS = 31 * 24


def stuck_hours(readings: Readings, name: str, least_hours: int) -> Mask:
    """Only an instrument that moves just before or after can be stuck. The fewer its digits, the longer it takes."""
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
            digits = median(np.abs(np.diff(values[low[run] : high[run]], 2))) / digit  # a ramp is no noise
            own = rows[starts[run] : ends[run]]
            is_total = hours.came_by(Provenance.SPREAD, name)[own[0]]
            if digits > 2.5 and len(own) * digits >= _AMPLE_DIGITS * least_hours and not is_total:
                stuck[own] = True
    return stuck


def evened_out(values: Floats, load: Floats, steady: Mask) -> tuple[Floats, Mask]:
    """For a total that is spread over hours: their mean load, and whether the plant was steady throughout."""
    starts, lengths = repeats(values)
    mean = np.log(np.add.reduceat(np.exp(load), starts) / lengths)
    return np.repeat(mean, lengths), np.repeat(np.logical_and.reduceat(steady, starts), lengths)


def spread_hours(values: Floats) -> Mask:
    """Where production is a shift's, a day's or a month's total."""
    lengths = repeats(values)[1]
    return np.repeat((lengths >= 3) & (lengths <= _LONGEST_TOTAL_HOURS), lengths)


def without_jumps(readings: Readings) -> dict[str, Floats]:
    """By name: the mean that an hour would have had without its spikes or dropouts; NaN where it had none.

    Samples at two levels give sd² = (mean − one level) × (the other − mean), and min or max is one of them.
    """
    hours, found, reaches = readings.hours, {}, {}
    for name in readings.values.keys() & hours.lowest.keys() & hours.highest.keys() & hours.spread.keys():
        mean, low, high = hours.columns[name], hours.lowest[name], hours.highest[name]
        reaches[name] = np.where(
            readings.steady, np.where(high - mean > mean - low, high, low) - mean, np.nan
        )
    for name, reach in sorted(reaches.items()):
        floor = INSTRUMENTS[name].floor
        mean, spread = (
            np.where(readings.values[name] > floor, hours.columns[name], np.nan),
            hours.spread[name],
        )
        if not len(first := np.flatnonzero(~np.isnan(reach + mean + spread))[: 7 * 24]):
            continue
        size = mean + PEDESTALS.get(name, 0.0)
        if name in FLOWS:  # a meter's noise need not fall with the load
            size = np.maximum(size, median(mean[first]))
        noise = median((spread / size)[first])
        limit = max(_LEAST_JUMP, median(np.abs(reach / size)[first]) + 3 * noise)
        jumps = np.abs(reach) / size > limit
        if name in (*N2O, *GAS_FLOWS):  # dropping to nothing is no noise, even if it always did
            jumps |= ~np.isnan(reach) & (hours.lowest[name] <= floor) & (mean > 50 * floor)
            noise = min(noise, _LEAST_JUMP)
        if others := [flow for flow in FLOWS if flow in reaches and flow != name]:
            moved = [np.abs(reaches[flow]) > _LEAST_JUMP / 3 * hours.columns[flow] for flow in others]
            jumps &= ~np.all(moved, axis=0)  # the load itself did
        bias = np.maximum(spread**2 - (noise * size) ** 2, 0) / np.where(jumps, reach, np.nan) / mean
        found[name] = np.where(np.abs(bias) > _LEAST_BIAS, readings.values[name] * (1 - bias), np.nan)
    return found
