"""The gateway's SQLite database (the buffer): its schema, transactions and queries.

The database holds the journal's records, the raw blocks of sealed periods, every version of the settings, and
a table of small state values. New frames of the open period go to a flat file (`buffer.frames_file`), and are
moved into the table `frames` at each start and clean stop. `buffer.journal` writes the records.
"""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from buffer.data_folder import DATABASE
from buffer.frames import Frame, FrameSettings
from buffer.frames_file import Entry, FramesFile, new_mark
from buffer.records import Kind
from config.errors import InputError

FORMAT_VERSION = 1
END_OF_TIME_MS = 2**62
# The keys of the table `state` that describe the gateway's current modes and alarms. A salvage keeps them.
# A restore deletes them, because they are out of date by then.
PRESENT_STATES = ("maintenance", "maintenance_holds", "shutdown", "known_faults", "alarms", "alarm_statement")
_APPLICATION_ID = int.from_bytes(b"N2OG")
_PAGE_BYTES = 512  # a commit appends whole pages to the write-ahead log, so small pages reduce SD card wear
_BATCH_ROWS = 200
_CANNOT_WRITE_WAL_INDEX = (
    sqlite3.SQLITE_IOERR_SHMOPEN,
    sqlite3.SQLITE_IOERR_SHMSIZE,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
)
_SCHEMA = f"""
BEGIN;
CREATE TABLE journals (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, gateway TEXT NOT NULL,
    public_key TEXT NOT NULL, began_ms INTEGER NOT NULL, last_seq INTEGER NOT NULL, last_hash TEXT);
CREATE TABLE records (position INTEGER PRIMARY KEY, journal TEXT NOT NULL, seq INTEGER NOT NULL,
    kind TEXT NOT NULL, time_ms INTEGER NOT NULL, end_ms INTEGER, payload BLOB NOT NULL);
CREATE UNIQUE INDEX records_by_seq ON records (journal, seq);
CREATE UNIQUE INDEX periods ON records (time_ms) WHERE end_ms IS NOT NULL;
CREATE INDEX records_by_kind ON records (kind) WHERE end_ms IS NULL;
CREATE TABLE blocks (position INTEGER PRIMARY KEY, recorded_ms INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE settings (number INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, body BLOB NOT NULL);
CREATE TABLE frames (time_ms INTEGER PRIMARY KEY, settings INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_ADD_FRAME = "INSERT OR IGNORE INTO frames VALUES (?, ?, ?)"
_SELECT_RECORDS = "SELECT position, journal, seq, kind, time_ms, end_ms, CAST(payload AS BLOB) FROM records "


class DamageError(Exception):
    """A stored file is corrupt. Unlike a full or busy disk, this does not go away with a retry."""


def is_unreadable(error: Exception) -> bool:
    """Return whether an error means an unreadable sector. A full or read-only disk does not count."""
    return getattr(error, "sqlite_errorcode", 0) in (
        sqlite3.SQLITE_IOERR_READ,
        sqlite3.SQLITE_IOERR_CORRUPTFS,
    )


class JournalHead(NamedTuple):
    """A journal's identity, and the sequence number and hash of its last record."""

    id: str
    gateway: str
    public_key: str
    began_ms: int
    last_seq: int
    last_hash: str | None


class JournalRow(NamedTuple):
    """A row of the table `records`: one signed record and the columns by which it is looked up."""

    position: int  # order in this file, across journals
    journal: str
    seq: int
    kind: Kind
    time_ms: int  # a period's start, or an event's time
    end_ms: int | None  # a period's end; None for other kinds of record
    payload: bytes


class Store:
    """A connection to the buffer. It is safe to share between threads.

    Methods raise DamageError for corrupt data, and `sqlite3.OperationalError` for disk faults.
    """

    def __init__(self, path: Path, writable: bool) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._settings: dict[str, FrameSettings] = {}
        self._frames_file = FramesFile(path)
        # A cache for `add_frame`: digest of the settings -> (current mark, number of the settings).
        self._frame_keys: dict[str, tuple[str, int]] = {}
        mode = "rwc" if writable else "ro"
        if not writable and not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists():
            # The index of the write-ahead log cannot be created here. With no log, none is needed.
            mode += "&immutable=1"
        try:
            self._connect(mode, writable)
        except sqlite3.OperationalError as error:
            if writable or getattr(error, "sqlite_errorcode", 0) not in _CANNOT_WRITE_WAL_INDEX:
                raise
            # Even a reader writes the index of the write-ahead log. On a full disk it must do so in memory.
            if Path(f"{path}-wal").exists():
                self._connect("ro&readonly_shm=1", writable)
            else:
                self._connect("ro&immutable=1", writable)

    @classmethod
    def for_reading(cls, folder: Path) -> "Store":
        """Open the buffer in a data folder read-only. Raise InputError if there is none."""
        if not (folder / DATABASE).exists():
            raise InputError(f"{folder}: nothing is stored here yet; start `n2ogw run`, or check data_dir")
        return cls(folder / DATABASE, writable=False)

    def close(self) -> None:
        with self._lock:
            if self._frames_file.count:
                with suppress(sqlite3.Error, DamageError):  # on failure, the next start moves them
                    self._move_frames_into_database()
            self._frames_file.close()
            self._db.close()

    def query(self, sql: str, *parameters: object) -> list[Any]:
        """Run one SQL statement, which may also write, and return all its rows."""
        with self._lock:
            try:
                return self._db.execute(sql, parameters).fetchall()
            except sqlite3.ProgrammingError as error:  # closed by another thread
                raise sqlite3.OperationalError(str(error)) from None
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
                damage_codes = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
                if code in (*damage_codes, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG):
                    raise DamageError(f"{self.path.name} is damaged: {error}") from None
                raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Run a `with` block as one transaction. On success, it and all earlier frames are synced to disk."""
        with self._lock:
            self.query("PRAGMA synchronous = FULL")
            try:
                self.query("BEGIN")
                yield
                self._frames_file.sync()
                self.query("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.rollback()
                    self._frame_keys.clear()
                self.query("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """Write a consistent copy of the database, with the open frames. This is safe while the daemon runs."""
        self.query("VACUUM INTO ?", str(path))
        with closing(Store(path, writable=False)) as copy:
            mark = copy._current_mark()
        with closing(sqlite3.connect(path)) as db, db:
            db.executemany(_ADD_FRAME, self._frames_file.entries(mark))

    def state(self, key: str, default: Any = None) -> Any:
        """Return the value stored under `key` in the table `state`, or `default` if there is none."""
        rows = self.query("SELECT CAST(value AS BLOB) FROM state WHERE key = ?", key)
        try:
            return msgspec.json.decode(rows[0][0]) if rows else default
        except (msgspec.DecodeError, ValueError):
            raise DamageError(f'{self.path.name} is damaged: "{key}" cannot be read') from None

    def set_state(self, key: str, value: object) -> None:
        self.query("INSERT OR REPLACE INTO state VALUES (?, ?)", key, msgspec.json.encode(value))

    def journals(self) -> list[JournalHead]:
        """Return all journals, oldest first. A new one begins after damage, a restore, or a new key or id."""
        columns = ", ".join(JournalHead._fields)
        return [JournalHead(*row) for row in self.query(f"SELECT {columns} FROM journals ORDER BY number")]

    def last_position(self) -> int:
        """Return the position of the newest record, or 0 if there is none."""
        return int(self.query("SELECT coalesce(max(position), 0) FROM records")[0][0])

    def rows(self, condition: str, *parameters: object) -> list[JournalRow]:
        """Return the records that meet an SQL condition, which may end in ORDER BY and LIMIT."""
        return [JournalRow(*row) for row in self.query(f"{_SELECT_RECORDS} WHERE {condition}", *parameters)]

    def row(self, journal: str, seq: int) -> JournalRow | None:
        """Return record `seq` of a journal, or None if it is not stored."""
        return next(iter(self.rows("journal = ? AND seq = ?", journal, seq)), None)

    def rows_after(self, position: int, limit: int) -> list[JournalRow]:
        return self.rows("position > ? ORDER BY position LIMIT ?", position, limit)

    def latest(self, kind: Kind, limit: int) -> list[JournalRow]:
        """Return the newest `limit` records of one kind, oldest first."""
        # A "+" before a column keeps SQLite from choosing an index for that term.
        end_condition = "+end_ms IS NOT NULL" if kind == "hourly" else "end_ms IS NULL"
        return self.rows(f"kind = ? AND {end_condition} ORDER BY position DESC LIMIT ?", kind, limit)[::-1]

    def stream(self, from_ms: int = -END_OF_TIME_MS, to_ms: int = END_OF_TIME_MS) -> Iterator[JournalRow]:
        """Yield the records whose time is in [from_ms, to_ms), in journal order.

        They are read in batches, because one long read would make the daemon's write-ahead log grow.
        """
        position = 0
        condition = "position > ? AND +time_ms >= ? AND +time_ms < ? ORDER BY position LIMIT ?"
        while rows := self.rows(condition, position, from_ms, to_ms, _BATCH_ROWS):
            yield from rows
            position = rows[-1].position

    def periods(self, from_ms: int, to_ms: int) -> Iterator[JournalRow]:
        """Yield the records of the averaging periods that start in [from_ms, to_ms), in order of time."""
        condition = "end_ms IS NOT NULL AND time_ms >= ? AND time_ms < ? ORDER BY time_ms LIMIT ?"
        while rows := self.rows(condition, from_ms, to_ms, _BATCH_ROWS):
            yield from rows
            from_ms = rows[-1].time_ms + 1

    def period_at_or_before(self, time_ms: int) -> JournalRow | None:
        """Return the record of the last period that starts at or before a time, or None."""
        condition = "end_ms IS NOT NULL AND time_ms <= ? ORDER BY time_ms DESC LIMIT 1"
        return next(iter(self.rows(condition, time_ms)), None)

    def next_period_start_ms(self, time_ms: int) -> int:
        """Return the start of the first sealed period after a time, or END_OF_TIME_MS if there is none."""
        rows = self.query(
            "SELECT min(time_ms) FROM records WHERE end_ms IS NOT NULL AND time_ms > ?", time_ms
        )
        return END_OF_TIME_MS if rows[0][0] is None else int(rows[0][0])

    def block(self, position: int) -> bytes | None:
        """Return the raw block of the record at `position`, or None if no block is stored for it."""
        rows = self.query("SELECT CAST(data AS BLOB) FROM blocks WHERE position = ?", position)
        return bytes(rows[0][0]) if rows else None

    def add_frame(self, frame: Frame) -> None:
        """Store a frame. It survives a killed process at once, and a power cut after the next transaction."""
        with self._lock:
            if frame.config not in self._frame_keys:
                self._ensure_mark()
                rows = self.query("SELECT number FROM settings WHERE digest = ?", frame.config)
                if not rows:
                    raise DamageError(f"{self.path.name} is damaged: settings {frame.config[:12]} are lost")
                self._frame_keys[frame.config] = self._current_mark(), rows[0][0]
            mark, number = self._frame_keys[frame.config]
            self._frames_file.append(mark, frame.time_ms, number, frame.data)

    def add_frame_rows(self, entries: Iterable[Entry]) -> None:
        """Insert entries of the frames file into the table `frames`. Times already present are skipped."""
        for entry in entries:
            self.query(_ADD_FRAME, *entry)

    def clear_frames(self) -> None:
        """Discard the frames of the open period. Call this inside a transaction."""
        self.query("DELETE FROM frames")
        self._start_new_mark()

    def open_frames(self) -> list[Frame]:
        """Return the frames that are not yet sealed in a block, in order of time."""
        with self._lock:
            # Read the file first. Frames only move from the file to the table, so none can be missed.
            rows = list(self._frames_file.entries(self._current_mark()))
            if self._frame_keys and len(rows) < self._frames_file.count:
                raise DamageError(f"{self.path.name}-frames is damaged: it has lost frames")
            rows += self.query("SELECT time_ms, settings, CAST(data AS BLOB) FROM frames")
        digests = dict(self.query("SELECT number, digest FROM settings"))
        frames = {
            time_ms: Frame(time_ms, digests.get(number, ""), data or b"") for time_ms, number, data in rows
        }
        return sorted(frames.values())

    def settings(self, digest: str) -> FrameSettings:
        """Return the stored settings that have this digest. Raise DamageError if they are lost or corrupt."""
        if digest not in self._settings:
            try:
                [(body,)] = self.query("SELECT CAST(body AS BLOB) FROM settings WHERE digest = ?", digest)
                settings = FrameSettings(msgspec.json.decode(body))
            except (ValueError, TypeError, msgspec.DecodeError):
                settings = None
            if settings is None or settings.digest != digest:
                raise DamageError(f"{self.path.name} is damaged: settings {digest[:12]} cannot be read")
            self._settings[digest] = settings
        return self._settings[digest]

    def used_bytes(self) -> int:
        """Return the size of the database without its free pages."""
        pages = self.query("PRAGMA page_count")[0][0] - self.query("PRAGMA freelist_count")[0][0]
        return int(pages * self.query("PRAGMA page_size")[0][0])

    def _current_mark(self) -> str:
        """Return the mark that the valid entries of the frames file have, or "" if there is none yet."""
        return str(self.state("tail", ""))

    def _ensure_mark(self) -> None:
        """Store a first mark for the frames file, if the database has none yet."""
        if self._current_mark():
            return
        if self._db.in_transaction:
            self._start_new_mark()
        else:
            with self.transaction():
                self._start_new_mark()

    def _start_new_mark(self) -> None:
        """Store a new mark, which makes every existing entry of the frames file invalid."""
        self.set_state("tail", new_mark())
        self._frame_keys.clear()

    def _move_frames_into_database(self) -> None:
        """Move the frames file's entries into the table `frames`.

        This runs at each start and clean stop, after which the database alone holds all the frames.
        """
        if entries := list(self._frames_file.entries(self._current_mark())):
            with self.transaction():
                self.add_frame_rows(entries)
                self._start_new_mark()

    def _connect(self, mode: str, writable: bool) -> None:
        uri = f"{self.path.absolute().as_uri()}?mode={mode}"
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            self._check_format_and_configure(writable)
        except BaseException:
            self._db.close()
            raise

    def _check_format_and_configure(self, writable: bool) -> None:
        [(version,)] = self.query("PRAGMA user_version")
        [(application,)] = self.query("PRAGMA application_id")

        if application == _APPLICATION_ID and version > FORMAT_VERSION:
            raise InputError(f"{self.path}: format {version} was written by a newer n2ogw; upgrade this one")
        is_new = writable and version == 0 and not self.query("SELECT 1 FROM sqlite_master")
        if not is_new and (application, version) != (_APPLICATION_ID, FORMAT_VERSION):
            raise DamageError(f"{self.path.name} is not a gateway's buffer")
        self.query("PRAGMA cache_size = -128")
        if writable:
            self.query(f"PRAGMA page_size = {_PAGE_BYTES}")
            self.query("PRAGMA journal_mode = WAL")
            self.query("PRAGMA wal_autocheckpoint = 4000")
            self.query("PRAGMA journal_size_limit = 4194304")
            self.query("PRAGMA secure_delete = OFF")  # Debian's default would write every freed page again
            if is_new:
                self._db.executescript(_SCHEMA)
            self.query("PRAGMA synchronous = NORMAL")
            self._move_frames_into_database()
