"""Finds the N2O decomposition factor (NDF) that is in force in each secondary campaign (AM0051).

Some N2O decomposes between the gauzes and the stack even without abatement. The NDF is the share that
remains. It is measured before a secondary catalyst is installed, or stated in the plant file. The lowest NDF
so far applies.
"""

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE_TOLERANCE
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0051.equations import NDF_HOURS, decomposition_factor
from central.methods.am0051.results import Ndf
from central.plant.model import NdfMeasurement, Plant
from central.plant.names import Mask
from config.numbers import format_number


def fit_for_ndf(timeline: PreparedHours, in_range: Mask) -> Mask:
    """Return the hours that can be used to measure an NDF: operating, in range, with both concentrations."""
    return timeline.running & in_range & ~np.isnan(timeline.column("n2o") + timeline.column("n2o_primary"))


def decomposition_factors(
    plant: Plant, timeline: PreparedHours, fit: Mask, u_n2o: float
) -> tuple[list[Ndf], list[Finding]]:
    """Return the NDF of each secondary campaign, and findings about missing or implausible ones.

    `fit` is the result of `fit_for_ndf`. `u_n2o` is the relative uncertainty of a concentration.
    """
    factors: list[Ndf] = []
    findings = []
    for campaign in plant.secondary_campaigns:
        if isinstance(campaign.ndf, NdfMeasurement):
            factor = _measure_ndf(campaign.name, campaign.ndf, timeline, fit, u_n2o)
        else:
            factor = Ndf(name=campaign.name, ndf=campaign.ndf)
        in_force = min((entry.ndf for entry in (*factors, factor) if entry.ndf is not None), default=None)
        factors.append(replace(factor, ndf_in_force=in_force))
        subject = f"Secondary campaign {campaign.name}"
        if factor.ndf is None:
            message = (
                f"{subject} has no NDF: its measurement period has {factor.hours:g} in-range hours with both "
                f"concentrations, and needs {NDF_HOURS} with N2O under the gauzes. "
            )
            if in_force is None:
                message += "Its hours earn nothing."
            else:
                message += f"The earlier NDF of {format_number(in_force, 5)} is used."
            findings.append(Finding("error", "no_ndf", message))
        elif not 0.5 < factor.ndf <= 1:
            message = (
                f"{subject} has an NDF of {format_number(factor.ndf, 5)}; check that it was measured with no "
                "secondary catalyst installed."
            )
            findings.append(Finding("warning", "unusual_ndf", message))
    return factors, findings


def _measure_ndf(name: str, window: NdfMeasurement, timeline: PreparedHours, fit: Mask, u_n2o: float) -> Ndf:
    """Apply equation 1 to the mean concentrations of a measurement period. Too few hours give no NDF."""
    used = timeline.within(window) & fit
    hours = float(timeline.share[used].sum())
    if hours < NDF_HOURS - TIE_TOLERANCE:
        return Ndf(name=name, ndf=None, hours=hours)
    tail, primary = (float(timeline.column(column)[used].mean()) for column in ("n2o", "n2o_primary"))
    if primary <= 0:
        return Ndf(name=name, ndf=None, hours=hours)
    tail_uncertainty = _uncertainty_mg_nm3(window.n2o_uncertainty_mg_nm3, tail, u_n2o)
    primary_uncertainty = _uncertainty_mg_nm3(window.n2o_primary_uncertainty_mg_nm3, primary, u_n2o)
    return Ndf(
        name=name,
        ndf=decomposition_factor(tail, tail_uncertainty, primary, primary_uncertainty),
        hours=hours,
        n2o_mg_nm3=tail,
        n2o_uncertainty_mg_nm3=tail_uncertainty,
        n2o_primary_mg_nm3=primary,
        n2o_primary_uncertainty_mg_nm3=primary_uncertainty,
    )


def _uncertainty_mg_nm3(stated_mg_nm3: float | None, mean_mg_nm3: float, u_n2o: float) -> float:
    """Return the uncertainty that the plant file states for a mean, or else the analyser's."""
    return u_n2o * mean_mg_nm3 if stated_mg_nm3 is None else stated_mg_nm3
