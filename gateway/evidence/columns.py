"""Averages an uneventful period a channel at a time, to the last bit as `Period.add` does a sample at a time."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from itertools import compress, repeat
from operator import add, mul, not_

from config.formulas import Derivation
from config.units import Conversion
from drivers.quality import FIRST_WITHOUT_VALUE
from gateway.averaging.equations import EQUATIONS, LARGEST_VALUE
from gateway.averaging.period import Period
from gateway.averaging.tally import Tally

_Column = tuple[Sequence[float], bytes | bytearray]  # values and qualities


class ColumnPeriod(Period):
    """For values that are already scaled and free of codes, and with no calibration."""

    def add_columns(
        self, slots_ms: Sequence[int], values: Sequence["array[float]"], qualities: Sequence[bytearray]
    ) -> None:
        """All of the period's frames. Anything but good and absent values from a running plant goes through `add`."""
        columns = self._with_derived(list(zip(values, qualities, strict=True))) if slots_ms else None
        goods = [_good_values(*column) for column in columns or ()]
        ends = [(min(own), max(own)) if own else None for own in goods]
        if columns is None or not self._is_uneventful(columns, goods, ends):
            for frame in zip(slots_ms, zip(*values, strict=True), zip(*qualities, strict=True), strict=True):
                self.add(*frame, 0)
            return
        self._frames, self.last_ms = len(slots_ms), slots_ms[-1]
        for tally, own, extremes, (_, own_qualities) in zip(self._current, goods, ends, columns, strict=True):
            _add_all(tally, own)
            tally.others = Counter(own_qualities.replace(b"\0", b""))
            if extremes:
                tally.low, tally.high = (end + 0.0 for end in extremes)  # not −0

    def _with_derived(self, columns: list[_Column]) -> list[_Column] | None:
        """None where a formula depends on more than its own sample's numbers, or fails."""
        site = self.settings.site
        by_name = dict(zip(site.channel, columns, strict=True))
        for step in Derivation(site).steps:
            inputs = [by_name[own[0]][1] for own in step.arguments if isinstance(own, tuple)]
            if step.formula in ("totaliser_rate", "dual_range") or not inputs:
                return None
            arguments = [
                _converted(by_name[own[0]][0], own[1]) if isinstance(own, tuple) else repeat(own) for own in step.arguments
            ]
            try:
                values = _converted(list(map(EQUATIONS[step.formula], *arguments)), step.result)
            except (ArithmeticError, ValueError):
                return None
            by_name[step.name] = values, bytes(map(max, repeat(0), *inputs)) if any(map(any, inputs)) else inputs[0]
        return [by_name[name] for name in self._evaluator.names]

    def _is_uneventful(
        self, columns: list[_Column], goods: list[list[float]], ends: list[tuple[float, float] | None]
    ) -> bool:
        site, evaluator = self.settings.site, self._evaluator
        if any(0 < quality < FIRST_WITHOUT_VALUE for _, own in columns for quality in set(own.replace(b"\0", b""))):
            return False
        if any(scaling.convert(end)[1] for scaling, own in zip(evaluator.scalings, ends, strict=False) for end in own or ()):
            return False
        derived = zip(goods[len(site.channel) :], ends[len(site.channel) :], strict=True)
        if any(own and (math.isnan(sum(values)) or max(map(abs, own)) >= LARGEST_VALUE) for values, own in derived):
            return False
        # Each of these must stay above its threshold, or else at or below it.
        sides = [(name, above, True) for name, above in (site.operating.witnesses.items() if site.operating else ())]
        sides += [(signal.channel, signal.above, signal.invert) for signal in site.signals.values()]
        return all((end > above) == side for name, above, side in sides for end in ends[evaluator.names.index(name)] or ())


def _converted(values: Sequence[float], conversion: Conversion) -> Sequence[float]:
    if conversion == Conversion(1):
        return values
    return list(map(add, map(mul, values, repeat(conversion.factor)), repeat(conversion.offset)))


def _good_values(values: Sequence[float], qualities: bytes | bytearray) -> list[float]:
    return list(values) if qualities.count(0) == len(qualities) else list(compress(values, map(not_, qualities)))


def _add_all(tally: Tally, values: list[float]) -> None:
    count = mean = squares = 0.0
    for value in values:
        count += 1.0
        step = value - mean
        mean += step / count
        squares += step * (value - mean)
    tally.count, tally.mean, tally.squares = len(values), mean, squares
