"""Reads a gateway's events, settings and logbook back from its stored records.

Where a function takes `altered`, that holds the records to skip because they failed the signature check.
"""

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
from config.times import epoch_seconds
from gateway.validation.entries import LogbookEntry

DEFAULT_SITE = Site(gateway=GatewaySettings(id="unknown", data_dir="."))  # used if the settings are unknown
RecordIds = Container[tuple[str, int]]  # records, each identified by its journal id and sequence number
_UNKNOWN_START_MS = 2**62  # sorts a journal last while its first record is missing


def oldest_first(known: KnownGateway) -> list[JournalState]:
    """Return a gateway's journals in the order in which they were written.

    A journal always comes after the one that it follows, even if the clock was wrong. Unrelated journals are
    sorted by their start times. The order of arrival is not used, because old journals can arrive late.
    """

    def lineage(state: JournalState) -> list[tuple[int, str]]:
        """Return the sort keys of a journal's predecessors, oldest first, and then of the journal itself."""
        newest_first = [state]
        while True:
            earlier = known.journals.get(newest_first[-1].follows_id or "")
            if earlier is None or earlier in newest_first:
                return [_start_and_id(journal) for journal in reversed(newest_first)]
            newest_first.append(earlier)

    return sorted(known.journals.values(), key=lineage)


def _start_and_id(journal: JournalState) -> tuple[int, str]:
    began_ms = _UNKNOWN_START_MS if journal.began_ms is None else journal.began_ms
    return began_ms, journal.id


def payloads(
    db: Connection, state: JournalState, kind: str, event: str | None = None, altered: RecordIds = ()
) -> Iterator[bytes]:
    """Yield the payloads of a journal's records of one kind, or of one event, in sequence.

    Records with unusable content, and those in `altered`, are skipped.
    """
    is_wanted = records.c.event == event if event else records.c.kind == kind  # only events set `event`
    query = select(records.c.seq, records.c.payload).where(
        records.c.journal == state.number, is_wanted, records.c.time_ms.is_not(None)
    )
    # The rows are sorted here, because ORDER BY would make SQLite scan the whole journal.
    for seq, payload in sorted(map(tuple, db.execute(query))):
        if (state.id, seq) not in altered:
            yield payload


def events(
    db: Connection, known: KnownGateway, name: str, altered: RecordIds = ()
) -> Iterator[dict[str, Any]]:
    """Yield the members of each event with this name, from all journals in order."""
    for state in oldest_first(known):
        for payload in payloads(db, state, "event", name, altered):
            with contextlib.suppress(msgspec.DecodeError):
                yield msgspec.json.decode(payload)


def settings_tables(
    db: Connection, known: KnownGateway, altered: RecordIds = ()
) -> dict[str, dict[str, Any]]:
    """Return each version of the gateway's settings as it was journalled, by the hash in records' `config`.

    The version that came into force most recently is last.
    """
    tables: dict[str, dict[str, Any]] = {}
    for members in events(db, known, "settings", altered):
        with contextlib.suppress(KeyError, TypeError):
            tables.pop(members["config"], None)
            tables[members["config"]] = members["settings"]
    return tables


def sites_of(tables: dict[str, dict[str, Any]]) -> dict[str, Site]:
    """Convert journalled settings to `Site` objects. Settings that this release cannot read are left out."""
    sites = {}
    for digest, table in tables.items():
        with contextlib.suppress(msgspec.ValidationError, KeyError, TypeError):  # from a newer release
            sites[digest] = site_from_table(table)
    return sites


def journalled_sites(db: Connection, known: KnownGateway) -> dict[str, Site]:
    """Return each readable version of the gateway's settings by its hash, the most recent last."""
    return sites_of(settings_tables(db, known))


def settings_history(
    db: Connection, known: KnownGateway, sites: dict[str, Site], altered: RecordIds = ()
) -> list[tuple[float, Site]]:
    """Return each change of the settings, in order: its time in UTC seconds, and its version in `sites`."""
    history = []
    for members in events(db, known, "settings", altered):
        with contextlib.suppress(KeyError, TypeError, ValueError):
            history.append((epoch_seconds(members["time"]), sites[members["config"]]))
    return history


def latest_site(sites: dict[str, Site]) -> Site:
    """Return the most recent of the `journalled_sites`, or `DEFAULT_SITE` if there is none."""
    return next(reversed(sites.values()), DEFAULT_SITE)


def last_hourly(db: Connection, known: KnownGateway) -> HourlyContent | None:
    """Return the content of the gateway's most recent hourly record, or None if it has none."""
    hours = select(records.c.payload).where(records.c.kind == "hourly", records.c.time_ms.is_not(None))
    for state in reversed(oldest_first(known)):
        newest = hours.where(records.c.journal == state.number).order_by(records.c.seq.desc()).limit(1)
        with contextlib.suppress(msgspec.DecodeError):  # `verify` reports such a record
            payload = db.scalar(newest)
            if payload is not None:
                return HourlyContent.of(payload)
    return None


def stored_block(db: Connection, state: JournalState, seq: int) -> bytes | None:
    """Return a record's raw block, or None if it has not arrived or the gateway had deleted it."""
    data = cast(blocks.c.data, LargeBinary)  # SQLite turns a value that was edited by hand into text
    return db.scalar(select(data).where(blocks.c.journal == state.number, blocks.c.seq == seq))


def logbook(db: Connection, known: KnownGateway, altered: RecordIds = ()) -> list[LogbookEntry]:
    """Return the gateway's logbook entries from all its journals, without duplicates and renumbered from 1.

    A new journal may repeat entries, and a gateway on a new SD card uses the same entry numbers again.
    """
    entries: dict[LogbookEntry, LogbookEntry] = {}
    new_numbers: dict[int | None, int] = {}
    for state in oldest_first(known):
        for payload in payloads(db, state, "qal3", None, altered):
            try:
                entry = msgspec.json.decode(payload, type=LogbookEntry)
            except msgspec.DecodeError:  # `verify` reports such a record
                continue
            if entry not in entries:
                corrects = new_numbers.get(entry.corrects)
                signs = entry.signs and tuple(new_numbers.get(number, 0) for number in entry.signs)
                entries[entry] = replace(entry, entry=len(entries) + 1, corrects=corrects, signs=signs)
            new_numbers[entry.entry] = entries[entry].entry
    return list(entries.values())
