"""AM0051 from end to end: ranges, NDF, gap filling, procedures A to C, and each year's reductions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, known, quotient
from central.calculating.capacity import acid_outside_data_t
from central.calculating.choices import chosen
from central.calculating.gauzes import changed_composition
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses, first_that_applies
from central.calculating.ranges import (
    HistoricalRanges,
    conditions,
    derive_history,
    fates_of_history,
    outside_and_unproven,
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
from central.methods.am0051.ndf import decomposition_factors, fit_for_ndf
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

_FAILING = 1.05  # a proved bound so far above the mean of an hour's other samples


class Overlap(NamedTuple):
    """One gauze campaign within one secondary campaign."""

    campaign: Campaign
    ndf: Ndf
    span: slice


@dataclass(frozen=True)
class Am0051Hours:
    """Columns as long as the timeline; NaN or false where an hour does not count."""

    complete: Mask  # wanted, and with every parameter
    in_range: Mask
    flow_nm3_per_h: Floats
    primary_n2o_t: Floats
    secondary_n2o_t: Floats
    allowed_n2o_t: Floats
    unregulated_n2o_t: Floats
    baseline_n2o_t: Floats
    project_n2o_t: Floats
    acid_t: Floats  # of every hour, with gaps filled


@dataclass(frozen=True)
class Am0051Calculation:
    """The result, and what a report needs to show how it came about."""

    plant: Plant
    timeline: PreparedHours
    result: Am0051Result
    fates: HourStatuses
    history: HistoricalRanges
    overlaps: list[Overlap]
    excluded: Mask
    fit_for_ndf: Mask
    filling: GapFilling
    hourly: Am0051Hours

    @cached_property
    def tonnes(self) -> HourlyTonnes:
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
        timeline, hourly, values = self.timeline, self.hourly, self.filling.values
        weight, ndf = np.zeros((2, len(timeline)))
        for overlap in self.overlaps:
            weight[overlap.span], ndf[overlap.span] = 1, overlap.ndf.ndf_in_force or 0
        per_mg_nm3 = reactor_flow(values) * TONNES_PER_MG
        slopes = {
            "n2o": -per_mg_nm3,
            "n2o_primary": per_mg_nm3 * ndf,
            "reactor_gas_flow": (values["n2o_primary"] * ndf - values["n2o"]) * TONNES_PER_MG,
        }
        hour_t = quotient(hourly.baseline_n2o_t - hourly.project_n2o_t, timeline.share)
        return Sensitivities(
            timeline, weight, hour_t, slopes, dict.fromkeys((*CONDITIONS, "acid_production"), weight > 0)
        )


def calculate_am0051(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> Am0051Calculation:
    settings = required(plant, "am0051", plant.settings(Am0051Settings), "the table [am0051]")
    gwp, capacity_t = crediting_settings(plant, "am0051")
    u_flow, u_n2o = settings.flow_uncertainty_percent / 100, settings.n2o_uncertainty_percent / 100
    timeline = prepare_hours(plant, hours, period, METHODOLOGY.multiplied(plant))
    history = derive_history(plant, timeline, "am0051")
    outside, unproven = outside_and_unproven(history.permitted, conditions(timeline))
    fit = fit_for_ndf(timeline, ~outside & ~unproven)
    factors, findings = decomposition_factors(plant, timeline, fit, u_n2o)

    overlaps = list(_overlaps(plant, timeline, factors))
    pairing = np.full(len(timeline), -1, dtype=np.int64)
    for index, overlap in enumerate(overlaps):
        pairing[overlap.span] = index
    ndf = np.array([overlap.ndf.ndf_in_force for overlap in overlaps], dtype=float)
    matches = np.array(
        [not changed_composition(o.campaign, history.used, timeline.hours) for o in overlaps], dtype=bool
    )
    procedures = Procedures(
        timeline, history.permitted, plant.regulations, capacity_t, u_flow, u_n2o, pairing, ndf, matches
    )
    excluded = excluded_hours(timeline, settings) | _unsound_hours(timeline, ~outside & ~unproven)
    wanted = timeline.running & ~excluded & ~np.isnan(np.append(ndf, np.nan)[pairing])
    filling = fill_gaps(procedures, wanted, excluded)
    hourly, totals = _apply(procedures, filling, wanted & filling.complete)

    project_fates = first_that_applies(
        (timeline.unknown, HourStatus.MISSING),
        (timeline.stopped, HourStatus.STOPPED),
        (excluded, HourStatus.EXCLUDED),
        (np.isnan(hourly.baseline_n2o_t), HourStatus.MISSING),
        (np.any(list(filling.filled.values()), axis=0), HourStatus.SUBSTITUTED),
        (~hourly.in_range, HourStatus.OUT_OF_RANGE),
    )
    fates = np.where(pairing >= 0, project_fates, fates_of_history(plant, timeline, history))
    years = list(_years(plant, timeline, hourly, fates, gwp, capacity_t))
    findings += history.findings
    findings += campaign_findings(plant, timeline, history, pairing >= 0)
    findings += hour_findings(timeline, filling, hourly.baseline_n2o_t, wanted)
    findings += catalyst_findings(timeline, hourly.baseline_n2o_t - hourly.project_n2o_t, pairing >= 0)
    findings += start_up_findings(timeline, settings, ~np.isnan(hourly.baseline_n2o_t))
    findings += year_findings(plant, timeline, years, filling)
    reductions = [year.reductions_tco2e for year in years if year.reductions_tco2e is not None]
    result = Am0051Result(
        **common_fields("am0051", plant, timeline, fates, findings),
        choices=chosen(
            idle_ammonia=True,
            witnesses=True,
            sound_hours_only=((timeline.abatement_out | timeline.over_range("n2o")) & (pairing >= 0)).any(),
            percentiles=any(bounds.source == "percentiles" for bounds in history.permitted.values()),
            combined_uncertainty=True,
            slip=True,
            flow_by_equation_6=(hourly.complete & np.isnan(filling.values["reactor_gas_flow"])).any(),
            long_gaps_unfilled=True,
            gaps_judged_singly=filling.gaps,
            project_before_regulation=plant.regulations,
            regulation_as_factor=any(rule.limit_t_per_t is None for rule in plant.regulations),
        ),
        gwp=gwp,
        reductions_tco2e=math.fsum(reductions) if reductions else None,
        years=years,
        permitted=history.permitted,
        history=history.campaigns,
        secondary_campaigns=factors,
        pairings=list(_pairings(procedures, overlaps, totals, fates)),
        gaps=filling.gaps,
    )
    return Am0051Calculation(
        plant, timeline, result, fates, history, overlaps, excluded, fit, filling, hourly
    )


def excluded_hours(timeline: PreparedHours, settings: Am0051Settings) -> Mask:
    """The stated periods, the plant's own signals, and the hours on either side of each stop."""
    excluded = (
        timeline.within(*settings.exclude) | timeline.flagged("start_up") | timeline.flagged("shut_down")
    )
    for start, end in zip(*stops(timeline), strict=True):
        # Of a stop over several hours, the first may begin with a shut-down and the last end with a start-up.
        several = int(end - start > 1)
        if settings.shut_down_hours:
            excluded[max(0, start - settings.shut_down_hours) : end - several] = True
        if settings.start_up_hours:
            excluded[start + several : end + settings.start_up_hours] = True
    return excluded


def _unsound_hours(timeline: PreparedHours, in_range: Mask) -> Mask:
    """With abatement out or failing, an hour may earn only what was measured in full."""
    n2o = timeline.column("n2o")
    failing = timeline.bound("n2o") > _FAILING * n2o
    return failing | (timeline.abatement_out & ~in_range & ~np.isnan(n2o))


def _overlaps(plant: Plant, timeline: PreparedHours, factors: list[Ndf]) -> Iterator[Overlap]:
    for campaign in plant.campaigns_as("project"):
        for secondary, ndf in zip(plant.secondary_campaigns, factors, strict=True):
            start_s, end_s = max(campaign.start_s, secondary.start_s), min(campaign.end_s, secondary.end_s)
            if start_s < end_s and (span := timeline.between(start_s, end_s)).start < span.stop:
                yield Overlap(campaign, ndf, span)


def _apply(
    procedures: Procedures, filling: GapFilling, complete: Mask
) -> tuple[Am0051Hours, ProcedureTotals]:
    hours = np.flatnonzero(complete)
    terms: HourlyTerms = procedures.terms(
        hours, {name: column[hours] for name, column in filling.values.items()}
    )
    totals = totals_by(terms, terms.pairing, len(procedures.ndf))
    baseline_t, project_t = procedures.emissions(
        terms, ProcedureTotals._make(total[terms.pairing] for total in totals)
    )

    def spread(values: Floats) -> Floats:
        column = np.full(len(complete), np.nan)
        column[hours] = values
        return column

    hourly = Am0051Hours(
        complete=complete,
        in_range=spread(terms.in_range.astype(float)) == 1,
        flow_nm3_per_h=spread(terms.flow_nm3_per_h),
        primary_n2o_t=spread(terms.primary_n2o_t),
        secondary_n2o_t=spread(terms.secondary_n2o_t),
        allowed_n2o_t=spread(terms.allowed_n2o_t),
        unregulated_n2o_t=spread(baseline_t),
        baseline_n2o_t=spread(np.minimum(baseline_t, terms.allowed_n2o_t)),
        project_n2o_t=spread(project_t),
        acid_t=np.nan_to_num(filling.values["acid_production"]) * procedures.timeline.share,
    )
    return hourly, totals


def _pairings(
    procedures: Procedures, overlaps: list[Overlap], totals: ProcedureTotals, fates: HourStatuses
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
            ef_plant=known(ef_plant[index]),
            slip=known(slip[index]),
            fates=count_statuses(fates[overlap.span]),
        )


def _years(
    plant: Plant,
    timeline: PreparedHours,
    hourly: Am0051Hours,
    fates: HourStatuses,
    gwp: float,
    capacity_t: float,
) -> Iterator[Am0051Year]:
    in_project = timeline.within(*plant.campaigns_as("project"))
    for year, whole in timeline.years.items():
        span = timeline.reported_part(whole)
        if not in_project[span].any():
            continue
        counted = ~np.isnan(hourly.baseline_n2o_t[span])
        acid_t = float(hourly.acid_t[whole].sum()) + acid_outside_data_t(plant, year)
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
            fates=count_statuses(fates[span][in_project[span]]),
            start=timeline.time(span.start),
            end=timeline.time(span.stop),
        )
