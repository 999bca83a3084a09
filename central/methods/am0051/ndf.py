"""Finds the N2O decomposition factor (NDF) that is in force in each secondary campaign (AM0051).

Some N2O decomposes between the gauzes and the stack even without abatement. The NDF is the share that
remains. It is measured anew before each secondary catalyst is installed, or stated in the plant file. The
lowest NDF so far applies.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE_TOLERANCE
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0051.equations import NDF_HOURS, decomposition_factor
from central.methods.am0051.results import Ndf
from central.plant.model import NdfMeasurement, Plant, SecondaryCampaign
from central.plant.names import Mask
from config.numbers import format_number


def fit_for_ndf(timeline: PreparedHours, in_range: Mask, windows: Sequence[NdfMeasurement] = ()) -> Mask:
    """Return the hours that can be used to measure an NDF.

    The plant must run within its ranges, with both concentrations read every two minutes. `windows` are the
    measurement periods, which may name their own tail gas probe.
    """
    tail_gas = timeline.column("n2o").copy()
    for window in windows:
        tail_gas[timeline.span(window)] = timeline.column(window.tail_gas_name)[timeline.span(window)]
    has_both = ~np.isnan(tail_gas + timeline.column("n2o_primary"))
    return timeline.running & in_range & has_both & ~intermittent_hours(timeline, windows)


def intermittent_hours(timeline: PreparedHours, windows: Sequence[NdfMeasurement]) -> Mask:
    """Return the hours of these measurement periods in which a concentration was not read every two minutes."""
    hours = np.zeros(len(timeline), dtype=bool)
    for window in windows:
        for name in (window.tail_gas_name, "n2o_primary"):
            hours |= timeline.within(window) & timeline.intermittent(name)
    return hours


def measurement_windows(plant: Plant) -> list[NdfMeasurement]:
    """Return the periods in which the plant file says that an NDF was measured."""
    return [
        campaign.ndf for campaign in plant.secondary_campaigns if isinstance(campaign.ndf, NdfMeasurement)
    ]


def is_reused(plant: Plant, campaign: SecondaryCampaign) -> bool:
    """Return whether a filling's NDF was measured before an earlier filling went in, and so is not its own."""
    window = campaign.ndf
    return isinstance(window, NdfMeasurement) and any(
        window.start_s < earlier.start_s < campaign.start_s for earlier in plant.secondary_campaigns
    )


def decomposition_factors(
    plant: Plant, timeline: PreparedHours, fit: Mask, u_n2o: float
) -> tuple[list[Ndf], list[Finding]]:
    """Return the NDF of each secondary campaign, and findings about missing or implausible ones.

    `fit` is the result of `fit_for_ndf`. `u_n2o` is the relative uncertainty of a concentration.
    """
    factors: list[Ndf] = []
    findings = []
    for campaign in plant.secondary_campaigns:
        if is_reused(plant, campaign):
            factor = Ndf(name=campaign.name, ndf=None, hours=0)
        elif isinstance(campaign.ndf, NdfMeasurement):
            factor = _measure_ndf(campaign.name, campaign.ndf, timeline, fit, u_n2o)
        else:
            factor = Ndf(name=campaign.name, ndf=campaign.ndf)
        in_force = min((entry.ndf for entry in (*factors, factor) if entry.ndf is not None), default=None)
        factors.append(replace(factor, ndf_in_force=in_force))
        subject = f"Secondary campaign {campaign.name}"
        if factor.ndf is None:
            message = f"{subject} has no NDF: {_reason_for_no_ndf(plant, campaign, factor, timeline)} "
            if in_force is None:
                message += "Its hours earn nothing."
            else:
                message += f"The earlier NDF of {format_number(in_force, 5)} is used."
            findings.append(Finding("error", "no_ndf", message))
        elif not 0.5 < factor.ndf <= 1:
            message = f"{subject} has an NDF of {format_number(factor.ndf, 5)}."
            findings.append(
                Finding("warning", "unusual_ndf", message).advising(
                    "Check that it was measured with no secondary catalyst installed."
                )
            )
    return factors, findings


def _reason_for_no_ndf(
    plant: Plant, campaign: SecondaryCampaign, factor: Ndf, timeline: PreparedHours
) -> str:
    if is_reused(plant, campaign):
        return (
            "its measurement period lies before an earlier filling, and each filling needs a new measurement."
        )
    reason = (
        f"its measurement period has {factor.hours:g} in-range hours with both concentrations, and needs "
        f"{NDF_HOURS} with N2O under the gauzes."
    )
    if isinstance(campaign.ndf, NdfMeasurement):
        intermittent = intermittent_hours(timeline, [campaign.ndf])
        if intermittent.any():
            reason += (
                f" {timeline.describe(intermittent)} lack a reading every two minutes, and do not count."
            )
    return reason


def _measure_ndf(name: str, window: NdfMeasurement, timeline: PreparedHours, fit: Mask, u_n2o: float) -> Ndf:
    """Apply equation 1 to the mean concentrations of a measurement period. Too few hours give no NDF."""
    used = timeline.within(window) & fit
    hours = float(timeline.share[used].sum())
    if hours < NDF_HOURS - TIE_TOLERANCE:
        return Ndf(name=name, ndf=None, hours=hours)
    tail, primary = (
        float(timeline.column(column)[used].mean()) for column in (window.tail_gas_name, "n2o_primary")
    )
    if primary <= 0:
        return Ndf(name=name, ndf=None, hours=hours)
    tail_uncertainty = _uncertainty_mg_nm3(window.n2o_uncertainty_mg_nm3, tail, u_n2o)
    primary_uncertainty = _uncertainty_mg_nm3(window.n2o_primary_uncertainty_mg_nm3, primary, u_n2o)
    return Ndf(
        name=name,
        ndf=decomposition_factor(tail, tail_uncertainty, primary, primary_uncertainty),
        hours=hours,
        channel=window.channel,
        n2o_mg_nm3=tail,
        n2o_uncertainty_mg_nm3=tail_uncertainty,
        n2o_primary_mg_nm3=primary,
        n2o_primary_uncertainty_mg_nm3=primary_uncertainty,
    )


def _uncertainty_mg_nm3(stated_mg_nm3: float | None, mean_mg_nm3: float, u_n2o: float) -> float:
    """Return the uncertainty that the plant file states for a mean, or else the analyser's."""
    return u_n2o * mean_mg_nm3 if stated_mg_nm3 is None else stated_mg_nm3
