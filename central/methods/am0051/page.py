"""Builds the AM0051 section of the HTML report: each step's explanation, equations and tables."""

import numpy as np

from central.calculating.arithmetic import none_if_nan
from central.methods.am0051.calculation import Am0051Calculation
from central.methods.am0051.definition import Am0051Settings
from central.methods.am0051.part_time import SIGNIFICANCE
from central.methods.am0051.procedures import PARAMETERS, reactor_flow
from central.methods.am0051.results import Am0051Result, Ndf, Pairing, Sampling
from central.plant.names import UNITS
from central.reports.steps import MethodSection, PlotSeries, ReportStep, ranges_step
from central.reports.tables import (
    FACTOR,
    FINE,
    TONNES,
    WHOLE,
    TableField,
    TextTable,
    cell_text,
    short_time,
    table,
)


def _pairing_label(pairing: Pairing) -> str:
    return f"{pairing.campaign} in {pairing.secondary_campaign}"


def am0051_section(calculation: Am0051Calculation) -> MethodSection:
    """Return the report's steps, plots, emission factors, gaps and hour counts for an AM0051 result."""
    result, timeline, filled = calculation.result, calculation.timeline, calculation.filling.values
    measured = {name: timeline.column(name) for name in PARAMETERS}
    ranges = ["each condition: 2.5th to 97.5th percentile"]
    steps = [
        ranges_step(calculation.plant, timeline, calculation.history, ranges),
        _ndf_step(result),
        _procedure_a_step(calculation),
        _procedure_b_step(result),
    ]
    if result.sampling:
        steps.insert(2, _sampling_step(result))
    if calculation.plant.regulations:
        steps.append(_procedure_c_step(calculation))
    steps.append(_reductions_step(calculation))
    return MethodSection(
        steps=steps,
        series=[
            PlotSeries("N2O under the gauzes", "mg/Nm3", measured["n2o_primary"], filled["n2o_primary"]),
            PlotSeries("N2O after the secondary catalyst", "mg/Nm3", measured["n2o"], filled["n2o"]),
            PlotSeries("Reactor gas flow", "Nm3/h", reactor_flow(measured), reactor_flow(filled)),
        ],
        factors_title="Factors by campaign, over the hours in range",
        factor_names=[_pairing_label(pairing) for pairing in result.pairings],
        factors={
            "baseline": [pairing.ef_plant for pairing in result.pairings],
            "after the catalyst": [_factor_after_catalyst(pairing) for pairing in result.pairings],
        },
        gaps=_gaps_table(result),
        fates=[(_pairing_label(pairing), pairing.fates) for pairing in result.pairings],
    )


def _factor_after_catalyst(pairing: Pairing) -> float | None:
    """Return the t N2O per t of acid that passed the secondary catalyst in the in-range hours."""
    return pairing.secondary_n2o_t / pairing.acid_t if pairing.acid_t else None


def _ndf_hours_text(ndf: Ndf) -> str:
    return "stated" if ndf.hours is None else f"{ndf.hours:g}"


def _ndf_step(result: Am0051Result) -> ReportStep:
    factors = table(
        result.secondary_campaigns,
        TableField("Secondary campaign", "name"),
        TableField("Hours", _ndf_hours_text, "s"),
        TableField("Tail gas (mg/Nm3)", "n2o_mg_nm3", FINE),
        TableField("Uncertainty (mg/Nm3)", "n2o_uncertainty_mg_nm3", FINE),
        TableField("Under gauzes (mg/Nm3)", "n2o_primary_mg_nm3", FINE),
        TableField("Uncertainty (mg/Nm3)", "n2o_primary_uncertainty_mg_nm3", FINE),
        TableField("NDF", "ndf", ".5f"),
        TableField("In force", "ndf_in_force", ".5f"),
    )
    text = (
        "The NDF is measured over at least 24 in-range hours, with a reading every two minutes, before each "
        "secondary catalyst is installed. The lowest so far stays in force."
    )
    for ndf in result.secondary_campaigns:
        if ndf.channel:
            text += f' For {ndf.name}, the tail gas was measured by "{ndf.channel}".'
    return ReportStep(
        "Decomposition factor", text, ["NDF = (w_TG − UNC_TG) / (w_PC + UNC_PC)    (1)"], [factors]
    )


def _sampling_test_text(sampling: Sampling) -> str:
    test = sampling.test
    if not test:
        return "none"
    verdict = "DIFFERS" if test.p_value < SIGNIFICANCE else "same mean"
    return (
        f"{verdict}: {test.difference_percent:+.2g} % at {test.coverage_percent:.3g} % of the time, in "
        f"{test.cycles} cycles (p = {test.p_value:.2g})"
    )


def _sampling_step(result: Am0051Result) -> ReportStep:
    coverage = table(
        result.sampling,
        TableField("Concentration", "name"),
        TableField("Hours", "hours", WHOLE),
        TableField("Mean coverage", "coverage", ".1%"),
        TableField("Hours under 80 %", "part_time_hours", WHOLE),
        TableField("Justification", lambda sampling: sampling.justification or "none"),
        TableField("Test at 95 %", _sampling_test_text),
    )
    text = (
        "An hour needs 8 minutes of data. Part-time sampling needs a justification, and a measurement campaign "
        "which shows that it gives the same mean. The plant file states both."
    )
    return ReportStep("Sampling coverage", text, [], [coverage])


def _procedure_a_step(calculation: Am0051Calculation) -> ReportStep:
    totals = table(
        calculation.result.pairings,
        TableField("Campaigns", _pairing_label),
        TableField("Gauzes match", "gauze_matches"),
        TableField("NDF", "ndf", ".5f"),
        TableField("Σ Q_PC (t N2O)", "primary_n2o_t", TONNES),
        TableField("Σ Q_SC (t N2O)", "secondary_n2o_t", TONNES),
        TableField("Σ P (t acid)", "acid_t", ",.1f"),
    )
    text = (
        "Flows are in Nm3/h, concentrations w in mg/Nm3, and T is the share of the hour that the plant ran."
    )
    if settings := calculation.plant.settings(Am0051Settings):
        text += f" The uncertainty is {settings.flow_uncertainty_percent:g} % for the flow"
        text += f" and {settings.n2o_uncertainty_percent:g} % for N2O."
    equations = [
        "BE = Q_PC × NDF    (4)",
        "Q_PC = Q_RG × (1 − u_flow) × w_PC × (1 − u_N2O) × T × 10⁻⁹    (5)",
        "Q_RG = Q_NH3 × (1 + air / ammonia), where not measured    (6)",
        "PE = Q_SC × (1 + √(u_flow² + u_N2O²))    (11)",
        "Q_SC = Q_RG × w_SC × T × 10⁻⁹    (12)",
    ]
    return ReportStep("Hours in range: procedure A", text, equations, [totals])


def _procedure_b_step(result: Am0051Result) -> ReportStep:
    factors = table(
        result.pairings,
        TableField("Campaigns", _pairing_label),
        TableField("EF of the plant (t/t)", "ef_plant", FACTOR),
        TableField("DE: share not destroyed", "slip", ".5f"),
    )
    equations = [
        "BE = P × min(0.0045, EF_plant)    (7)",
        "EF_plant = NDF × Σ Q_PC / Σ P    (8)",
        "PE = BE × DE    (13)",
        "DE = Σ Q_SC / Σ Q_PC    (14)",
    ]
    text = "The sums are those of the step above: the in-range hours of that gauze and secondary campaign."
    return ReportStep("Hours out of range: procedure B", text, equations, [factors])


def _procedure_c_step(calculation: Am0051Calculation) -> ReportStep:
    rules = table(
        calculation.plant.regulations,
        TableField("From (UTC)", lambda rule: short_time(rule.start.isoformat())),
        TableField("t N2O per t acid", "limit_t_per_t", FACTOR),
        TableField("t N2O a year", "limit_t_per_year", FINE),
        TableField("mg/Nm3", "limit_mg_nm3", FINE),
    )
    text = "From a regulation's date, each hour's baseline is no higher than the regulation allows."
    return ReportStep("Regulation: procedure C", text, ["BE = min(BE, Reg × P)    (9)"], [rules])


def _reductions_step(calculation: Am0051Calculation) -> ReportStep:
    timeline = calculation.timeline

    def total_t(year: int, name: str) -> float | None:
        tonnes = getattr(calculation.hourly, name)[timeline.reported_part(timeline.years[year])]
        if np.isnan(tonnes).all():
            return None
        return none_if_nan(np.nansum(tonnes))

    years = table(
        calculation.result.years,
        TableField("Year", "year"),
        TableField("From (UTC)", lambda year: short_time(year.start)),
        TableField("Until", lambda year: short_time(year.end)),
        TableField("Hours by procedure A", "procedure_a_hours", WHOLE),
        TableField("By B", "procedure_b_hours", WHOLE),
        TableField("Capped by C", "regulated_hours", WHOLE),
        TableField("Σ BE (t N2O)", lambda year: total_t(year.year, "baseline_n2o_t"), TONNES),
        TableField("Σ PE (t N2O)", lambda year: total_t(year.year, "project_n2o_t"), TONNES),
        TableField("P (t acid)", "acid_t", WHOLE),
        TableField("ER (tCO2e)", "reductions_tco2e", WHOLE),
    )
    capacity_t = cell_text(calculation.plant.general.design_capacity_t, WHOLE)
    equations = [
        "BE_y = GWP × Σ BE    (3)",
        "PE_y = GWP × Σ PE    (10)",
        "ER_y = BE_y − PE_y    (15)",
        "ER_y = P_cap / P_y × (BE_y − PE_y), above capacity    (16)",
    ]
    text = f"The GWP is {calculation.result.gwp:g}, and the design capacity {capacity_t} t a calendar year."
    return ReportStep("Reductions", text, equations, [years])


def _gaps_table(result: Am0051Result) -> TextTable:
    return table(
        result.gaps,
        TableField("Parameter", lambda gap: f"{gap.name} ({UNITS[gap.name]})"),
        TableField("Start (UTC)", lambda gap: short_time(gap.start)),
        TableField("Hours", "hours", WHOLE),
        TableField("Filled", "filled_hours", WHOLE),
        TableField("Mean before", "mean_before", FINE),
        TableField("Mean after", "mean_after", FINE),
        TableField("Value used", "value", FINE),
        TableField("Reason", "reason"),
        caption="A gap of up to 24 hours in one parameter takes the mean of the 12 hours before or after it, "
        "whichever yields fewer reductions. None is filled where the plant is not shown to run correctly.",
    )
