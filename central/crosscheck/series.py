"""Small operations on columns of hours."""

import numpy as np

from central.plant.names import Floats, Integers, Mask


def median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else np.nan


def row_medians(table: Floats) -> Floats:
    """Of the values that each row has; NaN where it has none. Many times quicker than `nanmedian`."""
    ordered, counts = np.sort(table, axis=1), (~np.isnan(table)).sum(axis=1)
    rows = np.arange(len(table))
    medians: Floats = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return medians


def latest(mask: Mask) -> Integers:
    """For each row, the last one up to it that is true; −1 before the first."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))


def moving_mean(values: Floats, width: int) -> Floats:
    """Centred, with zeros beyond the ends."""
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2)))
    return (sums[width:] - sums[:-width]) / width


def repeats(values: Floats) -> tuple[Integers, Integers]:
    """The start and length of each run of one value. Means of equal samples may differ in the last digits."""
    same = np.abs(np.diff(values)) <= 1e-9 * np.abs(values[1:])
    starts = np.flatnonzero(np.append(True, ~same)[: len(values)])
    return starts, np.diff(starts, append=len(values))
