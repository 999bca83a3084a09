"""AM0051 from end to end: ranges, NDF, gap filling, procedures A to C, and each year's reductions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from central.calculating.arithmetic import known, runs
from central.calculating.choices import chosen
from central.calculating.fates import Fate, Fates, count_fates, first_that_applies
from central.calculating.gauzes import changed_composition, gauze_findings, gauze_of
from central.calculating.ranges import (
    History,
    conditions,
    derive_history,
    fates_of_history,
    outside_and_unproven,
)
from central.calculating.result import common_fields, crediting_settings, required
from central.calculating.timeline import Timeline, coverage_findings, lay_out
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.values import Hours
from central.methods.am0051 import equations
from central.methods.am0051.definition import Am0051Settings
from central.methods.am0051.gaps import Filling, fill_gaps
from central.methods.am0051.ndf import decomposition_factors, fit_for_ndf
from central.methods.am0051.procedures import Procedures, Terms, Totals, totals_by
from central.methods.am0051.results import Am0051Result, Ndf, Pairing, Year
from central.plant.model import Campaign, Plant
from central.plant.names import Floats, Mask


class Overlap(NamedTuple):
    """One gauze campaign within one secondary campaign."""

    campaign: Campaign
    ndf: Ndf
    span: slice


@dataclass(frozen=True)
class Hourly:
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
    timeline: Timeline
    result: Am0051Result
    fates: Fates
    history: History
    overlaps: list[Overlap]
    excluded: Mask
    fit_for_ndf: Mask
    filling: Filling
    hourly: Hourly

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        timeline, n2o_t = self.timeline, self.hourly.project_n2o_t
        tco2e = (self.hourly.baseline_n2o_t - n2o_t) * self.result.gwp
        for year in self.result.years:
            tco2e[timeline.years[year.year]] *= year.capacity_share
        filled_t = n2o_t * (self.fates == Fate.SUBSTITUTED)
        return HourlyTonnes(
            "reductions", timeline.starts, timeline.operating, self.hourly.acid_t, n2o_t, filled_t, tco2e
        )


def calculate_am0051(plant: Plant, hours: Hours) -> Am0051Calculation:
    settings = required(plant, "am0051", plant.settings(Am0051Settings), "the table [am0051]")
    gwp, capacity_t = crediting_settings(plant, "am0051")
    u_flow, u_n2o = settings.flow_uncertainty_percent / 100, settings.n2o_uncertainty_percent / 100
    timeline = lay_out(plant, hours)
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
        [not changed_composition(o.campaign, history.used, hours) for o in overlaps], dtype=bool
    )
    procedures = Procedures(
        timeline, history.permitted, plant.regulations, capacity_t, u_flow, u_n2o, pairing, ndf, matches
    )
    excluded = excluded_hours(timeline, settings)
    wanted = timeline.running & ~excluded & ~np.isnan(np.append(ndf, np.nan)[pairing])
    filling = fill_gaps(procedures, wanted, excluded)
    hourly, totals = _apply(procedures, filling, wanted & filling.complete)

    project_fates = first_that_applies(
        (timeline.unknown, Fate.MISSING),
        (timeline.stopped, Fate.STOPPED),
        (excluded, Fate.EXCLUDED),
        (np.isnan(hourly.baseline_n2o_t), Fate.MISSING),
        (np.any(list(filling.filled.values()), axis=0), Fate.SUBSTITUTED),
        (~hourly.in_range, Fate.OUT_OF_RANGE),
    )
    fates = np.where(pairing >= 0, project_fates, fates_of_history(plant, timeline, history))
    years = list(_years(plant, timeline, hourly, fates, gwp, capacity_t))
    findings += history.findings
    findings += _campaign_findings(plant, timeline, history, pairing >= 0)
    findings += _hour_findings(timeline, filling, hourly, wanted)
    findings += _year_findings(timeline, years, filling)
    reductions = [year.reductions_tco2e for year in years if year.reductions_tco2e is not None]
    result = Am0051Result(
        **common_fields("am0051", plant, timeline, fates, findings),
        choices=chosen(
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


def excluded_hours(timeline: Timeline, settings: Am0051Settings) -> Mask:
    """The stated periods, and the hours on either side of each stop."""
    excluded = timeline.within(*settings.exclude)
    for start, end in zip(*runs(timeline.stopped), strict=True):
        excluded[max(0, start - settings.shut_down_hours) : start] = True
        excluded[end : end + settings.start_up_hours] = True
    return excluded


def _overlaps(plant: Plant, timeline: Timeline, factors: list[Ndf]) -> Iterator[Overlap]:
    for campaign in plant.campaigns_as("project"):
        for secondary, ndf in zip(plant.secondary_campaigns, factors, strict=True):
            start_s, end_s = max(campaign.start_s, secondary.start_s), min(campaign.end_s, secondary.end_s)
            if start_s < end_s and (span := timeline.between(start_s, end_s)).start < span.stop:
                yield Overlap(campaign, ndf, span)


def _apply(procedures: Procedures, filling: Filling, complete: Mask) -> tuple[Hourly, Totals]:
    hours = np.flatnonzero(complete)
    terms: Terms = procedures.terms(hours, {name: column[hours] for name, column in filling.values.items()})
    totals = totals_by(terms, terms.pairing, len(procedures.ndf))
    baseline_t, project_t = procedures.emissions(
        terms, Totals._make(total[terms.pairing] for total in totals)
    )

    def spread(values: Floats) -> Floats:
        column = np.full(len(complete), np.nan)
        column[hours] = values
        return column

    hourly = Hourly(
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
    procedures: Procedures, overlaps: list[Overlap], totals: Totals, fates: Fates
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
            fates=count_fates(fates[overlap.span]),
        )


def _years(
    plant: Plant, timeline: Timeline, hourly: Hourly, fates: Fates, gwp: float, capacity_t: float
) -> Iterator[Year]:
    in_project = timeline.within(*plant.campaigns_as("project"))
    for year, span in timeline.years.items():
        if not in_project[span].any():
            continue
        counted = ~np.isnan(hourly.baseline_n2o_t[span])
        acid_t = float(hourly.acid_t[span].sum())
        baseline = project = reductions = None
        if counted.any():
            baseline = equations.baseline_tco2e(hourly.baseline_n2o_t[span][counted], gwp)
            project = equations.project_tco2e(hourly.project_n2o_t[span][counted], gwp)
            reductions = equations.reductions_tco2e(baseline, project)
            if acid_t > capacity_t:
                reductions = equations.reductions_beyond_capacity_tco2e(baseline, project, capacity_t, acid_t)
        yield Year(
            year=year,
            baseline_tco2e=baseline,
            project_tco2e=project,
            reductions_tco2e=reductions,
            acid_t=acid_t,
            capacity_share=capacity_t / max(acid_t, capacity_t),
            procedure_a_hours=int((counted & hourly.in_range[span]).sum()),
            procedure_b_hours=int((counted & ~hourly.in_range[span]).sum()),
            regulated_hours=int((hourly.baseline_n2o_t[span] < hourly.unregulated_n2o_t[span]).sum()),
            fates=count_fates(fates[span][in_project[span]]),
        )


def _campaign_findings(plant: Plant, timeline: Timeline, history: History, paired: Mask) -> Iterator[Finding]:
    projects = plant.campaigns_as("project")
    if not projects:
        yield Finding("error", "no_project", 'No campaign has role = "project", so nothing is credited.')
    for campaign in projects:
        yield from coverage_findings(timeline, campaign.name, campaign)
        yield from gauze_findings(campaign, history.used, timeline.hours)
        if changed_composition(campaign, history.used, timeline.hours):
            composition = gauze_of(campaign, timeline.hours).composition
            message = (
                f'Campaign {campaign.name}: the gauze composition, "{composition}", is not a historical one,'
            )
            yield Finding("error", "gauze_changed", message + " so none of its hours is in range.")
    if (bare := timeline.within(*projects) & ~paired & timeline.running).any():
        message = (
            f"No [[secondary_campaign]] covers {timeline.describe(bare)} of the project; they earn nothing."
        )
        yield Finding("warning", "no_secondary_campaign", message)


def _hour_findings(timeline: Timeline, filling: Filling, hourly: Hourly, wanted: Mask) -> Iterator[Finding]:
    for name, filled in filling.filled.items():
        if filled.any():
            yield Finding("note", "gaps_filled", f"{name} is filled in {timeline.describe(filled)}.")
    if (lost := wanted & ~hourly.complete).any():
        names = sorted({gap.name for gap in filling.gaps if gap.filled_hours < gap.hours})
        message = (
            f"Gaps in {', '.join(names)} cannot be filled in {timeline.describe(lost)}, which earn nothing."
        )
        yield Finding(
            "warning", "gaps_unfilled", message + " Only one parameter is filled, for at most 24 hours."
        )
    if (orphans := hourly.complete & np.isnan(hourly.baseline_n2o_t)).any():
        message = (
            f"Procedure B has no in-range hours to draw on for {timeline.describe(orphans)}, which earn "
            "nothing."
        )
        yield Finding("error", "no_hours_in_range", message)


def _year_findings(timeline: Timeline, years: list[Year], filling: Filling) -> Iterator[Finding]:
    uncounted = timeline.running & np.isnan(filling.values["acid_production"])
    for year in years:
        span = timeline.years[year.year]
        if year.reductions_tco2e is None:
            yield Finding("error", "no_result", f"{year.year} has no hour that counts, and so no result.")
        elif year.reductions_tco2e < 0:
            yield Finding(
                "warning", "negative_reductions", f"{year.year}: project emissions exceed the baseline."
            )
        if year.capacity_share < 1:
            message = (
                f"{year.year}: {year.acid_t:,.0f} t of acid exceed design capacity, so the reductions are"
            )
            yield Finding("warning", "beyond_capacity", f"{message} scaled by {year.capacity_share:.5f}.")
        if uncounted[span].any():
            message = f"{year.year}: the production held against capacity leaves out"
            yield Finding(
                "warning", "missing_values", f"{message} {timeline.describe(uncounted[span], span.start)}."
            )
