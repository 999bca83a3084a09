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


def spread(parts: list[tuple[ChannelFigures, Conversion]]) -> tuple[float, float, float]:
    """The lowest and highest sample, and their deviation. A record's calibration moves them with its mean."""
    found = []
    for own, convert in parts:
        if own.min is None or own.max is None or own.mean is None or (value := own.value) is None:
            return NO_SPREAD
        low, high = convert.apply(own.min + (value - own.mean)), convert.apply(own.max + (value - own.mean))
        found.append((low, high, (own.sd or 0) * convert.factor, convert.apply(value), own.count))
    if len(found) < 2:
        return found[0][:3] if found else NO_SPREAD
    mean, count = _mean([(own[4], own[3]) for own in found]), sum(own[4] for own in found)
    squares = sum((n - 1) * sd * sd + n * (own - mean) * (own - mean) for _, _, sd, own, n in found)
    low, high = min(own[0] for own in found), max(own[1] for own in found)
    return low, high, math.sqrt(squares / (count - 1)) if low < high else 0.0


def _mean(parts: _Weighted) -> float:
    if len(parts) == 1:
        return parts[0][1]
    total_s = sum(seconds for seconds, _ in parts)
    return sum(seconds / total_s * mean for seconds, mean in parts)
