"""Tests whether the mean of an operating condition in a baseline differs from its historical mean.

A plant's load wanders over days and weeks, so successive hours are not independent. A test that takes them as
independent finds a difference in almost every baseline. The method of batch means avoids this (Law,
Simulation Modeling and Analysis). It cuts a series into a few long batches, and estimates the variance of the
series' mean from the scatter of the batches' means.

The baseline is cut into five batches. History is cut into batches about as long as the whole baseline, and
into at least five. It then shows how much the mean of so long a period varies in normal operation.
"""

import math
from itertools import pairwise

import numpy as np

from central.calculating.arithmetic import TIE_TOLERANCE
from central.plant.names import Floats

BATCHES = 5
# A shift in a part of the baseline raises the scatter of its batches, and would so hide itself. Their variance
# therefore counts only up to this multiple of the one that history predicts.
MOST_OVER_HISTORY = 4


def batch_counts(baseline_hours: int, history_hours: int) -> tuple[int, int]:
    """Return the number of batches of the baseline, and of history."""
    history_batches = max(min(BATCHES, history_hours), history_hours // baseline_hours)
    return min(BATCHES, baseline_hours), history_batches


def batches(hour_count: int, batch_count: int) -> list[slice]:
    """Divide a series of hours into consecutive batches whose lengths differ by at most one hour."""
    edges = [number * hour_count // batch_count for number in range(batch_count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def variance_of_mean(values: Floats, batch_count: int) -> float:
    """Return the variance of a series' mean from its batches, but at least that of independent hours."""
    batch_means = np.array([values[batch].mean() for batch in batches(len(values), batch_count)])
    return float(max(batch_means.var(ddof=1) / batch_count, values.var(ddof=1) / len(values)))


def batch_means_p_value(baseline: Floats, history: Floats) -> float:
    """Return the two-sided p-value of a t-test on batch means. Each series needs at least two values."""
    from scipy.special import stdtr

    difference = abs(float(baseline.mean() - history.mean()))
    if difference <= TIE_TOLERANCE * abs(history.mean()):
        return 1.0
    baseline_batches, history_batches = batch_counts(len(baseline), len(history))
    history_variance = variance_of_mean(history, history_batches)
    # A wander that is slower than the baseline shows only in history.
    from_history = history_variance * len(history) / len(baseline)
    from_batches = min(variance_of_mean(baseline, baseline_batches), MOST_OVER_HISTORY * from_history)
    baseline_variance = max(from_history, from_batches, float(baseline.var(ddof=1)) / len(baseline))
    variance = baseline_variance + history_variance
    if variance == 0:
        return 0.0
    degrees_of_freedom = min(baseline_batches, history_batches) - 1
    return float(2 * stdtr(degrees_of_freedom, -difference / math.sqrt(variance)))
