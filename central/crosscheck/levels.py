"""Finds what an instrument should read once the effect of the load is removed. All values are logarithms.

Seasons, weather and ageing move the level slowly. A fault moves it in a step (`change_points`, `shifts`), or
in a drift that goes further than they do. The expected level is the running median of the remaining, healthy
hours. It is interpolated across each fault, so it always lies within what has been measured.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from central.arrays import runs
from central.crosscheck.change_points import Step, StepTest, hourly_sd
from central.crosscheck.ramps import level_before_ramps
from central.crosscheck.series import block_medians, median, robust_sd, running_median
from central.crosscheck.shifts import Shift, cancel, follow_shift, shift_ended_by, split_steps
from central.plant.names import Floats, Integers, Mask

_DAY_HOURS = 24
_LEVEL_HOURS = 49  # the window of the expected level
_WEEK_DAYS = 7  # also the time that new gauzes need to settle
_REFERENCE_DAYS = 29  # the window of the highest level so far, which must be more than a spell of weather
# The most by which two sets of the same kind of gauzes differ, in tolerances. That is 30 % by default.
_LIKE_GAUZES_TOLERANCES = 1.45
_RAMP_TOLERANCES = (
    2.5  # the smallest ramp that counts: a factor of 1.58 by default, which seasons do not reach
)


@dataclass(frozen=True)
class Levels:
    """An instrument's expected level in each hour, and the hours in which it has left that level."""

    level: Floats
    origin: Floats  # the level from which a drift is measured
    hourly_limit: float  # how far a single hour may depart from the level
    daily_limit: float  # the smallest lasting departure that counts
    shift: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # see `Shift.depths`
    drifting: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))


@dataclass
class LevelTracker:
    """Tracks one instrument's level through consecutive stretches of hours, such as campaigns."""

    tolerance: float  # the narrowest limit
    sigmas: float  # the limit in standard deviations of the instrument's own variation
    most_a_day: float  # the fastest daily change that is not a step
    leeway: float  # how much further than a step a drift may go, in tolerances
    ages: bool  # the level may rise indefinitely, as N2O does when the gauzes age
    _beginnings: list[float] = field(default_factory=list)  # the first levels of the last two stretches
    _off_at_end: float = 0.0  # the offset with which the last stretch ended

    def follow(
        self,
        values: Floats,
        hours_run: Integers,
        is_alike: bool,
        model_error: Floats | None = None,
        step_tolerance: float | None = None,
    ) -> Levels:
        """Return the levels of the next stretch, from its usable `values`.

        `hours_run` is the time of each value, in hours. `is_alike` says that the stretch has the same kind
        of gauzes as the last, and so should begin at a similar level. `model_error` is how far each value
        may be off because of its load. `step_tolerance` replaces the tolerance for steps and single hours.
        """
        tolerance = step_tolerance or self.tolerance
        if model_error is None:
            model_error = np.zeros(len(values))
        # 1. Find the steps, and pair them into shifts.
        test = StepTest(values, hours_run, model_error, tolerance, self.sigmas, self.most_a_day)
        brief, steps = split_steps(values, test.steps())
        stretch = _Stretch(self, values, model_error)
        shifts = stretch.find_shifts(steps)
        # 2. If the stretch began with a fault, pair them again from the healthy level.
        first = median(values[: min([_DAY_HOURS, *(shift.start for shift in shifts)])])
        start, is_undecided = self._start_level(first, shifts, values, is_alike)
        if start != first and not is_undecided:
            stretch = _Stretch(self, values, model_error)
            shifts = stretch.find_shifts([Step(0, start, first, abs(first - start) / 2), *steps])
        off_at_end = shifts[-1].offset if stretch.shift[-1] else 0.0
        if brief:
            stretch.add_brief_shifts(brief, start)
        # 3. Look for drifts in the other hours.
        origin = stretch.find_drifts()
        # 4. Take the level from the hours that remain.
        level, hourly_variation = stretch.healthy_level(start)
        level = np.where(stretch.drifting, origin, level)
        if is_undecided:  # nothing shows which side of the step is right, so each is compared with the other
            level[: shifts[0].start] += start - first
            stretch.shift[: shifts[0].start] = np.sign(first - start)
        self._beginnings = [*self._beginnings[-1:], start]
        self._off_at_end = off_at_end
        hourly_limit = max(tolerance, self.sigmas * hourly_variation)
        return Levels(level, origin, hourly_limit, tolerance, stretch.shift, stretch.drifting)

    def _start_level(
        self, first: float, shifts: list[Shift], values: Floats, is_alike: bool
    ) -> tuple[float, bool]:
        """Return the healthy level at the start of a stretch, and whether the data leave that undecided.

        It is the first level, unless that was brief, or another one is more like the last two stretches'.
        """
        if self._distance_from_earlier(first) < self.tolerance / 2:
            return first, False
        continued = first - self._off_at_end  # if the last stretch's fault goes on
        if self._distance_from_earlier(continued) < min(self.tolerance, self._distance_from_earlier(first)):
            return continued, False
        count = len(values)
        if shifts and not shifts[0].is_undone:
            step = shifts[0].steps[0]
            after = first + step.size
            if step.row <= _DAY_HOURS and 10 * step.row < count:
                return after, False
            if self._off_at_end and cancel(self._off_at_end, step.size):  # the last stretch's fault ends here
                return after, False
            is_early = 2 * step.row < count
            if self._distance_from_earlier(after) < min(self.tolerance, self._distance_from_earlier(first)):
                return after, not is_early
            if is_early and 2 * self._distance_from_earlier(after) < self._distance_from_earlier(first):
                return after, False
            if self._beginnings and is_early and self._distance_from_earlier(first) > self.tolerance:
                return after, True
        highest_earlier = max(self._beginnings, default=math.inf)
        excess = first - highest_earlier - _LIKE_GAUZES_TOLERANCES * self.tolerance
        if is_alike and excess > 0 and excess > self.sigmas * _weather_sd(block_medians(values, _DAY_HOURS)):
            return highest_earlier, False
        return first, False

    def _distance_from_earlier(self, level: float) -> float:
        return min((abs(level - earlier) for earlier in self._beginnings), default=math.inf)


def _weather_sd(days: Floats) -> float:
    """Return how much daily medians vary over weeks. Second differences leave out a steady drift."""
    lag = min(max(len(days) // 12, _WEEK_DAYS), _REFERENCE_DAYS, len(days) // 4)
    if not lag:
        return 0.0
    return robust_sd(days[2 * lag :] - 2 * days[lag:-lag] + days[: -2 * lag]) / math.sqrt(6)


class _Stretch:
    """Sorts the values of one stretch into shifted, drifting and healthy ones."""

    def __init__(self, tracker: LevelTracker, values: Floats, model_error: Floats) -> None:
        self._tracker = tracker
        self._values = values
        self._model_error = model_error
        self.shift = np.zeros(len(values), dtype=np.int64)
        self.drifting = np.zeros(len(values), dtype=bool)

    def find_shifts(self, steps: list[Step]) -> list[Shift]:
        """Mark and return the shifts. A step that nothing undoes may itself be the end of a fault."""
        shifts: list[Shift] = []
        healthy_from = 0
        for index, step in enumerate(steps):
            if step.row < healthy_from or step.strength < 1:
                continue
            shift = follow_shift(self._values, step, steps[index + 1 :])
            if not shift.is_undone:
                if earlier_shift := shift_ended_by(self._values, step, healthy_from):
                    shift = earlier_shift
                elif self._mark_repaired_drift(step):
                    healthy_from = step.row + 1
                    continue
            self.shift[shift.start : shift.end] = shift.depths()
            shifts.append(shift)
            healthy_from = shift.end + 1
        return shifts

    def add_brief_shifts(self, brief: list[Shift], start: float) -> None:
        """Mark the brief shifts. Within a lasting one, they are either deeper or a return to health."""
        lasting = self.shift.copy()
        for shift in brief:
            self.shift[shift.start : shift.end] = 1
        level, _ = self.healthy_level(start)
        self.shift = lasting.copy()
        for shift in sorted(brief, key=lambda shift: shift.start):
            span = slice(shift.start, shift.end)
            departure = median(self._values[span] - level[span])
            is_off = abs(departure) > max(abs(shift.offset) / 2, 2 / 3 * shift.steps[0].limit)
            self.shift[span] = is_off * np.sign(departure) * (np.abs(self.shift[span]) + 1)

    def _mark_repaired_drift(self, step: Step) -> bool:
        """If a step takes the readings back to where they had drifted from, mark that drift."""
        rows = self._healthy_rows()
        rows = rows[rows < step.row]
        if len(rows) < 2 * _DAY_HOURS:
            return False
        days, origin = self._days_and_origin(rows)
        before_ramp = self._before_ramps(rows, days)
        is_in_ramp = not np.isnan(before_ramp[-1])
        if is_in_ramp:
            origin = np.full(len(days), before_ramp[-1])
        drift = step.before - origin[-1]
        if (self._tracker.ages and drift > 0 and not is_in_ramp) or not cancel(drift, step.size):
            return False
        near_origin = np.flatnonzero((days - origin) / drift < 1 / 8)
        first_day = near_origin[-1] + 1 if len(near_origin) else 0
        self.drifting[rows[first_day * _DAY_HOURS :]] = True
        return True

    def find_drifts(self) -> Floats:
        """Mark each drift that passes its limit, from its beginning on. Return each row's origin."""
        tracker = self._tracker
        rows = self._healthy_rows()
        if len(rows) < 2 * _WEEK_DAYS * _DAY_HOURS:
            return np.full(len(self._values), median(self._values[rows[: _WEEK_DAYS * _DAY_HOURS]]))
        days, origin = self._days_and_origin(rows)
        drift = running_median(days, _WEEK_DAYS) - origin
        if tracker.ages:
            drift = np.minimum(drift, 0)
        limit = (1 + tracker.leeway) * tracker.tolerance + tracker.sigmas * _weather_sd(days)
        is_beyond = np.abs(drift) > np.hypot(limit, block_medians(self._model_error[rows], _DAY_HOURS))
        is_drifting = np.zeros(len(days), dtype=bool)
        if is_beyond.any():
            for first, end in zip(*runs(np.abs(drift) > limit / 6), strict=True):
                is_drifting[first:end] = is_beyond[first:end].any()
        before_ramps = self._before_ramps(rows, days)
        is_drifting |= ~np.isnan(before_ramps)
        origin = np.where(np.isnan(before_ramps), origin, before_ramps)
        day_of_row = np.minimum(np.arange(len(rows)) // _DAY_HOURS, len(days) - 1)
        self.drifting[rows] = is_drifting[day_of_row]
        return np.interp(np.arange(len(self._values)), rows, origin[day_of_row])

    def _before_ramps(self, rows: Integers, days: Floats) -> Floats:
        """Return `level_before_ramps` for the days of some rows. Without ageing, the drift test finds ramps."""
        tracker = self._tracker
        if not tracker.ages:
            return np.full(len(days), np.nan)
        # Ageing goes on during a long fault, and would look like a ramp across it.
        after_faults = np.flatnonzero(np.diff(rows) > _WEEK_DAYS * _DAY_HOURS) // _DAY_HOURS + 1
        limits = _RAMP_TOLERANCES * tracker.tolerance, tracker.sigmas, tracker.most_a_day
        return np.concatenate([level_before_ramps(part, *limits) for part in np.split(days, after_faults)])

    def _days_and_origin(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return the daily medians of some rows, and the level from which each day's drift is measured.

        That is the first week's level or, for an instrument that ages, the highest level so far.
        """
        days = block_medians(self._values[rows], _DAY_HOURS)
        if not self._tracker.ages:
            return days, np.full(len(days), median(days[:_WEEK_DAYS]))
        return days, np.maximum.accumulate(running_median(days, _REFERENCE_DAYS))

    def healthy_level(self, start: float) -> tuple[Floats, float]:
        """Return the expected level in every row, and the healthy hours' standard deviation about it."""
        rows = self._healthy_rows()
        if not len(rows):
            return np.full(len(self._values), start), hourly_sd(self._values)
        healthy = self._values[rows]
        level = running_median(healthy, _LEVEL_HOURS)
        variation = robust_sd(healthy - level) if len(rows) >= 12 else 0.0
        return np.interp(np.arange(len(self._values)), rows, level), variation

    def _healthy_rows(self) -> Integers:
        return np.flatnonzero((self.shift == 0) & ~self.drifting)
