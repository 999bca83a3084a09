"""A bundle: the messages that a gateway would send, in a file to carry to central.

It is gzip. The first line names the format, and each other line is a topic, a space and a payload.
"""

import gzip
import os
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from buffer.data_folder import sync_folder
from buffer.records import MAX_RAW_MESSAGE_BYTES, RawMessage
from buffer.store import JournalRow, Store
from config.errors import InputError, suggest

_MAGIC = b"n2ogw bundle "
_HEADER = _MAGIC + b"1\n"
_MAX_LINE_BYTES = MAX_RAW_MESSAGE_BYTES + 256
_BATCH_ROWS = 200


class BundleContents(NamedTuple):
    records: int
    blocks: int
    last_seq: dict[str, int]  # by journal


def positions_between(store: Store, from_ms: int, to_ms: int) -> range:
    """An unbroken run of the journal that holds every record of that time."""
    sql = "SELECT min(position), max(position) FROM records WHERE time_ms >= ? AND time_ms < ?"
    [(first, last)] = store.query(sql, from_ms, to_ms)
    return range(first, last + 1) if first else range(0)


def positions_from(store: Store, seq: int, journal: str | None) -> range:
    """From that record on, through any later journals. `journal` is an id or its start; default the newest."""
    ids = [head.id for head in store.journals()]
    fitting = [name for name in ids if name.startswith(journal)] if journal else ids[-1:]
    if len(fitting) != 1:
        raise InputError(f'no one journal starts with "{journal or ""}"; {suggest(journal or "", ids)}')
    ids_after = ids[ids.index(fitting[0]) + 1 :]
    sql = "SELECT min(position) FROM records WHERE journal = ? AND seq >= ?"
    starts = (
        store.query(sql, name, seq if name == fitting[0] else 1)[0][0] for name in [*fitting, *ids_after]
    )
    first = next(filter(None, starts), None)
    return range(first, store.last_position() + 1) if first else range(0)


def write_bundle(store: Store, positions: range, target: Path, with_blocks: bool = True) -> BundleContents:
    """Safe while the daemon runs. The file appears whole or not at all, and holds no secret."""
    if target.exists():
        raise InputError(f"{target}: exists already; choose another name")
    if not target.parent.is_dir():
        raise InputError(f"{target.parent}: no such folder; check the path")
    if not positions:
        raise InputError("there is no record in that range; check it against `n2ogw status`")
    gateways = {head.id: head.gateway for head in store.journals()}
    records, blocks, last_seq = 0, 0, {}
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        draft = Path(scratch, "bundle")
        with draft.open("wb") as file:
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                packed.write(_HEADER)
                for row in _rows(store, positions):
                    gateway = gateways.get(row.journal, "unknown")
                    packed.write(f"n2o/{gateway}/{row.kind} ".encode() + row.payload + b"\n")
                    records, last_seq[row.journal] = records + 1, row.seq
                    if with_blocks and row.kind == "hourly":
                        raw = RawMessage(1, gateway, row.journal, row.seq, store.block(row.position))
                        packed.write(f"n2o/{gateway}/raw ".encode() + msgspec.json.encode(raw) + b"\n")
                        blocks += raw.block is not None
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    sync_folder(target.parent)  # the stick will be pulled out next
    return BundleContents(records, blocks, last_seq)


def read_bundle(path: Path) -> Iterator[tuple[str, bytes]]:
    """Topics and payloads, none of them verified. Damage raises InputError when it is reached."""
    try:
        with gzip.open(path) as file:
            header = file.readline(64)
            if header != _HEADER:
                newer = header.startswith(_MAGIC)
                what = "was written by a newer n2ogw; upgrade this one" if newer else "is not a bundle"
                raise InputError(f"{path}: {what}")
            while line := file.readline(_MAX_LINE_BYTES):
                if not line.endswith(b"\n"):
                    raise EOFError("a line has no end")
                topic, _, payload = line[:-1].partition(b" ")
                yield topic[:256].decode(errors="replace"), payload
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        advice = "copy it again, or write a new one with `n2ogw export bundle`"
        raise InputError(f"{path}: is not a whole bundle ({error}); {advice}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _rows(store: Store, positions: range) -> Iterator[JournalRow]:
    """A run that starts inside a journal is led by that journal's first record, which names its key."""
    position = positions.start - 1
    for first in store.rows_after(position, 1):
        if first.seq > 1 and (opening := store.row(first.journal, 1)):
            yield opening
    while rows := [row for row in store.rows_after(position, _BATCH_ROWS) if row.position in positions]:
        yield from rows
        position = rows[-1].position
