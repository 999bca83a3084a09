"""Ex-ante figures, from a design's round numbers."""

from msgspec import Struct

from central.methods.am0051 import equations


class Am0051Estimate(Struct, frozen=True):
    baseline_tco2e: float
    project_tco2e: float
    reductions_tco2e: float


def estimate_am0051(*, annual_acid_t: float, ef: float, slip: float, gwp: float) -> Am0051Estimate:
    baseline = equations.ex_ante_baseline_tco2e(annual_acid_t, ef, gwp)
    project = equations.ex_ante_project_tco2e(annual_acid_t, ef, slip, gwp)
    return Am0051Estimate(baseline, project, equations.reductions_tco2e(baseline, project))
