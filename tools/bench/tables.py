"""Benchmark: the CPU time of `replay` compared with parsing its file as CSV, and how its memory grows."""

import csv
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from config.times import iso_utc

CHANNELS, SAMPLE_SECONDS, DAYS = 12, 2, 10
_START_S = 1_772_323_200
_CHANNEL = """
[channel.c{0}]
device = "d"
table = "input"
register = {0}0
type = "float32"
order = "ABCD"
unit = "ppm"
measuring_range = [0, 400]
"""
# The child reports its own peak memory, because the peak in the parent's rusage starts at the parent's size.
_MEASURED_COMMAND = """
import sys, time
from tools.cli import main
if not main(standalone_mode=False):
    print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
"""
_SITE = (
    '[gateway]\nid = "bench"\ndata_dir = "data"\n[bus.b]\nport = "none"\n[device.d]\nbus = "b"\naddress = 1\n'
    + "".join(_CHANNEL.format(number) for number in range(1, CHANNELS + 1))
)


def _write_log(path: Path, days: int) -> Path:
    """Write a CSV file with so many days of noisy samples."""
    generator = random.Random(1)
    noise = [",".join(f"{generator.gauss(300, 2):.3f}" for _ in range(CHANNELS)) for _ in range(5003)]
    with path.open("w") as file:
        file.write("time," + ",".join(f"c{number}" for number in range(1, CHANNELS + 1)) + "\n")
        for row in range(days * 86_400 // SAMPLE_SECONDS):
            file.write(f"{iso_utc(_START_S + row * SAMPLE_SECONDS)},{noise[row % len(noise)]}\n")
    return path


def _csv_seconds(path: Path) -> float:
    """Time the reference task. It stores nothing and parses no times, so it is as quick as possible."""
    start = time.process_time()
    with path.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            [float(cell) for cell in row[1:]]
    return time.process_time() - start


def _replay(site_file: Path, path: Path) -> tuple[float, float]:
    """Return the command's CPU time in seconds, including start-up, and its peak memory in MiB."""
    command = [sys.executable, "-c", _MEASURED_COMMAND, "replay", "-c", str(site_file), str(path)]
    process = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=True)
    seconds, peak_kib = process.stderr.split()[-2:]
    return float(seconds), int(peak_kib) / 1024


def measure() -> dict[str, float]:
    """Return the time and peak memory of `replay`, and their ratios to the reference and to a short file."""
    with tempfile.TemporaryDirectory() as folder:
        site_file = Path(folder, "site.toml")
        site_file.write_text(_SITE)
        short = _write_log(Path(folder, "short.csv"), DAYS // 10)
        tenfold = _write_log(Path(folder, "long.csv"), DAYS)
        # The two alternate and the best of three counts, so that a period of load does not skew the ratio.
        rounds = [(_csv_seconds(tenfold), *_replay(site_file, tenfold)) for _ in range(3)]
        csv_s, replay_s, peak_mib = map(min, zip(*rounds, strict=True))
        return {
            "replay_seconds": replay_s,
            "replay_over_csv": replay_s / csv_s,
            "replay_peak_mib": peak_mib,
            "replay_tenfold_memory": peak_mib / _replay(site_file, short)[1],
        }
