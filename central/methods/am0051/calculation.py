"""The AM0051 calculation: from hourly values to each calendar year's emission reductions.

Hours are grouped into pairings: one gauze campaign within one secondary campaign (the life of a secondary
catalyst). An hour within the permitted ranges is calculated from its own measurements (procedure A). An hour
outside them is calculated from the totals of its pairing's in-range hours (procedure B). `calculate_am0051`
lists the stages.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, none_if_nan, quotient
from central.calculating.capacity import acid_outside_data_t
from central.calculating.choices import Choice, applicable_choices
from central.calculating.gauzes import changed_composition
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses, first_that_applies
from central.calculating.ranges import (
    HistoricalRanges,
    conditions,
    derive_history,
    out_of_range_and_incomplete,
    statuses_of_history,
)
from central.calculating.result import common_fields, crediting_settings, required
from central.calculating.sensitivities import Sensitivities
from central.calculating.tonnes import HourlyTonnes
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methods.am0051 import equations
from central.methods.am0051.definition import METHODOLOGY, Am0051Settings
from central.methods.am0051.findings import (
    campaign_findings,
    catalyst_findings,
    hour_findings,
    start_up_findings,
    stops,
    year_findings,
)
from central.methods.am0051.gaps import GapFilling, fill_gaps
from central.methods.am0051.ndf import decomposition_factors, fit_for_ndf, measurement_windows
from central.methods.am0051.part_time import sampling_findings, sampling_results, thin_coverage_findings
from central.methods.am0051.procedures import (
    HourlyTerms,
    Procedures,
    ProcedureTotals,
    reactor_flow,
    totals_by,
)
from central.methods.am0051.results import Am0051Result, Am0051Year, Ndf, Pairing
from central.plant.model import Campaign, Plant
from central.plant.names import ALWAYS, Floats, Mask, Span
from central.plant.value_types import CONDITIONS

# Abatement counts as failing in an hour whose samples above the analyser's range put the lower bound of N2O
# above this multiple of the other samples' mean.
_FAILING_ABATEMENT_RATIO = 1.05


class Overlap(NamedTuple):
    """The hours of one gauze campaign within one secondary campaign. `Pairing` has their totals."""

    campaign: Campaign
    ndf: Ndf  # of the secondary campaign
    span: slice


@dataclass(frozen=True)
class Am0051Hours:
    """The values calculated for each hour of the timeline; NaN or false where an hour does not count."""

    complete: Mask  # the hour is eligible, and every parameter is measured or filled
    in_range: Mask
    flow_nm3_per_h: Floats  # Q_RG, the reactor gas flow
    primary_n2o_t: Floats  # Q_PC, under the gauzes
    secondary_n2o_t: Floats  # Q_SC, after the secondary catalyst
    allowed_n2o_t: Floats  # by the strictest regulation; infinite if none applies
    unregulated_n2o_t: Floats  # the baseline by procedure A or B
    baseline_n2o_t: Floats  # the lower of the two above (procedure C)
    project_n2o_t: Floats
    acid_t: Floats  # of every hour, with gaps filled


@dataclass(frozen=True)
class Am0051Calculation:
    """An AM0051 result, with the intermediate values that the reports show."""

    plant: Plant
    timeline: PreparedHours
    result: Am0051Result
    fates: HourStatuses  # the status of each hour
    history: HistoricalRanges
    overlaps: list[Overlap]
    excluded: Mask  # start-ups, shutdowns, stated periods and failed abatement
    fit_for_ndf: Mask  # the hours from which an NDF may be measured
    filling: GapFilling
    hourly: Am0051Hours

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        """Each hour's project emissions, and its reductions after scaling for design capacity."""
        timeline, n2o_t = self.timeline, self.hourly.project_n2o_t
        tco2e = np.where(timeline.reported, self.hourly.baseline_n2o_t - n2o_t, np.nan) * self.result.gwp
        for year in self.result.years:
            tco2e[timeline.years[year.year]] *= year.capacity_share
        filled_t = n2o_t * (self.fates == HourStatus.SUBSTITUTED)
        return HourlyTonnes(
            "reductions", timeline.starts, timeline.operating, self.hourly.acid_t, n2o_t, filled_t, tco2e
        )

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """How much the reductions depend on each instrument in each hour."""
        timeline, hourly, values = self.timeline, self.hourly, self.filling.values
        weight, ndf = np.zeros((2, len(timeline)))
        for overlap in self.overlaps:
            weight[overlap.span] = 1
            ndf[overlap.span] = overlap.ndf.ndf_in_force or 0
        t_per_mg_nm3 = reactor_flow(values) * TONNES_PER_MG
        slopes = {
            "n2o": -t_per_mg_nm3,
            "n2o_primary": t_per_mg_nm3 * ndf,
            "reactor_gas_flow": (values["n2o_primary"] * ndf - values["n2o"]) * TONNES_PER_MG,
        }
        hour_t = quotient(hourly.baseline_n2o_t - hourly.project_n2o_t, timeline.share)
        return Sensitivities(
            timeline, weight, hour_t, slopes, dict.fromkeys((*CONDITIONS, "acid_production"), weight > 0)
        )


def calculate_am0051(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> Am0051Calculation:
    """Calculate a plant's emission reductions by AM0051, for each calendar year within `period`."""
    settings = required(plant, "am0051", plant.settings(Am0051Settings), "the table [am0051]")
    gwp, capacity_t = crediting_settings(plant, "am0051")
    u_flow, u_n2o = settings.flow_uncertainty_percent / 100, settings.n2o_uncertainty_percent / 100

    # 1. Prepare the hours, and derive the permitted ranges from the historical campaigns.
    timeline = prepare_hours(plant, hours, period, (*METHODOLOGY.multiplied(plant), "n2o_ndf"))
    history = derive_history(plant, timeline, "am0051")
    outside, unproven = out_of_range_and_incomplete(history.permitted, conditions(timeline))
    in_range = ~outside & ~unproven

    # 2. Find the N2O decomposition factor (NDF) of each secondary campaign (equation 1).
    ndf_hours = fit_for_ndf(timeline, in_range, measurement_windows(plant))
    factors, findings = decomposition_factors(plant, timeline, ndf_hours, u_n2o)

    # 3. Assign each hour to its pairing of a gauze campaign and a secondary campaign.
    overlaps = list(_find_overlaps(plant, timeline, factors))
    pairing = np.full(len(timeline), -1, dtype=np.int64)
    for index, overlap in enumerate(overlaps):
        pairing[overlap.span] = index
    paired = pairing >= 0
    ndf = np.array([overlap.ndf.ndf_in_force for overlap in overlaps], dtype=float)
    tolerance = plant.general.gauze_tolerance_percent
    gauze_matches = np.array(
        [
            not changed_composition(overlap.campaign, history.used, timeline.hours, tolerance)
            for overlap in overlaps
        ],
        dtype=bool,
    )
    procedures = Procedures(
        timeline, history.permitted, plant.regulations, capacity_t, u_flow, u_n2o, pairing, ndf, gauze_matches
    )

    # 4. Select the hours that may earn, and fill their short gaps.
    excluded = excluded_hours(timeline, settings) | _failed_abatement_hours(timeline, in_range)
    has_ndf = ~np.isnan(np.append(ndf, np.nan)[pairing])  # pairing -1 selects the appended NaN
    eligible = timeline.running & ~excluded & has_ndf
    filling = fill_gaps(procedures, eligible, excluded)

    # 5. Calculate each hour's baseline and project emissions (equations 4 to 9 and 11 to 14).
    hourly, totals = _apply_procedures(procedures, filling, eligible & filling.complete)
    project_statuses = _project_statuses(timeline, hourly, filling, excluded)
    statuses = np.where(paired, project_statuses, statuses_of_history(plant, timeline, history))

    # 6. Add up each calendar year, and scale it to design capacity (equations 3, 10, 15 and 16).
    years = list(_year_results(plant, timeline, hourly, statuses, gwp, capacity_t))
    reductions = [year.reductions_tco2e for year in years if year.reductions_tco2e is not None]
    total_tco2e = math.fsum(reductions) if reductions else None

    # 7. Collect the findings, and assemble the result.
    findings += history.findings
    findings += campaign_findings(plant, timeline, history, paired)
    findings += hour_findings(timeline, filling, hourly.baseline_n2o_t, eligible)
    findings += catalyst_findings(timeline, hourly.baseline_n2o_t - hourly.project_n2o_t, paired)
    findings += start_up_findings(timeline, settings, ~np.isnan(hourly.baseline_n2o_t))
    findings += year_findings(plant, timeline, years, filling)
    findings += thin_coverage_findings(timeline, hourly.complete)
    sampling = list(sampling_results(timeline, settings, hourly.complete))
    for concentration in sampling:
        findings += sampling_findings(concentration)
    begun = {one.name for one in plant.secondary_campaigns if one.start_s < timeline.period[1]}
    in_force = [factor.ndf_in_force for factor in factors if factor.name in begun]
    result = Am0051Result(
        **common_fields("am0051", plant, timeline, statuses, findings),
        choices=_choices(plant, procedures, filling, hourly),
        gwp=gwp,
        reductions_tco2e=total_tco2e,
        years=years,
        permitted=history.permitted,
        history=history.campaigns,
        secondary_campaigns=factors,
        pairings=list(_pairing_results(procedures, overlaps, totals, statuses)),
        gaps=filling.gaps,
        sampling=sampling,
        ndf_in_force=in_force[-1] if in_force else None,
    )
    return Am0051Calculation(
        plant, timeline, result, statuses, history, overlaps, excluded, ndf_hours, filling, hourly
    )


def _project_statuses(
    timeline: PreparedHours, hourly: Am0051Hours, filling: GapFilling, excluded: Mask
) -> HourStatuses:
    """Return the status that each hour has if it is within a pairing."""
    return first_that_applies(
        (timeline.unknown, HourStatus.MISSING),
        (timeline.stopped, HourStatus.STOPPED),
        (excluded, HourStatus.EXCLUDED),
        (np.isnan(hourly.baseline_n2o_t), HourStatus.MISSING),
        (np.any(list(filling.filled.values()), axis=0), HourStatus.SUBSTITUTED),
        (~hourly.in_range, HourStatus.OUT_OF_RANGE),
    )


def _choices(plant: Plant, procedures: Procedures, filling: GapFilling, hourly: Am0051Hours) -> list[Choice]:
    """Return the interpretations of the methodology's text that this result depends on."""
    timeline = procedures.timeline
    paired = procedures.pairing >= 0
    return applicable_choices(
        idle_ammonia=True,
        witnesses=True,
        sound_hours_only=((timeline.abatement_out | timeline.over_range("n2o")) & paired).any(),
        percentiles=any(bounds.source == "percentiles" for bounds in procedures.permitted.values()),
        conditions_held=plant.general.conditions_hold_hours > 1,
        combined_uncertainty=True,
        slip=True,
        flow_by_equation_6=(hourly.complete & np.isnan(filling.values["reactor_gas_flow"])).any(),
        long_gaps_unfilled=True,
        gaps_judged_singly=filling.gaps,
        project_before_regulation=procedures.regulations,
        regulation_as_factor=any(rule.limit_t_per_t is None for rule in procedures.regulations),
    )


def excluded_hours(timeline: PreparedHours, settings: Am0051Settings) -> Mask:
    """Return the hours that are excluded as start-up or shutdown, or by the plant file.

    These are the periods in the setting `exclude`, the hours with the plant's start-up or shutdown signal,
    and `shut_down_hours` before and `start_up_hours` after each stop.
    """
    excluded = (
        timeline.within(*settings.exclude) | timeline.flagged("start_up") | timeline.flagged("shut_down")
    )
    for start, end in zip(*stops(timeline), strict=True):
        # If a stop covers several hours, its first hour belongs only to the shutdown and its last hour only
        # to the start-up. A stop within one hour belongs to both.
        edge_hours = 1 if end - start > 1 else 0
        if settings.shut_down_hours:
            excluded[max(0, start - settings.shut_down_hours) : end - edge_hours] = True
        if settings.start_up_hours:
            excluded[start + edge_hours : end + settings.start_up_hours] = True
    return excluded


def _failed_abatement_hours(timeline: PreparedHours, in_range: Mask) -> Mask:
    """Return the hours to exclude because abatement was failing, or was out while not in range.

    Such an hour may earn only what was fully measured, so procedure B must not apply to it.
    """
    n2o = timeline.column("n2o")
    failing = timeline.bound("n2o") > _FAILING_ABATEMENT_RATIO * n2o
    return failing | (timeline.abatement_out & ~in_range & ~np.isnan(n2o))


def _find_overlaps(plant: Plant, timeline: PreparedHours, factors: list[Ndf]) -> Iterator[Overlap]:
    for campaign in plant.campaigns_as("project"):
        for secondary, ndf in zip(plant.secondary_campaigns, factors, strict=True):
            start_s, end_s = max(campaign.start_s, secondary.start_s), min(campaign.end_s, secondary.end_s)
            if start_s >= end_s:
                continue
            span = timeline.between(start_s, end_s)
            if span.start < span.stop:
                yield Overlap(campaign, ndf, span)


def _apply_procedures(
    procedures: Procedures, filling: GapFilling, complete: Mask
) -> tuple[Am0051Hours, ProcedureTotals]:
    """Return the emissions of the `complete` hours, and each pairing's totals over its in-range hours."""
    hours = np.flatnonzero(complete)
    terms: HourlyTerms = procedures.terms(
        hours, {name: column[hours] for name, column in filling.values.items()}
    )
    totals = totals_by(terms, terms.pairing, len(procedures.ndf))
    baseline_t, project_t = procedures.emissions(
        terms, ProcedureTotals._make(total[terms.pairing] for total in totals)
    )

    def on_grid(values: Floats) -> Floats:
        column = np.full(len(complete), np.nan)
        column[hours] = values
        return column

    hourly = Am0051Hours(
        complete=complete,
        in_range=on_grid(terms.in_range.astype(float)) == 1,
        flow_nm3_per_h=on_grid(terms.flow_nm3_per_h),
        primary_n2o_t=on_grid(terms.primary_n2o_t),
        secondary_n2o_t=on_grid(terms.secondary_n2o_t),
        allowed_n2o_t=on_grid(terms.allowed_n2o_t),
        unregulated_n2o_t=on_grid(baseline_t),
        baseline_n2o_t=on_grid(np.minimum(baseline_t, terms.allowed_n2o_t)),
        project_n2o_t=on_grid(project_t),
        acid_t=np.nan_to_num(filling.values["acid_production"]) * procedures.timeline.share,
    )
    return hourly, totals


def _pairing_results(
    procedures: Procedures, overlaps: list[Overlap], totals: ProcedureTotals, statuses: HourStatuses
) -> Iterator[Pairing]:
    ef_plant = equations.plant_factor(procedures.ndf, totals.primary_n2o_t, totals.acid_t)
    slip = equations.slip_share(totals.secondary_n2o_t, totals.primary_n2o_t)
    for index, overlap in enumerate(overlaps):
        yield Pairing(
            campaign=overlap.campaign.name,
            secondary_campaign=overlap.ndf.name,
            gauze_matches=bool(procedures.gauze_matches[index]),
            ndf=overlap.ndf.ndf_in_force,
            primary_n2o_t=float(totals.primary_n2o_t[index]),
            secondary_n2o_t=float(totals.secondary_n2o_t[index]),
            acid_t=float(totals.acid_t[index]),
            ef_plant=none_if_nan(ef_plant[index]),
            slip=none_if_nan(slip[index]),
            fates=count_statuses(statuses[overlap.span]),
        )


def _year_results(
    plant: Plant,
    timeline: PreparedHours,
    hourly: Am0051Hours,
    statuses: HourStatuses,
    gwp: float,
    capacity_t: float,
) -> Iterator[Am0051Year]:
    """Yield each calendar year that has project hours within the reporting period.

    Capacity is compared with the whole year's production, even if only part of the year is reported on.
    """
    in_project = timeline.within(*plant.campaigns_as("project"))
    for year, whole_year in timeline.years.items():
        span = timeline.reported_part(whole_year)
        if not in_project[span].any():
            continue
        counted = ~np.isnan(hourly.baseline_n2o_t[span])
        acid_t = float(hourly.acid_t[whole_year].sum()) + acid_outside_data_t(plant, year)
        baseline = project = reductions = None
        if counted.any():
            baseline = equations.baseline_tco2e(hourly.baseline_n2o_t[span][counted], gwp)
            project = equations.project_tco2e(hourly.project_n2o_t[span][counted], gwp)
            reductions = equations.reductions_tco2e(baseline, project)
            if acid_t > capacity_t:
                reductions = equations.reductions_beyond_capacity_tco2e(baseline, project, capacity_t, acid_t)
        yield Am0051Year(
            year=year,
            baseline_tco2e=baseline,
            project_tco2e=project,
            reductions_tco2e=reductions,
            acid_t=acid_t,
            capacity_share=capacity_t / max(acid_t, capacity_t),
            procedure_a_hours=int((counted & hourly.in_range[span]).sum()),
            procedure_b_hours=int((counted & ~hourly.in_range[span]).sum()),
            regulated_hours=int((hourly.baseline_n2o_t[span] < hourly.unregulated_n2o_t[span]).sum()),
            fates=count_statuses(statuses[span][in_project[span]]),
            start=timeline.time(span.start),
            end=timeline.time(span.stop),
        )
