"""Benchmark: the CPU time of central's commands with ten years stored, compared with one year.

The store has the web benchmark's one full gateway, and imported production by shift. Each command runs as a
user would run it, including its start-up, after a first run that fills the cache. A new record arrives before
each run.
"""

import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from central.plant.names import HOUR_S
from central.store.database import CentralStore
from config.times import epoch_seconds, iso_utc
from tools.bench.rig import N2OGW
from tools.bench.web import YEAR_HOURS, StoredPlant

_RUNS = 3
_SHIFT_HOURS = 8
_SETTINGS = """[central]
database = "central.db"
[plants]
plant00 = "plant.toml"
[alarms]
urls_file = "urls"
state_file = "alarms.json"
ignore = ["silent", "failure", "check", "warning", "level", "cross_check", "outage"]
"""


def _commands(end_s: float) -> dict[str, list[str]]:
    """Return the arguments of each command to be timed, by name."""
    year = time.gmtime(end_s - HOUR_S).tm_year
    source = ["--plant", "plant.toml", "--db", "central.db", "--gateway", "plant00"]
    day = ["--from", iso_utc(end_s - 48 * HOUR_S), "--to", iso_utc(end_s - 24 * HOUR_S)]
    rescale = ["rescale", "--channel", "n2o", "--factor", "1.01", "--why", "a benchmark", "--dry-run"]
    return {
        "calc": ["calc", "eu-ets", *source, "--year", str(year)],
        "summary": ["summary", *source, "--year", str(year)],
        "correct": ["central", "correct", *rescale, *day, *source],
        "status": ["central", "status"],
        "alarm_round": ["central", "alarms", "run", "--once"],
    }


def _cpu_seconds(arguments: list[str], folder: Path) -> float:
    """Run `n2ogw` and return its CPU time. Raise an error if it fails or rejects a record."""

    def children_cpu_s() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = children_cpu_s()
    environment = os.environ | {"CACHE_DIRECTORY": str(folder / "cache")}
    process = subprocess.run(
        [N2OGW, *arguments], cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    if process.returncode > 1 or "altered" in process.stdout or "unchecked" in process.stdout:
        raise RuntimeError(f"n2ogw {' '.join(arguments)} failed: {process.stderr or process.stdout}")
    return children_cpu_s() - before


def _time_commands(folder: Path, years: int, end_s: float) -> Iterator[tuple[str, float]]:
    """Fill a store with so many years, and yield each command's name and best CPU time in seconds."""
    (folder / "central.toml").write_text(_SETTINGS)
    (folder / "plant.toml").write_text('[plant]\nname = "Plant"\n[eu_ets]\nflow = "stack"\n')
    (folder / "urls").write_text("json://127.0.0.1:9\n")  # every alarm is ignored, so nothing is sent
    shifts = range(-years * YEAR_HOURS, -24, _SHIFT_HOURS)
    rows = (f"{iso_utc(end_s + hour * HOUR_S)},{14 * _SHIFT_HOURS}\n" for hour in shifts)
    (folder / "shifts.csv").write_text("time,acid\n" + "".join(rows))
    commands = _commands(end_s)
    plant = StoredPlant(0, years, end_s)
    with CentralStore(str(folder / "central.db")) as store:
        plant.store_records(store, keep_back=_RUNS * len(commands))
        production = ["production", "shifts.csv", "--gateway", "plant00", "--period-hours", str(_SHIFT_HOURS)]
        _cpu_seconds(["central", "import", *production], folder)
        yield "first_run", _cpu_seconds(commands["calc"], folder)
        for name, arguments in commands.items():
            seconds = []
            for _ in range(_RUNS):
                plant.store_next_record(store)
                seconds.append(_cpu_seconds(arguments, folder))
            yield name, min(seconds)


def measure() -> dict[str, float]:
    """Return each command's CPU time with one year stored, and the ratio of ten years to one."""
    # The data end with the last whole calendar year, because `status` and the alarms ignore future records.
    end_s = epoch_seconds(f"{time.gmtime().tm_year}-01-01T00:00:00Z")
    seconds_by_years = {}
    for years in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            seconds_by_years[years] = dict(_time_commands(Path(folder), years, end_s))
    results = {"first_run_of_ten_years_seconds": seconds_by_years[10].pop("first_run")}
    for name, seconds in seconds_by_years[10].items():
        results |= {
            f"{name}_one_year_seconds": seconds_by_years[1][name],
            f"{name}_ten_years_over_one": seconds / seconds_by_years[1][name],
        }
    return results
