"""The effect in tonnes of a proposed correction or withdrawal, and remarks on it for the user.

The hours of the entry's period are calculated with and without the entry, under each methodology that the
plant file sets up. `central correct` and `central corrections --withdraw` show and store the result.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from central.calculating.calculate import bare_calculation
from central.calculating.correction_impact import with_effects
from central.calculating.reconciliation import stopped_without_evidence_h
from central.calculating.tonnes import Totals
from central.corrections.entries import CORRECTING_KINDS, Correction
from central.hours.from_store import prepare_stored_hours
from central.hours.prepared import PreparedHours
from central.hours.values import CORRECTED, Hours
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, Span
from central.store.database import CentralStore
from config.errors import InputError
from config.numbers import format_tonnes
from config.text import counted
from tools.cli.central_options import (
    configured_methods,
)


def with_calculated_effects(
    store: CentralStore, entry: Correction, plant: Plant, method: Method
) -> tuple[Correction, list[str]]:
    """Return a correction or withdrawal with its effect under each methodology, and remarks for the user."""
    is_assumed = not plant.sha256
    try:
        prepared = _hours_with_entry(store, entry, plant, method)
    except InputError as error:
        if entry.withdraws:  # allowed, because the withdrawal may make the hours readable again
            return entry, [f"Its effect is not known: {error}"]
        if _can_be_read(store, entry, plant, method):
            raise InputError(f"{entry.what}: with this entry the hours could not be read: {error}") from None
        if not is_assumed:
            raise
        return entry, [f"Its effect is not known without --plant: {error}"]
    remarks = list(_remarks(entry, prepared.hours))
    after, before = _totals_after_and_before(entry, prepared, plant, method)
    if is_assumed and not (after.n2o_t or before.n2o_t):
        return entry, [*remarks, "Its effect in tonnes is not known without --plant."]
    if is_assumed:
        remarks.append("With no --plant, the tonnes are those of EU ETS on default settings.")
    totals_by_method = {method: (after, before)}
    for other in configured_methods(plant):
        if other == method:
            continue
        try:
            totals_by_method[other] = _totals_after_and_before(
                entry, _hours_with_entry(store, entry, plant, other), plant, other
            )
        except InputError as error:
            remarks.append(f"Its effect under {other} is not known: {error}")
    entry = with_effects(entry, totals_by_method)
    if entry.share is not None and (stopped_h := _stopped_without_evidence_h(entry, prepared, plant, method)):
        entry = replace(entry, favours_operator=True)
        remarks.append(f"It counts {stopped_h:g} h that had no result as stopped.")
    return entry, [*_change_lines(totals_by_method), *remarks]


def _stopped_without_evidence_h(
    entry: Correction, prepared: PreparedHours, plant: Plant, method: Method
) -> float:
    assert prepared.hours.without_correction
    before = bare_calculation(method, plant, prepared.hours.without_correction(entry.number)).tonnes
    return stopped_without_evidence_h(before, bare_calculation(method, plant, prepared).tonnes)


def _change_lines(totals_by_method: dict[Method, tuple[Totals, Totals]]) -> Iterator[str]:
    """Yield a sentence on the change in tonnes for each methodology, and name it if there are several."""
    for method, (after, before) in totals_by_method.items():
        change = f"N2O goes from {format_tonnes(before.n2o_t)} t to {format_tonnes(after.n2o_t)} t"
        if len(totals_by_method) > 1:
            change += f" under {method}"
        yield f"{change}."


def _hours_with_entry(store: CentralStore, entry: Correction, plant: Plant, method: Method) -> PreparedHours:
    """Return the affected hours with a proposed correction applied.

    For a withdrawal, the correction that it withdraws is still applied.
    """
    proposed = None if entry.withdraws else entry
    return prepare_stored_hours(store, entry.gateway, plant, method, _affected_span(entry), proposed)


def _affected_span(entry: Correction) -> Span:
    """Return the entry's period in Unix seconds, extended back to the start of its first hour."""
    return entry.start_s // HOUR_S * HOUR_S, entry.end_s


def _totals_after_and_before(
    entry: Correction, prepared: PreparedHours, plant: Plant, method: Method
) -> tuple[Totals, Totals]:
    """Return the totals after this entry and before it."""
    assert prepared.hours.without_correction
    without = prepared.hours.without_correction(entry.withdraws or entry.number)
    applied, left_out = (
        bare_calculation(method, plant, hours).tonnes.totals() for hours in (prepared, without)
    )
    if entry.withdraws:
        return left_out, applied
    return applied, left_out


def _remarks(entry: Correction, hours: Hours) -> Iterator[str]:
    """Yield sentences on which values the entry changes, and which closed periods and entries it overlaps."""
    number = entry.withdraws or entry.number
    names = next(other.names for other in hours.corrections if other.number == number)
    inside = hours.between(*_affected_span(entry))
    changed = {name: int(inside.flagged(CORRECTED, name).sum()) for name in names}
    listed = ", ".join(f"{name} in {counted(count, 'hour')}" for name, count in changed.items() if count)
    if listed:
        yield f"It affects {listed}."
    else:
        yield "It changes no value that a calculation reads."
    for closing in hours.closed:
        if closing.overlaps(entry):
            yield f"It lies in the period that entry {closing.number} closed."
    for other in hours.corrections:
        if other.number == number or other.kind not in CORRECTING_KINDS:
            continue
        if other.overlaps(entry) and set(other.names) & set(names):
            yield f"It overlaps entry {other.number} ({other.what}); both apply, in order."


def _can_be_read(store: CentralStore, entry: Correction, plant: Plant, method: Method) -> bool:
    """Return whether the entry's hours can be read without it."""
    try:
        prepare_stored_hours(store, entry.gateway, plant, method, _affected_span(entry))
    except InputError:
        return False
    return True
