"""The data of a trend chart: one channel over a time range, reduced to as many points as a screen shows."""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from central.plant.names import Floats
from central.web.span import Span
from central.web.years import ChartMark
from config.site import Permitted
from config.units import conversion

_EMPTY = np.zeros(0)


class TrendValues(NamedTuple):
    """The values of a trend, one for each step. NaN means that there is no value."""

    mean: Floats = _EMPTY
    low: Floats = _EMPTY
    high: Floats = _EMPTY
    left_out: Floats = _EMPTY  # values that were measured but excluded


@dataclass
class Trend:
    """One channel over a time range. Its arrays have one element for each step.

    A step is one point of the chart. `step` says what it covers: a "sample", some "seconds" of samples, a
    "record", an "hour", a "day" or a "week".
    """

    channel: str
    unit: str
    span: Span
    step: str = "sample"
    starts: Floats = field(default_factory=_EMPTY.copy)
    ends: Floats = field(default_factory=_EMPTY.copy)
    values: TrendValues = field(default_factory=TrendValues)
    # The value that the calculation used, where that differs from the measured one.
    used: Floats = field(default_factory=_EMPTY.copy)
    # Each permitted range, with the time in UTC seconds from which it applied.
    permitted: list[tuple[float, Permitted | None]] = field(default_factory=list)
    marks: list[ChartMark] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    imported: Floats = field(
        default_factory=_EMPTY.copy
    )  # history from files, where the gateway had no channel
    at_least: Floats = field(default_factory=_EMPTY.copy)  # the least that a peak above the range has reached
    label: str = ""  # what people call the channel
    peaks: list[tuple[float, float]] = field(default_factory=list)  # the times and values behind `at_least`

    def mark(self, lane: str, start_s: float, end_s: float, text: str) -> None:
        """Mark a period. If it continues one of the last four marks, extend that mark instead."""
        for index in reversed(range(len(self.marks))[-4:]):
            last = self.marks[index]
            if (last.lane, last.text) == (lane, text) and abs(last.end_s - start_s) < 1e-3:
                self.marks[index] = last._replace(end_s=end_s)
                return
        self.marks.append(ChartMark(lane, start_s, end_s, text))

    def set_peaks(self) -> None:
        """Set `at_least` to the highest of the `peaks` in each step."""
        self.at_least = np.full(len(self.starts), np.nan)
        for time_s, value in self.peaks:
            step = int(np.searchsorted(self.starts, time_s, "right")) - 1
            if step >= 0 and time_s < self.ends[step]:
                self.at_least[step] = np.fmax(self.at_least[step], value)

    def convert_to_unit(self, table: Floats, units: list[str]) -> Floats:
        """Convert a table to the trend's unit. `units` has the unit of each row.

        Rows that cannot be converted become NaN, and the trend gets a remark.
        """
        factor, offset = np.array([factor_and_offset(unit, self.unit) for unit in units]).reshape(-1, 2).T
        if np.isnan(factor).any():
            self.remarks.append(f"Values in a unit that cannot be converted to {self.unit} are left out.")
        converted: Floats = table * factor[:, None] + offset[:, None]
        return converted

    def set_values(self, starts: Floats, ends: Floats, values: TrendValues) -> None:
        """Set the values without averaging. Each gap gets an empty step, so that no line crosses it."""
        gaps = np.flatnonzero(starts[1:] - ends[:-1] > (ends - starts)[:-1] / 2) + 1
        self.starts = np.insert(starts, gaps, ends[gaps - 1])
        self.ends = np.insert(ends, gaps, starts[gaps])
        self.values = TrendValues(*(np.insert(column, gaps, np.nan) for column in values))

    def set_averaged_values(
        self, steps: Floats, times: Floats, values: TrendValues, weights: Floats | None = None
    ) -> None:
        """Set the values by averaging them between the edges in `steps`.

        `low` and `high` keep the extremes of each step, so that averaging hides no spike.
        """
        mean = means(steps, times, values.mean, weights)
        low, high = mean.copy(), mean.copy()
        inside = (times >= steps[0]) & (times < steps[-1])
        indexes = np.searchsorted(steps, times[inside], "right") - 1
        np.fmin.at(low, indexes, np.fmin(values.low, values.mean)[inside])
        np.fmax.at(high, indexes, np.fmax(values.high, values.mean)[inside])
        left_out = np.where(np.isnan(mean), means(steps, times, values.left_out), np.nan)
        self.starts, self.ends = steps[:-1], steps[1:]
        self.values = TrendValues(mean, low, high, left_out)


def means(steps: Floats, times: Floats, values: Floats, weights: Floats | None = None) -> Floats:
    """Return the weighted mean of the values between each two edges in `steps`; NaN where there is none."""
    known = ~np.isnan(values) & (times >= steps[0]) & (times < steps[-1])
    indexes = np.searchsorted(steps, times[known], "right") - 1
    count = len(steps) - 1
    weights = np.ones(len(indexes)) if weights is None else weights[known]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.bincount(indexes, values[known] * weights, count) / np.bincount(indexes, weights, count)


@cache
def factor_and_offset(unit: str, wanted: str) -> tuple[float, float]:
    """Return the factor and offset that convert `unit` to `wanted`. Both are NaN if that is impossible."""
    try:
        convert = conversion(unit, wanted).apply if unit != wanted else float
    except ValueError:
        return math.nan, math.nan
    return convert(1.0) - convert(0.0), convert(0.0)
