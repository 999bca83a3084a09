"""Checks a gateway's signatures and chain before its records are used, and fingerprints them for the cache.

The records of the reported period are checked every time. Other records are checked unless the cache shows
that exactly the same bytes passed the check before.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from central.collecting.chain import JournalState
from central.collecting.contents import HOUR_MS
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import oldest_first
from central.collecting.seals import ChainBreak, breaks_in_journal, settings_and_logbook_breaks
from central.hours.stored.cache import Cache
from central.plant.names import ALWAYS, HOUR_S, Span
from central.store.schema import records

SEGMENT_S = 30 * 86_400  # the hours are read, and cached, in segments of this length
_PAGE_RECORDS = 256
_FARTHEST_S = 1e12  # replaces an infinite time, which a query cannot hold


@dataclass
class Fingerprints:
    """Hashes over every stored byte of a gateway's records, a page of records at a time."""

    # By journal: the last seq of each page, and its hash.
    pages: dict[str, list[tuple[int, bytes]]] = field(default_factory=dict)
    # By the start of a segment: the hashes of the pages that hold its hourly records.
    segments: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))
    # The hourly records whose content is invalid, and which therefore have no time: (journal, seq).
    undated: set[tuple[str, int]] = field(default_factory=set)


def hourly_in(span_s: Span) -> list[ColumnElement[bool]]:
    """Return the conditions that select the hourly records of the hours that start within a span."""
    if span_s == ALWAYS:
        return [records.c.kind == "hourly"]
    edges_s = (min(max(edge_s, -_FARTHEST_S), _FARTHEST_S) for edge_s in span_s)
    first_ms, end_ms = (math.ceil(edge_s / HOUR_S) * HOUR_MS for edge_s in edges_s)
    return [records.c.kind == "hourly", records.c.time_ms.between(first_ms, end_ms - 1)]


def chain_breaks(db: Connection, known: KnownGateway, span_s: Span = ALWAYS) -> list[ChainBreak]:
    """Check the signatures and hash chain of a span's records, and return the breaks.

    The settings and logbook entries are checked too, because they can affect the span's values.
    """
    breaks: list[ChainBreak] = []
    for state in oldest_first(known):
        if span_s == ALWAYS:
            breaks += breaks_in_journal(db, state, 1, _last_seq(db, state))
            continue
        if seqs := _seq_range_in(db, state, span_s):
            breaks += breaks_in_journal(db, state, *seqs)
        breaks += settings_and_logbook_breaks(db, state)
    return list(dict.fromkeys(breaks))


def fingerprints_of(db: Connection, known: KnownGateway) -> Fingerprints:
    """Hash everything that is stored of a gateway's records. That is far quicker than decoding them."""
    fingerprints = Fingerprints()
    for state in oldest_first(known):
        pages = fingerprints.pages[state.id] = []
        for rows in _record_pages(db, state):
            last_seq = rows[-1][0]
            journal_facts = (
                state.id,
                state.public_key,
                known.trusts(state.public_key),
                min(state.have, last_seq),
            )
            digest = hashlib.sha256(msgspec.msgpack.encode((journal_facts, rows))).digest()
            pages.append((last_seq, digest))
            segments = set()
            for seq, kind, time_ms, _, _, _ in rows:
                if kind == "hourly" and time_ms is None:
                    fingerprints.undated.add((state.id, seq))
                elif kind == "hourly" and isinstance(time_ms, int):
                    segments.add(time_ms // (SEGMENT_S * 1000))
            for segment in segments:
                fingerprints.segments[segment * SEGMENT_S].append(digest)
    return fingerprints


def breaks_in_history(
    db: Connection, known: KnownGateway, reported_s: Span, fingerprints: Fingerprints, cache: Cache
) -> list[ChainBreak]:
    """Return what `chain_breaks` gives for the whole history, but skip the unchanged old records."""
    verified_pages = cache.load("signatures", b"", dict[str, list[tuple[int, bytes]]]) or {}
    for state in oldest_first(known):
        unchanged_through = 0
        for verified, current in zip(
            verified_pages.get(state.id, []), fingerprints.pages[state.id], strict=False
        ):
            if verified != current:
                break
            unchanged_through = current[0]
        ranges_to_check = [(max(unchanged_through, 1), _last_seq(db, state))]
        reported = _seq_range_in(db, state, reported_s)
        if reported and reported[0] < unchanged_through:
            ranges_to_check.append((reported[0], min(reported[1], unchanged_through)))
        if any(any(breaks_in_journal(db, state, *seqs)) for seqs in ranges_to_check):
            return chain_breaks(db, known)
    if verified_pages != fingerprints.pages:
        cache.save("signatures", b"", fingerprints.pages)
    return []


def _last_seq(db: Connection, state: JournalState) -> int:
    stored = db.scalar(select(func.max(records.c.seq)).where(records.c.journal == state.number))
    return max(stored or 0, state.have)


def _seq_range_in(db: Connection, state: JournalState, span_s: Span) -> tuple[int, int] | None:
    """Return the first and last seq of a journal's hourly records in a span; None if there are none."""
    seqs = db.scalars(
        select(records.c.seq).where(records.c.journal == state.number, *hourly_in(span_s))
    ).all()
    return (min(seqs), max(seqs)) if seqs else None


def _record_pages(db: Connection, state: JournalState) -> Iterator[list[tuple[Any, ...]]]:
    """Yield all records of a journal, a page of rows at a time."""
    # PostgreSQL hashes each payload itself, so that ten years need not cross the network.
    payload = records.c.payload if db.dialect.name == "sqlite" else func.sha256(records.c.payload)
    query = (
        select(*records.c["seq", "kind", "time_ms", "event", "hash"], payload)
        .where(records.c.journal == state.number, records.c.seq > bindparam("after"))
        .order_by(records.c.seq)
        .limit(_PAGE_RECORDS)
    )
    after = 0
    while True:
        with db.execute(query, {"after": after}) as result:
            rows = list(result.cursor.fetchall())  # the driver's plain tuples are a fifth quicker
        if not rows:
            return
        yield rows
        after = rows[-1][0]
