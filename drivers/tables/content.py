"""Gives access to a file's bytes, whether the file is plain, compressed or inside a zip.

The file is opened again for each pass over it, so that it need not be held in memory.
"""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

from config.errors import InputError
from drivers.tables.column import quoted
from drivers.tables.limits import MAX_FILE_BYTES, MAX_PACKED_FILES

_PIECE_BYTES = 1 << 18
_HEAD_BYTES = 2000
_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_UNPACKERS_BY_SIGNATURE: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE_ERRORS = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class FileContent:
    """The bytes of one file, which can be read any number of times. Read errors become InputError."""

    def __init__(self, source: str, opener: Callable[[], Any], is_packed: bool = False) -> None:
        """`source` names the file in messages. `opener` returns a binary stream as a context manager."""
        self.source = source
        self.open = opener
        self._is_packed = is_packed

    @classmethod
    def of_bytes(cls, source: str, data: bytes) -> "FileContent":
        return cls(source, partial(io.BytesIO, data))

    @classmethod
    def of_path(cls, path: Path) -> "FileContent":
        """Return the content of a file on disk, or of a pipe, which is read into memory."""
        content = cls(str(path), partial(path.open, "rb"))
        if not path.is_file():  # a pipe can be read only once
            return cls.of_bytes(str(path), content.whole())
        if path.stat().st_size > MAX_FILE_BYTES:
            raise content._too_large()
        return content

    @cached_property
    def head(self) -> bytes:
        """The first bytes of the file, from which its format is detected."""
        with self._reading() as stream:
            return stream.read(_HEAD_BYTES)

    @cached_property
    def line_count(self) -> int:
        """The number of line endings, whether they are LF, CR or both."""
        line_feeds = carriage_returns = 0
        for piece in self.pieces():
            line_feeds += piece.count(b"\n")
            carriage_returns += piece.count(b"\r")
        return max(line_feeds, carriage_returns)

    def pieces(self) -> Iterator[bytes]:
        """Yield the bytes in pieces. Raise InputError as soon as they exceed the size limit."""
        size = 0
        with self._reading() as stream:
            while piece := stream.read(_PIECE_BYTES):
                size += len(piece)
                if size > MAX_FILE_BYTES:
                    raise self._too_large()
                yield piece

    def whole(self) -> bytes:
        """Return all the bytes at once."""
        return b"".join(self.pieces())

    def unpacked(self) -> "FileContent":
        """Return the decompressed content of a gzip, bzip2 or xz file, or else this content."""

        @contextmanager
        def opener(unpack: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
            with self.open() as packed, unpack(packed) as stream:
                yield stream

        content = self
        for signature, unpack in _UNPACKERS_BY_SIGNATURE.items():
            if self.head.startswith(signature):
                content = FileContent(self.source, partial(opener, unpack), is_packed=True)
                break
        if content.head[257:262] == b"ustar":
            raise InputError(f"{self.source}: is a tar archive; unpack it, or pack it as a zip")
        return content

    def is_archive(self) -> bool:
        """Return whether the file is a zip or a workbook."""
        return self.head.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE))

    def members(self) -> dict[str, "FileContent"] | None:
        """Return the files in a zip by name, except hidden ones; None for a workbook or a damaged zip."""
        try:
            with self.open() as stream, zipfile.ZipFile(stream) as archive:
                entries = [member for member in archive.infolist() if not member.is_dir()]
        except (*_DAMAGE_ERRORS, NotImplementedError):
            return None
        if any(member.filename in ("[Content_Types].xml", "mimetype") for member in entries):
            return None
        if len(entries) > MAX_PACKED_FILES:
            raise InputError(f"{self.source}: holds more than {MAX_PACKED_FILES:,} files; split it by time")
        if sum(member.file_size for member in entries) > MAX_FILE_BYTES:
            raise FileContent(self.source, self.open, is_packed=True)._too_large()

        @contextmanager
        def opener(name: str) -> Iterator[IO[bytes]]:
            with self.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(name) as member:
                yield member

        names = sorted(
            entry.filename for entry in entries if not entry.filename.rpartition("/")[2].startswith(".")
        )
        return {
            name: FileContent(f"{self.source}, file {quoted(name)}", partial(opener, name), is_packed=True)
            for name in names
        }

    @contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        try:
            with self.open() as stream:
                yield stream
        except _DAMAGE_ERRORS as error:
            if self._is_packed or not isinstance(error, OSError):
                raise InputError(f"{self.source}: is damaged, or has a password; pack it again") from None
            raise InputError(f"{self.source}: cannot be read ({error.strerror}); check the path") from None

    def _too_large(self) -> InputError:
        when = " when unpacked" if self._is_packed else ""
        return InputError(f"{self.source}: is larger than {MAX_FILE_BYTES >> 20} MiB{when}; split it by time")
