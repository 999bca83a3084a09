"""Calculates one AM0034 campaign's tonnes of N2O and its emission factor from its hourly values.

Flow and concentration are screened for outliers separately. The averages of the remaining values are
multiplied by the operating hours, so a gap needs no substitute value.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TIE_TOLERANCE, mean_and_sd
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

_MINOR_GAP_SHARE = 0.1  # of a campaign's operating hours


@dataclass(frozen=True)
class MeasuredCampaign:
    """A campaign's measurement, with the decisions made on each of its hours. The arrays cover `span`."""

    campaign: Campaign
    span: slice  # the campaign's rows in the prepared hours
    figures: Measurement
    eligible: Mask  # the hours that go into screening
    flow_kept: Mask  # the flows that passed screening
    n2o_kept: Mask  # the concentrations that passed screening
    fates: HourStatuses  # the status of each hour


@dataclass(frozen=True)
class CampaignMeasurer:
    """Measures any campaign of one plant, by equations 1 to 3 (baseline) or 5 to 7 (project)."""

    settings: Am0034Settings
    timeline: PreparedHours
    outside: Mask  # the hours with an operating condition outside its permitted range
    unproven: Mask  # the other hours in which a condition has no value

    @cached_property
    def _long_gaps(self) -> dict[str, Mask]:
        return {
            name: self.timeline.long_gaps(self.timeline.gap(name))
            for name in ("n2o", "stack_flow", "acid_production", *CONDITIONS)
        }

    def needs_range(self, campaign: Campaign) -> bool:
        """Return whether only the hours within the permitted ranges count for this campaign's averages."""
        return campaign.role == "baseline" or self.settings.project_out_of_range == "drop"

    def measure(self, campaign: Campaign, length_limit_t: float | None = None) -> MeasuredCampaign:
        """Return a campaign's N2O and emission factor.

        With `length_limit_t`, concentrations count only until the campaign has made that many tonnes of
        acid. Flow, operating hours and production still cover the whole campaign.
        """
        timeline = self.timeline
        span = timeline.span(campaign)
        flow, n2o = timeline.column("stack_flow")[span], timeline.column("n2o")[span]
        no_production = np.isnan(timeline.column("acid_production")[span])
        acid_t = timeline.acid_t[span]
        is_baseline = campaign.role == "baseline"

        # 1. Select the hours.
        outside = self.outside[span] & self.needs_range(campaign)
        unproven = self.unproven[span] & self.needs_range(campaign)
        eligible = timeline.running[span] & ~outside & ~unproven
        limit_t = np.inf if length_limit_t is None else length_limit_t * (1 + TIE_TOLERANCE)
        beyond_length = np.cumsum(acid_t) > limit_t

        # 2. Screen out the outliers, and average the rest.
        flow_screening, flow_kept = _screen(flow, eligible)
        n2o_screening, n2o_kept = _screen(n2o, eligible & ~beyond_length)
        mean_flow = self._average_flow(flow[flow_kept])
        mean_n2o = self._average_concentration(is_baseline, n2o, flow, n2o_kept, flow_kept)

        # 3. Calculate the N2O and the factor. Time without a production value would inflate a baseline.
        operating_h = float(timeline.share[span][~(no_production & is_baseline)].sum())
        made_t = float(acid_t.sum())
        n2o_t = ef = None
        if mean_flow is not None and mean_n2o is not None and operating_h > 0:
            n2o_equation = equations.baseline_n2o_t if is_baseline else equations.project_n2o_t
            n2o_t = n2o_equation(mean_flow, mean_n2o, operating_h)
            ef = self._emission_factor(is_baseline, n2o_t, made_t)

        # 4. Give each hour its status.
        statuses = first_that_applies(
            (timeline.unknown[span], HourStatus.MISSING),
            (timeline.stopped[span], HourStatus.STOPPED),
            (outside, HourStatus.OUT_OF_RANGE),
            (unproven | np.isnan(flow) | np.isnan(n2o) | no_production, HourStatus.MISSING),
            (beyond_length, HourStatus.BEYOND_LENGTH),
            (~(flow_kept & n2o_kept), HourStatus.SCREENED_OUT),
        )
        measurement = Measurement(
            campaign.name, length_limit_t, flow_screening, n2o_screening, mean_flow, mean_n2o,
            operating_h, made_t, n2o_t, ef,
        )  # fmt: skip
        return MeasuredCampaign(campaign, span, measurement, eligible, flow_kept, n2o_kept, statuses)

    def _average_flow(self, screened_flows: Floats) -> float | None:
        """Return VSG in Nm3/h: the mean or the median, as the settings choose."""
        if not len(screened_flows):
            return None
        if self.settings.flow_average == "median":
            return float(np.median(screened_flows))
        return float(np.mean(screened_flows))

    def _average_concentration(
        self, is_baseline: bool, n2o: Floats, flow: Floats, n2o_kept: Mask, flow_kept: Mask
    ) -> float | None:
        """Return NCSG in mg/Nm3: the plain mean in edition 2, and the flow-weighted mean in 5.1.1."""
        if self.settings.edition == "2":
            return float(n2o[n2o_kept].mean()) if n2o_kept.any() else None
        both_kept = n2o_kept & flow_kept
        if flow[both_kept].sum() > 0:
            weighted_mean = equations.baseline_n2o_mg_nm3 if is_baseline else equations.project_n2o_mg_nm3
            return weighted_mean(n2o[both_kept], flow[both_kept])
        return None

    def _emission_factor(self, is_baseline: bool, n2o_t: float, acid_t: float) -> float | None:
        if acid_t <= 0:
            return None
        if is_baseline:
            return equations.baseline_factor(n2o_t, acid_t, self.settings.overall_uncertainty_percent)
        return equations.project_factor(n2o_t, acid_t)

    def findings(self, measured: MeasuredCampaign) -> Iterator[Finding]:
        """Yield the findings about a campaign's missing values, and about too little usable data."""
        timeline, span, measurement = self.timeline, measured.span, measured.figures
        subject = f"Campaign {measurement.campaign}"
        yield from coverage_findings(timeline, measurement.campaign, measured.campaign)
        running = timeline.running[span]
        names = ["n2o", "stack_flow", "acid_production"]
        if self.needs_range(measured.campaign):
            names += [name for name in CONDITIONS if name in timeline.values]
        for name in names:
            missing = np.isnan(timeline.column(name)[span]) & running
            if name in CONDITIONS:
                missing &= self.unproven[span]
            # If few hours are missing, only long gaps get a warning. Short ones are in the list of gaps, and
            # in one note that covers them all.
            tolerated_hours = 0 if name == "acid_production" else _MINOR_GAP_SHARE * running.sum()
            if missing.sum() <= tolerated_hours:
                missing &= self._long_gaps[name][span]
            opening = f"{subject}: {name} is missing, with the plant running, in"
            advice = "The result is based on the other hours, which may not be representative."
            yield from timeline.findings(
                "warning", "missing_values", opening, missing, advice, name, offset=span.start
            )
        if span.start < span.stop:
            yield from insufficient_data_findings(measurement, subject)


def insufficient_data_findings(figures: Measurement, at: str) -> Iterator[Finding]:
    """Yield an error if a measurement has no factor, or a warning if under 24 hours passed screening.

    `at` is the subject of the message, such as "Campaign P1".
    """
    if figures.ef is None:
        inputs = {
            "flow": figures.flow_nm3_per_h,
            "concentration": figures.n2o_mg_nm3,
            "production": figures.acid_t or None,
        }
        lacking = " and no ".join(name for name, value in inputs.items() if value is None)
        yield Finding("error", "no_result", f"{at} has no factor: its usable hours give no {lacking}.")
        return
    kept_hours = min(figures.flow.kept_hours, figures.n2o.kept_hours)
    if kept_hours < 24:
        message = f"{at}: the factor is based on less than a day of data ({kept_hours} h)."
        yield Finding("warning", "thin_data", message)


def _screen(values: Floats, eligible: Mask) -> tuple[Screening, Mask]:
    """Remove outliers in one pass, and return the statistics and the values that are kept.

    A single value has no standard deviation, and is kept.
    """
    candidates = eligible & ~np.isnan(values)
    mean, sd = mean_and_sd(values[candidates])
    kept = candidates & equations.survives_screening(values, mean or 0.0, sd or 0.0)
    return Screening(int(candidates.sum()), mean, sd, int(kept.sum())), kept
