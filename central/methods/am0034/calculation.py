"""The AM0034 calculation: from hourly values to each project campaign's emission reductions.

Campaigns are calculated in order of time, baselines first, because a project campaign's applied factor
depends on the campaigns before it. `calculate_am0034` lists the stages.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from central.calculating.capacity import capacity_findings
from central.calculating.choices import Choice, applicable_choices
from central.calculating.gauzes import changed_composition, gauze_findings, gauze_of
from central.calculating.hour_status import HourStatus, HourStatuses, count_statuses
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
from central.findings import Finding
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methods.am0034 import credits, equations
from central.methods.am0034.alternatives import Alternatives
from central.methods.am0034.baseline import (
    evaluate_baseline,
    validity_findings,
    with_gauze_default,
    with_replacements,
)
from central.methods.am0034.definition import METHODOLOGY, Am0034Settings
from central.methods.am0034.hourly import HourlyShares
from central.methods.am0034.measurement import CampaignMeasurer, MeasuredCampaign, insufficient_data_findings
from central.methods.am0034.results import Am0034Result, Baseline, ProjectCampaign
from central.plant.model import Campaign, Plant
from central.plant.names import ALWAYS, Floats, Span
from config.numbers import format_number


@dataclass(frozen=True)
class Am0034Calculation:
    """An AM0034 result, with the intermediate values that the reports show."""

    plant: Plant
    timeline: PreparedHours
    result: Am0034Result
    fates: HourStatuses  # the status of each hour
    history: HistoricalRanges
    measurer: CampaignMeasurer
    measured: dict[str, MeasuredCampaign]  # by campaign name; a baseline is cut to the normal length
    credited_acid_t: Floats  # each hour's acid within design capacity

    @cached_property
    def _shares(self) -> HourlyShares:
        result = self.result
        replaced = [baseline.name or "" for baseline in result.baselines if baseline.replaced_by]
        return HourlyShares(
            self.plant,
            self.timeline,
            self.measured,
            result.campaigns,
            self.credited_acid_t,
            result.gwp,
            replaced,
        )

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        """The campaigns' N2O and reductions, distributed over their hours."""
        return self._shares.tonnes()

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """How much the reductions depend on each instrument in each hour."""
        return self._shares.sensitivities()


def calculate_am0034(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> Am0034Calculation:
    """Calculate the emission reductions of a plant's project campaigns by AM0034.

    Emission factors always come from whole campaigns. Only the acid made within `period` is credited.
    """
    # 1. Prepare the hours, and derive the permitted ranges and the normal campaign length from history.
    calculator = _CampaignCalculator(plant, hours, period)
    # 2. Calculate each baseline's emission factor (equations 1 to 3), and replace the invalid ones.
    calculator.add_baselines()
    # 3. Calculate each project campaign's emission factor and reductions (equations 4 to 10).
    for campaign in plant.campaigns_as("project"):
        calculator.add_project(campaign)
    # 4. Add up the reductions, in total and by calendar year, and collect the findings.
    return calculator.finish()


class _CampaignCalculator:
    """Calculates one campaign after another, and collects their results and findings."""

    def __init__(self, plant: Plant, hours: Hours | PreparedHours, period: Span) -> None:
        self.plant = plant
        self.settings = required(plant, "am0034", plant.settings(Am0034Settings), "the table [am0034]")
        self.gwp, self.capacity_t = crediting_settings(plant, "am0034")
        self.timeline = timeline = prepare_hours(plant, hours, period, METHODOLOGY.multiplied(plant))
        self.hours = timeline.hours
        self.history = derive_history(plant, timeline, "am0034")
        self.normal_length_t = self.settings.normal_campaign_length_t or self.history.normal_length_t
        outside, unproven = out_of_range_and_incomplete(self.history.permitted, conditions(timeline))
        self.measurer = CampaignMeasurer(self.settings, timeline, outside, unproven)
        self.credited_t = credits.creditable_acid_t(
            timeline, self.capacity_t, credits.acid_made_earlier_t(plant, timeline)
        )
        self.findings = list(self.history.findings)
        self.measured: dict[str, MeasuredCampaign] = {}
        self.baselines: dict[str, Baseline] = {}
        self.projects: list[ProjectCampaign] = []
        self._unjustified_repeats: list[Campaign] = []  # baselines that were repeated for new gauzes

    def add_baselines(self) -> None:
        """Measure each baseline campaign, cut to the normal length, and check its validity and its gauzes."""
        for campaign in self.plant.campaigns_as("baseline"):
            self.measured[campaign.name] = self.measurer.measure(campaign, self.normal_length_t)
        evaluated = [evaluate_baseline(self.measurer, self.history, one) for one in self.measured.values()]
        for baseline, measured in zip(with_replacements(evaluated), self.measured.values(), strict=True):
            if not baseline.replaced_by:
                gauze_default = self._baseline_takes_default(measured.campaign)
                ef = with_gauze_default(baseline.ef, gauze_default)
                baseline = replace(baseline, ef=ef, gauze_default=gauze_default)
                self.findings += self.measurer.findings(measured)
            self.findings += validity_findings(baseline)
            self.baselines[measured.campaign.name] = baseline

    def add_project(self, campaign: Campaign) -> None:
        """Calculate the next project campaign. All baselines must have been added."""
        earlier_count = len(self.findings)
        self.projects.append(self._calculate_project(campaign))
        if not self.timeline.is_in_period(campaign):  # its findings belong in the report on its own period
            del self.findings[earlier_count:]

    def _baselines_in_use(self) -> list[Campaign]:
        """Return the baselines added so far, without those that were replaced."""
        names = [name for name, baseline in self.baselines.items() if not baseline.replaced_by]
        return [self.measured[name].campaign for name in names]

    def _has_new_alloy(self, campaign: Campaign, earlier: list[Campaign]) -> bool:
        """Return whether none of the earlier campaigns used this alloy, and add the gauzes' other findings."""
        tolerance = self.plant.general.gauze_tolerance_percent
        self.findings += gauze_findings(campaign, earlier, self.hours, tolerance)
        return bool(changed_composition(campaign, earlier, self.hours, tolerance))

    def _new_alloy_text(self, campaign: Campaign) -> str:
        composition = gauze_of(campaign, self.hours).composition
        return f'Campaign {campaign.name}: the gauze composition, "{composition}", is a new one'

    def _baseline_takes_default(self, campaign: Campaign) -> bool:
        """Return whether a baseline's factor is capped at the default, for a new and unjustified alloy.

        A baseline that is repeated for new gauzes is not capped, because the lower of the two applies.
        """
        earlier = self._baselines_in_use()
        if not self._has_new_alloy(campaign, [*self.history.used, *earlier]):
            return False
        justification = self._justification(campaign)
        if earlier and not justification:
            self._unjustified_repeats.append(campaign)
            return False
        message = self._new_alloy_text(campaign)
        if justification:
            message += f", for which the verifier must accept this reason: {justification}"
        else:
            message += " and no gauze_justification is given, so the baseline factor is at most 0.0045."
        self.findings.append(Finding("warning", "gauze_changed", message))
        return not justification

    def _justification(self, campaign: Campaign) -> str:
        """Return why a baseline's alloy is justified. A reason given for another baseline on it counts too."""
        tolerance = self.plant.general.gauze_tolerance_percent
        reasons = [
            other.gauze_justification
            for other in (campaign, *self.plant.campaigns_as("baseline"))
            if changed_composition(campaign, [other], self.hours, tolerance) is False
        ]
        return next(filter(None, reasons), "")

    def _project_takes_default(self, campaign: Campaign, baselines: list[Campaign]) -> bool:
        """Return whether a project campaign's baseline factor is capped at the default."""
        if baselines and self._has_new_alloy(campaign, baselines):
            message = (
                f"{self._new_alloy_text(campaign)}, so the baseline factor is at most 0.0045. Only a baseline "
                "on the new gauzes can lift this limit."
            )
            self.findings.append(Finding("warning", "gauze_changed", message))
            return True
        return any(self.baselines[baseline.name].gauze_default for baseline in baselines)

    def _baselines_for(self, project: Campaign) -> list[Campaign]:
        """Return the baselines that began before a project campaign, or else the first baseline.

        A baseline that was replaced is represented by its repeat, even if that came later.
        """
        baselines = self.plant.campaigns_as("baseline")
        earlier = [baseline for baseline in baselines if baseline.start_s < project.start_s] or baselines[:1]
        names = {self.baselines[baseline.name].replaced_by or baseline.name for baseline in earlier}
        chosen = [baseline for baseline in baselines if baseline.name in names]
        for baseline in chosen:
            if baseline.start_s >= project.start_s:
                message = f"Campaign {project.name} is compared with {baseline.name}, which began after it."
                self.findings.append(Finding("warning", "baseline_later", message))
        return chosen

    def _calculate_project(self, campaign: Campaign) -> ProjectCampaign:
        """Return a project campaign's result, filled in as far as the data allow."""
        measured = self.measured[campaign.name] = self.measurer.measure(campaign)
        self.findings += self.measurer.findings(measured)
        measurement = measured.figures
        project = ProjectCampaign(
            name=campaign.name,
            n2o_t=measurement.n2o_t,
            acid_t=measurement.acid_t or None,
            ef=measurement.ef,
            measurement=measurement,
            fates=count_statuses(measured.fates),
        )
        if measurement.ef is None:
            message = (
                f"Campaign {campaign.name} has no factor, so the moving average and the total leave it out."
            )
            self.findings.append(Finding("warning", "left_out", message))
            return project

        # The factor to apply is the higher of this campaign's and the moving average (equations 8 and 9).
        measured_factors = [*(earlier.ef for earlier in self.projects), measurement.ef]
        floored, average, applied = equations.latest_factors(measured_factors)
        applied = credits.rounded_factor(applied, self.settings.factor_decimals)
        project = replace(project, ef_floored=floored, ef_moving_average=average, ef_applied=applied)

        project = self._with_baseline_factor(project, campaign)
        if project.ef_baseline_unregulated is None:
            return project

        # The campaign is split wherever a regulation comes into force (equations 4 and 10).
        parts = list(
            credits.campaign_credits(
                self.plant, self.timeline, measured.span, measurement, credited_t=self.credited_t,
                ef_baseline=project.ef_baseline_unregulated, ef_applied=applied, gwp=self.gwp,
                capacity_t=self.capacity_t,
            )
        )  # fmt: skip
        project = replace(
            project,
            credits=parts,
            ef_baseline=credits.mean_baseline_factor(parts),
            credited_acid_t=math.fsum(part.credited_acid_t for part in parts),
            reductions_tco2e=math.fsum(part.reductions_tco2e for part in parts),
        )
        self._add_limit_findings(project)
        return project

    def _with_baseline_factor(self, project: ProjectCampaign, campaign: Campaign) -> ProjectCampaign:
        """Return the project campaign with the lowest factor of its baselines, before any regulation.

        Each baseline is measured again, cut to the shorter of the normal length and this campaign's length.
        """
        baselines = self._baselines_for(campaign)
        limit_t = min(self.normal_length_t or math.inf, project.measurement.acid_t)
        cut_baselines = [self.measurer.measure(baseline, limit_t).figures for baseline in baselines]
        for cut in cut_baselines:
            self.findings += insufficient_data_findings(
                cut, f"Baseline {cut.campaign} as cut for {project.name}"
            )
        gauze_default = self._project_takes_default(campaign, baselines)
        lowest_ef = min((cut.ef for cut in cut_baselines if cut.ef is not None), default=None)
        ef = with_gauze_default(lowest_ef, gauze_default)
        if ef is not None:
            ef = credits.rounded_factor(ef, self.settings.factor_decimals)
        return replace(
            project,
            baseline_measurements=cut_baselines,
            gauze_default=gauze_default,
            ef_baseline_unregulated=ef,
        )

    def _add_limit_findings(self, project: ProjectCampaign) -> None:
        """Report where capacity, a regulation or the floor limits the reductions, or they are negative."""
        prefix = f"Campaign {project.name}:"
        reported = self.timeline.reported_part(self.measured[project.name].span)
        excess_t = self.timeline.acid_t[reported].sum() - (project.credited_acid_t or 0)
        if excess_t > 1e-3:
            message = (
                f"{prefix} {format_number(excess_t, 1)} t of acid were made beyond design capacity, and earn "
                "nothing."
            )
            self.findings.append(Finding("warning", "beyond_capacity", message))
        for part in project.credits:
            if part.ef_baseline != project.ef_baseline_unregulated:
                message = (
                    f"{prefix} from {part.start} a regulation caps the baseline factor at "
                    f"{part.ef_baseline:.6g} t N2O/t HNO3."
                )
                self.findings.append(Finding("note", "regulation", message))
        if project.ef_floored != project.ef:
            message = (
                f"{prefix} its factor is raised to {project.ef_floored:.6g} t N2O/t HNO3, the lowest of the "
                "first ten campaigns."
            )
            self.findings.append(Finding("note", "factor_floored", message))
        if (project.reductions_tco2e or 0) < 0:
            message = f"{prefix} the factor applied is above the baseline's, so its reductions are negative."
            self.findings.append(Finding("warning", "negative_reductions", message))

    def finish(self) -> Am0034Calculation:
        """Return the whole calculation, after all campaigns have been added."""
        timeline = self.timeline
        statuses = statuses_of_history(self.plant, timeline, self.history)
        for measured in self.measured.values():
            statuses[measured.span] = measured.fates
        self._add_missing_data_findings(statuses)
        baselines = list(self.baselines.values())
        in_use = [baseline for baseline in baselines if not baseline.replaced_by]
        reductions = [
            project.reductions_tco2e for project in self.projects if project.reductions_tco2e is not None
        ]
        total_tco2e = math.fsum(reductions) if reductions else None
        shares = HourlyShares(self.plant, timeline, self.measured, self.projects, self.credited_t, self.gwp)
        years = list(shares.years())
        acid = timeline.column("acid_production")
        self.findings += shares.unabated_findings()
        self._add_alternative_findings()
        for year in years:
            credited_t = year.reductions_tco2e / self.gwp
            self.findings += capacity_findings(
                self.plant, timeline, acid, year.year, credited_t, whole_year=False
            )
        result = Am0034Result(
            **common_fields("am0034", self.plant, timeline, statuses, self.findings),
            choices=self._choices(),
            edition=self.settings.edition,
            gwp=self.gwp,
            uncertainty_percent=self.settings.overall_uncertainty_percent,
            reductions_tco2e=total_tco2e,
            permitted=self.history.permitted,
            history=self.history.campaigns,
            normal_campaign_length_t=self.normal_length_t,
            baseline=min(in_use, key=_factor_or_infinity, default=Baseline()),
            baselines=baselines,
            campaigns=self.projects,
            years=years,
        )
        return Am0034Calculation(
            self.plant,
            timeline,
            result,
            statuses,
            self.history,
            self.measurer,
            self.measured,
            self.credited_t,
        )

    def _add_alternative_findings(self) -> None:
        """Report where a stricter reading of the text would give fewer reductions."""
        alternatives = Alternatives(self.measurer, self.measured, self.projects, self.gwp)
        for repeat in self._unjustified_repeats:
            self.findings += alternatives.repeat_findings(repeat, self._new_alloy_text(repeat))
        self.findings += alternatives.out_of_range_findings()
        self.findings += alternatives.other_load_findings()

    def _add_missing_data_findings(self, statuses: HourStatuses) -> None:
        """Report missing campaigns, missing values, and operating hours outside every campaign."""
        timeline = self.timeline
        if not self.baselines:
            message = 'No campaign has role = "baseline", so nothing is credited.'
            self.findings.append(Finding("error", "no_baseline", message))
        if not self.projects:
            self.findings.append(Finding("note", "no_project", 'No campaign has role = "project" yet.'))
        if self.normal_length_t is None and self.baselines:
            message = (
                "No historical campaign shows its production, so the normal length does not cap the baseline."
            )
            self.findings.append(
                Finding("warning", "no_normal_length", message).advising("State normal_campaign_length_t.")
            )
        if self.history.normal_length_t and not self.settings.normal_campaign_length_t:
            self.findings += timeline.findings(
                "warning",
                "history_incomplete",
                "The historical campaigns have no production value in",
                self.history.hours & np.isnan(timeline.column("acid_production")),
                action="Check the normal campaign length.",
            )
        self.findings += timeline.findings(
            "note",
            "gaps",
            "With the plant running, a value is missing in",
            (statuses == HourStatus.MISSING) & timeline.running,
            "Nothing is substituted.",
        )
        self.findings += timeline.findings(
            "note",
            "outside_campaigns",
            "The plant ran outside every campaign in",
            (statuses == HourStatus.OUTSIDE) & timeline.running,
            "They earn nothing.",
        )

    def _choices(self) -> list[Choice]:
        """Return the interpretations of the methodology's text that this result depends on."""
        settings = self.settings
        return applicable_choices(
            idle_ammonia=True,
            witnesses=True,
            percentiles=any(bounds.source == "percentiles" for bounds in self.history.permitted.values()),
            flow_mean=settings.flow_average == "mean",
            flow_median=settings.flow_average == "median",
            length_cuts_concentration=True,
            welch=settings.mean_test == "hourly",
            batch_means=settings.mean_test == "batch_means",
            conditions_held=self.plant.general.conditions_hold_hours > 1,
            unproven_hours=True,
            missing_production=True,
            default_never_raises=any(project.gauze_default for project in self.projects)
            or any(baseline.gauze_default for baseline in self.baselines.values()),
            justified_baseline_only=any(finding.code == "gauze_changed" for finding in self.findings),
            period_by_acid=self.timeline.period != ALWAYS,
            lowest_baseline=len(self.baselines) > 1,
            repeat_needs_no_default=self._unjustified_repeats,
            regulation_as_factor=any(rule.limit_t_per_t is None for rule in self.plant.regulations),
            project_keeps_out_of_range=settings.project_out_of_range == "keep",
            project_drops_out_of_range=settings.project_out_of_range == "drop",
            floored_average=True,
            capacity_by_year=True,
            rounded_factors=settings.factor_decimals,
        )


def _factor_or_infinity(baseline: Baseline) -> float:
    """Return a sort key that puts baselines without a factor last."""
    return math.inf if baseline.ef is None else baseline.ef
