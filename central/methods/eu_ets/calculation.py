"""The EU ETS calculation: from hourly values to each calendar year's N2O emissions.

Each operating hour emits concentration × flue gas flow × operating time. The flow comes from the air balance,
or from a stack flow meter if the plant file chooses that. `calculate_eu_ets` lists the stages.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from central.calculating.arithmetic import TONNES_PER_MG, quotient
from central.calculating.choices import applicable_choices
from central.calculating.hour_status import HourStatus, HourStatuses, first_that_applies
from central.calculating.result import common_fields
from central.calculating.sensitivities import Sensitivities
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methods.eu_ets import equations, gaps
from central.methods.eu_ets.air import AIR_STREAMS, AirFlows, total_air_flows
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues, ratio_of_totals
from central.methods.eu_ets.definition import METHODOLOGY, EuEtsSettings, eu_settings
from central.methods.eu_ets.results import EuEtsResult
from central.methods.eu_ets.substitutes import (
    fill_concentrations,
    fill_flows,
    flow_candidate,
    yearly_substitute_sets,
)
from central.methods.eu_ets.years import year_findings, year_result
from central.plant.model import Plant
from central.plant.names import ALWAYS, Floats, Span


@dataclass(frozen=True)
class EuEtsCalculation:
    """An EU ETS result for one emission source, with the intermediate values that the reports show."""

    plant: Plant
    timeline: PreparedHours
    result: EuEtsResult
    fates: HourStatuses  # the status of each hour
    hourly: EuEtsHours
    air_estimates: dict[str, float]  # by air stream, in Nm3/h
    workings: IntermediateValues | None = None

    @cached_property
    def tonnes(self) -> HourlyTonnes:
        """Each hour's emissions, unrounded, with the GWP of its year."""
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
        """How much the emissions depend on each instrument in each hour."""
        timeline, hourly = self.timeline, self.hourly
        hour_t = hourly.n2o_mg_nm3 * hourly.flow_nm3_per_h * TONNES_PER_MG
        # The slopes are negative, because a higher reading is against the operator.
        slopes = {"n2o": -hourly.flow_nm3_per_h * TONNES_PER_MG}
        if self.result.flow_method == "stack":
            slopes["stack_flow"] = -hourly.n2o_mg_nm3 * TONNES_PER_MG
        else:
            slopes |= dict.fromkeys(AIR_STREAMS, -quotient(hour_t, hourly.air_nm3_per_h))
            slopes["o2"] = -hour_t / (100 - timeline.column("o2"))
        by_balance = timeline.running & np.isnan(hourly.measured_flow_nm3_per_h)
        return Sensitivities(
            timeline,
            timeline.reported.astype(float),
            hour_t,
            slopes,
            {"ammonia_flow": by_balance},
            is_product=True,
        )


def calculate_eu_ets(plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS) -> EuEtsCalculation:
    """Calculate one source's N2O emissions under the EU ETS, for each calendar year within `period`."""
    settings = eu_settings(plant)

    # 1. Prepare the hours of the period, and of any agreed period that its substitute values come from.
    timeline = prepare_hours(plant, hours, period).cut(*METHODOLOGY.rests_on(plant, period))
    year_spans = {year: span for year, span in timeline.years.items() if timeline.reported[span].any()}

    # 2. Calculate each hour's emissions, with substitute values where needed (Articles 43 to 45).
    hourly, intermediate = _calculate_hours(settings, timeline, year_spans)
    no_measured_flow = np.isnan(hourly.measured_flow_nm3_per_h)
    statuses = first_that_applies(
        (~timeline.reported, HourStatus.OUTSIDE),
        (timeline.stopped, HourStatus.STOPPED),
        (np.isnan(hourly.n2o_t), HourStatus.MISSING),
        (timeline.gap("n2o") | no_measured_flow, HourStatus.SUBSTITUTED),
    )

    # 3. Add up each calendar year, and convert it to CO2e.
    years = [year_result(plant, timeline, hourly, intermediate, statuses, year) for year in year_spans]

    # 4. List the data gaps (Annex X), and validate each substitute flow (Article 45(4)).
    flow_names = _required_flow_instruments(settings, timeline, intermediate.air)
    data_gaps = gaps.list_gaps(timeline, no_measured_flow, flow_names, hourly.n2o_t)
    data_gaps, findings = gaps.describe_and_validate_substitutes(
        data_gaps, timeline, hourly, intermediate, years
    )

    # 5. Collect the other findings, and assemble the result.
    findings += [*intermediate.air.findings, *_setting_findings(settings)]
    for year in years:
        findings += year_findings(plant, timeline, intermediate, year, statuses)
    findings += gaps.notification_findings(timeline, ["n2o", *flow_names])
    findings += gaps.long_gap_findings(timeline, ["n2o", *flow_names])
    findings += gaps.low_import_findings(timeline, hourly, intermediate)
    findings += gaps.high_substitute_findings(settings, timeline, hourly, intermediate)
    result = EuEtsResult(
        **common_fields("eu-ets", plant, timeline, statuses, findings),
        choices=applicable_choices(
            idle_ammonia=True,
            witnesses=True,
            flow_by_ammonia=True,
            estimates_by_year=any(intermediate.air.estimates.values()),
            over_range_unabated=timeline.over_range("n2o").any(),
            surrogates=any(timeline.imported(name).any() for name in ("n2o", *flow_names)),
            agreed_from_start=any(substitutes.agreed for substitutes in intermediate.bases),
            halves_up=True,
        ),
        flow_method=settings.flow,
        years=years,
        gaps=data_gaps,
        report=settings.report,
    )
    return EuEtsCalculation(
        plant, timeline, result, statuses, hourly, intermediate.air.estimates, intermediate
    )


def _calculate_hours(
    settings: EuEtsSettings, timeline: PreparedHours, years: dict[int, slice]
) -> tuple[EuEtsHours, IntermediateValues]:
    """Return each hour's concentration, flow and tonnes of N2O, and the values that led to them."""
    # 1. Fill the gaps in the N2O and O2 concentrations (Article 45(3)).
    substitute_sets = list(yearly_substitute_sets(settings, timeline, years))
    n2o, o2 = fill_concentrations(timeline, substitute_sets)

    # 2. Take the flue gas flow from the air balance, or from the stack flow meter.
    air = total_air_flows(settings, timeline)
    if settings.flow == "air":
        candidate_flow = equations.flue_gas_nm3_per_h(air.total_nm3_per_h, o2.used / 100)
        candidate = flow_candidate(timeline, AIR_STREAMS, candidate_flow, air.complete)
        fully_measured = air.complete & ~timeline.gap("o2")
    else:
        fully_measured = ~timeline.gap("stack_flow")
        stack_flow = timeline.column("stack_flow")
        candidate_flow = np.where(
            fully_measured, stack_flow, np.fmax(stack_flow, timeline.bound("stack_flow"))
        )
        candidate = flow_candidate(timeline, ("stack_flow",), candidate_flow, fully_measured)
    measured_flow = np.where(timeline.running & fully_measured, candidate_flow, np.nan)

    # 3. Fill the gaps in the flow from the ammonia balance (Article 45(4)).
    balance, flow_per_ammonia = _ammonia_balance(timeline, measured_flow, years)
    flow = fill_flows(timeline, candidate, balance, settings.substitute_flow_nm3_per_h)

    # 4. Multiply. In fully measured hours, also find what a sum over shorter periods adds (Article 44(1)).
    n2o_t = np.where(timeline.reported, equations.emitted_n2o_t(n2o.used, flow.used, timeline.share), np.nan)
    short_ratio = timeline.on_grid(timeline.hours.short_period_ratio)
    short_periods_t = np.where(
        np.isnan(measured_flow) | timeline.gap("n2o"), np.nan, n2o_t * (short_ratio - 1)
    )
    if settings.short_periods:
        n2o_t += np.nan_to_num(short_periods_t)

    hourly = EuEtsHours(
        air.total_nm3_per_h,
        air.estimated_nm3_per_h,
        measured_flow,
        timeline.abatement_out,
        flow.used,
        n2o.used,
        n2o_t,
    )
    return hourly, IntermediateValues(
        air, substitute_sets, n2o, o2, flow, candidate, balance, flow_per_ammonia, short_periods_t
    )


def _ammonia_balance(
    timeline: PreparedHours, measured_flow: Floats, years: dict[int, slice]
) -> tuple[Floats, dict[int, float | None]]:
    """Return each hour's flue gas flow in Nm3/h as estimated from its ammonia flow, and each year's ratio.

    The ratio is the year's measured Nm3 of flue gas per tonne of ammonia.
    """
    ammonia = np.where(timeline.column("ammonia_flow") > 0, timeline.column("ammonia_flow"), np.nan)
    balance = np.full(len(timeline), np.nan)
    ratios = {}
    for year, span in years.items():
        ratio = ratio_of_totals(measured_flow[span], ammonia[span], timeline.share[span])
        ratios[year] = ratio
        if ratio is not None:
            balance[span] = ammonia[span] * ratio
    return balance, ratios


def _required_flow_instruments(settings: EuEtsSettings, timeline: PreparedHours, air: AirFlows) -> list[str]:
    """Return the instruments behind the flow whose missing values count as data gaps."""
    if settings.flow == "stack":
        return ["stack_flow"]
    measured_or_estimated = [
        name for name, hours in air.allowed.items() if (hours | ~timeline.gap(name))[timeline.running].all()
    ]
    return [name for name in (*AIR_STREAMS, "o2") if name not in measured_or_estimated]


def _setting_findings(settings: EuEtsSettings) -> Iterator[Finding]:
    """Yield notes about missing settings, and about a choice that needs the authority's approval."""
    if settings.uncertainty is None:
        yield Finding("note", "no_uncertainty", "No [eu_ets.uncertainty] is given, so no tier is shown.")
    if settings.flow == "stack":
        message = (
            "Measured stack flow is used in place of the air balance, which needs the authority's approval."
        )
        yield Finding("note", "stack_flow", message)
    if lacking := settings.report.lacking():
        message = f"The annual report lacks {', '.join(lacking)} (Annex X)."
        yield Finding("note", "report_incomplete", message).advising("Give them under [eu_ets.report].")
