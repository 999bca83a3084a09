"""Findings about the quality records: overdue or failed calibrations, missed inspections and missing sign-offs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from central.calculating.sensitivities import Sensitivities
from central.findings import Finding, Severity
from central.hours.prepared import PreparedHours
from central.hours.quality import FailedCalibration, Overdue
from central.hours.values import CALIBRATION_OVERDUE, flag_of
from central.plant.names import UNITS, Mask
from config.errors import suggest
from config.text import counted
from config.times import epoch_seconds, iso_utc


def quality_findings(sensitivities: Sensitivities) -> Iterator[Finding]:
    """Yield the findings about the calibrations and inspections of the hours behind a result."""
    timeline = sensitivities.timeline
    yield from _calibration_findings(sensitivities)
    yield from _inspection_findings(timeline)
    records = timeline.hours.quality
    for failed in records.failed_calibrations:
        yield from _failure_findings(sensitivities, failed)
    unsigned_count = sum(not record.signed_off_by for record in records.calibrations)
    unsigned_count += sum(not record.signed_off_by for record in records.inspections)
    if unsigned_count:
        message = (
            f"Nobody has signed off {counted(unsigned_count, 'record')} of calibrations and inspections."
        )
        yield Finding("note", "not_signed_off", message).advising(
            "At the gateway, run `n2ogw equipment sign-off`"
        )


def _calibration_findings(sensitivities: Sensitivities) -> Iterator[Finding]:
    """Yield one finding for each overdue instrument, on the value that the result depends on most."""
    timeline = sensitivities.timeline
    overdue = _by_subject(timeline.hours.quality.overdue_calibrations)
    for what, periods in overdue.items():
        names = periods[0].names
        for name in sorted(set(names) - set(UNITS)):
            message = (
                f'The site file says that {what} covers "{name}", which is unknown; {suggest(name, UNITS)}'
            )
            yield Finding("warning", "instrument_unknown", message)
        if used_names := [name for name in names if name in timeline.values]:
            yield from _overdue_findings(sensitivities, what, used_names, _hours_in(timeline, periods))
    if not overdue:  # an exported hours file has only the flags
        for name in timeline.values:
            flagged = timeline.flagged(flag_of(CALIBRATION_OVERDUE, name))
            yield from _overdue_findings(sensitivities, f"a calibration behind {name}", [name], flagged)


def _overdue_findings(
    sensitivities: Sensitivities, what: str, names: list[str], overdue: Mask
) -> Iterator[Finding]:
    timeline = sensitivities.timeline
    if not overdue.any():
        return
    hours = {
        name: overdue & timeline.running & timeline.flagged(flag_of(CALIBRATION_OVERDUE, name))
        for name in names
    }
    tonnes = {name: sensitivities.dependent_t(name, slice(None)) * hours[name] for name in names}
    name = max(names, key=lambda name: (tonnes[name].sum(), hours[name].sum()))
    affected = tonnes[name] > 0
    severity: Severity = "warning" if affected.any() else "note"
    rows = np.flatnonzero(affected if affected.any() else hours[name])
    # A stop does not end a period, so the periods are those of the overdue time.
    for period in np.split(rows, np.flatnonzero(np.diff(np.cumsum(~overdue)[rows])) + 1):
        if not len(period):
            continue
        start, end = timeline.time(period[0]), timeline.time(period[-1] + 1)
        message = (
            f"{what[0].upper()}{what[1:]} was overdue in {counted(len(period), 'operating hour')} of {name}, from "
            f"{start} to {end}. The values are used."
        )
        action = "Log the certificate at the gateway, or correct or explain them."
        affected_t = float(tonnes[name][period].sum()) if affected.any() else None
        yield Finding(
            severity, "calibration_overdue", message, start, end, len(period), name, affected_t
        ).advising(action)


def _failure_findings(sensitivities: Sensitivities, failed: FailedCalibration) -> Iterator[Finding]:
    """Yield a finding on the hours before a calibration that found too large an error."""
    timeline = sensitivities.timeline
    span = timeline.between(failed.start_s, failed.end_s)
    tonnes = {name: sensitivities.dependent_t(name, span) for name in failed.names if name in timeline.values}
    if not tonnes or not (timeline.running & timeline.reported)[span].any():
        return
    name = max(tonnes, key=lambda name: tonnes[name].sum())
    start, end = timeline.time(span.start), timeline.time(span.stop)
    message = (
        f"The calibration of {failed.instrument} at {iso_utc(failed.end_s)} found an error of "
        f"{failed.error_percent:+g} %, above its limit of {failed.max_error_percent:g} %. The values of {name} "
        f"from {start} to {end} are used as measured."
    )
    affected_t = float(tonnes[name].sum()) * abs(failed.error_percent) / 100
    severity: Severity = "warning" if affected_t else "note"
    hour_count = int(timeline.running[span].sum())
    yield Finding(
        severity, "calibration_failed", message, start, end, hour_count, name, affected_t or None
    ).advising("Correct or explain them.")


def _inspection_findings(timeline: PreparedHours) -> Iterator[Finding]:
    records = timeline.hours.quality
    in_use = timeline.running & timeline.reported
    for what, periods in _by_subject(records.overdue_inspections).items():
        opening = f"{what[0].upper()}{what[1:]} was overdue in"
        yield from timeline.findings(
            "note", "inspection_overdue", opening, _hours_in(timeline, periods) & in_use
        )
    start_s, end_s = timeline.period
    faulty = [
        record
        for record in records.inspections
        if record.fault and start_s <= epoch_seconds(record.time) < end_s
    ]
    if faulty:
        latest = faulty[-1]
        message = (
            f"{counted(len(faulty), 'inspection')} found a fault. The latest was {latest.inspection}, at "
            f"{latest.time}: {latest.fault}"
        )
        yield Finding("note", "inspection_fault", message)


def _by_subject(periods: Iterable[Overdue]) -> dict[str, list[Overdue]]:
    by_subject = defaultdict(list)
    for period in periods:
        by_subject[period.what].append(period)
    return by_subject


def _hours_in(timeline: PreparedHours, periods: list[Overdue]) -> Mask:
    hours = np.zeros(len(timeline), dtype=bool)
    for period in periods:
        hours[timeline.between(period.start_s, period.end_s)] = True
    return hours
