"""Finds the steps in a series with a moving-window change-point test (MOSUM, with medians for means).

At each hour, the median of the window after it is compared with the median of the window before it. The
limit comes from the same difference at all other hours: the series' own variation at that time scale. Short
windows find a sharp step amid slow weather, and long windows find a small step amid hourly noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from central.arrays import runs
from central.crosscheck.series import median, robust_sd, running_median
from central.plant.names import Floats, Integers

_WINDOWS_HOURS = (7, 25, 97)  # a shift, a day and four days; odd, so that each has a middle hour
_LEAST_WINDOWS = 10  # a series shows its variation at a time scale only if it holds this many windows
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # the standard error of a median, relative to that of a mean
_MEMORY_HOURS = 7 * 24  # weather forgets its past within this time, so its variation grows no further
_CLEARER_RATIO = 1.2  # a longer window replaces a step only if it shows it this much more clearly
FAINT_SHARE = 0.5  # of its limit; a step of this size can end an anomaly, but cannot prove one


@dataclass(frozen=True)
class Step:
    """A change of a series' level, between the row before `row` and that row."""

    row: int
    before: float
    after: float
    limit: float  # the largest step that a healthy instrument shows here

    @property
    def size(self) -> float:
        return self.after - self.before

    @property
    def strength(self) -> float:
        """The size as a multiple of the limit."""
        return abs(self.size) / self.limit


@dataclass(frozen=True)
class StepTest:
    """The change-point test for one series. Values and limits are logarithms."""

    values: Floats
    hours: Integers  # the time of each value
    model_error: Floats  # a difference in this between two windows may appear as a step in the values
    tolerance: float  # the narrowest limit
    sigmas: float
    most_a_day: float  # the fastest change that is not a step

    def steps(self) -> list[Step]:
        """Return the steps that reach `FAINT_SHARE` of their limit, in order of time."""
        if np.ptp(self.values) < self.tolerance:  # most instruments never vary enough to hold a step
            return []
        differences = {width: self._differences(width) for width in self._windows()}
        if max(np.abs(difference).max() for difference in differences.values()) < self.tolerance:
            return []
        variation = self._variations(differences)
        steps: list[Step] = []
        for width, difference in differences.items():
            limit = max(self.tolerance, self.sigmas * variation[width])
            for direction in (1, -1):
                for first, end in zip(*runs(direction * difference > FAINT_SHARE * limit), strict=True):
                    step = self._step_within(int(first), int(end), difference, width, variation)
                    if direction * step.size > FAINT_SHARE * step.limit:
                        _add_step(steps, step, width)
        return sorted(steps, key=lambda step: step.row)

    def _windows(self) -> list[int]:
        count = len(self.values)
        shortest = min(_WINDOWS_HOURS[0], count // 4 | 1)
        return [shortest, *(width for width in _WINDOWS_HOURS[1:] if count >= _LEAST_WINDOWS * width)]

    def _differences(self, width: int) -> Floats:
        """Return, for each row, the median of the window that begins there minus that of the one before."""
        half = width // 2
        medians = running_median(self.values, width)
        medians = np.concatenate((np.full(half + 1, medians[0]), medians, np.full(half, medians[-1])))
        differences = medians[width:] - medians[:-width]
        if width > _WINDOWS_HOURS[0]:  # a part of a long window varies more than the whole
            differences[:width] = differences[-width:] = 0
        return differences

    def _variations(self, differences: dict[int, Floats]) -> dict[int, float]:
        """Return, by width, the standard deviation of the differences between neighbouring windows."""
        noise = hourly_sd(self.values) * _MEDIAN_ERROR
        variations = {width: noise * math.sqrt(2 / width) for width in differences}  # from noise alone
        if len(self.values) >= _LEAST_WINDOWS * _WINDOWS_HOURS[0]:
            longer = 0.0
            for width in reversed(differences):
                # A process that moves in small steps every day shows that in the longer window's variation.
                longer = robust_sd(differences[width][width:-width], plausible=longer)
                variations[width] = max(variations[width], longer)
        return variations

    def _step_within(
        self, first: int, end: int, differences: Floats, width: int, variation: dict[int, float]
    ) -> Step:
        """Return the step that makes the windows differ in the rows from `first` to `end`."""
        # The best split between the two levels is the one with the least absolute deviations.
        peak = first + int(np.argmax(np.abs(differences[first:end])))
        before, after = window_medians(self.values, peak, width)
        first = max(first - 1, 1)
        nearby = self.values[first : min(end, len(self.values) - 1)]
        costs = np.cumsum(np.abs(nearby - before) - np.abs(nearby - after))
        row = first + int(np.argmin(np.append(0, costs)))

        # A stop or a gap between the windows gives the series more time to change.
        last_row = len(self.values) - 1
        middles = max(row - 1 - width // 2, 0), min(row + width // 2, last_row)
        hours_apart = max(int(self.hours[middles[1]] - self.hours[middles[0]]), width)
        noise_limit = self.sigmas * max(variation[width], _variation_over(hours_apart, variation))
        noise_limit *= math.sqrt(width / min(width, row, last_row + 1 - row))  # a window may be cut short
        limit = max(self.tolerance, noise_limit)
        before, after = window_medians(self.values, row, width)
        if after > before or hours_apart == width:  # a fall across a gap may hide emissions, so it counts
            limit = max(limit, self.most_a_day * hours_apart / 24)
        error_before, error_after = window_medians(self.model_error, row, width)
        return Step(row, before, after, math.hypot(limit, error_after - error_before))


def hourly_sd(values: Floats) -> float:
    """Estimate the noise of single values from their successive differences; 0 if there are too few."""
    if len(values) < 12:
        return 0.0
    return robust_sd(np.diff(values)) / math.sqrt(2)


def window_medians(values: Floats, row: int, width: int) -> tuple[float, float]:
    """Return the medians of the `width` values before a row, and of those from that row on."""
    return median(values[max(row - width, 0) : row]), median(values[row : row + width])


def _variation_over(hours_apart: int, variation: dict[int, float]) -> float:
    """Interpolate between the windows' variations. Beyond the longest, it grows like a random walk."""
    longest = max(variation)
    if hours_apart > longest:
        return variation[longest] * math.sqrt(min(hours_apart, _MEMORY_HOURS) / longest)
    return float(np.interp(hours_apart, list(variation), list(variation.values())))


def _add_step(steps: list[Step], step: Step, width: int) -> None:
    """Add a step, unless shorter windows have already found it, or found its parts, about as clearly."""
    same = [
        known for known in steps if abs(known.row - step.row) <= width // 2 and known.size * step.size > 0
    ]
    if sum(known.strength for known in same if known.strength >= 1) * _CLEARER_RATIO >= step.strength:
        return
    if step.strength >= 1 or all(known.strength < step.strength for known in same):
        for known in same:
            steps.remove(known)
        steps.append(step)
