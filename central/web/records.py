"""Reads stored hourly records with their raw blocks, verifies them, and unpacks their samples."""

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

# The exceptions that a malformed block or record can cause.
_MALFORMED_DATA_ERRORS = (ValueError, KeyError, TypeError, OverflowError, AttributeError, msgspec.DecodeError)


@dataclass(frozen=True)
class SealedRecord:
    """A signed hourly record as it is stored, with its position in the journal."""

    journal: JournalState
    seq: int
    time_ms: int
    payload: bytes
    record: HourlyContent | None  # None if the payload cannot be parsed as an hourly record


class BlockSamples(NamedTuple):
    """The samples of one raw block. All arrays are as long as `times_s`."""

    config: str  # the digest of the gateway's settings at that time
    units: dict[str, str]
    step_s: float  # the sampling interval
    times_s: Floats
    stopped: Mask
    traces: dict[str, tuple[Floats, Integers]]  # channel -> values and qualities


class RecordCheck(NamedTuple):
    """The result of one check on a record, for the page of an hour."""

    what: str  # the name of the check: "Signature", "Key", "Chain" or "Samples"
    holds: bool | None  # whether it passed; None if it could not be made
    text: str


class RecordBrowser:
    """Reads one gateway's records and raw blocks.

    Each block is read in its own short transaction, so that the database's write-ahead log does not grow
    while the collector writes.
    """

    def __init__(self, gateway: StoredGateway) -> None:
        self._gateway = gateway
        self.unreadable = 0  # blocks that `samples` had to leave out

    def sealed_records(self, span: Span) -> list[SealedRecord]:
        """Return the hourly records that overlap the time range, in order of time."""
        journals = {state.number: state for state in self._gateway.known.journals.values()}
        start_ms, end_ms = (round(seconds * 1000) for seconds in span)
        query = select(records.c.journal, records.c.seq, records.c.time_ms, records.c.payload).where(
            records.c.journal.in_(journals),
            records.c.kind == "hourly",
            records.c.time_ms.between(start_ms - start_ms % HOUR_MS, end_ms - 1),
        )
        with self._gateway.store.reading() as db:
            rows = db.execute(query.order_by(records.c.time_ms, records.c.journal)).all()
        overlapping = []
        for journal_number, seq, time_ms, payload in rows:
            record = _parse_hourly(payload)
            if record is None or record.span_ms[1] > start_ms:
                overlapping.append(
                    SealedRecord(journals[journal_number], seq, time_ms, _as_bytes(payload), record)
                )
        return overlapping

    def samples(self, span: Span) -> Iterator[BlockSamples]:
        """Yield the samples within the time range, one block at a time.

        A block that does not match its record is skipped, and counted in `unreadable`. If two journals cover
        the same time, the first is used.
        """
        last_ms = round(span.start_s * 1000) - 1
        sites = {}
        for digest, settings in self._settings.items():
            with contextlib.suppress(*_MALFORMED_DATA_ERRORS):
                sites[digest] = Site(settings.table)
        for sealed in self.sealed_records(span):
            if sealed.record is None:
                continue
            block = self.block(sealed)
            if block is None:
                continue
            try:
                if sha256_hex(block) != sealed.record.raw:
                    raise ValueError("altered")
                unpacked = samples_of(msgspec.json.decode(sealed.payload), block, sites)
            except _MALFORMED_DATA_ERRORS:
                self.unreadable += 1
                continue
            rows = (unpacked.times_ms > last_ms) & (unpacked.times_ms < span.end_s * 1000)
            if rows.any():
                last_ms = int(unpacked.times_ms[rows][-1])
                site = sites[unpacked.config]
                traces = {
                    name: (trace.values[rows], trace.qualities[rows])
                    for name, trace in unpacked.plain.items()
                }
                step_s = float(site.table["gateway"]["sample_seconds"])
                yield BlockSamples(
                    unpacked.config,
                    site.units,
                    step_s,
                    unpacked.times_ms[rows] / 1000,
                    unpacked.stopped[rows],
                    traces,
                )

    def block(self, own: SealedRecord) -> bytes | None:
        """Return the raw block of the record `own`, or None if central does not have it."""
        with self._gateway.store.reading() as db:
            of_record = and_(blocks.c.journal == own.journal.number, blocks.c.seq == own.seq)
            data = db.scalar(select(blocks.c.data).where(of_record))
        return None if data is None else _as_bytes(data)

    def checks(self, own: SealedRecord) -> list[RecordCheck]:
        """Verify the signature, key, hash chain and samples of the record `own`.

        The checks use the stored bytes, and not the collector's earlier results. If the signature fails, no
        other check is made.
        """
        sealed = own
        key = sealed.journal.public_key
        known = self._gateway.known
        try:
            record = parse_record(sealed.payload)
        except RecordError as error:
            return [RecordCheck("Signature", False, f"The record was altered: {error}.")]
        if sealed.record is None or not record.is_signed_by(key):
            text = "It does not match: the record was altered, or was signed with another key."
            return [RecordCheck("Signature", False, text)]
        signed_position = (
            record.envelope.gateway,
            record.envelope.journal,
            record.envelope.seq,
            sealed.record.span_ms[0],
        )
        if signed_position != (self._gateway.name, sealed.journal.id, sealed.seq, sealed.time_ms):
            return [
                RecordCheck(
                    "Signature", False, "It is signed, but for another gateway, journal position or time."
                )
            ]
        trust = "is trusted for this gateway" if known.trusts(key) else "has been revoked"
        return [
            RecordCheck("Signature", True, "It matches the record's bytes."),
            RecordCheck("Key", known.trusts(key), f"{key} {trust}."),
            self._check_chain(sealed, record.envelope.prev),
            self._check_raw_block(sealed, record.members),
        ]

    def _check_chain(self, sealed: SealedRecord, previous_hash: str | None) -> RecordCheck:
        query = select(records.c.payload).where(
            records.c.journal == sealed.journal.number, records.c.seq == sealed.seq - 1
        )
        with self._gateway.store.reading() as db:
            previous_payload = db.scalar(query)
        if previous_payload is None:
            return RecordCheck("Chain", None, f"Central does not have record {sealed.seq - 1}.")
        if sha256_hex(_as_bytes(previous_payload)) == previous_hash:
            return RecordCheck("Chain", True, f"It follows record {sealed.seq - 1}.")
        return RecordCheck("Chain", False, f"It does not follow record {sealed.seq - 1}.")

    def _check_raw_block(self, sealed: SealedRecord, members: dict[str, Any]) -> RecordCheck:
        """Check the raw block's hash, and recalculate the record's values from its samples."""
        if (block := self.block(sealed)) is None:
            return RecordCheck("Samples", None, "Central does not have the raw block.")
        if sha256_hex(block) != members["raw"]:
            return RecordCheck("Samples", False, "The raw block was altered.")
        try:
            difference = difference_from_raw(members, block, self._settings_for)
        except _MALFORMED_DATA_ERRORS as error:
            return RecordCheck("Samples", False, f"The record's values cannot be recalculated: {error}.")
        if difference:
            return RecordCheck("Samples", False, f"The record does not match its samples: {difference}.")
        return RecordCheck("Samples", True, "Recalculated every value from the raw block: all match.")

    @cached_property
    def _settings(self) -> dict[str, FrameSettings]:
        """Every version of the gateway's settings in its journals, by digest."""
        with self._gateway.store.reading() as db:
            journals = self._gateway.known.journals.values()
            events = [payload for state in journals for payload in payloads(db, state, "event", "settings")]
        by_digest = {}
        for payload in events:
            with contextlib.suppress(*_MALFORMED_DATA_ERRORS):  # for example, settings from a newer release
                settings = FrameSettings(msgspec.json.decode(payload)["settings"])
                by_digest[settings.digest] = settings
        return by_digest

    def _settings_for(self, digest: str) -> FrameSettings:
        if digest not in self._settings:
            raise ValueError(f"its settings ({digest[:12]}) are not in the journal")
        return self._settings[digest]


def _as_bytes(data: bytes | str) -> bytes:
    return data.encode() if isinstance(data, str) else data  # SQLite keeps what was edited by hand as text


def _parse_hourly(payload: bytes) -> HourlyContent | None:
    try:
        return HourlyContent.of(payload)
    except msgspec.DecodeError:
        return None
