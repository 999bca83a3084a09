"""Lists the logbook entries with which people changed the hours, each with the logbook as it was before.

The reconciliation starts from the records as they were sealed and the gateway's automatic checks. It then
adds these entries one by one: first those about QAL2 functions, and then those about checks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from central.hours.reprocessing.logbook import LogbookIntervals
from central.hours.trail import LogbookStep
from central.plant.names import Span
from config.times import epoch_seconds
from gateway.validation.entries import LogbookEntry


class ReplayedStep(NamedTuple):
    """A step, and the logbook without it and the later steps."""

    step: LogbookStep
    before: LogbookIntervals


def logbook_steps(entries: list[LogbookEntry]) -> list[ReplayedStep]:
    """Return the steps in the order of the reconciliation. Before the first, each record is as it was sealed."""
    subjects = _subjects(entries)
    of_functions = [
        entry
        for entry in entries
        if subjects[entry.entry].type == "calibration" or subjects[entry.entry].restarts_channel
    ]
    changing = [*of_functions, *_check_entries(entries, subjects)]
    if not changing:
        return []
    logbooks = []
    for index in range(len(changing) + 1):
        left_out = {entry.entry for entry in changing[index:]}
        if index <= len(of_functions) < len(changing):
            left_out |= {
                entry.entry for entry in entries if entry.type == "check" and not entry.is_automatic_check
            }
        logbooks.append(LogbookIntervals([entry for entry in entries if entry.entry not in left_out]))
    steps = []
    for entry, before, after in zip(changing, logbooks, logbooks[1:], strict=False):
        subject = subjects[entry.entry]
        if subject.type == "check":
            span_s = _changed_span(before, after)
        else:  # the gateway itself applies the entry to the records that it seals later
            span_s = subject.seconds, epoch_seconds(entry.logged) if entry.logged else math.inf
        steps.append(ReplayedStep(LogbookStep(entry, subject, span_s), before))
    return steps


def _subjects(entries: list[LogbookEntry]) -> dict[int, LogbookEntry]:
    """Return what each entry is about, by its number. A withdrawal can itself be withdrawn."""
    subjects: dict[int, LogbookEntry] = {}
    for entry in entries:
        subjects[entry.entry] = subjects.get(entry.corrects or 0, entry)
    return subjects


def _check_entries(entries: list[LogbookEntry], subjects: dict[int, LogbookEntry]) -> Iterator[LogbookEntry]:
    """Yield the withdrawals of checks, and the typed checks that fall in an out-of-control interval or end one."""
    of_checks = [entry for entry in entries if subjects[entry.entry].type == "check"]
    if all(entry.is_automatic_check for entry in of_checks):
        return
    checks = [entry for entry in of_checks if entry.type == "check"]
    failures = {*LogbookIntervals(checks).failures, *LogbookIntervals(of_checks).failures}
    for entry in of_checks:
        time_ms = 1000 * entry.seconds
        is_in_failure = any(failure.start_ms <= time_ms <= failure.end_ms for failure in failures)
        if entry.type == "correction" or (is_in_failure and not entry.is_automatic_check):
            yield entry


def _changed_span(before: LogbookIntervals, after: LogbookIntervals) -> Span:
    """Return the time of the out-of-control intervals in which two logbooks differ. It may be empty."""
    old, new = (
        {(failure.identity, failure.start_ms, failure.end_ms) for failure in logbook.failures}
        for logbook in (before, after)
    )
    start_ms = min((start_ms for _, start_ms, _ in old ^ new), default=0)
    end_ms = max((end_ms for _, _, end_ms in old ^ new), default=0)
    return start_ms / 1000, end_ms / 1000
