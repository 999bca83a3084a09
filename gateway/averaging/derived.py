"""Calculates the derived channels of one sample, such as a mass flow from a concentration and a flow.

A channel is addressed by its position in the sample's lists of values and qualities.
"""

import math
from array import array
from collections.abc import Mapping
from typing import NamedTuple

from config.formulas import DerivationStep
from drivers.quality import FIRST_EXCLUDED, FIRST_WITHOUT_VALUE, Quality
from gateway.averaging.equations import EQUATIONS, LARGEST_VALUE, totaliser_increase

# The totaliser readings that screening rejected or marked as a reset: by the rate's name, then by time in ms.
SuspectReadings = Mapping[str, Mapping[int, Quality]]


class TotaliserReadings(NamedTuple):
    """The usable readings of one totaliser, and the total at which it rolls over to zero."""

    times_ms: "array[int]"
    totals: "array[float]"
    rollover: float


class DerivedCalculator:
    """Calculates the derived channels. Samples must come in order of time, because of the totalisers' rates.

    `index` gives each channel's position. `functions` are the calibration functions y = a + b·x, as (a, b) by
    position. `doubts` are the totaliser readings that screening has marked.
    """

    def __init__(
        self,
        steps: list[DerivationStep],
        index: dict[str, int],
        functions: Mapping[int, tuple[float, float]],
        doubts: SuspectReadings,
    ) -> None:
        # If the caller sets this to a dict, the totalisers' readings are collected in it.
        self.readings: dict[str, TotaliserReadings] | None = None
        self._suspect_readings = doubts
        self._last_readings: dict[str, tuple[int, float]] = {}  # by the rate's name: time in ms, and total
        self._steps = [
            (step, index[step.name], _inputs_of(step, index), functions.get(index[step.name]))
            for step in steps
        ]

    def derive(
        self, time_ms: int, values: list[float], qualities: list[int], on_high: Mapping[int, bool]
    ) -> None:
        """Write the derived channels into `values` and `qualities`, with their inputs' worst quality.

        `on_high` says for each dual-range channel whether it uses its high range.
        """
        for step, position, inputs, function in self._steps:
            if position in on_high:
                inputs = [inputs[1]] if on_high[position] else [inputs[0]]
            quality = 0
            arguments = []
            for source, factor, offset in inputs:
                if source < 0:  # a constant
                    arguments.append(offset)
                else:
                    arguments.append(values[source] * factor + offset)
                    if qualities[source] > quality:
                        quality = qualities[source]
            if step.formula == "totaliser_rate":
                value, quality = self._rate_per_h(step.name, time_ms, quality, *arguments)
            else:
                value = _apply_equation(step, arguments)
            value = value * step.result.factor + step.result.offset
            if function:
                value = function[0] + function[1] * value
            if quality >= FIRST_WITHOUT_VALUE or not -LARGEST_VALUE < value < LARGEST_VALUE:
                value = math.nan
                if quality < FIRST_EXCLUDED:
                    quality = Quality.NOT_A_NUMBER
            values[position], qualities[position] = value, quality

    def pass_on_bounds(
        self, bounds: dict[int, float], values: list[float], qualities: list[int], on_high: Mapping[int, bool]
    ) -> None:
        """Add to `bounds` the lower bound of each derived channel whose first input is over range.

        Every equation rises with its first input, so that input's lower bound gives the result's.
        """
        for step, position, inputs, _ in self._steps:
            if position in on_high:
                inputs = [inputs[1]] if on_high[position] else [inputs[0]]
            (first_source, first_factor, first_offset), *other_inputs = inputs
            if first_source not in bounds or step.formula == "totaliser_rate":
                continue
            if not all(source < 0 or qualities[source] < FIRST_EXCLUDED for source, _, _ in other_inputs):
                continue
            arguments = [bounds[first_source] * first_factor + first_offset]
            for source, factor, offset in other_inputs:
                argument = offset if source < 0 else values[source] * factor + offset
                arguments.append(argument)
            bound = step.result.apply(_apply_equation(step, arguments))
            if abs(bound) < LARGEST_VALUE:
                bounds[position] = bound

    def _rate_per_h(
        self, name: str, time_ms: int, quality: int, total: float, rollover: float
    ) -> tuple[float, int]:
        """Return a totaliser's rate since its last accepted reading, and the quality of that rate."""
        if quality >= FIRST_EXCLUDED:
            return math.nan, quality
        if self.readings is not None:
            readings = self.readings.get(name)
            if readings is None:
                readings = self.readings[name] = TotaliserReadings(array("q"), array("d"), rollover)
            readings.times_ms.append(time_ms)
            readings.totals.append(total)
        screened_quality = None
        if name in self._suspect_readings:
            screened_quality = self._suspect_readings[name].get(time_ms)
        if screened_quality == Quality.IMPLAUSIBLE:
            return math.nan, screened_quality
        previous = self._last_readings.get(name)
        self._last_readings[name] = time_ms, total
        if screened_quality or previous is None or previous[0] >= time_ms:
            return math.nan, screened_quality or Quality.MISSING
        previous_ms, previous_total = previous
        increase = totaliser_increase(previous_total, total, rollover)
        if increase is None:
            return math.nan, Quality.RESET
        return increase * 3_600_000 / (time_ms - previous_ms), quality


def _inputs_of(step: DerivationStep, index: dict[str, int]) -> list[tuple[int, float, float]]:
    """Return a formula's inputs as (position, factor, offset). A constant is an offset at position -1."""
    inputs = []
    for argument in step.arguments:
        if isinstance(argument, tuple):
            name, conversion = argument
            inputs.append((index[name], conversion.factor, conversion.offset))
        else:
            inputs.append((-1, 0.0, argument))
    return inputs


def _apply_equation(step: DerivationStep, arguments: list[float]) -> float:
    """Return the formula's result, or NaN where it has none, as after a division by zero."""
    try:
        return EQUATIONS[step.formula](*arguments)
    except (ArithmeticError, ValueError):
        return math.nan
