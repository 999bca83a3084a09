"""One channel's running sums over a period."""

import math
from collections import Counter
from typing import Any

from drivers.quality import FIRST_EXCLUDED
from gateway.averaging.samples import Sample


class ChannelSums:
    """Welford's running mean and deviation, which stay exact for a steady value."""

    def __init__(self) -> None:
        self.count = self.high_count = 0
        self.mean = self.squares = self.calibrated_sum = self.high_sum = 0.0
        self.low, self.high = math.inf, -math.inf
        self.others: Counter[int] = Counter()  # every quality but good
        self.bounded = self.bounded_uncounted = 0  # samples known only by a lower bound
        self.bound_surplus = 0.0  # their bounds, less what the capped ones gave the mean

    def calibrated_mean(self) -> float | None:
        return self.calibrated_sum / self.count if self.count and math.isfinite(self.calibrated_sum) else None

    def bound(self) -> dict[str, Any]:
        if not self.bounded:
            return {}
        count = self.count + self.bounded_uncounted
        return {"at_least": (self.mean * self.count + self.bound_surplus) / count, "at_least_count": count}


def add_sample(tallies: list[ChannelSums], sample: Sample) -> None:
    values, qualities = sample.values, sample.qualities
    for tally, value, quality in zip(tallies, values, qualities, strict=True):
        if quality:
            tally.others[quality] += 1
            if quality >= FIRST_EXCLUDED:
                continue
        count = tally.count = tally.count + 1
        step = value - tally.mean
        mean = tally.mean = tally.mean + step / count
        tally.squares += step * (value - mean)
        if value < tally.low:
            tally.low = value
        if value > tally.high:
            tally.high = value
    if sample.calibrated:
        for tally, value, quality in zip(tallies, sample.calibrated, qualities, strict=True):
            if quality < FIRST_EXCLUDED:
                tally.calibrated_sum += value
    if sample.bounds:
        for position, bound in sample.bounds.items():
            tally, is_counted = tallies[position], qualities[position] < FIRST_EXCLUDED
            tally.bounded += 1
            tally.bounded_uncounted += not is_counted
            tally.bound_surplus += bound - values[position] if is_counted else bound
    if sample.on_high:
        for position, is_high in sample.on_high.items():
            if is_high and qualities[position] < FIRST_EXCLUDED:
                tallies[position].high_count += 1
                tallies[position].high_sum += values[position]
