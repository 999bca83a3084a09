"""Builds the annual emissions report: its cover, and the items of Annex X of Regulation 2018/2066 in their order."""

from collections.abc import Sequence
from datetime import datetime

from central.methods.eu_ets.definition import MemoItems, ReportedChange
from central.methods.eu_ets.results import DataGap, EuEtsResult, EuEtsYear
from central.reports.local_times import local_period, local_time
from central.reports.steps import ReportStep
from central.reports.tables import FINE, TONNES, WHOLE, TableField, TextTable, cell_text, table
from config.numbers import format_number
from config.times import local_text, time_zone

_NOT_GIVEN = "not given"
_FIRST_YEAR_OF_REGULATION = 2021
_LEGAL_BASIS = (
    "Directive 2003/87/EC, Article 14. Commission Implementing Regulation (EU) 2018/2066, Article 68(3), "
    "Annex IV section 16 and Annex X."
)
# By flow method. The total of several sources has no flow method.
_METHOD_LABELS = {"air": "measurement; air balance", "stack": "measurement; stack flow", "": "measurement"}
_MEMO_LABELS = {
    "biomass_tj": "Biomass combusted (TJ)",
    "biomass_co2_t": "CO2 from biomass, where it is measured (t)",
    "transferred_co2_t": "CO2 transferred to another installation (t)",
    "inherent_co2_t": "Inherent CO2 transferred to another installation (t)",
    "transferred_n2o_t": "N2O transferred to another installation (t)",
    "receiving_installation": "The receiving installation",
}


def tier_label(year: EuEtsYear) -> int | str | None:
    """Return the tier that a year meets, for a table: "none" if it meets no tier, None if not known."""
    return "none" if year.tier == 0 else year.tier


def cover(result: EuEtsResult) -> list[tuple[str, str]]:
    """Return the rows with which the report opens."""
    report, zone = result.report, time_zone(result.time_zone)
    years = [year.year for year in result.years]
    period, legal_basis = "", _LEGAL_BASIS
    if years:
        edges_s = (datetime(year, 1, 1, tzinfo=zone).timestamp() for year in (years[0], years[-1] + 1))
        period = f"{local_period(next(edges_s), next(edges_s), zone)} ({result.time_zone})"
        if years[0] < _FIRST_YEAR_OF_REGULATION:
            legal_basis += f" Earlier rules applied before {_FIRST_YEAR_OF_REGULATION}."
    rows = [
        ("Installation", result.plant),
        ("Operator", report.operator),
        ("Permit number", report.permit),
        ("Reporting period", period),
        ("Legal basis", legal_basis),
    ]
    return [(label, text or _NOT_GIVEN) for label, text in rows]


def particulars(result: EuEtsResult) -> TextTable:
    """Return the table of the installation, operator, verifier, monitoring plans and changes."""
    return _items_table([row for _, rows in _particular_items(result) for row in rows])


def annual_report(result: EuEtsResult) -> ReportStep:
    """Return the particulars, the emissions and the measurements as one section."""
    measurement = _measurement_item(result)
    tables = [particulars(result), _emissions_table(result), *measurement.tables]
    return ReportStep("Annual report (Annex X)", measurement.text, [], tables)


def annex_x_items(result: EuEtsResult) -> list[ReportStep]:
    """Return the items of Annex X, section 1. Those that do not apply to measured N2O say so."""
    items = [ReportStep(title, "", [], [_items_table(rows)]) for title, rows in _particular_items(result)]
    return [
        *items,
        ReportStep(
            "6. Emissions by source", "Sources are added before rounding.", [], [_emissions_table(result)]
        ),
        ReportStep("7. Mass balance", "No mass balance methodology is applied.", [], []),
        ReportStep(
            "8. Memo items", "These are stated by the operator.", [], [_memo_table(result.report.memo)]
        ),
        _measurement_item(result),
        ReportStep("10. Fall-back methodology", "No fall-back methodology (Article 22) is applied.", [], []),
        ReportStep("11. Data gaps", "" if result.gaps else "None.", [], [gaps_table(result)]),
        ReportStep("12. Other changes", result.report.other_changes or "None stated.", [], []),
    ]


def _particular_items(result: EuEtsResult) -> list[tuple[str, list[tuple[str, str]]]]:
    """Return the title and the rows of items 1 to 5."""
    report, zone = result.report, time_zone(result.time_zone)

    def local_date(time: datetime) -> str:
        return local_text(time.timestamp(), zone).removesuffix(" 00:00")

    def describe(change: ReportedChange) -> str:
        text = f"From {local_date(change.start)}"
        if change.end:
            text += f" until {local_date(change.end)}"
        text += f": {change.what}"
        if change.why:
            text += f" Reason: {change.why}"
        return text

    plans = [
        f"{plan.reference}, version {plan.version}, applicable from {local_date(plan.start)}"
        for plan in sorted(report.monitoring_plans, key=lambda plan: plan.start, reverse=True)
    ]
    changes = [describe(change) for change in report.changes]
    installation = [
        ("Installation", result.plant),
        ("Operator", report.operator),
        ("Address", report.address),
        ("Contact", report.contact),
        ("Permit number", report.permit),
    ]
    plan_rows = [("Monitoring plan", plan) for plan in plans or [""]]
    return [
        ("1. Installation", installation),
        ("2. Verifier", [("Verifier", report.verifier), ("Verifier's address", report.verifier_address)]),
        ("3. Reporting year", [("Reporting year", ", ".join(str(year.year) for year in result.years))]),
        ("4. Monitoring plan", [*plan_rows, ("Evidence of homogeneous flow", report.flow_homogeneity)]),
        (
            "5. Changes and deviations",
            [("Change or deviation", change) for change in changes or ["none stated"]],
        ),
    ]


def _items_table(rows: Sequence[tuple[str, str]]) -> TextTable:
    return table(
        rows,
        TableField("Item", lambda row: row[0]),
        TableField("Particulars", lambda row: row[1] or _NOT_GIVEN),
    )


def _by_source(result: EuEtsResult, *fields: TableField) -> TextTable:
    """Return a table with a row for each source's year, and for the installation's."""
    total_label = "All sources" if result.sources else result.plant
    rows = sorted([*result.sources, *result.years], key=lambda year: year.year)
    return table(
        rows,
        TableField("Year", "year"),
        TableField("Source", lambda year: year.source or total_label),
        *fields,
    )


def _emissions_table(result: EuEtsResult) -> TextTable:
    return _by_source(
        result,
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("tCO2e", "tco2e", WHOLE),
        TableField("Method", lambda year: _METHOD_LABELS[year.flow_method]),
        TableField("Tier applied", lambda year: year.tier_applied or _NOT_GIVEN, ">"),
        TableField("Tier met", tier_label, ">"),
        TableField("Acid (t)", "acid_t", WHOLE),
        TableField("Substituted (t N2O)", "substituted_n2o_t", TONNES),
    )


def _memo_table(memo: MemoItems) -> TextTable:
    def text_of(key: str) -> str:
        value = getattr(memo, key)
        return (
            "none stated"
            if value in (None, "")
            else cell_text(value, "" if isinstance(value, str) else TONNES)
        )

    return _items_table([(label, text_of(key)) for key, label in _MEMO_LABELS.items()])


def _measurement_item(result: EuEtsResult) -> ReportStep:
    measurements = _by_source(
        result,
        TableField("Operating (h)", "operating_hours", ",.1f"),
        TableField("Fully measured (h)", "measured_hours", ",.1f"),
        TableField("Mean N2O (mg/Nm3)", "mean_n2o_mg_nm3", FINE),
        TableField("Mean N2O (kg/h)", "mean_kg_per_h", TONNES),
        TableField("Mean flow (Nm3/h)", "mean_flow_nm3_per_h", WHOLE),
        TableField("Flue gas (Nm3)", "flue_gas_nm3", WHOLE),
    )
    text = (
        "The mean concentration is the total mass over the total volume, and the mean flow is that volume over "
        "the operating hours. The hours of several sources are added."
    )
    if result.moisture_basis != "dry":
        text += (
            " Concentrations and flows that were measured in wet gas, with no h2o to dry them, are stated wet. "
            "The tonnes are the same, but Annex IV 16 B.3 asks for dry values."
        )
    return ReportStep("9. Measurement", text, [], [measurements])


def gaps_table(result: EuEtsResult) -> TextTable:
    """Return the table of data gaps, in local time."""
    zone = time_zone(result.time_zone)
    return table(
        result.gaps,
        *([TableField("Source", "source")] if result.sources else []),
        TableField("Missing", "missing"),
        TableField("Start", lambda gap: local_time(gap.start, zone)),
        TableField("End", lambda gap: local_time(gap.end, zone)),
        TableField("Hours", "hours", WHOLE),
        TableField("Substituted (t N2O)", "substituted_n2o_t", TONNES),
        TableField("Reason", "reason"),
        TableField("Surrogate", _substitute_text),
    )


def _substitute_text(gap: DataGap) -> str:
    """Return what filled a gap, with the error of the ammonia balance if that was used."""
    text = gap.surrogate or "none"
    if gap.balance_error_percent is not None:
        text += f" ({format_number(gap.balance_error_percent, 1, signed=True)} % in as many regular hours)"
    return text
