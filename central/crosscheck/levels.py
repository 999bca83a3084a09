"""Where an instrument should stand, once the load is taken out. All figures are logarithms.

The level follows the readings slowly. A jump is not followed, however long it lasts: the instrument is then
known to stand that far off, and the level goes on following its slow changes from there.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from central.crosscheck.series import median
from central.plant.names import Floats, Integers

_DAY = 24
_WEEK = 7 * _DAY
_UNLIKE = 1.45  # limits, 30 % by default: the most by which like gauzes differ
_WIDEST = math.log(2)  # no noise excuses half or double, day after day


@dataclass(frozen=True)
class Levels:
    """For each hour given."""

    level: Floats
    origin: Floats  # what a drift is measured from
    hourly_limit: float
    daily_limit: float


@dataclass
class Tracker:
    """One instrument, through one stretch between declared changes after another."""

    tolerance: float
    sigmas: float
    most_a_day: float
    leeway: float  # in limits
    ages: bool  # it may rise without end, as N2O does
    _beginnings: list[float] = field(default_factory=list)
    _off_at_end: float = 0.0

    def follow(self, values: Floats, hours_run: Integers, is_alike: bool) -> Levels:
        """`values` can be learnt from, and `hours_run` dates them. `is_alike` if it should begin as the last did."""
        size = min(max(len(values) // 8, 1), _DAY)
        count = len(values) // size
        days = np.sort(values[: count * size].reshape(count, size), axis=1)[:, size // 2]
        unseen_days = (np.diff(hours_run[::size][:count], prepend=hours_run[0] - size) - size) / _DAY
        daily_noise = median(np.abs(np.diff(days))) / 0.954 if count >= 8 and size > 1 else 0.0
        daily_limit = max(self.tolerance, min(self.sigmas * daily_noise, _WIDEST))
        # A fault may be noisy too, so the first week caps the estimate.
        hourly_noise = min(_noise(values), 1.5 * _noise(values[:_WEEK]))
        hourly_limit = max(daily_limit, self.sigmas * hourly_noise)

        def walk(first: float) -> Floats:
            return self._walk(days, unseen_days, first, daily_limit, self.most_a_day * size / _DAY)

        first = float(days[0])
        level, origin, off = walk(first)
        began, is_open = self._beginning(first, off, size, daily_limit)
        if is_alike and began > max(self._beginnings, default=math.inf) + _UNLIKE * daily_limit:
            began, is_open = max(self._beginnings), False
        if is_open:  # nothing shows which is right, so each is held against the other
            level[: np.argmax(off != 0)] += began - first
        elif began != first:
            level, origin, off = walk(began)
        self._beginnings = [*self._beginnings[-1:], began]
        self._off_at_end = float(off[-1])
        day = np.minimum(np.arange(len(values)) // size, count - 1)
        return Levels(level[day], origin[day], hourly_limit, daily_limit)

    def _beginning(self, first: float, off: Floats, size: int, limit: float) -> tuple[float, bool]:
        """The level at which the stretch truly began, and whether that stays an open question."""
        left = int(np.argmax(off != 0))
        never_back = left > 0 and bool(off[left:].all())
        later = first + median(off[left:]) if never_back else first

        def strangeness(level: float) -> float:
            return min((abs(level - before) for before in self._beginnings), default=math.inf)

        if strangeness(likeliest := min(first, later, first - self._off_at_end, key=strangeness)) < limit:
            if strangeness(first) < limit / 2:
                return first, False
            # No two sets of gauzes are alike, so their likeness alone does not outweigh most of a campaign.
            is_most = never_back and 2 * left > len(off) and not self._off_at_end
            return likeliest, is_most and likeliest == later
        if never_back and self._beginnings and 2 * left < len(off):
            return later, True
        is_brief = left * size <= _DAY and 10 * left < len(off)
        return (later if is_brief else first), False

    def _walk(self, days: Floats, unseen_days: Floats, level: float, limit: float, most: float) -> Floats:
        """Rows: the level, its origin, and how far off the instrument stands."""
        if np.abs(days - level).max() < limit / 3:  # most instruments never leave, and need no following
            return np.array([[level], [level], [0.0]]).repeat(len(days), axis=1)
        origin, off, leeway, rows = level, 0.0, self.leeway * limit, []
        for index, (day, unseen) in enumerate(zip(days.tolist(), unseen_days.tolist(), strict=True)):
            gap = day - level - off
            if self.ages and unseen > 1 and gap > 0:
                level += min(gap, unseen * self.most_a_day / 3)
                gap = day - level - off
            if not -limit < gap < limit:
                off = day - level if abs(day - level) >= limit else 0.0
            else:
                level += most if gap > 2 * most else -most if gap < -2 * most else gap / 2
                if self.ages and (level > origin or index < 7):  # new gauzes take some days to run in
                    origin = level
                elif not -leeway < level - origin < leeway:
                    level = origin + math.copysign(leeway, level - origin)
            rows.append((level, origin, off))
        return np.array(rows).T


def _noise(values: Floats) -> float:
    """The standard deviation, from the steps between hours. Their median would be 0 for rounded values."""
    if len(values) < 12:
        return 0.0
    steps = np.abs(np.diff(values[:5000]))
    place = 4 * len(steps) // 5
    return float(np.partition(steps, place)[place]) / 1.81
