"""The hourly arrays of an EU ETS calculation. Each is as long as the timeline, with NaN for no value."""

from dataclasses import dataclass

import numpy as np

from central.methods.eu_ets.air import AirFlows
from central.methods.eu_ets.substitutes import FilledValues, FlowCandidate, SubstituteSet
from central.plant.names import Floats, Mask


@dataclass(frozen=True)
class EuEtsHours:
    """Each hour's flow, concentration and emissions."""

    air_nm3_per_h: Floats  # all three streams
    estimated_air_nm3_per_h: Floats
    measured_flow_nm3_per_h: Floats  # flue gas, only in the hours in which it is fully measured
    abatement_out: Mask
    flow_nm3_per_h: Floats  # flue gas, with substitute values
    n2o_mg_nm3: Floats  # with substitute values
    n2o_t: Floats


@dataclass(frozen=True)
class IntermediateValues:
    """The values from which `EuEtsHours` is calculated. Findings and the workbook need them too."""

    air: AirFlows
    bases: list[SubstituteSet]  # the substitute concentrations of each year, or part of a year
    n2o: FilledValues
    o2: FilledValues
    flow: FilledValues
    offer: FlowCandidate  # the flow before any substitution from the ammonia balance
    balance_nm3_per_h: Floats  # the flow that the ammonia balance gives
    flow_nm3_per_t_ammonia: dict[int, float | None]  # by year
    short_periods_t: Floats  # the sum over shorter periods minus the hourly result, in t N2O


def ratio_or_none(numerator: float, denominator: float) -> float | None:
    """Divide two totals. Return None if the denominator is zero."""
    return numerator / denominator if denominator else None


def ratio_of_totals(numerator: Floats, denominator: Floats, share: Floats) -> float | None:
    """Return Σ(numerator × share) / Σ(denominator × share), over the hours that have both values.

    `share` is each hour's operating share. The result is None unless the denominator's total is above zero.
    """
    both = ~np.isnan(numerator + denominator)
    total = float((denominator * share)[both].sum())
    return float((numerator * share)[both].sum()) / total if total > 0 else None
