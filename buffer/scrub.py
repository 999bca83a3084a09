"""Reads the whole buffer, a little at a time, so that damage is found before the data is needed."""

import contextlib
import math
import os
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

from buffer.records import RecordError, parse_record, sha256_hex
from buffer.store import DamageError, JournalRow, Store, is_unreadable

_STEP_BYTES = 1 << 20  # a step a minute reads ten years in about three days
_LEAST_ROW_BYTES = 1024
# The rest after a pass grows with the buffer, so the work an hour stays small.
_REST_SECONDS_A_RECORD, _LEAST_REST_SECONDS, _MOST_REST_SECONDS = 150, 3600, 7 * 86_400
_SAVE_STEPS = 30


def is_whole(row: JournalRow) -> bool:
    try:
        envelope = parse_record(row.payload).envelope
    except (RecordError, TypeError):
        return False
    end_type = int if row.kind == "hourly" else type(None)
    timed = isinstance(row.time_ms, int) and isinstance(row.end_ms, end_type)
    return timed and (envelope.journal, envelope.seq, envelope.kind) == (row.journal, row.seq, row.kind)


def is_block_of(row: JournalRow, block: object) -> bool:
    """SQLite has no checksums, so only the record's hash shows a spoilt page inside a block."""
    return isinstance(block, bytes) and parse_record(row.payload).members.get("raw") == sha256_hex(block)


def read_through(store: Store, after: int = 0) -> Iterator[tuple[int, int]]:
    """Yields each sound record's position and size. Raises DamageError at the first that is not."""
    if after == 0:
        _forget_cached_pages(store.path)
        store.journals()
        store.query("SELECT * FROM state")
        store.query("SELECT count(digest), sum(length(CAST(body AS TEXT))) FROM settings NOT INDEXED")
    while rows := store.rows_after(after, 20):
        for row in rows:
            if row.position <= after or not is_whole(row) or not _is_indexed(store, row):
                raise DamageError(f"{store.path.name} is damaged: the record after number {after} is spoilt")
            block = store.block(row.position)
            if block is not None and not is_block_of(row, block):
                raise DamageError(
                    f"{store.path.name} is damaged: the raw block of record {row.seq} is spoilt"
                )
            after = row.position
            yield after, len(row.payload) + len(block or b"")


def _is_indexed(store: Store, row: JournalRow) -> bool:
    def finds(index: str, condition: str, *parameters: object) -> bool:
        sql = f"SELECT position FROM records INDEXED BY {index} WHERE {condition}"
        return store.query(sql, *parameters) == [(row.position,)]

    if not finds("records_by_seq", "journal = ? AND seq = ?", row.journal, row.seq):
        return False
    if row.end_ms is None:
        return finds(
            "records_by_kind", "end_ms IS NULL AND kind = ? AND position = ?", row.kind, row.position
        )
    return finds("periods", "end_ms IS NOT NULL AND time_ms = ?", row.time_ms)


def _forget_cached_pages(path: Path) -> None:
    """Or memory would be read, and not the card. By SQLite's descriptor: closing another drops its locks."""
    with contextlib.suppress(OSError):
        for link in Path("/proc/self/fd").iterdir():
            if link.exists() and link.samefile(path):
                os.posix_fadvise(int(link.name), 0, 0, os.POSIX_FADV_DONTNEED)


class Scrub:
    """The daemon's pace. Its place is stored, so a gateway that restarts daily still gets to the end."""

    def __init__(self) -> None:
        self._store: Store | None = None
        self._position = self._steps = 0
        self._due_at = -math.inf

    def step(self, store: Store, now: float, report_damage: Callable[[str], None]) -> None:
        try:
            if store is not self._store:
                self._store, self._position, self._due_at = store, store.state("scrubbed", 0), -math.inf
            if now >= self._due_at:
                self._read_on(store, now)
        except DamageError as error:
            report_damage(str(error))
        except sqlite3.OperationalError as error:
            if is_unreadable(error):
                report_damage(f"{store.path.name} is damaged: {error}")

    def _read_on(self, store: Store, now: float) -> None:
        left_bytes = _STEP_BYTES
        for position, size in read_through(store, self._position):
            self._position = position
            if (left_bytes := left_bytes - max(size, _LEAST_ROW_BYTES)) <= 0:
                break
        else:
            rest_seconds = min(self._position * _REST_SECONDS_A_RECORD, _MOST_REST_SECONDS)
            self._position, self._due_at = 0, now + max(rest_seconds, _LEAST_REST_SECONDS)
        self._steps += 1
        if self._steps % _SAVE_STEPS == 0 or not self._position:
            store.set_state("scrubbed", self._position)
