"""One journal during one transaction: what it holds, what is added, and how far it is whole."""

from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Connection, and_, bindparam, select

from buffer.records import Record
from central.collecting.contents import RecordIndex
from central.store.schema import blocks, journals, records

_PAGE_RECORDS = 64
_PAGE = (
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
    """A row of `journals`."""

    number: int
    gateway: str
    id: str
    public_key: str
    have: int = 0
    raw_have: int = 0
    last_seq: int = 0
    last_hash: str | None = None
    began_ms: int | None = None
    follows_id: str | None = None
    follows_seq: int | None = None


@dataclass(slots=True)
class ChainLink:
    hash: str
    prev: str | None
    raw: str | None
    block: Literal["awaited", "gone", "stored"] = "awaited"


class JournalChain:
    """Records that simply continue the journal cost no query. Others bring in their page of links."""

    def __init__(self, db: Connection, state: JournalState) -> None:
        self.state = state
        self.new_records: list[dict[str, Any]] = []
        self.new_blocks: dict[int, bytes | None] = {}
        self.blocks_no_longer_gone: list[int] = []
        self._db = db
        self._stored_through, self._stored_last_hash = state.last_seq, state.last_hash
        self._links: dict[int, ChainLink] = {}
        self._pages: set[int] = set()

    def link(self, seq: int) -> ChainLink | None:
        page = seq // _PAGE_RECORDS
        if seq <= self._stored_through and page not in self._pages:
            self._pages.add(page)
            low = page * _PAGE_RECORDS
            place = {"number": self.state.number, "low": low, "high": low + _PAGE_RECORDS - 1}
            for own, digest, prev, raw, block_seq, is_gone in self._db.execute(_PAGE, place):
                link = self._links[own] = ChainLink(digest, prev, raw)
                if block_seq:
                    link.block = "gone" if is_gone else "stored"
        return self._links.get(seq)

    def conflict(self, record: Record, digest: str) -> str | None:
        """Why a record that is no duplicate cannot take its place."""
        seq, prev = record.envelope.seq, record.envelope.prev
        if self.link(seq):
            return f"another record {seq} is stored already"
        before = self._stored_last_hash if seq - 1 == self._stored_through else self._hash(seq - 1)
        if before and before != prev:
            return f"record {seq} does not follow the stored record {seq - 1}"
        if (after := self.link(seq + 1)) and after.prev != digest:
            return f"the stored record {seq + 1} does not follow this record {seq}"
        return None

    def add_record(self, record: Record, digest: str, filing: RecordIndex, now_seconds: float) -> None:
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
        """`block: null` is unsigned, so the real block may still take its place."""
        if link.block == "gone" and seq not in self.new_blocks:
            self.blocks_no_longer_gone.append(seq)
        link.block = "gone" if block is None else "stored"
        self.new_blocks[seq] = block

    def advance(self) -> None:
        state = self.state
        waits_for_block = state.raw_have < state.have and state.raw_have + 1 not in self.new_blocks
        if state.have + 1 in self._links:  # else the hole is still there
            while self.link(state.have + 1):
                state.have += 1
        while not waits_for_block and state.raw_have < state.have:
            link = self.link(state.raw_have + 1)
            if link is None or (link.raw and link.block == "awaited"):
                break
            state.raw_have += 1

    def _hash(self, seq: int) -> str | None:
        link = self.link(seq) if seq else None
        return link.hash if link else None


def save_chains(db: Connection, chains: list[JournalChain]) -> None:
    """A few statements for the whole batch, however many journals it touches."""
    changed = [chain for chain in chains if chain.new_records or chain.new_blocks]
    for chain in changed:
        chain.advance()
        for seq in chain.blocks_no_longer_gone:
            db.execute(blocks.delete().where(blocks.c.journal == chain.state.number, blocks.c.seq == seq))
    if new_records := [row for chain in changed for row in chain.new_records]:
        db.execute(records.insert(), new_records)
    if new_blocks := [
        {"journal": chain.state.number, "seq": seq, "data": data}
        for chain in changed
        for seq, data in chain.new_blocks.items()
    ]:
        db.execute(blocks.insert(), new_blocks)
    moving = ("have", "raw_have", "last_seq", "last_hash", "began_ms", "follows_id", "follows_seq")
    if states := [{"own": c.state.number} | {key: getattr(c.state, key) for key in moving} for c in changed]:
        db.execute(journals.update().where(journals.c.number == bindparam("own")), states)
