"""The check of signatures and chain that a calculation makes as it reads. It leaves the raw blocks alone."""

import contextlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, select

from buffer.records import RecordError, parse_record, sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import filing_of
from central.store.schema import records

_ROWS = select(*records.c["seq", "kind", "time_ms", "event", "hash", "payload"])


class ChainBreak(NamedTuple):
    journal: str
    seq: int
    what: str
    hour_ms: int | None = None  # where an hourly record is filed

    def __str__(self) -> str:
        return f"record {self.seq} of journal {self.journal[:8]} {self.what}"


class _Place(msgspec.Struct, gc=False):
    kind: str
    prev: str | None
    start: datetime | None = None
    time: datetime | None = None
    event: str | None = None


_decode_place = msgspec.json.Decoder(_Place).decode


def broken_seals(db: Connection, state: JournalState, first_seq: int, last_seq: int) -> Iterator[ChainBreak]:
    """Goes backwards: a genuine record vouches for the one before, so a whole chain costs one signature."""
    own = _ROWS.where(records.c.journal == state.number, records.c.seq.between(first_seq, last_seq))
    next_seq, vouched = last_seq + 1, None
    for row in db.execute(own.order_by(records.c.seq.desc()).execution_options(yield_per=500)):
        if row.seq != next_seq - 1:
            yield from _removed(state, row.seq + 1, next_seq)
            vouched = None
        fault, vouched = _check(state, row, vouched)
        next_seq = row.seq
        if fault:
            yield ChainBreak(state.id, row.seq, fault, row.time_ms if row.kind == "hourly" else None)
    yield from _removed(state, first_seq, next_seq)


def broken_rules(db: Connection, state: JournalState) -> Iterator[ChainBreak]:
    """For a window of time: the settings and logbook entries from outside it that may shape its values."""
    for which in (records.c.event == "settings", records.c.kind == "qal3"):
        for row in db.execute(_ROWS.where(records.c.journal == state.number, which)):
            is_routine = b'"type":"check"' in as_bytes(row.payload) or b'"qal2_week"' in as_bytes(row.payload)
            if not is_routine and (fault := _check(state, row, None)[0]):
                yield ChainBreak(state.id, row.seq, fault)


def as_bytes(payload: bytes | str) -> bytes:
    """SQLite turns a value that was edited by hand into text."""
    return payload.encode() if isinstance(payload, str) else payload


def _removed(state: JournalState, first_seq: int, end_seq: int) -> Iterator[ChainBreak]:
    """Beyond `have`, a record has only not come yet."""
    if (count := min(end_seq, state.have + 1) - first_seq) > 0:
        yield ChainBreak(
            state.id, first_seq, "was removed" + (f", with the next {count - 1:,}" if count > 1 else "")
        )


def _check(
    state: JournalState, row: Row[*tuple[Any, ...]], vouched: str | None
) -> tuple[str | None, str | None]:
    """What is wrong with it, if anything, and the hash that it vouches for."""
    seq, kind, time_ms, event, filed_hash, payload = row
    payload = as_bytes(payload)
    digest, filed = sha256_hex(payload), (kind, time_ms, event, filed_hash)
    if digest == vouched:
        with contextlib.suppress(msgspec.DecodeError, ValueError, OverflowError):
            place = _decode_place(payload)
            moment = place.start if place.kind == "hourly" else place.time
            if moment and (place.kind, round(moment.timestamp() * 1000), place.event, digest) == filed:
                return None, place.prev
    try:
        record = parse_record(payload)
    except RecordError:
        return "was altered", None
    if not record.is_signed_by(state.public_key):
        return "was altered: its signature does not fit", None
    envelope, filing = record.envelope, filing_of(record)
    if (envelope.gateway, envelope.journal, envelope.seq) != (state.gateway, state.id, seq):
        return "was replaced by another", None
    if vouched not in (None, digest):
        return "is not the one that the next record follows", None
    if (envelope.kind, filing.time_ms, filing.event, digest) != filed:
        return "has an altered index entry", envelope.prev
    return None, envelope.prev
