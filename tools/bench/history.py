"""The CPU time of central's commands with ten years stored, over that with one.

The store is the web benchmark's one full gateway, with a production sheet by shift. Each command runs as a user
would run it, start-up included, after a first run that fills the cache. A new record arrives before each run.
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


def _cpu_seconds(words: list[str], folder: Path) -> float:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before, environment = used(), os.environ | {"CACHE_DIRECTORY": str(folder / "cache")}
    done = subprocess.run(
        [N2OGW, *words], cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode > 1 or "altered" in done.stdout or "unchecked" in done.stdout:
        raise RuntimeError(f"n2ogw {' '.join(words)} failed: {done.stderr or done.stdout}")
    return used() - before


def _measure(folder: Path, years: int, end_s: float) -> Iterator[tuple[str, float]]:
    (folder / "central.toml").write_text(_SETTINGS)
    (folder / "plant.toml").write_text('[plant]\nname = "Plant"\n[eu_ets]\nflow = "stack"\n')
    (folder / "urls").write_text("json://127.0.0.1:9\n")  # every alarm is ignored, so nothing is sent
    shifts = range(-years * YEAR_HOURS, -24, _SHIFT_HOURS)
    rows = (f"{iso_utc(end_s + hour * HOUR_S)},{14 * _SHIFT_HOURS}\n" for hour in shifts)
    (folder / "shifts.csv").write_text("time,acid\n" + "".join(rows))
    commands, plant = _commands(end_s), StoredPlant(0, years, end_s)
    with CentralStore(str(folder / "central.db")) as store:
        plant.store_records(store, keep_back=_RUNS * len(commands))
        production = ["production", "shifts.csv", "--gateway", "plant00", "--period-hours", str(_SHIFT_HOURS)]
        _cpu_seconds(["central", "import", *production], folder)
        yield "first_run", _cpu_seconds(commands["calc"], folder)
        for name, words in commands.items():
            seconds = []
            for _ in range(_RUNS):
                plant.store_next_record(store)
                seconds.append(_cpu_seconds(words, folder))
            yield name, min(seconds)


def measure() -> dict[str, float]:
    # The last whole calendar year, since `status` and the alarms pass over records from the future.
    end_s = epoch_seconds(f"{time.gmtime().tm_year}-01-01T00:00:00Z")
    found = {}
    for years in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            found[years] = dict(_measure(Path(folder), years, end_s))
    figures = {"first_run_of_ten_years_seconds": found[10].pop("first_run")}
    for name, seconds in found[10].items():
        figures |= {
            f"{name}_one_year_seconds": found[1][name],
            f"{name}_ten_years_over_one": seconds / found[1][name],
        }
    return figures
