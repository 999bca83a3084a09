"""A fast way for `replay` to average a period in which nothing unusual happened.

`PeriodAccumulator.add` takes one frame at a time. This module takes one channel (a column) at a time, and
gives the same result to the last bit. It handles only good and absent values from a running plant with no
signal on. For any other period it gives up, and the caller uses `add`.
"""

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import compress, repeat
from operator import add, mul, not_

from config.formulas import Derivation, DerivationStep
from config.units import Conversion
from drivers.quality import FIRST_WITHOUT_VALUE
from gateway.averaging.channel_sums import ChannelSums
from gateway.averaging.derived import SuspectReadings
from gateway.averaging.equations import EQUATIONS, LARGEST_VALUE
from gateway.averaging.period import PeriodAccumulator

_Column = tuple[Sequence[float], bytes | bytearray]  # one channel's values and qualities
_Extremes = tuple[float, float] | None  # the minimum and maximum of its good values, if it has any


class ColumnAccumulator(PeriodAccumulator):
    """Averages whole columns. Their values must be scaled, free of no-value codes, and uncalibrated."""

    def add_columns(
        self, slots_ms: Sequence[int], values: Sequence["array[float]"], qualities: Sequence[bytearray]
    ) -> bool:
        """Add all the frames of the period, as one column for each measured channel.

        Returns False if the period is not a simple one. This accumulator is then unusable: make a new one,
        and use `add`.
        """
        if not slots_ms:
            return False
        columns = self._with_derived(slots_ms, list(zip(values, qualities, strict=True)))
        if columns is None:
            return False
        good_values = [_good_values(*column) for column in columns]
        extremes = [(min(good), max(good)) if good else None for good in good_values]
        if not self._is_uneventful(good_values, extremes) or self.suspect_readings():
            return False
        self._frame_count = len(slots_ms)
        self.last_ms = slots_ms[-1]
        for sums, good, min_and_max, (_, column_qualities) in zip(
            self._running_sums, good_values, extremes, columns, strict=True
        ):
            _set_statistics(sums, good)
            sums.others = Counter(column_qualities.replace(b"\0", b""))
            if min_and_max:
                sums.low, sums.high = (extreme + 0.0 for extreme in min_and_max)  # turns −0.0 into 0.0
        return True

    def _screen_totalisers(self) -> tuple[SuspectReadings, set[int]]:
        return self._screening

    @cached_property
    def _screening(self) -> tuple[SuspectReadings, set[int]]:
        """The result can be cached, because it is first needed after the last frame has been added."""
        return super()._screen_totalisers()

    def _with_derived(self, slots_ms: Sequence[int], columns: list[_Column]) -> list[_Column] | None:
        """Return the columns of all channels, or None if a value is excluded or a formula fails."""
        site = self.settings.site
        if any(_has_excluded(qualities) for _, qualities in columns):
            return None
        by_name = dict(zip(site.channel, columns, strict=True))
        for step in Derivation(site).steps:
            column = self._derived_column(step, slots_ms, by_name)
            if column is None:
                return None
            by_name[step.name] = column
        return [by_name[name] for name in self._evaluator.names]

    def _derived_column(
        self, step: DerivationStep, slots_ms: Sequence[int], by_name: dict[str, _Column]
    ) -> _Column | None:
        """Calculate one derived channel, or return None if it must be calculated frame by frame."""
        if step.formula == "dual_range":
            return None
        arguments: list[Iterable[float]] = []
        input_qualities = []
        for argument in step.arguments:
            if isinstance(argument, tuple):
                name, conversion = argument
                arguments.append(_converted(by_name[name][0], conversion))
                input_qualities.append(by_name[name][1])
            else:
                arguments.append(repeat(argument))
        if not input_qualities:
            return None
        qualities = input_qualities[0]
        if any(map(any, input_qualities)):  # not all are good, so take the worst of each frame
            qualities = bytes(map(max, repeat(0), *input_qualities))
        try:
            if step.formula == "totaliser_rate":
                rate = partial(self._evaluator._plain._rate_per_h, step.name)
                values, rate_qualities = zip(*map(rate, slots_ms, qualities, *arguments), strict=True)
                qualities = bytes(rate_qualities)
            else:
                values = tuple(map(EQUATIONS[step.formula], *arguments))
        except (ArithmeticError, ValueError):
            return None
        if _has_excluded(qualities):
            return None
        return _converted(values, step.result), qualities

    def _is_uneventful(self, good_values: list[list[float]], extremes: list[_Extremes]) -> bool:
        """Return whether all values are in range, the plant ran throughout, and no signal was on."""
        scalings = self._evaluator.scalings
        for scaling, min_and_max in zip(scalings, extremes, strict=False):
            for extreme in min_and_max or ():
                _, quality = scaling.convert(extreme)
                if quality:
                    return False
        first_derived = len(scalings)
        for good, min_and_max in zip(good_values[first_derived:], extremes[first_derived:], strict=True):
            if min_and_max and (math.isnan(sum(good)) or max(map(abs, min_and_max)) >= LARGEST_VALUE):
                return False
        return self._no_threshold_is_crossed(extremes)

    def _no_threshold_is_crossed(self, extremes: list[_Extremes]) -> bool:
        """Return whether every operating signal shows a running plant, and every other signal stays off."""
        site = self.settings.site
        conditions = []  # channel, threshold, and whether the channel must be above it
        if site.operating:
            conditions += [(name, above, True) for name, above in site.operating.signal_thresholds.items()]
        conditions += [(signal.channel, signal.above, signal.invert) for signal in site.signals.values()]
        for name, threshold, must_be_above in conditions:
            for extreme in extremes[self._evaluator.names.index(name)] or ():
                if (extreme > threshold) != must_be_above:
                    return False
        return True


def _has_excluded(qualities: bytes | bytearray) -> bool:
    """Return whether any sample has a value but is not good."""
    return any(quality < FIRST_WITHOUT_VALUE for quality in set(qualities.replace(b"\0", b"")))


def _converted(values: Sequence[float], conversion: Conversion) -> Sequence[float]:
    if conversion == Conversion(1):
        return values
    return list(map(add, map(mul, values, repeat(conversion.factor)), repeat(conversion.offset)))


def _good_values(values: Sequence[float], qualities: bytes | bytearray) -> list[float]:
    if qualities.count(0) == len(qualities):
        return list(values)
    return list(compress(values, map(not_, qualities)))


def _set_statistics(sums: ChannelSums, values: list[float]) -> None:
    """Apply Welford's algorithm, with the same operations in the same order as `add_sample`."""
    count = mean = squares = 0.0
    for value in values:
        count += 1.0
        deviation = value - mean
        mean += deviation / count
        squares += deviation * (value - mean)
    sums.count, sums.mean, sums.squares = len(values), mean, squares
