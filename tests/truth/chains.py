"""Two ways from the readings to a calculation's hours: the real chain, and a historian's hourly rows."""

import warnings

import numpy as np

from central.collecting.collector import Collector
from central.hours.from_store import load_stored_hours
from central.hours.values import Hours
from central.plant.names import UNITS
from central.store.database import CentralStore
from config.times import iso_utc
from tests.support.rig import Rig
from tests.truth.plant import PER_HOUR, START

_RUNNING_SHARE = 0.125  # of the usual ammonia, as in the example site


def hourly_rows(plant, readings, operating=True):
    """The ammonia meter alone says when the plant runs. An hour is valid with 80 % of its samples."""
    running = ~(readings["ammonia_flow"] <= _RUNNING_SHARE * plant.ammonia_t_per_h).reshape(-1, PER_HOUR)
    if "air_only" in plant.traits and "o2" in plant.names:  # `operating` follows the compressor
        running |= plant.blown.reshape(-1, PER_HOUR).all(axis=1, keepdims=True)
    share = running.mean(axis=1)
    counted = running | (share == 0)[:, None] | (not operating)
    columns, extras = {"operating": share} if operating else {}, {"lowest": {}, "highest": {}, "spread": {}}
    extras["while_stopped"] = {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an hour with no sample
        for name, values in readings.items():
            samples = np.where(counted, values.reshape(-1, PER_HOUR), np.nan)
            is_valid = (~np.isnan(samples)).sum(axis=1) >= 0.8 * counted.sum(axis=1)
            columns[name] = np.where(is_valid, np.nanmean(samples, axis=1), np.nan)
            extras["lowest"][name], extras["highest"][name] = (
                np.nanmin(samples, axis=1),
                np.nanmax(samples, axis=1),
            )
            extras["spread"][name] = np.nanstd(samples, axis=1, ddof=1)
            extras["while_stopped"][name] = np.nanmean(
                np.where(running, np.nan, values.reshape(-1, PER_HOUR)), axis=1
            )
    return Hours(int(START.timestamp()) + 3600 * np.arange(len(share)), columns, **extras)


def _site(plant, tops):
    channels = "".join(
        f'{name} = {{ device = "dcs", table = "holding", register = {2 * n}, type = "float32", '
        f'order = "ABCD", unit = "{UNITS[name]}", measuring_range = [0, {tops[name]}] }}\n'
        for n, name in enumerate(plant.names)
    )
    return f"""
[gateway]
id = "plant1"
data_dir = "data"
sample_seconds = {3600 // PER_HOUR}

[mqtt]
host = "127.0.0.1"

[bus.rs485]
port = "port"

[device.dcs]
bus = "rs485"
address = 1

[operating]
channel = "ammonia_flow"
above = {_RUNNING_SHARE * plant.ammonia_t_per_h}

[channel]
{channels}"""


def through_the_gateway(plant, readings, folder):
    """Send the readings through Modbus, the gateway and the collector. Return a loader of the hours."""

    def source(values):
        return lambda seconds: values[
            min(round((seconds - START.timestamp()) * PER_HOUR / 3600), len(values) - 1)
        ]

    sources = {name: source(values.tolist()) for name, values in readings.items()}
    rig = Rig(folder, _site(plant, plant.tops), iso_utc(START.timestamp()), **sources)
    rig.run(86_400 * plant.gauze_days[1] - 3600)  # the plant is stopped for new gauzes
    rig.gateway.reconfigure(rig.rewrite(_site(plant, plant.tops | {"n2o": plant.abated_top})))
    rig.run(86_400 * (plant.days - plant.gauze_days[1]) + 3601)
    database, outbox = str(folder / "central.db"), rig.gateway.outbox
    with CentralStore(database) as store:
        collector = Collector(store, True)
        while messages := outbox.take(rig.clock.elapsed_seconds):
            collector.take([(message.topic, message.payload) for message in messages], rig.true_seconds)
            for message in messages:
                outbox.accepted(message, rig.clock.elapsed_seconds)
    rig.stop()
    end_s = START.timestamp() + 86_400 * plant.days
    return lambda file, method: load_stored_hours(database, "plant1", file, method, end_s=end_s)
