"""The hours of one gateway from the collector's store, merged with its imported plant records."""

import hashlib
import math
from collections.abc import Iterator

import msgspec
import numpy as np
from sqlalchemy import URL

from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import journalled_sites, latest_site, logbook
from central.findings import Finding
from central.hours.stored.basis import settle_bases
from central.hours.stored.columns import Series
from central.hours.stored.history import hour_offset_s, imported_series, merge
from central.hours.stored.measured import Measured
from central.hours.stored.periods import PeriodReader
from central.hours.stored.production import spread_production
from central.hours.values import Hours, Qal3Check
from central.imports.ledger import Imported, load_imported
from central.imports.values import ACID_T
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import UNITS, Gauze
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
) -> Hours:
    with store.reading() as db:
        known = chosen_gateways(db, gateway)[gateway]
        sites, entries, imported = journalled_sites(db, known), logbook(db, known), load_imported(db, gateway)
        reader, measured = (
            PeriodReader(db, gateway, known, start_s, end_s),
            Measured(gateway, plant, method, sites),
        )
        for hour_s, periods in reader.hours():
            measured.add_hour(hour_s, periods)

    own_offset_s = hour_offset_s(imported)
    offset_s = 0 if measured.series["operating"].starts else own_offset_s
    history = imported_series(imported, method, offset_s)
    every_series = [measured.series["operating"], *history.values()]
    starts = np.unique(np.concatenate([np.array(series.starts, dtype=np.int64) for series in every_series]))
    columns = {name: series.on(starts) for name, series in measured.series.items()}
    findings = [*reader.findings(), *measured.findings(set(history)), *_stray_certificates(imported, plant)]
    if offset_s != own_offset_s:
        message = "The imported hours do not start on the gateway's hours, so each is shared between two."
        findings.append(Finding("note", "hours_shifted", message))
    findings += merge(columns, {name: series.on(starts) for name, series in history.items()}, starts)
    if ACID_T in imported.values:
        acid = columns.setdefault("acid_production", Series().on(starts))
        findings += spread_production(acid, columns["operating"].values, starts, imported)
    findings += settle_bases(columns, starts, plant, method)

    names = [name for name in UNITS if name in columns]
    return Hours(
        starts=starts,
        columns={name: columns[name].values for name in names},
        inputs={f"records of {gateway}": reader.digest.hexdigest(), **_other_inputs(entries, imported)},
        findings=tuple(findings),
        origins={name: columns[name].origins for name in names},
        missing_reasons={name: columns[name].reasons for name in names},
        flags={flag: np.isin(starts, measured.flags[flag]) for flag in sorted(measured.flags)},
        qal3=tuple(_checks(entries, latest_site(sites))),
        gauzes={name: Gauze(own.supplier, own.composition) for name, own in imported.certificates.items()},
        gateway=gateway,
    ).between(start_s, end_s)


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
