"""Stored hourly records with their raw blocks: each checked afresh, and unpacked into samples."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import and_, select

from buffer.frames import FrameSettings
from buffer.records import RecordError, parse_record, sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import HOUR_MS, HourlyContent
from central.collecting.journal_reading import payloads
from central.plant.names import Floats, Integers, Mask
from central.recalculation.samples import samples_of
from central.recalculation.site import Site
from central.store.schema import blocks, records
from central.summary.stored import StoredGateway
from central.web.span import Span
from gateway.evidence.verify import difference_from_raw

# What a block or record that makes no sense can raise.
_ODD = (ValueError, KeyError, TypeError, OverflowError, AttributeError, msgspec.DecodeError)


@dataclass(frozen=True)
class SealedRecord:
    journal: JournalState
    seq: int
    time_ms: int
    payload: bytes
    record: HourlyContent | None  # None: it no longer reads as one


class BlockSamples(NamedTuple):
    config: str
    units: dict[str, str]
    step_s: float
    times_s: Floats
    stopped: Mask
    traces: dict[str, tuple[Floats, Integers]]  # values and qualities


class RecordCheck(NamedTuple):
    what: str
    holds: bool | None  # None: it cannot be told
    text: str


class RecordBrowser:
    """Reads a block at a time, each in a short transaction, so that the collector's log does not grow."""

    def __init__(self, gateway: StoredGateway) -> None:
        self._gateway = gateway
        self.unreadable = 0  # blocks that `samples` had to leave out

    def sealed(self, span: Span) -> list[SealedRecord]:
        """The records whose periods meet the span."""
        journals = {state.number: state for state in self._gateway.known.journals.values()}
        start_ms, end_ms = (round(seconds * 1000) for seconds in span)
        query = select(records.c.journal, records.c.seq, records.c.time_ms, records.c.payload).where(
            records.c.journal.in_(journals),
            records.c.kind == "hourly",
            records.c.time_ms.between(start_ms - start_ms % HOUR_MS, end_ms - 1),
        )
        with self._gateway.store.reading() as db:
            rows = db.execute(query.order_by(records.c.time_ms, records.c.journal)).all()
        found = [SealedRecord(journals[n], seq, ms, _bytes(data), _hourly(data)) for n, seq, ms, data in rows]
        return [own for own in found if own.record is None or own.record.span_ms[1] > start_ms]

    def samples(self, span: Span) -> Iterator[BlockSamples]:
        """Only from blocks that fit their records. Where two journals hold a time, the first has it."""
        last_ms, sites = round(span.start_s * 1000) - 1, {}
        for digest, settings in self._settings.items():
            with contextlib.suppress(*_ODD):
                sites[digest] = Site(settings.table)
        for own in self.sealed(span):
            if own.record is None or (block := self.block(own)) is None:
                continue
            try:
                if sha256_hex(block) != own.record.raw:
                    raise ValueError("altered")
                found = samples_of(msgspec.json.decode(own.payload), block, sites)
            except _ODD:
                self.unreadable += 1
                continue
            rows = (found.times_ms > last_ms) & (found.times_ms < span.end_s * 1000)
            if rows.any():
                last_ms, site = int(found.times_ms[rows][-1]), sites[found.config]
                traces = {
                    name: (trace.values[rows], trace.qualities[rows]) for name, trace in found.plain.items()
                }
                step_s = float(site.table["gateway"]["sample_seconds"])
                yield BlockSamples(
                    found.config, site.units, step_s, found.times_ms[rows] / 1000, found.stopped[rows], traces
                )

    def block(self, own: SealedRecord) -> bytes | None:
        with self._gateway.store.reading() as db:
            place = and_(blocks.c.journal == own.journal.number, blocks.c.seq == own.seq)
            data = db.scalar(select(blocks.c.data).where(place))
        return None if data is None else _bytes(data)

    def checks(self, own: SealedRecord) -> list[RecordCheck]:
        """From the stored bytes, and not from what the collector noted of them."""
        key, known = own.journal.public_key, self._gateway.known
        try:
            record = parse_record(own.payload)
        except RecordError as error:
            return [RecordCheck("Signature", False, f"The record was altered: {error}.")]
        if own.record is None or not record.is_signed_by(key):
            return [
                RecordCheck(
                    "Signature", False, "It does not fit: the record was altered, or has another key."
                )
            ]
        signed = record.envelope.gateway, record.envelope.journal, record.envelope.seq, own.record.span_ms[0]
        if signed != (self._gateway.name, own.journal.id, own.seq, own.time_ms):
            return [RecordCheck("Signature", False, "It is signed, but for another gateway, place or time.")]
        trust = "is trusted for this gateway" if known.trusts(key) else "has been revoked"
        return [
            RecordCheck("Signature", True, "It fits the record's bytes."),
            RecordCheck("Key", known.trusts(key), f"{key} {trust}."),
            self._chain(own, record.envelope.prev),
            self._raw(own, record.members),
        ]

    def _chain(self, own: SealedRecord, prev: str | None) -> RecordCheck:
        query = select(records.c.payload).where(
            records.c.journal == own.journal.number, records.c.seq == own.seq - 1
        )
        with self._gateway.store.reading() as db:
            before = db.scalar(query)
        if before is None:
            return RecordCheck("Chain", None, f"Record {own.seq - 1} is not here.")
        follows = sha256_hex(_bytes(before)) == prev
        return RecordCheck(
            "Chain", follows, f"It {'follows' if follows else 'does not follow'} record {own.seq - 1}."
        )

    def _raw(self, own: SealedRecord, members: dict[str, Any]) -> RecordCheck:
        if (block := self.block(own)) is None:
            return RecordCheck("Samples", None, "Central does not have the raw block.")
        if sha256_hex(block) != members["raw"]:
            return RecordCheck("Samples", False, "The raw block was altered.")
        try:
            difference = difference_from_raw(members, block, self._settings_for)
        except _ODD as error:
            return RecordCheck("Samples", False, f"The figures cannot be worked out again: {error}.")
        if difference:
            return RecordCheck("Samples", False, f"The record does not follow from them: {difference}.")
        return RecordCheck("Samples", True, "Every figure was worked out again from the raw block.")

    @cached_property
    def _settings(self) -> dict[str, FrameSettings]:
        with self._gateway.store.reading() as db:
            journals = self._gateway.known.journals.values()
            events = [own for state in journals for own in payloads(db, state, "event", "settings")]
        found = {}
        for payload in events:
            with contextlib.suppress(*_ODD):  # a newer gateway's
                settings = FrameSettings(msgspec.json.decode(payload)["settings"])
                found[settings.digest] = settings
        return found

    def _settings_for(self, digest: str) -> FrameSettings:
        if digest not in self._settings:
            raise ValueError(f"its settings ({digest[:12]}) are not in the journal")
        return self._settings[digest]


def _bytes(data: bytes | str) -> bytes:
    return data.encode() if isinstance(data, str) else data  # SQLite keeps what was edited by hand as text


def _hourly(payload: bytes) -> HourlyContent | None:
    try:
        return HourlyContent.of(payload)
    except msgspec.DecodeError:
        return None
