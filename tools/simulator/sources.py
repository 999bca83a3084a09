"""The sources of the simulator's values: a fictitious nitric acid plant, or a logged file.

Each source is called with a channel's name and settings, and returns that channel's present value.
"""

import contextlib
import math
import random
from bisect import bisect_right
from collections.abc import Callable

from config.site import Channel, Site
from config.units import conversion
from drivers.tables import Table
from gateway.evidence.replay import channel_columns

# A plant that makes about 335 t of acid a day and has a secondary catalyst. For each quantity: its mean,
# its unit, the standard deviation of its noise, and its relative change per relative change of the load.
_QUANTITIES = {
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
    """A plant whose load varies slowly, with random noise on each instrument. `seconds` is its clock.

    A channel is recognised by its `point` or its name. Any other channel varies around the middle of its
    range.
    """

    def __init__(self, seconds: Callable[[], float], seed: int = 0) -> None:
        self.is_too_hot = False  # the oxidation temperature is too high
        self.is_unabated = False  # the abatement has failed
        self.is_clogged = False  # the pitot tube is clogged
        self._seconds = seconds
        self._random = random.Random(seed)

    def __call__(self, name: str, channel: Channel) -> float:
        if channel.type == "bit":
            return 1.0
        low, high = channel.measuring_range or channel.loop_range or (0.0, 200.0)
        quantity = channel.point if channel.point in _QUANTITIES else name.removesuffix("_ppm")
        if self.is_unabated and quantity == "n2o":
            quantity = "n2o_primary"
        level, unit, noise, load_response = _QUANTITIES.get(
            quantity, ((low + high) / 2, channel.unit, (high - low) / 200, 1.0)
        )
        load_change = 0.012 * math.sin(self._seconds() / 2900) + 0.004 * math.sin(self._seconds() / 410)
        value = self._random.gauss(level * (1 + load_response * load_change), abs(noise))
        if self.is_too_hot and quantity == "oxidation_temperature":
            value += _EXCURSION_KELVIN
        if self.is_clogged and quantity == "stack_dp":
            value *= _CLOGGED_SHARE
        with contextlib.suppress(ValueError):  # the channel's unit may not be convertible
            return conversion(unit, channel.unit).apply(value)
        return value


class LoggedFile:
    """Plays back a logged file in time order. Each row's values apply until the time of the next row.

    A missing value is NaN, and so is every value after the end of the file.
    """

    def __init__(self, table: Table, site: Site, elapsed_seconds: Callable[[], float] | None) -> None:
        """`elapsed_seconds` gives the time since playback began. With None, each read takes the next row."""
        self._columns = {name: table.numbers(column) for name, column in channel_columns(table, site).items()}
        self._elapsed_seconds = elapsed_seconds
        times = table.times()
        self._rows_by_time = sorted(range(len(times)), key=times.__getitem__)
        self._row_offsets_seconds = [times[row] - times[self._rows_by_time[0]] for row in self._rows_by_time]
        self._read_counts = dict.fromkeys(self._columns, 0)

    def __call__(self, name: str, channel: Channel) -> float:
        if name not in self._columns or not self._rows_by_time:
            return math.nan
        row_count = len(self._rows_by_time)
        if self._elapsed_seconds is None:
            index = self._read_counts[name]
            self._read_counts[name] += 1
            if index >= row_count:
                return math.nan
        else:
            elapsed_seconds = self._elapsed_seconds()
            last_row_seconds = self._row_offsets_seconds[-1]
            # The last row applies for the mean time between rows, and for at least one second.
            mean_step_seconds = last_row_seconds / max(row_count - 1, 1)
            if elapsed_seconds >= last_row_seconds + max(mean_step_seconds, 1):
                return math.nan
            index = max(bisect_right(self._row_offsets_seconds, elapsed_seconds) - 1, 0)
        return self._columns[name][self._rows_by_time[index]]
