"""Checks all that is stored of a gateway, and works every mean out again, without the gateway."""

from functools import partial

from sqlalchemy import Connection, select

from buffer.records import sha256_hex
from central.collecting.chain import JournalState
from central.collecting.contents import filing_of
from central.collecting.gateways import KnownGateway, chosen_gateways
from central.collecting.journal_reading import oldest_first
from central.store.database import CentralStore
from central.store.schema import blocks, records
from gateway.evidence.verify import Verdict, Verifier

_PAGE_RECORDS = 200


def verify_gateways(
    store: CentralStore, gateway: str | None, public_keys: tuple[str, ...] = ()
) -> dict[str, Verdict]:
    """With `public_keys`, these are trusted in place of the store's own list."""
    with store.reading() as db:
        chosen = chosen_gateways(db, gateway)
    return {name: _verify(store, name, known, public_keys) for name, known in chosen.items()}


def _verify(store: CentralStore, gateway: str, known: KnownGateway, public_keys: tuple[str, ...]) -> Verdict:
    verifier = Verifier(raw_required=False)  # a site may send no blocks
    for state in oldest_first(known):
        if not (state.public_key in public_keys if public_keys else known.trusts(state.public_key)):
            verifier.fault(state.id, 1, f"its journal's key, {state.public_key}, is not a trusted one")
        seq: int | None = 0
        while seq is not None:
            # Short reads, since a long one would make the collector's log grow.
            with store.reading() as db:
                seq = _check_page(db, verifier, gateway, state, seq)
        verifier.expect_end(state.id, max(state.last_seq, known.ended.get(state.id, 0)))
    for journal in known.absent_journals:
        verifier.fault(journal, 1, "a later journal follows this one, which is not here")
    return verifier.finish()


def _check_page(
    db: Connection, verifier: Verifier, gateway: str, state: JournalState, after: int
) -> int | None:
    """Returns the last seq checked, or None at the end."""

    def block_of(seq: int) -> bytes | None:
        row = db.execute(
            select(blocks.c.data).where(blocks.c.journal == state.number, blocks.c.seq == seq)
        ).first()
        if row is None and seq <= state.raw_have:
            verifier.fault(state.id, seq, "its raw block was removed")
        return None if row is None else row.data

    page = select(records).where(records.c.journal == state.number, records.c.seq > after)
    rows = db.execute(page.order_by(records.c.seq).limit(_PAGE_RECORDS)).all()
    for row in rows:
        payload = row.payload.encode() if isinstance(row.payload, str) else row.payload  # edited by hand
        if record := verifier.check(state.id, row.seq, payload, state.public_key, partial(block_of, row.seq)):
            filing, envelope = filing_of(record), record.envelope
            signed = (envelope.gateway, envelope.kind, filing.time_ms, filing.event, sha256_hex(payload))
            if signed != (gateway, row.kind, row.time_ms, row.event, row.hash):
                verifier.fault(
                    state.id, row.seq, "its index entry was altered, so calculations would misplace it"
                )
    return rows[-1].seq if rows else None
