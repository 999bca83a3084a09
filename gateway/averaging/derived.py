"""Works out the derived channels of one sample."""

import math
from array import array
from collections.abc import Mapping
from typing import NamedTuple

from config.formulas import DerivationStep
from drivers.quality import FIRST_EXCLUDED, FIRST_WITHOUT_VALUE, Quality
from gateway.averaging.equations import EQUATIONS, LARGEST_VALUE, totaliser_increase

Doubts = Mapping[str, Mapping[int, Quality]]  # by a totaliser's rate, then by time


class TotaliserReadings(NamedTuple):
    """A totaliser's usable readings."""

    times_ms: "array[int]"
    totals: "array[float]"
    rollover: float


class DerivedCalculator:
    """Channels go by their position. `functions` are calibrations, as (a, b)."""

    def __init__(
        self,
        steps: list[DerivationStep],
        index: dict[str, int],
        functions: Mapping[int, tuple[float, float]],
        doubts: Doubts,
    ) -> None:
        self.readings: dict[str, TotaliserReadings] | None = None  # collected, once this is a dict
        self._doubts = doubts
        self._last_totals: dict[str, tuple[int, float]] = {}
        # A number stands as an input with no position.
        self._steps = [
            (
                step,
                index[step.name],
                [(index[a[0]], *a[1]) if isinstance(a, tuple) else (-1, 0.0, a) for a in step.arguments],
                functions.get(index[step.name]),
            )
            for step in steps
        ]

    def derive(
        self, time_ms: int, values: list[float], qualities: list[int], on_high: Mapping[int, bool]
    ) -> None:
        """Fills them in, each with the worst quality of its inputs. `on_high`: each dual range's choice."""
        for step, position, inputs, function in self._steps:
            if position in on_high:
                inputs = [inputs[on_high[position]]]
            quality, arguments = 0, []
            for source, factor, offset in inputs:
                if source < 0:
                    arguments.append(offset)
                else:
                    arguments.append(values[source] * factor + offset)
                    if qualities[source] > quality:
                        quality = qualities[source]
            if step.formula == "totaliser_rate":
                value, quality = self._rate_per_h(step.name, time_ms, quality, *arguments)
            else:
                value = _equation(step, arguments)
            value = value * step.result.factor + step.result.offset
            if function:
                value = function[0] + function[1] * value
            if quality >= FIRST_WITHOUT_VALUE or not -LARGEST_VALUE < value < LARGEST_VALUE:
                value, quality = math.nan, quality if quality >= FIRST_EXCLUDED else Quality.NOT_A_NUMBER
            values[position], qualities[position] = value, quality

    def pass_on_bounds(
        self, bounds: dict[int, float], values: list[float], qualities: list[int], on_high: Mapping[int, bool]
    ) -> None:
        """Every equation rises with its first input, so that one's lower bound gives the result's."""
        for step, position, inputs, _ in self._steps:
            (first, factor, offset), *others = [inputs[on_high[position]]] if position in on_high else inputs
            if first not in bounds or step.formula == "totaliser_rate":
                continue
            if all(source < 0 or qualities[source] < FIRST_EXCLUDED for source, _, _ in others):
                rest = [o if source < 0 else values[source] * f + o for source, f, o in others]
                bound = step.result.apply(_equation(step, [bounds[first] * factor + offset, *rest]))
                if abs(bound) < LARGEST_VALUE:
                    bounds[position] = bound

    def _rate_per_h(
        self, name: str, time_ms: int, quality: int, total: float, rollover: float
    ) -> tuple[float, int]:
        if quality >= FIRST_EXCLUDED:
            return math.nan, quality
        if self.readings is not None:
            kept = self.readings.get(name) or self.readings.setdefault(
                name, TotaliserReadings(array("q"), array("d"), rollover)
            )
            kept.times_ms.append(time_ms)
            kept.totals.append(total)
        doubt = self._doubts[name].get(time_ms) if name in self._doubts else None
        if doubt == Quality.IMPLAUSIBLE:
            return math.nan, doubt
        earlier, self._last_totals[name] = self._last_totals.get(name), (time_ms, total)
        if doubt or earlier is None or earlier[0] >= time_ms:
            return math.nan, doubt or Quality.MISSING
        increase = totaliser_increase(earlier[1], total, rollover)
        if increase is None:
            return math.nan, Quality.RESET
        return increase * 3_600_000 / (time_ms - earlier[0]), quality


def _equation(step: DerivationStep, arguments: list[float]) -> float:
    try:
        return EQUATIONS[step.formula](*arguments)
    except (ArithmeticError, ValueError):
        return math.nan
