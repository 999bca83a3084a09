"""What a result rests on: keys, journals, records, QAL2 functions, corrections, and how files were read."""

from typing import NamedTuple

from central.calculating.result import Result
from central.corrections.entries import Correction
from central.reports.tables import WHOLE, Field, Table, moment, table
from config.numbers import format_number

_EXACT = ".12g"


class Part(NamedTuple):
    sheet: str
    title: str
    table: Table


def _mark(entry: Correction) -> str:
    if entry.kind == "explain":
        return "changes nothing"
    return {True: "FAVOURS THE OPERATOR", False: "no", None: "not known"}[entry.favours_operator]


def trail(result: Result) -> list[Part]:
    """Those that have rows."""
    journals = table(
        [(own.gateway, span) for own in result.evidence for span in own.journals],
        Field("Gateway", lambda row: row[0]),
        Field("Journal", lambda row: row[1].journal),
        Field("Signed with the key", lambda row: row[1].public_key),
        Field("Records", lambda row: f"{row[1].first_seq} to {row[1].last_seq}"),
        Field("Hourly ones", lambda row: row[1].hourly_records, WHOLE),
        Field("First hour (UTC)", lambda row: moment(row[1].first_hour)),
        Field("Last hour", lambda row: moment(row[1].last_hour)),
        Field("SHA-256 of the last", lambda row: row[1].last_hash),
    )
    functions = table(
        [(own.gateway, function) for own in result.evidence for function in own.functions],
        Field("Gateway", lambda row: row[0]),
        Field("Channel", lambda row: row[1].channel),
        Field("a", lambda row: row[1].a, _EXACT),
        Field("b", lambda row: row[1].b, _EXACT),
        Field("Valid range", lambda row: "{:g} to {:g}".format(*row[1].valid_range)),
        Field("From (UTC)", lambda row: moment(row[1].start)),
        Field("Until", lambda row: moment(row[1].end) if row[1].end else "in force"),
        Field("Entered by", lambda row: ": ".join(filter(None, (row[1].who, row[1].why))) or None),
    )
    before = result.without_corrections
    entries = table(
        result.corrections,
        Field("Entry", "number", "d"),
        Field("What", lambda entry: f"{entry.gateway}: {entry.what}"),
        Field("Period (UTC)", lambda entry: f"{moment(entry.start)} to {moment(entry.end)}"),
        Field("By", lambda entry: f"{entry.who}, {entry.time[:10]}"),
        Field("Why", "why"),
        Field("Effect (tCO2e)", lambda entry: entry.effect and entry.effect.tco2e, "+,.1f"),
        Field("Favours the operator", _mark),
        caption=f"With no correction, the {before.measure} of all these hours come to "
        f"{format_number(before.tco2e, 1)} tCO2e."
        if before
        else "",
    )
    values = table(
        result.corrected_values,
        Field("Entry", "correction", "d"),
        Field("Values of", "name"),
        Field("Hours", "hours", WHOLE),
        Field("Mean before", "mean_before", ",.6g"),
        Field("Mean after", "mean_after", ",.6g"),
        Field("Unit", "unit"),
        caption="The workbook's sheet Hours has each hour's value before and after.",
    )
    read = table(
        [(file, line.strip()) for file, lines in result.understood.items() for line in lines],
        Field("File", lambda row: row[0]),
        Field("Understood", lambda row: row[1]),
    )
    parts = [
        Part("Records", "Keys, journals and records", journals),
        Part("QAL2", "QAL2 functions, y = a + b·x", functions),
        Part("Corrections", "Corrections and explanations", entries),
        Part("Corrected", "Values before and after corrections", values),
        Part("Files", "How the files were read", read),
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
