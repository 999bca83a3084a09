"""Decides whether the plant is running. Averaging, the declared shutdown, alarms and `status` all ask here.

`vote` is the averaging rule: only the signals of `[operating]` can stop the plant, and one that shows it running
wins. `evidence` adds what the other instruments show. It can only ever say "running", so it never lowers a mean.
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
    """The positions of the operating signals that show the plant running, and of those that show it stopped."""

    running: list[int]
    stopped: list[int]


class OperatingSignals:
    def __init__(self, site: Site, units: Mapping[str, str], tops: Sequence[float], rules: int) -> None:
        """`tops` are the ends of the measured channels' ranges, and infinite where there is none."""
        self._names, self._units, self._rules = list(site.all_channels), units, rules
        self._limits = site.plausibility or Plausibility()
        self.signals: list[tuple[int, float, float]] = []  # position, running above, faulty below
        for name, above in site.operating.witnesses.items() if site.operating else ():
            position, least = self._names.index(name), -math.inf
            # With no range of its own, far below zero is a fault of the meter, not a stopped plant.
            if rules > 1 and not (position < len(tops) and tops[position] < math.inf):
                least = min(above, 0) - max(abs(above), 1)
            self.signals.append((position, above, least))

    def vote(
        self, values: Sequence[float], qualities: Sequence[int], bounds: Mapping[int, float]
    ) -> SignalStates:
        running, stopped = [], []
        for position, above, least in self.signals:
            quality, value = qualities[position], values[position]
            if quality < FIRST_EXCLUDED and value <= above:
                if value > least and (self._rules == 1 or quality < Quality.CAPPED_LOW):
                    stopped.append(position)
            elif quality < FIRST_EXCLUDED or bounds.get(position, above) > above:
                running.append(position)
        return SignalStates(running, stopped)

    def evidence(
        self, sample: SampleReadings, unmasked: SampleReadings, frozen_denies: bool = True
    ) -> list[int]:
        """Return the positions of the channels that show the plant running.

        `unmasked` is the same sample as it would be without maintenance mode. An instrument in maintenance can
        show that the plant runs, but neither its room air nor its zero can deny it. A frozen value is normal in a
        stopped plant, so it denies for the sake of alarms. Pass `frozen_denies=False` where hours depend on it.
        """
        shown = self.vote(unmasked.values, unmasked.qualities, unmasked.bounds).running
        if shown := shown or _above(self._process, unmasked):
            return shown
        flows, n2o = _above(self._flows, unmasked)[:1], _above(self.n2o, unmasked)[:1]
        # Air alone flows in a purge, and N2O stays in a closed line. Either will do if nothing denies it.
        if flows and not n2o and (sample.stopped or _is_read(self.n2o, sample, frozen_denies)):
            return []
        if n2o and not flows and (sample.stopped or _is_read(self._flows, sample, frozen_denies)):
            return []
        return flows + n2o

    def may_be_test_gas(self, sample: SampleReadings, unmasked: SampleReadings) -> bool:
        """Whether only an analyser in maintenance shows the plant running, while the meters read as if stopped."""
        is_in_maintenance = bool(_above(self.n2o, unmasked)) and not _above(self.n2o, sample)
        return is_in_maintenance and not self.evidence(unmasked, unmasked)

    def may_be_making_acid(self, sample: SampleReadings) -> bool:
        """Whether the plant runs, when the analyser is in doubt. At a site with only flows, they decide alone."""
        if self.signals or self._process:
            return bool(self.evidence(sample, sample))
        return not sample.stopped and (not self._flows or bool(_above(self._flows, sample)))

    def describe(self, positions: Sequence[int], sample: SampleReadings) -> str:
        """Return the first two of these readings in words."""
        names = [(self._names[position], sample.values[position]) for position in positions[:2]]
        return " and ".join(f"{name} reads {value:.5g} {self._units[name]}" for name, value in names)

    def thresholds(self, pattern: str, level: float, unit: str) -> list[Threshold]:
        """Return `level` for each channel whose name fits `pattern` and whose unit is of the same quantity."""
        found = []
        for position, name in enumerate(self._names):
            if re.fullmatch(pattern, name.casefold()):
                try:
                    found.append((position, conversion(unit, self._units[name]).apply(level)))
                except ValueError:
                    continue  # another quantity, such as N2O's mass flow
        return found

    @cached_property
    def n2o(self) -> list[Threshold]:
        return self.thresholds("n2o.*", self._limits.n2o_ppm, "ppm")

    @cached_property
    def _flows(self) -> list[Threshold]:
        return self.thresholds("(?!ammonia).*", self._limits.flow_nm3_per_h, "Nm3/h")

    @cached_property
    def _process(self) -> list[Threshold]:
        return [
            *self.thresholds("acid_production", self._limits.acid_t_per_h, "t/h"),
            *self.thresholds("ammonia_flow", self._limits.ammonia_t_per_h, "t/h"),
            *self.thresholds("oxidation_temperature", self._limits.gauze_celsius, "°C"),
        ]


def _above(thresholds: list[Threshold], sample: SampleReadings) -> list[int]:
    return [
        position
        for position, level in thresholds
        if sample.values[position] > level
        and (sample.qualities[position] < FIRST_EXCLUDED or position in sample.bounds)
    ]


def _is_read(thresholds: list[Threshold], sample: SampleReadings, frozen_counts: bool) -> bool:
    """Whether one of these channels has a reading. In a stopped plant, one below its range is normal."""
    worst = Quality.FROZEN if frozen_counts else Quality.OVER_RANGE
    return any(sample.qualities[position] <= worst for position, _ in thresholds)
