"""NumPy helpers for columns of hourly values: consecutive rows, repeated values and quantiles."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_QUANTILE_SAMPLE_SIZE = 5000


def runs(mask: Mask) -> tuple[Integers, Integers]:
    """Return the start and the end (exclusive) of each sequence of consecutive true rows."""
    padded = np.concatenate(([False], mask, [False]))
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def longer_than(mask: Mask, more_than: int) -> Mask:
    """Return the mask with only those sequences of true rows that are longer than `more_than` rows."""
    starts, ends = runs(mask)
    kept = mask.copy()
    kept[mask] = np.repeat(ends - starts > more_than, ends - starts)
    return kept


def last_true_index(mask: Mask) -> Integers:
    """For each row, return the index of the last true row at or before it, or −1 if there is none."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))


def repeats(values: Floats) -> tuple[Integers, Integers]:
    """Return the start and length of each sequence of equal values.

    The comparison has a tolerance, because means of equal samples may differ in their last digits.
    """
    same = np.abs(np.diff(values)) <= 1e-9 * np.abs(values[1:])
    starts = np.flatnonzero(np.append(True, ~same)[: len(values)])
    return starts, np.diff(starts, append=len(values))


def quick_quantile(values: Floats, share: float) -> float:
    """Estimate a quantile from at most 5,000 evenly spaced values, so that a long history stays fast."""
    return float(np.quantile(values[:: 1 + len(values) // _QUANTILE_SAMPLE_SIZE], share))


def place_on_grid(values: Floats | None, rows: Integers, count: int) -> Floats:
    """Return a column of `count` rows with `values` in `rows`, and NaN elsewhere."""
    column = np.full(count, np.nan)
    if values is not None:
        column[rows] = values
    return column
