import os
import shutil

import pytest

from tests.support.processes import wait_for
from tests.support.rig import Rig, site_text


def killed(rig, folder):
    """Return a gateway started on the files as they are now, as if the running one had been killed."""
    shutil.copytree(rig.path.parent, folder)
    twin = Rig(
        folder, rig.path.read_text(), start=f"2026-03-01T10:{int(rig.true_seconds % 3600 // 60):02}:40Z"
    )
    rig.stop()
    return twin


def counts(rig):
    return [record["channels"]["n2o"]["count"] for record in rig.records("hourly")]


@pytest.fixture
def rig(tmp_path):
    """A gateway ten frames into its second period. The file still holds old frames of the first period."""
    return Rig(tmp_path / "site", site_text(gateway="period_seconds = 60")).run(80)


def test_a_kill_loses_no_frame_and_brings_back_none_that_was_sealed(rig, tmp_path):
    twin = killed(rig, tmp_path / "twin")
    assert len(twin.samples("n2o")) == 40
    assert (counts(twin.run(22)), twin.faults()) == ([30, 20], [])


def test_a_torn_frame_costs_only_itself(rig, tmp_path):
    twin = killed(rig, tmp_path / "twin")
    with (twin.folder / "buffer.db-frames").open("r+b") as file:
        file.seek(30)
        file.write(b"torn")
    assert (counts(twin.run(22)), twin.faults()) == ([30, 19], [])


def test_after_a_clean_stop_the_database_alone_is_whole(rig):
    (rig.stop().folder / "buffer.db-frames").unlink()
    assert len(rig.samples("n2o")) == 40


def test_frames_lost_under_the_running_gateway_are_damage_and_no_false_record(rig):
    os.truncate(rig.folder / "buffer.db-frames", 0)
    wait_for(lambda: "disk.damaged" in rig.run(20).problems())
    wait_for(lambda: rig.run(2).gateway.store_writer.is_up_to_date)
    assert (counts(rig)[:2], rig.faults()) == ([30, 20], [])


def test_frames_are_synced_as_often_as_the_settings_say_and_leave_the_database_alone(tmp_path, monkeypatch):
    rig = Rig(tmp_path, site_text(gateway="sync_seconds = 10")).run(100)
    log, synced_at = (rig.folder / "buffer.db-wal").read_bytes(), []
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: synced_at.append(rig.true_seconds))
    rig.run(50)
    assert [round(time - synced_at[0]) for time in synced_at] == [0, 10, 20, 30, 40]
    assert (rig.folder / "buffer.db-wal").read_bytes() == log
