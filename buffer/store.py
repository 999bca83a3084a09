"""The SQLite file that holds open frames, sealed blocks and the journal; and all reading from it."""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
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
# States that say how things are just now. A salvage keeps them, and a restored backup must not bring them back.
PRESENT_STATES = ("maintenance", "maintenance_holds", "shutdown", "known_faults", "alarms", "alarm_statement")
_APPLICATION_ID = int.from_bytes(b"N2OG")
_PAGE_BYTES = 512  # a commit appends whole pages to the log, so small ones spare the card
_BATCH_ROWS = 200
_NO_ROOM_FOR_INDEX = (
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
_ROWS = "SELECT position, journal, seq, kind, time_ms, end_ms, CAST(payload AS BLOB) FROM records "


class DamageError(Exception):
    """The file is there, but part of it makes no sense. Waiting will not help."""


def is_unreadable(error: Exception) -> bool:
    """Whether the card could not read a sector. A full or read-only disk is no damage."""
    return getattr(error, "sqlite_errorcode", 0) in (
        sqlite3.SQLITE_IOERR_READ,
        sqlite3.SQLITE_IOERR_CORRUPTFS,
    )


class JournalHead(NamedTuple):
    id: str
    gateway: str
    public_key: str
    began_ms: int
    last_seq: int
    last_hash: str | None


class JournalRow(NamedTuple):
    position: int  # order in this file, across journals
    journal: str
    seq: int
    kind: Kind
    time_ms: int  # a period's start, or an event's time
    end_ms: int | None
    payload: bytes


class Store:
    """Safe to share between threads. Raises DamageError, or sqlite3.OperationalError for the disk's faults."""

    def __init__(self, path: Path, writable: bool) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._settings: dict[str, FrameSettings] = {}
        self._tail = FramesFile(path)
        self._tail_keys: dict[str, tuple[str, int]] = {}  # for a digest: the mark, and the settings' number
        mode = "rwc" if writable else "ro"
        if not writable and not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists():
            mode += "&immutable=1"  # a reader may not create the log's index, and there is no log
        try:
            self._connect(mode, writable)
        except sqlite3.OperationalError as error:
            if writable or getattr(error, "sqlite_errorcode", 0) not in _NO_ROOM_FOR_INDEX:
                raise
            # Even a reader writes the log's index. On a full card, it must build that in memory instead.
            has_log = Path(f"{path}-wal").exists()
            self._connect("ro&readonly_shm=1" if has_log else "ro&immutable=1", writable)

    @classmethod
    def for_reading(cls, folder: Path) -> "Store":
        if not (folder / DATABASE).exists():
            raise InputError(f"{folder}: nothing is stored here yet; start `n2ogw run`, or check data_dir")
        return cls(folder / DATABASE, writable=False)

    def close(self) -> None:
        with self._lock:
            if self._tail.count:
                with suppress(sqlite3.Error, DamageError):  # else the next start does it
                    self._take_in_tail()
            self._tail.close()
            self._db.close()

    def query(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            try:
                return self._db.execute(sql, parameters).fetchall()
            except sqlite3.ProgrammingError as error:  # closed by another thread
                raise sqlite3.OperationalError(str(error)) from None
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
                damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
                if code in (*damage, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG):
                    raise DamageError(f"{self.path.name} is damaged: {error}") from None
                raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and on the card before it returns."""
        with self._lock:
            self.query("PRAGMA synchronous = FULL")
            try:
                self.query("BEGIN")
                yield
                self._tail.sync()
                self.query("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.rollback()
                    self._tail_keys.clear()
                self.query("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """A consistent copy, also while the daemon writes."""
        self.query("VACUUM INTO ?", str(path))
        with closing(Store(path, writable=False)) as copy:
            mark = copy._mark()
        with closing(sqlite3.connect(path)) as db, db:
            db.executemany(_ADD_FRAME, self._tail.entries(mark))

    def state(self, key: str, default: Any = None) -> Any:
        rows = self.query("SELECT CAST(value AS BLOB) FROM state WHERE key = ?", key)
        try:
            return msgspec.json.decode(rows[0][0]) if rows else default
        except (msgspec.DecodeError, ValueError):
            raise DamageError(f'{self.path.name} is damaged: "{key}" cannot be read') from None

    def set_state(self, key: str, value: object) -> None:
        self.query("INSERT OR REPLACE INTO state VALUES (?, ?)", key, msgspec.json.encode(value))

    def journals(self) -> list[JournalHead]:
        """Oldest first. A new one begins after damage, a restore, or a change of key or id."""
        columns = ", ".join(JournalHead._fields)
        return [JournalHead(*row) for row in self.query(f"SELECT {columns} FROM journals ORDER BY number")]

    def last_position(self) -> int:
        return int(self.query("SELECT coalesce(max(position), 0) FROM records")[0][0])

    def rows(self, condition: str, *parameters: object) -> list[JournalRow]:
        return [JournalRow(*row) for row in self.query(f"{_ROWS} WHERE {condition}", *parameters)]

    def row(self, journal: str, seq: int) -> JournalRow | None:
        return next(iter(self.rows("journal = ? AND seq = ?", journal, seq)), None)

    def rows_after(self, position: int, limit: int) -> list[JournalRow]:
        return self.rows("position > ? ORDER BY position LIMIT ?", position, limit)

    def latest(self, kind: Kind, limit: int) -> list[JournalRow]:
        """Oldest first."""
        period = "+end_ms IS NOT NULL" if kind == "hourly" else "end_ms IS NULL"
        return self.rows(f"kind = ? AND {period} ORDER BY position DESC LIMIT ?", kind, limit)[::-1]

    def stream(self, from_ms: int = -END_OF_TIME_MS, to_ms: int = END_OF_TIME_MS) -> Iterator[JournalRow]:
        """In journal order. Short reads, since a long one would make the daemon's log grow."""
        position = 0
        condition = "position > ? AND +time_ms >= ? AND +time_ms < ? ORDER BY position LIMIT ?"
        while rows := self.rows(condition, position, from_ms, to_ms, _BATCH_ROWS):
            yield from rows
            position = rows[-1].position

    def periods(self, from_ms: int, to_ms: int) -> Iterator[JournalRow]:
        """The hourly records that start in the range, in order of time."""
        condition = "end_ms IS NOT NULL AND time_ms >= ? AND time_ms < ? ORDER BY time_ms LIMIT ?"
        while rows := self.rows(condition, from_ms, to_ms, _BATCH_ROWS):
            yield from rows
            from_ms = rows[-1].time_ms + 1

    def period_at_or_before(self, time_ms: int) -> JournalRow | None:
        condition = "end_ms IS NOT NULL AND time_ms <= ? ORDER BY time_ms DESC LIMIT 1"
        return next(iter(self.rows(condition, time_ms)), None)

    def next_period_start_ms(self, time_ms: int) -> int:
        rows = self.query(
            "SELECT min(time_ms) FROM records WHERE end_ms IS NOT NULL AND time_ms > ?", time_ms
        )
        return END_OF_TIME_MS if rows[0][0] is None else int(rows[0][0])

    def block(self, position: int) -> bytes | None:
        rows = self.query("SELECT CAST(data AS BLOB) FROM blocks WHERE position = ?", position)
        return bytes(rows[0][0]) if rows else None

    def add_frame(self, frame: Frame) -> None:
        """It survives a kill at once, and a power cut after the next transaction."""
        with self._lock:
            if frame.config not in self._tail_keys:
                if not self._mark():
                    with nullcontext() if self._db.in_transaction else self.transaction():
                        self._void_tail()
                rows = self.query("SELECT number FROM settings WHERE digest = ?", frame.config)
                if not rows:
                    raise DamageError(f"{self.path.name} is damaged: settings {frame.config[:12]} are lost")
                self._tail_keys[frame.config] = self._mark(), rows[0][0]
            mark, number = self._tail_keys[frame.config]
            self._tail.append(mark, frame.time_ms, number, frame.data)

    def add_frame_rows(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self.query(_ADD_FRAME, *entry)

    def clear_frames(self) -> None:
        """Inside a transaction."""
        self.query("DELETE FROM frames")
        self._void_tail()

    def open_frames(self) -> list[Frame]:
        with self._lock:
            # The tail first: frames move from there to the table, and never back.
            rows = list(self._tail.entries(self._mark()))
            if self._tail_keys and len(rows) < self._tail.count:
                raise DamageError(f"{self.path.name}-frames is damaged: it has lost frames")
            rows += self.query("SELECT time_ms, settings, CAST(data AS BLOB) FROM frames")
        digests = dict(self.query("SELECT number, digest FROM settings"))
        frames = {ms: Frame(ms, digests.get(number, ""), data or b"") for ms, number, data in rows}
        return sorted(frames.values())

    def settings(self, digest: str) -> FrameSettings:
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
        pages = self.query("PRAGMA page_count")[0][0] - self.query("PRAGMA freelist_count")[0][0]
        return int(pages * self.query("PRAGMA page_size")[0][0])

    def _mark(self) -> str:
        return str(self.state("tail", ""))

    def _void_tail(self) -> None:
        self.set_state("tail", new_mark())
        self._tail_keys.clear()

    def _take_in_tail(self) -> None:
        """At each start and clean end, so that the database alone is then whole."""
        if entries := list(self._tail.entries(self._mark())):
            with self.transaction():
                self.add_frame_rows(entries)
                self._void_tail()

    def _connect(self, mode: str, writable: bool) -> None:
        uri = f"{self.path.absolute().as_uri()}?mode={mode}"
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(writable)
        except BaseException:
            self._db.close()
            raise

    def _prepare(self, writable: bool) -> None:
        [(version,)], [(application,)] = (
            self.query("PRAGMA user_version"),
            self.query("PRAGMA application_id"),
        )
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
            self._take_in_tail()
