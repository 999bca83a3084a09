"""Backs up a gateway's data folder to one zip file, and restores the folder from that file."""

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
from buffer.salvage import copy_readable_rows
from buffer.scrub import check_records
from buffer.store import PRESENT_STATES, DamageError, Store, is_unreadable
from config.errors import InputError

_FORMAT = b"n2ogw backup 1"  # stored as the zip file's comment


def back_up(store: Store | Path, site_file: Path, target: Path) -> str | None:
    """Write a backup of a store, or of its data folder. This is safe while the daemon runs.

    If the buffer is damaged, only its readable part is saved and a description of the damage is returned.
    Otherwise the result is None. The backup contains the signing key, so only its owner may read it.
    """
    folder = store if isinstance(store, Path) else store.path.parent
    if target.exists():
        raise InputError(f"{target}: exists already; choose another name")
    if not os.access(folder / KEY, os.R_OK) and (folder / KEY).exists():
        raise InputError(f"{folder / KEY}: you have no permission to read it; run the backup with sudo")
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        draft, copy = Path(scratch, "backup.zip"), Path(scratch, DATABASE)
        damage = _copy_buffer(folder, copy)
        with zipfile.ZipFile(draft, "w", strict_timestamps=False) as archive:
            archive.comment = _FORMAT
            archive.write(copy, DATABASE)
            archive.write(site_file, "site.toml")
            # The logbook is copied after the database, so it can be ahead of the journal but never behind.
            # The next start adds the missing entries to the journal.
            for name in (LOGBOOK, KEY):
                if (folder / name).exists():
                    archive.write(folder / name, name)
        _move_into_place(draft, target, 0o600)
    return damage


def _copy_buffer(folder: Path, copy: Path) -> str | None:
    """Copy the database. If it is damaged, copy the readable part and describe the damage."""
    try:
        with contextlib.closing(Store.for_reading(folder)) as store:
            # Check every record and block first, because SQLite would copy a corrupt block without an error.
            deque(check_records(store), maxlen=0)
            store.copy_to(copy)
        return None
    except (DamageError, sqlite3.OperationalError) as error:
        if not (isinstance(error, DamageError) or is_unreadable(error)):
            raise
        copy.unlink(missing_ok=True)
        copy_readable_rows(folder / DATABASE, copy, str(error), leave_room=False)
        return str(error)


def restore(backup: Path, folder: Path) -> None:
    """Restore a backup into a data folder that has no database yet. The site file is not restored."""
    with contextlib.closing(FolderLock(folder)):
        if any((folder / name).exists() for name in (DATABASE, f"{DATABASE}-wal")):
            raise InputError(f"{folder}: holds data already; move the folder away first, and keep it")
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            names = _unpack(backup, Path(scratch))
            for name in names:
                give_to_folder_owner(Path(scratch))
                give_to_folder_owner(Path(scratch, name))
                mode = 0o600 if name == KEY else 0o644
                _move_into_place(Path(scratch, name), folder / name, mode)


def _unpack(backup: Path, scratch: Path) -> list[str]:
    """Unpack a backup into `scratch`, mark its database as restored, and return the names of the files.

    The database comes last in the list, because an interrupted restore can be repeated only until the
    database is in place.
    """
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
