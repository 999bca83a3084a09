"""Combines a channel's periods into one hour, weighted by the time that their samples cover."""

import math

from central.collecting.contents import ChannelContent, SampleSubset
from config.units import Conversion

_WeightedMeans = list[tuple[float, float]]  # pairs of a weight (usually seconds) and a mean
NO_SCATTER = (math.nan, math.nan, math.nan)  # no lowest sample, highest sample or standard deviation


class WeightedSums:
    """Collects a channel's means over one part of an hour: the operating part, or the stopped part."""

    __slots__ = ("is_bounded", "lower_bounds", "means")

    def __init__(self) -> None:
        self.means: _WeightedMeans = []
        self.lower_bounds: _WeightedMeans = []  # means with samples above the range taken at its limit
        self.is_bounded = False  # whether any sample was above the range

    def take(
        self, part: ChannelContent | SampleSubset, seconds: float, expected: int, convert: Conversion
    ) -> None:
        """Add a period of `seconds`, weighted by the share of its `expected` samples that are valid."""
        if not expected or not seconds:
            return
        value = part.value
        if part.count and value is not None:
            self.means.append((seconds * min(part.count / expected, 1), convert.apply(value)))
            if part.at_least is None:
                self.lower_bounds.append(self.means[-1])
        if part.at_least is not None and part.at_least_count:
            covered_s = seconds * min(part.at_least_count / expected, 1)
            self.lower_bounds.append((covered_s, convert.apply(part.at_least)))
            self.is_bounded = True

    def take_share(self, other: "WeightedSums", share: float) -> None:
        """Add the means of `other`, at a share of their weight."""
        self.means += [(seconds * share, mean) for seconds, mean in other.means]
        self.lower_bounds += [(seconds * share, mean) for seconds, mean in other.lower_bounds]
        self.is_bounded |= other.is_bounded

    def mean(self, least_seconds: float) -> float:
        """Return the weighted mean, or NaN if valid samples cover less than `least_seconds`."""
        if self.means and sum(seconds for seconds, _ in self.means) >= least_seconds:
            return _weighted_mean(self.means)
        return math.nan

    def at_least(self) -> float:
        """Return the lower bound of the mean, or NaN if no sample was above the range."""
        return _weighted_mean(self.lower_bounds) if self.is_bounded else math.nan


def scatter_of(own: ChannelContent, convert: Conversion) -> tuple[float, float, float]:
    """Return a period's lowest sample, highest sample and standard deviation, in the converted unit.

    `own` is the channel's content in the period's record. A calibration shifts the lowest and the highest
    sample by as much as it shifts the mean.
    """
    content = own
    value = content.value
    if content.min is None or content.max is None or content.mean is None or value is None:
        return NO_SCATTER
    factor = convert.factor
    offset = convert.offset + (value - content.mean) * factor
    return content.min * factor + offset, content.max * factor + offset, (content.sd or 0) * factor


def combined_scatter(parts: list[tuple[ChannelContent, Conversion]]) -> tuple[float, float, float]:
    """Return the lowest sample, highest sample and standard deviation of several periods together."""
    by_period = [scatter_of(*part) for part in parts]
    if len(by_period) == 1:
        return by_period[0]
    if not by_period or NO_SCATTER in by_period:
        return NO_SCATTER
    means: _WeightedMeans = [(content.count, convert.apply(content.value or 0)) for content, convert in parts]
    overall_mean = _weighted_mean(means)
    lows, highs, deviations = zip(*by_period, strict=True)
    # The total sum of squares is the sum within the periods plus the sum between them.
    sum_of_squares = sum(
        (count - 1) * sd * sd + count * (mean - overall_mean) * (mean - overall_mean)
        for (count, mean), sd in zip(means, deviations, strict=True)
    )
    sd = math.sqrt(sum_of_squares / (sum(count for count, _ in means) - 1))
    lowest, highest = min(lows), max(highs)
    if lowest < highest:
        return lowest, highest, sd
    return lowest, highest, 0.0  # all samples are equal, so `sd` is only rounding error


def _weighted_mean(parts: _WeightedMeans) -> float:
    if len(parts) == 1:
        return parts[0][1]
    total_s = sum(seconds for seconds, _ in parts)
    return sum(seconds / total_s * mean for seconds, mean in parts)
