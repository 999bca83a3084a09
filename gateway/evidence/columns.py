"""Averages an uneventful period a channel at a time, to the last bit as `PeriodAccumulator.add` does a sample at a time."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress, repeat
from operator import add, mul, not_

from config.formulas import Derivation
from config.units import Conversion
from drivers.quality import FIRST_WITHOUT_VALUE
from gateway.averaging.channel_sums import ChannelSums
from gateway.averaging.derived import Doubts
from gateway.averaging.equations import EQUATIONS, LARGEST_VALUE
from gateway.averaging.period import PeriodAccumulator

_Column = tuple[Sequence[float], bytes | bytearray]  # values and qualities


class ColumnAccumulator(PeriodAccumulator):
    """For values that are already scaled and free of codes, and with no calibration."""

    def add_columns(
        self, slots_ms: Sequence[int], values: Sequence["array[float]"], qualities: Sequence[bytearray]
    ) -> bool:
        """All of its frames, if they are only good and absent values from a running plant.

        If not, it gives False and is spoilt: start again, and use `add`.
        """
        columns = (
            self._with_derived(slots_ms, list(zip(values, qualities, strict=True))) if slots_ms else None
        )
        goods = [_good_values(*column) for column in columns or ()]
        ends = [(min(own), max(own)) if own else None for own in goods]
        if columns is None or not self._is_uneventful(goods, ends) or self.doubts():
            return False
        self._frames, self.last_ms = len(slots_ms), slots_ms[-1]
        for tally, own, extremes, (_, own_qualities) in zip(self._current, goods, ends, columns, strict=True):
            _add_all(tally, own)
            tally.others = Counter(own_qualities.replace(b"\0", b""))
            if extremes:
                tally.low, tally.high = (end + 0.0 for end in extremes)  # not −0
        return True

    def _judge(self) -> tuple[Doubts, set[int]]:
        return self._judgement

    @cached_property
    def _judgement(self) -> tuple[Doubts, set[int]]:
        """Nothing asks before the last frame is in, so once is enough."""
        return super()._judge()

    def _with_derived(self, slots_ms: Sequence[int], columns: list[_Column]) -> list[_Column] | None:
        """None where a formula fails, or a value is plainly left out."""
        site = self.settings.site
        if any(map(_has_excluded, (own for _, own in columns))):
            return None
        by_name = dict(zip(site.channel, columns, strict=True))
        for step in Derivation(site).steps:
            inputs = [by_name[own[0]][1] for own in step.arguments if isinstance(own, tuple)]
            if step.formula == "dual_range" or not inputs:
                return None
            worst = bytes(map(max, repeat(0), *inputs)) if any(map(any, inputs)) else inputs[0]
            arguments = [
                _converted(by_name[own[0]][0], own[1]) if isinstance(own, tuple) else repeat(own)
                for own in step.arguments
            ]
            try:
                if step.formula == "totaliser_rate":
                    rate = partial(self._evaluator._plain._rate_per_h, step.name)
                    values, own_qualities = zip(*map(rate, slots_ms, worst, *arguments), strict=True)
                    worst = bytes(own_qualities)
                else:
                    values = tuple(map(EQUATIONS[step.formula], *arguments))
            except (ArithmeticError, ValueError):
                return None
            if _has_excluded(worst):
                return None
            by_name[step.name] = _converted(values, step.result), worst
        return [by_name[name] for name in self._evaluator.names]

    def _is_uneventful(self, goods: list[list[float]], ends: list[tuple[float, float] | None]) -> bool:
        site, evaluator = self.settings.site, self._evaluator
        if any(
            scaling.convert(end)[1]
            for scaling, own in zip(evaluator.scalings, ends, strict=False)
            for end in own or ()
        ):
            return False
        derived = zip(goods[len(site.channel) :], ends[len(site.channel) :], strict=True)
        if any(
            own and (math.isnan(sum(values)) or max(map(abs, own)) >= LARGEST_VALUE)
            for values, own in derived
        ):
            return False
        # Each of these must stay above its threshold, or else at or below it.
        sides = [
            (name, above, True)
            for name, above in (site.operating.witnesses.items() if site.operating else ())
        ]
        sides += [(signal.channel, signal.above, signal.invert) for signal in site.signals.values()]
        return all(
            (end > above) == side
            for name, above, side in sides
            for end in ends[evaluator.names.index(name)] or ()
        )


def _has_excluded(qualities: bytes | bytearray) -> bool:
    return any(quality < FIRST_WITHOUT_VALUE for quality in set(qualities.replace(b"\0", b"")))


def _converted(values: Sequence[float], conversion: Conversion) -> Sequence[float]:
    if conversion == Conversion(1):
        return values
    return list(map(add, map(mul, values, repeat(conversion.factor)), repeat(conversion.offset)))


def _good_values(values: Sequence[float], qualities: bytes | bytearray) -> list[float]:
    return (
        list(values) if qualities.count(0) == len(qualities) else list(compress(values, map(not_, qualities)))
    )


def _add_all(tally: ChannelSums, values: list[float]) -> None:
    count = mean = squares = 0.0
    for value in values:
        count += 1.0
        step = value - mean
        mean += step / count
        squares += step * (value - mean)
    tally.count, tally.mean, tally.squares = len(values), mean, squares
