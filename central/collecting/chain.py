"""Adds records and raw blocks to a journal's hash chain, during one database transaction.

Records may arrive in any order, so each is checked against the neighbours that are already there. New rows
are held in memory, and `save_chains` writes those of all journals together. It also updates how far each
journal is complete, which the receipts report to the gateway.
"""

from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Connection, and_, bindparam, select

from buffer.records import Record
from central.collecting.contents import RecordIndex
from central.store.schema import blocks, journals, records

_CHANGING_COLUMNS = ("have", "raw_have", "last_seq", "last_hash", "began_ms", "follows_id", "follows_seq")
_PAGE_RECORDS = 64
_PAGE_QUERY = (
    select(
        records.c.seq, records.c.hash, records.c.prev, records.c.raw, blocks.c.seq, blocks.c.data.is_(None)
    )
    .outerjoin(blocks, and_(blocks.c.journal == records.c.journal, blocks.c.seq == records.c.seq))
    .where(
        records.c.journal == bindparam("number"), records.c.seq.between(bindparam("low"), bindparam("high"))
    )
)


@dataclass(slots=True)
class JournalState:
    """How much of one journal is stored: a row of the `journals` table."""

    number: int  # the journal's key in this database
    gateway: str
    id: str  # the name that the gateway gave the journal
    public_key: str
    have: int = 0  # every record up to this sequence number is stored
    raw_have: int = 0  # up to here, every raw block is also stored, or was reported as deleted
    last_seq: int = 0  # the highest stored sequence number; there may be gaps before it
    last_hash: str | None = None
    began_ms: int | None = None  # the time of record 1, once that has arrived
    follows_id: str | None = None  # the gateway's previous journal, as record 1 names it
    follows_seq: int | None = (
        None  # the last sequence number that the previous journal is known to have reached
    )


@dataclass(slots=True)
class ChainLink:
    """One record's hashes, and the state of its raw block."""

    hash: str
    prev: str | None  # the hash of the previous record
    raw: str | None  # the hash of the raw block; None if the record has no block
    block: Literal["awaited", "gone", "stored"] = "awaited"  # "gone": the gateway has deleted the block


class JournalChain:
    """One journal's hash chain: the stored links, and the records and blocks added in this transaction.

    A record that continues the journal at its end needs no query. For any other record, the stored links
    around it are loaded a page at a time.
    """

    def __init__(self, db: Connection, state: JournalState) -> None:
        self.state = state
        self.new_records: list[dict[str, Any]] = []
        self.new_blocks: dict[int, bytes | None] = {}
        self.blocks_no_longer_gone: list[int] = []
        self._db = db
        self._stored_last_seq = state.last_seq
        self._stored_last_hash = state.last_hash
        self._links: dict[int, ChainLink] = {}
        self._loaded_pages: set[int] = set()

    def link(self, seq: int) -> ChainLink | None:
        """Return the link of the record with this sequence number, or None if that record has not arrived."""
        page = seq // _PAGE_RECORDS
        if seq <= self._stored_last_seq and page not in self._loaded_pages:
            self._loaded_pages.add(page)
            low = page * _PAGE_RECORDS
            parameters = {"number": self.state.number, "low": low, "high": low + _PAGE_RECORDS - 1}
            for stored_seq, digest, prev, raw, block_seq, is_gone in self._db.execute(
                _PAGE_QUERY, parameters
            ):
                link = self._links[stored_seq] = ChainLink(digest, prev, raw)
                if block_seq:
                    link.block = "gone" if is_gone else "stored"
        return self._links.get(seq)

    def conflict(self, record: Record, digest: str) -> str | None:
        """Return why a record contradicts the chain, or None if it fits. The caller handles duplicates."""
        seq, prev = record.envelope.seq, record.envelope.prev
        if self.link(seq):
            return f"another record {seq} is stored already"
        previous_hash = self._stored_last_hash if seq - 1 == self._stored_last_seq else self._hash(seq - 1)
        if previous_hash and previous_hash != prev:
            return f"record {seq} does not follow the stored record {seq - 1}"
        if (next_link := self.link(seq + 1)) and next_link.prev != digest:
            return f"the stored record {seq + 1} does not follow this record {seq}"
        return None

    def add_record(self, record: Record, digest: str, filing: RecordIndex, now_seconds: float) -> None:
        """Add a verified record. `digest` is its SHA-256, and `filing` holds its index columns."""
        state, envelope = self.state, record.envelope
        self._links[envelope.seq] = ChainLink(digest, envelope.prev, filing.raw)
        self.new_records.append(
            {
                "journal": state.number,
                "seq": envelope.seq,
                "kind": envelope.kind,
                "time_ms": filing.time_ms,
                "event": filing.event,
                "hash": digest,
                "prev": envelope.prev,
                "raw": filing.raw,
                "received_s": now_seconds,
                "payload": record.payload,
            }
        )
        if envelope.seq > state.last_seq:
            state.last_seq, state.last_hash = envelope.seq, digest
        if envelope.seq == 1:
            state.began_ms = filing.time_ms
            if filing.follows and filing.follows.journal != state.id:
                state.follows_id, state.follows_seq = filing.follows.journal, filing.follows.seq

    def add_block(self, seq: int, link: ChainLink, block: bytes | None) -> None:
        """Add a record's raw block, or None if the gateway reports that it has deleted the block.

        That report is unsigned, so the real block is still accepted later.
        """
        if link.block == "gone" and seq not in self.new_blocks:
            self.blocks_no_longer_gone.append(seq)
        link.block = "gone" if block is None else "stored"
        self.new_blocks[seq] = block

    def advance(self) -> None:
        """Move `have` and `raw_have` forward over the records and blocks that now follow without a gap."""
        state = self.state
        waits_for_block = state.raw_have < state.have and state.raw_have + 1 not in self.new_blocks
        if state.have + 1 in self._links:  # otherwise the first missing record is still missing
            while self.link(state.have + 1):
                state.have += 1
        while not waits_for_block and state.raw_have < state.have:
            link = self.link(state.raw_have + 1)
            if link is None or (link.raw and link.block == "awaited"):
                break
            state.raw_have += 1

    def _hash(self, seq: int) -> str | None:
        if seq == 0:  # record 1 has no previous record
            return None
        link = self.link(seq)
        return link.hash if link else None


def save_chains(db: Connection, chains: list[JournalChain]) -> None:
    """Write the new records, blocks and journal states, in a few statements however many journals changed."""
    changed = [chain for chain in chains if chain.new_records or chain.new_blocks]
    new_records: list[dict[str, Any]] = []
    new_blocks: list[dict[str, Any]] = []
    states = []
    for chain in changed:
        chain.advance()
        number = chain.state.number
        for seq in chain.blocks_no_longer_gone:
            db.execute(blocks.delete().where(blocks.c.journal == number, blocks.c.seq == seq))
        new_records += chain.new_records
        new_blocks += [
            {"journal": number, "seq": seq, "data": data} for seq, data in chain.new_blocks.items()
        ]
        states.append(
            {"journal_number": number} | {key: getattr(chain.state, key) for key in _CHANGING_COLUMNS}
        )
    if new_records:
        db.execute(records.insert(), new_records)
    if new_blocks:
        db.execute(blocks.insert(), new_blocks)
    if states:
        db.execute(journals.update().where(journals.c.number == bindparam("journal_number")), states)
