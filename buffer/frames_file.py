"""The open period's newest frames, in a flat file beside the database. docs/reference/storage.md gives the format.

A commit for each frame would cost the card over twice as much. The file is written over in place, so a sync
changes no metadata. Only entries with the mark that the database names count, so one commit there voids them all.
"""

import errno
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from buffer.data_folder import give_to_folder_owner, sync_folder

Entry = tuple[int, int, bytes]  # as a row of the table `frames`

_FORMAT = b"F1"
_HEAD = struct.Struct(">14sqIH")  # format and mark, time_ms, number of the settings, bytes of data
_CHECK_BYTES = 4


def new_mark() -> str:
    return os.urandom(6).hex()


class FramesFile:
    """Raises the disk's faults as SQLite would."""

    def __init__(self, database: Path) -> None:
        self._mark = ""
        self.count = 0  # of the entries that this process has written under the mark
        self._path = Path(f"{database}-frames")
        self._descriptor, self._offset, self._is_synced = -1, 0, True

    def append(self, mark: str, time_ms: int, settings: int, data: bytes) -> None:
        if mark != self._mark:
            self._mark, self.count, self._offset = mark, 0, 0
        body = _HEAD.pack(_FORMAT + mark.encode(), time_ms, settings, len(data)) + data
        entry = body + zlib.crc32(body).to_bytes(_CHECK_BYTES)
        try:
            if self._descriptor < 0:
                self._open()
            if os.pwrite(self._descriptor, entry, self._offset) < len(entry):
                raise OSError(errno.ENOSPC, "")
        except OSError as error:
            raise _as_sqlite(error, sqlite3.SQLITE_IOERR_WRITE) from None
        self.count, self._offset, self._is_synced = self.count + 1, self._offset + len(entry), False

    def sync(self) -> None:
        try:
            if not self._is_synced:
                os.fdatasync(self._descriptor)
        except OSError as error:
            raise _as_sqlite(error, sqlite3.SQLITE_IOERR_FSYNC) from None
        self._is_synced = True

    def entries(self, mark: str | None) -> Iterator[Entry]:
        """With no mark, those of the file's first. A torn entry costs only itself."""
        content = self._content()
        wanted = content[:14] if mark is None else _FORMAT + mark.encode()
        start = content.find(wanted) if mark != "" and wanted else -1
        while 0 <= start <= len(content) - _HEAD.size:
            _, time_ms, settings, size = _HEAD.unpack_from(content, start)
            end = start + _HEAD.size + size
            if zlib.crc32(content[start:end]).to_bytes(_CHECK_BYTES) == content[end : end + _CHECK_BYTES]:
                yield time_ms, settings, content[end - size : end]
                start = end
            start = content.find(wanted, start + 1)

    def close(self) -> None:
        descriptor, self._descriptor, self._is_synced = self._descriptor, -1, True
        if descriptor >= 0:
            os.close(descriptor)

    def _open(self) -> None:
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
        give_to_folder_owner(self._path)
        sync_folder(self._path.parent)

    def _content(self) -> bytes:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return b""
        except OSError as error:
            code = sqlite3.SQLITE_IOERR_READ if error.errno == errno.EIO else sqlite3.SQLITE_CANTOPEN
            raise _as_sqlite(error, code) from None


def _as_sqlite(error: OSError, code: int) -> sqlite3.OperationalError:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    fault = sqlite3.OperationalError("the disk is full" if is_full else error.strerror)
    fault.sqlite_errorcode = sqlite3.SQLITE_FULL if is_full else code
    return fault
