"""The release's store, on both databases: migrated whole or not at all, or read as it is."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import MetaData, create_engine, inspect, text

from central.collecting.collector import Collector
from central.corrections.log import read_corrections_log
from central.hours.from_store import load_stored_hours
from central.store.database import CentralStore, StoreError
from central.store.url import parse_url
from tests.central.collecting.senders import NOW, Sender, deliver, progress, rows
from tests.central.imports.office import central, column, plant

RELEASED = Path(__file__).parents[2] / "fixtures" / "format-1" / "central.db"


@pytest.fixture
def old_url(database_url, tmp_path):
    """PostgreSQL gets the tables and rows of the file that the release wrote."""
    copy = shutil.copy(RELEASED, tmp_path / "central.db")
    if database_url.startswith("postgresql"):
        source, target, tables = (
            create_engine(f"sqlite:///{copy}"),
            create_engine(parse_url(database_url)),
            MetaData(),
        )
        tables.reflect(source)
        with source.connect() as old, target.begin() as new:
            for table in tables.sorted_tables:
                for old_column in table.columns:
                    old_column.type = old_column.type.as_generic()
                table.create(new)
                if old_rows := old.execute(table.select()).mappings().all():
                    new.execute(table.insert(), old_rows)
        source.dispose(), target.dispose()
    return database_url


def contents(url, sql=None):
    """Each table's columns, indexes and rows."""
    engine = create_engine(parse_url(url))
    with engine.begin() as db:
        if sql:
            db.execute(text(sql))
        inspector = inspect(db)
        tables = {
            name: (
                [info["name"] for info in inspector.get_columns(name)],
                sorted(index["name"] for index in inspector.get_indexes(name)),
                sorted(map(tuple, db.execute(text(f"SELECT * FROM {name}"))), key=repr),
            )
            for name in inspector.get_table_names()
        }
    engine.dispose()
    return tables


@pytest.mark.slow
def test_a_migrated_store_keeps_its_rows_and_is_laid_out_as_a_new_one(old_url, tmp_path):
    before = contents(old_url)
    CentralStore(old_url, create=False).close()
    CentralStore(str(tmp_path / "new.db")).close()
    after, new = contents(old_url), contents(str(tmp_path / "new.db"))
    assert {name: table[0] for name, table in after.items()} == {
        name: table[0] for name, table in new.items()
    }
    assert after["records"][1] == new["records"][1]
    assert after["schema_version"][2] == [(3,)]
    for name in before.keys() - {"schema_version"}:
        assert [row[: len(before[name][0])] for row in after[name][2]] == before[name][2]
    central("verify", "--db", old_url)


@pytest.mark.slow
def test_a_migration_that_fails_half_way_leaves_the_store_as_it_was(old_url):
    before = contents(old_url, "ALTER TABLE imports ADD COLUMN system INTEGER")  # its last change will clash
    with pytest.raises(StoreError, match="left as it was"):
        CentralStore(old_url)
    assert contents(old_url) == before


def test_reading_changes_nothing_and_sees_a_later_migration(old_url):
    before = contents(old_url)
    assert column(load_stored_hours(old_url, "plant1", plant(), "eu-ets"), "n2o") == [500, 440, 440, 440]
    central("status", "--db", old_url, expect=1)
    with CentralStore(old_url, read_only=True) as reader:
        with reader.reading() as db:
            assert read_corrections_log(db, "plant1").faults == []
        with pytest.raises(StoreError, match="reading only"), reader.writing():
            pass
        with pytest.raises(StoreError, match=r"read.?only"):
            rows(reader, "DELETE FROM records")
        assert contents(old_url) == before
        CentralStore(old_url).close()
        contents(old_url, "INSERT INTO ledger_heads VALUES ('plant1', 1, 'x')")
        assert rows(reader, "SELECT number FROM ledger_heads") == [(1,)]


def test_a_store_in_a_folder_that_cannot_be_written_is_read(tmp_path, monkeypatch):
    path = tmp_path / "a disc? #1" / "central.db"
    path.parent.mkdir()
    with CentralStore(str(path)) as store:
        deliver(store, Sender().hours(2))
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write anywhere
    with CentralStore(str(path), read_only=True) as reader, reader.reading() as db:
        assert db.scalar(text("SELECT count(*) FROM records")) == 3
        assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_a_cluster_made_under_lang_c_works(postgres, office):
    office.url = postgres.new_database("SQL_ASCII")
    with CentralStore(office.url) as store:
        assert progress(Collector(store, True).take(Sender().hours(1).messages, NOW)) == {"first": (2, 2)}
    office.send("hours", "time,n2o\n2026-03-01T09:00Z,500\n", name="März 氧化.csv")
    assert office.hours().origins["n2o"].tolist() == ["März 氧化.csv", "gateway"]
