"""The quick check of signatures and hash chain that every calculation makes as it reads the records.

It detects records that were altered, replaced or removed in the store. It does not read the raw blocks;
`verification` does that.
"""

import contextlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, select

from buffer.records import RecordError, parse_record, sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import index_of
from central.store.schema import records

_RECORDS_QUERY = select(*records.c["seq", "kind", "time_ms", "event", "hash", "payload"])


class ChainBreak(NamedTuple):
    """A record that failed the check."""

    journal: str
    seq: int
    what: str  # the fault, as the end of a sentence: "was altered"
    hour_ms: int | None = None  # for an hourly record, the start time under which the store indexes it

    def __str__(self) -> str:
        return f"record {self.seq} of journal {self.journal[:8]} {self.what}"


class _ChainMembers(msgspec.Struct, gc=False):
    """The few members of a record that are needed to check its index columns and follow the chain."""

    kind: str
    prev: str | None
    start: datetime | None = None
    time: datetime | None = None
    event: str | None = None


_decode_chain_members = msgspec.json.Decoder(_ChainMembers).decode


def breaks_in_journal(
    db: Connection, state: JournalState, first_seq: int, last_seq: int
) -> Iterator[ChainBreak]:
    """Yield the faults among a journal's records from `first_seq` to `last_seq` inclusive, newest first.

    The check goes backwards. A genuine record contains the hash of the previous one, so an intact chain needs
    only one signature check.
    """
    query = _RECORDS_QUERY.where(
        records.c.journal == state.number, records.c.seq.between(first_seq, last_seq)
    )
    next_seq = last_seq + 1
    expected_hash = None
    for row in db.execute(query.order_by(records.c.seq.desc()).execution_options(yield_per=500)):
        if row.seq != next_seq - 1:
            yield from _removed_records(state, row.seq + 1, next_seq)
            expected_hash = None
        fault, expected_hash = _check_record(state, row, expected_hash)
        next_seq = row.seq
        if fault:
            hour_ms = row.time_ms if row.kind == "hourly" else None
            yield ChainBreak(state.id, row.seq, fault, hour_ms)
    yield from _removed_records(state, first_seq, next_seq)


def settings_and_logbook_breaks(db: Connection, state: JournalState) -> Iterator[ChainBreak]:
    """Yield the faults among a journal's settings and logbook records, except routine checks and QAL2 weeks.

    A calculation of a limited period needs this, because such records from outside the period can affect its
    values.
    """
    for is_wanted in (records.c.event == "settings", records.c.kind == "qal3"):
        for row in db.execute(_RECORDS_QUERY.where(records.c.journal == state.number, is_wanted)):
            is_routine = b'"type":"check"' in as_bytes(row.payload) or b'"qal2_week"' in as_bytes(row.payload)
            if is_routine:
                continue
            fault, _ = _check_record(state, row, None)
            if fault:
                yield ChainBreak(state.id, row.seq, fault)


def as_bytes(payload: bytes | str) -> bytes:
    """Return a stored payload as bytes. SQLite returns text for a value that was edited by hand."""
    return payload.encode() if isinstance(payload, str) else payload


def _removed_records(state: JournalState, first_seq: int, end_seq: int) -> Iterator[ChainBreak]:
    """Yield one fault for the absent records in [first_seq, end_seq), if any of them was once stored.

    An absent record beyond `state.have` is no fault, because it may not have arrived yet.
    """
    count = min(end_seq, state.have + 1) - first_seq
    if count == 1:
        yield ChainBreak(state.id, first_seq, "was removed")
    elif count > 1:
        yield ChainBreak(state.id, first_seq, f"was removed, with the next {count - 1:,}")


def _check_record(
    state: JournalState, row: Row[*tuple[Any, ...]], expected_hash: str | None
) -> tuple[str | None, str | None]:
    """Return a record's fault (None if it is intact), and the hash that it proves for the previous record.

    `expected_hash` is the hash that the next record proves for this one, or None. If it matches, and the
    index columns are right, the slow signature check is skipped.
    """
    seq, kind, time_ms, event, stored_hash, payload = row
    payload = as_bytes(payload)
    digest = sha256_hex(payload)
    stored_index = (kind, time_ms, event, stored_hash)
    if digest == expected_hash:
        with contextlib.suppress(msgspec.DecodeError, ValueError, OverflowError):
            members = _decode_chain_members(payload)
            moment = members.start if members.kind == "hourly" else members.time
            if (
                moment
                and (members.kind, round(moment.timestamp() * 1000), members.event, digest) == stored_index
            ):
                return None, members.prev
    try:
        record = parse_record(payload)
    except RecordError:
        return "was altered", None
    if not record.is_signed_by(state.public_key):
        return "was altered: its signature is not valid", None
    envelope = record.envelope
    index = index_of(record)
    if (envelope.gateway, envelope.journal, envelope.seq) != (state.gateway, state.id, seq):
        return "was replaced by another", None
    if expected_hash not in (None, digest):
        return "is not the one that the next record follows", None
    if (envelope.kind, index.time_ms, index.event, digest) != stored_index:
        return "has an altered index entry", envelope.prev
    return None, envelope.prev
