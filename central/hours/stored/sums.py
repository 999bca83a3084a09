"""One channel's figures from the periods of an hour, weighted by the time that their samples stand for."""

import math

from central.collecting.contents import ChannelFigures, Part
from config.units import Conversion

_Weighted = list[tuple[float, float]]  # seconds, and a mean over them
NO_SPREAD = (math.nan, math.nan, math.nan)


class Sums:
    """Of the time in which the plant ran, or of the time in which it was thought stopped."""

    __slots__ = ("floors", "is_bounded", "means")

    def __init__(self) -> None:
        self.means: _Weighted = []
        self.floors: _Weighted = []  # the same, with samples above the range taken at its limit
        self.is_bounded = False

    def take(self, part: ChannelFigures | Part, seconds: float, expected: int, convert: Conversion) -> None:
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

    def take_share(self, other: "Sums", share: float) -> None:
        self.means += [(seconds * share, mean) for seconds, mean in other.means]
        self.floors += [(seconds * share, mean) for seconds, mean in other.floors]
        self.is_bounded |= other.is_bounded

    def mean(self, least_seconds: float) -> float:
        """NaN with too few samples."""
        return (
            _mean(self.means) if self.means and sum(s for s, _ in self.means) >= least_seconds else math.nan
        )

    def at_least(self) -> float:
        return _mean(self.floors) if self.is_bounded else math.nan


def spread_of(own: ChannelFigures, convert: Conversion) -> tuple[float, float, float]:
    """The lowest and highest sample, and their deviation. A record's calibration moves them with its mean."""
    if own.min is None or own.max is None or own.mean is None or (value := own.value) is None:
        return NO_SPREAD
    factor, offset = convert.factor, convert.offset + (value - own.mean) * convert.factor
    return own.min * factor + offset, own.max * factor + offset, (own.sd or 0) * factor


def spread(parts: list[tuple[ChannelFigures, Conversion]]) -> tuple[float, float, float]:
    """The same, of several periods together."""
    found = [spread_of(*part) for part in parts]
    if len(found) < 2 or NO_SPREAD in found:
        return found[0] if len(found) == 1 else NO_SPREAD
    means: _Weighted = [(own.count, convert.apply(own.value or 0)) for own, convert in parts]
    mean, (lows, highs, deviations) = _mean(means), zip(*found, strict=True)
    squares = sum(
        (n - 1) * sd * sd + n * (own - mean) * (own - mean)
        for (n, own), sd in zip(means, deviations, strict=True)
    )
    sd = math.sqrt(squares / (sum(n for n, _ in means) - 1))
    return min(lows), max(highs), sd if min(lows) < max(highs) else 0.0


def _mean(parts: _Weighted) -> float:
    if len(parts) == 1:
        return parts[0][1]
    total_s = sum(seconds for seconds, _ in parts)
    return sum(seconds / total_s * mean for seconds, mean in parts)
