"""A whole data folder as one zip file, and back."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections import deque
from pathlib import Path

from buffer.data_folder import DATABASE, KEY, LOGBOOK, FolderLock, give_to_folder_owner, sync_folder
from buffer.salvage import copy_what_reads
from buffer.scrub import read_through
from buffer.store import PRESENT_STATES, DamageError, Store, is_unreadable
from config.errors import InputError

_FORMAT = b"n2ogw backup 1"


def back_up(store: Store | Path, site_file: Path, target: Path) -> str | None:
    """Of a store or its folder, also while the daemon runs. Returns the damage, if only what reads was saved.

    The file holds the signing key, so only its owner may read it.
    """
    folder = store if isinstance(store, Path) else store.path.parent
    if target.exists():
        raise InputError(f"{target}: exists already; choose another name")
    if not os.access(folder / KEY, os.R_OK) and (folder / KEY).exists():
        raise InputError(f"{folder / KEY}: may not be read; run the backup with sudo")
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        draft, copy = Path(scratch, "backup.zip"), Path(scratch, DATABASE)
        damage = _copy_buffer(folder, copy)
        with zipfile.ZipFile(draft, "w", strict_timestamps=False) as archive:
            archive.comment = _FORMAT
            archive.write(copy, DATABASE)
            archive.write(site_file, "site.toml")
            # After the database, so the logbook can only be ahead of the journal, which start-up mends.
            for name in (LOGBOOK, KEY):
                if (folder / name).exists():
                    archive.write(folder / name, name)
        _move_into_place(draft, target, 0o600)
    return damage


def _copy_buffer(folder: Path, copy: Path) -> str | None:
    try:
        with contextlib.closing(Store.for_reading(folder)) as store:
            deque(read_through(store), maxlen=0)  # SQLite would copy a spoilt block without a word
            store.copy_to(copy)
        return None
    except (DamageError, sqlite3.OperationalError) as error:
        if not (isinstance(error, DamageError) or is_unreadable(error)):
            raise
        copy.unlink(missing_ok=True)
        copy_what_reads(folder / DATABASE, copy, str(error), leave_room=False)
        return str(error)


def restore(backup: Path, folder: Path) -> None:
    with contextlib.closing(FolderLock(folder)):
        if any((folder / name).exists() for name in (DATABASE, f"{DATABASE}-wal")):
            raise InputError(f"{folder}: holds data already; move the folder away first, and keep it")
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            names = _unpack(backup, Path(scratch))
            for name in names:
                give_to_folder_owner(Path(scratch))
                give_to_folder_owner(Path(scratch, name))
                _move_into_place(Path(scratch, name), folder / name, 0o600 if name == KEY else 0o644)


def _unpack(backup: Path, scratch: Path) -> list[str]:
    """The database is named last: until it is in place, a restore can be run again."""
    try:
        with zipfile.ZipFile(backup) as archive:
            if archive.comment != _FORMAT:
                raise InputError(
                    f"{backup}: not a backup that this n2ogw can read; check the file, or upgrade"
                )
            names = [*(name for name in (KEY, LOGBOOK) if name in archive.namelist()), DATABASE]
            for name in names:
                with archive.open(name) as source, (scratch / name).open("wb") as file:
                    shutil.copyfileobj(source, file)
        with contextlib.closing(Store(scratch / DATABASE, writable=True)) as store, store.transaction():
            store.set_state("new_chain", "restored from a backup")
            store.set_state("restored", True)
            for key in (*PRESENT_STATES, "check_running"):
                store.query("DELETE FROM state WHERE key = ?", key)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, DamageError) as error:
        raise InputError(f"{backup}: not a whole backup ({error}); use another copy") from None
    return names


def _move_into_place(draft: Path, target: Path, mode: int) -> None:
    draft.chmod(mode)
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(target)
    sync_folder(target.parent)
