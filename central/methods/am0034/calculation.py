"""AM0034 from end to end: ranges, baselines, project campaigns, reductions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from central.calculating.capacity import capacity_findings
from central.calculating.choices import Choice, chosen
from central.calculating.gauzes import changed_composition, gauze_findings, gauze_of
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses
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
from central.findings import Finding
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methods.am0034 import credits, equations
from central.methods.am0034.baseline import judge_baseline, validity_findings, with_gauze_default
from central.methods.am0034.definition import METHODOLOGY, Am0034Settings
from central.methods.am0034.hourly import HourlyShares
from central.methods.am0034.measurement import CampaignMeasurer, MeasuredCampaign, thinness_findings
from central.methods.am0034.results import Am0034Result, Baseline, ProjectCampaign
from central.plant.model import Campaign, Plant
from central.plant.names import ALWAYS, Floats, Span
from config.numbers import format_number


@dataclass(frozen=True)
class Am0034Calculation:
    """The result, and what a report needs to show how it came about."""

    plant: Plant
    timeline: PreparedHours
    result: Am0034Result
    fates: HourStatuses
    history: HistoricalRanges
    measurer: CampaignMeasurer
    measured: dict[str, MeasuredCampaign]  # by campaign; a baseline as cut to the normal length
    credited_acid_t: Floats

    @cached_property
    def _shares(self) -> HourlyShares:
        result = self.result
        return HourlyShares(
            self.plant, self.timeline, self.measured, result.campaigns, self.credited_acid_t, result.gwp
        )

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        return self._shares.tonnes()

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return self._shares.sensitivities()


def calculate_am0034(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> Am0034Calculation:
    return _Ledger(plant, hours, period).close()


class _Ledger:
    """Goes through the campaigns in order, since each project campaign depends on those before it."""

    def __init__(self, plant: Plant, hours: Hours | PreparedHours, period: Span) -> None:
        self.plant = plant
        self.settings = required(plant, "am0034", plant.settings(Am0034Settings), "the table [am0034]")
        self.gwp, self.capacity_t = crediting_settings(plant, "am0034")
        self.timeline = timeline = prepare_hours(plant, hours, period, METHODOLOGY.multiplied(plant))
        self.hours = timeline.hours
        self.history = derive_history(plant, timeline, "am0034")
        self.normal_length_t = self.settings.normal_campaign_length_t or self.history.normal_length_t
        in_doubt = outside_and_unproven(self.history.permitted, conditions(timeline))
        self.measurer = CampaignMeasurer(self.settings, timeline, *in_doubt)
        self.credited_t = credits.creditable_acid_t(
            timeline, self.capacity_t, credits.acid_made_earlier_t(plant, timeline)
        )
        self.findings = list(self.history.findings)
        self.measured: dict[str, MeasuredCampaign] = {}
        self.baselines: dict[str, Baseline] = {}
        self.projects: list[ProjectCampaign] = []
        for campaign in plant.campaigns_as("baseline"):
            self.baselines[campaign.name] = self._baseline(campaign)
        for campaign in plant.campaigns_as("project"):
            self.projects.append(self._project(campaign))

    def _measure(self, campaign: Campaign, length_limit_t: float | None = None) -> MeasuredCampaign:
        measured = self.measured[campaign.name] = self.measurer.measure(campaign, length_limit_t)
        self.findings += self.measurer.findings(measured)
        return measured

    def _baseline(self, campaign: Campaign) -> Baseline:
        earlier = [self.measured[name].campaign for name in self.baselines]
        gauze_default = self._unjustified_gauzes(campaign, [*self.history.used, *earlier])
        measured = self._measure(campaign, self.normal_length_t)
        baseline = judge_baseline(self.measurer, self.history, measured, gauze_default)
        self.findings += validity_findings(baseline)
        return baseline

    def _unjustified_gauzes(self, campaign: Campaign, earlier: list[Campaign]) -> bool:
        self.findings += gauze_findings(campaign, earlier, self.hours)
        if not changed_composition(campaign, earlier, self.hours):
            return False
        composition = gauze_of(campaign, self.hours).composition
        message = f'Campaign {campaign.name}: the gauze composition, "{composition}", is a new one'
        justified = campaign.role == "baseline" and bool(campaign.gauze_justification)
        if justified:
            message += f", for which the verifier must accept this reason: {campaign.gauze_justification}"
        elif campaign.role == "project":
            message += (
                ", so the baseline factor is at most 0.0045. Only a baseline's change can be justified."
            )
        else:
            message += " and no gauze_justification is given, so the baseline factor is at most 0.0045."
        self.findings.append(Finding("warning", "gauze_changed", message))
        return not justified

    def _baselines_for(self, project: Campaign) -> list[Campaign]:
        every = self.plant.campaigns_as("baseline")
        earlier = [baseline for baseline in every if baseline.start_s < project.start_s]
        if every and not earlier:
            message = (
                f"Campaign {project.name} began before any baseline, and is held against {every[0].name}."
            )
            self.findings.append(Finding("warning", "baseline_later", message))
        return earlier or every[:1]

    def _project(self, campaign: Campaign) -> ProjectCampaign:
        measured = self._measure(campaign)
        figures = measured.figures
        entry = ProjectCampaign(
            name=campaign.name,
            n2o_t=figures.n2o_t,
            acid_t=figures.acid_t or None,
            ef=figures.ef,
            measurement=figures,
            fates=count_statuses(measured.fates),
        )
        if figures.ef is None:
            message = (
                f"Campaign {campaign.name} has no factor, so the moving average and the total leave it out."
            )
            self.findings.append(Finding("warning", "left_out", message))
            return entry
        floored = equations.floored_factor(figures.ef, [earlier.ef for earlier in self.projects])
        so_far = [earlier.ef_floored for earlier in self.projects if earlier.ef_floored is not None]
        average = equations.moving_average_factor([*so_far, floored])
        applied = credits.as_stated(equations.applied_factor(floored, average), self.settings.factor_decimals)
        entry = replace(entry, ef_floored=floored, ef_moving_average=average, ef_applied=applied)
        entry = self._with_baseline(entry, campaign)
        if entry.ef_baseline_unregulated is None:
            return entry
        parts = list(
            credits.campaign_credits(
                self.plant, self.timeline, measured.span, figures, credited_t=self.credited_t,
                ef_baseline=entry.ef_baseline_unregulated, ef_applied=applied, gwp=self.gwp,
                capacity_t=self.capacity_t,
            )
        )  # fmt: skip
        entry = replace(
            entry,
            credits=parts,
            ef_baseline=credits.mean_baseline_factor(parts),
            credited_acid_t=math.fsum(part.credited_acid_t for part in parts),
            reductions_tco2e=math.fsum(part.reductions_tco2e for part in parts),
        )
        self._note_limits(entry)
        return entry

    def _with_baseline(self, entry: ProjectCampaign, campaign: Campaign) -> ProjectCampaign:
        baselines = self._baselines_for(campaign)
        limit_t = min(self.normal_length_t or math.inf, entry.measurement.acid_t)
        cuts = [self.measurer.measure(baseline, limit_t).figures for baseline in baselines]
        for cut in cuts:
            self.findings += thinness_findings(cut, f"Baseline {cut.campaign} as cut for {entry.name}")
        gauze_default = bool(baselines) and self._unjustified_gauzes(campaign, baselines)
        gauze_default |= any(self.baselines[baseline.name].gauze_default for baseline in baselines)
        ef = with_gauze_default(min((c.ef for c in cuts if c.ef is not None), default=None), gauze_default)
        stated = None if ef is None else credits.as_stated(ef, self.settings.factor_decimals)
        return replace(
            entry, baseline_measurements=cuts, gauze_default=gauze_default, ef_baseline_unregulated=stated
        )

    def _note_limits(self, entry: ProjectCampaign) -> None:
        at = f"Campaign {entry.name}:"
        reported = self.timeline.reported_part(self.measured[entry.name].span)
        if (excess_t := self.timeline.acid_t[reported].sum() - (entry.credited_acid_t or 0)) > 1e-3:
            message = f"{at} {format_number(excess_t, 1)} t of acid were made beyond design capacity, and earn nothing."
            self.findings.append(Finding("warning", "beyond_capacity", message))
        for part in entry.credits:
            if part.ef_baseline != entry.ef_baseline_unregulated:
                message = (
                    f"{at} from {part.start} a regulation caps the baseline factor at {part.ef_baseline:.6g}."
                )
                self.findings.append(Finding("note", "regulation", message))
        if entry.ef_floored != entry.ef:
            message = f"{at} its factor is raised to {entry.ef_floored:.6g}, the lowest of the first ten."
            self.findings.append(Finding("note", "factor_floored", message))
        if (entry.reductions_tco2e or 0) < 0:
            message = f"{at} the factor applied is above the baseline's, so its reductions are negative."
            self.findings.append(Finding("warning", "negative_reductions", message))

    def close(self) -> Am0034Calculation:
        timeline = self.timeline
        fates = fates_of_history(self.plant, timeline, self.history)
        for measured in self.measured.values():
            fates[measured.span] = measured.fates
        self._note_absences(fates)
        baselines = list(self.baselines.values())
        reductions = [p.reductions_tco2e for p in self.projects if p.reductions_tco2e is not None]
        shares = HourlyShares(self.plant, timeline, self.measured, self.projects, self.credited_t, self.gwp)
        years, acid = list(shares.years()), timeline.column("acid_production")
        self.findings += shares.unabated_findings()
        for year in years:
            credited_t = year.reductions_tco2e / self.gwp
            self.findings += capacity_findings(
                self.plant, timeline, acid, year.year, credited_t, whole_year=False
            )
        result = Am0034Result(
            **common_fields("am0034", self.plant, timeline, fates, self.findings),
            choices=self._choices(),
            edition=self.settings.edition,
            gwp=self.gwp,
            uncertainty_percent=self.settings.overall_uncertainty_percent,
            reductions_tco2e=math.fsum(reductions) if reductions else None,
            permitted=self.history.permitted,
            history=self.history.campaigns,
            normal_campaign_length_t=self.normal_length_t,
            baseline=min(baselines, key=lambda b: math.inf if b.ef is None else b.ef, default=Baseline()),
            baselines=baselines,
            campaigns=self.projects,
            years=years,
        )
        return Am0034Calculation(
            self.plant, timeline, result, fates, self.history, self.measurer, self.measured, self.credited_t
        )

    def _note_absences(self, fates: HourStatuses) -> None:
        timeline, found = self.timeline, self.findings
        if not self.baselines:
            found.append(
                Finding("error", "no_baseline", 'No campaign has role = "baseline", so nothing is credited.')
            )
        if not self.projects:
            found.append(Finding("note", "no_project", 'No campaign has role = "project" yet.'))
        if self.normal_length_t is None and self.baselines:
            message = (
                "No historical campaign shows its production, so the normal length does not cap the baseline."
            )
            found.append(Finding("warning", "no_normal_length", message + " State normal_campaign_length_t."))
        no_production = self.history.hours & np.isnan(timeline.column("acid_production"))
        if self.history.normal_length_t and not self.settings.normal_campaign_length_t:
            says, advice = "History has no production figure in", "Check the normal campaign length."
            found += timeline.findings("warning", "history_incomplete", says, no_production, advice)
        says, gappy = (
            "With the plant running, a value is missing in",
            (fates == HourStatus.MISSING) & timeline.running,
        )
        found += timeline.findings("note", "gaps", says, gappy, "Nothing is substituted.")
        says, stray = (
            "The plant ran outside every campaign in",
            (fates == HourStatus.OUTSIDE) & timeline.running,
        )
        found += timeline.findings("note", "outside_campaigns", says, stray, "They earn nothing.")

    def _choices(self) -> list[Choice]:
        settings = self.settings
        return chosen(
            idle_ammonia=True,
            witnesses=True,
            percentiles=any(bounds.source == "percentiles" for bounds in self.history.permitted.values()),
            flow_mean=settings.flow_average == "mean",
            flow_median=settings.flow_average == "median",
            length_cuts_concentration=True,
            welch=True,
            unproven_hours=True,
            missing_production=True,
            default_never_raises=any(e.gauze_default for e in self.projects)
            or any(b.gauze_default for b in self.baselines.values()),
            justified_baseline_only=any(f.code == "gauze_changed" for f in self.findings),
            period_by_acid=self.timeline.period != ALWAYS,
            lowest_baseline=len(self.baselines) > 1,
            regulation_as_factor=any(rule.limit_t_per_t is None for rule in self.plant.regulations),
            project_keeps_out_of_range=settings.project_out_of_range == "keep",
            project_drops_out_of_range=settings.project_out_of_range == "drop",
            floored_average=True,
            capacity_by_year=True,
            rounded_factors=settings.factor_decimals,
        )
