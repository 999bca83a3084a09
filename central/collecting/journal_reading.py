"""Reads a gateway's events, settings and logbook back from its records."""

import contextlib
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection, select

from central.collecting.chain import JournalState
from central.collecting.gateways import KnownGateway
from central.store.schema import records
from config.loader import site_from_table
from config.site import GatewaySettings, Site
from gateway.validation.entries import Entry

DEFAULT_SITE = Site(gateway=GatewaySettings(id="unknown", data_dir="."))


def oldest_first(known: KnownGateway) -> list[JournalState]:
    """A journal comes after the one that it follows, whatever the clock said. The order of arrival is no guide."""

    def lineage(state: JournalState) -> list[tuple[int, str]]:
        line = [state]
        while (earlier := known.journals.get(line[-1].follows_id or "")) and earlier not in line:
            line.append(earlier)
        return [(2**62 if own.began_ms is None else own.began_ms, own.id) for own in reversed(line)]

    return sorted(known.journals.values(), key=lineage)


def payloads(db: Connection, state: JournalState, kind: str, event: str | None = None) -> Iterator[bytes]:
    """In order of seq, without those whose content makes no sense."""
    query = select(records.c.payload).where(
        records.c.journal == state.number, records.c.kind == kind, records.c.time_ms.is_not(None)
    )
    yield from db.scalars((query.where(records.c.event == event) if event else query).order_by(records.c.seq))


def journalled_sites(db: Connection, known: KnownGateway) -> dict[str, Site]:
    """The settings that records name in `config`; the one last put in force comes last."""
    sites: dict[str, Site] = {}
    for state in oldest_first(known):
        for payload in payloads(db, state, "event", "settings"):
            members: dict[str, Any] = msgspec.json.decode(payload)
            with contextlib.suppress(msgspec.ValidationError, KeyError, TypeError):  # a newer gateway's
                sites.pop(members["config"], None)
                sites[members["config"]] = site_from_table(members["settings"])
    return sites


def latest_site(sites: dict[str, Site]) -> Site:
    return next(reversed(sites.values()), DEFAULT_SITE)


def logbook(db: Connection, known: KnownGateway) -> list[Entry]:
    """Numbered afresh: a new journal may repeat entries, and a new card uses their numbers again."""
    entries: dict[Entry, Entry] = {}
    numbers: dict[int | None, int] = {}
    for state in oldest_first(known):
        for payload in payloads(db, state, "qal3"):
            entry = msgspec.convert(msgspec.json.decode(payload), Entry)
            if entry not in entries:
                entries[entry] = replace(entry, entry=len(entries) + 1, corrects=numbers.get(entry.corrects))
            numbers[entry.entry] = entries[entry].entry
    return list(entries.values())
