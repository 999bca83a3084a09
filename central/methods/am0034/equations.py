"""The equations of AM0034, numbered as in CM-013-V01, and the statistical tests that it prescribes.

Flows are in Nm3/h and concentrations in mg/Nm3, both at 0 °C and 101.325 kPa. An emission factor (`ef`) is in
t N2O per t of 100 % nitric acid. Symbols such as EF_BL are those of the methodology.
"""

import math
from collections.abc import Sequence

import numpy as np

from central.calculating.arithmetic import TIE_TOLERANCE, TONNES_PER_MG
from central.plant.names import Floats, Mask

SCREENING_SDS = 1.96  # standard deviations: 95 % of a normal distribution
SIGNIFICANCE = 0.05  # two means differ if the p-value is lower
CAMPAIGNS_BEFORE_FLOOR = 10  # the project campaigns that set EF_min


def baseline_n2o_t(flow_nm3_per_h: float, n2o_mg_nm3: float, operating_h: float) -> float:
    """Return the N2O emitted in a baseline campaign, in tonnes (equation 1).

    BE_BC = VSG_BC × NCSG_BC × OH_BC × 10⁻⁹, from the mean flow, the mean concentration and the operating
    hours.
    """
    return flow_nm3_per_h * n2o_mg_nm3 * operating_h * TONNES_PER_MG


def baseline_factor(n2o_t: float, acid_t: float, uncertainty_percent: float) -> float:
    """Return the baseline emission factor, in t N2O per t of acid (equation 2).

    EF_BL = (1 − UNC / 100) × BE_BC / NAP_BC. Deducting the measurement uncertainty makes it conservative.
    """
    return (1 - uncertainty_percent / 100) * n2o_t / acid_t


def baseline_n2o_mg_nm3(n2o_mg_nm3: Floats, flow_nm3_per_h: Floats) -> float:
    """Return a baseline's flow-weighted mean concentration NCSG_BC, in mg/Nm3 (equation 3).

    The arguments are the hourly values that passed screening.
    """
    return float((n2o_mg_nm3 * flow_nm3_per_h).sum() / flow_nm3_per_h.sum())


def regulated_factor(ef_baseline: float, ef_regulation: float) -> float:
    """Return the baseline factor, capped at a regulation's EF_reg, in t N2O per t of acid (equation 4)."""
    return min(ef_baseline, ef_regulation)


def project_n2o_t(flow_nm3_per_h: float, n2o_mg_nm3: float, operating_h: float) -> float:
    """Return the N2O emitted in a project campaign, PE_n, in tonnes (equation 5, same form as 1)."""
    return baseline_n2o_t(flow_nm3_per_h, n2o_mg_nm3, operating_h)


def project_n2o_mg_nm3(n2o_mg_nm3: Floats, flow_nm3_per_h: Floats) -> float:
    """Return a project campaign's flow-weighted mean concentration NCSG_PC, in mg/Nm3 (equation 6)."""
    return baseline_n2o_mg_nm3(n2o_mg_nm3, flow_nm3_per_h)


def project_factor(n2o_t: float, acid_t: float) -> float:
    """Return a project campaign's emission factor EF_n, in t N2O per t of acid (equation 7)."""
    return n2o_t / acid_t


def moving_average_factor(factors: Sequence[float]) -> float:
    """Return EF_ma,n, the mean of the project factors so far, in t N2O per t of acid (equation 8)."""
    return math.fsum(factors) / len(factors)


def applied_factor(ef: float, ef_moving_average: float) -> float:
    """Return the project factor EF_p that is used for crediting, in t N2O per t of acid (equation 9).

    It is the higher of the campaign's factor and the moving average.
    """
    return max(ef, ef_moving_average)


def reductions_tco2e(ef_baseline: float, ef_applied: float, acid_t: float, gwp: float) -> float:
    """Return the emission reductions, in tCO2e (equation 10): ER = (EF_BL − EF_p) × NAP × GWP."""
    return (ef_baseline - ef_applied) * acid_t * gwp


def floored_factor(ef: float, earlier: Sequence[float | None]) -> float:
    """Return a project factor, raised from the eleventh campaign on to EF_min, the lowest of the first ten.

    `earlier` has the factor of each earlier project campaign, with None where a campaign has no factor.
    """
    if len(earlier) < CAMPAIGNS_BEFORE_FLOOR:
        return ef
    first_factors = [factor for factor in earlier[:CAMPAIGNS_BEFORE_FLOOR] if factor is not None]
    return max(ef, min(first_factors, default=ef))


def latest_factors(measured: Sequence[float | None]) -> tuple[float, float, float]:
    """Return the latest project campaign's factor as floored, the moving average, and the factor to apply.

    `measured` has EF_n of every project campaign so far, with None where a campaign has no factor. The last
    one must have a factor.
    """
    floored = [floored_factor(ef, measured[:index]) for index, ef in enumerate(measured) if ef is not None]
    average = moving_average_factor(floored)
    return floored[-1], average, applied_factor(floored[-1], average)


def tonnes_within_capacity(acid_t: Floats, capacity_t: float) -> Floats:
    """Return, for each hour of one year, the tonnes of acid made before the year's total passed capacity."""
    return np.clip(capacity_t - (np.cumsum(acid_t) - acid_t), 0, acid_t)


def survives_screening(values: Floats, mean: float, sd: float) -> Mask:
    """Return which values lie within 1.96 standard deviations of the mean. The others are outliers."""
    return np.abs(values - mean) <= SCREENING_SDS * sd + TIE_TOLERANCE * abs(mean)


def welch_p_value(one: Floats, other: Floats) -> float:
    """Return the two-sided p-value of Welch's t-test for equal means.

    Each sample needs at least two values.
    """
    from scipy.special import stdtr

    difference = abs(float(one.mean() - other.mean()))
    if difference <= TIE_TOLERANCE * abs(other.mean()):
        return 1.0
    # For each sample: the variance of its mean, and its degrees of freedom.
    terms = [(float(sample.var(ddof=1)) / len(sample), len(sample) - 1) for sample in (one, other)]
    variance = sum(mean_variance for mean_variance, _ in terms)
    if variance == 0:
        return 0.0
    # The Welch-Satterthwaite equation.
    degrees_of_freedom = 1 / sum(
        (mean_variance / variance) ** 2 / degrees for mean_variance, degrees in terms
    )
    return float(2 * stdtr(degrees_of_freedom, -difference / math.sqrt(variance)))
