"""Sets a damaged buffer aside, whole, and copies whatever still reads into a new one."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buffer.data_folder import DATABASE, aside_name, free_bytes, give_to_folder_owner, sync_folder
from buffer.frames import Frame
from buffer.frames_file import FramesFile
from buffer.records import parse_record
from buffer.scrub import is_block_of, is_whole
from buffer.store import PRESENT_STATES, DamageError, JournalRow, Store

_DRAFT = DATABASE + ".salvaged"
_BATCH_ROWS = 200
_RESERVE_BYTES = 16 << 20
_COLUMNS = {
    "journals": "number, id, gateway, public_key, began_ms, last_seq, last_hash",
    "settings": "number, digest, body",
    "records": "position, journal, seq, kind, time_ms, end_ms, payload",
    "frames": "time_ms, settings, data",
    "blocks": "position, recorded_ms, data",
}


def finish_interrupted_salvage(folder: Path) -> None:
    if (folder / _DRAFT).exists() and not (folder / DATABASE).exists():
        _remove_log(folder / DATABASE)
        (folder / _DRAFT).rename(folder / DATABASE)


def salvage(folder: Path, why: str) -> None:
    path, draft = folder / DATABASE, folder / _DRAFT
    aside = aside_name(path)
    draft.unlink(missing_ok=True)
    _remove_log(draft)
    copy_what_reads(path, draft, f"{why}; it is kept as {aside.name}", leave_room=True)
    give_to_folder_owner(draft)
    if Path(f"{path}-wal").exists():
        Path(f"{aside}-wal").write_bytes(Path(f"{path}-wal").read_bytes())
    path.rename(aside)
    finish_interrupted_salvage(folder)
    sync_folder(folder)


def copy_what_reads(path: Path, copy: Path, why: str, leave_room: bool) -> None:
    """With `leave_room`, blocks stay behind once measuring needs the space."""
    with contextlib.closing(Store(copy, writable=True)) as new:
        with new.transaction():
            with contextlib.suppress(DamageError), contextlib.closing(Store(path, writable=False)) as old:
                old.query("PRAGMA writable_schema = ON")
                old.query("BEGIN")  # one view, though the daemon may be writing
                for table in _COLUMNS:
                    _copy(old, new, table, leave_room)
                with contextlib.suppress(sqlite3.OperationalError):
                    new.add_frame_rows(
                        FramesFile(path).entries(None)
                    )  # the state that names the mark may be lost
                new.set_state("sent", min(old.state("sent", 0), new.last_position()))
                for key in PRESENT_STATES:
                    if declared := old.state(key):
                        new.set_state(key, declared)
            _recover_journals(new)
            _drop_unusable(new)
            new.set_state("new_chain", why)
        new.query("PRAGMA wal_checkpoint(TRUNCATE)")


def _remove_log(path: Path) -> None:
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _copy(old: Store, new: Store, table: str, leave_room: bool) -> None:
    marks = ", ".join("?" for _ in _COLUMNS[table].split(","))
    for row in _readable_rows(old, table):
        if (
            table == "blocks"
            and leave_room
            and free_bytes(new.path.parent) < _RESERVE_BYTES + new.used_bytes()
        ):
            return
        if _is_worth_keeping(new, table, row):
            new.query(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", *row)


def _readable_rows(old: Store, table: str) -> Iterator[Any]:
    """Steps over unreadable pages: row by row at first, then in growing strides."""
    sql = f"SELECT {_COLUMNS[table]} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
    after, limit, failures = 0, _BATCH_ROWS, 0
    while after < 2**48:
        try:
            rows = old.query(sql, after, limit)
        except (DamageError, sqlite3.OperationalError, MemoryError):
            if limit == 1:
                failures += 1
                after += int(1.05 ** max(failures - 100, 0))
            limit = 1
            continue
        if not rows:
            return
        yield from rows
        after, limit, failures = max(after + 1, rows[-1][0]), min(2 * limit, _BATCH_ROWS), 0


def _is_worth_keeping(new: Store, table: str, row: Any) -> bool:
    """What the scrub would take for damage stays behind. A block whose record is lost is still data."""
    if table == "records":
        return is_whole(JournalRow(*row))
    if table == "blocks":
        position, _, block = row
        return all(is_block_of(record, block) for record in new.rows("position = ?", position))
    return True


def _recover_journals(new: Store) -> None:
    """A journal's first record repeats what its lost row held."""
    for row in new.rows("seq = 1 AND journal NOT IN (SELECT id FROM journals) ORDER BY position"):
        first = parse_record(row.payload).members
        [(last_seq,)] = new.query("SELECT max(seq) FROM records WHERE journal = ?", row.journal)
        sql = "INSERT INTO journals VALUES (NULL, ?, ?, ?, ?, ?, NULL)"
        new.query(sql, row.journal, first["gateway"], first.get("public_key", ""), row.time_ms, last_seq)


def _drop_unusable(new: Store) -> None:
    """Nothing that would be taken for damage again may be carried over."""
    for (digest,) in new.query("SELECT digest FROM settings"):
        try:
            new.settings(digest)
        except DamageError:
            new.query("DELETE FROM settings WHERE digest = ?", digest)
    for frame in new.open_frames():
        if not _fits(new, frame):
            new.query("DELETE FROM frames WHERE time_ms = ?", frame.time_ms)
    new.query("DELETE FROM blocks WHERE typeof(recorded_ms) != 'integer'")


def _fits(new: Store, frame: Frame) -> bool:
    return bool(frame.config) and len(frame.data) == new.settings(frame.config).frame_bytes
