"""The summary of a result, with which the page begins, and the text of a result for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from central.calculating.result import Result
from central.methodologies import part_of
from central.reports.audit_trail import audit_trail_lines
from central.reports.findings_table import draft_reason, finding_lines
from central.reports.local_times import local_period, local_time, with_local_times
from central.reports.reconciliation import reconciliation_lines
from central.reports.steps import ReportStep
from central.reports.tables import WHOLE, TextTable, as_lines, cell_text
from config.numbers import format_number
from config.times import epoch_seconds, time_zone

SYNTHETIC = "Synthetic data: these values were generated, not measured."
ERROR_NOTICE = "These results cannot be claimed or reported until the errors are corrected."


class Headline(NamedTuple):
    """One main result, which the page shows in large type."""

    label: str
    value: str
    unit: str = ""
    alarming: bool = False  # shown in red


class Summary(NamedTuple):
    """The main results of a calculation, ready for display."""

    title: str
    headlines: list[Headline]
    table: TextTable
    more: Sequence[TextTable] = ()  # further tables, shown after the first
    front: Sequence[ReportStep] = ()  # sections that the page shows before the calculation
    cover: Sequence[tuple[str, str]] = ()  # the rows with which the page opens: a label and its text
    document: str = "Report"  # what the page is called
    front_title: str = ""  # the heading above `front`


def reductions_headline(result: Result, tco2e: float | None) -> Headline:
    """Return the headline for emission reductions. It reads "cannot be claimed" if a finding is an error."""
    if tco2e is not None and any(finding.severity == "error" for finding in result.findings):
        return Headline(
            "Reductions", "cannot be claimed", f"({format_number(tco2e, 0)} tCO2e as calculated)", True
        )
    return Headline("Reductions", cell_text(tco2e, WHOLE), "tCO2e")


def period_text(result: Result) -> list[str]:
    """Return the line that names the reporting period, or an empty list if no period was asked for."""
    period = result.period
    if not period:
        return []
    zone = time_zone(result.time_zone)
    start = local_time(period.start, zone) if period.start else "the first hour"
    end = local_time(period.end, zone) if period.end else "the last hour"
    text = f"{start} to {end}"
    if period.start and period.end:
        text = local_period(epoch_seconds(period.start), epoch_seconds(period.end), zone)
    return [f"Period reported on: {text} ({result.time_zone})."]


def draft_text(result: Result) -> list[str]:
    """Return the line that marks a draft, or an empty list if no error and no open warning remains."""
    reason = draft_reason(result.findings)
    return [f"DRAFT, with {reason}."] if reason else []


def summarise(result: Result) -> Summary:
    """Return the summary that the result's methodology makes of it."""
    summary: Summary = part_of(result.method, "summarise")(result)
    return summary


def summary_lines(result: Result) -> list[str]:
    """Return a result as lines for the terminal: summary, hour statuses, findings, choices and inputs."""
    summary = summarise(result)
    lines = [f"{result.plant}: {summary.title}"]
    if result.synthetic:
        lines.append(SYNTHETIC)
    lines += [*period_text(result), *draft_text(result), ""]
    for headline in summary.headlines:
        lines.append(f"{headline.label}: {headline.value} {headline.unit}".rstrip())
    lines.append("")
    for table in (summary.table, *summary.more):
        lines += [*as_lines(table), ""]
    zone = time_zone(result.time_zone)
    lines += [with_local_times(line, zone) for line in reconciliation_lines(result.reconciliation)]
    status_counts = (f"{count:,} {status.replace('_', ' ')}" for status, count in result.fates.items())
    return [
        *lines,
        "Hours: " + ", ".join(status_counts),
        "",
        *finding_lines(result.findings, zone),
        "",
        "Choices: " + ", ".join(choice.key for choice in result.choices),
        *audit_trail_lines(result),
        *(f"SHA-256 of {name}: {digest}" for name, digest in result.inputs.items()),
        f"Calculated by {result.made_by}.",
    ]
