"""Ex-ante figures, from a design's round numbers."""

from msgspec import Struct

from central.calculating.arithmetic import rounded
from central.methods.am0034 import equations as am0034
from central.methods.am0051 import equations as am0051

DESIGN_DOCUMENT_DECIMALS = 5


class Am0034Estimate(Struct, frozen=True):
    baseline_n2o_t: float
    ef_baseline: float
    project_n2o_t: float
    ef_project: float
    reductions_tco2e: float
    ef_baseline_rounded: float
    ef_project_rounded: float
    reductions_rounded_factors_tco2e: float


class Am0051Estimate(Struct, frozen=True):
    baseline_tco2e: float
    project_tco2e: float
    reductions_tco2e: float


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
    """A year's reductions, from exact factors and from factors rounded as design documents print them."""
    baseline_t = am0034.baseline_n2o_t(flow_nm3_per_h, baseline_mg_nm3, campaign_hours)
    project_t = am0034.project_n2o_t(flow_nm3_per_h, project_mg_nm3, campaign_hours)
    ef_baseline = am0034.baseline_factor(baseline_t, campaign_acid_t, uncertainty_percent)
    ef_project = am0034.project_factor(project_t, campaign_acid_t)
    printed = rounded(ef_baseline, decimals), rounded(ef_project, decimals)
    exact_tco2e = am0034.reductions_tco2e(ef_baseline, ef_project, annual_acid_t, gwp)
    printed_tco2e = am0034.reductions_tco2e(*printed, annual_acid_t, gwp)
    return Am0034Estimate(
        baseline_t, ef_baseline, project_t, ef_project, exact_tco2e, *printed, printed_tco2e
    )


def estimate_am0051(*, annual_acid_t: float, ef: float, slip: float, gwp: float) -> Am0051Estimate:
    baseline = am0051.ex_ante_baseline_tco2e(annual_acid_t, ef, gwp)
    project = am0051.ex_ante_project_tco2e(annual_acid_t, ef, slip, gwp)
    return Am0051Estimate(baseline, project, am0051.reductions_tco2e(baseline, project))
