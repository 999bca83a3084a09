"""Decides whether the plant is running. Averaging, the declared shutdown, alarms and `status` all use it.

`signal_states` applies the averaging rule. Only the operating signals, which `[operating]` in the site file
lists, can show that the plant is stopped, and one signal that shows it running overrides the others.
`channels_showing_running` adds what the other instruments show. They can only show that the plant is running,
so they never lower a mean.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from config.site import Plausibility, Site
from config.units import conversion
from drivers.quality import FIRST_EXCLUDED, Quality

O2_NAMES = "(.*_)?o2(_.*)?"  # the pattern of the channels that measure oxygen
Threshold = tuple[int, float]  # a channel's position, and a level in that channel's unit


class SampleReadings(Protocol):
    """The part of a sample that this module needs."""

    @property
    def values(self) -> Sequence[float]: ...
    @property
    def qualities(self) -> Sequence[int]: ...
    @property
    def bounds(self) -> Mapping[int, float]: ...
    @property
    def stopped(self) -> bool: ...


class SignalStates(NamedTuple):
    """The positions of the operating signals that show the plant running, and that show it stopped."""

    running: list[int]
    stopped: list[int]


class OperatingSignals:
    """Evaluates a site's operating signals, and its other instruments, for one sample at a time."""

    def __init__(self, site: Site, units: Mapping[str, str], tops: Sequence[float], rules: int) -> None:
        """`tops` are the upper ends of the measured channels' ranges, or infinity if there is no range."""
        self._names = list(site.all_channels)
        self._units = units
        self._rules = rules
        self._limits = site.plausibility or Plausibility()
        self.signals: list[tuple[int, float, float]] = []  # position, running above, faulty below
        thresholds = site.operating.signal_thresholds if site.operating else {}
        for name, running_above in thresholds.items():
            position = self._names.index(name)
            has_range = position < len(tops) and tops[position] < math.inf
            faulty_below = -math.inf
            if rules > 1 and not has_range:
                # A value far below zero is a fault of the meter, and not a stopped plant.
                faulty_below = min(running_above, 0) - max(abs(running_above), 1)
            self.signals.append((position, running_above, faulty_below))

    def signal_states(
        self, values: Sequence[float], qualities: Sequence[int], bounds: Mapping[int, float]
    ) -> SignalStates:
        """Return which operating signals show the plant running, and which show it stopped.

        An excluded signal shows neither, unless it is over range with a lower bound above its threshold.
        """
        running, stopped = [], []
        for position, running_above, faulty_below in self.signals:
            quality, value = qualities[position], values[position]
            if quality < FIRST_EXCLUDED and value <= running_above:
                if value > faulty_below and (self._rules == 1 or quality < Quality.CAPPED_LOW):
                    stopped.append(position)
            elif quality < FIRST_EXCLUDED or bounds.get(position, running_above) > running_above:
                running.append(position)
        return SignalStates(running, stopped)

    def channels_showing_running(
        self, sample: SampleReadings, unmasked: SampleReadings, frozen_denies: bool = True
    ) -> list[int]:
        """Return the positions of the channels that show the plant running.

        `unmasked` is the same sample as it would be without maintenance mode. An instrument in maintenance
        can show that the plant runs. It cannot show the opposite, as it may be reading ambient air or zero.

        A frozen value is normal in a stopped plant, so for alarms it counts as a reading that contradicts the
        other instruments. Pass `frozen_denies=False` where the operating hours depend on the answer.
        """
        running = self.signal_states(unmasked.values, unmasked.qualities, unmasked.bounds).running
        if not running:
            running = _channels_above(self._process_thresholds, unmasked)
        if running:
            return running
        flows = _channels_above(self._flow_thresholds, unmasked)[:1]
        n2o = _channels_above(self.n2o, unmasked)[:1]
        # Air also flows during a purge, and N2O can remain in a closed line. So flow alone, or N2O alone, is
        # enough only if the sample is not marked as stopped and the other quantity has no reading.
        if flows and not n2o and (sample.stopped or _has_reading(self.n2o, sample, frozen_denies)):
            return []
        if (
            n2o
            and not flows
            and (sample.stopped or _has_reading(self._flow_thresholds, sample, frozen_denies))
        ):
            return []
        return flows + n2o

    def may_be_test_gas(self, sample: SampleReadings, unmasked: SampleReadings) -> bool:
        """Return whether only an analyser in maintenance shows the plant running, while no meter does."""
        is_in_maintenance = bool(_channels_above(self.n2o, unmasked)) and not _channels_above(
            self.n2o, sample
        )
        return is_in_maintenance and not self.channels_showing_running(unmasked, unmasked)

    def may_be_making_acid(self, sample: SampleReadings) -> bool:
        """Return whether the plant may be running, for use when the analyser's reading is suspect.

        At a site with no operating signal and no process instrument, the flow meters decide alone.
        """
        if self.signals or self._process_thresholds:
            return bool(self.channels_showing_running(sample, sample))
        return not sample.stopped and (
            not self._flow_thresholds or bool(_channels_above(self._flow_thresholds, sample))
        )

    def describe(self, positions: Sequence[int], sample: SampleReadings) -> str:
        """Return the readings at the first two positions as text, for a message."""
        readings = [(self._names[position], sample.values[position]) for position in positions[:2]]
        return " and ".join(f"{name} reads {value:.5g} {self._units[name]}" for name, value in readings)

    def thresholds(self, pattern: str, level: float, unit: str) -> list[Threshold]:
        """Return `level`, converted from `unit`, for each channel whose name matches `pattern`.

        Channels that measure another quantity are left out.
        """
        thresholds = []
        for position, name in enumerate(self._names):
            if re.fullmatch(pattern, name.casefold()):
                try:
                    thresholds.append((position, conversion(unit, self._units[name]).apply(level)))
                except ValueError:
                    continue  # another quantity, such as N2O's mass flow
        return thresholds

    @cached_property
    def n2o(self) -> list[Threshold]:
        """The levels above which the N2O analysers suggest a running plant."""
        return self.thresholds("n2o.*", self._limits.n2o_ppm, "ppm")

    @cached_property
    def _flow_thresholds(self) -> list[Threshold]:
        """The levels above which the gas flows, other than ammonia, suggest a running plant."""
        return self.thresholds("(?!ammonia).*", self._limits.flow_nm3_per_h, "Nm3/h")

    @cached_property
    def _process_thresholds(self) -> list[Threshold]:
        """The levels of acid production, ammonia flow and gauze temperature that show a running plant."""
        return [
            *self.thresholds("acid_production", self._limits.acid_t_per_h, "t/h"),
            *self.thresholds("ammonia_flow", self._limits.ammonia_t_per_h, "t/h"),
            *self.thresholds("oxidation_temperature", self._limits.gauze_celsius, "°C"),
        ]


def _channels_above(thresholds: list[Threshold], sample: SampleReadings) -> list[int]:
    """Return the positions of the channels that are above their threshold, and are valid or over range."""
    return [
        position
        for position, level in thresholds
        if sample.values[position] > level
        and (sample.qualities[position] < FIRST_EXCLUDED or position in sample.bounds)
    ]


def _has_reading(thresholds: list[Threshold], sample: SampleReadings, frozen_counts: bool) -> bool:
    """Return whether one of these channels has a reading. An under-range one is normal in a stopped plant."""
    worst_quality = Quality.FROZEN if frozen_counts else Quality.OVER_RANGE
    return any(sample.qualities[position] <= worst_quality for position, _ in thresholds)
