"""The imports in the store. None is ever deleted: it is put out by a later one, or withdrawn."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import Connection, select

from central.collecting.keys import check_gateway_id
from central.collecting.quarantine import plain_text
from central.imports.sheet import refuse
from central.imports.values import (
    Certificate,
    ImportedValue,
    Kind,
    PlantRecords,
    ValueArrays,
    in_force,
    overlapping,
)
from central.plant.names import HOUR_S, UNITS
from central.store.database import CentralStore
from central.store.schema import certificates, imported_values, imports
from config.errors import InputError
from config.times import iso_utc
from drivers.tables.column import quoted
from drivers.tables.read_report import ReadReport

_ROWS_A_STATEMENT = 10_000


class Import(msgspec.Struct):
    number: int
    gateway: str
    kind: str
    file: str
    sha256: str
    imported: str
    withdrawn: str | None
    system: str | None = None  # the measuring system that its values come from


@dataclass(frozen=True)
class ImportsInForce:
    """All that is in force for one gateway."""

    sources: dict[int, Import]
    values: dict[str, list[ImportedValue]]
    certificates: dict[str, Certificate]
    # The hourly quantities as arrays, once `as_arrays` has taken them out of `values`.
    arrays: dict[str, ValueArrays] = field(default_factory=dict)


class ImportReport(msgspec.Struct):
    number: int | None  # None where the file brought nothing new
    new: int
    unchanged: int
    replacing: int
    first: str | None
    last: str | None
    columns_read: dict[str, str]
    columns_not_read: list[str]
    understood: tuple[ReadReport, ...] = ()


def list_imports(db: Connection, gateway: str | None) -> list[Import]:
    found = []
    for row in db.execute(select(imports).order_by(imports.c.number)):
        withdrawn = None if row.withdrawn_s is None else iso_utc(int(row.withdrawn_s))
        imported = iso_utc(int(row.imported_s))
        found.append(
            Import(row.number, row.gateway, row.kind, row.file, row.sha256, imported, withdrawn, row.system)
        )
    return [own for own in found if gateway in (None, own.gateway)]


def load_imported(db: Connection, gateway: str) -> ImportsInForce:
    sources = {own.number: own for own in list_imports(db, gateway) if not own.withdrawn}
    standing = select(imports.c.number).where(imports.c.gateway == gateway, imports.c.withdrawn_s.is_(None))
    values = select(*imported_values.c[ImportedValue._fields]).where(imported_values.c.source.in_(standing))
    gauzes = select(*certificates.c[Certificate._fields]).where(certificates.c.source.in_(standing))
    return ImportsInForce(
        sources,
        in_force(ImportedValue(*row) for row in db.execute(values)),
        {row.campaign: Certificate(*row) for row in db.execute(gauzes.order_by(certificates.c.source))},
    )


def add_import(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    path: Path,
    records: PlantRecords,
    now_seconds: float,
    replace: bool = False,
) -> ImportReport:
    """All or nothing. Without `replace`, a value that differs from an earlier import's is refused."""
    return add_imports(store, gateway, kind, [(path, records)], now_seconds, replace)[0]


def add_imports(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    files: Sequence[tuple[Path, PlantRecords]],
    now_seconds: float,
    replace: bool = False,
    system: str | None = None,
) -> list[ImportReport]:
    """One import for each file, and all of them or none."""
    check_gateway_id(gateway)
    row = {
        "gateway": gateway,
        "kind": kind,
        "imported_s": now_seconds,
        "system": system and plain_text(system, 200),
    }
    with store.writing() as db:
        return [_add(db, row, path, records, replace) for path, records in files]


def _add(
    db: Connection, row: dict[str, Any], path: Path, records: PlantRecords, replace: bool
) -> ImportReport:
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    matches = list(_matches(records, load_imported(db, row["gateway"]), row["system"]))
    clashes = [f"{path}: {clash}; mend it, or add --replace" for clash in matches if clash]
    if not replace:
        refuse(clashes)
    new, number = len(records.values) + len(records.certificates) - len(matches), None
    if new or clashes:
        own = {"file": plain_text(path.name, 200), "sha256": sha256}
        added = db.execute(imports.insert().returning(imports.c.number), row | own)
        number = added.scalar_one()
        for table, items in ((imported_values, records.values), (certificates, records.certificates)):
            for first in range(0, len(items), _ROWS_A_STATEMENT):
                some = items[first : first + _ROWS_A_STATEMENT]
                db.execute(table.insert(), [item._asdict() | {"source": number} for item in some])
    starts = [value.start_s for value in records.values]
    return ImportReport(
        number=number,
        new=new,
        unchanged=len(matches) - len(clashes),
        replacing=len(clashes),
        first=iso_utc(min(starts)) if starts else None,
        last=iso_utc(max(starts)) if starts else None,
        columns_read=records.columns_read,
        columns_not_read=records.columns_not_read,
        understood=records.understood,
    )


def withdraw(store: CentralStore, number: int, now_seconds: float) -> None:
    """Its values no longer count, and those that it had put out count again."""
    with store.writing() as db:
        standing = imports.update().where(imports.c.number == number, imports.c.withdrawn_s.is_(None))
        if not db.execute(standing.values(withdrawn_s=now_seconds)).rowcount:
            raise InputError(f"no import {number} is in force; `n2ogw central imports` lists them")


def _has_the_same_time(old: ImportedValue, new: ImportedValue) -> bool:
    """A steady hour is stored as one row or as two halves, so an hour also agrees with its half."""
    is_half = (
        new.end_s - new.start_s == HOUR_S // 2 and old.end_s - old.start_s == HOUR_S and old.name in UNITS
    )
    return old[1:3] == new[1:3] or (is_half and old.start_s <= new.start_s and new.end_s <= old.end_s)


def _matches(records: PlantRecords, earlier: ImportsInForce, system: str | None) -> Iterator[str | None]:
    """For each item that an earlier import has too: None where they agree, else how they differ."""

    def place(old: ImportedValue | Certificate) -> str:
        return f"row {old.file_row} of {earlier.sources[old.source].file} (import {old.source})"

    for value in records.values:
        for old in overlapping(earlier.values.get(value.quantity, []), value)[:1]:
            # Where one of the two states no basis, there is no clash in that.
            same = (
                old.name == value.name
                and _has_the_same_time(old, value)
                and len({old.basis, value.basis} - {None}) < 2
                and math.isclose(old.value, value.value)
            )
            given = f"{old.value:.10g} from {iso_utc(old.start_s)} to {iso_utc(old.end_s)}"
            clash = f"row {value.file_row}: {value.name} is {value.value:.10g}, but {place(old)} gave {given}"
            if same and system not in (None, earlier.sources[old.source].system):
                same, clash = (
                    False,
                    f"row {value.file_row}: {place(old)} gave the same, but not from this --system",
                )
            yield None if same else clash
    for certificate in records.certificates:
        if known := earlier.certificates.get(certificate.campaign):
            clash = (
                f"row {certificate.file_row}: campaign {quoted(known.campaign)} differs from {place(known)}"
            )
            yield None if known[:3] == certificate[:3] else clash
