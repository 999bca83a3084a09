"""The audit trail in a report: the evidence that a result is based on.

It lists the signed records with their keys, the calibrations and inspections, the corrections with their
effects, the invoices, and how each input file was read. The page and the workbook show tables; the terminal
shows lines.
"""

from collections import defaultdict
from typing import NamedTuple

from central.calculating.invoices import InvoicedMonth
from central.calculating.result import Result
from central.corrections.entries import Correction
from central.hours.evidence import JournalSpan, Qal2Function
from central.hours.quality import InspectionDone, MeterCalibration
from central.reports.reconciliation import FAVOURS, cabinet_table, closings_table
from central.reports.tables import WHOLE, TableField, TextTable, short_time, table
from config.numbers import format_number

_COEFFICIENT_FORMAT = ".12g"  # enough digits to repeat a calibration


class AuditTrailSection(NamedTuple):
    """One table of the audit trail."""

    sheet: str  # its name in the workbook
    title: str
    table: TextTable


def audit_trail_sections(result: Result) -> list[AuditTrailSection]:
    """Return the sections of a result's audit trail, leaving out those that have no rows."""
    sections = [
        AuditTrailSection("Cabinet", "What was done at the gateway", cabinet_table(result.cabinet)),
        AuditTrailSection("Closings", "Closings of this period", closings_table(result.closings)),
        AuditTrailSection("Records", "Keys, journals and records", _journals_table(result)),
        AuditTrailSection("QAL2", "QAL2 functions, y = a + b·x", qal2_table(result)),
        AuditTrailSection("Calibrations", "Calibrations of the meters", calibrations_table(result)),
        AuditTrailSection("Inspections", "Inspections", _inspections_table(result)),
        AuditTrailSection("Corrections", "Corrections and explanations", _corrections_table(result)),
        AuditTrailSection(
            "Corrected", "Values before and after corrections", _corrected_values_table(result)
        ),
        AuditTrailSection("Invoices", "Production against invoices", _invoices_table(result)),
        AuditTrailSection("Files", "How the files were read", _files_table(result)),
    ]
    return [section for section in sections if section.table.rows]


def audit_trail_lines(result: Result) -> list[str]:
    """Return the audit trail as lines for the terminal. Corrections are left out: the findings list them."""
    lines: list[str] = []
    for read_report in result.understood.values():
        lines += read_report
    for evidence in result.evidence:
        for span in evidence.journals:
            lines.append(
                f"Records of {evidence.gateway}: {span.first_seq} to {span.last_seq} "
                f"of journal {span.journal}, signed with {span.public_key}"
            )
        lines += [_qal2_line(evidence.gateway, function) for function in evidence.functions]
    return lines


def _qal2_line(gateway: str, function: Qal2Function) -> str:
    coefficients = f"a = {function.a:{_COEFFICIENT_FORMAT}}, b = {function.b:{_COEFFICIENT_FORMAT}}"
    line = f"QAL2 of {gateway}, {function.channel}: {coefficients}, from {function.start}"
    if function.end:
        line += f" to {function.end}"
    return line


class _JournalRow(NamedTuple):
    gateway: str
    span: JournalSpan


def _journals_table(result: Result) -> TextTable:
    return table(
        [_JournalRow(evidence.gateway, span) for evidence in result.evidence for span in evidence.journals],
        TableField("Gateway", "gateway"),
        TableField("Journal", "span.journal"),
        TableField("Signed with the key", "span.public_key"),
        TableField("Records", lambda row: f"{row.span.first_seq} to {row.span.last_seq}"),
        TableField("Hourly ones", "span.hourly_records", WHOLE),
        TableField("First hour (UTC)", lambda row: short_time(row.span.first_hour)),
        TableField("Last hour", lambda row: short_time(row.span.last_hour)),
        TableField("SHA-256 of the last", "span.last_hash"),
    )


class _Qal2Row(NamedTuple):
    gateway: str
    function: Qal2Function


def qal2_table(result: Result) -> TextTable:
    """Return the table of the QAL2 functions."""

    def end_text(row: _Qal2Row) -> str:
        return short_time(row.function.end) if row.function.end else "in force"

    def who_and_why(row: _Qal2Row) -> str | None:
        return ": ".join(filter(None, (row.function.who, row.function.why))) or None

    rows = []
    for evidence in result.evidence:
        rows += [_Qal2Row(evidence.gateway, function) for function in evidence.functions]
    return table(
        rows,
        TableField("Gateway", "gateway"),
        TableField("Channel", "function.channel"),
        TableField("a", "function.a", _COEFFICIENT_FORMAT),
        TableField("b", "function.b", _COEFFICIENT_FORMAT),
        TableField("Valid range", lambda row: "{:g} to {:g}".format(*row.function.valid_range)),
        TableField("From (UTC)", lambda row: short_time(row.function.start)),
        TableField("Until", end_text),
        TableField("Entered by", who_and_why),
    )


def calibrations_table(result: Result) -> TextTable:
    """Return the table of the meters' calibrations."""

    def instrument_text(record: MeterCalibration) -> str:
        facts = ", ".join(filter(None, (record.description, record.serial)))
        return f"{record.gateway}: {record.instrument} ({facts})".removesuffix(" ()")

    return table(
        result.calibrations,
        TableField("Instrument", instrument_text),
        TableField("Calibrated (UTC)", lambda record: short_time(record.time)),
        TableField("Valid until", lambda record: record.valid_until and short_time(record.valid_until)),
        TableField("Certificate", "certificate"),
        TableField("By", "by"),
        TableField("Error (%)", "error_percent", "+g"),
        TableField("Logged by", "who"),
        TableField("Signed off by", lambda record: record.signed_off_by or "nobody"),
    )


def _inspections_table(result: Result) -> TextTable:
    by_kind = defaultdict[str, list[InspectionDone]](list)
    for record in result.inspections:
        by_kind[f"{record.gateway}: {record.inspection}"].append(record)
    return table(
        by_kind.items(),
        TableField("Inspection", lambda row: row[0]),
        TableField("Made", lambda row: len(row[1]), WHOLE),
        TableField("First (UTC)", lambda row: short_time(row[1][0].time)),
        TableField("Last", lambda row: short_time(row[1][-1].time)),
        TableField("With a fault", lambda row: sum(bool(record.fault) for record in row[1]), WHOLE),
        TableField("Signed off", lambda row: sum(bool(record.signed_off_by) for record in row[1]), WHOLE),
        caption="The logbook has each inspection.",
    )


def _corrections_table(result: Result) -> TextTable:
    caption = ""
    if uncorrected := result.without_corrections:
        caption = (
            f"With no correction, the {uncorrected.measure} come to "
            f"{format_number(uncorrected.tco2e, 1)} tCO2e."
        )
    return table(
        result.corrections,
        TableField("Entry", "number", "d"),
        TableField("What", lambda entry: f"{entry.gateway}: {entry.what}"),
        TableField("Period (UTC)", lambda entry: f"{short_time(entry.start)} to {short_time(entry.end)}"),
        TableField("By", lambda entry: f"{entry.who}, {entry.time[:10]}"),
        TableField("Why", "why"),
        TableField("Effect (tCO2e)", _effect_tco2e, "+,.1f"),
        TableField("Favours the operator", _favours_operator_text),
        caption=caption,
    )


def _effect_tco2e(entry: Correction) -> float | None:
    return entry.effect.tco2e if entry.effect else None


def _favours_operator_text(entry: Correction) -> str:
    if entry.kind == "explain":
        return "changes nothing"
    if entry.favours_operator is None:
        return "not known"
    return FAVOURS if entry.favours_operator else "no"


def _corrected_values_table(result: Result) -> TextTable:
    return table(
        result.corrected_values,
        TableField("Entry", "correction", "d"),
        TableField("Values of", "name"),
        TableField("Hours", "hours", WHOLE),
        TableField("Mean before", "mean_before", ",.6g"),
        TableField("Mean after", "mean_after", ",.6g"),
        TableField("Unit", "unit"),
        caption="The workbook's sheet Hours has each hour's value before and after.",
    )


def _invoices_table(result: Result) -> TextTable:
    def difference_t(month: InvoicedMonth) -> float | None:
        return None if month.produced_t is None else month.produced_t - month.invoiced_t

    return table(
        result.invoices,
        TableField("Gateway", "gateway"),
        TableField("Month", "month"),
        TableField("Produced (t)", "produced_t", ",.1f"),
        TableField("Invoiced (t)", "invoiced_t", ",.1f"),
        TableField("Difference (t)", difference_t, "+,.1f"),
        caption="Tonnes of 100 % HNO3. The invoiced tonnes include any imported own use and change of stock.",
    )


def _files_table(result: Result) -> TextTable:
    """Return a row for each line of the report on how an input file was read."""
    rows = []
    for file, read_report in result.understood.items():
        rows += [(file, line.strip()) for line in read_report]
    return table(rows, TableField("File", lambda row: row[0]), TableField("Understood", lambda row: row[1]))
