"""Medians, moving means and a robust standard deviation, which the cross-checks share."""

import numpy as np

from central.plant.names import Floats

# The size of a standard normal deviate: its median, and its 95th percentile.
_NORMAL_MEDIAN = 0.6745
_NORMAL_95TH_PERCENTILE = 1.96
_SAMPLE_SIZE = 10_000  # evenly spaced values that are enough for a percentile


def median(values: Floats) -> float:
    """Return the median, or NaN if there are no values. None may be NaN. Quicker than NumPy's on a few rows."""
    if not len(values):
        return np.nan
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def row_medians(table: Floats) -> Floats:
    """Return each row's median without its NaNs; NaN for an empty row. Much quicker than `nanmedian`."""
    ordered, counts = np.sort(table, axis=1), (~np.isnan(table)).sum(axis=1)
    rows = np.arange(len(table))
    medians: Floats = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return medians


def moving_mean(values: Floats, width: int) -> Floats:
    """Return the centred mean over `width` rows, with zeros beyond the ends."""
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2)))
    return (sums[width:] - sums[:-width]) / width


def running_median(values: Floats, width: int) -> Floats:
    """Return the centred median over `width` rows, an odd number. The values are mirrored at both ends."""
    from scipy.ndimage import median_filter  # it is slow to import, and many commands do not need it

    longest_odd_width = (len(values) - 1) | 1
    medians: Floats = median_filter(values, min(width, longest_odd_width), mode="reflect")
    return medians


def block_medians(values: Floats, width: int) -> Floats:
    """Return the median of each whole block of `width` consecutive rows."""
    blocks = values[: len(values) // width * width].reshape(-1, width)
    return np.sort(blocks, axis=1)[:, width // 2]


def robust_sd(deviations: Floats, plausible: float = 0.0) -> float:
    """Estimate a standard deviation from deviations about zero, some of which may come from faults.

    Process data have heavier tails than normal noise, so the estimate comes from the 95th percentile. The
    median absolute deviation limits it, because that ignores faults in up to half of the values. An estimate
    up to `plausible` is accepted anyway.
    """
    if not len(deviations):
        return 0.0
    sizes = np.sort(np.abs(deviations[:: 1 + len(deviations) // _SAMPLE_SIZE]))
    by_median = sizes[len(sizes) // 2] / _NORMAL_MEDIAN
    by_tail = sizes[int(0.95 * len(sizes))] / _NORMAL_95TH_PERCENTILE
    return float(min(by_tail, max(2 * by_median, plausible)))
