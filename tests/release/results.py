"""Freezes a checkout's results: `python results.py > FIXTURE/results.json`, with it on PYTHONPATH.

Run it once for each release. Results that have been committed are never written again. Each plant goes through
`n2ogw calc` as a plant file and an hours file, so nothing here depends on how the calculation is built.
"""

import hashlib
import json
import re
import tempfile
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from tests.truth.faults import Fault, fail_abatement, spoil
from tests.truth.plant import FEW, MANY, PER_HOUR, START, Plant
from tools.cli import main

_EXAMPLE_RUNS = (
    "eu-ets",
    "eu-ets --year 2012",
    "am0034",
    "am0034 --from 2012-01-01 --to 2012-04-01",
    "am0051",
    "am0051 --from 2012-01-01 --to 2012-04-01",
)
_DAYS = 60
# Name: seed, instruments, the day on which the project campaign starts, and faults.
_SIMULATED = {
    "fault-free 1": (1, FEW, 10, []),
    "fault-free 2": (2, MANY, 10, []),
    "fault-free 3": (3, MANY, 52, []),
    "fault-free 4": (4, FEW, 30, []),
    "fault-free 5": (5, MANY, 30, []),
    "analyser low": (6, MANY, 10, [Fault("n2o", "scaled", 35, 10, 0.7)]),
    "analyser low to the end": (7, FEW, 10, [Fault("n2o", "scaled", 45, 15, 0.5)]),
    "analyser high in the baseline": (8, MANY, 52, [Fault("n2o", "scaled", 35, 10, 1.3)]),
    "analyser dead": (9, FEW, 10, [Fault("n2o", "dead", 40, 6)]),
    "analyser stuck": (10, MANY, 10, [Fault("n2o", "stuck", 38, 4)]),
    "analyser draws air": (11, MANY, 10, [Fault("n2o", "drawing_air", 45, 12, 0.7)]),
    "analyser spikes": (12, FEW, 10, [Fault("n2o", "spiking", 33, 7, 3)]),
    "abatement fails": (13, FEW, 10, [Fault("n2o", "abatement_fails", 40, 0.5)]),
    "stack flow low": (14, FEW, 10, [Fault("stack_flow", "scaled", 32, 20, 0.7)]),
    "stack flow dead": (15, FEW, 10, [Fault("stack_flow", "dead", 42, 3)]),
    "ammonia meter zero": (16, MANY, 10, [Fault("ammonia_flow", "zero", 33, 2)]),
    "ammonia meter dead": (17, FEW, 10, [Fault("ammonia_flow", "dead", 36, 5)]),
    "acid meter high": (18, FEW, 10, [Fault("acid_production", "scaled", 31, 9, 1.3)]),
    "oxygen out of range": (19, MANY, 10, [Fault("o2", "out_of_range", 44, 1, 1)]),
    "two faults": (20, MANY, 10, [Fault("air_primary", "dead", 31, 3), Fault("n2o_primary", "scaled", 48, 8, 1.3)]),
}  # fmt: skip
PLANTS = ("example", *_SIMULATED)
FINDING_KEYS = ("severity", "code", "instrument", "start", "end", "hours", "n2o_t_at_stake")
_TEXTS_TO_KEEP = ("name", "campaign", "start", "end", "missing")
_NO_FIGURES = ("findings", "choices", "inputs", "understood", "report")


def write_inputs(plant_name, folder):
    """Write plant.toml and hours.csv. Return their digest, and the words of each `calc` to run on them."""
    if plant_name == "example":
        _n2ogw("example", folder)
        runs = list(_EXAMPLE_RUNS)
    else:
        seed, names, project_day, faults = _SIMULATED[plant_name]
        plant = Plant(seed, _DAYS, (0, project_day), names)
        fail_abatement(plant, faults)
        (folder / "hours.csv").write_text(_hours_file(plant, spoil(plant, faults)))
        lines = [f"{key} = {_toml(value)}\n" for key, value in plant.file().items()]
        (folder / "plant.toml").write_text("".join(lines))
        runs = list(plant.methods())
    # The example's comments, and its choice of a GWP that is the same in its years, came after the release.
    settings = re.sub(rb"gwp_by_year = true  # .*\n|  # .*", b"", (folder / "plant.toml").read_bytes())
    content = settings + (folder / "hours.csv").read_bytes()
    return hashlib.sha256(content).hexdigest()[:16], runs


def calc(run, folder):
    """Return the JSON of `n2ogw calc` on the folder's files."""
    files = ("--plant", folder / "plant.toml", "--hours", folder / "hours.csv")
    return json.loads(_n2ogw("calc", *run.split(), *files, "--json"))


def _n2ogw(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def _hours_file(plant, readings):
    """Return hourly rows as a historian gives them: the ammonia meter alone says when the plant runs."""
    running = ~(readings["ammonia_flow"] <= 0.125 * plant.ammonia_t_per_h).reshape(-1, PER_HOUR)
    counted = running | ~running.any(axis=1, keepdims=True)
    columns = {"operating": running.mean(axis=1)}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an hour with no sample
        for name, values in readings.items():
            samples = np.where(counted, values.reshape(-1, PER_HOUR), np.nan)
            is_valid = np.isfinite(samples).sum(axis=1) >= 0.8 * counted.sum(axis=1)
            columns[name] = np.where(is_valid, np.nanmean(samples, axis=1), np.nan)
            if name == "n2o":
                columns["n2o_min"] = np.nanmin(samples, axis=1)
                columns["n2o_max"] = np.nanmax(samples, axis=1)
                columns["n2o_sd"] = np.nanstd(samples, axis=1, ddof=1).round(6)
    lines = [",".join(["time", *columns])]
    for hour, row in enumerate(zip(*columns.values(), strict=True)):
        # Six digits, so that the last bit of another processor's arithmetic does not change the file.
        cells = [f"{value:.6g}".replace("nan", "") for value in row]
        lines.append(",".join([(START + timedelta(hours=hour)).isoformat(), *cells]))
    return "\n".join(lines) + "\n"


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, datetime):
        return value.isoformat()
    return json.dumps(_figures(value))


def _figures(value):
    """Return the value without its wording, and with ten digits of each number."""
    if isinstance(value, dict):
        return {key: _figures(item) for key, item in value.items() if _is_frozen(key, item)}
    if isinstance(value, list):
        return [_figures(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def _is_frozen(key, value):
    return key not in _NO_FIGURES and (key in _TEXTS_TO_KEEP or not isinstance(value, str))


def _frozen_plant(plant_name):
    with tempfile.TemporaryDirectory() as scratch:
        digest, runs = write_inputs(plant_name, Path(scratch))
        results = {run: calc(run, Path(scratch)) for run in runs}
    frozen = {}
    for run, result in results.items():
        findings = [[finding[key] for key in FINDING_KEYS] for finding in result["findings"]]
        frozen[run] = {"figures": _figures(result), "findings": _figures(findings)}
    return {"inputs": digest, "runs": frozen}


if __name__ == "__main__":
    plants = [f'"{name}":{json.dumps(_frozen_plant(name), separators=(",", ":"))}' for name in PLANTS]
    print("{\n" + ",\n".join(plants) + "\n}")
