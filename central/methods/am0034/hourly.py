"""Distributes AM0034's campaign results over hours, and finds credited hours without abatement.

AM0034 gives one result for each campaign. Totals by day or by calendar year, and the tonnes that a finding
affects, need a result for each hour.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, interpolate_gaps
from central.calculating.sensitivities import Sensitivities
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0034.credits import parts_by_regulation
from central.methods.am0034.measurement import MeasuredCampaign
from central.methods.am0034.results import Am0034Year, ProjectCampaign
from central.plant.model import Plant
from central.plant.names import Floats, Mask
from central.plant.value_types import CONDITIONS

_FAILED_CATALYST_RATIO = 1.5  # N2O above this multiple of the campaign's concentration suggests a failure
_SUDDEN_RATIO = 1.2  # it must also be this multiple of the nearest hours that passed screening,
_CERTAIN_RATIO = 2.0  # unless it is above this multiple of the campaign's concentration
_SETTLING_HOURS = 3  # after a stop, while a healthy catalyst is not yet hot
_MATERIAL_SHARE = 0.002  # of a campaign's reductions; smaller suspected failures are not reported


@dataclass(frozen=True)
class HourlyShares:
    """Distributes each campaign's N2O by operating time, and its reductions by credited acid."""

    plant: Plant
    timeline: PreparedHours
    measured: Mapping[str, MeasuredCampaign]
    projects: Sequence[ProjectCampaign]
    credited_acid_t: Floats
    gwp: float
    replaced: Sequence[str] = ()  # the names of the invalid baselines that no result depends on

    @cached_property
    def _factors(self) -> Floats:
        """Two rows: each hour's baseline factor and applied factor. NaN outside the credited campaigns."""
        factors = np.full((2, len(self.timeline)), np.nan)
        for project in self.projects:
            parts = parts_by_regulation(self.plant, self.timeline, self.measured[project.name].span)
            for credit, (span, _) in zip(project.credits, parts, strict=False):
                factors[0, span], factors[1, span] = credit.ef_baseline, project.ef_applied
        return factors

    @cached_property
    def _credited_n2o_t(self) -> Floats:
        """Each hour's reductions, in t N2O."""
        credited: Floats = (self._factors[0] - self._factors[1]) * self.credited_acid_t
        return credited

    def tonnes(self) -> HourlyTonnes:
        """Return each hour's N2O and reductions. AM0034 substitutes no values."""
        timeline = self.timeline
        n2o_t = np.full(len(timeline), np.nan)
        for measured in self.measured.values():
            if measured.figures.n2o_t is not None:
                share = timeline.share[measured.span]
                n2o_t[measured.span] = measured.figures.n2o_t * share / share.sum()
        tco2e = self._credited_n2o_t * self.gwp
        return HourlyTonnes(
            "reductions", timeline.starts, timeline.operating, timeline.acid_t, n2o_t, 0 * n2o_t, tco2e
        )

    def years(self) -> Iterator[Am0034Year]:
        """Yield the totals of each calendar year that has credited campaigns within the reporting period."""
        timeline = self.timeline
        ef_baseline, ef_applied = self._factors
        for year, whole_year in timeline.years.items():
            span = timeline.reported_part(whole_year)
            earning = ~np.isnan(ef_baseline[span])
            if not earning.any():
                continue
            credited_t = self.credited_acid_t[span][earning]
            baseline_tco2e = float(ef_baseline[span][earning] @ credited_t) * self.gwp
            project_tco2e = float(ef_applied[span][earning] @ credited_t) * self.gwp
            yield Am0034Year(
                year=year,
                start=timeline.time(span.start),
                end=timeline.time(span.stop),
                credited_acid_t=float(credited_t.sum()),
                baseline_tco2e=baseline_tco2e,
                project_tco2e=project_tco2e,
                reductions_tco2e=baseline_tco2e - project_tco2e,
            )

    def sensitivities(self) -> Sensitivities:
        """Return how much the reductions depend on each instrument in each hour.

        A baseline's factor applies to all credited acid. Its hours are therefore weighted by the ratio of
        the credited acid to the baseline's production, and by at least 1.
        """
        timeline = self.timeline
        ef_baseline, ef_applied = self._factors
        n2o, flow, acid = (timeline.column(name) for name in ("n2o", "stack_flow", "acid_production"))
        weight = timeline.within(*self.plant.campaigns_as("project")).astype(float)
        acid_slope = ef_baseline.copy()
        baselines = [one for one in self.plant.campaigns_as("baseline") if one.name not in self.replaced]
        in_baseline = timeline.within(*baselines)
        credited_t = float(self.credited_acid_t[~np.isnan(ef_baseline)].sum())
        for measured in self.measured.values():
            if measured.campaign in baselines:
                weight[measured.span] = max(1, credited_t / (measured.figures.acid_t or np.inf))
                acid_slope[measured.span] = -(measured.figures.ef or 0)
        # More N2O raises the reductions in a baseline, and lowers them in a project campaign.
        signed_t_per_mg = np.where(in_baseline, TONNES_PER_MG, -TONNES_PER_MG)
        hour_t = np.where(in_baseline, n2o * flow * TONNES_PER_MG, (ef_baseline - ef_applied) * acid)
        slopes = {
            "n2o": signed_t_per_mg * flow,
            "stack_flow": signed_t_per_mg * n2o,
            "acid_production": acid_slope,
        }
        return Sensitivities(timeline, weight, hour_t, slopes, dict.fromkeys(CONDITIONS, in_baseline))

    def unabated_findings(self) -> Iterator[Finding]:
        """Warn of credited hours in which the catalyst was out, or seems to have failed.

        Screening drops such hours from a campaign's concentration, while their acid stays credited.
        """
        timeline = self.timeline
        n2o = timeline.column("n2o")
        catalyst_out = self._catalyst_out_hours()
        settling = self._settling_hours()
        for project in self.projects:
            measured = self.measured[project.name]
            mean_mg_nm3 = project.measurement.n2o_mg_nm3
            if mean_mg_nm3 is None or not project.credits:
                continue
            span = measured.span
            credited_t = np.nan_to_num(self._credited_n2o_t[span])
            earning = credited_t > 0
            known_out = catalyst_out[span] & earning
            high_outlier = (n2o[span] > _FAILED_CATALYST_RATIO * mean_mg_nm3) & ~measured.n2o_kept
            # Ageing and weather can reach that level too, but gradually.
            neighbours = interpolate_gaps(np.where(measured.n2o_kept, n2o[span], np.nan))
            high_outlier &= n2o[span] > np.fmin(_SUDDEN_RATIO * neighbours, _CERTAIN_RATIO * mean_mg_nm3)
            suspected = high_outlier & ~settling[span] & earning & ~known_out
            # With the catalyst out, all of an hour's reductions are affected; otherwise only its excess N2O.
            t_per_mg_nm3 = (project.measurement.flow_nm3_per_h or 0) * timeline.share[span] * TONNES_PER_MG
            excess_t = (n2o[span] - mean_mg_nm3) * t_per_mg_nm3
            affected_t = np.where(known_out, credited_t, np.minimum(excess_t, credited_t))
            if affected_t[suspected].sum() <= _MATERIAL_SHARE * credited_t.sum():
                suspected[:] = False
            yield from timeline.findings(
                "warning",
                "catalyst_out",
                f"Campaign {project.name}: acid is credited although the catalyst was out, or failing, in",
                known_out | suspected,
                "Their reductions cannot be claimed.",
                "n2o",
                affected_t,
                span.start,
            )

    def _catalyst_out_hours(self) -> Mask:
        """Return the hours with abatement out, invalid above the N2O range, or in no secondary campaign."""
        timeline = self.timeline
        hours = timeline.abatement_out | (timeline.over_range("n2o") & np.isnan(timeline.column("n2o")))
        if self.plant.secondary_campaigns:
            hours |= ~timeline.within(*self.plant.secondary_campaigns)
        return hours

    def _settling_hours(self) -> Mask:
        """Return the hours of a start-up, shutdown or stop, and those just after a stop."""
        timeline = self.timeline
        settling = timeline.flagged("start_up") | timeline.flagged("shut_down")
        for hours_ago in range(_SETTLING_HOURS + 1):
            settling[hours_ago:] |= timeline.operating[: max(0, len(timeline) - hours_ago)] < 1
        return settling
