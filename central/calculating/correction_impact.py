"""What the corrections log means for a result: each correction's effect, and changes in a closed period."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from central.calculating.tonnes import HourlyTonnes, Totals
from central.corrections.entries import CORRECTING, ClosedResult, Correction, Effect
from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.values import OUT_OF_CONTROL, Hours
from central.methodologies import Method
from central.plant.model import Plant
from config.numbers import format_number, format_tonnes
from config.version import VERSION

TonnesOf = Callable[[Hours], HourlyTonnes]
_SAME_TCO2E, _SAME_N2O_T = 1e-3, 1e-6
_CAUSES = {
    "records": "its records differ, as when some come late",
    "calibration": "other QAL2 functions hold for it",
    "checks": "other hours of it are out of control",
    "imports": "its imported values differ",
    "plant": "the plant file differs",
    "version": "another version of n2ogw calculates it",
}
_OTHER_CAUSE = "hours outside it differ, on which substitutes and factors rest"


class CorrectionImpact(NamedTuple):
    """What the corrections log does to one result."""

    corrections: list[Correction]  # each with its effect under this methodology, and the explanations
    before: Totals | None  # with no correction applied
    findings: list[Finding]


def correction_impact(
    method: Method, plant: Plant, hours: Hours, tonnes: HourlyTonnes, tonnes_of: TonnesOf
) -> CorrectionImpact:
    """Find each correction's effect by calculating without it, and check each closed period for changes.

    `tonnes` is the result with all corrections. `tonnes_of` calculates a result from other hours.
    """
    now, entries, findings = tonnes.totals(), [], []
    before = None if hours.before_corrections is None else tonnes_of(hours.before_corrections).totals()
    is_alone = sum(entry.kind in CORRECTING for entry in hours.corrections) == 1
    for entry in hours.corrections:
        if entry.kind in CORRECTING and before and hours.without_correction:
            without = before if is_alone else tonnes_of(hours.without_correction(entry.number)).totals()
            entry = with_effect(entry, method, now, without)
            findings.append(_correction_finding(entry))
        entries.append(entry)
    for entry in hours.closed:
        if entry.reported and entry.reported.method == method:
            present = closing_result(method, plant, hours, tonnes, entry.start_s, entry.end_s)
            findings.append(_closing_finding(entry, entry.reported, present, hours))
    return CorrectionImpact(entries, before, findings)


def with_effect(entry: Correction, method: Method, after: Totals, before: Totals) -> Correction:
    """Return the entry with its effect under one methodology."""
    return with_effects(entry, {method: (after, before)})


def with_effects(entry: Correction, totals: Mapping[Method, tuple[Totals, Totals]]) -> Correction:
    """Return the entry with its effects, from each methodology's totals after it and before it."""
    effects = tuple(
        Effect(method, after.measure, after.tco2e - before.tco2e, after.n2o_t - before.n2o_t)
        for method, (after, before) in totals.items()
    )
    return replace(
        entry,
        effect=effects[0],
        effects=effects if len(effects) > 1 else (),
        favours_operator=any(after.favours_operator_over(before) for after, before in totals.values()),
    )


def closing_result(
    method: Method, plant: Plant, hours: Hours, tonnes: HourlyTonnes, start_s: float, end_s: float
) -> ClosedResult:
    """Return a period's result with a hash of each kind of input, so that a later difference can be named."""
    totals, inside = tonnes.totals(start_s, end_s), hours.between(start_s, end_s)
    out_of_control = {
        flag: mask for flag, mask in inside.flags.items() if OUT_OF_CONTROL in flag and mask.any()
    }
    imported = {
        name: (inside.starts[rows].tolist(), values[rows].round(6).tolist())
        for name, values in inside.columns.items()
        if (rows := inside.came_by(Provenance.IMPORTED, name) & ~np.isnan(values)).any()
    }
    parts = {
        "records": [record.hash for record in inside.records],
        "calibration": [(f.channel, f.a, f.b, f.start) for f in inside.functions],
        "checks": {flag: inside.starts[mask].tolist() for flag, mask in out_of_control.items()},
        "imports": imported,
    }
    rests_on = {
        key: hashlib.sha256(msgspec.json.encode(part, order="sorted")).hexdigest()
        for key, part in parts.items()
    }
    rests_on |= {"plant": plant.sha256, "version": VERSION}
    numbers = tuple(entry.number for entry in inside.corrections if entry.kind in CORRECTING)
    return ClosedResult(method, totals.measure, totals.tco2e, totals.n2o_t, rests_on, numbers)


def _correction_finding(entry: Correction) -> Finding:
    message = f"Correction {entry.number}, {entry.what} from {entry.start} to {entry.end}: {entry.effect}."
    message += f" {entry.who} gave the reason: {entry.why}"
    if entry.favours_operator:
        return Finding("warning", "correction_favours_operator", f"In the operator's favour: {message}")
    return Finding("note", "correction", message)


def _closing_finding(entry: Correction, then: ClosedResult, now: ClosedResult, hours: Hours) -> Finding:
    closed = (
        f"The period from {entry.start} to {entry.end} was closed on {entry.time[:10]} "
        f"(entry {entry.number}) with {then.measure} of {_totals_text(then)}."
    )
    change = Effect(now.method, now.measure, now.tco2e - then.tco2e, now.n2o_t - then.n2o_t)
    if abs(change.tco2e) < _SAME_TCO2E and abs(change.n2o_t) < _SAME_N2O_T:
        return Finding("note", "closed_period", f"{closed} It still comes to that.")
    why = "; ".join(_causes(then, now, hours)) or _OTHER_CAUSE
    message = f"{closed} It now comes to {_totals_text(now)} ({change}): {why}."
    return Finding("warning", "closed_period_differs", message)


def _totals_text(totals: ClosedResult) -> str:
    return f"{format_number(totals.tco2e, 1)} tCO2e and {format_tonnes(totals.n2o_t)} t N2O"


def _causes(then: ClosedResult, now: ClosedResult, hours: Hours) -> Iterator[str]:
    for entry in hours.corrections:
        if entry.number in now.corrections and entry.number not in then.corrections:
            yield f"correction {entry.number} ({entry.what}: {entry.why}) was entered since"
    yield from (f"correction {n} was withdrawn" for n in then.corrections if n not in now.corrections)
    yield from (text for key, text in _CAUSES.items() if then.rests_on.get(key) != now.rests_on[key])
