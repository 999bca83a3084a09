"""Estimates a project's yearly AM0051 reductions in advance (ex ante), from design values."""

from msgspec import Struct

from central.methods.am0051 import equations


class Am0051Estimate(Struct, frozen=True):
    """An ex-ante estimate for one year."""

    baseline_tco2e: float
    project_tco2e: float
    reductions_tco2e: float


def estimate_am0051(*, annual_acid_t: float, ef: float, slip: float, gwp: float) -> Am0051Estimate:
    """Return a year's predicted baseline, project emissions and reductions (equations 17, 18 and 15).

    `ef` is the baseline factor in t N2O per t of acid. `slip` is the fraction that the catalyst does not
    destroy.
    """
    baseline = equations.ex_ante_baseline_tco2e(annual_acid_t, ef, gwp)
    project = equations.ex_ante_project_tco2e(annual_acid_t, ef, slip, gwp)
    return Am0051Estimate(baseline, project, equations.reductions_tco2e(baseline, project))
