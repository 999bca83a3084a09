"""Converts one frame's raw values to every channel's value and quality.

Each measured value is scaled and checked against its range. The derived channels are calculated from the
results, and calculated again from calibrated values if there is a QAL2 function. Last, the operating signals
decide whether the plant was stopped. docs/reference/averaging.md has the exact rules.
"""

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
from gateway.averaging.derived import DerivedCalculator, SuspectReadings, TotaliserReadings
from gateway.averaging.equations import LARGEST_VALUE
from gateway.averaging.operation import OperatingSignals

RULES = 2  # the version of docs/reference/averaging.md by which new records are sealed
# Raw values that instruments send in place of a measurement. `no_value = []` switches them off.
NEVER_MEASURED = (-999, -9999, -99_999, -999_999, -(2**15), -(2**31))
_EMPTY: Mapping[Any, Any] = MappingProxyType({})
_DECLARED_SHUTDOWN = Flag.DECLARED_SHUTDOWN.value
# NAMUR NE 43: the currents that signal a failure, and the margins around a range as shares of its span.
_FAILURE_LOW_MA, _FAILURE_HIGH_MA = 3.6, 21.0
_MARGIN_BELOW, _MARGIN_ABOVE = 0.0125, 0.03125
# When the low range of a dual-range analyser is at its top, the high range must read this share of that top.
_RANGES_AGREE = 0.9
_ROUNDING = 1e-7  # as a share of the span; it is needed because a float32 cannot hold 3.8 mA exactly


class Calibration(msgspec.Struct, frozen=True):
    """A QAL2 function y = a + b·x, from the logbook."""

    entry: int  # its number in the logbook
    a: float
    b: float
    valid_range: tuple[float, float]


class Sample(NamedTuple):
    """One frame's values: first the measured channels, then the derived ones. NaN means no value."""

    values: list[float]
    qualities: list[int]
    calibrated: list[float]  # empty without a calibration function
    stopped: bool  # whether the plant counts as stopped
    running: bool = False  # whether an operating signal shows it running; both can be False
    bounds: Mapping[int, float] = _EMPTY  # by position: the lower bound of an over-range value
    on_high: Mapping[int, bool] = _EMPTY  # by position: whether a dual-range channel used its high range
    signals: Sequence[str] = ()  # the names of the `[signals]` that are on, such as "abatement_bypass"


def no_value_codes(channel: Channel, rules: int = RULES) -> list[float]:
    """Return the raw values by which a channel's instrument says that it has no measurement."""
    codes: list[float] = list(channel.no_value or ())
    if rules > 1 and channel.no_value != []:
        codes += NEVER_MEASURED
    return codes


class Scaling:
    """Converts one channel's raw values by its no-value codes, scale, 4-20 mA loop and measuring range."""

    def __init__(self, channel: Channel, already_scaled: bool = False, rules: int = RULES) -> None:
        self._scale, self._offset, self._loop_range = channel.scale, channel.offset, channel.loop_range
        if already_scaled:
            self._scale, self._offset, self._loop_range = 1.0, 0.0, None
        self.low, self.high = -math.inf, math.inf  # the range, with its margins
        self.top = math.inf  # the upper end of the range, without the margin
        tolerance = 0.0
        for start, end in filter(None, (channel.loop_range, channel.measuring_range)):
            low, high = sorted((start - _MARGIN_BELOW * (end - start), end + _MARGIN_ABOVE * (end - start)))
            self.low, self.high = max(self.low, low), min(self.high, high)
            self.top = min(self.top, max(start, end))
            tolerance = _ROUNDING * (high - low)
        self._lowest_in_range, self._highest_in_range = self.low - tolerance, self.high + tolerance
        self.caps = channel.beyond_range == "cap"  # whether a value beyond the range counts as the limit
        codes = no_value_codes(channel, rules)
        self._no_value_codes: set[float] = set(codes)
        if already_scaled:  # a logger may write the code as it came, or scale it like any value
            self._no_value_codes |= {round(code * channel.scale + channel.offset, 9) for code in codes}
        elif channel.type == "float32":
            self._no_value_codes = {struct.unpack("f", struct.pack("f", code))[0] for code in codes}

    def convert(self, raw: float, exponent: int = 0) -> tuple[float, int]:
        """Return the value of raw × 10^exponent in the channel's unit, and its quality. It is not capped."""
        raw += 0.0  # compare as a float, because a 64-bit code is held as one
        if raw in self._no_value_codes:
            return math.nan, Quality.NO_VALUE
        if exponent:
            power = 10.0 ** min(abs(exponent), 300)
            raw = raw * power if exponent > 0 else raw / power
        value = raw * self._scale + self._offset
        if not -LARGEST_VALUE < value < LARGEST_VALUE:
            return math.nan, Quality.NOT_A_NUMBER
        if self._loop_range:
            current_ma = value
            at_4_ma, at_20_ma = self._loop_range
            value = at_4_ma + (current_ma - 4) / 16 * (at_20_ma - at_4_ma)
            if not _FAILURE_LOW_MA < round(current_ma, 5) < _FAILURE_HIGH_MA:
                return value, Quality.LOOP_FAILURE
        if value < self._lowest_in_range:
            return value, Quality.UNDER_RANGE
        if value > self._highest_in_range:
            return value, Quality.OVER_RANGE
        return value, 0  # good


def exponent_positions(site: Site) -> dict[str, int]:
    """Return the position of each channel's power of ten among a frame's raw values."""
    names = [name for name, channel in site.channel.items() if channel.exponent_register is not None]
    return {name: position for position, name in enumerate(names, len(site.channel))}


class SampleEvaluator:
    """Turns frames into samples. Frames must come in order of time, because of the totalisers' rates.

    `calibrations` are keyed by channel identity. `already_scaled` means that the values are in the channels'
    units. `rules` is the version of the averaging rules; as in a record, the default is 1. `doubts` are the
    totaliser readings that screening has marked.
    """

    def __init__(
        self,
        site: Site,
        calibrations: Mapping[str, Calibration] | None = None,
        already_scaled: bool = False,
        rules: int = 1,
        doubts: SuspectReadings = _EMPTY,
    ) -> None:
        derivation = Derivation(site)
        self.site = site
        self.names = list(site.all_channels)
        self.units, self.bases = derivation.units, derivation.bases
        self._rules = rules
        positions = {name: position for position, name in enumerate(self.names)}

        exponents = {} if already_scaled else exponent_positions(site)
        self.scalings = [Scaling(channel, already_scaled, rules) for channel in site.channel.values()]
        # For each measured channel, its scaling and the position of its power of ten, if it has one.
        self._measured = list(zip(self.scalings, map(exponents.get, site.channel), strict=True))

        self.calibrations: dict[str, Calibration] = {}  # by name
        for name in self.names:
            if calibration := (calibrations or {}).get(site.id_of(name)):
                self.calibrations[name] = calibration
        self._functions = {
            positions[name]: (function.a, function.b) for name, function in self.calibrations.items()
        }
        self.calibrated_names = _with_dependants(set(self.calibrations), derivation.steps)

        self._derived_count = len(site.derived)
        self._plain = DerivedCalculator(derivation.steps, positions, {}, doubts)
        calibrated_steps = derivation.steps
        if rules > 1:
            calibrated_steps = [self._with_calibrated_rollover(step) for step in derivation.steps]
        self._calibrated = DerivedCalculator(calibrated_steps, positions, self._functions, doubts)
        self._dual_ranges = _dual_ranges(derivation.steps, positions)

        self._signals = [
            (name, positions[signal.channel], signal.above, signal.invert)
            for name, signal in site.signals.items()
        ]
        tops = [scaling.top for scaling in self.scalings]
        self.operating_signals = OperatingSignals(site, self.units, tops, rules)

    def collect_totals(self) -> dict[str, TotaliserReadings]:
        """Return a dict that from now on receives each totaliser's readings, under the name of its rate."""
        self._plain.readings = {}
        return self._plain.readings

    def evaluate(
        self, time_ms: int, raw_values: Sequence[float], raw_qualities: Sequence[int], flags: int = 0
    ) -> Sample:
        """Return the sample of one frame. This runs for every frame, so the common path makes few calls."""
        if len(raw_qualities) != len(self._measured):
            raise ValueError(f"{len(raw_qualities)} values were given for {len(self._measured)} channels")

        # 1. The measured channels.
        values: list[float] = []
        qualities: list[int] = []
        bounds: dict[int, float] = {}
        for (scaling, exponent_position), raw, quality in zip(
            self._measured, raw_values, raw_qualities, strict=False
        ):
            value = math.nan
            if quality < FIRST_WITHOUT_VALUE:
                if exponent_position:
                    value, value_quality = scaling.convert(raw, int(raw_values[exponent_position]))
                else:
                    value, value_quality = scaling.convert(raw)
                if value_quality or quality:
                    value, quality = self._combine_qualities(scaling, value, value_quality, quality)
                    if quality in (Quality.OVER_RANGE, Quality.CAPPED_HIGH) and scaling.top < math.inf:
                        bounds[len(values)] = scaling.top
            values.append(value)
            qualities.append(quality)

        # 2. The derived channels.
        on_high = self._choose_ranges(values, qualities) if self._dual_ranges else _EMPTY
        if self._derived_count:
            values += [math.nan] * self._derived_count
            qualities += [0] * self._derived_count
            self._plain.derive(time_ms, values, qualities, on_high)
            if bounds:
                self._plain.pass_on_bounds(bounds, values, qualities, on_high)

        # 3. All channels again, with the QAL2 functions.
        calibrated = []
        if self._functions:
            calibrated = values.copy()
            for position, (a, b) in self._functions.items():
                calibrated[position] = a + b * values[position]
            self._calibrated.derive(time_ms, calibrated, qualities.copy(), on_high)

        # 4. The state of the plant.
        running = False
        stopped = bool(flags & _DECLARED_SHUTDOWN)
        if self.operating_signals.signals:
            states = self.operating_signals.signal_states(values, qualities, bounds)
            running = bool(states.running)
            stopped = not running and (stopped or bool(states.stopped))
        signals = self._signals_on(values, qualities) if self._signals else ()
        return Sample(values, qualities, calibrated, stopped, running, bounds, on_high, signals)

    def _with_calibrated_rollover(self, step: DerivationStep) -> DerivationStep:
        """Adapt a step to calibrated values: a total multiplied by b rolls over at b times the value."""
        match step.formula, step.arguments:
            case "totaliser_rate", [(total, _) as first, float(rollover)] if total in self.calibrations:
                return step._replace(arguments=[first, rollover * self.calibrations[total].b])
        return step

    def _combine_qualities(
        self, scaling: Scaling, value: float, value_quality: int, frame_quality: int
    ) -> tuple[float, int]:
        """Return the value, capped if the channel asks for that, and the worse of its two qualities.

        `value_quality` is what the value itself shows. `frame_quality` is what the gateway stored with it.
        """
        if (
            frame_quality == Quality.FROZEN
            and self._rules > 1
            and value_quality <= Quality.OVER_RANGE
            and value >= scaling.top
        ):
            return value, Quality.OVER_RANGE  # the value is constant because the instrument is saturated
        if scaling.caps and frame_quality < FIRST_EXCLUDED:
            if value_quality == Quality.UNDER_RANGE:
                value, value_quality = scaling.low, Quality.CAPPED_LOW
            elif value_quality == Quality.OVER_RANGE:
                value, value_quality = scaling.high, Quality.CAPPED_HIGH
        return value, max(frame_quality, value_quality)

    def _choose_ranges(self, values: list[float], qualities: list[int]) -> dict[int, bool]:
        """Return for the position of each dual-range channel whether it is to use its high range."""
        on_high = {}
        for position, low, high, to_low_unit in self._dual_ranges:
            top = self.scalings[low].top
            low_is_usable = qualities[low] < FIRST_EXCLUDED and values[low] < top
            high_is_usable = qualities[high] < FIRST_EXCLUDED or qualities[high] == Quality.OVER_RANGE
            # A faulty high range must not give less than the low range has already shown.
            low_is_at_top = qualities[low] <= Quality.OVER_RANGE and values[low] >= top
            ranges_disagree = low_is_at_top and to_low_unit.apply(values[high]) < _RANGES_AGREE * top
            on_high[position] = high_is_usable and not low_is_usable and not ranges_disagree
        return on_high

    def _signals_on(self, values: list[float], qualities: list[int]) -> list[str]:
        return [
            name
            for name, position, above, invert in self._signals
            if qualities[position] < FIRST_EXCLUDED and (values[position] > above) != invert
        ]


def _with_dependants(names: set[str], steps: list[DerivationStep]) -> set[str]:
    """Return these channels and all the channels that are derived from them."""
    names = names.copy()
    for step in steps:
        if any(isinstance(argument, tuple) and argument[0] in names for argument in step.arguments):
            names.add(step.name)
    return names


def _dual_ranges(
    steps: list[DerivationStep], positions: dict[str, int]
) -> list[tuple[int, int, int, Conversion]]:
    """Return the dual-range channels as (position, low range, high range, conversion from high to low)."""
    dual_ranges = []
    for step in steps:
        if step.formula == "dual_range":
            (low, _), (high, to_low_unit) = cast("list[tuple[str, Conversion]]", step.arguments)
            dual_ranges.append((positions[step.name], positions[low], positions[high], to_low_unit))
    return dual_ranges


class FrozenValueDetector:
    """Detects that a channel has given exactly the same value for `limit_seconds` or longer."""

    def __init__(self, limit_seconds: float, frozen_at: float = math.nan) -> None:
        """`frozen_at` is the value at which the channel is already known to be frozen, or NaN."""
        self.limit_seconds = limit_seconds
        self.frozen_at = self._last_value = frozen_at
        self._unchanged_since_seconds = -math.inf

    def is_frozen(self, now_seconds: float, value: float) -> bool:
        """Take the channel's latest value, and return whether the channel is now frozen."""
        if value != self._last_value:
            self._last_value, self._unchanged_since_seconds = value, now_seconds
        is_frozen = now_seconds - self._unchanged_since_seconds >= self.limit_seconds
        self.frozen_at = value if is_frozen else math.nan
        return is_frozen
