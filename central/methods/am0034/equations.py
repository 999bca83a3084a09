"""The numbered equations of CM-013-V01, and the statistics that it prescribes."""

import math
from collections.abc import Sequence

import numpy as np

from central.calculating.arithmetic import TIE, TONNES_PER_MG
from central.plant.names import Floats, Mask

SCREENING_SDS = 1.96
SIGNIFICANCE = 0.05
CAMPAIGNS_BEFORE_FLOOR = 10


def baseline_n2o_t(flow_nm3_per_h: float, n2o_mg_nm3: float, operating_h: float) -> float:
    """Equation 1: BE_BC."""
    return flow_nm3_per_h * n2o_mg_nm3 * operating_h * TONNES_PER_MG


def baseline_factor(n2o_t: float, acid_t: float, uncertainty_percent: float) -> float:
    """Equation 2: EF_BL."""
    return (1 - uncertainty_percent / 100) * n2o_t / acid_t


def baseline_n2o_mg_nm3(n2o_mg_nm3: Floats, flow_nm3_per_h: Floats) -> float:
    """Equation 3: NCSG_BC, weighted by flow."""
    return float((n2o_mg_nm3 * flow_nm3_per_h).sum() / flow_nm3_per_h.sum())


def regulated_factor(ef_baseline: float, ef_regulation: float) -> float:
    """Equation 4: EF_reg takes the place of a higher EF_BL."""
    return min(ef_baseline, ef_regulation)


def project_n2o_t(flow_nm3_per_h: float, n2o_mg_nm3: float, operating_h: float) -> float:
    """Equation 5: PE_n, in the form of equation 1."""
    return baseline_n2o_t(flow_nm3_per_h, n2o_mg_nm3, operating_h)


def project_n2o_mg_nm3(n2o_mg_nm3: Floats, flow_nm3_per_h: Floats) -> float:
    """Equation 6: NCSG_PC, in the form of equation 3."""
    return baseline_n2o_mg_nm3(n2o_mg_nm3, flow_nm3_per_h)


def project_factor(n2o_t: float, acid_t: float) -> float:
    """Equation 7: EF_n."""
    return n2o_t / acid_t


def moving_average_factor(factors: Sequence[float]) -> float:
    """Equation 8: EF_ma,n."""
    return math.fsum(factors) / len(factors)


def applied_factor(ef: float, ef_moving_average: float) -> float:
    """Equation 9: EF_p."""
    return max(ef, ef_moving_average)


def reductions_tco2e(ef_baseline: float, ef_applied: float, acid_t: float, gwp: float) -> float:
    """Equation 10: ER."""
    return (ef_baseline - ef_applied) * acid_t * gwp


def floored_factor(ef: float, earlier: Sequence[float | None]) -> float:
    """From the eleventh campaign, no lower than EF_min, the lowest of the first ten."""
    if len(earlier) < CAMPAIGNS_BEFORE_FLOOR:
        return ef
    return max(
        ef, min((first for first in earlier[:CAMPAIGNS_BEFORE_FLOOR] if first is not None), default=ef)
    )


def tonnes_within_capacity(acid_t: Floats, capacity_t: float) -> Floats:
    """Of each hour of one year, the tonnes made before the year's total passes capacity."""
    return np.clip(capacity_t - (np.cumsum(acid_t) - acid_t), 0, acid_t)


def survives_screening(values: Floats, mean: float, sd: float) -> Mask:
    return np.abs(values - mean) <= SCREENING_SDS * sd + TIE * abs(mean)


def welch_p_value(one: Floats, other: Floats) -> float:
    """Two-sided. Each sample needs two values or more."""
    from scipy.special import stdtr

    difference = abs(float(one.mean() - other.mean()))
    if difference <= TIE * abs(other.mean()):
        return 1.0
    spreads = [(float(sample.var(ddof=1)) / len(sample), len(sample) - 1) for sample in (one, other)]
    variance = sum(part for part, _ in spreads)
    if variance == 0:
        return 0.0
    freedom = 1 / sum((part / variance) ** 2 / degrees for part, degrees in spreads)
    return float(2 * stdtr(freedom, -difference / math.sqrt(variance)))
