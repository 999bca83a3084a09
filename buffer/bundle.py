"""Writes and reads bundles: files that carry a gateway's MQTT messages to central without a network.

A bundle is compressed with gzip. Its first line names the format. Every other line is one message: the topic,
a space and the payload.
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
    """The numbers of records and raw blocks that were written to a bundle."""

    records: int
    blocks: int
    last_seq: dict[str, int]  # journal id -> sequence number of its last record in the bundle


def positions_between(store: Store, from_ms: int, to_ms: int) -> range:
    """Return the shortest range of positions that contains every record in [from_ms, to_ms)."""
    sql = "SELECT min(position), max(position) FROM records WHERE time_ms >= ? AND time_ms < ?"
    [(first, last)] = store.query(sql, from_ms, to_ms)
    return range(first, last + 1) if first else range(0)


def positions_from(store: Store, seq: int, journal: str | None) -> range:
    """Return the positions from record `seq` of a journal to the end of the store, including later journals.

    `journal` is a journal's id or the start of one. None means the newest journal.
    """
    ids = [head.id for head in store.journals()]
    prefix = journal or ""
    matching_ids = ids[-1:]
    if prefix:
        matching_ids = [journal_id for journal_id in ids if journal_id.startswith(prefix)]
    if len(matching_ids) != 1:
        raise InputError(f'no one journal starts with "{prefix}"; {suggest(prefix, ids)}')
    sql = "SELECT min(position) FROM records WHERE journal = ? AND seq >= ?"
    first_seq = seq
    for journal_id in ids[ids.index(matching_ids[0]) :]:
        [(first_position,)] = store.query(sql, journal_id, first_seq)
        if first_position:
            return range(first_position, store.last_position() + 1)
        first_seq = 1
    return range(0)


def write_bundle(store: Store, positions: range, target: Path, with_blocks: bool = True) -> BundleContents:
    """Write the records at `positions` to a new bundle. This is safe while the daemon runs.

    The file appears complete or not at all, and it contains no secrets.
    """
    if target.exists():
        raise InputError(f"{target}: exists already; choose another name")
    if not target.parent.is_dir():
        raise InputError(f"{target.parent}: no such folder; check the path")
    if not positions:
        raise InputError("there is no record in that range; check it against `n2ogw status`")
    gateways = {head.id: head.gateway for head in store.journals()}
    records = blocks = 0
    last_seq = {}
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        draft = Path(scratch, "bundle")
        with draft.open("wb") as file:
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                packed.write(_HEADER)
                for row in _rows_to_export(store, positions):
                    gateway = gateways.get(row.journal, "unknown")
                    packed.write(f"n2o/{gateway}/{row.kind} ".encode() + row.payload + b"\n")
                    records += 1
                    last_seq[row.journal] = row.seq
                    if with_blocks and row.kind == "hourly":
                        raw = RawMessage(1, gateway, row.journal, row.seq, store.block(row.position))
                        packed.write(f"n2o/{gateway}/raw ".encode() + msgspec.json.encode(raw) + b"\n")
                        if raw.block is not None:
                            blocks += 1
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    sync_folder(target.parent)  # the target may be a USB stick that is about to be pulled out
    return BundleContents(records, blocks, last_seq)


def read_bundle(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the topic and payload of each message in a bundle. No signature is verified here.

    Damage raises InputError only when the reading reaches it, so earlier messages are still yielded.
    """
    try:
        with gzip.open(path) as file:
            header = file.readline(64)
            if header != _HEADER:
                if header.startswith(_MAGIC):
                    raise InputError(f"{path}: was written by a newer n2ogw; upgrade this one")
                raise InputError(f"{path}: is not a bundle")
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


def _rows_to_export(store: Store, positions: range) -> Iterator[JournalRow]:
    """Yield the records at `positions`.

    If they start in the middle of a journal, that journal's first record is yielded before them, because it
    contains the public key.
    """
    position = positions.start - 1
    for first in store.rows_after(position, 1):
        if first.seq > 1 and (opening := store.row(first.journal, 1)):
            yield opening
    while rows := [row for row in store.rows_after(position, _BATCH_ROWS) if row.position in positions]:
        yield from rows
        position = rows[-1].position
