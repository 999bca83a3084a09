"""Tracks what an instrument should read once the effect of the load is removed. All values are logarithms.

The level follows slow changes in the readings. It does not follow a jump, however long that lasts. The jump
is kept as the instrument's offset, and the level goes on following the slow changes beneath it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from central.crosscheck.series import median
from central.plant.names import Floats, Integers

_DAY = 24
_WEEK = 7 * _DAY
_LIKE_GAUZES_LIMITS = 1.45  # the most by which gauzes of one kind differ, in daily limits: 30 % by default
_WIDEST_LIMIT = math.log(2)  # no noise excuses half or double, day after day
_RUN_IN_DAYS = 7  # of new gauzes
# For independent normal noise, a step between two values has a standard deviation of √2·σ. The median size of
# a step is then 0.6745·√2·σ, and the 80th percentile 1.2816·√2·σ. Unlike a variance, both ignore a few jumps.
_MEDIAN_STEP_SIGMAS = 0.954
_STEP_80_SIGMAS = 1.81


@dataclass(frozen=True)
class Levels:
    """An instrument's expected level in each hour, and how far an hour or a day may depart from it."""

    level: Floats
    origin: Floats  # what a drift is measured from
    hourly_limit: float
    daily_limit: float


@dataclass
class LevelTracker:
    """Tracks one instrument's level through consecutive stretches of hours, such as campaigns."""

    tolerance: float  # the narrowest limit
    sigmas: float  # a noisy instrument's limit, in standard deviations
    most_a_day: float  # the fastest change that the level follows
    leeway: float  # how far the level may wander from its origin, in daily limits
    ages: bool  # it may rise without end, as N2O does
    _beginnings: list[float] = field(default_factory=list)  # the first levels of the last two stretches
    _off_at_end: float = 0.0  # the offset with which the last stretch ended

    def follow(self, values: Floats, hours_run: Integers, is_alike: bool) -> Levels:
        """Return the levels of the next stretch, from those of its `values` that may be learnt from.

        `hours_run` counts the plant's operating hours up to each value. `is_alike` says that the stretch
        has the same kind of gauzes as the last, and so should begin at a similar level.
        """
        # 1. Take daily medians. In a short stretch a "day" has fewer hours, so that there are still eight.
        day_hours = min(max(len(values) // 8, 1), _DAY)
        count = len(values) // day_hours
        days = np.sort(values[: count * day_hours].reshape(count, day_hours), axis=1)[:, day_hours // 2]
        hours_apart = np.diff(hours_run[::day_hours][:count], prepend=hours_run[0] - day_hours)
        unseen_days = (hours_apart - day_hours) / _DAY
        # 2. Set the limits by the noise.
        hourly_limit, daily_limit = self._limits(values, days, day_hours)
        # 3. Follow the level from the first day.
        first, most_step = float(days[0]), self.most_a_day * day_hours / _DAY
        level, origin, offset = self._walk(days, unseen_days, first, daily_limit, most_step)
        # 4. If that day was itself faulty, begin from a better level.
        began, is_undecided = self._beginning(first, offset, day_hours, daily_limit)
        if is_alike and began > max(self._beginnings, default=math.inf) + _LIKE_GAUZES_LIMITS * daily_limit:
            began, is_undecided = max(self._beginnings), False
        if is_undecided:  # nothing shows which side of the jump is right, so each is compared with the other
            level[: np.argmax(offset != 0)] += began - first
        elif began != first:
            level, origin, offset = self._walk(days, unseen_days, began, daily_limit, most_step)
        self._beginnings = [*self._beginnings[-1:], began]
        self._off_at_end = float(offset[-1])
        day = np.minimum(np.arange(len(values)) // day_hours, count - 1)
        return Levels(level[day], origin[day], hourly_limit, daily_limit)

    def _limits(self, values: Floats, days: Floats, day_hours: int) -> tuple[float, float]:
        """Return the hourly and the daily limit."""
        daily_noise = 0.0
        if len(days) >= 8 and day_hours > 1:
            daily_noise = median(np.abs(np.diff(days))) / _MEDIAN_STEP_SIGMAS
        daily_limit = max(self.tolerance, min(self.sigmas * daily_noise, _WIDEST_LIMIT))
        # A fault may be noisy too, so the first week caps the estimate.
        hourly_noise = min(_noise(values), 1.5 * _noise(values[:_WEEK]))
        return max(daily_limit, self.sigmas * hourly_noise), daily_limit

    def _beginning(self, first: float, offset: Floats, day_hours: int, limit: float) -> tuple[float, bool]:
        """Return the level at which the stretch truly began, and whether the data leave that undecided.

        The candidates are the first day's level, that level less the offset with which the last stretch
        ended, and the level after a lasting jump.
        """
        jump_day = int(np.argmax(offset != 0))
        jump_lasts = jump_day > 0 and bool(offset[jump_day:].all())
        after_jump = first + median(offset[jump_day:]) if jump_lasts else first
        likeliest = min(first, after_jump, first - self._off_at_end, key=self._distance_from_earlier)
        if self._distance_from_earlier(likeliest) < limit:
            if self._distance_from_earlier(first) < limit / 2:
                return first, False
            # No two sets of gauzes are the same, so likeness alone does not outweigh most of a campaign.
            jumps_late = jump_lasts and 2 * jump_day > len(offset) and not self._off_at_end
            return likeliest, jumps_late and likeliest == after_jump
        if jump_lasts and self._beginnings and 2 * jump_day < len(offset):
            return after_jump, True
        first_was_brief = jump_day * day_hours <= _DAY and 10 * jump_day < len(offset)
        if first_was_brief:
            return after_jump, False
        return first, False

    def _distance_from_earlier(self, level: float) -> float:
        return min((abs(level - earlier) for earlier in self._beginnings), default=math.inf)

    def _walk(
        self, days: Floats, unseen_days: Floats, level: float, limit: float, most_step: float
    ) -> Floats:
        """Follow the daily medians from `level`. Return three rows: the level, its origin and the offset."""
        if np.abs(days - level).max() < limit / 3:  # most instruments stay close, and need no following
            return np.array([[level], [level], [0.0]]).repeat(len(days), axis=1)
        origin, offset, leeway, rows = level, 0.0, self.leeway * limit, []
        # This loop runs for every day of every instrument, so it is not split into methods.
        for index, (day, unseen) in enumerate(zip(days.tolist(), unseen_days.tolist(), strict=True)):
            gap = day - level - offset
            if self.ages and unseen > 1 and gap > 0:  # gauzes also age on days with no readings
                level += min(gap, unseen * self.most_a_day / 3)
                gap = day - level - offset
            if -limit < gap < limit:  # a slow change: follow half of it
                if gap > 2 * most_step:
                    level += most_step
                elif gap < -2 * most_step:
                    level -= most_step
                else:
                    level += gap / 2
                if self.ages and (level > origin or index < _RUN_IN_DAYS):
                    origin = level
                elif not -leeway < level - origin < leeway:
                    level = origin + math.copysign(leeway, level - origin)
            elif abs(day - level) >= limit:  # a jump away from the level
                offset = day - level
            else:  # a jump back to it
                offset = 0.0
            rows.append((level, origin, offset))
        return np.array(rows).T


def _noise(values: Floats) -> float:
    """Estimate the standard deviation from the 80th percentile of the steps between hours.

    The median step would be 0 for coarsely rounded values.
    """
    if len(values) < 12:
        return 0.0
    steps = np.abs(np.diff(values[:5000]))
    place = 4 * len(steps) // 5
    return float(np.partition(steps, place)[place]) / _STEP_80_SIGMAS
