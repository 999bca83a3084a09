"""Reads and checks the whole buffer in small steps, so that damage is found before the data is needed.

An SD card can corrupt a page that has not been read for years, and SQLite has no checksums. The scrub checks
each record's format, its index entries and the hash of its raw block. It does not verify signatures.
"""

import contextlib
import math
import os
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

from buffer.records import RecordError, parse_record, sha256_hex
from buffer.store import DamageError, JournalRow, Store, is_unreadable

_STEP_BYTES = 1 << 20  # at one step a minute, ten years of data take about three days
_MIN_ROW_BYTES = 1024  # a smaller row counts as this size, which limits the number of rows in a step
# The pause after a complete pass grows with the buffer, so that the average load stays small.
_PAUSE_SECONDS_PER_RECORD = 150
_MIN_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 3600, 7 * 86_400
_SAVE_STEPS = 30  # the position is saved after this many steps


def is_record_intact(row: JournalRow) -> bool:
    """Return whether a row's payload parses as a record and agrees with the row's other columns."""
    try:
        envelope = parse_record(row.payload).envelope
    except (RecordError, TypeError):
        return False
    end_type = int if row.kind == "hourly" else type(None)
    has_times = isinstance(row.time_ms, int) and isinstance(row.end_ms, end_type)
    return has_times and (envelope.journal, envelope.seq, envelope.kind) == (row.journal, row.seq, row.kind)


def is_block_of(row: JournalRow, block: object) -> bool:
    """Return whether a raw block has the hash that its record states. Nothing else reveals a corrupt block."""
    return isinstance(block, bytes) and parse_record(row.payload).members.get("raw") == sha256_hex(block)


def check_records(store: Store, after: int = 0) -> Iterator[tuple[int, int]]:
    """Check the records after position `after`, and yield the position and size in bytes of each.

    The size includes the raw block. The first damaged record or block raises DamageError.
    """
    if after == 0:
        _forget_cached_pages(store.path)
        store.journals()
        store.query("SELECT * FROM state")
        store.query("SELECT count(digest), sum(length(CAST(body AS TEXT))) FROM settings NOT INDEXED")
    while rows := store.rows_after(after, 20):
        for row in rows:
            if row.position <= after or not is_record_intact(row) or not _is_indexed(store, row):
                raise DamageError(f"{store.path.name} is damaged: the record after number {after} is corrupt")
            block = store.block(row.position)
            if block is not None and not is_block_of(row, block):
                raise DamageError(
                    f"{store.path.name} is damaged: the raw block of record {row.seq} is corrupt"
                )
            after = row.position
            yield after, len(row.payload) + len(block or b"")


def _is_indexed(store: Store, row: JournalRow) -> bool:
    """Return whether each index that should list the row leads to it."""

    def index_finds_row(index: str, condition: str, *parameters: object) -> bool:
        sql = f"SELECT position FROM records INDEXED BY {index} WHERE {condition}"
        return store.query(sql, *parameters) == [(row.position,)]

    if not index_finds_row("records_by_seq", "journal = ? AND seq = ?", row.journal, row.seq):
        return False
    if row.end_ms is None:
        return index_finds_row(
            "records_by_kind", "end_ms IS NULL AND kind = ? AND position = ?", row.kind, row.position
        )
    return index_finds_row("periods", "end_ms IS NOT NULL AND time_ms = ?", row.time_ms)


def _forget_cached_pages(path: Path) -> None:
    """Drop the file from the kernel's page cache, so that the scrub reads the SD card and not memory.

    This uses SQLite's file descriptor. Opening and closing another one would release SQLite's locks.
    """
    with contextlib.suppress(OSError):
        for link in Path("/proc/self/fd").iterdir():
            if link.exists() and link.samefile(path):
                os.posix_fadvise(int(link.name), 0, 0, os.POSIX_FADV_DONTNEED)


class Scrub:
    """Runs the scrub in the daemon, one small step at a time.

    The position is saved in the store, so a gateway that restarts daily still reaches the end.
    """

    def __init__(self) -> None:
        self._store: Store | None = None
        self._position = self._steps = 0
        self._due_at = -math.inf

    def step(self, store: Store, now: float, report_damage: Callable[[str], None]) -> None:
        """Check the next part of the buffer if it is due, and call `report_damage` if damage is found.

        `now` is monotonic time in seconds.
        """
        try:
            if store is not self._store:
                self._position = store.state("scrubbed", 0)
                self._store = store
                self._due_at = -math.inf
            if now >= self._due_at:
                self._read_next_part(store, now)
        except DamageError as error:
            report_damage(str(error))
        except sqlite3.OperationalError as error:
            if is_unreadable(error):
                report_damage(f"{store.path.name} is damaged: {error}")

    def _read_next_part(self, store: Store, now: float) -> None:
        left_bytes = _STEP_BYTES
        for position, size in check_records(store, self._position):
            self._position = position
            left_bytes -= max(size, _MIN_ROW_BYTES)
            if left_bytes <= 0:
                break
        else:  # the pass is complete
            pause_seconds = min(self._position * _PAUSE_SECONDS_PER_RECORD, _MAX_PAUSE_SECONDS)
            self._position = 0
            self._due_at = now + max(pause_seconds, _MIN_PAUSE_SECONDS)
        self._steps += 1
        if self._steps % _SAVE_STEPS == 0 or not self._position:
            store.set_state("scrubbed", self._position)
