"""What every form of a report opens with."""

from collections.abc import Sequence
from typing import NamedTuple

from central.calculating.result import Result
from central.methodologies import part_of
from central.reports.audit_trail import trail_lines
from central.reports.steps import ReportStep
from central.reports.tables import WHOLE, TextTable, as_lines, moment, shown
from config.numbers import format_number

SYNTHETIC = "Synthetic data: these figures were generated, not measured."
CANNOT_STAND = "These figures cannot be claimed or reported as they stand."


class Headline(NamedTuple):
    label: str
    value: str
    unit: str = ""
    alarming: bool = False


class Summary(NamedTuple):
    title: str
    headlines: list[Headline]
    table: TextTable
    more: Sequence[TextTable] = ()
    front: Sequence[ReportStep] = ()  # what the page shows before the calculation


def reductions_headline(result: Result, tco2e: float | None) -> Headline:
    if tco2e is not None and any(finding.severity == "error" for finding in result.findings):
        return Headline(
            "Reductions", "cannot be claimed", f"({format_number(tco2e, 0)} tCO2e as calculated)", True
        )
    return Headline("Reductions", shown(tco2e, WHOLE), "tCO2e")


def period_text(result: Result) -> list[str]:
    """One line, where a period was asked for."""
    if not (period := result.period):
        return []
    start, end = (moment(edge) if edge else "" for edge in (period.start, period.end))
    return [f"Period reported on: {start or 'the first hour'} to {end or 'the last hour'} (UTC)."]


def summarise(result: Result) -> Summary:
    summary: Summary = part_of(result.method, "summarise")(result)
    return summary


def summary_lines(result: Result) -> list[str]:
    summary = summarise(result)
    return [
        f"{result.plant}: {summary.title}",
        *([SYNTHETIC] if result.synthetic else []),
        *period_text(result),
        "",
        *(f"{line.label}: {line.value} {line.unit}".rstrip() for line in summary.headlines),
        "",
        *(line for own in (summary.table, *summary.more) for line in (*as_lines(own), "")),
        "Hours: " + ", ".join(f"{count:,} {fate.replace('_', ' ')}" for fate, count in result.fates.items()),
        *(f"{finding.severity}: {finding.message}" for finding in result.findings),
        "",
        "Choices: " + ", ".join(choice.key for choice in result.choices),
        *trail_lines(result),
        *(f"SHA-256 of {name}: {digest}" for name, digest in result.inputs.items()),
        f"Calculated by {result.made_by}.",
    ]
