"""Builds the AM0034 section of the HTML report: each step's explanation, equations and tables."""

from collections.abc import Sequence

import numpy as np

from central.arrays import runs
from central.calculating.hour_status import HourStatus
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.results import Am0034Result, Baseline, Measurement, ProjectCampaign
from central.methods.am0034.summary import validity_label
from central.plant.names import UNITS
from central.plant.value_types import CONDITIONS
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


def am0034_section(calculation: Am0034Calculation) -> MethodSection:
    """Return the report's steps, plots, emission factors, gaps and hour counts for an AM0034 result."""
    result, timeline = calculation.result, calculation.timeline
    ranges = ["temperature, pressure: 2.5th to 97.5th percentile", "ammonia flow, ratio: up to the maximum"]
    projects = result.campaigns
    campaigns: list[Baseline | ProjectCampaign] = [*result.baselines, *projects]
    return MethodSection(
        steps=[
            ranges_step(calculation.plant, timeline, calculation.history, ranges),
            _screening_step(calculation),
            _baseline_step(result),
            _validity_step(result, calculation.measurer.settings.mean_test),
            _project_step(result),
            _reductions_step(calculation),
        ],
        series=[
            _screened_series(calculation, "N2O in the stack", "n2o", "n2o_kept"),
            _screened_series(calculation, "Stack flow", "stack_flow", "flow_kept"),
        ],
        factors_title="Factors by campaign",
        factor_names=[project.name for project in projects],
        factors={
            "baseline": [project.ef_baseline for project in projects],
            "applied": [project.ef_applied for project in projects],
            "measured": [project.ef for project in projects],
        },
        gaps=_gaps_table(calculation),
        fates=[(campaign.name or "", campaign.fates) for campaign in campaigns],
    )


def _screened_series(calculation: Am0034Calculation, title: str, name: str, kept_field: str) -> PlotSeries:
    """Return the plot of flow or concentration. `kept_field` names its mask in `MeasuredCampaign`.

    The two are screened separately, so one may be used in an hour in which the other is excluded.
    """
    values = calculation.timeline.column(name)
    statuses = calculation.fates.copy()
    for measured in calculation.measured.values():
        statuses[measured.span][getattr(measured, kept_field)] = HourStatus.USED
    return PlotSeries(title, UNITS[name], values, values, statuses)


def _screening_step(calculation: Am0034Calculation) -> ReportStep:
    measurements = [measured.figures for measured in calculation.measured.values()]
    fields = [TableField("Campaign", "campaign")]
    for label, name, unit in (("Flow", "flow", "Nm3/h"), ("N2O", "n2o", "mg/Nm3")):
        fields += [
            TableField(f"{label} hours", f"{name}.hours", WHOLE),
            TableField(f"Mean ({unit})", f"{name}.mean", FINE),
            TableField("s", f"{name}.sd", FINE),
            TableField("Kept", f"{name}.kept_hours", WHOLE),
        ]
    text = (
        "Flow and concentration are screened separately, in one pass. Before that, a baseline's hours out of "
        "range are removed, and so are its concentrations beyond the campaign length."
    )
    return ReportStep("Screening", text, ["keep x where |x − mean| ≤ 1.96 s"], [table(measurements, *fields)])


def _measurements_table(
    rows: Sequence[tuple[str, Measurement]], label_heading: str, *, show_cut: bool
) -> TextTable:
    """Return a table with a row for each (label, measurement). `show_cut` adds the length limit."""
    leading_fields = [TableField(label_heading, lambda row: row[0])]
    if show_cut:
        leading_fields.append(TableField("Cut at (t)", lambda row: row[1].length_limit_t, WHOLE))
    return table(
        rows,
        *leading_fields,
        TableField("VSG (Nm3/h)", lambda row: row[1].flow_nm3_per_h, FINE),
        TableField("NCSG (mg/Nm3)", lambda row: row[1].n2o_mg_nm3, FINE),
        TableField("OH (h)", lambda row: row[1].operating_hours, ",.1f"),
        TableField("N2O (t)", lambda row: row[1].n2o_t, TONNES),
        TableField("NAP (t)", lambda row: row[1].acid_t, ",.1f"),
        TableField("EF (t/t)", lambda row: row[1].ef, FACTOR),
    )


def _concentration_equation(result: Am0034Result, number: int) -> str:
    if result.edition == "2":
        return "NCSG = mean of the screened concentrations"
    return f"NCSG = Σ(NCSG_x × VSG_x) / Σ VSG_x    ({number})"


def _baseline_step(result: Am0034Result) -> ReportStep:
    rows = [
        (f"{baseline.name}, normal length", baseline.measurement)
        for baseline in result.baselines
        if baseline.measurement
    ]
    for project in result.campaigns:
        rows += [(f"{cut.campaign}, for {project.name}", cut) for cut in project.baseline_measurements]
    text = (
        "VSG is the stack flow, NCSG its N2O, OH the operating hours and NAP the acid made. "
        f"The uncertainty UNC is {result.uncertainty_percent:g} %. The normal campaign length is "
        f"{cell_text(result.normal_campaign_length_t, WHOLE)} t. A shorter project campaign cuts the baseline's "
        "concentrations to its own length. Equations are numbered as in CM-013-V01."
    )
    equations = [
        "BE_BC = VSG × NCSG × OH × 10⁻⁹    (1)",
        "EF_BL = (1 − UNC / 100) × BE_BC / NAP    (2)",
        _concentration_equation(result, 3),
    ]
    return ReportStep(
        "Baseline factor", text, equations, [_measurements_table(rows, "Baseline", show_cut=True)]
    )


def _validity_step(result: Am0034Result, mean_test: str) -> ReportStep:
    validity = table(
        result.baselines,
        TableField("Baseline", "name"),
        TableField("Operating time out of range", "out_of_range_share", ".1%"),
        TableField("Shown to be in range", "in_range_share", ".1%"),
        TableField("Standing", validity_label),
        TableField("Replaced by", lambda baseline: baseline.replaced_by or ""),
    )
    tests = table(
        [(baseline.name, test) for baseline in result.baselines for test in baseline.mean_tests],
        TableField("Baseline", lambda row: row[0]),
        TableField("Condition", lambda row: f"{row[1].name} ({UNITS[row[1].name]})"),
        TableField("Baseline mean", lambda row: row[1].baseline_mean, ",.7g"),
        TableField("Historical mean", lambda row: row[1].historical_mean, ",.7g"),
        TableField("p", lambda row: row[1].p_value, ".3g"),
        TableField("Differs", lambda row: row[1].differs),
    )
    text = (
        "A baseline is invalid unless half its time is shown to be in range, or if a mean differs (p < 0.05). "
        "A valid repeat replaces it."
    )
    equation = "t = (mean_BL − mean_hist) / √(s_BL² / n_BL + s_hist² / n_hist)"
    if mean_test == "batch_means":
        text += (
            " V is the variance of a series' mean, from the means of its batches, and at least s² / n. The "
            "baseline has five batches. Those of history are about as long as the baseline, and at least five. "
            "H = V_hist × n_hist / n_BL is the variance that history predicts for the baseline."
        )
        equation = "t = (mean_BL − mean_hist) / √(max(H, min(V_BL, 4 H), s_BL² / n_BL) + V_hist)"
    return ReportStep("Validity of the baseline", text, [equation], [validity, tests])


def _project_step(result: Am0034Result) -> ReportStep:
    factors = table(
        result.campaigns,
        TableField("Campaign", "name"),
        TableField("EF (t/t)", "ef", FACTOR),
        TableField("Floored", "ef_floored", FACTOR),
        TableField("Moving average", "ef_moving_average", FACTOR),
        TableField("Applied", "ef_applied", FACTOR),
    )
    equations = [
        "PE_n = VSG × NCSG × OH × 10⁻⁹    (5)",
        _concentration_equation(result, 6),
        "EF_n = PE_n / NAP_n    (7)",
        "EF_ma = (EF_1 + … + EF_n) / n    (8)",
        "EF_p = max(EF_n, EF_ma)    (9)",
    ]
    measured = _measurements_table(
        [(project.name, project.measurement) for project in result.campaigns], "Campaign", show_cut=False
    )
    text = "From the eleventh campaign, a factor is no lower than the lowest of the first ten."
    return ReportStep("Project factors", text, equations, [measured, factors])


def _reductions_step(calculation: Am0034Calculation) -> ReportStep:
    result = calculation.result
    parts = table(
        [(project, credit) for project in result.campaigns for credit in project.credits],
        TableField("Campaign", lambda row: row[0].name),
        TableField("From (UTC)", lambda row: short_time(row[1].start)),
        TableField("Gauze default", lambda row: row[0].gauze_default),
        TableField("Regulation (t/t)", lambda row: row[1].ef_regulation, FACTOR),
        TableField("EF baseline", lambda row: row[1].ef_baseline, FACTOR),
        TableField("EF applied", lambda row: row[0].ef_applied, FACTOR),
        TableField("Credited acid (t)", lambda row: row[1].credited_acid_t, ",.1f"),
        TableField("ER (tCO2e)", lambda row: row[1].reductions_tco2e, WHOLE),
    )
    capacity_t = cell_text(calculation.plant.general.design_capacity_t, WHOLE)
    text = (
        f"The GWP is {result.gwp:g}. Acid is credited up to the design capacity, {capacity_t} t a "
        "calendar year."
    )
    equations = ["EF_BL = min(EF_BL, EF_reg)    (4)", "ER = (EF_BL − EF_p) × NAP × GWP    (10)"]
    return ReportStep("Reductions", text, equations, [parts])


def _gaps_table(calculation: Am0034Calculation) -> TextTable:
    """Return a table of the periods in which a value is missing, with the reasons."""
    timeline = calculation.timeline
    names = [
        name for name in ("n2o", "stack_flow", "acid_production", *CONDITIONS) if name in timeline.values
    ]
    reasons = {name: timeline.reasons(name) for name in names}

    def describe_causes(start: int, end: int) -> str:
        running = timeline.running[start:end]
        causes: set[str] = set()
        for name in names:
            missing = running & np.isnan(timeline.values[name][start:end])
            causes.update(f"{name}: {reason or 'no value'}" for reason in reasons[name][start:end][missing])
        listed = sorted(causes)
        if not running.all():
            listed.append("no record")
        return "; ".join(listed)

    return table(
        np.column_stack(runs(calculation.fates == HourStatus.MISSING)).tolist(),
        TableField("Start (UTC)", lambda gap: short_time(timeline.time(gap[0]))),
        TableField("End (UTC)", lambda gap: short_time(timeline.time(gap[1]))),
        TableField("Hours", lambda gap: gap[1] - gap[0], WHOLE),
        TableField("Reason", lambda gap: describe_causes(*gap)),
        caption="Nothing is substituted: a missing value is left out of its campaign's average.",
    )
