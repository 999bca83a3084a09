"""Combines a channel's periods into one hour, weighted by the time that their samples cover."""

import math

from central.collecting.contents import ChannelContent, SampleSubset
from config.units import Conversion

_Weighted = list[tuple[float, float]]  # seconds, and a mean over them
NO_SPREAD = (math.nan, math.nan, math.nan)


class WeightedSums:
    """Collects a channel's means over one part of an hour: the operating part, or the stopped part."""

    __slots__ = ("floors", "is_bounded", "means")

    def __init__(self) -> None:
        self.means: _Weighted = []
        self.floors: _Weighted = []  # the same, with samples above the range taken at its limit
        self.is_bounded = False

    def take(
        self, part: ChannelContent | SampleSubset, seconds: float, expected: int, convert: Conversion
    ) -> None:
        """Add a period of `seconds`, weighted by the share of its `expected` samples that are valid."""
        if not expected or not seconds:
            return
        if part.count and (value := part.value) is not None:
            self.means.append((seconds * min(part.count / expected, 1), convert.apply(value)))
            if part.at_least is None:
                self.floors.append(self.means[-1])
        if part.at_least is not None and part.at_least_count:
            self.floors.append(
                (seconds * min(part.at_least_count / expected, 1), convert.apply(part.at_least))
            )
            self.is_bounded = True

    def take_share(self, other: "WeightedSums", share: float) -> None:
        """Add the means of `other`, at a share of their weight."""
        self.means += [(seconds * share, mean) for seconds, mean in other.means]
        self.floors += [(seconds * share, mean) for seconds, mean in other.floors]
        self.is_bounded |= other.is_bounded

    def mean(self, least_seconds: float) -> float:
        """Return the weighted mean, or NaN if valid samples cover less than `least_seconds`."""
        if self.means and sum(seconds for seconds, _ in self.means) >= least_seconds:
            return _mean(self.means)
        return math.nan

    def at_least(self) -> float:
        """Return the lower bound of the mean, or NaN if no sample was above the range."""
        return _mean(self.floors) if self.is_bounded else math.nan


def spread_of(own: ChannelContent, convert: Conversion) -> tuple[float, float, float]:
    """Return a period's lowest sample, highest sample and standard deviation, in the converted unit.

    A calibration shifts the lowest and the highest by as much as it shifts the mean.
    """
    if own.min is None or own.max is None or own.mean is None or (value := own.value) is None:
        return NO_SPREAD
    factor, offset = convert.factor, convert.offset + (value - own.mean) * convert.factor
    return own.min * factor + offset, own.max * factor + offset, (own.sd or 0) * factor


def spread(parts: list[tuple[ChannelContent, Conversion]]) -> tuple[float, float, float]:
    """Return the lowest sample, highest sample and standard deviation of several periods together."""
    found = [spread_of(*part) for part in parts]
    if len(found) == 1:
        return found[0]
    if not found or NO_SPREAD in found:
        return NO_SPREAD
    means: _Weighted = [(figures.count, convert.apply(figures.value or 0)) for figures, convert in parts]
    overall = _mean(means)
    lows, highs, deviations = zip(*found, strict=True)
    # The sum of squares within the periods, and that between them.
    squares = sum(
        (n - 1) * sd * sd + n * (mean - overall) * (mean - overall)
        for (n, mean), sd in zip(means, deviations, strict=True)
    )
    sd = math.sqrt(squares / (sum(n for n, _ in means) - 1))
    return min(lows), max(highs), sd if min(lows) < max(highs) else 0.0


def _mean(parts: _Weighted) -> float:
    if len(parts) == 1:
        return parts[0][1]
    total_s = sum(seconds for seconds, _ in parts)
    return sum(seconds / total_s * mean for seconds, mean in parts)
