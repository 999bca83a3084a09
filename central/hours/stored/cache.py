"""A cache of intermediate results, kept in files that belong to the user who runs the command.

An entry is accepted only if its checksum matches a hash of everything that it was made from, including this
program. So an entry can never be out of date, and the folder may be deleted at any time. Errors in reading or
writing the folder are ignored, because they only make a calculation slower.
"""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from config.version import VERSION

_Entry = TypeVar("_Entry")
_FORMAT = 2
_HASH_BYTES = 32
_UNUSED_FOR_S = 30 * 86_400
_FOLDER_NAME = re.compile(r"hours-[0-9a-f]{32}")


def fingerprint(*parts: object) -> bytes:
    """Return a hash of plain data, for use as a key."""
    return hashlib.sha256(msgspec.msgpack.encode(parts)).digest()


class Cache:
    """One folder of cache entries, chosen by `subject`, such as a gateway and a methodology.

    Each entry has a name, and saving replaces the entry of that name.
    """

    def __init__(self, *subject: object) -> None:
        root = _cache_root()
        self._folder: Path | None = None
        if root:
            self._folder = root / f"hours-{fingerprint(*subject).hex()[:32]}"
            with contextlib.suppress(OSError):
                os.utime(self._folder)  # mark it as still in use

    def load(self, name: str, key: bytes, kind: type[_Entry]) -> _Entry | None:
        """Return the entry if it was saved under this key and is undamaged; otherwise None."""
        if not self._folder:
            return None
        try:
            data = memoryview((self._folder / name).read_bytes())
            body = data[_HASH_BYTES:]
            if data[:_HASH_BYTES] != _checksum(key, body):
                return None
            return msgspec.msgpack.decode(body, type=kind)
        except (OSError, msgspec.DecodeError):
            return None

    def save(self, name: str, key: bytes, entry: Any) -> None:
        """Write an entry atomically. Do nothing if the folder cannot be written."""
        if not self._folder:
            return
        body = msgspec.msgpack.encode(entry)
        with contextlib.suppress(OSError):
            if not self._folder.exists():
                self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                _remove_unused(self._folder.parent)
                self._folder.mkdir(mode=0o700, exist_ok=True)
            descriptor, temporary_path = tempfile.mkstemp(dir=self._folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, body) + body)
                Path(temporary_path).replace(self._folder / name)
            finally:
                Path(temporary_path).unlink(missing_ok=True)


def _cache_root() -> Path | None:
    """Return a systemd service's cache folder, or else the user's; None for a user with no home folder."""
    if folder := os.environ.get("CACHE_DIRECTORY"):
        return Path(folder.partition(":")[0])
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "n2ogw")
    except RuntimeError:
        return None


def _checksum(key: bytes, body: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(_program_fingerprint() + key)
    digest.update(body)
    return digest.digest()


@cache
def _program_fingerprint() -> bytes:
    """Return a hash that changes with the source files, since a checkout may change within one version."""
    root = Path(__file__).parents[3]
    file_versions = []
    for package in ("config", "buffer", "gateway", "central"):
        for folder, _, names in os.walk(root / package):
            stats = (Path(folder, name).stat() for name in names if name.endswith(".py"))
            file_versions += [(stat.st_mtime_ns, stat.st_size) for stat in stats]
    return fingerprint(_FORMAT, VERSION, sorted(file_versions))


def _remove_unused(root: Path) -> None:
    """Delete the cache folders that have not been used for 30 days."""
    for folder in root.iterdir():
        if _FOLDER_NAME.fullmatch(folder.name) and folder.stat().st_mtime < time.time() - _UNUSED_FOR_S:
            shutil.rmtree(folder, ignore_errors=True)
