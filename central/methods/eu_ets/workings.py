"""The columns of an EU ETS calculation: as long as the timeline, and NaN where there is no figure."""

from dataclasses import dataclass

import numpy as np

from central.methods.eu_ets.air import Air
from central.methods.eu_ets.substitutes import Basis, Filled, FlowOffer
from central.plant.names import Floats, Mask


@dataclass(frozen=True)
class Hourly:
    air_nm3_per_h: Floats
    estimated_air_nm3_per_h: Floats
    measured_flow_nm3_per_h: Floats
    abatement_out: Mask
    flow_nm3_per_h: Floats
    n2o_mg_nm3: Floats
    n2o_t: Floats


@dataclass(frozen=True)
class Workings:
    """The steps on the way to `Hourly`."""

    air: Air
    bases: list[Basis]
    n2o: Filled
    o2: Filled
    flow: Filled
    offer: FlowOffer
    balance_nm3_per_h: Floats
    flow_nm3_per_t_ammonia: dict[int, float | None]  # by year
    short_periods_t: Floats  # what summing periods shorter than the hour adds


def ratio_of_totals(numerator: Floats, denominator: Floats, share: Floats) -> float | None:
    """Over the operating hours that have both."""
    both = ~np.isnan(numerator + denominator)
    total = float((denominator * share)[both].sum())
    return float((numerator * share)[both].sum()) / total if total > 0 else None
