"""Hourly means from values at any step of time. Files and stored imports are both averaged here.

The rules are a gateway's: a value counts for as long as it held while the plant ran, and what was measured
while the plant's meter showed a stop is averaged apart.
"""

from typing import NamedTuple

import numpy as np

from central.operation import metered_share, share_by_ammonia
from central.plant.names import HOUR_S, Floats, Integers, Mask


class TimedValues(NamedTuple):
    """Values with the time for which each held, in UTC seconds. They are in order and do not overlap."""

    starts: Floats
    ends: Floats
    values: Floats

    def index_at(self, moments: Floats) -> Integers:
        """Return the index of the step that holds at each moment, or -1."""
        if not len(self.starts):
            return np.full(len(moments), -1)
        places = (np.searchsorted(self.starts, moments, side="right") - 1).clip(0)
        return np.where((self.starts[places] <= moments) & (moments < self.ends[places]), places, -1)

    def value_at(self, moments: Floats) -> Floats:
        return np.append(self.values, np.nan)[self.index_at(moments)]

    def plain_hourly_means(self) -> Floats:
        """Return a rough mean for each hour that has a value, whether or not the plant ran."""
        known = ~np.isnan(self.values)
        _, hour = np.unique(self.starts[known] // HOUR_S, return_inverse=True)
        return np.bincount(hour, self.values[known]) / np.bincount(hour)


NO_STEPS = TimedValues(np.empty(0), np.empty(0), np.empty(0))


class RunningTime(NamedTuple):
    """When the plant ran, at the finest step that the data have."""

    shares: TimedValues  # NaN where nothing shows it
    ammonia_idles: Mask  # for each of those steps


def running_time(operating: TimedValues, ammonia: TimedValues, idle_t_per_h: float) -> RunningTime:
    """Return when the plant ran, by `operating` where that is given and else by the ammonia meter."""
    edges = np.unique(np.concatenate([operating.starts, operating.ends, ammonia.starts, ammonia.ends]))
    starts, ammonia_t_per_h = edges[:-1], ammonia.value_at(edges[:-1])
    shares = metered_share(operating.value_at(starts), ammonia_t_per_h, idle_t_per_h)
    return RunningTime(
        TimedValues(starts, edges[1:], shares), share_by_ammonia(ammonia_t_per_h, idle_t_per_h) == 0
    )


def joined_steps(parts: list[TimedValues]) -> TimedValues:
    """Return the steps of several files as one. Where they overlap, the first file with a value counts."""
    if len(parts) < 2:
        return parts[0] if parts else NO_STEPS
    edges = np.unique(np.concatenate([times for part in parts for times in (part.starts, part.ends)]))
    values = np.full(len(edges[:-1]), np.nan)
    for part in parts:
        values = np.where(np.isnan(values), part.value_at(edges[:-1]), values)
    return TimedValues(edges[:-1], edges[1:], values)


class HourPieces:
    """The time of some steps, cut wherever an hour, a step or the plant's state begins or ends.

    Arrays of pieces are `starts`, `seconds`, `hour` and `step`. Results have a value for each of `hours`.
    """

    def __init__(self, steps: TimedValues, running: RunningTime, offset_s: int) -> None:
        """`offset_s` is where the hours start past the UTC hour."""
        first_s, last_s = (steps.starts[0], steps.ends[-1]) if len(steps.starts) else (offset_s, offset_s)
        self.hours = np.arange(first_s - (first_s - offset_s) % HOUR_S, last_s + HOUR_S, HOUR_S).round()
        times = np.concatenate(
            [self.hours, steps.starts, steps.ends, running.shares.starts, running.shares.ends[-1:]]
        )
        edges = np.unique(times.clip(self.hours[0], self.hours[-1]))
        self.starts, self.seconds = edges[:-1], np.diff(edges)
        self.hour = ((self.starts - self.hours[0]) // HOUR_S).astype(np.int64)
        self.step = steps.index_at(self.starts)

        state = running.shares.index_at(self.starts)
        # As at a gateway, time of which nothing is known is not known to be stopped.
        share = np.append(np.nan_to_num(running.shares.values, nan=1.0), 1.0)[state]
        self.operating = (self.total(self.seconds * share) / HOUR_S).clip(0, 1)
        # In an hour at a standstill, what was measured still has a mean.
        self._weights = self.seconds * np.where(self.operating[self.hour] > 0, share, 1)
        # A stop that `operating` states while ammonia flows is a person's word, and nothing is held against it.
        self._in_metered_stop = (share == 0) & np.append(running.ammonia_idles, False)[state]

    @property
    def partly_stopped(self) -> Mask:
        return (self.operating > 0) & (self.operating < 1 - 1e-12)

    def total(self, by_piece: Floats) -> Floats:
        """Add up the pieces of each hour."""
        return np.bincount(self.hour, by_piece, len(self.hours)).astype(float)

    def of_pieces(self, by_step: Floats) -> Floats:
        """Return each piece's value; NaN where no step holds."""
        return np.append(by_step, np.nan)[self.step]

    def mean(self, by_piece: Floats, least_coverage: float = 0.0) -> Floats:
        """Return each hour's mean over its running time; NaN where too little of that time has a value."""
        return self._mean(by_piece, self._weights, least_coverage * self.total(self._weights))

    def stopped_mean(self, by_piece: Floats, least_coverage: float) -> Floats:
        """Return the mean over the stopped part of each hour in which the plant started or stopped."""
        weights = self.seconds * (self._in_metered_stop & self.partly_stopped[self.hour])
        return self._mean(by_piece, weights, least_coverage * HOUR_S * (1 - self.operating))

    def _mean(self, by_piece: Floats, weights: Floats, least_seconds: Floats) -> Floats:
        covered_s = self.total(weights * ~np.isnan(by_piece))
        is_valid = (covered_s > 0) & (covered_s >= least_seconds - 1e-6)
        return self.total(weights * np.nan_to_num(by_piece)) / np.where(is_valid, covered_s, np.nan)
