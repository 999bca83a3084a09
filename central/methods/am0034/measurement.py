"""From one campaign's hours to its tonnes of N2O and its factor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TIE, mean_and_sd
from central.calculating.data_findings import coverage_findings
from central.calculating.hour_status import HourStatus, HourStatuses, first_that_applies
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0034 import equations
from central.methods.am0034.definition import Am0034Settings
from central.methods.am0034.results import Measurement, Screening
from central.plant.model import Campaign
from central.plant.names import Floats, Mask
from central.plant.value_types import CONDITIONS


@dataclass(frozen=True)
class MeasuredCampaign:
    """A measurement, and the decision on each of its campaign's hours."""

    campaign: Campaign
    span: slice
    figures: Measurement
    eligible: Mask
    flow_kept: Mask
    n2o_kept: Mask
    fates: HourStatuses


@dataclass(frozen=True)
class CampaignMeasurer:
    settings: Am0034Settings
    timeline: PreparedHours
    outside: Mask
    unproven: Mask

    @cached_property
    def _long_gaps(self) -> dict[str, Mask]:
        return {
            name: self.timeline.long_gaps(self.timeline.gap(name))
            for name in ("n2o", "stack_flow", "acid_production", *CONDITIONS)
        }

    def needs_range(self, campaign: Campaign) -> bool:
        return campaign.role == "baseline" or self.settings.project_out_of_range == "drop"

    def measure(self, campaign: Campaign, length_limit_t: float | None = None) -> MeasuredCampaign:
        timeline, span = self.timeline, self.timeline.span(campaign)
        flow, n2o = timeline.column("stack_flow")[span], timeline.column("n2o")[span]
        no_production = np.isnan(timeline.column("acid_production")[span])
        acid_t = timeline.acid_t[span]
        outside = self.outside[span] & self.needs_range(campaign)
        unproven = self.unproven[span] & self.needs_range(campaign)
        eligible = timeline.running[span] & ~outside & ~unproven
        beyond = np.cumsum(acid_t) > (np.inf if length_limit_t is None else length_limit_t * (1 + TIE))
        flow_screening, flow_kept = _screen(flow, eligible)
        n2o_screening, n2o_kept = _screen(n2o, eligible & ~beyond)

        is_baseline = campaign.role == "baseline"
        operating_h = float(timeline.share[span][~(no_production & is_baseline)].sum())
        made_t = float(acid_t.sum())
        average = np.median if self.settings.flow_average == "median" else np.mean
        mean_flow = float(average(flow[flow_kept])) if flow_kept.any() else None
        mean_n2o = self._concentration(is_baseline, n2o, flow, n2o_kept, flow_kept)
        n2o_t = ef = None
        if mean_flow is not None and mean_n2o is not None and operating_h > 0:
            emitted = equations.baseline_n2o_t if is_baseline else equations.project_n2o_t
            n2o_t = emitted(mean_flow, mean_n2o, operating_h)
        if n2o_t is not None and made_t > 0 and is_baseline:
            ef = equations.baseline_factor(n2o_t, made_t, self.settings.overall_uncertainty_percent)
        elif n2o_t is not None and made_t > 0:
            ef = equations.project_factor(n2o_t, made_t)

        fates = first_that_applies(
            (timeline.unknown[span], HourStatus.MISSING),
            (timeline.stopped[span], HourStatus.STOPPED),
            (outside, HourStatus.OUT_OF_RANGE),
            (unproven | np.isnan(flow) | np.isnan(n2o) | no_production, HourStatus.MISSING),
            (beyond, HourStatus.BEYOND_LENGTH),
            (~(flow_kept & n2o_kept), HourStatus.SCREENED_OUT),
        )
        figures = Measurement(
            campaign.name, length_limit_t, flow_screening, n2o_screening, mean_flow, mean_n2o,
            operating_h, made_t, n2o_t, ef,
        )  # fmt: skip
        return MeasuredCampaign(campaign, span, figures, eligible, flow_kept, n2o_kept, fates)

    def _concentration(
        self, is_baseline: bool, n2o: Floats, flow: Floats, n2o_kept: Mask, flow_kept: Mask
    ) -> float | None:
        if self.settings.edition == "2":
            return float(n2o[n2o_kept].mean()) if n2o_kept.any() else None
        both = n2o_kept & flow_kept
        weighted = equations.baseline_n2o_mg_nm3 if is_baseline else equations.project_n2o_mg_nm3
        return weighted(n2o[both], flow[both]) if flow[both].sum() > 0 else None

    def findings(self, measured: MeasuredCampaign) -> Iterator[Finding]:
        timeline, span, figures = self.timeline, measured.span, measured.figures
        at = f"Campaign {figures.campaign}"
        yield from coverage_findings(timeline, figures.campaign, measured.campaign)
        running = timeline.running[span]
        ranged = [
            name for name in CONDITIONS if name in timeline.values and self.needs_range(measured.campaign)
        ]
        for name in ("n2o", "stack_flow", "acid_production", *ranged):
            mask = np.isnan(timeline.column(name)[span]) & running
            if name in CONDITIONS:
                mask &= self.unproven[span]
            # Lesser gaps are in the list of gaps, and in one note on them all.
            if mask.sum() <= (0 if name == "acid_production" else 0.1 * running.sum()):
                mask &= self._long_gaps[name][span]
            says = f"{at}: {name} is missing, with the plant running, in"
            advice = "The other hours stand for them, and may differ."
            yield from timeline.findings(
                "warning", "missing_values", says, mask, advice, name, offset=span.start
            )
        if span.start < span.stop:
            yield from thinness_findings(figures, at)


def thinness_findings(figures: Measurement, at: str) -> Iterator[Finding]:
    parts = {
        "flow": figures.flow_nm3_per_h,
        "concentration": figures.n2o_mg_nm3,
        "production": figures.acid_t or None,
    }
    if figures.ef is None:
        lacking = " and no ".join(name for name, figure in parts.items() if figure is None)
        yield Finding("error", "no_result", f"{at} has no factor: its usable hours give no {lacking}.")
    elif (fewest := min(figures.flow.kept_hours, figures.n2o.kept_hours)) < 24:
        yield Finding(
            "warning", "thin_data", f"{at}: the factor rests on less than a day of data ({fewest} h)."
        )


def _screen(values: Floats, eligible: Mask) -> tuple[Screening, Mask]:
    """One pass. A lone value has no spread to be judged by, and stays."""
    candidates = eligible & ~np.isnan(values)
    mean, sd = mean_and_sd(values[candidates])
    kept = candidates & equations.survives_screening(values, mean or 0.0, sd or 0.0)
    return Screening(int(candidates.sum()), mean, sd, int(kept.sum())), kept
