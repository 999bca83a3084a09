"""The columns of an EU ETS calculation: as long as the timeline, and NaN where there is no figure."""

from dataclasses import dataclass

import numpy as np

from central.methods.eu_ets.air import AirFlows
from central.methods.eu_ets.substitutes import FilledValues, FlowCandidate, SubstituteSet
from central.plant.names import Floats, Mask


@dataclass(frozen=True)
class EuEtsHours:
    air_nm3_per_h: Floats
    estimated_air_nm3_per_h: Floats
    measured_flow_nm3_per_h: Floats
    abatement_out: Mask
    flow_nm3_per_h: Floats
    n2o_mg_nm3: Floats
    n2o_t: Floats


@dataclass(frozen=True)
class IntermediateValues:
    """The steps on the way to `EuEtsHours`."""

    air: AirFlows
    bases: list[SubstituteSet]
    n2o: FilledValues
    o2: FilledValues
    flow: FilledValues
    offer: FlowCandidate
    balance_nm3_per_h: Floats
    flow_nm3_per_t_ammonia: dict[int, float | None]  # by year
    short_periods_t: Floats  # what summing periods shorter than the hour adds


def ratio_of_totals(numerator: Floats, denominator: Floats, share: Floats) -> float | None:
    """Over the operating hours that have both."""
    both = ~np.isnan(numerator + denominator)
    total = float((denominator * share)[both].sum())
    return float((numerator * share)[both].sum()) / total if total > 0 else None
