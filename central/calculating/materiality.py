"""Decides which warnings deserve attention: one for each cause, and only those that can move the result.

No finding is dropped. A warning becomes a note if it repeats another one's cause, affects very little of the
result, or is one of many alike that a single warning adds up.
"""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from central.calculating.instrument_findings import as_note
from central.findings import GAP_CODES, Finding
from config.numbers import format_tonnes
from config.times import epoch_seconds

_MOST_IN_NOTES_PERCENT = 0.5  # of the result, for all the warnings that became notes because they are small
# These codes and instruments stay warnings at any size: a legal duty, and N2O whose true level is unknown.
_ALWAYS_MATERIAL = (("notify_authority", None), ("over_range", "n2o"))
_SAME_HOURS_SHARE = 0.8  # two findings are about the same hours if each has this share of them in the other
# A finding with one of these codes also explains every gap or dead instrument in its hours.
_EXPLAINS_GAPS = ("stop_overruled", "stop_doubted", "operation_doubted", "notify_authority")
_MAY_RECUR = ("cross_check", "operation_doubted", "over_range")
_BRIEF_HOURS = 48
_MOST_BRIEF_WARNINGS_A_YEAR = 5


def one_warning_per_cause(findings: Iterable[Finding], no_signal: Collection[Finding]) -> list[Finding]:
    """Return the findings, with each warning that only repeats another one's cause turned into a note.

    `no_signal` are the cross-checks' findings about instruments that are dead, stuck or drawing air. Where
    several of those cover the same hours, one device or sample line has failed.
    """
    findings = list(findings)
    warnings = [finding for finding in findings if _is_timed_warning(finding)]
    warnings.sort(key=_rank_as_cause)
    spans = {
        warning: (epoch_seconds(str(warning.start)), epoch_seconds(str(warning.end))) for warning in warnings
    }
    causes: list[Finding] = []
    notes = {}
    for warning in warnings:
        for cause in causes:
            if _are_same_hours(spans[cause], spans[warning]) and _explains(cause, warning, no_signal):
                remark = f"It has the same cause as the warning {cause.code} for these hours."
                notes[warning] = replace(
                    as_note(warning, remark), problem=warning.problem, part_of=cause.code
                )
                break
        else:
            causes.append(warning)
    return [notes.get(finding, finding) for finding in findings]


def with_materiality(
    findings: Iterable[Finding],
    result_t: float,
    materiality_percent: float,
    unlimited: Collection[Finding] = (),
) -> list[Finding]:
    """Return the findings, with the warnings that affect too little of the result turned into notes.

    The smallest go first, for as long as these notes together stay within 0.5 % of `result_t`, in t N2O.
    `unlimited` are findings whose true effect may be far above their estimate. They stay warnings.
    """
    findings = list(findings)
    small = [
        (finding.n2o_t_at_stake, index)
        for index, finding in enumerate(findings)
        if _is_timed_warning(finding)
        and (finding.code, finding.instrument) not in _ALWAYS_MATERIAL
        and finding not in unlimited
        and finding.n2o_t_at_stake is not None
        and finding.n2o_t_at_stake < result_t * materiality_percent / 100
    ]
    room_t = result_t * max(_MOST_IN_NOTES_PERCENT, materiality_percent) / 100
    for tonnes, index in sorted(small):
        room_t -= tonnes
        if room_t < 0:
            break
        remark = f"That is under {materiality_percent:g} % of the result of {format_tonnes(result_t)} t."
        findings[index] = as_note(findings[index], remark)
    return findings


def with_repeats_summed(findings: Iterable[Finding], years: float) -> list[Finding]:
    """Return the findings, with each instrument's brief warnings added up into one if they keep recurring.

    Peaks that come every week have one cause. Each keeps its own note, with its hours.
    """
    findings = list(findings)
    brief: dict[tuple[str, str | None], list[Finding]] = {}
    for finding in filter(_is_timed_warning, findings):
        if finding.code in _MAY_RECUR and (finding.hours or 0) <= _BRIEF_HOURS:
            brief.setdefault((finding.code, finding.instrument), []).append(finding)
    notes: dict[Finding, Finding] = {}
    for (code, instrument), group in brief.items():
        if len(group) <= _MOST_BRIEF_WARNINGS_A_YEAR * max(years, 1):
            continue
        start, end = min(str(one.start) for one in group), max(str(one.end) for one in group)
        hours = sum(one.hours or 0 for one in group)
        tonnes = sum(one.n2o_t_at_stake or 0 for one in group)
        message = (
            f"{instrument} was doubtful in {len(group):,} brief periods from {start} to {end}, {hours:,} hours in "
            f"all. Each has a note with the code {code}."
        )
        total = Finding("warning", "recurring", message, start, end, hours, instrument, tonnes)
        findings.append(
            total.advising("Look for a common cause.").extended(f"Affected: {format_tonnes(tonnes)} t N2O.")
        )
        notes |= {one: as_note(one, "It is part of a warning about recurring periods.") for one in group}
    return [notes.get(finding, finding) for finding in findings]


def _is_timed_warning(finding: Finding) -> bool:
    return finding.severity == "warning" and bool(finding.start and finding.end)


def _rank_as_cause(finding: Finding) -> tuple[bool, bool, float]:
    """Return a sort key that puts causes before their symptoms, and otherwise more tonnes first."""
    return (
        finding.code not in (*_EXPLAINS_GAPS, "catalyst_out"),
        finding.code in GAP_CODES,
        -(finding.n2o_t_at_stake or 0),
    )


def _are_same_hours(one: tuple[float, float], other: tuple[float, float]) -> bool:
    overlap_s = min(one[1], other[1]) - max(one[0], other[0])
    return overlap_s >= _SAME_HOURS_SHARE * max(one[1] - one[0], other[1] - other[0])


def _explains(cause: Finding, symptom: Finding, no_signal: Collection[Finding]) -> bool:
    """Return whether two warnings about the same hours have one cause."""
    if symptom.code in GAP_CODES:
        return (
            cause.code in _EXPLAINS_GAPS or cause.code in GAP_CODES or cause.instrument == symptom.instrument
        )
    if cause.code == "catalyst_out":
        return (symptom.code, symptom.instrument) == ("cross_check", "n2o")
    return symptom in no_signal and (cause in no_signal or cause.instrument == "operating")
