"""Hourly means from values at any time step. Hours files and stored imports are both averaged here.

The rules are the same as a gateway's. Each value is weighted by the time for which it applied while the plant
ran. Values measured while the ammonia meter showed a stop get a separate mean.

A "step" is one value with its start and end. `HourPieces` cuts the steps into pieces, so that each piece has
one hour, one value and one plant state. Every mean is then a weighted sum over pieces.
"""

from typing import NamedTuple

import numpy as np

from central.operation import metered_share, share_by_ammonia
from central.plant.names import HOUR_S, Floats, Integers, Mask


class TimedValues(NamedTuple):
    """A series of steps: values with their start and end in UTC seconds, in order and without overlap."""

    starts: Floats
    ends: Floats
    values: Floats

    def index_at(self, moments: Floats) -> Integers:
        """Return the index of the step that covers each moment, or -1 where there is none."""
        if not len(self.starts):
            return np.full(len(moments), -1)
        indexes = (np.searchsorted(self.starts, moments, side="right") - 1).clip(0)
        return np.where((self.starts[indexes] <= moments) & (moments < self.ends[indexes]), indexes, -1)

    def value_at(self, moments: Floats) -> Floats:
        """Return the value at each moment, or NaN where no step covers it."""
        return np.append(self.values, np.nan)[self.index_at(moments)]

    def plain_hourly_means(self) -> Floats:
        """Return a rough mean for each hour that has a value, whether or not the plant ran."""
        known = ~np.isnan(self.values)
        _, hour = np.unique(self.starts[known] // HOUR_S, return_inverse=True)
        return np.bincount(hour, self.values[known]) / np.bincount(hour)


NO_STEPS = TimedValues(np.empty(0), np.empty(0), np.empty(0))


class RunningTime(NamedTuple):
    """The times when the plant ran, at the finest time step that the data have."""

    shares: TimedValues  # the operating share of each step, from 0 to 1; NaN where it is not known
    ammonia_idles: Mask  # the steps of `shares` in which the ammonia meter shows a stop


def running_time(operating: TimedValues, ammonia: TimedValues, idle_t_per_h: float) -> RunningTime:
    """Return when the plant ran, by `operating` where that is given and else by the ammonia meter."""
    edges = np.unique(np.concatenate([operating.starts, operating.ends, ammonia.starts, ammonia.ends]))
    starts = edges[:-1]
    ammonia_t_per_h = ammonia.value_at(starts)
    shares = metered_share(operating.value_at(starts), ammonia_t_per_h, idle_t_per_h)
    return RunningTime(
        TimedValues(starts, edges[1:], shares), share_by_ammonia(ammonia_t_per_h, idle_t_per_h) == 0
    )


def joined_steps(parts: list[TimedValues]) -> TimedValues:
    """Join the steps of several files. Where they overlap, the first file with a value is used."""
    if not parts:
        return NO_STEPS
    if len(parts) == 1:
        return parts[0]
    edges = np.unique(np.concatenate([times for part in parts for times in (part.starts, part.ends)]))
    values = np.full(len(edges[:-1]), np.nan)
    for part in parts:
        values = np.where(np.isnan(values), part.value_at(edges[:-1]), values)
    return TimedValues(edges[:-1], edges[1:], values)


class HourPieces:
    """A series cut into pieces wherever an hour, a step or the plant's state begins or ends.

    `starts`, `seconds`, `hour` (an index into `hours`) and `step` (an index into the series, or -1) have one
    element for each piece. `hours` (start times in UTC seconds), `operating` and all means have one element
    for each hour.
    """

    def __init__(self, steps: TimedValues, running: RunningTime, offset_s: int) -> None:
        """`offset_s` is the number of seconds after the full UTC hour at which the hours start."""
        if len(steps.starts):
            first_s, last_s = steps.starts[0], steps.ends[-1]
        else:
            first_s = last_s = offset_s
        self.hours = np.arange(first_s - (first_s - offset_s) % HOUR_S, last_s + HOUR_S, HOUR_S).round()
        times = np.concatenate(
            [self.hours, steps.starts, steps.ends, running.shares.starts, running.shares.ends[-1:]]
        )
        edges = np.unique(times.clip(self.hours[0], self.hours[-1]))
        self.starts, self.seconds = edges[:-1], np.diff(edges)
        self.hour = ((self.starts - self.hours[0]) // HOUR_S).astype(np.int64)
        self.step = steps.index_at(self.starts)

        running_step = running.shares.index_at(self.starts)
        # As at a gateway, the plant counts as running while its state is not known.
        share = np.append(np.nan_to_num(running.shares.values, nan=1.0), 1.0)[running_step]
        self.operating = (self.total(self.seconds * share) / HOUR_S).clip(0, 1)
        # An hour in which the plant did not run at all still gets a mean, over the whole hour.
        self._weights = self.seconds * np.where(self.operating[self.hour] > 0, share, 1)
        # If `operating` gives a stop while ammonia flows, a person declared that stop. It gets no stopped
        # mean, so the other instruments cannot overrule it.
        self._in_metered_stop = (share == 0) & np.append(running.ammonia_idles, False)[running_step]

    @property
    def partly_stopped(self) -> Mask:
        """The hours in which the plant ran for only part of the time."""
        return (self.operating > 0) & (self.operating < 1 - 1e-12)

    def total(self, by_piece: Floats) -> Floats:
        """Add up the pieces of each hour."""
        return np.bincount(self.hour, by_piece, len(self.hours)).astype(float)

    def of_pieces(self, by_step: Floats) -> Floats:
        """Return the value of each piece, given one for each step. NaN where no step covers the piece."""
        return np.append(by_step, np.nan)[self.step]

    def mean(self, by_piece: Floats, least_coverage: float = 0.0) -> Floats:
        """Return each hour's mean over its running time; NaN where too little of that time has a value."""
        return self._mean(by_piece, self._weights, least_coverage * self.total(self._weights))

    def coverage(self, by_piece: Floats) -> Floats:
        """Return the share of each hour's running time that has a value."""
        return self.mean(~np.isnan(by_piece) * 1.0)

    def stopped_mean(self, by_piece: Floats, least_coverage: float) -> Floats:
        """Return the mean over the stopped part of each hour in which the plant started or stopped."""
        weights = self.seconds * (self._in_metered_stop & self.partly_stopped[self.hour])
        return self._mean(by_piece, weights, least_coverage * HOUR_S * (1 - self.operating))

    def _mean(self, by_piece: Floats, weights: Floats, least_seconds: Floats) -> Floats:
        covered_s = self.total(weights * ~np.isnan(by_piece))
        is_valid = (covered_s > 0) & (covered_s >= least_seconds - 1e-6)
        return self.total(weights * np.nan_to_num(by_piece)) / np.where(is_valid, covered_s, np.nan)
