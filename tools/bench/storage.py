"""A day of the job on a virtual clock, with real commits and syncs: what is written, and what is kept."""

import struct
import tempfile
import time
from pathlib import Path

from buffer.frames import Settings
from config.loader import load_site
from config.times import epoch_seconds
from drivers.clock import VirtualClock
from gateway.recording.keeper import Keeper
from tools.bench.rig import counter, write_job_site
from tools.simulator.sources import Plant

DAYS_IN_TEN_YEARS = 3653


def record_hours(site_file: Path, hours: int, clock: VirtualClock) -> Keeper:
    """Noisy floats from the simulated plant. The keeper is left open."""
    settings = Settings.of(load_site(site_file))
    keeper, plant, channels = Keeper(settings, clock), Plant(clock.monotonic), settings.site.channel
    for _ in range(hours * 1800 + 1):
        time_ms = round(clock.wall() * 1000)
        values = b"".join(struct.pack(">f", plant(name, channel)) for name, channel in channels.items())
        keeper.add_frame(settings.pack(time_ms, values, [0] * len(channels), 0), settings)
        keeper.flush(time_ms)
        clock.sleep(2)
    return keeper


def measure() -> dict[str, float]:
    # Not in /tmp, which may be memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        site_file, clock = (
            write_job_site(Path(scratch, "job")),
            VirtualClock(epoch_seconds("2026-03-01T00:00Z")),
        )
        written = counter("self", "io", "write_bytes")
        keeper = record_hours(site_file, 24, clock)
        written = counter("self", "io", "write_bytes") - written
        used_bytes = keeper.store.used_bytes() if keeper.store else 0
        keeper.close(round(time.time() * 1000))
    return {
        "written_mib_a_day": written / 2**20,
        "stored_bytes_a_sample": used_bytes / (24 * 1800 * 12),
        "ten_years_gb": used_bytes * DAYS_IN_TEN_YEARS / 1e9,
    }
