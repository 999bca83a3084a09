"""Finds the changes of an ageing level that take days or weeks: too slow for a step, and too fast for ageing.

This is the step test on a longer time scale. It compares five-day medians that lie one to twelve weeks apart,
against the series' own variation between such medians. All values are logarithms.
"""

import numpy as np

from central.crosscheck.series import median, running_median
from central.plant.names import Floats

_MAD_TO_SD = 1.4826  # the median absolute deviation ignores the days of the ramp itself
_SMOOTHING_DAYS = 5
_LAGS_DAYS = (7, 14, 21, 28, 56, 84)
_LAGS_PER_SERIES = 6  # a ramp must not decide the variation that it is held against


def level_before_ramps(days: Floats, least_change: float, sigmas: float, most_a_day: float) -> Floats:
    """Return, for each day from a ramp's beginning until it is undone, the level before it; NaN for the others.

    `days` are daily medians. A rise must also be faster than `most_a_day`, which is ageing.
    """
    before = np.full(len(days), np.nan)
    if len(days) < _LAGS_PER_SERIES * _LAGS_DAYS[0]:
        return before
    level = running_median(days, _SMOOTHING_DAYS)
    # By the day on which a ramp is first seen: its lag.
    lags = np.zeros(len(days), dtype=np.int64)
    variation = 0.0
    for lag in _LAGS_DAYS:
        change = level[lag:] - level[:-lag]
        if _LAGS_PER_SERIES * lag <= len(days):
            variation = max(variation, _MAD_TO_SD * median(np.abs(change - median(change))))
        limit = max(least_change, sigmas * variation)
        is_ramp = (change < -limit) | (change > max(limit, most_a_day * lag))
        lags[lag:] = np.where(is_ramp & (lags[lag:] == 0), lag, lags[lag:])
    healthy_from = 0
    for day in np.flatnonzero(lags).tolist():
        first = day - int(lags[day])
        if first < healthy_from:
            continue
        # The two weeks before, so that a spell of weather is not taken for the healthy level.
        origin = median(days[max(first - 14, healthy_from) : first + 1])
        departure = (level - origin) * np.sign(level[day] - level[first])
        if departure[day] < least_change:
            continue
        near_origin = np.flatnonzero(departure < least_change / 4)
        start = near_origin[near_origin < day].max(initial=first - 1) + 1
        healthy_from = int(near_origin[near_origin > day].min(initial=len(days)))
        before[start:healthy_from] = origin
    return before
