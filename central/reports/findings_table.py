"""The table of findings, which the report, the workbook, the web view and the terminal all show."""

import textwrap
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from central.findings import GAP_CODES, Finding
from central.plant.names import LABELS
from central.reports.local_times import local_time, with_local_times
from central.reports.tables import TONNES, WHOLE, TableField, as_lines, cell_text, table
from config.text import counted
from config.times import epoch_seconds

_GAP_ERRORS = ("no_substitute", "year_incomplete")
_SAME_HOURS_SHARE = 0.8
_TERMINAL_WIDTH = 110
_INDENT = " " * 4


class FindingRow(NamedTuple):
    """One row of the table, as text. A cell with nothing to say is empty."""

    finding: Finding
    state: str
    instrument: str
    problem: str
    start: str
    end: str
    hours: str
    n2o_t: str
    action: str  # or the answer that was given
    command: str  # ready to paste; for hours from files, lines of the plant file


def finding_rows(findings: Sequence[Finding], zone: tzinfo) -> list[FindingRow]:
    """Return a row for each finding. One that only repeats another's cause is a part of that one's row."""
    parts: dict[Finding, list[Finding]] = {}
    for finding in findings:
        parts.setdefault(_cause_of(finding, findings), []).append(finding)
    return [_row(finding, parts[finding], zone) for finding in findings if finding in parts]


def _cause_of(finding: Finding, findings: Sequence[Finding]) -> Finding:
    """Return the finding in whose row this one is shown. An outage is shown with the error about the same gap."""
    codes: tuple[str | None, ...] = (finding.part_of,)
    if finding.code == "notify_authority":
        codes = _GAP_ERRORS
    elif not finding.part_of:
        return finding
    causes = [
        one for one in findings if one.code in codes and one.source == finding.source and not one.part_of
    ]
    cause = max(causes, key=lambda one: _shared_time(one, finding), default=None)
    if cause is None or _shared_time(cause, finding) < _SAME_HOURS_SHARE:
        return finding
    return _cause_of(cause, findings)


def _shared_time(one: Finding, other: Finding) -> float:
    """Return the share of the longer one's time that two findings have in common."""
    if not (one.start and one.end and other.start and other.end):
        return 0.0
    (start_s, other_start_s), (end_s, other_end_s) = (
        map(epoch_seconds, (one.start, other.start)),
        map(epoch_seconds, (one.end, other.end)),
    )
    return (min(end_s, other_end_s) - max(start_s, other_start_s)) / max(
        end_s - start_s, other_end_s - other_start_s, 1
    )


def _row(finding: Finding, parts: list[Finding], zone: tzinfo) -> FindingRow:
    parts = [finding, *(part for part in parts if part is not finding)]
    names = dict.fromkeys(part.instrument for part in parts if part.instrument)
    instrument = ", ".join(LABELS.get(name, name) for name in names)
    problems = [
        part.problem or part.message for part in parts if part is finding or part.code not in GAP_CODES
    ]
    shown = [part for part in parts if part is finding or not part.part_of]
    action, command = " ".join(filter(None, map(_action_text, shown))), ""
    if action.endswith("`") and not shown[-1].answer:
        action, _, command = action[:-1].rpartition(" `")
    return FindingRow(
        finding=finding,
        state=_state_text(finding),
        instrument=": ".join(filter(None, (finding.source, instrument))),
        problem=with_local_times(" ".join(problems), zone),
        start=local_time(finding.start, zone) if finding.start else "",
        end=local_time(finding.end, zone) if finding.end else "",
        hours=cell_text(finding.hours, WHOLE) if finding.hours else "",
        n2o_t="" if finding.n2o_t_at_stake is None else cell_text(finding.n2o_t_at_stake, TONNES),
        action=action,
        command=command,
    )


def _action_text(finding: Finding) -> str:
    return f"Answered by {finding.answer}" if finding.answer else finding.action


def _state_text(finding: Finding) -> str:
    return "open warning" if finding.state == "open" else finding.state


def draft_reason(findings: Sequence[Finding]) -> str:
    """Return why a report is a draft, such as "1 error and 2 open warnings". It is empty for a final report."""
    states = [finding.state for finding in findings]
    counts = {"error": states.count("error"), "open warning": states.count("open")}
    return " and ".join(counted(count, name) for name, count in counts.items() if count)


def finding_lines(findings: Sequence[Finding], zone: tzinfo) -> list[str]:
    """Return the table for the terminal. Each row's problem and action are on the lines below it."""
    rows = finding_rows(findings, zone)
    if not rows:
        return ["Findings: none"]
    heading, *row_lines = as_lines(
        table(
            rows,
            TableField("State", "state"),
            TableField("Instrument", "instrument"),
            TableField("From", "start"),
            TableField("To", "end"),
            TableField("Hours", "hours", "s"),
            TableField("t N2O", "n2o_t", "s"),
        )
    )
    lines = [f"Findings (times in {zone}):", heading]
    for row, line in zip(rows, row_lines, strict=True):
        lines.append(line)
        for text in (row.problem, row.action and f"→ {row.action}"):
            lines += textwrap.wrap(
                text,
                _TERMINAL_WIDTH,
                initial_indent=_INDENT,
                subsequent_indent=_INDENT,
                break_long_words=False,
                break_on_hyphens=False,
            )
        lines += [f"{_INDENT}  {part}" for part in row.command.splitlines()]
    return lines
