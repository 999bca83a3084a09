"""N2O summed over periods shorter than the hour, as Article 44(1) of Regulation 2018/2066 asks."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from central.plant.names import Floats

AIR = ("air_primary", "air_secondary", "air_seal")


class Steps(NamedTuple):
    """Short periods or single samples: how long the plant ran in each, and its values by central's names."""

    seconds: Floats
    values: Mapping[str, Floats]


def short_period_ratio(steps: Steps) -> float:
    """The mean of the products over the product of the means, from the steps that have every value."""
    values = {name: own for name, own in steps.values.items() if name not in AIR or not np.isnan(own).all()}
    whole = (steps.seconds > 0) & ~np.isnan(np.sum(list(values.values()), axis=0))
    if whole.sum() < 2 or "n2o" not in values or len(values) < 2:
        return math.nan
    weights = steps.seconds[whole] / steps.seconds[whole].sum()
    with np.errstate(all="ignore"):
        fine = weights @ _n2o({name: own[whole] for name, own in values.items()})
        ratio = float(fine / _n2o({name: weights @ own[whole] for name, own in values.items()}))
    return ratio if 0 < ratio < math.inf else math.nan


def _n2o(values: Mapping[str, Floats]) -> Floats:
    """Up to a constant factor."""
    if "o2" in values:
        return values["n2o"] * sum(values[name] for name in AIR if name in values) / (1 - values["o2"] / 100)
    return np.asarray(np.prod(list(values.values()), axis=0))
