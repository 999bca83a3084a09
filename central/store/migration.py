"""Migrates a store from an older schema to the present one. It only adds, so no stored value changes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import Column, ColumnElement, Connection, select

from central.store.schema import (
    SCHEMA_VERSION,
    certificates,
    correction_entries,
    correction_heads,
    imports,
    live,
    metadata,
    records,
    schema_version,
)

_Part = TypeVar("_Part")
# The tables and the columns that each version of the schema added.
_NEW_TABLES = {2: (live, correction_entries, correction_heads)}
_NEW_COLUMNS: dict[int, tuple[Column[Any], ...]] = {
    2: (imports.c.system,),
    3: (
        *certificates.c["wire_diameter_um", "mesh_per_cm", "gauze_count", "form"],
        *imports.c["who", "withdrawn_by"],
    ),
}


def _added_since(additions: Mapping[int, Sequence[_Part]], version: int) -> list[_Part]:
    return [part for added_in, parts in additions.items() if added_in > version for part in parts]


# The names of the tables that a store of each schema version must have.
TABLES_BY_VERSION = {
    version: set(metadata.tables) - {table.name for table in _added_since(_NEW_TABLES, version)}
    for version in range(1, SCHEMA_VERSION + 1)
}


def migrate(db: Connection) -> None:
    """Add the tables, indexes and columns that the store's schema lacks.

    This runs in the caller's transaction. Both databases roll back schema changes, so a failure leaves the
    store unchanged.
    """
    version = _stored_version(db)
    for table in _added_since(_NEW_TABLES, version):
        table.create(db)
    for index in records.indexes:
        index.create(db, checkfirst=True)
    for column in _added_since(_NEW_COLUMNS, version):
        db.exec_driver_sql(
            f"ALTER TABLE {column.table.name} ADD COLUMN {column.name} {_sql_type(db, column)}"
        )
    db.execute(schema_version.update().values(version=SCHEMA_VERSION))


def emulate_current_schema(db: Connection) -> None:
    """Create temporary tables that let one transaction read an older store as if it had been migrated.

    The store itself is not changed.
    """
    version = _stored_version(db)
    for table in _added_since(_NEW_TABLES, version):
        columns = ", ".join(f"{column.name} {_sql_type(db, column)}" for column in table.columns)
        db.exec_driver_sql(f"CREATE TEMPORARY TABLE {table.name} ({columns})")
    empty_columns = defaultdict[str, list[str]](list)
    for column in _added_since(_NEW_COLUMNS, version):
        empty_columns[column.table.name].append(f"CAST(NULL AS {_sql_type(db, column)}) AS {column.name}")
    for name, added in empty_columns.items():
        stored_table = f"main.{name}" if db.dialect.name == "sqlite" else name
        db.exec_driver_sql(
            f"CREATE TEMPORARY TABLE {name} AS SELECT *, {', '.join(added)} FROM {stored_table}"
        )


def _stored_version(db: Connection) -> int:
    return int(db.execute(select(schema_version.c.version)).scalar_one())


def _sql_type(db: Connection, column: ColumnElement[Any]) -> str:
    return column.type.compile(db.dialect)
