"""A gateway's imports in force, from the cache where they have not changed."""

import hashlib

import msgspec
import numpy as np
from sqlalchemy import Connection, case, func, select

from central.hours.stored.cache import Cache, fingerprint
from central.hours.stored.imported import as_arrays
from central.imports.log import ImportsInForce, list_imports, load_imported
from central.imports.values import BASES, Certificate, ImportedValue, ValueArrays
from central.store.schema import certificates, imported_values

_KINDS = (np.int64, np.int64, np.float64, np.int64, np.int64)  # of the members of ValueArrays
_PRIME = 8191  # weights a value by its time, so that moving it changes the checksum


class _Packed(msgspec.Struct, array_like=True):
    values: dict[str, list[ImportedValue]]
    certificates: dict[str, Certificate]
    arrays: dict[str, list[bytes]]
    inputs: dict[str, str]


def imports_in_force(db: Connection, gateway: str, use_cache: bool) -> tuple[ImportsInForce, dict[str, str]]:
    """Return the imports with their hourly quantities as arrays, and the hashes that a result names."""
    sources = {source.number: source for source in list_imports(db, gateway) if not source.withdrawn}
    if not sources or not use_cache:
        return _load(db, gateway)
    cache, key = Cache(gateway, sources[min(sources)]), fingerprint(sources, _checksums(db, list(sources)))
    if packed := cache.load("imports", key, _Packed):
        arrays = {
            name: ValueArrays(*map(np.frombuffer, columns, _KINDS))  # type: ignore[arg-type]
            for name, columns in packed.arrays.items()
        }
        return ImportsInForce(sources, packed.values, packed.certificates, arrays), packed.inputs
    imported, inputs = _load(db, gateway)
    as_bytes = {name: [column.tobytes() for column in rows] for name, rows in imported.arrays.items()}
    cache.save("imports", key, _Packed(imported.values, imported.certificates, as_bytes, inputs))
    return imported, inputs


def _load(db: Connection, gateway: str) -> tuple[ImportsInForce, dict[str, str]]:
    imported = load_imported(db, gateway)
    inputs = {f"import {source.number}, {source.file}": source.sha256 for source in imported.sources.values()}
    if inputs:  # a file's hash does not show how it was read, so the values in force have their own
        in_force = imported.values, sorted(imported.certificates.values())
        inputs["imported values"] = hashlib.sha256(msgspec.json.encode(in_force)).hexdigest()
    return as_arrays(imported), inputs


def _checksums(db: Connection, numbers: list[int]) -> list[object]:
    """The program never changes an import's rows. These sums notice a change that was made by hand."""
    column = imported_values.c
    basis = case({basis: code for code, basis in enumerate(BASES) if basis}, value=column.basis, else_=0)
    sums = select(
        column.source,
        column.name,
        func.sum(column.value * (column.start_s % _PRIME + 1)),
        func.sum(column.end_s - column.start_s + basis),
    )
    rows = db.execute(sums.where(column.source.in_(numbers)).group_by(column.source, column.name))
    # The last digits of a sum depend on the order in which the database adds.
    found = sorted((source, name, f"{values:.11g}", int(rest)) for source, name, values, rest in rows)
    gauzes = db.execute(select(certificates).where(certificates.c.source.in_(numbers)))
    return [found, sorted(map(tuple, gauzes))]
