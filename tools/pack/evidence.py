"""Writes one gateway's folder of the pack: records, raw blocks, logbook, imports and corrections."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select

from central.collecting.chain import JournalState
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import oldest_first
from central.collecting.seals import as_bytes
from central.corrections.log import lines
from central.hours.values import Hours
from central.imports.log import load_imported
from central.imports.values import ImportedValue
from central.recalculation.site import Json
from central.store.schema import blocks, records
from config.text import spreadsheet_text
from config.times import iso_utc
from gateway.validation.entries import LogbookEntry, in_effect
from tools.pack.checker.hours import block_path


def write_evidence(
    db: Connection, known: KnownGateway, hours: Hours, span_s: tuple[float, float], folder: Path
) -> Json:
    """Every record, since a chain is checked from its start; and the blocks of `span_s`. Returns their list."""
    (folder / "records").mkdir(parents=True)
    used = {(record.journal, record.seq) for record in hours.records}
    without_block, left_out = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for state in oldest_first(known):
        own = select(records.c.payload).where(records.c.journal == state.number).order_by(records.c.seq)
        payloads = db.scalars(own.execution_options(yield_per=500))
        _write_lines(folder / "records" / f"{state.id}.jsonl", map(as_bytes, payloads))
        for seq, block in _blocks(db, state, span_s):
            if (state.id, seq) not in used:
                left_out[state.id].append(seq)
            if block is None:
                without_block[state.id].append(seq)
            else:
                path = block_path(folder, state.id, seq)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(as_bytes(block))
    _write_lines(folder / "corrections.jsonl", lines(db, hours.gateway))
    _write_imports(db, hours.gateway, folder / "imports.csv")
    journals = [
        {"id": own.id, "public_key": own.public_key, "last_seq": own.last_seq} for own in oldest_first(known)
    ]
    return {"journals": journals, "without_block": without_block, "left_out": left_out}


def write_logbook(entries: list[LogbookEntry], path: Path) -> None:
    """For reading. What is checked are the same entries among the records."""
    counting = {entry.entry for entry in in_effect(entries)}
    columns = ("entry", "time", "type", "channel", "who", "why")
    rows = (
        [
            *(getattr(entry, column) for column in columns),
            "no" if entry.entry in counting else "yes",
            _details({key: value for key, value in entry.members().items() if key not in columns}),
        ]
        for entry in entries
    )
    _write_csv(path, [*columns, "withdrawn", "details"], rows)


def _details(members: Json) -> str:
    return ", ".join(
        f"{key} ({_details(value)})" if isinstance(value, dict) else f"{key} {value}"
        for key, value in members.items()
        if key != "chart"
    )


def _blocks(db: Connection, state: JournalState, span_s: tuple[float, float]) -> Iterable[Sequence[Any]]:
    query = (
        select(records.c.seq, blocks.c.data)
        .outerjoin(blocks, (blocks.c.journal == records.c.journal) & (blocks.c.seq == records.c.seq))
        .where(records.c.journal == state.number, records.c.kind == "hourly")
        .where(records.c.time_ms >= int(span_s[0] * 1000), records.c.time_ms < int(span_s[1] * 1000))
    )
    return db.execute(query.execution_options(yield_per=100))


def _write_imports(db: Connection, gateway: str, path: Path) -> None:
    imported = load_imported(db, gateway)

    def place(own: ImportedValue) -> tuple[str, int, str]:
        return imported.sources[own.source].file, own.file_row, imported.sources[own.source].sha256

    rows = (
        [own.name, iso_utc(own.start_s), iso_utc(own.end_s), own.value, own.basis, *place(own)]
        for values in imported.values.values()
        for own in values
    )
    _write_csv(path, ["name", "start", "end", "value", "basis", "file", "row", "sha256"], rows)


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )


def _write_lines(path: Path, payloads: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.writelines(payload + b"\n" for payload in payloads)
