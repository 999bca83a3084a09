"""Stores the logbook: validation checks, adjustments, calibration functions and notes.

The logbook is a JSON file managed by TinyDB. Entries are only ever added, and never changed or removed.
"""

import zlib
from pathlib import Path
from typing import Any

import msgspec
from tinydb import TinyDB
from tinydb.storages import Storage

from buffer.data_folder import LOGBOOK, damaged_file_path, write_atomically
from buffer.store import DamageError
from config.errors import InputError

FORMAT_VERSION = 1
Entry = dict[str, Any]


class _SyncedStorage(Storage):
    """A TinyDB storage that replaces the file atomically.

    TinyDB's default storage rewrites the file in place, so a power cut could leave it unreadable.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> dict[str, dict[str, Any]]:
        try:
            tables = msgspec.json.decode(self._path.read_bytes(), type=dict[str, dict[int, Entry]])
            version = int(tables["format"][1]["version"])
        except FileNotFoundError:
            return {"format": {"1": {"version": FORMAT_VERSION}}}
        except (msgspec.DecodeError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise DamageError(f"{self._path.name} is damaged: {error}") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self._path}: format {version} was written by a newer n2ogw; upgrade this one")
        return {name: {str(key): row for key, row in table.items()} for name, table in tables.items()}

    def write(self, data: dict[str, dict[str, Any]]) -> None:
        # One entry a line: readable in an editor, at a third of the size of indented JSON.
        encode = msgspec.json.encode
        tables = []
        for name, table in data.items():
            lines = (b'"%s": %s' % (key.encode(), encode(row)) for key, row in table.items())
            tables.append(b"%s: {\n%s\n}" % (encode(name), b",\n".join(lines)))
        write_atomically(self._path, b"{%s}\n" % b",\n".join(tables))


class Logbook:
    """The logbook file in a data folder. Every entry has the keys `entry` (its number), `time` and `type`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / LOGBOOK

    def entries(self) -> list[Entry]:
        """Return all entries in the order in which they were added. Raise DamageError for a damaged file."""
        with TinyDB(self.path, storage=_SyncedStorage) as db:
            return [dict(document) for document in db.table("entries").all()]

    def add(self, entries: list[Entry]) -> None:
        """Append entries. They are on the disk when this returns."""
        with TinyDB(self.path, storage=_SyncedStorage) as db:
            db.table("entries").insert_multiple(entries)

    def fingerprint(self) -> int:
        """Return the file's CRC-32, which detects a change at a tenth of the cost of parsing the file."""
        checksum = 0
        if self.path.exists():
            with self.path.open("rb") as file:
                while chunk := file.read(1 << 16):
                    checksum = zlib.crc32(chunk, checksum)
        return checksum

    def rename_damaged(self) -> str:
        """Rename a damaged logbook so that a new one can be started, and return its new name."""
        damaged_path = damaged_file_path(self.path)
        self.path.rename(damaged_path)
        return damaged_path.name
