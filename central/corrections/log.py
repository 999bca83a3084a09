"""Reads and appends to the corrections log in the store, and checks its hash chain.

An entry is never changed or removed; a later entry withdraws it. Each entry contains the hash of the
gateway's previous entry, and the hash of the last entry (the head) is stored separately. Reading therefore
detects an entry that was altered, added or removed by hand.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection, func, select

from buffer.records import sha256_hex
from central.corrections.entries import Correction
from central.store.schema import correction_entries, correction_heads, imports
from config.errors import InputError


@dataclass(frozen=True)
class CorrectionsLog:
    """One gateway's corrections log. An altered entry is reported in `faults` and left out of `entries`."""

    entries: list[Correction]
    # The hash of the last entry, which depends on all earlier entries; None if there are none.
    head: str | None
    faults: list[str]
    hashes: frozenset[str] = frozenset()  # of the entries that are intact

    @property
    def withdrawn_by(self) -> dict[int, int]:
        """For the number of each withdrawn entry, the number of the entry that withdrew it."""
        return {entry.withdraws: entry.number for entry in self.entries if entry.withdraws}

    @property
    def in_force(self) -> list[Correction]:
        """The entries that are neither withdrawals nor withdrawn."""
        withdrawn = self.withdrawn_by
        return [entry for entry in self.entries if not entry.withdraws and entry.number not in withdrawn]


def lines(db: Connection, gateway: str) -> list[bytes]:
    """Return a gateway's entries in order, as the exact bytes that were hashed."""
    return [payload for _, _, payload in _rows(db, gateway)]


def read_corrections_log(db: Connection, gateway: str) -> CorrectionsLog:
    """Read a gateway's corrections log, and check its hash chain."""
    entries: list[Correction] = []
    faults: list[str] = []
    hashes = set()
    last_number = 0
    last_hash = None
    last_is_intact = True
    for number, stored_hash, payload in _rows(db, gateway):
        entry = _decoded(payload) if sha256_hex(payload) == stored_hash else None
        if entry is None or (entry.number, entry.gateway) != (number, gateway):
            entry = None
            faults.append(f"entry {number} was altered")
        else:
            if entry.prev != last_hash and last_is_intact:
                faults.append(f"an entry before entry {number} was altered or removed")
            entries.append(entry)
            hashes.add(stored_hash)
        last_number = number
        last_hash = stored_hash
        last_is_intact = entry is not None
    head_query = select(correction_heads.c.number, correction_heads.c.hash).where(
        correction_heads.c.gateway == gateway
    )
    head_number, head_hash = db.execute(head_query).first() or (0, None)
    if (head_number, head_hash) != (last_number, last_hash):
        faults.append(f"entry {max(head_number, last_number)}, the last, was altered, added or removed")
    return CorrectionsLog(entries, last_hash, faults, frozenset(hashes))


def in_force(db: Connection, gateway: str) -> list[Correction]:
    """Return a gateway's entries that are neither withdrawals nor withdrawn."""
    return read_corrections_log(db, gateway).in_force


def gateways_with_entries(db: Connection) -> list[str]:
    return sorted(db.scalars(select(correction_entries.c.gateway).union(select(correction_heads.c.gateway))))


def next_number(db: Connection) -> int:
    """Return the number for a new entry. Entries are numbered across all gateways."""
    return 1 + max(
        db.scalar(select(func.max(table.c.number))) or 0 for table in (correction_entries, correction_heads)
    )


def append(db: Connection, entry: Correction) -> Correction:
    """Store an entry, and return it with its number and `prev` hash. `db` must be a write transaction."""
    of_gateway = correction_heads.c.gateway == entry.gateway
    # `prev` comes from the head and not from the last row, so that a new entry never hides a removed one.
    head_query = select(correction_heads.c.hash).where(of_gateway)
    entry = replace(entry, number=next_number(db), prev=db.scalar(head_query))
    payload = msgspec.json.encode(replace(entry, names=()))
    row = {"number": entry.number, "gateway": entry.gateway, "hash": sha256_hex(payload)}
    db.execute(correction_entries.insert(), row | {"payload": payload})
    db.execute(correction_heads.delete().where(of_gateway))
    db.execute(correction_heads.insert(), row)
    return entry


def entry_to_withdraw(db: Connection, number: int) -> Correction:
    """Return the entry that a user wants to withdraw. Raise `InputError` unless it exists and is in force."""
    for gateway in gateways_with_entries(db):
        log = read_corrections_log(db, gateway)
        for entry in log.entries:
            if entry.number != number:
                continue
            if entry.withdraws:
                raise InputError(f"entry {number} is itself a withdrawal; enter the correction again")
            if withdrawal := log.withdrawn_by.get(number):
                raise InputError(f"entry {number} was withdrawn already, by entry {withdrawal}")
            return entry
    raise InputError(f"there is no entry {number}; `n2ogw central corrections` lists them")


def revisions(db: Connection) -> dict[str, Hashable]:
    """Return, for each gateway, a value that changes whenever its imports or its corrections log change."""
    by_gateway: defaultdict[str, tuple[object, ...]] = defaultdict(tuple)
    counts = select(imports.c.gateway, func.count(), func.count(imports.c.withdrawn_s))
    for query in (counts.group_by(imports.c.gateway), select(correction_heads)):
        for gateway, *values in db.execute(query):
            by_gateway[gateway] += tuple(values)
    return dict(by_gateway)


def _rows(db: Connection, gateway: str) -> list[tuple[int, str, bytes]]:
    """Return the number, stored hash and payload of each of a gateway's entries, in order."""
    query = select(
        correction_entries.c.number, correction_entries.c.hash, correction_entries.c.payload
    ).where(correction_entries.c.gateway == gateway)
    rows = []
    for number, stored_hash, stored in db.execute(query.order_by(correction_entries.c.number)):
        # SQLite returns text for a value that was edited by hand.
        payload = stored.encode() if isinstance(stored, str) else stored
        rows.append((number, stored_hash, payload))
    return rows


def _decoded(payload: bytes) -> Correction | None:
    try:
        return msgspec.json.decode(payload, type=Correction)
    except (msgspec.DecodeError, ValueError):
        return None
