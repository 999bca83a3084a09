"""Migrates a store from schema 1 to the present schema. It only adds, so no stored value changes."""

from sqlalchemy import Connection

from central.store.schema import (
    SCHEMA_VERSION,
    correction_entries,
    correction_heads,
    live,
    metadata,
    records,
    schema_version,
)

_NEW_TABLES = (live, correction_entries, correction_heads)
# The names of the tables that a store of each schema version must have.
TABLES_BY_VERSION = {
    1: set(metadata.tables) - {table.name for table in _NEW_TABLES},
    SCHEMA_VERSION: set(metadata.tables),
}


def migrate(db: Connection) -> None:
    """Add the tables, indexes and column that schema 1 lacks.

    This runs in the caller's transaction. Both databases roll back schema changes, so a failure leaves the
    store unchanged.
    """
    for table in _NEW_TABLES:
        table.create(db)
    for index in records.indexes:
        index.create(db, checkfirst=True)
    db.exec_driver_sql("ALTER TABLE imports ADD COLUMN system TEXT")
    db.execute(schema_version.update().values(version=SCHEMA_VERSION))


def emulate_current_schema(db: Connection) -> None:
    """Create temporary tables that let one transaction read a schema 1 store as if it had been migrated.

    The store itself is not changed.
    """
    for table in _NEW_TABLES:
        columns = ", ".join(f"{column.name} {column.type.compile(db.dialect)}" for column in table.columns)
        db.exec_driver_sql(f"CREATE TEMPORARY TABLE {table.name} ({columns})")
    stored_imports = "main.imports" if db.dialect.name == "sqlite" else "imports"
    db.exec_driver_sql(
        f"CREATE TEMPORARY TABLE imports AS SELECT *, CAST(NULL AS TEXT) AS system FROM {stored_imports}"
    )
