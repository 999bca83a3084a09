"""A result's tonnes hour by hour, in one form for all methodologies, and their totals over any period."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

from central.plant.names import Floats, Integers

Measure = Literal["emissions", "reductions"]


class Totals(msgspec.Struct, frozen=True, kw_only=True):
    """A result's totals over a period. They are not rounded, so that days add up to their year."""

    measure: Measure  # what `tco2e` counts
    tco2e: float
    n2o_t: float
    substituted_n2o_t: float
    operating_hours: float
    acid_t: float

    def favours_operator_over(self, earlier: "Totals") -> bool:
        """Return whether emissions have fallen, or reductions risen, by more than a kilogram of CO2e."""
        increase_tco2e = self.tco2e - earlier.tco2e
        if self.measure == "reductions":
            return increase_tco2e > 1e-3
        return increase_tco2e < -1e-3


@dataclass(frozen=True)
class HourlyTonnes:
    """A result hour by hour. Columns are as long as `starts`, and NaN where an hour has no result."""

    measure: Measure
    starts: Integers
    operating: Floats  # the share of the hour
    acid_t: Floats
    n2o_t: Floats  # emitted
    substituted_n2o_t: Floats  # the part of `n2o_t` that is based on substitute values
    tco2e: Floats  # emitted, or credited as reductions

    def totals(self, start_s: float = -math.inf, end_s: float = math.inf) -> Totals:
        """Add up the hours that start within [start, end), leaving out those with no result."""
        rows = slice(*np.searchsorted(self.starts, (start_s, end_s)))
        return Totals(
            measure=self.measure,
            tco2e=float(np.nansum(self.tco2e[rows])),
            n2o_t=float(np.nansum(self.n2o_t[rows])),
            substituted_n2o_t=float(np.nansum(self.substituted_n2o_t[rows])),
            operating_hours=float(np.nansum(self.operating[rows])),
            acid_t=float(np.nansum(self.acid_t[rows])),
        )

    def mean_n2o_t_per_h(self) -> float:
        """Return the mean emissions of an operating hour that has a result; 0 if there is none."""
        operating_h = float(self.operating[~np.isnan(self.n2o_t)].sum())
        return float(np.nansum(self.n2o_t)) / operating_h if operating_h > 0 else 0.0


def added_tonnes(sources: Sequence[HourlyTonnes]) -> HourlyTonnes:
    """Add up several sources. An hour has a result if any source has one, and `operating` may exceed 1."""
    starts = np.unique(np.concatenate([source.starts for source in sources]))

    def added_column(field_name: str) -> Floats:
        by_source = np.full((len(sources), len(starts)), np.nan)
        for column, source in zip(by_source, sources, strict=True):
            column[np.searchsorted(starts, source.starts)] = getattr(source, field_name)
        return np.where(np.isnan(by_source).all(axis=0), np.nan, np.nansum(by_source, axis=0))

    columns = map(added_column, ("operating", "acid_t", "n2o_t", "substituted_n2o_t", "tco2e"))
    return HourlyTonnes(sources[0].measure, starts, *columns)
