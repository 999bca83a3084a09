"""Where simulated values come from: a made-up nitric acid plant, or a logged file."""

import contextlib
import math
import random
from bisect import bisect_right
from collections.abc import Callable

from config.site import Channel, Site
from config.units import conversion
from drivers.tables import Table
from gateway.evidence.replay import channel_columns

# A plant of about 335 t of acid a day with a secondary catalyst: level, unit, noise, share of the load swing.
_PLANT = {
    "n2o": (300.0, "ppm", 2.0, 1.5),
    "n2o_primary": (1500.0, "ppm", 8.0, 1.0),
    "o2": (3.0, "%", 0.03, -1.0),
    "h2o": (0.6, "%", 0.01, 0.0),
    "stack_dp": (159.0, "Pa", 2.0, 2.0),
    "stack_temperature": (120.0, "°C", 0.3, 0.1),
    "stack_pressure": (101.4, "kPa", 0.03, 0.0),
    "stack_flow": (45_000.0, "Nm3/h", 250.0, 1.0),
    "oxidation_temperature": (888.0, "°C", 0.8, 0.2),
    "oxidation_pressure": (400.0, "kPa", 1.0, 0.5),
    "ammonia_flow": (3.95, "t/h", 0.015, 1.0),
    "acid_production": (13.9, "t/h", 0.08, 1.0),
    "air_primary": (45_500.0, "Nm3/h", 200.0, 1.0),
    "air_secondary": (9_000.0, "Nm3/h", 60.0, 1.0),
    "air_seal": (400.0, "Nm3/h", 5.0, 0.0),
}
_EXCURSION_KELVIN = 30.0
_CLOGGED_SHARE = 0.15  # of the pitot tube's pressure difference


class SimulatedPlant:
    """Knows a channel by its name; any other wanders about the middle of its range."""

    def __init__(self, seconds: Callable[[], float], seed: int = 0) -> None:
        self.is_too_hot = self.is_unabated = self.is_clogged = False
        self._seconds, self._random = seconds, random.Random(seed)

    def __call__(self, name: str, channel: Channel) -> float:
        if channel.type == "bit":
            return 1.0
        low, high = channel.measuring_range or channel.loop_range or (0.0, 200.0)
        known = channel.point if channel.point in _PLANT else name.removesuffix("_ppm")
        if self.is_unabated and known == "n2o":
            known = "n2o_primary"
        level, unit, noise, response = _PLANT.get(
            known, ((low + high) / 2, channel.unit, (high - low) / 200, 1.0)
        )
        swing = 0.012 * math.sin(self._seconds() / 2900) + 0.004 * math.sin(self._seconds() / 410)
        value = self._random.gauss(level * (1 + response * swing), abs(noise))
        if self.is_too_hot and known == "oxidation_temperature":
            value += _EXCURSION_KELVIN
        if self.is_clogged and known == "stack_dp":
            value *= _CLOGGED_SHARE
        with contextlib.suppress(ValueError):
            return conversion(unit, channel.unit).apply(value)
        return value


class LoggedFile:
    """Each row holds until the next. A missing value, and anything after the last row, is NaN."""

    def __init__(self, table: Table, site: Site, elapsed_seconds: Callable[[], float] | None) -> None:
        """With no `elapsed_seconds`, each reading of a channel takes its next row."""
        self._columns = {name: table.numbers(column) for name, column in channel_columns(table, site).items()}
        self._elapsed_seconds = elapsed_seconds
        times = table.times()
        self._order = sorted(range(len(times)), key=times.__getitem__)
        self._offsets = [times[row] - times[self._order[0]] for row in self._order]
        self._readings = dict.fromkeys(self._columns, 0)

    def __call__(self, name: str, channel: Channel) -> float:
        if name not in self._columns or not self._order:
            return math.nan
        if self._elapsed_seconds is None:
            index = self._readings[name]
            self._readings[name] += 1
        else:
            elapsed, last = self._elapsed_seconds(), self._offsets[-1]
            ended = elapsed >= last + max(last / max(len(self._order) - 1, 1), 1)
            index = len(self._order) if ended else max(bisect_right(self._offsets, elapsed) - 1, 0)
        return self._columns[name][self._order[index]] if index < len(self._order) else math.nan
