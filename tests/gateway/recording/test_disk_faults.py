"""A disk that really is full or read-only."""

import contextlib
import os
import resource
import subprocess

import pytest

from gateway.control import commands
from gateway.recording import store_writer
from tests.support.plant import FAST, daemon, problem_texts, raw_rows, simulated, snapshot, subscriber
from tests.support.processes import free_port, mosquitto, n2ogw, wait_for
from tests.support.rig import VALIDATION, Rig, site_text, write_site

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def small_disk(folder):
    folder.mkdir(parents=True)
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=6m", "none", folder], capture_output=True, check=False
    ).returncode:
        pytest.skip("mounting needs root")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    with contextlib.suppress(OSError), (folder / "ballast").open("wb", buffering=0) as file:
        while file.write(bytes(4096)):
            pass


@contextlib.contextmanager
def writes_refused():
    """No file may be written past its first byte, which needs no root."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def counts(rig):
    return [hour["channels"]["flow"]["count"] for hour in rig.records("hourly")]


@pytest.mark.parametrize("from_start", [False, True])
def test_hours_and_a_check_wait_in_memory_while_writes_fail(tmp_path, from_start):
    rig = Rig(tmp_path, site_text(VALIDATION, "sample_seconds = 10")).run(600)
    if from_start:
        rig.kill()
    with writes_refused():
        problems = rig.run(7200).problems()
    assert "samples wait in memory" in problems["disk.write"]
    assert counts(rig.run(3010)) == [360] * 3
    assert [check["outcome"] for check in rig.records("qal3")] == ["steady"]
    assert (rig.problems(), rig.faults()) == ({}, [])


def test_memory_is_bounded_and_the_loss_is_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(store_writer, "MAX_WAITING_BYTES", 100_000)
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10")).run(3600)
    with writes_refused():
        problems = rig.run(3 * 3600).problems()
    assert "new samples are being lost" in problems["disk.write"]
    assert [count // 100 for count in counts(rig.run(3610))] == [3, 3, 0, 0, 3]


def test_on_a_full_disk_live_values_go_on_and_it_recovers_unaided(tmp_path):
    port = free_port()
    site_file = write_site(
        tmp_path, site_text(f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nlive_seconds = 0.2', FAST)
    )
    with (
        small_disk(tmp_path / "data"),
        simulated(site_file),
        mosquitto(tmp_path, port),
        subscriber(tmp_path, port) as payloads,
    ):
        with daemon(site_file):
            fill(tmp_path / "data")
            wait_for(lambda: "disk is full" in problem_texts(site_file))
            full_at, live = snapshot(site_file)["time"], len(payloads("live"))
            wait_for(lambda: len(payloads("live")) > live + 15)
            (tmp_path / "data/ballast").unlink()
            wait_for(lambda: "disk is full" not in problem_texts(site_file))
        assert any(row["time"].startswith(full_at[:-1]) for row in raw_rows(site_file))
        n2ogw("verify", "-c", site_file)


def remount(folder, mode):
    return not subprocess.run(["mount", "-o", f"remount,{mode}", folder], check=False).returncode


def test_a_start_on_a_read_only_disk_keeps_maintenance_and_acknowledgements(tmp_path):
    with small_disk(tmp_path / "data"):
        rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10"))
        rig.silent.add("dcs")
        commands.maintenance(rig.run(100).gateway, True, "Kim", "filter", ["n2o"])
        commands.know_alarm(rig.gateway, "device.dcs", "Kim", "plug", None)
        assert remount(rig.stop().folder, "ro")
        assert rig.run(100).gateway.live_values()["n2o"]["quality"] == "maintenance"
        assert remount(rig.folder, "rw")
        [hour] = rig.run(3500).stop().records("hourly")
        assert {alarm["key"]: alarm["state"] for alarm in hour["alarms"]}["device.dcs"] == "acknowledged"


def with_known_faults(tmp_path):
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10"))
    rig.silent.add("dcs")
    commands.maintenance(rig.run(100).gateway, True, "Kim", "filter", ["n2o"])
    commands.know_alarm(rig.gateway, "device.dcs", "Kim", "plug", None)
    commands.know_alarm(rig.gateway, "device.analyser", "Kim", "pump", rig.true_seconds + 7200)
    return rig


def device_states(rig):
    return {p.key: p.state for p in rig.gateway.problems if p.key.startswith("device.")}


@pytest.mark.parametrize("ending", ["stop", "power cut"])
def test_a_start_on_a_full_disk_keeps_maintenance_and_acknowledgements(tmp_path, ending):
    with small_disk(tmp_path / "data"):
        rig = with_known_faults(tmp_path)
        # After a power cut the newest states are only in the log, and its index is of no use.
        files = {path: path.read_bytes() for path in rig.folder.glob("buffer.db*") if "-shm" not in path.name}
        rig.stop()
        for path, content in files.items() if ending == "power cut" else ():
            path.write_bytes(content)
        fill(rig.folder)
        assert "disk.write" in rig.run(100).problems()
        assert rig.gateway.live_values()["n2o"]["quality"] == "maintenance"
        assert device_states(rig) == {"device.dcs": "acknowledged"}
        (rig.folder / "ballast").unlink()
        assert (device_states(rig.run(100)), rig.stop().faults()) == ({"device.dcs": "acknowledged"}, [])


def test_acknowledgements_and_shelvings_come_back_with_a_store_that_could_not_be_read(tmp_path):
    rig = with_known_faults(tmp_path).stop()
    rig.silent.add("analyser")
    database = (rig.folder / "buffer.db").rename(tmp_path / "away.db")
    (rig.folder / "buffer.db").mkdir()
    assert set(device_states(rig.run(100)).values()) == {"active"}
    (rig.folder / "buffer.db").rmdir()
    database.rename(rig.folder / "buffer.db")
    assert device_states(rig.run(100)) == {"device.dcs": "acknowledged", "device.analyser": "shelved"}


def test_a_start_on_a_read_only_disk_measures_and_recovers_unaided(tmp_path):
    with small_disk(tmp_path / "data"):
        rig = Rig(tmp_path, site_text(gateway="sample_seconds = 10")).run(600).stop()
        assert remount(rig.folder, "ro")
        assert "disk.write" in rig.run(3600).problems()
        assert (rig.gateway.live_values()["n2o"]["value"], os.access(rig.folder, os.W_OK)) == (300, False)
        assert remount(rig.folder, "rw")
        assert counts(rig.run(3010).stop()) == [360, 360]
