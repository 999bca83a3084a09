"""Loads a gateway's imports in force, from the cache if they have not changed."""

import hashlib
from dataclasses import replace

import msgspec
import numpy as np
from sqlalchemy import Connection, case, func, select

from central.hours.stored.cache import Cache, fingerprint
from central.hours.stored.imported import as_arrays
from central.imports.log import ImportsInForce, Superseded, list_imports, load_imported, load_superseded
from central.imports.values import BASES, Certificate, ImportedValue, ValueArrays
from central.store.schema import certificates, imported_values

_ARRAY_DTYPES = (np.int64, np.int64, np.float64, np.int64, np.int64)  # of the fields of ValueArrays
_PRIME = 8191  # weights a value by its time, so that moving it changes the checksum


class _PackedImports(msgspec.Struct, array_like=True):
    """The imports in force as plain data, for the cache."""

    values: dict[str, list[ImportedValue]]
    certificates: dict[str, Certificate]
    arrays: dict[str, list[bytes]]
    inputs: dict[str, str]
    superseded: Superseded


def imports_in_force(db: Connection, gateway: str, use_cache: bool) -> tuple[ImportsInForce, dict[str, str]]:
    """Return the imports, with their hourly quantities as arrays, and their hashes for a result's inputs."""
    log = list_imports(db, gateway)
    sources = {source.number: source for source in log if not source.withdrawn}
    if not sources or not use_cache:
        return _load_from_store(db, gateway)
    cache = Cache(gateway, sources[min(sources)])
    key = fingerprint(log, _checksums(db, [source.number for source in log]))
    if packed := cache.load("imports", key, _PackedImports):
        arrays = {
            name: ValueArrays(*map(np.frombuffer, columns, _ARRAY_DTYPES))  # type: ignore[arg-type]
            for name, columns in packed.arrays.items()
        }
        return ImportsInForce(
            sources, packed.values, packed.certificates, arrays, packed.superseded
        ), packed.inputs
    imported, inputs = _load_from_store(db, gateway)
    as_bytes = {name: [column.tobytes() for column in rows] for name, rows in imported.arrays.items()}
    packed = _PackedImports(imported.values, imported.certificates, as_bytes, inputs, imported.superseded)
    cache.save("imports", key, packed)
    return imported, inputs


def _load_from_store(db: Connection, gateway: str) -> tuple[ImportsInForce, dict[str, str]]:
    imported = load_imported(db, gateway)
    inputs = {f"import {source.number}, {source.file}": source.sha256 for source in imported.sources.values()}
    if inputs:  # a file's hash does not show how it was read, so the values in force are hashed too
        in_force = imported.values, sorted(map(_stated_fields, imported.certificates.values()))
        inputs["imported values"] = hashlib.sha256(msgspec.json.encode(in_force)).hexdigest()
    return as_arrays(replace(imported, superseded=load_superseded(db, gateway, imported))), inputs


def _stated_fields(certificate: Certificate) -> tuple[object, ...]:
    """Return a certificate for hashing. One with no construction keeps the hash that earlier releases gave."""
    return certificate if certificate.gauze.construction() else certificate[:5]


def _checksums(db: Connection, numbers: list[int]) -> list[object]:
    """Return checksums of the rows of the imports with these numbers.

    The program never changes an import's rows. The checksums detect a change that someone made by hand.
    """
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
    checksums = sorted(
        (source, name, f"{value_sum:.11g}", int(period_sum)) for source, name, value_sum, period_sum in rows
    )
    gauzes = db.execute(select(certificates).where(certificates.c.source.in_(numbers)))
    return [checksums, sorted(map(tuple, gauzes))]
