"""Builds the EU ETS section of the HTML report: each step's explanation, equations and tables."""

import numpy as np

from central.methods.eu_ets.annual_report import gaps_table, tier_label
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.substitutes import SubstituteSet
from central.reports.steps import MethodSection, PlotSeries, ReportStep
from central.reports.tables import FINE, TONNES, WHOLE, TableField, short_time, table


def eu_ets_section(calculation: EuEtsCalculation) -> MethodSection:
    """Return the report's steps, plots, emission factors, gaps and hour counts for an EU ETS result."""
    result, hourly = calculation.result, calculation.hourly
    by_campaign = _factors_by_campaign(calculation)
    factors = by_campaign or _factors_by_year(calculation)
    factors_title = "Factors by campaign" if by_campaign else "Factors by year"
    return MethodSection(
        steps=[
            _flow_step(calculation),
            _substitutes_step(calculation),
            _emissions_step(calculation),
            _uncertainty_step(calculation),
        ],
        series=[
            PlotSeries("N2O in the stack", "mg/Nm3", calculation.timeline.column("n2o"), hourly.n2o_mg_nm3),
            PlotSeries("Flue gas flow", "Nm3/h", hourly.measured_flow_nm3_per_h, hourly.flow_nm3_per_h),
        ],
        factors_title=factors_title,
        factor_names=list(factors),
        factors={"emitted": list(factors.values())},
        gaps=gaps_table(result),
        fates=[(str(year.year), year.fates) for year in result.years],
        shows_gaps=False,
    )


def _factors_by_year(calculation: EuEtsCalculation) -> dict[str, float | None]:
    """Return each year's t N2O per t of acid."""
    factors = {}
    for year in calculation.result.years:
        factors[str(year.year)] = None if year.kg_per_t_acid is None else year.kg_per_t_acid / 1000
    return factors


def _factors_by_campaign(calculation: EuEtsCalculation) -> dict[str, float | None]:
    """Return each campaign's t N2O per t of acid, over the hours that have both values."""
    timeline, n2o_t = calculation.timeline, calculation.hourly.n2o_t
    both = ~np.isnan(n2o_t + timeline.column("acid_production"))
    factors: dict[str, float | None] = {}
    for campaign in calculation.plant.campaigns:
        hours = both & timeline.within(campaign)
        if acid_t := timeline.acid_t[hours].sum():
            factors[campaign.name] = float(n2o_t[hours].sum() / acid_t)
    return factors


def _mean_air_nm3_per_h(calculation: EuEtsCalculation, year: int) -> float | None:
    span = calculation.timeline.years[year]
    values = calculation.hourly.air_nm3_per_h[span]
    values = values[calculation.timeline.running[span] & ~np.isnan(values)]
    return float(values.mean()) if len(values) else None


def _flow_step(calculation: EuEtsCalculation) -> ReportStep:
    years = calculation.result.years
    flow = TableField("Mean flow (Nm3/h)", "mean_flow_nm3_per_h", WHOLE)
    if calculation.result.flow_method == "stack":
        basis = calculation.result.moisture_basis
        text = f"The plant file chooses the measured stack flow, {basis}, in place of the air balance."
        return ReportStep(
            "Flue gas flow", text, ["V_flue = stack_flow"], [table(years, TableField("Year", "year"), flow)]
        )
    text = "For each hour, dry and at 0 °C and 101.325 kPa (Annex IV, section 16 B.3)."
    for name, estimate in calculation.air_estimates.items():
        text += f" The estimate of {name} is {estimate:,g} Nm3/h."
    if calculation.air_estimates:
        text += " An estimate counts as measured only for streams that together are under 2.5 % of the air."
    means = table(
        years,
        TableField("Year", "year"),
        TableField("Mean air (Nm3/h)", lambda year: _mean_air_nm3_per_h(calculation, year.year), WHOLE),
        TableField("Of which estimated", "estimated_air_share", ".2%"),
        TableField("Mean O2 (%)", "mean_o2_percent", FINE),
        flow,
    )
    equation = "V_flue = (V_prim + V_sec + V_seal) × (1 − 0.2095) / (1 − O2)"
    return ReportStep("Flue gas flow", text, [equation], [means])


def _substitutes_step(calculation: EuEtsCalculation) -> ReportStep:
    intermediate, timeline = calculation.workings, calculation.timeline
    assert intermediate is not None
    substitute_sets, flow_per_ammonia = intermediate.bases, intermediate.flow_nm3_per_t_ammonia

    def source_period(substitutes: SubstituteSet) -> str:
        if not substitutes.agreed:
            return "the year"
        rows = substitutes.drawn_from
        return f"agreed: {short_time(timeline.time(rows.start))} to {short_time(timeline.time(rows.stop))}"

    fields = [TableField("Year", "year")]
    if any(substitutes.agreed for substitutes in substitute_sets):
        fields.append(TableField("Calculated from", source_period))
    fields += [
        TableField("Valid hours", "n2o.hours", WHOLE),
        TableField("Mean (mg/Nm3)", "n2o.mean_mg_nm3", FINE),
        TableField("s", "n2o.sd_mg_nm3", FINE),
        TableField("Substitute (mg/Nm3)", "n2o.value_mg_nm3", FINE),
    ]
    if any(substitutes.unabated.value_mg_nm3 is not None for substitutes in substitute_sets):
        fields.append(TableField("With abatement out (mg/Nm3)", "unabated.value_mg_nm3", FINE))
    if calculation.result.flow_method == "air":
        fields.append(TableField("For O2 (%)", "o2.value_mg_nm3", FINE))
    fields.append(
        TableField("Nm3 per t ammonia", lambda substitutes: flow_per_ammonia[substitutes.year], ",.1f")
    )
    text = (
        "The substitute for a missing concentration is calculated from the year's valid operating hours; "
        "where abatement was out, from the hours in which it was out. If an instrument was above its range, "
        "the substitute is not below the measured lower bound. Substitutes are provisional until the year "
        "ends."
    )
    if eu_settings(calculation.plant).substitute_from == "like_conditions":
        text += " As the plant file asks, the usual substitute leaves out the hours with abatement out."
    equations = ["C_subst = mean + 2 s", "V_subst = ammonia × Σ V_flue / Σ ammonia"]
    return ReportStep("Substitutes", text, equations, [table(substitute_sets, *fields)])


def _emissions_step(calculation: EuEtsCalculation) -> ReportStep:
    fields = [
        TableField("Year", "year"),
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("Of which substituted (t)", "substituted_n2o_t", TONNES),
        TableField("Hours unaccounted for", "unaccounted_hours", WHOLE),
        TableField("Acid (t)", "acid_t", WHOLE),
    ]
    if calculation.timeline.hours.short_period_ratio is not None:
        fields.append(TableField("Shorter periods add (t)", "short_periods_add_n2o_t", "+,.3f"))
    fields += [TableField("GWP", "gwp", "g"), TableField("tCO2e", "tco2e", WHOLE)]
    totals = table(calculation.result.years, *fields)
    text = "C is in mg/Nm3, the flow in Nm3/h, and T is the share of the hour that the plant ran."
    if eu_settings(calculation.plant).short_periods:
        text += " Where an hour was measured in shorter periods, the sum runs over those."
    equations = ["N2O = Σ C × V_flue × T × 10⁻⁹, to three decimals", "CO2e = N2O × GWP, to whole tonnes"]
    return ReportStep("Emissions", text, equations, [totals])


def _uncertainty_step(calculation: EuEtsCalculation) -> ReportStep:
    text = "Tiers 1, 2 and 3 allow 10, 7.5 and 5 %."
    stated = eu_settings(calculation.plant).uncertainty
    if stated is None:
        return ReportStep("Uncertainty", text + " The plant file states no uncertainties.", [], [])
    text += f" The plant file states {stated.n2o_percent:g} % for N2O and {stated.flow_percent:g} % for flow."
    equation = "u = √(u_N2O² + u_flow²)"
    if calculation.result.flow_method == "air":
        text += f" The uncertainty of O2 is {stated.o2_percent_by_volume:g} % by volume."
        equation = "u = √(u_N2O² + u_flow² + (u_O2 / (1 − O2))²)"
    tiers = table(
        calculation.result.years,
        TableField("Year", "year"),
        TableField("Uncertainty (%)", "uncertainty_percent", FINE),
        TableField("Tier met", tier_label, ">"),
    )
    return ReportStep("Uncertainty", text, [equation], [tiers])
