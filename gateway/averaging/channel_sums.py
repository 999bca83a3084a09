"""The running sums from which one channel's mean and standard deviation over a period are calculated."""

import math
from collections import Counter
from typing import Any

from drivers.quality import FIRST_EXCLUDED
from gateway.averaging.samples import Sample


class ChannelSums:
    """One channel's running statistics. They use Welford's algorithm, which is exact for a constant value."""

    def __init__(self) -> None:
        self.count = 0  # of the samples that count towards the mean
        self.mean = 0.0
        self.squares = 0.0  # the sum of the squared deviations from the mean
        self.calibrated_sum = 0.0
        self.low, self.high = math.inf, -math.inf  # the minimum and the maximum
        self.others: Counter[int] = Counter()  # the number of samples of each quality other than good
        # The samples that a dual-range channel took from its high range.
        self.high_count = 0
        self.high_sum = 0.0
        # Over-range samples, of which only a lower bound is known.
        self.bounded = 0
        self.bounded_uncounted = 0  # those that are not in `count`; capped samples are in it
        self.bound_surplus = 0.0  # the sum of the bounds, minus the capped values that are in `mean`

    def calibrated_mean(self) -> float | None:
        """Return the mean of the calibrated values, or None if there are none or it is not finite."""
        if self.count and math.isfinite(self.calibrated_sum):
            return self.calibrated_sum / self.count
        return None

    def lower_bound_members(self) -> dict[str, Any]:
        """Return the record's members for the lower bound of the mean, if any sample was over range."""
        if not self.bounded:
            return {}
        count = self.count + self.bounded_uncounted
        return {"at_least": (self.mean * self.count + self.bound_surplus) / count, "at_least_count": count}


def add_sample(tallies: list[ChannelSums], sample: Sample) -> None:
    """Add one sample to the sums of all channels. `tallies` are in the order of the sample's values.

    This runs for every sample, so it is written as one function without further calls.
    """
    values, qualities = sample.values, sample.qualities
    for sums, value, quality in zip(tallies, values, qualities, strict=True):
        if quality:
            sums.others[quality] += 1
            if quality >= FIRST_EXCLUDED:
                continue
        count = sums.count = sums.count + 1
        deviation = value - sums.mean
        mean = sums.mean = sums.mean + deviation / count
        sums.squares += deviation * (value - mean)
        if value < sums.low:
            sums.low = value
        if value > sums.high:
            sums.high = value
    if sample.calibrated:
        for sums, value, quality in zip(tallies, sample.calibrated, qualities, strict=True):
            if quality < FIRST_EXCLUDED:
                sums.calibrated_sum += value
    if sample.bounds:
        for position, bound in sample.bounds.items():
            sums = tallies[position]
            sums.bounded += 1
            if qualities[position] < FIRST_EXCLUDED:
                sums.bound_surplus += bound - values[position]
            else:
                sums.bounded_uncounted += 1
                sums.bound_surplus += bound
    if sample.on_high:
        for position, is_high in sample.on_high.items():
            if is_high and qualities[position] < FIRST_EXCLUDED:
                tallies[position].high_count += 1
                tallies[position].high_sum += values[position]
