"""Each hour's emissions, with substitutes for what was not measured, and each calendar year's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, quotient
from central.calculating.choices import chosen
from central.calculating.hour_status import HourStatus, HourStatuses, first_that_applies
from central.calculating.result import common_fields
from central.calculating.sensitivities import Sensitivities
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methods.eu_ets import equations, gaps
from central.methods.eu_ets.air import AIR_STREAMS, AirFlows, air_of
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues, ratio_of_totals
from central.methods.eu_ets.definition import METHODOLOGY, EuEtsSettings, eu_settings
from central.methods.eu_ets.results import EuEtsResult
from central.methods.eu_ets.substitutes import bases, concentrations, flow_offer, flows
from central.methods.eu_ets.years import year_findings, year_of
from central.plant.model import Plant
from central.plant.names import ALWAYS, Span


@dataclass(frozen=True)
class EuEtsCalculation:
    """The result, and what a report needs to show how it came about."""

    plant: Plant
    timeline: PreparedHours
    result: EuEtsResult
    fates: HourStatuses
    hourly: EuEtsHours
    air_estimates: dict[str, float]
    workings: IntermediateValues | None = None

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        timeline, n2o_t = self.timeline, self.hourly.n2o_t
        tco2e = n2o_t.copy()
        for year in self.result.years:
            tco2e[timeline.years[year.year]] *= year.gwp
        substituted_t = n2o_t * (self.fates == HourStatus.SUBSTITUTED)
        return HourlyTonnes(
            "emissions", timeline.starts, timeline.operating, timeline.acid_t, n2o_t, substituted_t, tco2e
        )

    @cached_property
    def sensitivities(self) -> Sensitivities:
        timeline, hourly = self.timeline, self.hourly
        hour_t = hourly.n2o_mg_nm3 * hourly.flow_nm3_per_h * TONNES_PER_MG
        slopes = {"n2o": -hourly.flow_nm3_per_h * TONNES_PER_MG}
        if self.result.flow_method == "stack":
            slopes["stack_flow"] = -hourly.n2o_mg_nm3 * TONNES_PER_MG
        else:
            slopes |= dict.fromkeys(AIR_STREAMS, -quotient(hour_t, hourly.air_nm3_per_h))
            slopes["o2"] = -hour_t / (100 - timeline.column("o2"))
        by_balance = timeline.running & np.isnan(hourly.measured_flow_nm3_per_h)
        return Sensitivities(
            timeline, timeline.reported.astype(float), hour_t, slopes, {"ammonia_flow": by_balance}
        )


def calculate_eu_ets(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> EuEtsCalculation:
    settings = eu_settings(plant)
    timeline = prepare_hours(plant, hours, period).cut(*METHODOLOGY.rests_on(plant, period))
    spans = {year: span for year, span in timeline.years.items() if timeline.reported[span].any()}
    hourly, workings = _work_out(settings, timeline, spans)
    fates = first_that_applies(
        (~timeline.reported, HourStatus.OUTSIDE),
        (timeline.stopped, HourStatus.STOPPED),
        (np.isnan(hourly.n2o_t), HourStatus.MISSING),
        (timeline.gap("n2o") | np.isnan(hourly.measured_flow_nm3_per_h), HourStatus.SUBSTITUTED),
    )
    years = [year_of(plant, timeline, hourly, workings, fates, year) for year in spans]
    flow_names = _flow_names(settings, timeline, workings.air)
    listed = gaps.list_gaps(timeline, np.isnan(hourly.measured_flow_nm3_per_h), flow_names, hourly.n2o_t)
    listed, findings = gaps.validated(listed, timeline, hourly, workings, years)
    findings += [*workings.air.findings, *_setting_findings(settings)]
    for year in years:
        findings += year_findings(plant, timeline, workings, year, fates)
    findings += gaps.notifications(timeline, ["n2o", *flow_names])
    findings += gaps.long_gap_findings(timeline, ["n2o", *flow_names])
    findings += gaps.surrogate_findings(timeline, hourly, workings)
    result = EuEtsResult(
        **common_fields("eu-ets", plant, timeline, fates, findings),
        choices=chosen(
            idle_ammonia=True,
            witnesses=True,
            flow_by_ammonia=True,
            estimates_by_year=any(workings.air.estimates.values()),
            over_range_unabated=timeline.over_range("n2o").any(),
            surrogates=any(timeline.imported(name).any() for name in ("n2o", *flow_names)),
            agreed_from_start=any(basis.agreed for basis in workings.bases),
            halves_up=True,
        ),
        flow_method=settings.flow,
        years=years,
        gaps=listed,
        report=settings.report,
    )
    return EuEtsCalculation(plant, timeline, result, fates, hourly, workings.air.estimates, workings)


def _work_out(
    settings: EuEtsSettings, timeline: PreparedHours, years: dict[int, slice]
) -> tuple[EuEtsHours, IntermediateValues]:
    air, every = air_of(settings, timeline), list(bases(settings, timeline, years))
    n2o, o2 = concentrations(timeline, every)
    if settings.flow == "air":
        offered = equations.flue_gas_nm3_per_h(air.total_nm3_per_h, o2.used / 100)
        offer = flow_offer(timeline, AIR_STREAMS, offered, air.complete)
        whole = air.complete & ~timeline.gap("o2")
    else:
        whole, stack = ~timeline.gap("stack_flow"), timeline.column("stack_flow")
        offered = np.where(whole, stack, np.fmax(stack, timeline.bound("stack_flow")))
        offer = flow_offer(timeline, ("stack_flow",), offered, whole)
    measured = np.where(timeline.running & whole, offered, np.nan)
    ammonia = np.where(timeline.column("ammonia_flow") > 0, timeline.column("ammonia_flow"), np.nan)
    balance, per_ammonia = np.full(len(timeline), np.nan), {}
    for year, span in years.items():
        ratio = per_ammonia[year] = ratio_of_totals(measured[span], ammonia[span], timeline.share[span])
        balance[span] = ammonia[span] * (np.nan if ratio is None else ratio)
    flow = flows(timeline, offer, balance, settings.substitute_flow_nm3_per_h)
    n2o_t = np.where(timeline.reported, equations.emitted_n2o_t(n2o.used, flow.used, timeline.share), np.nan)
    short_ratio = timeline.on_grid(timeline.hours.short_period_ratio)
    short_t = np.where(np.isnan(measured) | timeline.gap("n2o"), np.nan, n2o_t * (short_ratio - 1))
    if settings.short_periods:
        n2o_t += np.nan_to_num(short_t)
    hourly = EuEtsHours(
        air.total_nm3_per_h,
        air.estimated_nm3_per_h,
        measured,
        timeline.abatement_out,
        flow.used,
        n2o.used,
        n2o_t,
    )
    return hourly, IntermediateValues(air, every, n2o, o2, flow, offer, balance, per_ammonia, short_t)


def _flow_names(settings: EuEtsSettings, timeline: PreparedHours, air: AirFlows) -> list[str]:
    """The instruments whose silence is a gap."""
    if settings.flow == "stack":
        return ["stack_flow"]
    excused = [
        name for name, hours in air.allowed.items() if (hours | ~timeline.gap(name))[timeline.running].all()
    ]
    return [name for name in (*AIR_STREAMS, "o2") if name not in excused]


def _setting_findings(settings: EuEtsSettings) -> Iterator[Finding]:
    if settings.uncertainty is None:
        yield Finding("note", "no_uncertainty", "No [eu_ets.uncertainty] is given, so no tier is shown.")
    if settings.flow == "stack":
        message = (
            "Measured stack flow is used in place of the air balance, which needs the authority's approval."
        )
        yield Finding("note", "stack_flow", message)
    if lacking := settings.report.lacking():
        message = f"The annual report lacks {', '.join(lacking)} (Annex X). Give them under [eu_ets.report]."
        yield Finding("note", "report_incomplete", message)
