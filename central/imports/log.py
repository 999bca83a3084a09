"""The import log: adds, lists and withdraws the imports in the store.

An import is never deleted. Its values stop counting when a later import replaces them, or when it is
withdrawn.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import Connection, func, select

from central.collecting.keys import check_gateway_id
from central.collecting.quarantine import plain_text
from central.imports.sheet import refuse
from central.imports.values import (
    ACID_T,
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

_ROWS_PER_INSERT = 10_000
_SHORTEST_MONTH_S = 27 * 86_400


class Import(msgspec.Struct):
    """One entry of the import log: a file that was imported for a gateway."""

    number: int
    gateway: str
    kind: str
    file: str
    sha256: str
    imported: str  # the time, in ISO 8601
    withdrawn: str | None  # the time, or None while the import is in force
    system: str | None = None  # the measuring system that its values come from
    who: str | None = None
    withdrawn_by: str | None = None


class Superseded(msgspec.Struct):
    """A gateway's imported data that were replaced or withdrawn, with its whole import log."""

    log: list[Import] = []
    values: list[ImportedValue] = []
    certificates: list[Certificate] = []


@dataclass(frozen=True)
class ImportsInForce:
    """The imported data of one gateway that have been neither replaced nor withdrawn."""

    sources: dict[int, Import]  # by import number
    values: dict[str, list[ImportedValue]]  # by quantity
    certificates: dict[str, Certificate]  # by campaign
    # The hourly quantities as arrays, once `as_arrays` has taken them out of `values`.
    arrays: dict[str, ValueArrays] = field(default_factory=dict)
    superseded: Superseded = field(default_factory=Superseded)  # empty, unless `load_superseded` fills it


class ImportReport(msgspec.Struct):
    """The result of importing one file. The counts are of values and certificates together."""

    number: int | None  # None where the file brought nothing new
    new: int
    unchanged: int
    replacing: int
    first: str | None  # `first` and `last` are the start times of the earliest and the latest value
    last: str | None
    columns_read: dict[str, str]
    columns_not_read: list[str]
    understood: tuple[ReadReport, ...] = ()  # how each sheet was read


def list_imports(db: Connection, gateway: str | None) -> list[Import]:
    """Return a gateway's imports in order, including withdrawn ones. None selects all gateways."""
    entries = []
    for row in db.execute(select(imports).order_by(imports.c.number)):
        withdrawn = None if row.withdrawn_s is None else iso_utc(int(row.withdrawn_s))
        imported = iso_utc(int(row.imported_s))
        file = row.number, row.gateway, row.kind, row.file, row.sha256
        entries.append(Import(*file, imported, withdrawn, row.system, row.who, row.withdrawn_by))
    return [entry for entry in entries if gateway in (None, entry.gateway)]


def load_imported(db: Connection, gateway: str) -> ImportsInForce:
    """Read the imported values and certificates that are in force for a gateway."""
    sources = {entry.number: entry for entry in list_imports(db, gateway) if not entry.withdrawn}
    not_withdrawn = select(imports.c.number).where(
        imports.c.gateway == gateway, imports.c.withdrawn_s.is_(None)
    )
    values = select(*imported_values.c[ImportedValue._fields]).where(
        imported_values.c.source.in_(not_withdrawn)
    )
    gauzes = select(*certificates.c[Certificate._fields]).where(certificates.c.source.in_(not_withdrawn))
    return ImportsInForce(
        sources,
        in_force(ImportedValue(*row) for row in db.execute(values)),
        {row.campaign: Certificate(*row) for row in db.execute(gauzes.order_by(certificates.c.source))},
    )


def load_superseded(db: Connection, gateway: str, imported: ImportsInForce) -> Superseded:
    """Read what a gateway's imports hold besides `imported`, the result of `load_imported`."""
    log = list_imports(db, gateway)
    numbers = [entry.number for entry in log]
    counts_in_force = Counter(value.source for values in imported.values.values() for value in values)
    source = imported_values.c.source
    counts = db.execute(select(source, func.count()).where(source.in_(numbers)).group_by(source))
    affected = [number for number, count in counts if count != counts_in_force[number]]
    kept = {value for values in imported.values.values() for value in values if value.source in affected}
    rows = db.execute(select(*imported_values.c[ImportedValue._fields]).where(source.in_(affected)))
    values = [value for value in map(ImportedValue._make, rows) if value not in kept]
    rows = db.execute(select(*certificates.c[Certificate._fields]).where(certificates.c.source.in_(numbers)))
    gauzes = [gauze for gauze in map(Certificate._make, rows) if gauze not in imported.certificates.values()]
    values.sort(key=attrgetter("source", "name", "start_s"))
    return Superseded(log, values, sorted(gauzes, key=attrgetter("source", "campaign")))


def add_import(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    path: Path,
    records: PlantRecords,
    now_seconds: float,
    replace: bool = False,
) -> ImportReport:
    """Import one file. See `add_imports`."""
    return add_imports(store, gateway, kind, [(path, records)], now_seconds, replace)[0]


def add_imports(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    files: Sequence[tuple[Path, PlantRecords]],
    now_seconds: float,
    replace: bool = False,
    system: str | None = None,
    who: str | None = None,
) -> list[ImportReport]:
    """Store one import for each file, in a single transaction: all files are imported, or none.

    A value that differs from an earlier import's is refused, unless `replace` is set. `system` names the
    measuring system that the values come from.
    """
    check_gateway_id(gateway)
    log_row = {
        "gateway": gateway,
        "kind": kind,
        "imported_s": now_seconds,
        "system": system and plain_text(system, 200),
        "who": who,
    }
    with store.writing() as db:
        return [_add_file(db, log_row, path, records, replace) for path, records in files]


def _add_file(
    db: Connection, log_row: dict[str, Any], path: Path, records: PlantRecords, replace: bool
) -> ImportReport:
    """Store one file's records, unless all of them are in force already."""
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    matches = list(_compare_with_earlier(records, load_imported(db, log_row["gateway"]), log_row["system"]))
    conflicts = [f"{path}: {conflict}; correct it, or add --replace" for conflict in matches if conflict]
    if not replace:
        refuse(conflicts)
    new_count = len(records.values) + len(records.certificates) - len(matches)
    number = None
    if new_count or conflicts:
        file_columns = {"file": plain_text(path.name, 200), "sha256": sha256}
        added = db.execute(imports.insert().returning(imports.c.number), log_row | file_columns)
        number = added.scalar_one()
        for table, items in ((imported_values, records.values), (certificates, records.certificates)):
            for offset in range(0, len(items), _ROWS_PER_INSERT):
                batch = items[offset : offset + _ROWS_PER_INSERT]
                db.execute(table.insert(), [item._asdict() | {"source": number} for item in batch])
    first = last = None
    if starts := [value.start_s for value in records.values]:
        first, last = iso_utc(min(starts)), iso_utc(max(starts))
    return ImportReport(
        number=number,
        new=new_count,
        unchanged=len(matches) - len(conflicts),
        replacing=len(conflicts),
        first=first,
        last=last,
        columns_read=records.columns_read,
        columns_not_read=records.columns_not_read,
        understood=records.understood,
    )


def withdraw(store: CentralStore, number: int, now_seconds: float, who: str | None = None) -> None:
    """Withdraw an import. Its values no longer count, and the values that it replaced count again."""
    with store.writing() as db:
        update = imports.update().where(imports.c.number == number, imports.c.withdrawn_s.is_(None))
        if not db.execute(update.values(withdrawn_s=now_seconds, withdrawn_by=who)).rowcount:
            raise InputError(f"no import {number} is in force; `n2ogw central imports` lists them")


def _has_the_same_time(old: ImportedValue, new: ImportedValue) -> bool:
    """Return whether two values cover the same period.

    A steady hour is stored either as one row or as two halves, so a new half also matches the old hour.
    """
    is_half = (
        new.end_s - new.start_s == HOUR_S // 2 and old.end_s - old.start_s == HOUR_S and old.name in UNITS
    )
    return old[1:3] == new[1:3] or (is_half and old.start_s <= new.start_s and new.end_s <= old.end_s)


def _compare_with_earlier(
    records: PlantRecords, earlier: ImportsInForce, system: str | None
) -> Iterator[str | None]:
    """Yield one result for each item that an earlier import also has: None if they agree, else a message."""

    def origin(old: ImportedValue | Certificate) -> str:
        return f"row {old.file_row} of {earlier.sources[old.source].file} (import {old.source})"

    for value in records.values:
        for old in overlapping(earlier.values.get(value.quantity, []), value)[:1]:
            # The bases conflict only if both values state one.
            is_same = (
                old.name == value.name
                and _has_the_same_time(old, value)
                and len({old.basis, value.basis} - {None}) < 2
                and math.isclose(old.value, value.value)
            )
            if not is_same:
                old_text = f"{old.value:.10g} from {iso_utc(old.start_s)} to {iso_utc(old.end_s)}"
                new_text = f"{value.name} is {value.value:.10g}"
                hint = ""
                if value.quantity == ACID_T and value.end_s - value.start_s >= _SHORTEST_MONTH_S:
                    hint = " (monthly invoices belong in `n2ogw central import invoices`)"
                yield f"row {value.file_row}: {new_text}, but {origin(old)} gave {old_text}{hint}"
            elif system not in (None, earlier.sources[old.source].system):
                yield f"row {value.file_row}: {origin(old)} gave the same, but not from this --system"
            else:
                yield None
    for certificate in records.certificates:
        if known := earlier.certificates.get(certificate.campaign):
            if known.gauze == certificate.gauze:
                yield None
            else:
                campaign = quoted(known.campaign)
                yield f"row {certificate.file_row}: campaign {campaign} differs from {origin(known)}"
