"""Builds the tables of the annual emissions report that Annex X of Regulation 2018/2066 requires."""

from datetime import datetime

from central.methods.eu_ets.definition import ReportedChange
from central.methods.eu_ets.results import EuEtsResult, EuEtsYear
from central.reports.steps import ReportStep
from central.reports.tables import FINE, TONNES, WHOLE, TableField, TextTable, table
from config.times import local_text, time_zone

_NOT_GIVEN = "not given"
# By flow method. The total of several sources has no flow method.
_METHOD_LABELS = {"air": "measurement; air balance", "stack": "measurement; stack flow", "": "measurement"}


def tier_label(year: EuEtsYear) -> int | str | None:
    """Return the tier that a year meets, for a table: "none" if it meets no tier, None if not known."""
    return "none" if year.tier == 0 else year.tier


def particulars(result: EuEtsResult) -> TextTable:
    """Return the table of the installation, operator, verifier, monitoring plans and changes."""
    report, zone = result.report, time_zone(result.time_zone)

    def local_time(time: datetime) -> str:
        return local_text(time.timestamp(), zone).removesuffix(" 00:00")

    def describe(change: ReportedChange) -> str:
        text = f"From {local_time(change.start)}"
        if change.end:
            text += f" until {local_time(change.end)}"
        text += f": {change.what}"
        if change.why:
            text += f" Reason: {change.why}"
        return text

    plans = [
        f"{plan.reference}, version {plan.version}, applicable from {local_time(plan.start)}"
        for plan in sorted(report.monitoring_plans, key=lambda plan: plan.start, reverse=True)
    ]
    changes = [describe(change) for change in report.changes]
    rows = [
        ("Installation", result.plant),
        ("Operator", report.operator),
        ("Address", report.address),
        ("Contact", report.contact),
        ("Permit number", report.permit),
        ("Verifier", report.verifier),
        ("Verifier's address", report.verifier_address),
        ("Reporting year", ", ".join(str(year.year) for year in result.years)),
        *(("Monitoring plan", plan) for plan in plans or [""]),
        ("Evidence of homogeneous flow", report.flow_homogeneity),
        *(("Change or deviation", change) for change in changes or ["none stated"]),
    ]
    return table(
        rows,
        TableField("Item", lambda row: row[0]),
        TableField("Particulars", lambda row: row[1] or _NOT_GIVEN),
    )


def annual_report(result: EuEtsResult) -> ReportStep:
    """Return the report's section with the particulars, and each source's emissions and measurements."""
    rows = sorted([*result.sources, *result.years], key=lambda year: year.year)
    total_label = "All sources" if result.sources else result.plant
    row_labels = [TableField("Year", "year"), TableField("Source", lambda year: year.source or total_label)]
    emissions = table(
        rows,
        *row_labels,
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("tCO2e", "tco2e", WHOLE),
        TableField("Method", lambda year: _METHOD_LABELS[year.flow_method]),
        TableField("Tier met", tier_label, ">"),
        TableField("Acid (t)", "acid_t", WHOLE),
        TableField("Substituted (t N2O)", "substituted_n2o_t", TONNES),
    )
    measurements = table(
        rows,
        *row_labels,
        TableField("Operating (h)", "operating_hours", ",.1f"),
        TableField("Fully measured (h)", "measured_hours", ",.1f"),
        TableField("Mean N2O (mg/Nm3)", "mean_n2o_mg_nm3", FINE),
        TableField("Mean N2O (kg/h)", "mean_kg_per_h", TONNES),
        TableField("Mean flow (Nm3/h)", "mean_flow_nm3_per_h", WHOLE),
        TableField("Flue gas (Nm3)", "flue_gas_nm3", WHOLE),
    )
    text = (
        "Sources are added before rounding, and so are their hours. The mean concentration is the total mass "
        "over the total volume, and the mean flow that volume over the operating hours. Each data gap is "
        "listed below with its reason, times and substitute value."
    )
    if result.moisture_basis != "dry":
        text += (
            " Concentrations and flows that were measured in wet gas, with no h2o to dry them, are stated wet. "
            "The tonnes are the same, but Annex IV 16 B.3 asks for dry values."
        )
    return ReportStep("Annual report (Annex X)", text, [], [particulars(result), emissions, measurements])
