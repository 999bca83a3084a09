"""Calculates how the corrections log affects a result.

A correction's effect is its step in the reconciliation: what it adds to the corrections before it. A closed
period is calculated again and compared with the result that was recorded when it was closed. If the two differ,
the recorded hashes show which kind of input has changed.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from central.calculating.steps import Closing, ReconciliationStep
from central.calculating.tonnes import HourlyTonnes, Totals
from central.corrections.entries import CORRECTING_KINDS, ClosedResult, Correction, Effect
from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.values import OUT_OF_CONTROL, Hours
from central.methodologies import Method
from central.plant.model import Plant
from config.numbers import format_number, format_tonnes
from config.times import epoch_seconds
from config.version import VERSION

TonnesOf = Callable[[Hours], HourlyTonnes]
# A closed period is unchanged if it differs by less than these.
_TOLERANCE_TCO2E = 1e-3
_TOLERANCE_N2O_T = 1e-6
# Why a closed period's result has changed, by the kind of input that differs.
_CAUSES = {
    "records": "its records differ, for example because some arrived late",
    "calibration": "other QAL2 functions hold for it",
    "checks": "its out-of-control hours differ",
    "imports": "its imported values differ",
    "plant": "the plant file differs",
    "version": "another version of n2ogw calculates it",
}
_OTHER_CAUSE = "its substitute values or factors depend on hours outside it, and those differ"


class CorrectionImpact(NamedTuple):
    """The effect of the corrections log on one result."""

    corrections: list[Correction]  # each with its effect under this methodology, and the explanations
    before: Totals | None  # the totals with no correction applied; None if there is no correction
    findings: list[Finding]
    closings: Sequence[Closing] = ()


def correction_impact(
    method: Method,
    plant: Plant,
    hours: Hours,
    tonnes: HourlyTonnes,
    tonnes_of: TonnesOf,
    steps: Sequence[ReconciliationStep] = (),
    whole: HourlyTonnes | None = None,
    is_listed: Callable[[Correction], bool] = lambda entry: True,
) -> CorrectionImpact:
    """Find each correction's effect, and check each closed period for changes.

    `tonnes` is the result with all corrections. `tonnes_of` calculates a result from other hours. A correction
    that is not among the reconciliation's `steps` gets its effect from a calculation without it. Closed periods are
    compared with `whole`, if `tonnes` covers only a part of them.
    """
    totals = tonnes.totals()
    uncorrected = None
    if hours.before_corrections is not None:
        uncorrected = tonnes_of(hours.before_corrections).totals()
    steps_by_number = {step.number: step for step in steps if step.step == "correction"}
    entries = []
    findings = []
    for entry in hours.corrections:
        if step := steps_by_number.get(entry.number):
            effect = Effect(method, totals.measure, step.tco2e, step.n2o_t)
            entry = replace(entry, effect=effect, effects=(), favours_operator=step.favours_operator)
        elif entry.kind in CORRECTING_KINDS and hours.without_correction:
            entry = with_effect(
                entry, method, totals, tonnes_of(hours.without_correction(entry.number)).totals()
            )
        if not is_listed(entry):
            continue
        if entry.kind in CORRECTING_KINDS:
            findings.append(_correction_finding(entry))
        entries.append(entry)
    for entry in hours.closed:
        if entry.reported and entry.reported.method == method:
            present = closing_result(method, plant, hours, whole or tonnes, entry.start_s, entry.end_s)
            findings.append(_closed_period_finding(entry, entry.reported, present, hours))
    closings = list(_closings(method, hours))
    findings += _withdrawn_closing_findings(closings, whole or tonnes)
    return CorrectionImpact(entries, uncorrected, findings, closings)


def _closings(method: Method, hours: Hours) -> Iterator[Closing]:
    """Yield every closing under this methodology that overlaps the hours, also the withdrawn ones."""
    if not hours.trail or not len(hours):
        return
    withdrawn_by = {entry.withdraws: entry.number for entry in hours.trail.log}
    for entry in hours.trail.log:
        then = entry.reported
        if (
            then
            and then.method == method
            and entry.start_s <= hours.starts[-1]
            and hours.starts[0] < entry.end_s
        ):
            yield Closing(
                gateway=entry.gateway,
                number=entry.number,
                start=entry.start,
                end=entry.end,
                time=entry.time,
                who=entry.who,
                why=entry.why,
                n2o_t=then.n2o_t,
                tco2e=then.tco2e,
                withdrawn_by=withdrawn_by.get(entry.number),
            )


def _withdrawn_closing_findings(closings: list[Closing], tonnes: HourlyTonnes) -> Iterator[Finding]:
    """Yield a finding for each withdrawn closing. It is a warning if the period now gives other tonnes."""
    for closing in closings:
        if not closing.withdrawn_by:
            continue
        now = tonnes.totals(epoch_seconds(closing.start), epoch_seconds(closing.end))
        message = (
            f"The period from {closing.start} to {closing.end} was closed on {closing.time[:10]} with "
            f"{_totals_text(closing)}. Entry {closing.withdrawn_by} withdrew that closing."
        )
        if abs(now.tco2e - closing.tco2e) < _TOLERANCE_TCO2E:
            yield Finding("note", "closing_withdrawn", message)
        else:
            yield Finding(
                "warning", "closing_withdrawn", f"{message} These hours now give {_totals_text(now)}."
            )


def with_effect(entry: Correction, method: Method, after: Totals, before: Totals) -> Correction:
    """Return the entry with its effect under one methodology."""
    return with_effects(entry, {method: (after, before)})


def with_effects(entry: Correction, totals: Mapping[Method, tuple[Totals, Totals]]) -> Correction:
    """Return the entry with its effects, from each methodology's totals after it and before it."""
    effects = tuple(
        Effect(method, after.measure, after.tco2e - before.tco2e, after.n2o_t - before.n2o_t)
        for method, (after, before) in totals.items()
    )
    all_effects = effects if len(effects) > 1 else ()  # a single effect is stored only once
    return replace(
        entry,
        effect=effects[0],
        effects=all_effects,
        favours_operator=any(after.favours_operator_over(before) for after, before in totals.values()),
    )


def closing_result(
    method: Method, plant: Plant, hours: Hours, tonnes: HourlyTonnes, start_s: float, end_s: float
) -> ClosedResult:
    """Return a period's result with a hash of each kind of input, so that a later change can be traced."""
    totals = tonnes.totals(start_s, end_s)
    period_hours = hours.between(start_s, end_s)
    input_hashes = {
        kind: hashlib.sha256(msgspec.json.encode(content, order="sorted")).hexdigest()
        for kind, content in _inputs_by_kind(period_hours).items()
    }
    input_hashes |= {"plant": plant.sha256, "version": VERSION}
    numbers = tuple(entry.number for entry in period_hours.corrections if entry.kind in CORRECTING_KINDS)
    return ClosedResult(method, totals.measure, totals.tco2e, totals.n2o_t, input_hashes, numbers)


def _inputs_by_kind(hours: Hours) -> dict[str, object]:
    """Return the inputs to be hashed. The corrections log stores the hashes, so this form must not change."""
    out_of_control = {
        flag: hours.starts[mask].tolist()
        for flag, mask in hours.flags.items()
        if OUT_OF_CONTROL in flag and mask.any()
    }
    imported = {}
    for name, values in hours.columns.items():
        is_imported = hours.has_provenance(Provenance.IMPORTED, name) & ~np.isnan(values)
        if is_imported.any():
            imported[name] = (hours.starts[is_imported].tolist(), values[is_imported].round(6).tolist())
    return {
        "records": [record.hash for record in hours.records],
        "calibration": [(qal2.channel, qal2.a, qal2.b, qal2.start) for qal2 in hours.functions],
        "checks": out_of_control,
        "imports": imported,
    }


def _correction_finding(entry: Correction) -> Finding:
    message = f"Correction {entry.number}, {entry.what} from {entry.start} to {entry.end}: {entry.effect}."
    message += f" {entry.who} gave the reason: {entry.why}"
    if entry.favours_operator:
        return Finding("warning", "correction_favours_operator", f"In the operator's favour: {message}")
    return Finding("note", "correction", message)


def _closed_period_finding(entry: Correction, then: ClosedResult, now: ClosedResult, hours: Hours) -> Finding:
    """Return a note if a closed period's result is unchanged, and else a warning with the causes."""
    closed = (
        f"The period from {entry.start} to {entry.end} was closed on {entry.time[:10]} "
        f"(entry {entry.number}) with {then.measure} of {_totals_text(then)}."
    )
    change = Effect(now.method, now.measure, now.tco2e - then.tco2e, now.n2o_t - then.n2o_t)
    if abs(change.tco2e) < _TOLERANCE_TCO2E and abs(change.n2o_t) < _TOLERANCE_N2O_T:
        return Finding("note", "closed_period", f"{closed} Its result is unchanged.")
    causes = "; ".join(_causes_of_change(then, now, hours)) or _OTHER_CAUSE
    message = f"{closed} Its result is now {_totals_text(now)} ({change}): {causes}."
    return Finding("warning", "closed_period_differs", message)


def _totals_text(totals: ClosedResult | Closing | Totals) -> str:
    return f"{format_number(totals.tco2e, 1)} tCO2e and {format_tonnes(totals.n2o_t)} t N2O"


def _causes_of_change(then: ClosedResult, now: ClosedResult, hours: Hours) -> Iterator[str]:
    for entry in hours.corrections:
        if entry.number in now.corrections and entry.number not in then.corrections:
            yield f"correction {entry.number} ({entry.what}: {entry.why}) was entered since"
    for number in then.corrections:
        if number not in now.corrections:
            yield f"correction {number} was withdrawn"
    for kind, cause in _CAUSES.items():
        if then.rests_on.get(kind) != now.rests_on[kind]:
            yield cause
