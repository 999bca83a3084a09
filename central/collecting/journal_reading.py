"""Reads a gateway's events, settings and logbook back from its records."""

import contextlib
from collections.abc import Container, Iterator
from typing import Any

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection, LargeBinary, cast, select

from central.collecting.chain import JournalState
from central.collecting.contents import HourlyContent
from central.collecting.gateways import KnownGateway
from central.store.schema import blocks, records
from config.loader import site_from_table
from config.site import GatewaySettings, Site
from gateway.validation.entries import LogbookEntry

DEFAULT_SITE = Site(gateway=GatewaySettings(id="unknown", data_dir="."))
Places = Container[tuple[str, int]]  # of records: journal and seq


def oldest_first(known: KnownGateway) -> list[JournalState]:
    """A journal comes after the one that it follows, whatever the clock said. The order of arrival is no guide."""

    def lineage(state: JournalState) -> list[tuple[int, str]]:
        line = [state]
        while (earlier := known.journals.get(line[-1].follows_id or "")) and earlier not in line:
            line.append(earlier)
        return [(2**62 if own.began_ms is None else own.began_ms, own.id) for own in reversed(line)]

    return sorted(known.journals.values(), key=lineage)


def payloads(
    db: Connection, state: JournalState, kind: str, event: str | None = None, altered: Places = ()
) -> Iterator[bytes]:
    """In order of seq, without those whose content makes no sense or was altered."""
    which = records.c.event == event if event else records.c.kind == kind  # only events have a name
    query = select(records.c.seq, records.c.payload).where(
        records.c.journal == state.number, which, records.c.time_ms.is_not(None)
    )
    # Sorted here, or SQLite would go through the whole journal for the sake of its order.
    yield from (
        payload for seq, payload in sorted(map(tuple, db.execute(query))) if (state.id, seq) not in altered
    )


def settings_tables(db: Connection, known: KnownGateway, altered: Places = ()) -> dict[str, dict[str, Any]]:
    """The settings that records name in `config`, as journalled; the one last put in force comes last."""
    tables: dict[str, dict[str, Any]] = {}
    for state in oldest_first(known):
        for payload in payloads(db, state, "event", "settings", altered):
            with contextlib.suppress(msgspec.DecodeError, KeyError, TypeError):
                members = msgspec.json.decode(payload)
                tables.pop(members["config"], None)
                tables[members["config"]] = members["settings"]
    return tables


def sites_of(tables: dict[str, dict[str, Any]]) -> dict[str, Site]:
    sites = {}
    for digest, table in tables.items():
        with contextlib.suppress(msgspec.ValidationError, KeyError, TypeError):  # a newer gateway's
            sites[digest] = site_from_table(table)
    return sites


def journalled_sites(db: Connection, known: KnownGateway) -> dict[str, Site]:
    return sites_of(settings_tables(db, known))


def latest_site(sites: dict[str, Site]) -> Site:
    return next(reversed(sites.values()), DEFAULT_SITE)


def last_hourly(db: Connection, known: KnownGateway) -> HourlyContent | None:
    hours = select(records.c.payload).where(records.c.kind == "hourly", records.c.time_ms.is_not(None))
    for state in reversed(oldest_first(known)):
        own = hours.where(records.c.journal == state.number).order_by(records.c.seq.desc()).limit(1)
        with contextlib.suppress(msgspec.DecodeError):  # `verify` names it
            if (payload := db.scalar(own)) is not None:
                return HourlyContent.of(payload)
    return None


def stored_block(db: Connection, state: JournalState, seq: int) -> bytes | None:
    data = cast(blocks.c.data, LargeBinary)  # SQLite turns a value that was edited by hand into text
    return db.scalar(select(data).where(blocks.c.journal == state.number, blocks.c.seq == seq))


def logbook(db: Connection, known: KnownGateway, altered: Places = ()) -> list[LogbookEntry]:
    """Numbered afresh: a new journal may repeat entries, and a new card uses their numbers again."""
    entries: dict[LogbookEntry, LogbookEntry] = {}
    numbers: dict[int | None, int] = {}
    for state in oldest_first(known):
        for payload in payloads(db, state, "qal3", None, altered):
            try:
                entry = msgspec.json.decode(payload, type=LogbookEntry)
            except msgspec.DecodeError:  # `verify` names it
                continue
            if entry not in entries:
                entries[entry] = replace(entry, entry=len(entries) + 1, corrects=numbers.get(entry.corrects))
            numbers[entry.entry] = entries[entry].entry
    return list(entries.values())
