"""Writes one gateway's folder of the pack: records, raw blocks, logbook, imports and corrections."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import Connection, select

from central.collecting.chain import JournalState
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import oldest_first, stored_block
from central.collecting.seals import as_bytes
from central.corrections.log import lines
from central.hours.values import Hours
from central.imports.log import load_imported, load_superseded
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
    """Write a gateway's records, raw blocks, corrections and imports, and return their part of pack.json.

    All records are written, because a hash chain is checked from its start. Raw blocks are written for
    `span_s`, and wherever else the calculation read them. The result lists the journals, the records that have no
    raw block, and those that `hours` does not use.
    """
    (folder / "records").mkdir(parents=True)
    used = {(record.journal, record.seq) for record in hours.records}
    without_block = defaultdict[str, list[int]](list)
    left_out = defaultdict[str, list[int]](list)
    for journal in oldest_first(known):
        query = select(records.c.payload).where(records.c.journal == journal.number).order_by(records.c.seq)
        payloads = db.scalars(query.execution_options(yield_per=500))
        _write_lines(folder / "records" / f"{journal.id}.jsonl", map(as_bytes, payloads))
        in_span = set()
        for seq, block in _raw_blocks(db, journal, span_s):
            in_span.add(seq)
            if (journal.id, seq) not in used:
                left_out[journal.id].append(seq)
            if block is None:
                without_block[journal.id].append(seq)
            else:
                _write_block(block_path(folder, journal.id, seq), block)
        for seq in {seq for name, seq in hours.blocks_read if name == journal.id} - in_span:
            if block := stored_block(db, journal, seq):
                _write_block(block_path(folder, journal.id, seq), block)
    _write_lines(folder / "corrections.jsonl", lines(db, hours.gateway))
    _write_imports(db, hours.gateway, folder)
    journals = [
        {"id": journal.id, "public_key": journal.public_key, "last_seq": journal.last_seq}
        for journal in oldest_first(known)
    ]
    return {
        "journals": journals,
        "without_block": without_block,
        "left_out": left_out,
        "revoked_keys": sorted(key for key in known.keys if not known.trusts(key)),
        "waiting_keys": known.waiting_keys,
    }


def _write_block(path: Path, block: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(as_bytes(block))


def write_logbook(entries: list[LogbookEntry], path: Path) -> None:
    """Write the logbook as CSV, for people to read. `check.py` reads the same entries from the records."""
    numbers_in_effect = {entry.entry for entry in in_effect(entries)}
    columns = ("entry", "time", "type", "channel", "who", "why")
    rows = []
    for entry in entries:
        withdrawn = "no" if entry.entry in numbers_in_effect else "yes"
        details = {key: value for key, value in entry.members().items() if key not in columns}
        rows.append([*(getattr(entry, column) for column in columns), withdrawn, _details_text(details)])
    _write_csv(path, [*columns, "withdrawn", "details"], rows)


def _details_text(members: Json) -> str:
    """Return a logbook entry's members as one line, without the state of the control charts."""
    texts = []
    for key, value in members.items():
        if key == "chart":
            continue
        if isinstance(value, dict):
            texts.append(f"{key} ({_details_text(value)})")
        else:
            texts.append(f"{key} {value}")
    return ", ".join(texts)


def _raw_blocks(
    db: Connection, journal: JournalState, span_s: tuple[float, float]
) -> Iterable[Sequence[Any]]:
    """Return the number and raw block of each hourly record in `span_s`. A missing block is None."""
    query = (
        select(records.c.seq, blocks.c.data)
        .outerjoin(blocks, (blocks.c.journal == records.c.journal) & (blocks.c.seq == records.c.seq))
        .where(records.c.journal == journal.number, records.c.kind == "hourly")
        .where(records.c.time_ms >= int(span_s[0] * 1000), records.c.time_ms < int(span_s[1] * 1000))
    )
    return db.execute(query.execution_options(yield_per=100))


def _write_imports(db: Connection, gateway: str, folder: Path) -> None:
    """Write the import log, and the imported values with the file and the row that each came from."""
    imports = load_imported(db, gateway)
    superseded = load_superseded(db, gateway, imports)
    sources = {source.number: source for source in superseded.log}

    def csv_row(value: ImportedValue) -> list[object]:
        source = sources[value.source]
        origin = source.file, value.file_row, source.sha256, source.number, source.system
        return [value.name, iso_utc(value.start_s), iso_utc(value.end_s), value.value, value.basis, *origin]

    header = ["name", "start", "end", "value", "basis", "file", "row", "sha256", "import", "system"]
    _write_csv(
        folder / "imports.csv", header, (csv_row(one) for values in imports.values.values() for one in values)
    )
    _write_csv(folder / "imports_superseded.csv", header, map(csv_row, superseded.values))
    certificates = sorted(
        [*imports.certificates.values(), *superseded.certificates], key=lambda one: (one.source, one.campaign)
    )
    log = {"imports": superseded.log, "certificates": [certificate._asdict() for certificate in certificates]}
    (folder / "import_log.json").write_bytes(msgspec.json.format(msgspec.json.encode(log)))


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Text is escaped so that a spreadsheet does not run it as a formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )


def _write_lines(path: Path, payloads: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.writelines(payload + b"\n" for payload in payloads)
