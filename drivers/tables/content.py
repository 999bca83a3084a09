"""A file's bytes, which can be read again and again without being held: plain, compressed, or in a zip."""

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
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class FileContent:
    def __init__(self, source: str, opener: Callable[[], Any], is_packed: bool = False) -> None:
        """`opener` gives a context manager of a binary stream."""
        self.source, self.open, self._is_packed = source, opener, is_packed

    @classmethod
    def of_bytes(cls, source: str, data: bytes) -> "FileContent":
        return cls(source, partial(io.BytesIO, data))

    @classmethod
    def of_path(cls, path: Path) -> "FileContent":
        content = cls(str(path), partial(path.open, "rb"))
        if not path.is_file():  # a pipe can be read only once
            return cls.of_bytes(str(path), content.whole())
        if path.stat().st_size > MAX_FILE_BYTES:
            raise content._too_large()
        return content

    @cached_property
    def head(self) -> bytes:
        with self._reading() as stream:
            return stream.read(_HEAD_BYTES)

    @cached_property
    def line_count(self) -> int:
        feeds = returns = 0
        for piece in self.pieces():
            feeds, returns = feeds + piece.count(b"\n"), returns + piece.count(b"\r")
        return max(feeds, returns)

    def pieces(self) -> Iterator[bytes]:
        size = 0
        with self._reading() as stream:
            while piece := stream.read(_PIECE_BYTES):
                if (size := size + len(piece)) > MAX_FILE_BYTES:
                    raise self._too_large()
                yield piece

    def whole(self) -> bytes:
        return b"".join(self.pieces())

    def unpacked(self) -> "FileContent":
        unpack = next((own for mark, own in _UNPACKERS.items() if self.head.startswith(mark)), None)

        @contextmanager
        def opener(unpack: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
            with self.open() as packed, unpack(packed) as stream:
                yield stream

        content = FileContent(self.source, partial(opener, unpack), is_packed=True) if unpack else self
        if content.head[257:262] == b"ustar":
            raise InputError(f"{self.source}: is a tar archive; unpack it, or pack it as a zip")
        return content

    def is_archive(self) -> bool:
        """A zip or a workbook."""
        return self.head.startswith((_ZIP, _OLD_WORKBOOK))

    def members(self) -> dict[str, "FileContent"] | None:
        """The files in a zip. None for a workbook, and for what is too damaged to tell."""
        try:
            with self.open() as stream, zipfile.ZipFile(stream) as archive:
                listed = [member for member in archive.infolist() if not member.is_dir()]
        except (*_DAMAGE, NotImplementedError):
            return None
        if any(member.filename in ("[Content_Types].xml", "mimetype") for member in listed):
            return None
        if len(listed) > MAX_PACKED_FILES:
            raise InputError(f"{self.source}: holds more than {MAX_PACKED_FILES:,} files; split it by time")
        if sum(member.file_size for member in listed) > MAX_FILE_BYTES:
            raise FileContent(self.source, self.open, is_packed=True)._too_large()

        @contextmanager
        def opener(name: str) -> Iterator[IO[bytes]]:
            with self.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(name) as member:
                yield member

        names = sorted(m.filename for m in listed if not m.filename.rpartition("/")[2].startswith("."))
        return {
            name: FileContent(f"{self.source}, file {quoted(name)}", partial(opener, name), is_packed=True)
            for name in names
        }

    @contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        try:
            with self.open() as stream:
                yield stream
        except _DAMAGE as error:
            if self._is_packed or not isinstance(error, OSError):
                raise InputError(f"{self.source}: is damaged, or has a password; pack it again") from None
            raise InputError(f"{self.source}: cannot be read ({error.strerror}); check the path") from None

    def _too_large(self) -> InputError:
        when = " when unpacked" if self._is_packed else ""
        return InputError(f"{self.source}: is larger than {MAX_FILE_BYTES >> 20} MiB{when}; split it by time")
