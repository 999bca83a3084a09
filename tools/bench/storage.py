"""Benchmark: how much the gateway writes to its disk in a day, and how much it keeps.

The writes of sampling are measured on the real daemon, in real time. The writes of sealing and the size of
the store are measured over a day on a virtual clock.
"""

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
_WRITEBACK_SECONDS = 30  # Linux's default, also on a Pi; the benchmark syncs at this interval on any machine
_WRITEBACKS = 10


def record_hours(
    site_file: Path, hours: int, clock: VirtualClock, sealing_bytes: list[int] | None = None
) -> StoreWriter:
    """Record hours of noisy values from the simulated plant, and return the store writer, still open.

    If `sealing_bytes` is given, the number of bytes written at the end of each hour is appended to it.
    """
    settings = FrameSettings.of(load_site(site_file))
    writer = StoreWriter(settings, clock)
    plant = SimulatedPlant(clock.monotonic)
    channels = settings.site.channel
    for cycle in range(hours * 1800 + 1):
        time_ms = round(clock.wall() * 1000)
        values = b"".join(struct.pack(">f", plant(name, channel)) for name, channel in channels.items())
        writer.add_frame(settings.pack(time_ms, values, [0] * len(channels), 0), settings)
        if sealing_bytes is not None and cycle and cycle % 1800 == 0:
            before = counter("self", "io", "write_bytes")
            writer.flush(time_ms)
            sealing_bytes.append(counter("self", "io", "write_bytes") - before)
        writer.flush(time_ms)
        clock.sleep(2)
    return writer


def _daemon_bytes_per_day(folder: Path) -> float:
    """Return the bytes that the running daemon writes, scaled to a day.

    This needs real time, to include the file system's metadata and the pages that the kernel writes back
    because of their age.
    """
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
            for _ in range(
                2 + _WRITEBACKS
            ):  # the first two intervals include the start-up, and are not counted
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
    """Return the MiB written per day, the bytes stored per sample, and the size of ten years in GB."""
    # /tmp may be a RAM disk, on which the kernel counts no writes.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        sampling_bytes = _daemon_bytes_per_day(Path(scratch))
        clock = VirtualClock(epoch_seconds("2026-03-01T00:00Z"))
        sealing_bytes: list[int] = []
        writer = record_hours(write_job_site(Path(scratch, "job")), 24, clock, sealing_bytes)
        used_bytes = writer.store.used_bytes() if writer.store else 0
        writer.close(round(time.time() * 1000))
    return {
        "sampling_written_mib": sampling_bytes / 2**20,
        "sealing_written_mib": sum(sealing_bytes) / 2**20,
        "written_mib_a_day": (sampling_bytes + sum(sealing_bytes)) / 2**20,
        "stored_bytes_a_sample": used_bytes / (24 * 1800 * 12),
        "ten_years_gb": used_bytes * DAYS_IN_TEN_YEARS / 1e9,
    }
