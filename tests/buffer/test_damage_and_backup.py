import json
import os
import random
import sqlite3

import pytest

from buffer.logbook import Logbook
from tests.support.processes import n2ogw, wait_for
from tests.support.rig import VALIDATION, Rig, site_text

MINUTES = "period_seconds = 60"


def noisy(tmp_path, more="", gateway=MINUTES):
    noise = random.Random(1)
    return Rig(tmp_path, site_text(more, gateway), n2o=lambda _: noise.gauss(300, 2))


def run_until_salvaged(rig):
    """Salvage has a thread of its own, which the virtual clock does not wait for."""
    rig.run(2)
    wait_for(lambda: rig.run(2).gateway.store_writer.is_up_to_date)
    return rig.run(130)


@pytest.mark.parametrize("content", [b"not a database" * 100, bytes(4096)], ids=["text", "zeros"])
def test_a_ruined_buffer_is_kept_and_measuring_goes_on(tmp_path, content):
    rig = noisy(tmp_path).run(200).stop()
    old_journal = rig.records()[0]["journal"]
    (rig.folder / "buffer.db").write_bytes(content)
    run_until_salvaged(rig)
    assert (rig.folder / "buffer.damaged-1.db").read_bytes() == content
    assert "damaged files were found and renamed: buffer.damaged-1.db" in rig.problems()["disk.damaged"]
    assert rig.records("hourly")[-1]["channels"]["n2o"]["count"] == 30
    assert rig.records()[0]["journal"] != old_journal
    assert rig.faults() == []


@pytest.mark.slow
@pytest.mark.parametrize("table", ["frames", "records", "journals", "state", "settings", "blocks", "periods"])
def test_what_still_reads_is_salvaged(tmp_path, table):
    rig = noisy(tmp_path).run(1230).stop()
    before = rig.records("hourly")
    with sqlite3.connect(rig.folder / "buffer.db") as db:
        [(page,)] = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [table])
    db.close()
    with (rig.folder / "buffer.db").open("r+b") as file:
        file.seek((page - 1) * 512)
        file.write(b"\xff" * 512)
    run_until_salvaged(rig.run(60))
    after = rig.records("hourly")
    assert (rig.folder / "buffer.damaged-1.db").exists()
    assert after[-1]["channels"]["n2o"]["count"] == 30
    assert after[-1]["journal"] != before[0]["journal"]
    if table != "records":
        assert after[:20] == before
        assert len({record["start"] for record in after}) == len(after) >= 23
    if table not in ("records", "blocks"):
        assert rig.faults() == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_random_damage_stops_the_gateway(tmp_path, seed):
    rig, chance = noisy(tmp_path, VALIDATION).run(630).stop(), random.Random(seed)
    data = bytearray((rig.folder / "buffer.db").read_bytes())
    for _ in range(chance.choice([3, 30, 300])):
        data[chance.randrange(100, len(data))] = chance.randrange(256)
    (rig.folder / "buffer.db").write_bytes(data)
    run_until_salvaged(run_until_salvaged(rig))
    newest = rig.read(lambda store: store.latest("hourly", 1))
    assert json.loads(newest[0].payload)["channels"]["n2o"]["count"] == 30


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["cut", "edit", "delete"])
def test_the_logbook_is_rebuilt_from_the_journal(tmp_path, harm):
    rig = noisy(tmp_path, VALIDATION).run(5000).stop()
    path = rig.folder / "logbook.json"
    whole = path.read_text()
    path.write_text(whole[:200] if harm == "cut" else whole.replace("320.0", "310.0"))
    if harm == "delete":
        path.unlink()
    assert "entry 1 of the logbook was altered or removed" in rig.faults()[0]
    rig.run(10)
    assert path.read_text() == whole
    assert (rig.folder / "logbook.damaged-1.json").exists() == (harm != "delete")
    assert len(rig.records("qal3")) == 1


def test_an_entry_that_missed_the_journal_is_journalled_at_the_start(tmp_path):
    rig = noisy(tmp_path).run(10).kill()
    Logbook(rig.folder).add(
        [{"entry": 1, "time": "2026-03-01T10:00:05Z", "type": "note", "why": "just in time"}]
    )
    assert [record["why"] for record in rig.run(10).stop().run(10).records("qal3")] == ["just in time"]


def test_a_cut_while_the_logbook_is_written_leaves_the_old_one(tmp_path, monkeypatch):
    logbook = Logbook(tmp_path)
    logbook.add([{"entry": 1}])

    def power_cut(descriptor):
        os.ftruncate(descriptor, 5)
        raise OSError

    monkeypatch.setattr(os, "fsync", power_cut)
    with pytest.raises(OSError):
        logbook.add([{"entry": 2}])
    assert logbook.entries() == [{"entry": 1}]


def test_a_lost_key_begins_a_new_journal_and_the_hour_goes_on(tmp_path):
    rig = noisy(tmp_path).run(90).stop()
    (rig.folder / "signing.key").unlink()
    hours = rig.run(60).records("hourly")
    assert [hour["channels"]["n2o"]["count"] for hour in hours] == [30, 30]
    assert (
        rig.events("journal_started")[1]["follows"]["journal"] == hours[0]["journal"] != hours[1]["journal"]
    )
    assert rig.faults() == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buffer.db", "logbook.json"])
def test_a_newer_format_is_refused_and_left_alone(tmp_path, name):
    rig = noisy(tmp_path, VALIDATION).run(5000).stop()
    data = (rig.folder / name).read_bytes()
    data = (
        data[:63] + b"\x02" + data[64:]
        if name == "buffer.db"
        else data.replace(b'"version":1', b'"version":2')
    )
    (rig.folder / name).write_bytes(data)
    assert "written by a newer n2ogw" in n2ogw("run", "-c", rig.path, expect=2, timeout=60).stderr
    assert (rig.folder / name).read_bytes() == data


@pytest.mark.slow
def test_backup_while_running_and_restore_on_a_new_card(tmp_path):
    rig = noisy(tmp_path / "old", VALIDATION).run(5010)
    n2ogw("backup", tmp_path / "b.zip", "-c", rig.path)
    saved, samples = rig.records(), rig.samples("n2o")
    assert (tmp_path / "b.zip").stat().st_mode & 0o077 == 0
    assert "holds data already" in n2ogw("restore", tmp_path / "b.zip", "-c", rig.path, expect=2).stderr

    new = Rig(tmp_path / "new", site_text(VALIDATION, MINUTES), start="2026-03-01T18:00:00Z")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "b.zip").read_bytes()[:-900])
    assert "not a whole backup" in n2ogw("restore", tmp_path / "cut.zip", "-c", new.path, expect=2).stderr
    n2ogw("restore", tmp_path / "b.zip", "-c", new.path)
    assert (new.records(), new.samples("n2o")) == (saved, samples)
    later = new.run(62).records()[len(saved) :]
    # The old card went on after the backup, so its numbers and hours must not be used again.
    assert (later[0]["seq"], later[0]["reason"], later[0]["public_key"]) == (
        1,
        "restored from a backup",
        saved[0]["public_key"],
    )
    assert [record["start"][11:16] for record in later if record["kind"] == "hourly"] == ["11:23", "18:00"]
    assert new.faults() == []


@pytest.mark.slow
def test_retention_by_age_drops_the_oldest_blocks_says_so_and_keeps_every_record(tmp_path):
    rig = noisy(tmp_path, gateway=f"{MINUTES}\nretention_days = {10 / 1440}").run(1802)
    assert len(rig.records("hourly")) == 30
    assert 10 * 30 < len(rig.samples("n2o")) <= 12 * 30
    assert {event["reason"] for event in rig.events("raw_dropped")} == {"age"}
    assert rig.faults() == []


@pytest.mark.slow
def test_retention_by_size(tmp_path):
    rig = noisy(tmp_path, gateway="retention_mib = 0.08").run(16 * 3600 + 2)
    assert len(rig.records("hourly")) == 16
    assert rig.read(lambda store: store.used_bytes()) < 0.085 * 2**20
    assert rig.samples("n2o")[0][0] > rig.true_seconds - 14 * 3600
    assert {event["reason"] for event in rig.events("raw_dropped")} == {"size"}
    assert rig.faults() == []
