"""The flat file beside the database that holds the newest frames of the open averaging period.

An SQLite commit for each frame would write more than twice as much to the SD card. This file is overwritten
in place, so a sync changes no file system metadata.

Every entry starts with a mark: a random token whose current value is stored in the database. Only entries
with the current mark are valid, so one commit that stores a new mark discards them all.
docs/reference/storage.md gives the format.
"""

import errno
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from buffer.data_folder import give_to_folder_owner, sync_folder

Entry = tuple[int, int, bytes]  # time_ms, number of the settings, data: a row of the table `frames`

_FORMAT = b"F1"
_HEADER = struct.Struct(">14sqIH")  # format and mark, time_ms, number of the settings, bytes of data
_PREFIX_BYTES = 14  # the format and the mark
_CRC_BYTES = 4


def new_mark() -> str:
    """Return a new random mark of 12 hexadecimal digits."""
    return os.urandom(6).hex()


class FramesFile:
    """Appends frames to the file and reads them back.

    Disk faults are raised as `sqlite3.OperationalError`, so callers handle them like those of the database.
    """

    def __init__(self, database: Path) -> None:
        self._mark = ""
        self.count = 0  # entries that this process has written with the current mark
        self._path = Path(f"{database}-frames")
        self._descriptor = -1  # until the first write opens the file
        self._offset = 0
        self._is_synced = True

    def append(self, mark: str, time_ms: int, settings: int, data: bytes) -> None:
        """Write one frame, without a sync. A new mark starts again at the beginning of the file.

        `settings` is the number of the frame's settings in the database.
        """
        if mark != self._mark:
            self._mark = mark
            self.count = self._offset = 0
        body = _HEADER.pack(_FORMAT + mark.encode(), time_ms, settings, len(data)) + data
        entry = body + zlib.crc32(body).to_bytes(_CRC_BYTES)
        try:
            if self._descriptor < 0:
                self._open()
            if os.pwrite(self._descriptor, entry, self._offset) < len(entry):
                raise OSError(errno.ENOSPC, "")
        except OSError as error:
            raise _as_sqlite_error(error, sqlite3.SQLITE_IOERR_WRITE) from None
        self.count += 1
        self._offset += len(entry)
        self._is_synced = False

    def sync(self) -> None:
        """Flush the frames to disk, if any were written since the last sync."""
        try:
            if not self._is_synced:
                os.fdatasync(self._descriptor)
        except OSError as error:
            raise _as_sqlite_error(error, sqlite3.SQLITE_IOERR_FSYNC) from None
        self._is_synced = True

    def entries(self, mark: str | None) -> Iterator[Entry]:
        """Yield the entries that have this mark. None means the mark of the file's first entry.

        An entry with a wrong checksum, as after a power cut, is skipped. Later entries are still read.
        """
        content = self._read_content()
        prefix = content[:_PREFIX_BYTES] if mark is None else _FORMAT + mark.encode()
        if mark == "" or not prefix:
            return
        start = content.find(prefix)
        while 0 <= start <= len(content) - _HEADER.size:
            _, time_ms, settings, size = _HEADER.unpack_from(content, start)
            end = start + _HEADER.size + size
            if zlib.crc32(content[start:end]).to_bytes(_CRC_BYTES) == content[end : end + _CRC_BYTES]:
                yield time_ms, settings, content[end - size : end]
                start = end
            start = content.find(prefix, start + 1)

    def close(self) -> None:
        descriptor = self._descriptor
        self._descriptor = -1
        self._is_synced = True
        if descriptor >= 0:
            os.close(descriptor)

    def _open(self) -> None:
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
        give_to_folder_owner(self._path)
        sync_folder(self._path.parent)

    def _read_content(self) -> bytes:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return b""
        except OSError as error:
            code = sqlite3.SQLITE_IOERR_READ if error.errno == errno.EIO else sqlite3.SQLITE_CANTOPEN
            raise _as_sqlite_error(error, code) from None


def _as_sqlite_error(error: OSError, code: int) -> sqlite3.OperationalError:
    message = error.strerror
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        message = "the disk is full"
        code = sqlite3.SQLITE_FULL
    sqlite_error = sqlite3.OperationalError(message)
    sqlite_error.sqlite_errorcode = code
    return sqlite_error
