import json
import random
import sqlite3
import zipfile

import pytest

from buffer import scrub
from buffer.salvage import salvage
from buffer.store import Store
from tests.support.processes import n2ogw, wait_for
from tests.support.rig import Rig, site_text

pytestmark = pytest.mark.slow

PLACES = ["record", "end of a record", "block", "end of a block", "index"]


def recorded(tmp_path, periods=30):
    noise = random.Random(1)
    text = site_text(gateway="period_seconds = 600")
    return Rig(tmp_path, text, n2o=lambda _: noise.gauss(300, 2)).run(600 * periods + 2).stop()


def corrupt(rig, place):
    """Corrupt one page that belongs to the third period.

    The last page of a long value has no structure, so SQLite cannot notice damage there.
    """
    row = rig.read(lambda store: list(store.periods(0, 2**60))[2])
    block = rig.read(lambda store: store.block(row.position))
    path = rig.folder / "buffer.db"
    with sqlite3.connect(path) as db:
        db.execute("VACUUM")  # leaves one copy of each value
    db.close()
    data = path.read_bytes()
    mark = {
        "record": b'"seq":%d,"kind":"hourly"' % row.seq,
        "end of a record": row.payload[-12:],
        "block": block[100:112],
        "end of a block": block[-12:],
        "index": row.journal.encode() + bytes([row.seq, row.position]),
    }[place]
    start = data.index(mark) // 512 * 512
    kept = 4 if place.startswith("end") else 0
    path.write_bytes(data[: start + kept] + b"\xa5" * (512 - kept) + data[start + 512 :])
    return path.read_bytes()


def exports_work(rig):
    for kind in ("records", "raw"):
        assert len(n2ogw("export", kind, "-c", rig.path).stdout.splitlines()) > 5


@pytest.mark.parametrize("place", PLACES)
def test_the_gateway_finds_and_salvages_damage_under_an_old_record(tmp_path, place):
    rig = recorded(tmp_path)
    before = rig.records("hourly")
    corrupt(rig, place)
    wait_for(lambda: "disk.damaged" in rig.run(60).problems(), seconds=20)
    wait_for(lambda: rig.run(2).gateway.store_writer.is_up_to_date)
    after = rig.run(2 * 3600).records("hourly")
    assert len([record for record in before if record not in after]) <= (place == "record") * 2 + 1
    assert [record["channels"]["n2o"]["count"] for record in after[-12:]] == [300] * 12
    assert [path.name for path in rig.folder.glob("*.damaged-*.db")] == ["buffer.damaged-1.db"]
    exports_work(rig)


def test_a_step_is_small_and_a_restart_does_not_begin_again(tmp_path, monkeypatch):
    rig, damage_reports = recorded(tmp_path), []
    corrupt(rig, "end of a block")
    monkeypatch.setattr(scrub, "_STEP_BYTES", 1)
    monkeypatch.setattr(scrub, "_SAVE_STEPS", 1)
    store = Store(rig.folder / "buffer.db", writable=True)
    steps = 0
    while not damage_reports and steps < 20:
        scrub.Scrub().step(store, 0.0, damage_reports.append)
        steps += 1
    assert steps == list(store.periods(0, 2**60))[2].position
    store.close()


@pytest.mark.parametrize("place", ["record", "end of a block"])
def test_doctor_finds_it_a_backup_saves_what_reads_and_doctor_salvages(tmp_path, place):
    def verdict(*options):
        results = json.loads(n2ogw("doctor", "--json", "-c", rig.path, *options, expect=None).stdout)
        return next((r["verdict"], r["text"]) for r in results if r["subject"] == "buffer")

    rig = recorded(tmp_path / "old", 12)
    before = rig.records("hourly")
    assert verdict()[0] == "ok"
    corrupt_bytes = corrupt(rig, place)
    assert verdict()[0] == "failed"
    assert (
        "holds the data that can still be read"
        in n2ogw("backup", tmp_path / "b.zip", "-c", rig.path, expect=1).stderr
    )
    assert (rig.folder / "buffer.db").read_bytes() == corrupt_bytes

    new = Rig(tmp_path / "new", rig.path.read_text())
    n2ogw("restore", tmp_path / "b.zip", "-c", new.path)
    assert new.records("hourly")[-8:] == before[-8:]
    assert new.samples("n2o")[-1][0] >= rig.true_seconds - 2

    assert "the file is kept" in verdict("--salvage")[1]
    assert (rig.folder / "buffer.damaged-1.db").read_bytes() == corrupt_bytes
    assert verdict()[0] == "ok"
    exports_work(rig)


def test_a_backup_saves_the_key_though_nothing_of_the_buffer_reads(tmp_path):
    rig = recorded(tmp_path, 1)
    (rig.folder / "buffer.db").write_bytes(bytes(range(256)) * 16)
    n2ogw("backup", tmp_path / "b.zip", "-c", rig.path, expect=1)
    assert (
        zipfile.ZipFile(tmp_path / "b.zip").read("signing.key") == (rig.folder / "signing.key").read_bytes()
    )


def test_maintenance_outlasts_a_salvage(tmp_path):
    rig = recorded(tmp_path, 4).run(2)
    rig.gateway.gas_path.maintenance.set(rig.true_seconds, True, "tech", "new filter", [])
    salvage(rig.run(2).stop().folder, "a test")
    assert "new filter" in rig.run(4).problems()["maintenance"]
