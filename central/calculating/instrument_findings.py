"""Findings about single instruments, which are the same under every methodology.

They cover the cross-checks' anomalies, readings above the measuring range, failed zero and span checks, and
imports that were not used. A warning becomes a note once an entry in the corrections log answers it.
Parameters named `spell` are an anomaly, and those named `stakes` are the result's sensitivities.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from central.anomalies import Anomaly
from central.arrays import longer_than
from central.calculating.arithmetic import interpolate_gaps, quotient
from central.calculating.sensitivities import Sensitivities
from central.corrections.entries import Correction
from central.crosscheck.physics import AIR_O2_PERCENT, FLOWS
from central.findings import Finding, Severity
from central.hours.flags import GATEWAY_FLAGS
from central.hours.prepared import UNNAMED_IMPORT, PreparedHours
from central.hours.provenance import Provenance
from central.hours.values import BEFORE_FAILED_CHECK, INSTRUMENT_FLAGS, OUT_OF_CONTROL, Hours, flag_of
from central.plant.model import Plant
from central.plant.names import UNITS, Floats
from config.errors import suggest
from config.times import epoch_seconds

CORRECT_OR_EXPLAIN = "Correct or explain it."
_N2O_STEP_ADVICE = (
    " If gauzes or abatement changed, declare that in the plant file. If the analyser was repaired then, the hours "
    "before were wrong."
)
# If the lower bound is within 1 % of a valid mean, only a few samples of a peak were above the range.
_NEGLIGIBLE_BOUND_RATIO = 1.01
_NEARLY_WHOLE_HOUR = 0.97
_MOST_PART_HOURS = 72  # no plant starts or stops in every hour for longer


def is_overruled(spell: Anomaly, timeline: PreparedHours) -> bool:
    """Return whether an anomaly is a false stop that `stop_overruled` or `stop_doubted` already warns of."""
    if spell.kind != "not_stopped" or not timeline.operation:
        return False
    warned = timeline.operation.overruled_stops | timeline.operation.doubted
    span = timeline.between(spell.start_s, spell.end_s)
    return bool(warned[span][~np.isnan(spell.implied)].all())


def anomaly_finding(spell: Anomaly, stakes: Sensitivities) -> Finding:
    """Return the warning `cross_check` for an anomaly, with the tonnes of N2O that it affects."""
    timeline = stakes.timeline
    span = timeline.between(spell.start_s, spell.end_s)
    is_suspect = ~np.isnan(spell.implied)
    problem = f"{spell.text}."
    if _may_be_outvoted(spell, stakes):
        problem += " The result does not use it, so its tonnes are affected only if both others are wrong."
    message = f"In {timeline.describe(is_suspect, span.start)}, {problem}"
    action = CORRECT_OR_EXPLAIN
    if spell.instrument.startswith("n2o") and spell.kind in ("high", "low"):
        action += _N2O_STEP_ADVICE
    times = timeline.time(span.start), timeline.time(span.stop)
    affected_t = float(_affected_t(spell, stakes, span)[is_suspect].sum())
    return Finding(
        "warning",
        "cross_check",
        message,
        *times,
        spell.hours,
        spell.instrument,
        affected_t,
        problem=problem,
    ).advising(action)


def _affected_t(anomaly: Anomaly, sensitivities: Sensitivities, span: slice) -> Floats:
    """Return the tonnes of N2O by which an anomaly may change the result, in each hour of its span."""
    whole_hour_t = sensitivities.dependent_t(None, span)
    if anomaly.kind == "not_stopped":
        return whole_hour_t
    # An excluded reading is NaN here. It is not in the result, so it affects nothing.
    reads = sensitivities.timeline.column(anomaly.instrument)[span]
    gained_t = sensitivities.gained_t(anomaly.instrument, span, reads, anomaly.implied)
    tonnes: Floats = np.abs(np.nan_to_num(gained_t)) * _factor_from_other_faults(anomaly, sensitivities, span)
    if anomaly.unseen_share:
        unseen_t = sensitivities.gained_t(anomaly.instrument, span, reads, reads * (1 + anomaly.unseen_share))
        tonnes = np.fmax(tonnes, np.abs(unseen_t))
    # If other instruments may be the faulty ones, assume that the hour's tonnes have the same relative error.
    if anomaly.or_else or _may_be_outvoted(anomaly, sensitivities):
        low, high = sorted((abs(anomaly.reads), abs(anomaly.expected)))
        relative_error = 1 - low / high if high else 1
        if anomaly.instrument == "o2":  # air in the sample dilutes N2O by the share that O2 has moved to air
            relative_error = min((high - low) / max(AIR_O2_PERCENT - low, 1), 1)
        tonnes = np.maximum(tonnes, whole_hour_t * relative_error)
    return tonnes


def _may_be_outvoted(anomaly: Anomaly, sensitivities: Sensitivities) -> bool:
    """Return whether a flow that the result does not use may be right, because the two others fail alike."""
    is_flow_off = anomaly.instrument in FLOWS and anomaly.kind in ("low", "high", "drifting")
    return is_flow_off and len(anomaly.witnesses) == 2 and anomaly.instrument not in sensitivities.slopes


def _factor_from_other_faults(anomaly: Anomaly, sensitivities: Sensitivities, span: slice) -> Floats:
    """Return by how much an anomaly's tonnes grow in each hour, because the other factor of the product is wrong too.

    The two anomalies share the joint error. If both instruments have no signal, they become one warning, so each
    gets all of it.
    """
    timeline, factors = sensitivities.timeline, np.ones(span.stop - span.start)
    for other in timeline.anomalies if sensitivities.is_product else ():
        is_other_factor = (other.instrument == "n2o") != (anomaly.instrument == "n2o")
        overlap = other.between(anomaly.start_s, anomaly.end_s) if is_other_factor else None
        if not overlap or other.instrument not in sensitivities.slopes:
            continue
        rows = timeline.between(overlap.start_s, overlap.end_s)
        reads = timeline.column(other.instrument)[rows]
        gained_t = sensitivities.gained_t(other.instrument, rows, reads, overlap.implied)
        ratios = 1 + np.nan_to_num(quotient(gained_t, sensitivities.dependent_t(None, rows)))
        ratios = np.where(
            sensitivities.hour_t[rows] > 0, ratios, 1
        )  # an hour of zero has interpolated slopes
        is_one_warning = anomaly.has_no_signal and other.has_no_signal
        factors[rows.start - span.start : rows.stop - span.start] *= (
            ratios if is_one_warning else (1 + ratios) / 2
        )
    return factors


def _part_hour_findings(sensitivities: Sensitivities) -> Iterator[Finding]:
    """Warn where the plant is said to have run for only a part of every hour, for days on end."""
    timeline = sensitivities.timeline
    is_stated = np.zeros(len(timeline), dtype=bool)
    is_stated[timeline.rows] = ~timeline.hours.has_provenance(Provenance.SPREAD, "operating")
    is_doubted = longer_than(
        timeline.running & (timeline.share < _NEARLY_WHOLE_HOUR) & is_stated, _MOST_PART_HOURS
    )
    if is_doubted.any():
        yield from timeline.findings(
            "warning",
            "operation_doubted",
            "The plant is said to have run for only a part of each hour, with no whole hour between, in",
            is_doubted,
            "The stated shares are used.",
            "operating",
            sensitivities.dependent_t(None, slice(None)) * quotient(1 - timeline.share, timeline.share),
            action="Check the operating signal, and correct the operating share.",
        )


def instrument_findings(stakes: Sensitivities) -> Iterator[Finding]:
    """Yield each instrument's findings: above its range, failed checks, and imports that were not used."""
    yield from _part_hour_findings(stakes)
    for name in stakes.timeline.values:
        yield from _over_range(stakes, name)
        yield from _failed_checks(stakes.timeline, name)
        yield from _unused_imports(stakes, name)


def _failed_checks(timeline: PreparedHours, name: str) -> Iterator[Finding]:
    for flag, problem, advice, action in (
        (OUT_OF_CONTROL, "was out of control after a failed check in", "Its samples are invalid.", ""),
        (
            BEFORE_FAILED_CHECK,
            "may have been wrong between its last good check and a failed one, in",
            "The values are used.",
            "Correct or explain them.",
        ),
    ):
        flagged = timeline.flagged(flag_of(flag, name)) & timeline.running
        yield from timeline.findings(
            "warning", flag, f"{name} {problem}", flagged, advice, name, action=action
        )


def _unused_imports(sensitivities: Sensitivities, name: str) -> Iterator[Finding]:
    """Report imports that name no measuring system, as an error if their values favour the operator."""
    timeline = sensitivities.timeline
    unnamed = timeline.set_aside.get(name, {}).get(UNNAMED_IMPORT)
    if unnamed is None:
        return
    imported_values = timeline.on_grid(timeline.hours.columns[name])
    gained_t = sensitivities.gained_t(
        name, slice(None), imported_values, interpolate_gaps(timeline.values[name])
    )
    severity: Severity = "error" if np.nansum(gained_t[unnamed]) > 0 else "warning"
    yield from timeline.findings(
        severity,
        "surrogate_not_used",
        f"The gateway has no {name}, and an import names no measuring system, in",
        unnamed & timeline.running,
        "These hours are a gap, and the imported values are not used.",
        name,
        np.abs(gained_t),
        action="Name the system, or withdraw the import.",
    )


def _over_range(sensitivities: Sensitivities, name: str) -> Iterator[Finding]:
    """Warn of hours with samples above the measuring range, whether or not their mean is still valid."""
    timeline = sensitivities.timeline
    over_range = timeline.over_range(name)
    if not over_range.any():
        return
    values = timeline.column(name)
    bound = timeline.bound(name)
    problem = f"{name} was above its measuring range in"
    invalid = over_range & np.isnan(values)
    advice = "Those samples are invalid, and the true value may be far higher."
    action = "Find the cause, or fit a wider range."
    yield from timeline.findings("warning", "over_range", problem, invalid, advice, name, action=action)
    min_error_t = np.abs(sensitivities.gained_t(name, slice(None), values, bound))
    advice = "The mean of the other samples is valid, but the true mean was higher."
    too_low = over_range & (bound > _NEGLIGIBLE_BOUND_RATIO * values)
    yield from timeline.findings(
        "warning", "over_range", f"{problem} part of", too_low, advice, name, min_error_t
    )


def unknown_flags(plant: Plant, hours: Hours) -> Iterator[Finding]:
    """Yield an error for each of the plant file's `invalidating_flags` that is not a flag."""
    known_flags = {
        *GATEWAY_FLAGS,
        *hours.flags,
        *(flag_of(flag, name) for flag in INSTRUMENT_FLAGS for name in UNITS),
    }
    for flag in plant.general.invalidating_flags:
        if flag not in known_flags:
            message = f'invalidating_flags: "{flag}" is not a flag, so it invalidates nothing; '
            yield Finding("error", "unknown_flag", message + suggest(flag, sorted(GATEWAY_FLAGS)))


def apply_answers(findings: Iterable[Finding], hours: Hours) -> Iterator[Finding]:
    """Yield the findings, with each warning that the corrections log explains turned into a note."""
    for finding in findings:
        if finding.severity == "warning" and finding.instrument and finding.start and finding.end:
            period = epoch_seconds(finding.start), epoch_seconds(finding.end)
            yield with_answer(finding, hours.answers(finding.instrument, *period, finding.code))
        else:
            yield finding


def with_answer(finding: Finding, entries: list[Correction]) -> Finding:
    """Return the finding as a note that quotes the entries which answer it; unchanged if there are none."""
    if not entries:
        return finding
    answer = "; ".join(
        f"entry {entry.number} ({entry.what}) by {entry.who}: {entry.why}" for entry in entries
    )
    return replace(as_note(finding, f"Answered by {answer}", is_answer=True), answer=answer)


def as_note(finding: Finding, reason: str, is_answer: bool = False) -> Finding:
    """Return a warning as a note, with the reason for that in place of its action. An answer has its own column."""
    message = finding.message.replace(f" {finding.action}", "", 1) if finding.action else finding.message
    problem = finding.problem or message
    return replace(
        finding,
        severity="note",
        message=f"{message} {reason}",
        action="",
        problem=problem if is_answer else f"{problem} {reason}",
    )
