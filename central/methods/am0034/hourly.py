"""AM0034 hour by hour: each hour's part in the result, by calendar year, and the hours with no abatement."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG
from central.calculating.sensitivities import Sensitivities
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0034.credits import parts_by_regulation
from central.methods.am0034.measurement import MeasuredCampaign
from central.methods.am0034.results import Am0034Year, ProjectCampaign
from central.plant.model import Plant
from central.plant.names import Floats
from central.plant.value_types import CONDITIONS

_FAILED = 1.5  # times the campaign's concentration
_SETTLING_HOURS = 3  # after a stop, when a sound catalyst is not yet hot
_MATERIAL = 0.002  # of a campaign's reductions


@dataclass(frozen=True)
class HourlyShares:
    """A campaign's N2O is shared out by the time run, and its reductions by the acid credited."""

    plant: Plant
    timeline: PreparedHours
    measured: Mapping[str, MeasuredCampaign]
    projects: Sequence[ProjectCampaign]
    credited_acid_t: Floats
    gwp: float

    @cached_property
    def _factors(self) -> Floats:
        """The baseline's and the applied one, for each hour of a campaign that earns."""
        factors = np.full((2, len(self.timeline)), np.nan)
        for project in self.projects:
            parts = parts_by_regulation(self.plant, self.timeline, self.measured[project.name].span)
            for credit, (span, _) in zip(project.credits, parts, strict=False):
                factors[0, span], factors[1, span] = credit.ef_baseline, project.ef_applied
        return factors

    @cached_property
    def _credited_n2o_t(self) -> Floats:
        credited: Floats = (self._factors[0] - self._factors[1]) * self.credited_acid_t
        return credited

    def tonnes(self) -> HourlyTonnes:
        timeline, n2o_t = self.timeline, np.full(len(self.timeline), np.nan)
        for measured in self.measured.values():
            if measured.figures.n2o_t is not None:
                share = timeline.share[measured.span]
                n2o_t[measured.span] = measured.figures.n2o_t * share / share.sum()
        tco2e = self._credited_n2o_t * self.gwp
        return HourlyTonnes(
            "reductions", timeline.starts, timeline.operating, timeline.acid_t, n2o_t, 0 * n2o_t, tco2e
        )

    def years(self) -> Iterator[Am0034Year]:
        timeline, (baseline, applied) = self.timeline, self._factors
        for year, whole in timeline.years.items():
            span = timeline.reported_part(whole)
            if (earning := ~np.isnan(baseline[span])).any():
                credited_t = self.credited_acid_t[span][earning]
                baseline_tco2e, project_tco2e = (
                    float(ef[span][earning] @ credited_t) * self.gwp for ef in (baseline, applied)
                )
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
        """A baseline's hours count as often as the credited acid holds that campaign's."""
        timeline, (baseline, applied) = self.timeline, self._factors
        n2o, flow, acid = (timeline.column(name) for name in ("n2o", "stack_flow", "acid_production"))
        weight, per_acid = timeline.within(*self.plant.campaigns_as("project")).astype(float), baseline.copy()
        in_baseline = timeline.within(*self.plant.campaigns_as("baseline"))
        credited_t = float(self.credited_acid_t[~np.isnan(baseline)].sum())
        for measured in self.measured.values():
            if measured.campaign.role == "baseline":
                weight[measured.span] = max(1, credited_t / (measured.figures.acid_t or np.inf))
                per_acid[measured.span] = -(measured.figures.ef or 0)
        sign = np.where(in_baseline, TONNES_PER_MG, -TONNES_PER_MG)
        hour_t = np.where(in_baseline, n2o * flow * TONNES_PER_MG, (baseline - applied) * acid)
        slopes = {"n2o": sign * flow, "stack_flow": sign * n2o, "acid_production": per_acid}
        return Sensitivities(timeline, weight, hour_t, slopes, dict.fromkeys(CONDITIONS, in_baseline))

    def unabated_findings(self) -> Iterator[Finding]:
        """Screening drops such hours from a campaign's concentration, while their acid stays credited."""
        timeline, credited_t = self.timeline, np.nan_to_num(self._credited_n2o_t)
        n2o = timeline.column("n2o")
        out = timeline.abatement_out | (timeline.over_range("n2o") & np.isnan(n2o))
        if self.plant.secondary_campaigns:
            out |= ~timeline.within(*self.plant.secondary_campaigns)
        settling = timeline.flagged("start_up") | timeline.flagged("shut_down")
        for hours_ago in range(_SETTLING_HOURS + 1):
            settling[hours_ago:] |= timeline.operating[: max(0, len(timeline) - hours_ago)] < 1
        for project in self.projects:
            measured, level = self.measured[project.name], project.measurement.n2o_mg_nm3
            if level is None or not project.credits:
                continue
            span, earning = measured.span, credited_t[measured.span] > 0
            known = out[span] & earning
            high = (n2o[span] > _FAILED * level) & ~measured.n2o_kept & ~settling[span] & earning & ~known
            per_mg_nm3 = (project.measurement.flow_nm3_per_h or 0) * timeline.share[span] * TONNES_PER_MG
            tonnes = np.where(
                known, credited_t[span], np.minimum((n2o[span] - level) * per_mg_nm3, credited_t[span])
            )
            if tonnes[high].sum() <= _MATERIAL * credited_t[span].sum():
                high[:] = False
            yield from timeline.findings(
                "warning",
                "catalyst_out",
                f"Campaign {project.name}: acid is credited although the catalyst was out, or failing, in",
                known | high,
                "Their reductions cannot be claimed.",
                "n2o",
                tonnes,
                span.start,
            )
