"""Builds a gateway's prepared hours from its records, imports and corrections in the store."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np
from sqlalchemy import URL

from buffer.records import ANCHOR_EVENT
from central.collecting.gateways import chosen_gateways
from central.corrections.anchors import anchor_findings
from central.corrections.entries import CORRECTING_KINDS, Correction
from central.corrections.log import CorrectionsLog, read_corrections_log
from central.findings import Finding
from central.hours.assembly import HoursAssembler
from central.hours.journal import GatewayJournal
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.scenarios import CorrectionScenarios
from central.hours.stored.cabinet_events import MODE_EVENTS, declarations
from central.hours.stored.import_cache import imports_in_force
from central.hours.stored.import_steps import import_steps, with_only
from central.hours.stored.quality_records import overdue_flags, quality_records
from central.hours.stored.settings_changes import settings_changes
from central.hours.trail import AuditTrail, HoursState, SettingsChange
from central.hours.values import Hours
from central.imports.log import ImportsInForce
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import ALWAYS, Span
from central.store.database import CentralStore


def prepare_stored_hours(
    store: CentralStore,
    gateway: str,
    plant: Plant,
    method: Method,
    reported_s: Span = ALWAYS,
    proposed: Correction | None = None,
    use_cache: bool = True,
) -> PreparedHours:
    """Return a gateway's whole history as prepared hours, whichever period is reported.

    The records of `reported_s` are read and their signatures checked every time, and they are the evidence
    that a result names. A `proposed` entry counts as if it were in the corrections log.
    """
    use_cache = use_cache and reported_s != ALWAYS
    with store.reading() as db:
        # 1. Check the signatures and the chain, and read the settings and the logbook.
        journal = GatewayJournal(db, gateway, chosen_gateways(db, gateway)[gateway], reported_s, use_cache)
        # 2. Read the corrections log and the imports.
        log = read_corrections_log(db, gateway)
        entries = list(log.in_force)
        if proposed:
            entries.append(proposed)
        imported, import_hashes = imports_in_force(db, gateway, use_cache)
        # 3. Reprocess each record by the logbook and the corrections, and join the records into hours.
        withdrawn = [
            entry for entry in log.entries if entry.kind in CORRECTING_KINDS and entry not in entries
        ]
        measured = journal.measured_hours(
            plant, method, [entry for entry in entries if entry.kind != "close"], withdrawn
        )
        extent_s = journal.reader.extent_s()
        all_entries = [*log.entries, proposed] if proposed else log.entries
        # 4. Add the imports and the stated operating shares, and convert to the plant file's moisture basis.
        hours = HoursAssembler(measured, imported, plant, method, extent_s).hours()
        changes = settings_changes(
            journal.events("settings"), plant, hours, reported_s, journal.blocks_while_running
        )
        trail = _audit_trail(journal, measured, imported, all_entries, list(changes), plant, method)
        anchors = journal.events(ANCHOR_EVENT)
    quality = quality_records(gateway, journal.entries, journal.site_history, plant)
    hours = replace(
        hours,
        quality=quality,
        trail=trail,
        blocks_read=frozenset(journal.blocks_read),
        flags=dict(sorted({**hours.flags, **overdue_flags(quality, hours)}.items())),
        gateway=gateway,
        inputs=_input_hashes(gateway, journal, import_hashes, log),
        findings=(
            *_store_findings(gateway, journal, log, imported, plant),
            *anchor_findings(gateway, anchors, log),
            *hours.findings,
        ),
        records=tuple(journal.reader.used),
        functions=tuple(journal.logbook.functions_for_report()),
        qal3=tuple(journal.checks()),
        closed=tuple(entry for entry in entries if entry.kind == "close"),
    )
    # 5. Decide whether the plant ran, exclude invalid values and make wet values dry, as for hours files.
    return prepare_hours(plant, hours)


def stored_hours(
    store: CentralStore,
    gateway: str,
    plant: Plant,
    method: Method,
    start_s: float = -math.inf,
    end_s: float = math.inf,
    proposed: Correction | None = None,
) -> Hours:
    """Return the hours that start within [start, end), as they were read.

    They are the result of stage 4 of `prepare_stored_hours`: no invalid value is excluded or dried yet.
    """
    prepared = prepare_stored_hours(store, gateway, plant, method, (start_s, end_s), proposed)
    return prepared.cut(start_s, end_s).hours


def load_stored_hours(
    url: str | URL,
    gateway: str,
    plant: Plant,
    method: Method,
    start_s: float = -math.inf,
    end_s: float = math.inf,
) -> Hours:
    """Open the store and return `stored_hours`. The order in which the records arrived does not matter."""
    with CentralStore(url, read_only=True) as store:
        return stored_hours(store, gateway, plant, method, start_s, end_s)


def _audit_trail(
    journal: GatewayJournal,
    measured: CorrectionScenarios,
    imported: ImportsInForce,
    entries: list[Correction],
    changes: list[SettingsChange],
    plant: Plant,
    method: Method,
) -> AuditTrail[Hours]:
    """Collect what people did to a gateway's data. `entries` are all those of its corrections log."""
    extent_s = journal.reader.extent_s()

    def build(state: HoursState, plant: Plant) -> Hours:
        chosen = imported if state.imports is None else with_only(imported, state.imports)
        applied = [entry for entry in measured.entries() if entry.number < state.corrections_before]
        applied += [entry for entry in entries if entry.number == state.withdrawn]
        assembler = HoursAssembler(measured, chosen, plant, method, extent_s)
        return assembler.assemble(tuple(applied), measured.patches_for(state))

    uncalibrated = {
        name: (np.array([start_s for start_s, _ in hours]), np.array([ratio for _, ratio in hours]))
        for name, hours in sorted(measured.uncalibrated.items())
    }
    return AuditTrail(
        imports=import_steps(imported),
        remapped=journal.remapped_names(plant),
        logbook_steps=[replayed.step for replayed in journal.logbook_steps],
        log=entries,
        declarations=[*declarations(journal.events(*MODE_EVENTS)), *journal.failed_checks()],
        settings_changes=changes,
        uncalibrated=uncalibrated,
        build=build,
    )


def _input_hashes(
    gateway: str, journal: GatewayJournal, import_hashes: dict[str, str], log: CorrectionsLog
) -> dict[str, str]:
    """Return the SHA-256 of each input, by the label under which a result lists it."""
    inputs = {f"records of {gateway}": journal.reader.digest.hexdigest(), **import_hashes}
    if journal.entries:
        inputs["logbook"] = hashlib.sha256(msgspec.json.encode(journal.entries)).hexdigest()
    if log.head:
        inputs[f"ledger of {gateway}"] = log.head
    return inputs


def _store_findings(
    gateway: str, journal: GatewayJournal, log: CorrectionsLog, imported: ImportsInForce, plant: Plant
) -> Iterator[Finding]:
    """Yield the problems with the stored records, the corrections log and the gauze certificates."""
    yield from journal.reader.findings()
    if log.faults:
        message = (
            f"The corrections log of {gateway} has been altered: {'; '.join(log.faults[:3])}. "
            "An entry that does not match its hash is not applied."
        )
        yield Finding("error", "ledger_altered", message).advising("Restore the store.")
    campaigns = {campaign.name for campaign in plant.campaigns}
    if not campaigns:
        return
    for name in sorted(imported.certificates.keys() - campaigns):
        message = f'A gauze certificate names the campaign "{name}", which the plant file does not have.'
        yield Finding("warning", "certificate_not_used", message)
