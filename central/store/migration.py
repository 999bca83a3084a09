"""The step from schema 1 to the present one. It only adds, so no stored byte changes."""

from sqlalchemy import Connection

from central.store.schema import SCHEMA_VERSION, ledger, ledger_heads, live, metadata, records, schema_version

_NEW_TABLES = (live, ledger, ledger_heads)
TABLES_BY_VERSION = {
    1: set(metadata.tables) - {table.name for table in _NEW_TABLES},
    SCHEMA_VERSION: set(metadata.tables),
}


def migrate(db: Connection) -> None:
    """Within the caller's transaction: both databases take back changes to tables, as they do rows."""
    for table in _NEW_TABLES:
        table.create(db)
    for index in records.indexes:
        index.create(db, checkfirst=True)
    db.exec_driver_sql("ALTER TABLE imports ADD COLUMN system TEXT")
    db.execute(schema_version.update().values(version=SCHEMA_VERSION))


def stand_in(db: Connection) -> None:
    """Lets one transaction read a store of schema 1 as if it had been migrated, and leaves the store alone."""
    for table in _NEW_TABLES:
        columns = ", ".join(f"{column.name} {column.type.compile(db.dialect)}" for column in table.columns)
        db.exec_driver_sql(f"CREATE TEMPORARY TABLE {table.name} ({columns})")
    stored = "main.imports" if db.dialect.name == "sqlite" else "imports"
    db.exec_driver_sql(
        f"CREATE TEMPORARY TABLE imports AS SELECT *, CAST(NULL AS TEXT) AS system FROM {stored}"
    )
