"""From one frame's raw values to every channel's value and quality."""

import math
import struct
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import msgspec

from buffer.frames import Flag
from config.formulas import Derivation, DerivationStep
from config.site import Channel, Site
from config.units import Conversion
from drivers.quality import FIRST_EXCLUDED, FIRST_WITHOUT_VALUE, Quality
from gateway.averaging.derived import DerivedCalculator, Doubts, TotaliserReadings
from gateway.averaging.equations import LARGEST_VALUE
from gateway.averaging.operation import OperatingSignals

RULES = 2  # the version of docs/reference/averaging.md by which new records are sealed
NEVER_MEASURED = (-999, -9999, -99_999, -999_999, -(2**15), -(2**31))  # besides `no_value`, unless that is []
_NONE: Mapping[Any, Any] = MappingProxyType({})
_DECLARED_SHUTDOWN = Flag.DECLARED_SHUTDOWN.value
# NAMUR NE 43, in mA and as shares of the span
_FAILURE_LOW_MA, _FAILURE_HIGH_MA = 3.6, 21.0
_MARGIN_BELOW, _MARGIN_ABOVE = 0.0125, 0.03125
_RANGES_AGREE = 0.9
_ROUNDING = 1e-7  # of the span: a float32 cannot hold 3.8 exactly


class Calibration(msgspec.Struct, frozen=True):
    """A QAL2 function y = a + b·x, from the logbook."""

    entry: int
    a: float
    b: float
    valid_range: tuple[float, float]


class Sample(NamedTuple):
    """Measured channels, then derived ones. A value is NaN where there is none."""

    values: list[float]
    qualities: list[int]
    calibrated: list[float]  # empty without a calibration function
    stopped: bool
    running: bool = False  # a witness says so; neither this nor `stopped` need hold
    bounds: Mapping[int, float] = _NONE  # by position: the least that an over-range value can have been
    on_high: Mapping[int, bool] = _NONE  # by position: whether a dual range took its high one
    signals: Sequence[str] = ()


def no_value_codes(channel: Channel, rules: int = RULES) -> list[float]:
    return [*(channel.no_value or ()), *NEVER_MEASURED * (rules > 1 and channel.no_value != [])]


class Scaling:
    """One channel's codes, scale, current loop and measuring range."""

    def __init__(self, channel: Channel, already_scaled: bool = False, rules: int = RULES) -> None:
        self._scale, self._offset = (1.0, 0.0) if already_scaled else (channel.scale, channel.offset)
        self._loop = None if already_scaled else channel.loop_range
        self.low, self.high, self.top, self._slack = -math.inf, math.inf, math.inf, 0.0
        for start, end in filter(None, (channel.loop_range, channel.measuring_range)):
            low, high = sorted((start - _MARGIN_BELOW * (end - start), end + _MARGIN_ABOVE * (end - start)))
            self.low, self.high = max(self.low, low), min(self.high, high)
            self.top = min(self.top, max(start, end))
            self._slack = _ROUNDING * (high - low)
        self._least, self._most = self.low - self._slack, self.high + self._slack
        self.caps = channel.beyond_range == "cap"
        codes = no_value_codes(channel, rules)
        self._codes: set[float] = set(codes)
        if already_scaled:  # a logger may write the code as it came, or scale it like any value
            self._codes |= {round(code * channel.scale + channel.offset, 9) for code in codes}
        elif channel.type == "float32":
            self._codes = {struct.unpack("f", struct.pack("f", code))[0] for code in codes}

    def convert(self, raw: float, exponent: int = 0) -> tuple[float, int]:
        """The value, never capped, and its quality."""
        raw += 0.0  # a 64-bit code is held as a float, too
        if raw in self._codes:
            return math.nan, Quality.NO_VALUE
        if exponent:
            power = 10.0 ** min(abs(exponent), 300)
            raw = raw * power if exponent > 0 else raw / power
        value = raw * self._scale + self._offset
        if not -LARGEST_VALUE < value < LARGEST_VALUE:
            return math.nan, Quality.NOT_A_NUMBER
        if self._loop:
            current_ma, (at_4_ma, at_20_ma) = value, self._loop
            value = at_4_ma + (current_ma - 4) / 16 * (at_20_ma - at_4_ma)
            if not _FAILURE_LOW_MA < round(current_ma, 5) < _FAILURE_HIGH_MA:
                return value, Quality.LOOP_FAILURE
        if value < self._least:
            return value, Quality.UNDER_RANGE
        return value, Quality.OVER_RANGE if value > self._most else 0


def exponent_positions(site: Site) -> dict[str, int]:
    """Where each channel's power of ten lies among a frame's raw values."""
    names = [name for name, channel in site.channel.items() if channel.exponent_register is not None]
    return {name: position for position, name in enumerate(names, len(site.channel))}


class SampleEvaluator:
    """Takes frames in order of time, since a totaliser's rate needs the one before.

    `calibrations` go by a channel's identity. As in a record, `rules` are the first unless stated.
    """

    def __init__(
        self,
        site: Site,
        calibrations: Mapping[str, Calibration] | None = None,
        already_scaled: bool = False,
        rules: int = 1,
        doubts: Doubts = _NONE,
    ) -> None:
        derivation = Derivation(site)
        self.site, self.names = site, list(site.all_channels)
        self.units, self.bases = derivation.units, derivation.bases
        self._rules = rules
        index = {name: position for position, name in enumerate(self.names)}
        exponents = {} if already_scaled else exponent_positions(site)
        self.scalings = [Scaling(channel, already_scaled, rules) for channel in site.channel.values()]
        self._sources = [
            (s, exponents.get(name)) for s, name in zip(self.scalings, site.channel, strict=True)
        ]
        self.calibrations = {n: c for n in self.names if (c := (calibrations or {}).get(site.id_of(n)))}
        self._functions = {index[name]: (c.a, c.b) for name, c in self.calibrations.items()}
        self._derived_count = len(site.derived)
        self._plain = DerivedCalculator(derivation.steps, index, {}, doubts)
        steps = [self._with_calibrated_rollover(step) if rules > 1 else step for step in derivation.steps]
        self._calibrated = DerivedCalculator(steps, index, self._functions, doubts)
        self._duals = [
            (index[step.name], index[low[0]], index[high[0]], high[1])
            for step in derivation.steps
            if step.formula == "dual_range"
            for low, high in [cast("list[tuple[str, Conversion]]", step.arguments)]
        ]
        self._signals = [(name, index[s.channel], s.above, s.invert) for name, s in site.signals.items()]
        tops = [scaling.top for scaling in self.scalings]
        self.operating_signals = OperatingSignals(site, self.units, tops, rules)
        self.calibrated_names = set(self.calibrations)
        for step in derivation.steps:
            if any(isinstance(a, tuple) and a[0] in self.calibrated_names for a in step.arguments):
                self.calibrated_names.add(step.name)

    def collect_totals(self) -> dict[str, TotaliserReadings]:
        """From now on it fills with each totaliser's readings, by the name of its rate."""
        self._plain.readings = {}
        return self._plain.readings

    def evaluate(
        self, time_ms: int, raw_values: Sequence[float], raw_qualities: Sequence[int], flags: int = 0
    ) -> Sample:
        values: list[float] = []
        qualities: list[int] = []
        bounds: dict[int, float] = {}
        if len(raw_qualities) != len(self._sources):
            raise ValueError(f"{len(raw_qualities)} values were given for {len(self._sources)} channels")
        for (scaling, exponent), raw, quality in zip(self._sources, raw_values, raw_qualities, strict=False):
            value = math.nan
            if quality < FIRST_WITHOUT_VALUE:
                value, own = (
                    scaling.convert(raw, int(raw_values[exponent])) if exponent else scaling.convert(raw)
                )
                if own or quality:
                    value, quality = self._settle(scaling, value, own, quality)
                    if quality in (Quality.OVER_RANGE, Quality.CAPPED_HIGH) and scaling.top < math.inf:
                        bounds[len(values)] = scaling.top
            values.append(value)
            qualities.append(quality)
        on_high = self._choose_ranges(values, qualities) if self._duals else _NONE
        if self._derived_count:
            values += [math.nan] * self._derived_count
            qualities += [0] * self._derived_count
            self._plain.derive(time_ms, values, qualities, on_high)
            if bounds:
                self._plain.pass_on_bounds(bounds, values, qualities, on_high)
        calibrated = []
        if self._functions:
            calibrated = values.copy()
            for position, (a, b) in self._functions.items():
                calibrated[position] = a + b * values[position]
            self._calibrated.derive(time_ms, calibrated, qualities.copy(), on_high)
        running, stopped = False, bool(flags & _DECLARED_SHUTDOWN)
        if self.operating_signals.signals:
            vote = self.operating_signals.vote(values, qualities, bounds)
            running, stopped = bool(vote.running), stopped or bool(vote.stopped)
        signals = self._signals_on(values, qualities) if self._signals else ()
        return Sample(
            values, qualities, calibrated, stopped and not running, running, bounds, on_high, signals
        )

    def _with_calibrated_rollover(self, step: DerivationStep) -> DerivationStep:
        """A total that is stretched by b rolls over at b times the value."""
        match step.formula, step.arguments:
            case "totaliser_rate", [(total, _) as first, float(rollover)] if total in self.calibrations:
                return step._replace(arguments=[first, rollover * self.calibrations[total].b])
        return step

    def _settle(self, scaling: Scaling, value: float, own: int, quality: int) -> tuple[float, int]:
        """Joins the quality that the value has of itself to the one that the frame gives it."""
        if (
            quality == Quality.FROZEN
            and self._rules > 1
            and own <= Quality.OVER_RANGE
            and value >= scaling.top
        ):
            return value, Quality.OVER_RANGE  # an instrument at its stop stands still
        if own and scaling.caps and quality < FIRST_EXCLUDED and own <= Quality.OVER_RANGE:
            low = own == Quality.UNDER_RANGE
            value, own = (scaling.low, Quality.CAPPED_LOW) if low else (scaling.high, Quality.CAPPED_HIGH)
        return value, max(quality, own)

    def _choose_ranges(self, values: list[float], qualities: list[int]) -> dict[int, bool]:
        on_high = {}
        for position, low, high, to_low_unit in self._duals:
            top = self.scalings[low].top
            fits = qualities[low] < FIRST_EXCLUDED and values[low] < top
            serves = qualities[high] < FIRST_EXCLUDED or qualities[high] == Quality.OVER_RANGE
            # A dead high range must not undercut what the low one proves.
            is_beyond = qualities[low] <= Quality.OVER_RANGE and values[low] >= top
            is_belied = is_beyond and to_low_unit.apply(values[high]) < _RANGES_AGREE * top
            on_high[position] = serves and not fits and not is_belied
        return on_high

    def _signals_on(self, values: list[float], qualities: list[int]) -> list[str]:
        return [
            name
            for name, position, above, invert in self._signals
            if qualities[position] < FIRST_EXCLUDED and (values[position] > above) != invert
        ]


class FrozenValueDetector:
    """Tells when a channel has given the very same value for too long."""

    def __init__(self, limit_seconds: float, frozen_at: float = math.nan) -> None:
        """`frozen_at` is the value at which it is known to be frozen already."""
        self.limit_seconds = limit_seconds
        self.frozen_at = self._value = frozen_at
        self._since = -math.inf

    def is_frozen(self, now_seconds: float, value: float) -> bool:
        if value != self._value:
            self._value, self._since = value, now_seconds
        is_frozen = now_seconds - self._since >= self.limit_seconds
        self.frozen_at = value if is_frozen else math.nan
        return is_frozen
