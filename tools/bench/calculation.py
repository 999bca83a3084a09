"""Benchmark: the CPU time of a calculation, from files to JSON, compared with parsing the hours as CSV."""

import csv
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from central.calculating.calculate import calculate
from central.hours.from_file import load_hours
from central.methodologies import FOLDERS, Method
from central.plant.example import write_example
from central.plant.file import load_plant

YEARS = 21
# The table reader takes dates from 1970 to 2099, so the tenfold test compares 130 years with 13.
FIRST_YEAR, MOST_YEARS = 1970, 130


def _parse_with_csv(hours_file: Path) -> None:
    """The reference task. It stores nothing and parses no times, so it is as quick as possible."""
    with hours_file.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            [float(cell) for cell in row[1:] if cell]


def _calculate(method: Method, plant_file: Path, hours_file: Path, times: int = 1) -> None:
    for _ in range(times):
        plant = load_plant(plant_file)
        msgspec.json.encode(calculate(method, plant, load_hours(hours_file, plant, method)).result)


def _best_cpu_seconds(*tasks: Callable[[], None]) -> list[float]:
    """Return each task's best CPU time of three. Tasks alternate, so that load or imports skew no ratio."""
    least = [math.inf] * len(tasks)
    for _ in range(3):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task()
            least[index] = min(least[index], time.process_time() - start)
    return least


def measure() -> dict[str, float]:
    """Return each methodology's time, its ratio to the reference, and its growth with ten times the rows."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        usual = write_example(Path(folder, "usual"), YEARS)
        short = write_example(Path(folder, "short"), MOST_YEARS // 10, FIRST_YEAR)
        tenfold = write_example(Path(folder, "tenfold"), MOST_YEARS, FIRST_YEAR)
        for method in FOLDERS:
            name = method.replace("-", "_")
            run = partial(_calculate, method)
            csv_s, usual_s = _best_cpu_seconds(partial(_parse_with_csv, usual[1]), partial(run, *usual))
            # The short file is run ten times over, so that both timings last about as long.
            ten_short_s, tenfold_s = _best_cpu_seconds(partial(run, *short, times=10), partial(run, *tenfold))
            results[f"{name}_seconds"] = usual_s
            results[f"{name}_times_csv"] = usual_s / csv_s
            results[f"{name}_tenfold_ratio"] = 10 * tenfold_s / ten_short_s
    return results
