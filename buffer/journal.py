"""Writes the journal: the gateway's hash chain of signed records. It also stores and expires raw blocks.

Each record contains the hash of the previous one, so a removed or altered record breaks the chain. A store
can hold several journals, and only the newest is extended.
"""

import os
from typing import Any

import msgspec
from nacl.signing import SigningKey

from buffer.frames import Frame, FrameSettings
from buffer.records import RECORD_VERSION, Kind, public_key_text, sha256_hex, sign_record
from buffer.store import JournalHead, Store
from config.times import iso_utc

_RETENTION_BATCH = 500  # blocks examined in one call of `apply_retention`


class Journal:
    """Signs records and appends them to the newest journal in a store.

    The caller must open a transaction around every method that writes, except `add_frame`.
    """

    def __init__(self, store: Store, key: SigningKey) -> None:
        self.store = store
        self._key = key

    @property
    def head(self) -> JournalHead:
        """The newest journal, to which records are appended."""
        return self.store.journals()[-1]

    def reason_for_new_chain(self, gateway: str) -> str | None:
        """Return why a new journal must be started, or None if the newest one can be continued."""
        journals = self.store.journals()
        if reason := self.store.state("new_chain"):
            return str(reason)
        if not journals:
            return "first start"
        if journals[-1].public_key != public_key_text(self._key):
            return "the signing key was lost or replaced"
        if journals[-1].gateway != gateway:
            return "the gateway's id changed"
        return None

    def start_chain(self, gateway: str, time_ms: int, reason: str) -> None:
        """Start a new journal. Its first record gives the reason, the public key and the previous journal.

        A journal whose last records may be missing is never continued, because two different records could
        then get the same `seq`.
        """
        earlier = self.store.journals()
        public_key = public_key_text(self._key)
        sql = "INSERT INTO journals VALUES (NULL, ?, ?, ?, ?, 0, NULL)"
        self.store.query(sql, os.urandom(16).hex(), gateway, public_key, time_ms)
        follows = {"journal": earlier[-1].id, "seq": earlier[-1].last_seq} if earlier else None
        self.event(
            time_ms, "journal_started", {"reason": reason, "public_key": public_key, "follows": follows}
        )
        self.store.set_state("new_chain", None)

    def event(self, time_ms: int, name: str, details: dict[str, Any]) -> None:
        """Append a record of the kind "event"."""
        self.append("event", time_ms, None, {"time": iso_utc(time_ms / 1000), "event": name, **details})

    def append(self, kind: Kind, time_ms: int, end_ms: int | None, body: dict[str, Any]) -> int:
        """Sign a record, append it to the journal, and return its position in the store.

        `end_ms` is the end of an averaging period, and None for other kinds of record.
        """
        head = self.head
        seq = head.last_seq + 1
        envelope = {
            "v": RECORD_VERSION,
            "gateway": head.gateway,
            "journal": head.id,
            "seq": seq,
            "kind": kind,
        }
        payload = sign_record({**envelope, **body, "prev": head.last_hash}, self._key)
        sql = "INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?, ?)"
        self.store.query(sql, head.id, seq, kind, time_ms, end_ms, payload)
        sql = "UPDATE journals SET last_seq = ?, last_hash = ? WHERE id = ?"
        self.store.query(sql, seq, sha256_hex(payload), head.id)
        return self.store.last_position()

    def put_in_force(self, settings: FrameSettings, time_ms: int, changes: list[str] | None = None) -> None:
        """Store settings as the current ones, and record them in the journal.

        `changes` describes how they differ from the previous settings. If it is given, the record also says
        who made the change and why.
        """
        sql = "INSERT OR IGNORE INTO settings VALUES (NULL, ?, ?)"
        self.store.query(sql, settings.digest, msgspec.json.encode(settings.table))
        self.store.set_state("settings", settings.digest)
        remarks = {} if changes is None else settings.remarks | {"changes": changes}
        self.event(time_ms, "settings", {"config": settings.digest, **remarks, "settings": settings.table})

    def add_frame(self, frame: Frame) -> None:
        """Store a frame. It survives a killed process at once, and a power cut after the next transaction."""
        self.store.add_frame(frame)

    def seal(self, start_ms: int, end_ms: int, body: dict[str, Any], block: bytes) -> None:
        """Close an averaging period: append its record, which includes the block's hash, and store the block."""
        position = self.append("hourly", start_ms, end_ms, {**body, "raw": sha256_hex(block)})
        sql = "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)"
        self.store.query(sql, position, self._recorded_ms() + end_ms - start_ms, block)

    def clear_frames(self) -> None:
        """Discard the stored frames of the open period."""
        self.store.clear_frames()

    def apply_retention(self, time_ms: int, keep_ms: float, keep_bytes: float) -> None:
        """Delete the oldest raw blocks if the store is beyond its limit of age or size.

        Records and the newest block are never deleted. A block's age is the total length of the periods
        recorded after it, so that a wrong system date cannot delete anything. Each deletion is recorded as an
        event. To keep such events rare, blocks are deleted in batches: 1 % of the limit, but at most one day
        or 2 MiB.
        """
        oldest_ms = self._recorded_ms() - keep_ms
        excess_bytes = self.store.used_bytes() - keep_bytes
        sql = (
            "SELECT position, recorded_ms, length(data), journal, seq "
            "FROM blocks JOIN records USING (position)"
        )
        blocks = self.store.query(sql + " ORDER BY position LIMIT ?", 2)
        too_old = len(blocks) > 1 and blocks[0][1] <= oldest_ms - min(keep_ms / 100, 86_400_000)
        if not too_old and excess_bytes <= 0:
            return
        to_free_bytes = 0.0
        if excess_bytes > 0:
            to_free_bytes = excess_bytes + min(keep_bytes / 100, 1 << 21)
        through: dict[str, int] = {}  # journal id -> `seq` of the last record whose block was deleted
        dropped = 0
        blocks = self.store.query(sql + " ORDER BY position LIMIT ?", _RETENTION_BATCH)
        for position, recorded_ms, size, journal, seq in blocks[:-1]:
            if recorded_ms > oldest_ms and to_free_bytes <= 0:
                break
            self.store.query("DELETE FROM blocks WHERE position = ?", position)
            to_free_bytes -= size
            through[journal] = seq
            dropped += 1
        if dropped:
            reason = "age" if too_old else "size"
            self.event(time_ms, "raw_dropped", {"reason": reason, "blocks": dropped, "through": through})

    def _recorded_ms(self) -> int:
        """Return the total length of all the periods sealed so far."""
        rows = self.store.query("SELECT recorded_ms FROM blocks ORDER BY position DESC LIMIT 1")
        return int(rows[0][0]) if rows else 0
