"""Decides which readings above a channel's measuring range are believable.

A sealed record counts each such sample at the top of the range. Many instruments go on measuring beyond it,
less accurately. Their readings are then a better lower bound, unless they are fault codes or spikes.
"""

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.site import Json
from central.recalculation.units import QUANTITIES, standard_spelling

# Unabated tail gas has up to about 3,000 ppm of N2O. Other quantities do not go far beyond a suitable range.
_MOST_PPM = 5000.0
_MOST_RANGES = 2.0
# The raw values with which instruments show an overflow: the limits of integers, and rows of nines.
_OVERFLOW_CODES = (
    *(2**bits - below for bits in (15, 16, 31, 32) for below in (0, 1, 2)),
    *((10**digits - 1) / 10**decimals for digits in range(3, 9) for decimals in range(3)),
)
# A shorter excursion is a spike.
_LEAST_SAMPLES = 3
_LEAST_MS = 60_000
_MEDIAN_SAMPLES = 5


def believable_readings(channel: Json, top: float, raw: Array, values: Array, times_ms: Array) -> Array:
    """Return the lower bound that each reading above `top` proves, and NaN where it proves no more than that.

    `values` are the scaled readings, with NaN for every sample that is not above the range.
    """
    is_code = np.isclose(raw[:, None], _OVERFLOW_CODES, rtol=1e-7, atol=0).any(axis=1)
    is_possible = (values > top) & (values <= _highest_possible(channel, top)) & ~is_code
    readings = np.full(len(values), np.nan)
    edges = np.flatnonzero(np.diff(~np.isnan(values), prepend=False, append=False))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        rows = first + np.flatnonzero(is_possible[first:end])
        if len(rows) >= _LEAST_SAMPLES and times_ms[rows[-1]] - times_ms[rows[0]] >= _LEAST_MS:
            # The running median cuts off the spikes within an excursion.
            padded = np.pad(values[rows], _MEDIAN_SAMPLES // 2, "reflect")
            windows = np.lib.stride_tricks.sliding_window_view(padded, _MEDIAN_SAMPLES)
            readings[rows] = np.minimum(values[rows], np.median(windows, axis=1))
    return readings


def _highest_possible(channel: Json, top: float) -> float:
    """Return the highest reading that can be true, in the channel's unit."""
    unit = standard_spelling(channel["unit"])
    ppm_per_unit = QUANTITIES[0].get(unit)
    if ppm_per_unit is None or unit == "%":
        return _MOST_RANGES * top
    return max(_MOST_PPM / ppm_per_unit, _MOST_RANGES * top)
