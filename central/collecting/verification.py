"""Checks all that is stored of a gateway, and works every mean out again, without the gateway."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, select

from buffer.records import Record, sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import filing_of
from central.collecting.gateways import KnownGateway, chosen_gateways
from central.collecting.journal_reading import oldest_first
from central.recalculation.parallel import in_order
from central.recalculation.record_values import UNREADABLE, difference_from_block
from central.recalculation.site import Json, SiteCache
from central.store.database import CentralStore
from central.store.schema import blocks, records
from gateway.evidence.verify import Verdict, Verifier

_PAGE_RECORDS = 100
Progress = Callable[[int, int], None]  # records done, and in all


class _Batch(NamedTuple):
    settings: dict[str, Json]
    periods: list[tuple[Record, bytes]]


class _Deferring(Verifier):
    """Keeps the periods back, for NumPy to work out in batches."""

    def __init__(self) -> None:
        super().__init__(raw_required=False)  # a site may send no blocks
        self._periods: list[tuple[Record, bytes]] = []

    def check_figures(self, record: Record, block: bytes) -> None:
        self._periods.append((record, block))

    def take_batch(self) -> _Batch:
        periods, self._periods = self._periods, []
        return _Batch({digest: own.table for digest, own in self._settings.items()}, periods)

    def settle(self, batch: _Batch, agreed: list[bool]) -> None:
        """Where NumPy disagrees, the gateway's own code has the last word, and says what is wrong."""
        self._verdict.periods_recomputed += sum(agreed)
        for period, agrees in zip(batch.periods, agreed, strict=True):
            if not agrees:
                super().check_figures(*period)


def verify_gateways(
    store: CentralStore,
    gateway: str | None,
    public_keys: tuple[str, ...] = (),
    processes: int = 1,
    progress: Progress = lambda done, total: None,
) -> dict[str, Verdict]:
    """With `public_keys`, these are trusted in place of the store's own list."""
    with store.reading() as db:
        chosen = chosen_gateways(db, gateway)
    total = sum(state.last_seq for known in chosen.values() for state in known.journals.values())
    verdicts, done = {}, 0
    for name, known in chosen.items():
        verifier = _Deferring()
        batches = _batches(store, verifier, name, known, public_keys)
        for batch, agreed in in_order(_agreements, batches, processes):
            verifier.settle(batch, agreed)
            progress(done := min(done + _PAGE_RECORDS, total), total)
        verdicts[name] = verifier.finish()
    return verdicts


def _agreements(batch: _Batch) -> list[bool]:
    sites = SiteCache(batch.settings)

    def agrees(record: Record, block: bytes) -> bool:
        try:
            return difference_from_block(record.members, block, sites) is None
        except UNREADABLE:
            return False

    return [agrees(*period) for period in batch.periods]


def _batches(
    store: CentralStore, verifier: _Deferring, gateway: str, known: KnownGateway, public_keys: tuple[str, ...]
) -> Iterator[_Batch]:
    for state in oldest_first(known):
        if not (state.public_key in public_keys if public_keys else known.trusts(state.public_key)):
            verifier.fault(state.id, 1, f"its journal's key, {state.public_key}, is not a trusted one")
        seq: int | None = 0
        while seq is not None:
            # Short reads, since a long one would make the collector's log grow.
            with store.reading() as db:
                seq = _check_page(db, verifier, gateway, state, seq)
            yield verifier.take_batch()
        verifier.expect_end(state.id, max(state.last_seq, known.ended.get(state.id, 0)))
    for journal in known.absent_journals:
        verifier.fault(journal, 1, "a later journal follows this one, which is not here")


def _check_page(
    db: Connection, verifier: Verifier, gateway: str, state: JournalState, after: int
) -> int | None:
    """Returns the last seq checked, or None at the end."""

    def block_of(seq: int) -> bytes | None:
        if seq not in raw and seq <= state.raw_have:
            verifier.fault(state.id, seq, "its raw block was removed")
        return raw.get(seq)

    page = select(records).where(records.c.journal == state.number, records.c.seq > after)
    rows = db.execute(page.order_by(records.c.seq).limit(_PAGE_RECORDS)).all()
    if not rows:
        return None
    own = blocks.c.journal == state.number, blocks.c.seq > after, blocks.c.seq <= rows[-1].seq
    raw: dict[int, bytes | None] = dict(db.execute(select(blocks.c.seq, blocks.c.data).where(*own)).all())
    for row in rows:
        payload = row.payload.encode() if isinstance(row.payload, str) else row.payload  # edited by hand
        if record := verifier.check(state.id, row.seq, payload, state.public_key, partial(block_of, row.seq)):
            filing, envelope = filing_of(record), record.envelope
            signed = (envelope.gateway, envelope.kind, filing.time_ms, filing.event, sha256_hex(payload))
            if signed != (gateway, row.kind, row.time_ms, row.event, row.hash):
                verifier.fault(
                    state.id, row.seq, "its index entry was altered, so calculations would misplace it"
                )
    return int(rows[-1].seq)
