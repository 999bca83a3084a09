"""Estimates a project's yearly AM0034 reductions in advance (ex ante), from design values."""

from msgspec import Struct

from central.methods.am0034 import equations
from config.numbers import rounded

DESIGN_DOCUMENT_DECIMALS = 5


class Am0034Estimate(Struct, frozen=True):
    """An ex-ante estimate. N2O is per campaign, factors are in t N2O per t of acid, reductions per year."""

    baseline_n2o_t: float
    ef_baseline: float
    project_n2o_t: float
    ef_project: float
    reductions_tco2e: float
    ef_baseline_rounded: float
    ef_project_rounded: float
    reductions_rounded_factors_tco2e: float


def estimate_am0034(
    *,
    flow_nm3_per_h: float,
    baseline_mg_nm3: float,
    project_mg_nm3: float,
    campaign_hours: float,
    campaign_acid_t: float,
    uncertainty_percent: float,
    annual_acid_t: float,
    gwp: float,
    decimals: int = DESIGN_DOCUMENT_DECIMALS,
) -> Am0034Estimate:
    """Return a year's reductions, from exact factors and from factors rounded as in design documents."""
    baseline_t = equations.baseline_n2o_t(flow_nm3_per_h, baseline_mg_nm3, campaign_hours)
    project_t = equations.project_n2o_t(flow_nm3_per_h, project_mg_nm3, campaign_hours)
    ef_baseline = equations.baseline_factor(baseline_t, campaign_acid_t, uncertainty_percent)
    ef_project = equations.project_factor(project_t, campaign_acid_t)
    rounded_factors = rounded(ef_baseline, decimals), rounded(ef_project, decimals)
    exact_tco2e = equations.reductions_tco2e(ef_baseline, ef_project, annual_acid_t, gwp)
    rounded_tco2e = equations.reductions_tco2e(*rounded_factors, annual_acid_t, gwp)
    return Am0034Estimate(
        baseline_t, ef_baseline, project_t, ef_project, exact_tco2e, *rounded_factors, rounded_tco2e
    )
