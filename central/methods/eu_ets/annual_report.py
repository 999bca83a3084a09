"""What Annex X asks of an installation's annual report."""

from datetime import datetime

from central.methods.eu_ets.results import EuEtsResult
from central.reports.steps import Step
from central.reports.tables import FINE, TONNES, WHOLE, Field, Table, table
from config.times import local_text, time_zone

_NOT_GIVEN = "not given"


def particulars(result: EuEtsResult) -> Table:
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
        rows, Field("Item", lambda row: row[0]), Field("Particulars", lambda row: row[1] or _NOT_GIVEN)
    )


def annual_report(result: EuEtsResult) -> Step:
    rows = sorted([*result.sources, *result.years], key=lambda year: year.year)
    which = [
        Field("Year", "year"),
        Field("Source", lambda year: year.source or ("All sources" if result.sources else result.plant)),
    ]
    flows = {"air": "measurement; air balance", "stack": "measurement; stack flow", "": "measurement"}
    emissions = table(
        rows,
        *which,
        Field("N2O (t)", "n2o_t", TONNES),
        Field("tCO2e", "tco2e", WHOLE),
        Field("Method", lambda year: flows[year.flow_method]),
        Field("Tier met", lambda year: "none" if year.tier == 0 else year.tier, ">"),
        Field("Acid (t)", "acid_t", WHOLE),
        Field("On surrogates (t N2O)", "substituted_n2o_t", TONNES),
    )
    measurements = table(
        rows,
        *which,
        Field("Operating (h)", "operating_hours", ",.1f"),
        Field("Measured in full (h)", "measured_hours", ",.1f"),
        Field("Mean N2O (mg/Nm3)", "mean_n2o_mg_nm3", FINE),
        Field("Mean N2O (kg/h)", "mean_kg_per_h", TONNES),
        Field("Mean flow (Nm3/h)", "mean_flow_nm3_per_h", WHOLE),
        Field("Flue gas (Nm3)", "flue_gas_nm3", WHOLE),
    )
    text = (
        "Sources are added before rounding, and so are their hours. The mean concentration is the total mass "
        "over the total volume, and the mean flow that volume over the operating hours. Each data gap is "
        "listed below with its reason, times and surrogate."
    )
    return Step("Annual report (Annex X)", text, [], [particulars(result), emissions, measurements])
