"""Pairs the steps of a series into shifts: periods in which an instrument is off its healthy level.

Brief shifts are paired first. Of the other steps, only those count that still show when days are compared.
A lasting shift ends with the step that undoes it, or else when the readings have come back to the level
before it. Further steps inside a shift are shifts of their own, one level deeper.
"""

from dataclasses import dataclass, replace

import numpy as np

from central.crosscheck.change_points import FAINT_SHARE, Step, window_medians
from central.crosscheck.series import median, running_median
from central.plant.names import Floats, Integers

_BRIEF_HOURS = 72  # the longest brief shift
_LASTING_HOURS = 97  # a level lasts if the median over so many hours shows it
_MATCH_SHARE = 1 / 3  # two steps undo each other if their sum is at most this share of their size
_LASTING_SHARE = 2 / 3  # of the first step; a healthy period between two faults would give one half


@dataclass(frozen=True)
class Shift:
    """A period that begins with the first of `steps`. The others lie inside it."""

    steps: list[Step]
    end: int  # the first healthy row after it, or the length of the series
    is_undone: bool = False  # it ends with a step

    @property
    def start(self) -> int:
        return self.steps[0].row

    @property
    def offset(self) -> float:
        """How far the readings are from the healthy level at the end."""
        return sum(step.size for step in self.steps)

    def depths(self) -> Integers:
        """Return each row's depth: 1 in the shift itself, 2 in one inside it, and negative if it reads low."""
        depths = np.zeros(self.end - self.start, dtype=np.int64)
        offsets: list[float] = []
        offset = 0.0
        for step in self.steps:
            offset += step.size
            matches = [abs(offset - outer) < abs(step.size) / 2 for outer in offsets]
            if any(matches):
                del offsets[matches.index(True) :]
            offsets.append(offset)
            depths[step.row - self.start :] = len(offsets) * np.sign(offset)
        return depths


def split_steps(values: Floats, steps: list[Step]) -> tuple[list[Shift], list[Step]]:
    """Return the brief shifts, and the steps to a lasting level. Other steps are the edges of peaks."""
    brief: list[Shift] = []
    unpaired: list[Step] = []
    for step in steps:
        for earlier in reversed(unpaired):
            is_near = step.row - earlier.row <= _BRIEF_HOURS
            if is_near and max(earlier.strength, step.strength) >= 1 and cancel(earlier.size, step.size):
                brief.append(Shift([earlier], step.row, is_undone=True))
                unpaired.remove(earlier)
                break
        else:
            unpaired.append(step)

    remainder = values.copy()  # without the shifts and steps that are already known
    for shift in brief:
        remainder[shift.start : shift.end] -= shift.offset
    lasting = []
    for step in sorted(unpaired, key=lambda step: -step.strength):
        before, after = window_medians(remainder, step.row, _LASTING_HOURS)
        lasting_share = (after - before) / step.size
        if lasting_share < _LASTING_SHARE:
            usual, _ = window_medians(values, step.row, _LASTING_HOURS)
            step = replace(step, before=usual, after=usual + after - before)
        if lasting_share > 0 and step.strength > FAINT_SHARE:
            lasting.append(step)
            remainder[step.row :] -= step.size
    return brief, sorted(lasting, key=lambda step: step.row)


def follow_shift(values: Floats, first: Step, later: list[Step]) -> Shift:
    """Return the shift that begins with the step `first`, given the steps after it."""
    # The best evidence is a full step back, with the readings in between off all along. Ageing or weather
    # may have brought them near their old level meanwhile.
    steps = [first]
    for step in (step for step in later if step.strength >= 1):
        if _undoes(step, steps):
            between = median(values[first.row : step.row]) - (first.before + step.after) / 2
            if between / first.size > _LASTING_SHARE:
                return Shift(steps, step.row, is_undone=True)
            break
        steps.append(step)
    # Otherwise the shift ends at the first sign of a return.
    steps = [first]
    for step in later:
        is_undone = _undoes(step, steps)
        if is_undone or step.strength >= 1:
            if row := _return_row(values, steps, step.row):
                return Shift(steps, row)
            if is_undone:
                return Shift(steps, step.row, is_undone=True)
            steps.append(step)
    return Shift(steps, _return_row(values, steps, len(values)) or len(values))


def shift_ended_by(values: Floats, last: Step, earliest_row: int) -> Shift | None:
    """Return the shift that the step `last` undoes, if the readings had left its level within days.

    The step at the start of that shift was too faint, or was hidden by a peak.
    """
    if last.row - earliest_row < _LASTING_HOURS:
        return None
    away = (last.after - running_median(values[earliest_row : last.row], _LASTING_HOURS)) / last.size
    near_rows = np.flatnonzero(away < _MATCH_SHARE)
    if not len(near_rows):
        return None
    since = away[near_rows[-1] :]
    if min(median(since[:_LASTING_HOURS]), median(since)) < _LASTING_SHARE:
        return None
    start = earliest_row + int(near_rows[-1] + np.argmax(since > 1 / 2))
    return Shift([Step(start, last.after, last.before, last.limit)], last.row, is_undone=True)


def cancel(one: float, other: float) -> bool:
    """Return whether two changes of level undo each other."""
    return abs(one + other) < _MATCH_SHARE * max(abs(one), abs(other))


def _undoes(step: Step, steps: list[Step]) -> bool:
    """Return whether a step brings the readings back to the healthy level, by its size or by its result."""
    offset = sum(earlier.size for earlier in steps)
    remainder = min(abs(offset + step.size), abs(step.after - steps[0].before))
    if step.strength < 1:
        return step.size * offset < 0 and remainder < _MATCH_SHARE * abs(offset)
    return remainder < min(abs(step.size) / 2, max(step.limit, _MATCH_SHARE * abs(steps[0].size)))


def _return_row(values: Floats, steps: list[Step], end: int) -> int | None:
    """Return the first row before `end` at which the readings have come back gradually, if there is one."""
    first, start = steps[0], steps[-1].row
    if end - start < _LASTING_HOURS:
        return None
    direction = np.sign(steps[-1].after - first.before)
    distance = direction * (running_median(values[start:end], _LASTING_HOURS) - first.before)
    is_back = distance < _MATCH_SHARE * min(first.limit, abs(first.size))
    if not is_back.any():
        return None
    return start + max(int(np.argmax(is_back)), 1)
