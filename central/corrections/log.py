"""The ledger in the store. An entry is never changed or removed: a later one withdraws it."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection, func, select

from buffer.records import sha256_hex
from central.corrections.entries import Correction
from central.store.schema import imports, ledger, ledger_heads
from config.errors import InputError


@dataclass(frozen=True)
class CorrectionsLog:
    """One gateway's chain. An entry that was altered is named in `faults`, and is not among `entries`."""

    entries: list[Correction]
    head: str | None  # the last entry's hash, which fixes all before it
    faults: list[str]

    @property
    def withdrawn_by(self) -> dict[int, int]:
        return {entry.withdraws: entry.number for entry in self.entries if entry.withdraws}

    @property
    def in_force(self) -> list[Correction]:
        withdrawn = self.withdrawn_by
        return [entry for entry in self.entries if not entry.withdraws and entry.number not in withdrawn]


def lines(db: Connection, gateway: str) -> list[bytes]:
    """The entries' exact bytes, in order."""
    return [payload for _, _, payload in _rows(db, gateway)]


def read_ledger(db: Connection, gateway: str) -> CorrectionsLog:
    entries: list[Correction] = []
    faults: list[str] = []
    last_number, last_hash, last_is_sound = 0, None, True
    for number, filed_hash, payload in _rows(db, gateway):
        entry = _decoded(payload) if sha256_hex(payload) == filed_hash else None
        if entry is None or (entry.number, entry.gateway) != (number, gateway):
            entry = None
            faults.append(f"entry {number} was altered")
        else:
            if entry.prev != last_hash and last_is_sound:
                faults.append(f"an entry before entry {number} was altered or removed")
            entries.append(entry)
        last_number, last_hash, last_is_sound = number, filed_hash, entry is not None
    end = select(ledger_heads.c.number, ledger_heads.c.hash).where(ledger_heads.c.gateway == gateway)
    head_number, head_hash = db.execute(end).first() or (0, None)
    if (head_number, head_hash) != (last_number, last_hash):
        faults.append(f"entry {max(head_number, last_number)}, the last, was altered, added or removed")
    return CorrectionsLog(entries, last_hash, faults)


def in_force(db: Connection, gateway: str) -> list[Correction]:
    return read_ledger(db, gateway).in_force


def gateways_with_entries(db: Connection) -> list[str]:
    return sorted(db.scalars(select(ledger.c.gateway).union(select(ledger_heads.c.gateway))))


def next_number(db: Connection) -> int:
    return 1 + max(db.scalar(select(func.max(table.c.number))) or 0 for table in (ledger, ledger_heads))


def append(db: Connection, entry: Correction) -> Correction:
    """Numbers and chains it, within a writing transaction."""
    own = ledger_heads.c.gateway == entry.gateway
    # From the head and not the last row, so that a new entry never covers up a removed one.
    entry = replace(entry, number=next_number(db), prev=db.scalar(select(ledger_heads.c.hash).where(own)))
    payload = msgspec.json.encode(replace(entry, names=()))
    row = {"number": entry.number, "gateway": entry.gateway, "hash": sha256_hex(payload)}
    db.execute(ledger.insert(), row | {"payload": payload})
    db.execute(ledger_heads.delete().where(own))
    db.execute(ledger_heads.insert(), row)
    return entry


def standing_entry(db: Connection, number: int) -> Correction:
    """The entry that a user wants to withdraw."""
    for gateway in gateways_with_entries(db):
        found = read_ledger(db, gateway)
        for entry in (entry for entry in found.entries if entry.number == number):
            if entry.withdraws:
                raise InputError(f"entry {number} is itself a withdrawal; enter the correction anew")
            if by := found.withdrawn_by.get(number):
                raise InputError(f"entry {number} was withdrawn already, by entry {by}")
            return entry
    raise InputError(f"there is no entry {number}; `n2ogw central corrections` lists them")


def revisions(db: Connection) -> dict[str, Hashable]:
    """By gateway, something that changes whenever its imports or its ledger do."""
    found: defaultdict[str, tuple[object, ...]] = defaultdict(tuple)
    counts = select(imports.c.gateway, func.count(), func.count(imports.c.withdrawn_s))
    for query in (counts.group_by(imports.c.gateway), select(ledger_heads)):
        for gateway, *marks in db.execute(query):
            found[gateway] += tuple(marks)
    return dict(found)


def _rows(db: Connection, gateway: str) -> list[tuple[int, str, bytes]]:
    query = select(ledger.c.number, ledger.c.hash, ledger.c.payload).where(ledger.c.gateway == gateway)
    return [
        (number, filed_hash, payload.encode() if isinstance(payload, str) else payload)  # edited by hand
        for number, filed_hash, payload in db.execute(query.order_by(ledger.c.number))
    ]


def _decoded(payload: bytes) -> Correction | None:
    try:
        return msgspec.json.decode(payload, type=Correction)
    except (msgspec.DecodeError, ValueError):
        return None
