"""The full check behind `n2ogw central verify`. It needs only the store, and not the gateway.

Signatures, hash chains and index columns are checked a page of records at a time. Every mean is also
recalculated from its raw block, by the fast NumPy code in `central.recalculation` and possibly in several
processes. Where that result differs from the record, the gateway's own averaging code decides.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, select

from buffer.records import Record, sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import index_of
from central.collecting.gateways import KnownGateway, chosen_gateways
from central.collecting.journal_reading import oldest_first
from central.recalculation.parallel import map_in_parallel
from central.recalculation.record_values import MALFORMED_DATA_ERRORS, difference_from_block
from central.recalculation.site import Json, SiteCache
from central.store.database import CentralStore
from central.store.schema import blocks, records
from gateway.evidence.verify import Verdict, Verifier

_PAGE_RECORDS = 100
Progress = Callable[[int, int], None]  # called with the number of records checked so far, and the total


class _Batch(NamedTuple):
    """Periods to recalculate, in a form that can be sent to another process."""

    settings: dict[str, Json]  # the site's settings, by their hash
    periods: list[tuple[Record, bytes]]  # each hourly record with its raw block


class _BatchingVerifier(Verifier):
    """A `Verifier` that collects the periods for recalculation in batches, instead of one at a time."""

    def __init__(self) -> None:
        super().__init__(raw_required=False)  # a site may send no blocks
        self._periods: list[tuple[Record, bytes]] = []

    def check_figures(self, record: Record, block: bytes) -> None:
        self._periods.append((record, block))

    def take_batch(self) -> _Batch:
        """Return the periods collected since the last call."""
        periods, self._periods = self._periods, []
        return _Batch({digest: settings.table for digest, settings in self._settings.items()}, periods)

    def take_results(self, batch: _Batch, matches: list[bool]) -> None:
        """Count the periods that matched. The gateway's code rechecks the others, and describes any fault."""
        self._verdict.periods_recomputed += sum(matches)
        for period, agrees in zip(batch.periods, matches, strict=True):
            if not agrees:
                super().check_figures(*period)


def verify_gateways(
    store: CentralStore,
    gateway: str | None,
    public_keys: tuple[str, ...] = (),
    processes: int = 1,
    progress: Progress = lambda done, total: None,
) -> dict[str, Verdict]:
    """Verify the named gateway, or every gateway if `gateway` is None, and return each one's verdict.

    If `public_keys` are given, they are trusted instead of the keys in the store.
    """
    with store.reading() as db:
        chosen = chosen_gateways(db, gateway)
    total = 0
    for known in chosen.values():
        total += sum(state.last_seq for state in known.journals.values())
    verdicts = {}
    done = 0
    for name, known in chosen.items():
        verifier = _BatchingVerifier()
        batches = _batches(store, verifier, name, known, public_keys)
        for batch, matches in map_in_parallel(_recalculate_batch, batches, processes):
            verifier.take_results(batch, matches)
            done = min(done + _PAGE_RECORDS, total)
            progress(done, total)
        verdicts[name] = verifier.finish()
    return verdicts


def _recalculate_batch(batch: _Batch) -> list[bool]:
    """Return, for each period, whether the values recalculated from its raw block match its record."""
    sites = SiteCache(batch.settings)

    def agrees(record: Record, block: bytes) -> bool:
        try:
            return difference_from_block(record.members, block, sites) is None
        except MALFORMED_DATA_ERRORS:
            return False

    return [agrees(*period) for period in batch.periods]


def _batches(
    store: CentralStore,
    verifier: _BatchingVerifier,
    gateway: str,
    known: KnownGateway,
    public_keys: tuple[str, ...],
) -> Iterator[_Batch]:
    """Check a gateway's journals page by page, and yield each page's periods for recalculation."""
    for state in oldest_first(known):
        is_trusted = state.public_key in public_keys if public_keys else known.trusts(state.public_key)
        if not is_trusted:
            verifier.fault(state.id, 1, f"its journal's key, {state.public_key}, is not a trusted one")
        seq: int | None = 0
        while seq is not None:
            # One transaction for each page: during a long one, SQLite's write-ahead log would keep growing.
            with store.reading() as db:
                seq = _check_page(db, verifier, gateway, state, seq)
            yield verifier.take_batch()
        verifier.expect_end(state.id, max(state.last_seq, known.ended.get(state.id, 0)))
    for journal in known.absent_journals:
        verifier.fault(journal, 1, "a later journal follows this one, which is not in the store")


def _check_page(
    db: Connection, verifier: Verifier, gateway: str, state: JournalState, after_seq: int
) -> int | None:
    """Check the next page of records. Return its last sequence number, or None if no records remain."""

    def block_of(seq: int) -> bytes | None:
        if seq not in raw_blocks and seq <= state.raw_have:
            verifier.fault(state.id, seq, "its raw block was removed")
        return raw_blocks.get(seq)

    page = select(records).where(records.c.journal == state.number, records.c.seq > after_seq)
    rows = db.execute(page.order_by(records.c.seq).limit(_PAGE_RECORDS)).all()
    if not rows:
        return None
    in_page = blocks.c.journal == state.number, blocks.c.seq > after_seq, blocks.c.seq <= rows[-1].seq
    blocks_query = select(blocks.c.seq, blocks.c.data).where(*in_page)
    raw_blocks: dict[int, bytes | None] = dict(db.execute(blocks_query).all())
    for row in rows:
        # SQLite returns text for a value that was edited by hand.
        payload = row.payload.encode() if isinstance(row.payload, str) else row.payload
        record = verifier.check(state.id, row.seq, payload, state.public_key, partial(block_of, row.seq))
        if record:
            index = index_of(record)
            envelope = record.envelope
            signed = (envelope.gateway, envelope.kind, index.time_ms, index.event, sha256_hex(payload))
            if signed != (gateway, row.kind, row.time_ms, row.event, row.hash):
                verifier.fault(
                    state.id, row.seq, "its index entry was altered, so calculations would misplace it"
                )
    return int(rows[-1].seq)
