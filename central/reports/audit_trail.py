"""What a result rests on: keys, journals, records, QAL2 functions, corrections, and how files were read."""

from typing import NamedTuple

from central.calculating.result import Result
from central.corrections.entries import Correction
from central.reports.tables import WHOLE, TableField, TextTable, moment, table
from config.numbers import format_number

_EXACT = ".12g"


class AuditTrailSection(NamedTuple):
    sheet: str
    title: str
    table: TextTable


def _mark(entry: Correction) -> str:
    if entry.kind == "explain":
        return "changes nothing"
    return {True: "FAVOURS THE OPERATOR", False: "no", None: "not known"}[entry.favours_operator]


def trail(result: Result) -> list[AuditTrailSection]:
    """Those that have rows."""
    journals = table(
        [(own.gateway, span) for own in result.evidence for span in own.journals],
        TableField("Gateway", lambda row: row[0]),
        TableField("Journal", lambda row: row[1].journal),
        TableField("Signed with the key", lambda row: row[1].public_key),
        TableField("Records", lambda row: f"{row[1].first_seq} to {row[1].last_seq}"),
        TableField("Hourly ones", lambda row: row[1].hourly_records, WHOLE),
        TableField("First hour (UTC)", lambda row: moment(row[1].first_hour)),
        TableField("Last hour", lambda row: moment(row[1].last_hour)),
        TableField("SHA-256 of the last", lambda row: row[1].last_hash),
    )
    functions = table(
        [(own.gateway, function) for own in result.evidence for function in own.functions],
        TableField("Gateway", lambda row: row[0]),
        TableField("Channel", lambda row: row[1].channel),
        TableField("a", lambda row: row[1].a, _EXACT),
        TableField("b", lambda row: row[1].b, _EXACT),
        TableField("Valid range", lambda row: "{:g} to {:g}".format(*row[1].valid_range)),
        TableField("From (UTC)", lambda row: moment(row[1].start)),
        TableField("Until", lambda row: moment(row[1].end) if row[1].end else "in force"),
        TableField("Entered by", lambda row: ": ".join(filter(None, (row[1].who, row[1].why))) or None),
    )
    before = result.without_corrections
    entries = table(
        result.corrections,
        TableField("Entry", "number", "d"),
        TableField("What", lambda entry: f"{entry.gateway}: {entry.what}"),
        TableField("Period (UTC)", lambda entry: f"{moment(entry.start)} to {moment(entry.end)}"),
        TableField("By", lambda entry: f"{entry.who}, {entry.time[:10]}"),
        TableField("Why", "why"),
        TableField("Effect (tCO2e)", lambda entry: entry.effect and entry.effect.tco2e, "+,.1f"),
        TableField("Favours the operator", _mark),
        caption=f"With no correction, the {before.measure} of all these hours come to "
        f"{format_number(before.tco2e, 1)} tCO2e."
        if before
        else "",
    )
    values = table(
        result.corrected_values,
        TableField("Entry", "correction", "d"),
        TableField("Values of", "name"),
        TableField("Hours", "hours", WHOLE),
        TableField("Mean before", "mean_before", ",.6g"),
        TableField("Mean after", "mean_after", ",.6g"),
        TableField("Unit", "unit"),
        caption="The workbook's sheet Hours has each hour's value before and after.",
    )
    read = table(
        [(file, line.strip()) for file, lines in result.understood.items() for line in lines],
        TableField("File", lambda row: row[0]),
        TableField("Understood", lambda row: row[1]),
    )
    parts = [
        AuditTrailSection("Records", "Keys, journals and records", journals),
        AuditTrailSection("QAL2", "QAL2 functions, y = a + b·x", functions),
        AuditTrailSection("Corrections", "Corrections and explanations", entries),
        AuditTrailSection("Corrected", "Values before and after corrections", values),
        AuditTrailSection("Files", "How the files were read", read),
    ]
    return [part for part in parts if part.table.rows]


def trail_lines(result: Result) -> list[str]:
    """For the terminal. Corrections are among the findings."""
    lines = [line for own in result.understood.values() for line in own]
    for own in result.evidence:
        lines += [
            f"Records of {own.gateway}: {span.first_seq} to {span.last_seq} of journal {span.journal}, "
            f"signed with {span.public_key}"
            for span in own.journals
        ]
        lines += [
            f"QAL2 of {own.gateway}, {function.channel}: a = {function.a:{_EXACT}}, b = {function.b:{_EXACT}}, "
            f"from {function.start}" + (f" to {function.end}" if function.end else "")
            for function in own.functions
        ]
    return lines
