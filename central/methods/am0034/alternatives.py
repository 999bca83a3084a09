"""Warns where AM0034's rules, as the plant file chooses them, credit more than a stricter reading would.

Each function calculates the reductions again with one thing changed. The result itself follows the text, and
the warning gives the difference in tonnes, so that a verifier can judge it.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0034 import equations
from central.methods.am0034.measurement import CampaignMeasurer, MeasuredCampaign
from central.methods.am0034.results import ProjectCampaign
from central.plant.model import Campaign
from central.plant.names import Mask
from config.numbers import format_number

# An hour is at another load if its flow and its production both differ from their averages by these shares,
# in the same direction. The limit for production is lower, because a shift's total smooths it.
_OTHER_LOAD_FLOW_SHARE = 0.05
_OTHER_LOAD_ACID_SHARE = 0.02
_OTHER_LOAD_MATERIAL_SHARE = 0.005  # of the reductions; start-ups alone give a smaller gain at every plant
_LEAST_TCO2E = 1  # reductions are issued in whole tonnes


@dataclass(frozen=True)
class Alternatives:
    """Compares the project campaigns' reductions with those under stricter readings of the text."""

    measurer: CampaignMeasurer
    measured: Mapping[str, MeasuredCampaign]
    projects: Sequence[ProjectCampaign]
    gwp: float

    @property
    def _timeline(self) -> PreparedHours:
        return self.measurer.timeline

    def repeat_findings(self, repeat: Campaign, opening: str) -> Iterator[Finding]:
        """Ask why a repeated baseline has new gauzes, and give what the default factor would cost."""
        capped = {
            project.name: IPCC_DEFAULT_T_PER_T
            for project in self.projects
            if any(cut.campaign == repeat.name for cut in project.baseline_measurements)
        }
        cost_t = self._reductions_t() - self._reductions_t(baseline_caps=capped)
        cost = "would cost nothing here"
        if cost_t * self.gwp >= _LEAST_TCO2E:
            cost = f"would cost {self._tco2e_text(cost_t)}"
        message = (
            f"{opening}, so the lower of the baselines applies. With no justification, a "
            f"verifier may apply the default factor of 0.0045, which {cost}."
        )
        yield self._warning("gauze_changed", message, self._timeline.within(repeat), cost_t).advising(
            "Give its gauze_justification."
        )

    def out_of_range_findings(self) -> Iterator[Finding]:
        """Warn if project hours outside the permitted ranges earn more by being kept, under edition 2."""
        settings = self.measurer.settings
        if settings.edition != "2" or settings.project_out_of_range == "drop":
            return
        dropping = dataclasses.replace(
            self.measurer,
            settings=replace(settings, project_out_of_range="drop"),
            unproven=np.zeros(len(self._timeline), dtype=bool),
        )
        campaigns = [self.measured[project.name].campaign for project in self.projects]
        hours = self.measurer.outside & self._timeline.running & self._timeline.within(*campaigns)
        if not hours.any():
            return
        factors = {campaign.name: dropping.measure(campaign).figures.ef for campaign in campaigns}
        gain_t = self._reductions_t() - self._reductions_t(project_factors=factors)
        if gain_t * self.gwp >= _LEAST_TCO2E:
            message = (
                f"The project campaigns' averages include {self._timeline.describe(hours)} outside the "
                "permitted ranges. The tables P.1 and P.2 of edition 2 drop such hours, and keeping them earns "
                f"{self._tco2e_text(gain_t)} more."
            )
            yield self._warning("out_of_range_kept", message, hours, gain_t).advising(
                'Justify it, or set project_out_of_range = "drop".'
            )

    def other_load_findings(self) -> Iterator[Finding]:
        """Warn if the reductions gain from hours at another load, whose flows are dropped but time is kept."""
        in_use = {project.name for project in self.projects}
        in_use |= {cut.campaign for project in self.projects for cut in project.baseline_measurements}
        hours = np.zeros(len(self._timeline), dtype=bool)
        scales = {}
        for name in in_use:
            measured = self.measured[name]
            hours[measured.span], scales[name] = self._other_load(measured)
        if not hours.any():
            return
        reductions_t = self._reductions_t()
        gain_t = reductions_t - self._reductions_t(scales=scales)
        if gain_t > max(_OTHER_LOAD_MATERIAL_SHARE * reductions_t, _LEAST_TCO2E / self.gwp):
            message = (
                f"The plant ran at an unusual load in {self._timeline.describe(hours)}. As AM0034 prescribes, "
                "their flows are left out of the average, while their time and acid still count. With the flows "
                f"as measured, the reductions would be {self._tco2e_text(gain_t)} lower. Tell the verifier."
            )
            yield self._warning("load_screened_out", message, hours, gain_t)

    def _other_load(self, measured: MeasuredCampaign) -> tuple[Mask, float]:
        """Return a campaign's hours at another load whose flow was dropped, and the effect of their flows.

        The effect is the campaign's N2O with those flows as measured, divided by its N2O as calculated.
        """
        span, figures = measured.span, measured.figures
        flow, acid = (self._timeline.column(name)[span] for name in ("stack_flow", "acid_production"))
        usual_acid = acid[measured.flow_kept & (acid > 0)]
        if not figures.flow_nm3_per_h or figures.ef is None or not len(usual_acid):
            return np.zeros(len(flow), dtype=bool), 1.0
        flow_change = flow / figures.flow_nm3_per_h - 1
        # A median ignores the flows at another load, whether the screening dropped them or not.
        by_median = self.measurer.settings.flow_average == "median"
        acid_change = acid / (np.median(usual_acid) if by_median else usual_acid.mean()) - 1
        # Production shows whether the load really changed. If not, the flow was rightly dropped as a fault.
        is_real = (np.abs(flow_change) > _OTHER_LOAD_FLOW_SHARE) & (
            acid_change * np.sign(flow_change) > _OTHER_LOAD_ACID_SHARE
        )
        hours = is_real & (~measured.flow_kept | by_median) & self._timeline.running[span]
        changed_h = float(flow_change[hours] @ self._timeline.share[span][hours])
        return hours, 1 + changed_h / figures.operating_hours

    def _reductions_t(
        self,
        scales: Mapping[str, float] = {},
        project_factors: Mapping[str, float | None] = {},
        baseline_caps: Mapping[str, float] = {},
    ) -> float:
        """Return the reductions in t N2O, from unrounded factors.

        All arguments are by campaign name. `scales` multiply a campaign's factor, `project_factors` replace
        it, and `baseline_caps` limit the baseline factor of a project campaign.
        """
        measured_factors: list[float | None] = []
        total_t = 0.0
        for project in self.projects:
            ef = project_factors.get(project.name, project.ef)
            measured_factors.append(ef and ef * scales.get(project.name, 1))
            if ef is None or not project.credits:
                continue
            *_, ef_applied = equations.latest_factors(measured_factors)
            limits = [cut.ef * scales.get(cut.campaign, 1) for cut in project.baseline_measurements if cut.ef]
            if project.gauze_default:
                limits.append(IPCC_DEFAULT_T_PER_T)
            if project.name in baseline_caps:
                limits.append(baseline_caps[project.name])
            for credit in project.credits:
                ef_baseline = min(limits, default=0.0)
                if credit.ef_regulation is not None:
                    ef_baseline = equations.regulated_factor(ef_baseline, credit.ef_regulation)
                total_t += (ef_baseline - ef_applied) * credit.credited_acid_t
        return total_t

    def _tco2e_text(self, n2o_t: float) -> str:
        return f"{format_number(n2o_t * self.gwp, 0)} tCO2e"

    def _warning(self, code: str, message: str, hours: Mask, n2o_t: float) -> Finding:
        """Return one warning for all these hours, with the tonnes of N2O that it affects."""
        rows = np.flatnonzero(hours)
        if not len(rows):
            return Finding("warning", code, message, n2o_t_at_stake=n2o_t)
        start, end = self._timeline.time(rows[0]), self._timeline.time(rows[-1] + 1)
        return Finding("warning", code, message, start, end, len(rows), None, n2o_t)
