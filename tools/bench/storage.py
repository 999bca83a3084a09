"""What is written, by the real daemon in real time; and what a day of the job keeps, on a virtual clock."""

import contextlib
import os
import struct
import tempfile
import time
from pathlib import Path

from buffer.data_folder import DATABASE
from buffer.frames import FrameSettings
from buffer.store import END_OF_TIME_MS, Store
from config.loader import load_site
from config.times import epoch_seconds
from drivers.clock import VirtualClock
from gateway.evidence.history import stored_frames
from gateway.recording.store_writer import StoreWriter
from tools.bench.rig import N2OGW, broker, child, counter, write_job_site
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine
from tools.simulator.sources import SimulatedPlant

DAYS_IN_TEN_YEARS = 3653
_WRITEBACK_SECONDS = 30  # Linux's default, and a Pi's; the benchmark brings it about on any machine
_WRITEBACKS = 10


def record_hours(
    site_file: Path, hours: int, clock: VirtualClock, sealing_bytes: list[int] | None = None
) -> StoreWriter:
    """Noisy floats from the simulated plant. Notes what each hour's end writes. The keeper is left open."""
    settings = FrameSettings.of(load_site(site_file))
    keeper, plant, channels = (
        StoreWriter(settings, clock),
        SimulatedPlant(clock.monotonic),
        settings.site.channel,
    )
    for cycle in range(hours * 1800 + 1):
        time_ms = round(clock.wall() * 1000)
        values = b"".join(struct.pack(">f", plant(name, channel)) for name, channel in channels.items())
        keeper.add_frame(settings.pack(time_ms, values, [0] * len(channels), 0), settings)
        if sealing_bytes is not None and cycle and cycle % 1800 == 0:
            before = counter("self", "io", "write_bytes")
            keeper.flush(time_ms)
            sealing_bytes.append(counter("self", "io", "write_bytes") - before)
        keeper.flush(time_ms)
        clock.sleep(2)
    return keeper


def _written_by_the_daemon_a_day(folder: Path) -> float:
    """Only real time shows the file system's metadata, and pages that the kernel writes back by their age."""
    with broker(folder) as port:
        site_file = write_job_site(
            folder / "daemon", mqtt=f'host = "127.0.0.1"\nport = {port}\nlive_seconds = 2'
        )
        devices = SimulatedDevices(load_site(site_file), SimulatedPlant(time.monotonic))
        with (
            contextlib.closing(SimulatedLine(devices, "b0", site_file.with_name("b0.pty"))),
            child([N2OGW, "run", "-c", site_file]) as daemon,
        ):
            readings = []
            for _ in range(2 + _WRITEBACKS):  # the first two hold the start
                time.sleep(_WRITEBACK_SECONDS)
                readings.append((time.monotonic(), counter(daemon.pid, "io", "write_bytes")))
                for path in (folder / "daemon/data").glob(f"{DATABASE}*"):
                    with path.open("rb") as file:
                        os.fsync(file.fileno())
            with contextlib.closing(Store.for_reading(folder / "daemon/data")) as store:
                frames = len(list(stored_frames(store, 0, END_OF_TIME_MS)))
    if frames < (1 + _WRITEBACKS) * _WRITEBACK_SECONDS / 2:
        raise RuntimeError("the daemon did not sample in every cycle")
    (began_at, first_bytes), (ended_at, last_bytes) = readings[1], readings[-1]
    return (last_bytes - first_bytes) * 86_400 / (ended_at - began_at)


def measure() -> dict[str, float]:
    # Not in /tmp, which may be memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        sampling_bytes = _written_by_the_daemon_a_day(Path(scratch))
        clock, sealing_bytes = VirtualClock(epoch_seconds("2026-03-01T00:00Z")), list[int]()
        keeper = record_hours(write_job_site(Path(scratch, "job")), 24, clock, sealing_bytes)
        used_bytes = keeper.store.used_bytes() if keeper.store else 0
        keeper.close(round(time.time() * 1000))
    return {
        "sampling_written_mib": sampling_bytes / 2**20,
        "sealing_written_mib": sum(sealing_bytes) / 2**20,
        "written_mib_a_day": (sampling_bytes + sum(sealing_bytes)) / 2**20,
        "stored_bytes_a_sample": used_bytes / (24 * 1800 * 12),
        "ten_years_gb": used_bytes * DAYS_IN_TEN_YEARS / 1e9,
    }
