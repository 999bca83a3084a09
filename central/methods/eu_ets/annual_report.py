"""What Annex X asks of an installation's annual report."""

from datetime import datetime

from central.methods.eu_ets.results import EuEtsResult
from central.reports.steps import ReportStep
from central.reports.tables import FINE, TONNES, WHOLE, TableField, TextTable, table
from config.times import local_text, time_zone

_NOT_GIVEN = "not given"


def particulars(result: EuEtsResult) -> TextTable:
    report, zone = result.report, time_zone(result.time_zone)

    def local(time: datetime) -> str:
        return local_text(time.timestamp(), zone).removesuffix(" 00:00")

    plans = [
        f"{plan.reference}, version {plan.version}, applicable from {local(plan.start)}"
        for plan in sorted(report.monitoring_plans, key=lambda plan: plan.start, reverse=True)
    ]
    changes = [
        f"From {local(change.start)}"
        + (f" until {local(change.end)}" if change.end else "")
        + f": {change.what}"
        + (f" Reason: {change.why}" if change.why else "")
        for change in report.changes
    ]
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
        *(("Change or deviation", change) for change in changes or ["none stated"]),
    ]
    return table(
        rows,
        TableField("Item", lambda row: row[0]),
        TableField("Particulars", lambda row: row[1] or _NOT_GIVEN),
    )


def annual_report(result: EuEtsResult) -> ReportStep:
    rows = sorted([*result.sources, *result.years], key=lambda year: year.year)
    which = [
        TableField("Year", "year"),
        TableField("Source", lambda year: year.source or ("All sources" if result.sources else result.plant)),
    ]
    flows = {"air": "measurement; air balance", "stack": "measurement; stack flow", "": "measurement"}
    emissions = table(
        rows,
        *which,
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("tCO2e", "tco2e", WHOLE),
        TableField("Method", lambda year: flows[year.flow_method]),
        TableField("Tier met", lambda year: "none" if year.tier == 0 else year.tier, ">"),
        TableField("Acid (t)", "acid_t", WHOLE),
        TableField("On surrogates (t N2O)", "substituted_n2o_t", TONNES),
    )
    measurements = table(
        rows,
        *which,
        TableField("Operating (h)", "operating_hours", ",.1f"),
        TableField("Measured in full (h)", "measured_hours", ",.1f"),
        TableField("Mean N2O (mg/Nm3)", "mean_n2o_mg_nm3", FINE),
        TableField("Mean N2O (kg/h)", "mean_kg_per_h", TONNES),
        TableField("Mean flow (Nm3/h)", "mean_flow_nm3_per_h", WHOLE),
        TableField("Flue gas (Nm3)", "flue_gas_nm3", WHOLE),
    )
    text = (
        "Sources are added before rounding, and so are their hours. The mean concentration is the total mass "
        "over the total volume, and the mean flow that volume over the operating hours. Each data gap is "
        "listed below with its reason, times and surrogate."
    )
    return ReportStep("Annual report (Annex X)", text, [], [particulars(result), emissions, measurements])
