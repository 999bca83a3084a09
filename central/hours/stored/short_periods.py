"""N2O summed over periods shorter than the hour, as Article 44(1) of Regulation 2018/2066 asks."""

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
    """Return the N2O summed over the steps, divided by the N2O from their means; NaN if that is unknown.

    The two differ where concentration and flow move together. Only steps that have every value count.
    """
    values = {
        name: column for name, column in steps.values.items() if name not in AIR or not np.isnan(column).all()
    }
    complete = (steps.seconds > 0) & ~np.isnan(np.sum(list(values.values()), axis=0))
    if complete.sum() < 2 or "n2o" not in values or len(values) < 2:
        return math.nan
    weights = steps.seconds[complete] / steps.seconds[complete].sum()
    with np.errstate(all="ignore"):
        by_step = weights @ _n2o({name: column[complete] for name, column in values.items()})
        ratio = float(by_step / _n2o({name: weights @ column[complete] for name, column in values.items()}))
    return ratio if 0 < ratio < math.inf else math.nan


def _n2o(values: Mapping[str, Floats]) -> Floats:
    """Return the N2O mass flow, up to a constant factor."""
    if "o2" in values:
        return values["n2o"] * sum(values[name] for name in AIR if name in values) / (1 - values["o2"] / 100)
    return np.asarray(np.prod(list(values.values()), axis=0))
