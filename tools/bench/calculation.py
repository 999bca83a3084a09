"""How long a calculation takes, from files to JSON, against parsing the hours with the csv module."""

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
# The table reader takes dates from 1970 to 2099, so ten times the rows are 130 years against 13.
FIRST_YEAR, MOST_YEARS = 1970, 130


def _parse_with_csv(hours_file: Path) -> None:
    """The yardstick keeps nothing and reads no time, which makes it as quick as it can be."""
    with hours_file.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            [float(cell) for cell in row[1:] if cell]


def _calculate(method: Method, plant_file: Path, hours_file: Path, times: int = 1) -> None:
    for _ in range(times):
        plant = load_plant(plant_file)
        msgspec.json.encode(calculate(method, plant, load_hours(hours_file, plant, method)).result)


def _least_seconds(*works: Callable[[], None]) -> list[float]:
    """Processor time, the best of three, taken in turn: imports and a busy spell then skew no ratio."""
    least = [math.inf] * len(works)
    for _ in range(3):
        for index, work in enumerate(works):
            start = time.process_time()
            work()
            least[index] = min(least[index], time.process_time() - start)
    return least


def measure() -> dict[str, float]:
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        usual = write_example(Path(folder, "usual"), YEARS)
        short = write_example(Path(folder, "short"), MOST_YEARS // 10, FIRST_YEAR)
        tenfold = write_example(Path(folder, "tenfold"), MOST_YEARS, FIRST_YEAR)
        for method in FOLDERS:
            name, run = method.replace("-", "_"), partial(_calculate, method)
            csv_s, usual_s = _least_seconds(partial(_parse_with_csv, usual[1]), partial(run, *usual))
            # The short file is run ten times over, so that both timings last about as long.
            ten_short_s, tenfold_s = _least_seconds(partial(run, *short, times=10), partial(run, *tenfold))
            figures[f"{name}_seconds"] = usual_s
            figures[f"{name}_times_csv"] = usual_s / csv_s
            figures[f"{name}_tenfold_ratio"] = 10 * tenfold_s / ten_short_s
    return figures
