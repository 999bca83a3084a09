"""Medians and moving means of hourly columns, which the cross-checks share."""

import numpy as np

from central.plant.names import Floats


def median(values: Floats) -> float:
    """Return the median, or NaN if there are no values."""
    return float(np.median(values)) if len(values) else np.nan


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
