"""One channel over a span, thinned to what a screen can show."""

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

_NOTHING = np.zeros(0)


class TrendValues(NamedTuple):
    """NaN where there is none."""

    mean: Floats = _NOTHING
    low: Floats = _NOTHING
    high: Floats = _NOTHING
    left_out: Floats = _NOTHING  # measured, but it does not count


@dataclass
class Trend:
    """Arrays have one value for each step."""

    channel: str
    unit: str
    span: Span
    step: str = "sample"  # or "seconds", "record", "hour", "day", "week"
    starts: Floats = field(default_factory=_NOTHING.copy)
    ends: Floats = field(default_factory=_NOTHING.copy)
    values: TrendValues = field(default_factory=TrendValues)
    used: Floats = field(
        default_factory=_NOTHING.copy
    )  # what the tonnes rest on, where that is another value
    permitted: list[tuple[float, Permitted | None]] = field(default_factory=list)  # from when
    marks: list[ChartMark] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def mark(self, lane: str, start_s: float, end_s: float, text: str) -> None:
        """Lengthens a recent mark where it can."""
        for place in reversed(range(len(self.marks))[-4:]):
            last = self.marks[place]
            if (last.lane, last.text) == (lane, text) and abs(last.end_s - start_s) < 1e-3:
                self.marks[place] = last._replace(end_s=end_s)
                return
        self.marks.append(ChartMark(lane, start_s, end_s, text))

    def in_its_unit(self, table: Floats, units: list[str]) -> Floats:
        """`table` has a row for each of `units`."""
        factor, offset = np.array([factor_and_offset(unit, self.unit) for unit in units]).reshape(-1, 2).T
        if np.isnan(factor).any():
            self.remarks.append(f"Values in a unit that cannot be turned into {self.unit} are left out.")
        converted: Floats = table * factor[:, None] + offset[:, None]
        return converted

    def take(self, starts: Floats, ends: Floats, values: TrendValues) -> None:
        """As they are, with an empty step in each gap, so that no line is drawn across it."""
        gaps = np.flatnonzero(starts[1:] - ends[:-1] > (ends - starts)[:-1] / 2) + 1
        self.starts, self.ends = np.insert(starts, gaps, ends[gaps - 1]), np.insert(ends, gaps, starts[gaps])
        self.values = TrendValues(*(np.insert(own, gaps, np.nan) for own in values))

    def gather(
        self, steps: Floats, times: Floats, values: TrendValues, weights: Floats | None = None
    ) -> None:
        """The band keeps every extreme, so thinning hides no spike."""
        mean = means(steps, times, values.mean, weights)
        low, high, inside = mean.copy(), mean.copy(), (times >= steps[0]) & (times < steps[-1])
        places = np.searchsorted(steps, times[inside], "right") - 1
        np.fmin.at(low, places, np.fmin(values.low, values.mean)[inside])
        np.fmax.at(high, places, np.fmax(values.high, values.mean)[inside])
        left_out = np.where(np.isnan(mean), means(steps, times, values.left_out), np.nan)
        self.starts, self.ends, self.values = steps[:-1], steps[1:], TrendValues(mean, low, high, left_out)


def means(steps: Floats, times: Floats, values: Floats, weights: Floats | None = None) -> Floats:
    """Between each two of `steps`."""
    known = ~np.isnan(values) & (times >= steps[0]) & (times < steps[-1])
    places, count = np.searchsorted(steps, times[known], "right") - 1, len(steps) - 1
    weights = np.ones(len(places)) if weights is None else weights[known]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.bincount(places, values[known] * weights, count) / np.bincount(places, weights, count)


@cache
def factor_and_offset(unit: str, wanted: str) -> tuple[float, float]:
    """NaN where there is no way."""
    try:
        convert = conversion(unit, wanted).apply if unit != wanted else float
    except ValueError:
        return math.nan, math.nan
    return convert(1.0) - convert(0.0), convert(0.0)
