"""Tracks what an instrument should read once the effect of the load is removed. All values are logarithms.

The level follows slow changes in the readings. It does not follow a jump, however long that lasts. The jump
is kept as the instrument's offset, and the level goes on following the slow changes beneath it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from central.crosscheck.series import median
from central.plant.names import Floats, Integers

_DAY_HOURS = 24
_WEEK_HOURS = 7 * _DAY_HOURS
# The most by which two sets of the same kind of gauzes differ, in daily limits. That is 30 % by default.
_LIKE_GAUZES_LIMITS = 1.45
_WIDEST_LIMIT = math.log(2)  # however noisy, a daily value of half or double is a fault
_RUN_IN_DAYS = 7  # the time that new gauzes need to settle
# For independent normal noise, a step between two values has a standard deviation of √2·σ. The median size of
# a step is then 0.6745·√2·σ, and the 80th percentile 1.2816·√2·σ. Unlike a variance, both ignore a few jumps.
_MEDIAN_STEP_SIGMAS = 0.954
_STEP_80_SIGMAS = 1.81


@dataclass(frozen=True)
class Levels:
    """An instrument's expected level in each hour, and how far an hour or a day may depart from it."""

    level: Floats
    origin: Floats  # the level from which a drift is measured
    hourly_limit: float
    daily_limit: float


@dataclass
class LevelTracker:
    """Tracks one instrument's level through consecutive stretches of hours, such as campaigns."""

    tolerance: float  # the narrowest limit
    sigmas: float  # a noisy instrument's limit, in standard deviations
    most_a_day: float  # the fastest daily change that the level follows
    leeway: float  # how far the level may wander from its origin, in daily limits
    ages: bool  # the level may rise indefinitely, as N2O does when the gauzes age
    _beginnings: list[float] = field(default_factory=list)  # the first levels of the last two stretches
    _off_at_end: float = 0.0  # the offset with which the last stretch ended

    def follow(self, values: Floats, hours_run: Integers, is_alike: bool) -> Levels:
        """Return the levels of the next stretch, from its usable `values`.

        `hours_run` counts the plant's operating hours up to each value. `is_alike` says that the stretch
        has the same kind of gauzes as the last, and so should begin at a similar level.
        """
        # 1. Take daily medians. In a short stretch a "day" has fewer hours, so that there are still eight.
        day_hours = min(max(len(values) // 8, 1), _DAY_HOURS)
        day_count = len(values) // day_hours
        values_by_day = values[: day_count * day_hours].reshape(day_count, day_hours)
        daily_medians = np.sort(values_by_day, axis=1)[:, day_hours // 2]
        hours_apart = np.diff(hours_run[::day_hours][:day_count], prepend=hours_run[0] - day_hours)
        days_without_data = (hours_apart - day_hours) / _DAY_HOURS
        # 2. Set the limits by the noise.
        hourly_limit, daily_limit = self._limits(values, daily_medians, day_hours)
        # 3. Follow the level from the first day.
        first_level = float(daily_medians[0])
        max_step = self.most_a_day * day_hours / _DAY_HOURS
        level, origin, offset = self._track(
            daily_medians, days_without_data, first_level, daily_limit, max_step
        )
        # 4. If that day was itself faulty, begin from a better level.
        start_level, is_undecided = self._start_level(first_level, offset, day_hours, daily_limit)
        highest_earlier = max(self._beginnings, default=math.inf)
        if is_alike and start_level > highest_earlier + _LIKE_GAUZES_LIMITS * daily_limit:
            start_level = highest_earlier
            is_undecided = False
        if is_undecided:  # nothing shows which side of the jump is right, so each is compared with the other
            level[: np.argmax(offset != 0)] += start_level - first_level
        elif start_level != first_level:
            level, origin, offset = self._track(
                daily_medians, days_without_data, start_level, daily_limit, max_step
            )
        self._beginnings = [*self._beginnings[-1:], start_level]
        self._off_at_end = float(offset[-1])
        day_of_hour = np.minimum(np.arange(len(values)) // day_hours, day_count - 1)
        return Levels(level[day_of_hour], origin[day_of_hour], hourly_limit, daily_limit)

    def _limits(self, values: Floats, daily_medians: Floats, day_hours: int) -> tuple[float, float]:
        """Return the hourly and the daily limit."""
        daily_noise = 0.0
        if len(daily_medians) >= 8 and day_hours > 1:
            daily_noise = median(np.abs(np.diff(daily_medians))) / _MEDIAN_STEP_SIGMAS
        daily_limit = max(self.tolerance, min(self.sigmas * daily_noise, _WIDEST_LIMIT))
        # A fault may be noisy too, so the first week caps the estimate.
        hourly_noise = min(_hourly_sd(values), 1.5 * _hourly_sd(values[:_WEEK_HOURS]))
        return max(daily_limit, self.sigmas * hourly_noise), daily_limit

    def _start_level(self, first: float, offset: Floats, day_hours: int, limit: float) -> tuple[float, bool]:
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
            # Sets of gauzes differ, so resembling earlier ones does not overrule most of a campaign's data.
            jumps_late = jump_lasts and 2 * jump_day > len(offset) and not self._off_at_end
            return likeliest, jumps_late and likeliest == after_jump
        if jump_lasts and self._beginnings and 2 * jump_day < len(offset):
            return after_jump, True
        first_was_brief = jump_day * day_hours <= _DAY_HOURS and 10 * jump_day < len(offset)
        if first_was_brief:
            return after_jump, False
        return first, False

    def _distance_from_earlier(self, level: float) -> float:
        return min((abs(level - earlier) for earlier in self._beginnings), default=math.inf)

    def _track(
        self, daily_medians: Floats, days_without_data: Floats, level: float, limit: float, max_step: float
    ) -> Floats:
        """Follow the daily medians from `level`. Return three rows: the level, its origin and the offset."""
        # Most instruments stay close to their first level, and need no tracking.
        if np.abs(daily_medians - level).max() < limit / 3:
            return np.array([[level], [level], [0.0]]).repeat(len(daily_medians), axis=1)
        origin = level
        offset = 0.0
        leeway = self.leeway * limit
        rows = []
        # This loop runs for every day of every instrument, so it is not split into methods.
        days = zip(daily_medians.tolist(), days_without_data.tolist(), strict=True)
        for index, (day_median, missed_days) in enumerate(days):
            residual = day_median - level - offset
            if self.ages and missed_days > 1 and residual > 0:  # gauzes also age on days with no data
                level += min(residual, missed_days * self.most_a_day / 3)
                residual = day_median - level - offset
            if -limit < residual < limit:  # a slow change: follow half of it
                if residual > 2 * max_step:
                    level += max_step
                elif residual < -2 * max_step:
                    level -= max_step
                else:
                    level += residual / 2
                if self.ages and (level > origin or index < _RUN_IN_DAYS):
                    origin = level
                elif not -leeway < level - origin < leeway:
                    level = origin + math.copysign(leeway, level - origin)
            elif abs(day_median - level) >= limit:  # a jump away from the level
                offset = day_median - level
            else:  # a jump back to it
                offset = 0.0
            rows.append((level, origin, offset))
        return np.array(rows).T


def _hourly_sd(values: Floats) -> float:
    """Estimate the standard deviation from the 80th percentile of the steps between hours.

    The median step would be 0 for coarsely rounded values.
    """
    if len(values) < 12:
        return 0.0
    steps = np.abs(np.diff(values[:5000]))
    index = 4 * len(steps) // 5
    return float(np.partition(steps, index)[index]) / _STEP_80_SIGMAS
