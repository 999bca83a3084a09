"""AM0034's steps, as the page shows them."""

from collections.abc import Sequence

import numpy as np

from central.arrays import runs
from central.calculating.hour_status import HourStatus
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0034.results import Am0034Result, Measurement
from central.plant.names import UNITS
from central.plant.value_types import CONDITIONS
from central.reports.steps import MethodSection, PlotSeries, ReportStep, ranges_step
from central.reports.tables import FACTOR, FINE, TONNES, WHOLE, TableField, TextTable, moment, shown, table


def am0034_account(calculation: Am0034Calculation) -> MethodSection:
    result, timeline = calculation.result, calculation.timeline
    ranges = ["temperature, pressure: 2.5th to 97.5th percentile", "ammonia flow, ratio: up to the maximum"]
    projects = result.campaigns
    return MethodSection(
        steps=[
            ranges_step(calculation.plant, timeline, calculation.history, ranges),
            _screening(calculation),
            _baseline(result),
            _validity(result),
            _project(result),
            _reductions(calculation),
        ],
        series=[
            _series(calculation, "N2O in the stack", "n2o", "n2o_kept"),
            _series(calculation, "Stack flow", "stack_flow", "flow_kept"),
        ],
        factors_title="Factors by campaign",
        factor_names=[project.name for project in projects],
        factors={
            "baseline": [project.ef_baseline for project in projects],
            "applied": [project.ef_applied for project in projects],
            "measured": [project.ef for project in projects],
        },
        gaps=_gaps(calculation),
        fates=[(b.name or "", b.fates) for b in result.baselines] + [(p.name, p.fates) for p in projects],
    )


def _series(calculation: Am0034Calculation, title: str, name: str, kept: str) -> PlotSeries:
    """Each series is screened by itself, so a value may be used in an hour that lost the other."""
    values, fates = calculation.timeline.column(name), calculation.fates.copy()
    for measured in calculation.measured.values():
        fates[measured.span][getattr(measured, kept)] = HourStatus.USED
    return PlotSeries(title, UNITS[name], values, values, fates)


def _screening(calculation: Am0034Calculation) -> ReportStep:
    figures = [measured.figures for measured in calculation.measured.values()]
    fields = [TableField("Campaign", "campaign")]
    for label, name, unit in (("Flow", "flow", "Nm3/h"), ("N2O", "n2o", "mg/Nm3")):
        fields += [
            TableField(f"{label} hours", f"{name}.hours", WHOLE),
            TableField(f"Mean ({unit})", f"{name}.mean", FINE),
            TableField("s", f"{name}.sd", FINE),
            TableField("Kept", f"{name}.kept_hours", WHOLE),
        ]
    text = (
        "Flow and concentration are screened apart, in one pass. Before that, a baseline loses its hours out "
        "of range, and its concentrations beyond the campaign length."
    )
    return ReportStep("Screening", text, ["keep x where |x − mean| ≤ 1.96 s"], [table(figures, *fields)])


def _measurements(rows: Sequence[tuple[str, Measurement]], first: str, *, cut: bool) -> TextTable:
    return table(
        rows,
        TableField(first, lambda row: row[0]),
        *([TableField("Cut at (t)", lambda row: row[1].length_limit_t, WHOLE)] if cut else []),
        TableField("VSG (Nm3/h)", lambda row: row[1].flow_nm3_per_h, FINE),
        TableField("NCSG (mg/Nm3)", lambda row: row[1].n2o_mg_nm3, FINE),
        TableField("OH (h)", lambda row: row[1].operating_hours, ",.1f"),
        TableField("N2O (t)", lambda row: row[1].n2o_t, TONNES),
        TableField("NAP (t)", lambda row: row[1].acid_t, ",.1f"),
        TableField("EF (t/t)", lambda row: row[1].ef, FACTOR),
    )


def _concentration(result: Am0034Result, number: int) -> str:
    if result.edition == "2":
        return "NCSG = mean of the screened concentrations"
    return f"NCSG = Σ(NCSG_x × VSG_x) / Σ VSG_x    ({number})"


def _baseline(result: Am0034Result) -> ReportStep:
    rows = [(f"{b.name}, normal length", b.measurement) for b in result.baselines if b.measurement]
    rows += [
        (f"{cut.campaign}, for {p.name}", cut) for p in result.campaigns for cut in p.baseline_measurements
    ]
    text = (
        "VSG is the stack flow, NCSG its N2O, OH the operating hours and NAP the acid made. "
        f"The uncertainty UNC is {result.uncertainty_percent:g} %. The normal campaign length is "
        f"{shown(result.normal_campaign_length_t, WHOLE)} t. A shorter project campaign cuts the baseline's "
        "concentrations to its own length. Equations are numbered as in CM-013-V01."
    )
    equations = [
        "BE_BC = VSG × NCSG × OH × 10⁻⁹    (1)",
        "EF_BL = (1 − UNC / 100) × BE_BC / NAP    (2)",
        _concentration(result, 3),
    ]
    return ReportStep("Baseline factor", text, equations, [_measurements(rows, "Baseline", cut=True)])


def _validity(result: Am0034Result) -> ReportStep:
    standing = table(
        result.baselines,
        TableField("Baseline", "name"),
        TableField("Operating time out of range", "out_of_range_share", ".1%"),
        TableField("Valid", "valid"),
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
        "A baseline is invalid with more than half its time out of range, or where a mean differs (p < 0.05)."
    )
    equation = "t = (mean_BL − mean_hist) / √(s_BL² / n_BL + s_hist² / n_hist)"
    return ReportStep("Validity of the baseline", text, [equation], [standing, tests])


def _project(result: Am0034Result) -> ReportStep:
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
        _concentration(result, 6),
        "EF_n = PE_n / NAP_n    (7)",
        "EF_ma = (EF_1 + … + EF_n) / n    (8)",
        "EF_p = max(EF_n, EF_ma)    (9)",
    ]
    measured = _measurements([(p.name, p.measurement) for p in result.campaigns], "Campaign", cut=False)
    text = "From the eleventh campaign, a factor is no lower than the lowest of the first ten."
    return ReportStep("Project factors", text, equations, [measured, factors])


def _reductions(calculation: Am0034Calculation) -> ReportStep:
    result = calculation.result
    parts = table(
        [(project, credit) for project in result.campaigns for credit in project.credits],
        TableField("Campaign", lambda row: row[0].name),
        TableField("From (UTC)", lambda row: moment(row[1].start)),
        TableField("Gauze default", lambda row: row[0].gauze_default),
        TableField("Regulation (t/t)", lambda row: row[1].ef_regulation, FACTOR),
        TableField("EF baseline", lambda row: row[1].ef_baseline, FACTOR),
        TableField("EF applied", lambda row: row[0].ef_applied, FACTOR),
        TableField("Credited acid (t)", lambda row: row[1].credited_acid_t, ",.1f"),
        TableField("ER (tCO2e)", lambda row: row[1].reductions_tco2e, WHOLE),
    )
    capacity_t = shown(calculation.plant.general.design_capacity_t, WHOLE)
    text = (
        f"The GWP is {result.gwp:g}. Acid is credited up to the design capacity, {capacity_t} t a "
        "calendar year."
    )
    equations = ["EF_BL = min(EF_BL, EF_reg)    (4)", "ER = (EF_BL − EF_p) × NAP × GWP    (10)"]
    return ReportStep("Reductions", text, equations, [parts])


def _gaps(calculation: Am0034Calculation) -> TextTable:
    timeline = calculation.timeline
    names = [
        name for name in ("n2o", "stack_flow", "acid_production", *CONDITIONS) if name in timeline.values
    ]
    reasons = {name: timeline.reasons(name) for name in names}

    def why(start: int, end: int) -> str:
        running = timeline.running[start:end]
        causes = {
            f"{name}: {reason or 'no value'}"
            for name in names
            for reason in reasons[name][start:end][running & np.isnan(timeline.values[name][start:end])]
        }
        return "; ".join(sorted(causes) + ["no record"] * (not running.all()))

    return table(
        np.column_stack(runs(calculation.fates == HourStatus.MISSING)).tolist(),
        TableField("Start (UTC)", lambda run: moment(timeline.time(run[0]))),
        TableField("End (UTC)", lambda run: moment(timeline.time(run[1]))),
        TableField("Hours", lambda run: run[1] - run[0], WHOLE),
        TableField("Reason", lambda run: why(*run)),
        caption="Nothing is substituted: a missing value is left out of its campaign's average.",
    )
