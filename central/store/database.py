"""Opens central's database, checks its schema version, and provides read and write transactions.

SQLite and PostgreSQL are set up to behave alike: a reader sees a consistent snapshot, there is one writer at
a time, and a commit is on the disk when it returns.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from sqlalchemy import URL, Connection, Engine, NullPool, StaticPool, create_engine, event, inspect, select
from sqlalchemy.exc import DBAPIError

from central.store.migration import TABLES_BY_VERSION, emulate_current_schema, migrate
from central.store.schema import SCHEMA_VERSION, metadata, schema_version
from central.store.url import display_name, parse_url, without_password
from config.errors import InputError

_WAIT_SECONDS = 30
_WRITER_LOCK = int.from_bytes(b"N2OC")  # the id of the PostgreSQL advisory lock that every writer takes


class StoreError(InputError):
    """The database cannot be used at present. The transaction was rolled back, and may be retried."""


class CentralStore:
    """An open database. It caches no data, so several processes and threads may share one database."""

    def __init__(self, url: str | URL, create: bool = True, read_only: bool = False) -> None:
        """Open the store. Without `create`, a mistyped URL gives an error instead of a new, empty store.

        A store with an older schema is migrated. With `read_only` it is read as it is, and nothing can be
        written.
        """
        create = create and not read_only
        self._read_only = read_only
        self._may_have_old_schema = False
        self._url = parse_url(url) if isinstance(url, str) else url
        self.name = display_name(self._url)  # for messages; it contains no password
        self._is_sqlite = self._url.drivername == "sqlite"
        if self._is_sqlite and not create and not Path(self.name).is_file():
            raise InputError(f"{self.name}: there is no such store; check the path, or enrol a gateway first")
        if self._is_sqlite:
            self._engine = _sqlite_engine(self._url, read_only)
        else:
            self._engine = _postgresql_engine(self._url)
        try:
            self._prepare(create)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Open a read transaction. It sees a consistent snapshot, and does not block writers."""
        with self._connection() as db:
            if self._is_sqlite:
                db.exec_driver_sql("BEGIN")
            else:
                db.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            if self._may_have_old_schema and db.scalar(select(schema_version.c.version)) != SCHEMA_VERSION:
                emulate_current_schema(db)
            if self._read_only:
                forbid_writes = "PRAGMA query_only = ON" if self._is_sqlite else "SET TRANSACTION READ ONLY"
                db.exec_driver_sql(forbid_writes)
            yield db

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Open a write transaction, after waiting for any other writer.

        It is committed to the disk when the `with` block ends, or rolled back if the block raises an
        exception.
        """
        if self._read_only:
            raise StoreError(f"{self.name}: the store was opened for reading only")
        with self._connection() as db:
            if self._is_sqlite:
                db.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                db.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})")
            yield db
            db.commit()

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        """Open a connection, and turn the driver's errors into a `StoreError` that shows no password."""
        try:
            with self._engine.connect() as db:
                yield db
        except DBAPIError as error:
            cause = without_password(str(error.orig), self._url).partition("\n")[0]
            advice = "the server, name and password"
            if self._is_sqlite:
                advice = "its folder, owner and free space"
            raise StoreError(f"{self.name}: the database cannot be used ({cause}); check {advice}") from None

    def _prepare(self, create: bool) -> None:
        """Check the schema version, and create or migrate the tables if that is needed and allowed."""
        with self.reading() as db:
            version = self._version(db)
        if create and self._is_sqlite:  # every time, because a restored backup is not in WAL mode
            with self._connection() as db:
                db.exec_driver_sql("PRAGMA page_size = 16384")  # stores blocks twice as fast as 4096
                db.exec_driver_sql("PRAGMA journal_mode = WAL")
        if version is None and not create:
            raise InputError(
                f"{self.name}: nothing is stored here yet; check the URL, or enrol a gateway first"
            )
        if version == SCHEMA_VERSION or self._read_only:
            self._may_have_old_schema = version != SCHEMA_VERSION
            return
        try:
            self._make_or_migrate()
        except StoreError as error:
            if version is None:
                raise
            raise StoreError(f"{error}. It needs schema {SCHEMA_VERSION}, and is left as it was.") from None

    def _make_or_migrate(self) -> None:
        with self.writing() as db:
            version = self._version(db)  # another process may have done the work meanwhile
            if version is None:
                metadata.create_all(db)
                db.execute(schema_version.insert().values(version=SCHEMA_VERSION))
                if not self._is_sqlite:  # blocks are already compressed, so PostgreSQL need not try
                    db.exec_driver_sql("ALTER TABLE blocks ALTER data SET STORAGE EXTERNAL")
            elif version != SCHEMA_VERSION:
                migrate(db)

    def _version(self, db: Connection) -> int | None:
        """Return the schema version, or None if the database is empty.

        Raise `InputError` if the database is not central's store, or was written by a newer release.
        """
        tables = set(inspect(db).get_table_names())
        if not tables:
            return None
        version = db.scalar(select(schema_version.c.version)) if schema_version.name in tables else None
        if isinstance(version, int) and version > SCHEMA_VERSION:
            raise InputError(f"{self.name}: schema {version} was written by a newer n2ogw; upgrade this one")
        if version not in TABLES_BY_VERSION or not tables >= TABLES_BY_VERSION[version]:
            raise InputError(f"{self.name}: this is not central's store; name another, or an empty database")
        return int(version)


def _sqlite_engine(url: URL, read_only: bool) -> Engine:
    # `CentralStore` issues BEGIN itself. Python's automatic BEGIN would come only at the first write, which
    # would leave the reads before it outside the transaction.
    arguments: dict[str, Any] = {
        "isolation_level": None,
        "timeout": _WAIT_SECONDS,
        "check_same_thread": False,
    }
    if read_only:
        path = Path(display_name(url)).resolve()

        def connect() -> sqlite3.Connection:
            # SQLite cannot create its write-ahead log in a read-only folder, such as on a disc. If there is
            # no such log, there is no writer either, so the file can be opened as immutable.
            is_immutable = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
            option = "immutable=1" if is_immutable else "mode=rw"
            uri = f"{path.as_uri()}?{option}"
            connection: sqlite3.Connection = sqlite3.connect(uri, uri=True, **arguments)
            return connection

        return create_engine(url, creator=connect, poolclass=NullPool, hide_parameters=True)
    pool = {"poolclass": StaticPool} if display_name(url) == ":memory:" else {}
    engine = create_engine(url, connect_args=arguments, hide_parameters=True, **pool)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, record: object) -> None:
        connection.execute("PRAGMA synchronous = FULL")  # a receipt promises that a power cut loses nothing
        connection.execute("PRAGMA journal_size_limit = 67108864")

    return engine


def _postgresql_engine(url: URL) -> Engine:
    # Without these timeouts, an unreachable server would block the collector for hours.
    timeouts = {"connect_timeout": 10, "keepalives_idle": _WAIT_SECONDS, "tcp_user_timeout": 120_000}
    arguments: dict[str, Any] = {key: value for key, value in timeouts.items() if key not in url.query}
    arguments["client_encoding"] = "utf8"  # a cluster made under LANG=C would return text as bytes
    return create_engine(url, connect_args=arguments, hide_parameters=True, pool_pre_ping=True)
