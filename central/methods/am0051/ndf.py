"""The decomposition factor in force in each secondary campaign."""

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0051.equations import NDF_HOURS, decomposition_factor
from central.methods.am0051.results import Ndf
from central.plant.model import NdfMeasurement, Plant
from central.plant.names import Mask
from config.numbers import format_number


def fit_for_ndf(timeline: PreparedHours, in_range: Mask) -> Mask:
    return timeline.running & in_range & ~np.isnan(timeline.column("n2o") + timeline.column("n2o_primary"))


def decomposition_factors(
    plant: Plant, timeline: PreparedHours, fit: Mask, u_n2o: float
) -> tuple[list[Ndf], list[Finding]]:
    factors: list[Ndf] = []
    findings = []
    for campaign in plant.secondary_campaigns:
        if isinstance(campaign.ndf, NdfMeasurement):
            own = _measure(campaign.name, campaign.ndf, timeline, fit, u_n2o)
        else:
            own = Ndf(name=campaign.name, ndf=campaign.ndf)
        in_force = min((f.ndf for f in (*factors, own) if f.ndf is not None), default=None)
        factors.append(replace(own, ndf_in_force=in_force))
        at = f"Secondary campaign {campaign.name}"
        if own.ndf is None:
            message = (
                f"{at} has no NDF: its window holds {own.hours:g} in-range hours with both concentrations,"
            )
            message += f" and it takes {NDF_HOURS} with N2O under the gauzes. "
            message += (
                "Its hours earn nothing."
                if in_force is None
                else f"The earlier {format_number(in_force, 5)} stands in."
            )
            findings.append(Finding("error", "no_ndf", message))
        elif not 0.5 < own.ndf <= 1:
            message = f"{at} has an NDF of {format_number(own.ndf, 5)}; check that it was measured with no catalyst in."
            findings.append(Finding("warning", "unusual_ndf", message))
    return factors, findings


def _measure(name: str, window: NdfMeasurement, timeline: PreparedHours, fit: Mask, u_n2o: float) -> Ndf:
    used = timeline.within(window) & fit
    hours = float(timeline.share[used].sum())
    if hours < NDF_HOURS - TIE:
        return Ndf(name=name, ndf=None, hours=hours)
    tail, primary = (float(timeline.column(column)[used].mean()) for column in ("n2o", "n2o_primary"))
    if primary <= 0:
        return Ndf(name=name, ndf=None, hours=hours)
    tail_doubt, primary_doubt = (
        u_n2o * mean if stated is None else stated
        for mean, stated in (
            (tail, window.n2o_uncertainty_mg_nm3),
            (primary, window.n2o_primary_uncertainty_mg_nm3),
        )
    )
    return Ndf(
        name=name,
        ndf=decomposition_factor(tail, tail_doubt, primary, primary_doubt),
        hours=hours,
        n2o_mg_nm3=tail,
        n2o_uncertainty_mg_nm3=tail_doubt,
        n2o_primary_mg_nm3=primary,
        n2o_primary_uncertainty_mg_nm3=primary_doubt,
    )
