"""One random plant, minute by minute across a New Year, and every route from its data to a result."""

import json

import numpy as np

from central.collecting.collector import Collector
from central.store.database import CentralStore
from config.times import epoch_seconds, iso_utc
from tests.central.collecting.senders import gateway_messages
from tests.central.hours.works import measured, n2ogw
from tests.support.rig import Rig

START_S, HOURS, NEW_YEAR = int(epoch_seconds("2025-12-30T12:00:00Z")), 72, 36
END_S = START_S + 3600 * HOURS
UNITS = {"n2o": "mg/Nm3", "stack_flow": "Nm3/h", "ammonia_flow": "t/h", "acid_production": "t/h"}
IDLE_T_PER_H = 0.2
PLANT = f'[plant]\nname = "Plant 1"\nidle_ammonia_t_per_h = {IDLE_T_PER_H}\n[eu_ets]\nflow = "stack"\n'
SITE = f"""
[gateway]
id = "plant1"
data_dir = "data"
sample_seconds = 60
[bus.rs485]
port = "port"
[device.analyser]
bus = "rs485"
address = 1
{"".join(measured(name, 4 * index, unit) for index, (name, unit) in enumerate(UNITS.items()))}
[operating]
channel = "ammonia_flow"
above = {IDLE_T_PER_H}
"""


class RandomPlant:
    """It trips once, its ammonia meter dies for some hours, its analyser has a gap and later reads low."""

    def __init__(self, seed):
        chance, minute = np.random.default_rng(seed), np.arange(60 * HOURS)
        hour, size = minute // 60, chance.uniform(0.6, 3)
        dead_from = chance.integers(22, 26)
        meter_is_dead = (hour >= dead_from) & (hour < dead_from + chance.integers(2, 7))
        load = np.where(meter_is_dead, chance.choice([0.4, 0.7, 1.0]), 1.0)
        usual = {"n2o": chance.uniform(150, 1500), "stack_flow": 50_000 * size * load}
        usual |= {"ammonia_flow": 4 * size * load, "acid_production": 14 * size * load}
        self.readings = {name: value * chance.normal(1, 0.01, HOURS)[hour] for name, value in usual.items()}

        trip_from = chance.integers(9 * 60, 11 * 60)
        self.running = (minute < trip_from) | (minute >= trip_from + chance.integers(70, 240))
        in_stop = {"n2o": 0.0, "stack_flow": chance.choice([0, 30_000 * size]), "acid_production": 0.0}
        for name, value in (in_stop | {"ammonia_flow": chance.uniform(0, 0.15)}).items():
            self.readings[name][~self.running] = value
        self.readings["ammonia_flow"][meter_is_dead] = 0.003
        self.readings["n2o"][hour == chance.integers(1, 7)] = np.nan
        self.low_from, self.low_until = chance.integers(32, 34), chance.choice([50, HOURS])
        self.readings["n2o"][(hour >= self.low_from) & (hour < self.low_until)] *= 0.5

    def hourly(self):
        """Each hour's operating share and its means over the running time, as in a correct hours file."""
        running = self.running.reshape(HOURS, 60)
        counted = running | ~running.any(axis=1, keepdims=True)
        means = {
            name: (v.reshape(HOURS, 60) * counted).sum(1) / counted.sum(1)
            for name, v in self.readings.items()
        }
        return running.mean(axis=1), means

    def n2o_t_by_year(self):
        """By Regulation 2018/2066: a missing N2O value is the year's mean plus two standard deviations."""
        share, means = self.hourly()
        tonnes = {}
        for year, rows in ((2025, slice(0, NEW_YEAR)), (2026, slice(NEW_YEAR, HOURS))):
            n2o, valid = means["n2o"][rows], means["n2o"][rows][share[rows] > 0]
            n2o = np.where(np.isnan(n2o), np.nanmean(valid) + 2 * np.nanstd(valid, ddof=1), n2o)
            tonnes[year] = float((n2o * means["stack_flow"][rows] * share[rows]).sum()) / 1e9
        return tonnes


def write_table(path, step_s, columns):
    lines = [",".join(["time", *columns])]
    for index, row in enumerate(zip(*columns.values(), strict=True)):
        cells = ("" if np.isnan(value) else repr(float(value)) for value in row)
        lines.append(",".join([iso_utc(START_S + step_s * index), *cells]))
    path.write_text("\n".join(lines))
    return path


def store_options(path):
    return "--db", path, "--gateway", "plant1"


def imported(path, *files, options=()):
    for file in files:
        n2ogw("central", "import", "hours", file, *store_options(path), *options)
    return store_options(path)


def through_the_gateway(plant, folder):
    def source(values):
        return lambda seconds: float(values[min(round((seconds - START_S) / 60), len(values) - 1)])

    sources = {name: source(values) for name, values in plant.readings.items()}
    rig = Rig(folder / "card", SITE, iso_utc(START_S), **sources).run(3600 * HOURS + 61).stop()
    with CentralStore(str(folder / "records.db")) as store:
        Collector(store, True).take(gateway_messages(rig), END_S)
    return store_options(folder / "records.db")


def routes(plant, folder):
    """By route, the options that name the source of the hours."""
    (folder / "plant.toml").write_text(PLANT)
    share, means = plant.hourly()
    partly = np.where((share > 0) & (share < 1), share, np.nan)
    hours = write_table(folder / "hours.csv", 3600, means | {"operating": partly})
    minutes = write_table(folder / "minutes.csv", 60, plant.readings)
    by_tag = [
        write_table(folder / f"{name}.csv", 60, {name: values}) for name, values in plant.readings.items()
    ]
    gateway = through_the_gateway(plant, folder)
    export = folder / "export.csv"
    export.write_text(n2ogw("central", "export", *gateway, "--method", "eu-ets").stdout)
    return {
        "gateway records": gateway,
        "hours file": ("--hours", hours),
        "minute file": ("--hours", minutes),
        "a minute file for each tag": tuple(arg for file in by_tag for arg in ("--hours", file)),
        "imported hours": imported(folder / "hours.db", hours),
        "imported minutes": imported(folder / "minutes.db", minutes),
        "imported minutes, as they are": imported(
            folder / "rows.db", minutes, options=("--period-minutes", 1)
        ),
        "export read back": ("--hours", export),
        "export imported": imported(folder / "export.db", export),
    }


def run_json(*arguments, expect=0):
    return json.loads(n2ogw(*arguments, "--json", expect=expect).stdout)
