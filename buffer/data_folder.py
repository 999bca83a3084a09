"""The gateway's data folder: its file names, signing key and lock, and writes that survive a power cut."""

import fcntl
import os
from itertools import count
from pathlib import Path

from nacl.signing import SigningKey

from config.errors import InputError

DATABASE = "buffer.db"
LOGBOOK = "logbook.json"
KEY = "signing.key"


def sync_folder(folder: Path) -> None:
    """Flush a folder's list of files to disk, so that a new or renamed file survives a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def free_bytes(folder: Path) -> int:
    """Return the free space on the folder's disk.

    This avoids `shutil`, which imports compression libraries that would stay in the daemon's memory.
    """
    stats = os.statvfs(folder)
    return stats.f_bavail * stats.f_frsize


def give_to_folder_owner(path: Path) -> None:
    """If running as root, give a file the same owner as its folder.

    Otherwise a command run with sudo would leave a file that the service cannot use.
    """
    if os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid)


def write_atomically(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Replace a file's content so that a power cut leaves either the old or the new content, complete."""
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
        file.flush()
        give_to_folder_owner(draft)
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def damaged_file_path(path: Path) -> Path:
    """Return an unused name under which to keep a damaged file, such as `buffer.damaged-1.db`."""
    names = (path.with_name(f"{path.stem}.damaged-{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not name.exists())


def read_key(folder: Path) -> SigningKey | None:
    """Return the gateway's Ed25519 signing key, or None if its file is missing or damaged."""
    try:
        return SigningKey(bytes.fromhex((folder / KEY).read_text()))
    except (FileNotFoundError, ValueError):
        return None


def read_or_make_key(folder: Path) -> SigningKey:
    """Return the signing key, and generate one if necessary. A damaged key file is renamed and kept."""
    if key := read_key(folder):
        return key
    if (folder / KEY).exists():
        (folder / KEY).rename(damaged_file_path(folder / KEY))
    key = SigningKey.generate()
    write_atomically(folder / KEY, bytes(key).hex().encode() + b"\n", mode=0o600)
    return key


class FolderLock:
    """An exclusive lock that allows only one writing process in a data folder.

    The lock is on the folder itself, so it needs no writable disk. The kernel releases it however the process
    ends.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{folder}: another n2ogw is using this data; stop it first") from None

    def close(self) -> None:
        os.close(self._descriptor)
