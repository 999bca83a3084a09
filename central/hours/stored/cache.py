"""A cache of intermediate results, in files of the user who runs the command.

An entry is found only by a hash of everything that it was made from, this program included. So it can never
be out of date, and the folder may be deleted at any time. Any trouble with the folder only costs time.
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
_FORMAT = 1
_HASH_BYTES = 32
_UNUSED_FOR_S = 30 * 86_400
_FOLDER_NAME = re.compile(r"hours-[0-9a-f]{32}")


def fingerprint(*parts: object) -> bytes:
    """Return a hash of plain data, for use as a key."""
    return hashlib.sha256(msgspec.msgpack.encode(parts)).digest()


class Cache:
    """The entries about one subject. Each has a name, and saving replaces the entry of that name."""

    def __init__(self, *subject: object) -> None:
        root = _root()
        self._folder = root and root / f"hours-{fingerprint(*subject).hex()[:32]}"
        if self._folder:
            with contextlib.suppress(OSError):
                os.utime(self._folder)  # it is still in use

    def load(self, name: str, key: bytes, kind: type[_Entry]) -> _Entry | None:
        """Return the entry if it was saved under this key and is undamaged."""
        if not self._folder:
            return None
        try:
            data = memoryview((self._folder / name).read_bytes())
            body = data[_HASH_BYTES:]
            return msgspec.msgpack.decode(body, type=kind) if data[:_HASH_BYTES] == _seal(key, body) else None
        except (OSError, msgspec.DecodeError):
            return None

    def save(self, name: str, key: bytes, entry: Any) -> None:
        if not self._folder:
            return
        body = msgspec.msgpack.encode(entry)
        with contextlib.suppress(OSError):
            if not self._folder.exists():
                self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                _remove_unused(self._folder.parent)
                self._folder.mkdir(mode=0o700, exist_ok=True)
            descriptor, draft = tempfile.mkstemp(dir=self._folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_seal(key, body) + body)
                Path(draft).replace(self._folder / name)
            finally:
                Path(draft).unlink(missing_ok=True)


def _root() -> Path | None:
    """Return the folder that systemd gives a service, else the user's own; None for a user with no home."""
    if folder := os.environ.get("CACHE_DIRECTORY"):
        return Path(folder.partition(":")[0])
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "n2ogw")
    except RuntimeError:
        return None


def _seal(key: bytes, body: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(_program() + key)
    digest.update(body)
    return digest.digest()


@cache
def _program() -> bytes:
    """Return a hash that changes with the source files, since a checkout may change within one version."""
    root, found = Path(__file__).parents[3], []
    for package in ("config", "buffer", "gateway", "central"):
        for folder, _, names in os.walk(root / package):
            states = (Path(folder, name).stat() for name in names if name.endswith(".py"))
            found += [(state.st_mtime_ns, state.st_size) for state in states]
    return fingerprint(_FORMAT, VERSION, sorted(found))


def _remove_unused(root: Path) -> None:
    for folder in root.iterdir():
        if _FOLDER_NAME.fullmatch(folder.name) and folder.stat().st_mtime < time.time() - _UNUSED_FOR_S:
            shutil.rmtree(folder, ignore_errors=True)
