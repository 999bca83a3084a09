"""Replaces a damaged buffer with a new one that contains every row that can still be read.

The readable rows are copied into a draft database. The damaged file is then renamed and kept, and the draft
takes its place. The gateway starts a new journal afterwards, because the end of the old one may be lost.
"""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buffer.data_folder import DATABASE, damaged_file_path, free_bytes, give_to_folder_owner, sync_folder
from buffer.frames import Frame
from buffer.frames_file import FramesFile
from buffer.records import parse_record
from buffer.scrub import is_block_of, is_record_intact
from buffer.store import PRESENT_STATES, DamageError, JournalRow, Store

_DRAFT = DATABASE + ".salvaged"
_BATCH_ROWS = 200
_RESERVE_BYTES = 16 << 20  # disk space that is left free for new measurements
_COLUMNS = {
    "journals": "number, id, gateway, public_key, began_ms, last_seq, last_hash",
    "settings": "number, digest, body",
    "records": "position, journal, seq, kind, time_ms, end_ms, payload",
    "frames": "time_ms, settings, data",
    "blocks": "position, recorded_ms, data",
}


def finish_interrupted_salvage(folder: Path) -> None:
    """Move the draft into place, if a salvage has got as far as renaming the damaged buffer."""
    if (folder / _DRAFT).exists() and not (folder / DATABASE).exists():
        _remove_wal_files(folder / DATABASE)
        (folder / _DRAFT).rename(folder / DATABASE)


def salvage(folder: Path, why: str) -> None:
    """Rebuild the folder's damaged buffer. `why` describes the damage, and is recorded in the new journal."""
    path, draft = folder / DATABASE, folder / _DRAFT
    damaged_path = damaged_file_path(path)
    draft.unlink(missing_ok=True)
    _remove_wal_files(draft)
    copy_readable_rows(path, draft, f"{why}; it is kept as {damaged_path.name}", leave_room=True)
    give_to_folder_owner(draft)
    if Path(f"{path}-wal").exists():
        Path(f"{damaged_path}-wal").write_bytes(Path(f"{path}-wal").read_bytes())
    path.rename(damaged_path)
    finish_interrupted_salvage(folder)
    sync_folder(folder)


def copy_readable_rows(path: Path, copy: Path, why: str, leave_room: bool) -> None:
    """Copy the readable content of the damaged buffer at `path` into a new buffer at `copy`.

    `why` becomes the reason for starting a new journal. With `leave_room`, no more raw blocks are copied once
    the free disk space is needed for new measurements.
    """
    with contextlib.closing(Store(copy, writable=True)) as new:
        with new.transaction():
            with contextlib.suppress(DamageError), contextlib.closing(Store(path, writable=False)) as old:
                old.query("PRAGMA writable_schema = ON")
                old.query("BEGIN")  # read one consistent snapshot, although the daemon may be writing
                for table in _COLUMNS:
                    _copy_table(old, new, table, leave_room)
                with contextlib.suppress(sqlite3.OperationalError):
                    # The database may have lost the current mark, so the file's first mark is used.
                    new.add_frame_rows(FramesFile(path).entries(None))
                new.set_state("sent", min(old.state("sent", 0), new.last_position()))
                for key in PRESENT_STATES:
                    if value := old.state(key):
                        new.set_state(key, value)
            _recover_journals(new)
            _drop_unusable(new)
            new.set_state("new_chain", why)
        new.query("PRAGMA wal_checkpoint(TRUNCATE)")


def _remove_wal_files(path: Path) -> None:
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _copy_table(old: Store, new: Store, table: str, leave_room: bool) -> None:
    placeholders = ", ".join("?" for _ in _COLUMNS[table].split(","))
    for row in _readable_rows(old, table):
        if (
            table == "blocks"
            and leave_room
            and free_bytes(new.path.parent) < _RESERVE_BYTES + new.used_bytes()
        ):
            return
        if _is_worth_keeping(new, table, row):
            new.query(f"INSERT OR IGNORE INTO {table} VALUES ({placeholders})", *row)


def _readable_rows(old: Store, table: str) -> Iterator[Any]:
    """Yield the rows of a table, and skip those on unreadable pages.

    After an error, rows are tried one at a time. After 100 failures in a row, the number of rows skipped at
    each attempt grows exponentially.
    """
    sql = f"SELECT {_COLUMNS[table]} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
    last_rowid = failures = 0
    limit = _BATCH_ROWS
    while last_rowid < 2**48:
        try:
            rows = old.query(sql, last_rowid, limit)
        except (DamageError, sqlite3.OperationalError, MemoryError):
            if limit == 1:
                failures += 1
                last_rowid += int(1.05 ** max(failures - 100, 0))
            limit = 1
            continue
        if not rows:
            return
        yield from rows
        last_rowid = max(last_rowid + 1, rows[-1][0])
        limit = min(2 * limit, _BATCH_ROWS)
        failures = 0


def _is_worth_keeping(new: Store, table: str, row: Any) -> bool:
    """Return False for a row that the scrub would report as damage. A block that lost its record is kept."""
    if table == "records":
        return is_record_intact(JournalRow(*row))
    if table == "blocks":
        position, _, block = row
        return all(is_block_of(record, block) for record in new.rows("position = ?", position))
    return True


def _recover_journals(new: Store) -> None:
    """Rebuild the lost rows of the table `journals` from each journal's first record."""
    for row in new.rows("seq = 1 AND journal NOT IN (SELECT id FROM journals) ORDER BY position"):
        first = parse_record(row.payload).members
        [(last_seq,)] = new.query("SELECT max(seq) FROM records WHERE journal = ?", row.journal)
        sql = "INSERT INTO journals VALUES (NULL, ?, ?, ?, ?, ?, NULL)"
        new.query(sql, row.journal, first["gateway"], first.get("public_key", ""), row.time_ms, last_seq)


def _drop_unusable(new: Store) -> None:
    """Delete the copied settings, frames and blocks that would be reported as damage again."""
    for (digest,) in new.query("SELECT digest FROM settings"):
        try:
            new.settings(digest)
        except DamageError:
            new.query("DELETE FROM settings WHERE digest = ?", digest)
    for frame in new.open_frames():
        if not _matches_its_settings(new, frame):
            new.query("DELETE FROM frames WHERE time_ms = ?", frame.time_ms)
    new.query("DELETE FROM blocks WHERE typeof(recorded_ms) != 'integer'")


def _matches_its_settings(new: Store, frame: Frame) -> bool:
    return bool(frame.config) and len(frame.data) == new.settings(frame.config).frame_bytes
