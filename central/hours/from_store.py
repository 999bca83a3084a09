"""The hours of one gateway from the collector's store, merged with its imported plant records."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace

import msgspec
from sqlalchemy import URL, Connection

from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import latest_site, logbook, settings_tables, sites_of, stored_block
from central.corrections.entries import Correction
from central.corrections.ledger import Ledger, read_ledger
from central.findings import Finding
from central.hours.assembly import Assembly
from central.hours.layers import Layers
from central.hours.mending.logbook import Logbook
from central.hours.mending.mender import Mender
from central.hours.stored.history import around
from central.hours.stored.periods import PeriodReader
from central.hours.values import Hours, Qal3Check
from central.imports.ledger import Imported, load_imported
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import UNITS
from central.store.database import CentralStore
from config.site import Site
from gateway.validation.entries import Entry
from gateway.validation.standing import charted


def load_stored_hours(
    url: str | URL,
    gateway: str,
    plant: Plant,
    method: Method,
    start_s: float = -math.inf,
    end_s: float = math.inf,
) -> Hours:
    """The same records and imports give the same hours, in whatever order they came and on either database."""
    with CentralStore(url, read_only=True) as store:
        return stored_hours(store, gateway, plant, method, start_s, end_s)


def stored_hours(
    store: CentralStore,
    gateway: str,
    plant: Plant,
    method: Method,
    start_s: float = -math.inf,
    end_s: float = math.inf,
    proposed: Correction | None = None,
) -> Hours:
    """Those that start within [start, end). A `proposed` entry counts as if it were in the ledger."""
    with store.reading() as db:
        hours = _read(db, gateway, plant, method, start_s, end_s, proposed)
    return hours if math.isinf(start_s) and math.isinf(end_s) else hours.between(start_s, end_s)


def _read(
    db: Connection,
    gateway: str,
    plant: Plant,
    method: Method,
    start_s: float,
    end_s: float,
    proposed: Correction | None,
) -> Hours:
    known, ledger = chosen_gateways(db, gateway)[gateway], read_ledger(db, gateway)
    imported, *window = around(load_imported(db, gateway), start_s, end_s)
    reader = PeriodReader(db, gateway, known, *window)
    tables, entries = settings_tables(db, known, reader.altered), logbook(db, known, reader.altered)
    sites, book = sites_of(tables), Logbook(entries)
    mender = Mender(
        tables,
        sites,
        book,
        {plant.source_name(name) for name in UNITS},
        lambda period: stored_block(db, known.journals[period.journal], period.seq),
        keep_samples=getattr(plant.method_settings().get(method), "short_periods", False),
    )
    standing = [*ledger.in_force, *filter(None, [proposed])]
    layers = Layers(gateway, plant, method, sites, mender, [own for own in standing if own.kind != "close"])
    for hour_s, periods in reader.hours():
        layers.add_hour(hour_s, periods)
    hours = Assembly(layers, imported, plant, method, reader.extent_s(), latest_site(sites)).hours()
    return replace(
        hours,
        inputs={f"records of {gateway}": reader.digest.hexdigest(), **_other_inputs(entries, imported)}
        | ({f"ledger of {gateway}": ledger.head} if ledger.head else {}),
        findings=(
            *reader.findings(),
            *_ledger_faults(gateway, ledger),
            *_stray_certificates(imported, plant),
            *hours.findings,
        ),
        qal3=tuple(_checks(entries, latest_site(sites))),
        closed=tuple(own for own in standing if own.kind == "close"),
        gateway=gateway,
        records=tuple(reader.used),
        functions=tuple(book.stated()),
    )


def _ledger_faults(gateway: str, ledger: Ledger) -> Iterator[Finding]:
    if ledger.faults:
        message = f"The ledger of {gateway} is not as it was written: {'; '.join(ledger.faults[:3])}."
        yield Finding(
            "error",
            "ledger_altered",
            f"{message} An entry that does not fit its hash is not applied. Restore the store.",
        )


def _other_inputs(entries: list[Entry], imported: Imported) -> dict[str, str]:
    """A file's hash does not show how it was read, so the values in force have theirs too."""
    inputs = {f"import {own.number}, {own.file}": own.sha256 for own in imported.sources.values()}
    if inputs:
        in_force = imported.values, sorted(imported.certificates.values())
        inputs["imported values"] = hashlib.sha256(msgspec.json.encode(in_force)).hexdigest()
    if entries:
        inputs["logbook"] = hashlib.sha256(msgspec.json.encode(entries)).hexdigest()
    return inputs


def _checks(entries: list[Entry], site: Site) -> Iterator[Qal3Check]:
    for entry, charts in charted(entries, site):
        if entry.type == "check" and entry.outcome == "steady":
            for point, result in entry.results.items():
                figures = result.reference, result.measured, charts[point].verdict
                yield Qal3Check(
                    entry.seconds, entry.channel or "", point, *figures, entry.unit or "", result.s_ams
                )


def _stray_certificates(imported: Imported, plant: Plant) -> Iterator[Finding]:
    campaigns = {campaign.name for campaign in plant.campaigns}
    for name in sorted(imported.certificates.keys() - campaigns) if campaigns else ():
        message = f'A gauze certificate names the campaign "{name}", which the plant file does not have.'
        yield Finding("warning", "certificate_not_used", message)
