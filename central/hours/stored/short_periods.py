"""Sums N2O over periods shorter than the hour, as Article 44(1) of Regulation 2018/2066 asks."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from central.plant.names import Floats

AIR = ("air_primary", "air_secondary", "air_seal")


class ShortPeriods(NamedTuple):
    """An hour's short periods or single samples: the operating seconds and the values of each."""

    seconds: Floats
    values: Mapping[str, Floats]


def short_period_ratio(steps: ShortPeriods) -> float:
    """Return the N2O summed over the short periods, divided by the N2O from their means; NaN if unknown.

    The two differ where concentration and flow vary together. Only periods that have every value count.
    """
    # An air flow with no value at all is left out, so that it does not make every period incomplete.
    values = {
        name: column for name, column in steps.values.items() if name not in AIR or not np.isnan(column).all()
    }
    complete = (steps.seconds > 0) & ~np.isnan(np.sum(list(values.values()), axis=0))
    if complete.sum() < 2 or "n2o" not in values or len(values) < 2:
        return math.nan
    weights = steps.seconds[complete] / steps.seconds[complete].sum()
    complete_values = {name: column[complete] for name, column in values.items()}
    with np.errstate(all="ignore"):
        from_periods = weights @ _relative_n2o_flow(complete_values)
        means = {name: weights @ column for name, column in complete_values.items()}
        ratio = float(from_periods / _relative_n2o_flow(means))
    return ratio if 0 < ratio < math.inf else math.nan


def _relative_n2o_flow(values: Mapping[str, Floats]) -> Floats:
    """Return the N2O mass flow, up to a constant factor."""
    if "o2" in values:  # the flue gas flow comes from the air balance
        return values["n2o"] * sum(values[name] for name in AIR if name in values) / (1 - values["o2"] / 100)
    return np.asarray(np.prod(list(values.values()), axis=0))
