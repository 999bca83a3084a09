"""Detects readings that contradict one another, and error codes that look like measurements.

It finds four faults: the plant counts as stopped while other instruments show it running; the analyser reads
the oxygen of air in a running plant; N2O or a dual-range channel is above its measuring range; and a raw
value is a common code for "no value". Each has a timer (`Contradiction`), and is reported once it has lasted
long enough. No value or quality is changed.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from msgspec import Struct
from msgspec.structs import replace

from config.site import Channel, Plausibility, Site
from drivers.quality import FIRST_EXCLUDED, Quality
from gateway.averaging.operation import O2_NAMES
from gateway.averaging.samples import NEVER_MEASURED, Sample, SampleEvaluator
from gateway.health.problems import Problem

_LARGEST_FLOAT32 = 3.4028234663852886e38
_MIN_JUMP_TO_CODE = 50  # in raw counts; a real value that happens to equal a code comes from close by
_AIR_QUALITIES = (Quality.OVER_RANGE, Quality.FROZEN)  # an O2 reading of air may have these
_N2O_OVER_RANGE = "is above its measuring range, so the emissions are not known; check the abatement"
_HIGH_RANGE_UNUSED = "is above its low range, and the high one does not take over; check both ranges"


class Contradiction(Struct, omit_defaults=True):
    """The timers of one implausible condition.

    A short absence does not end it, so that an intermittent fault is still found. Both timers count only the
    samples in which the condition could be observed.
    """

    held_seconds: float = 0.0  # for how long it has been present
    let_up_seconds: float = 0.0  # for how long it has been absent since
    problem: Problem | None = None  # set once it has lasted long enough
    code: float | None = None  # the raw value that is suspected to be an error code
    shown_by: list[str] = []  # the channels that last showed a stopped plant running


class PlausibilityMonitor:
    """Checks each sample for implausible readings, under one set of settings."""

    def __init__(self, site: Site, evaluator: SampleEvaluator) -> None:
        limits = site.plausibility or Plausibility()
        self._site, self._names, self._signals = site, evaluator.names, evaluator.operating_signals
        self._after_seconds = limits.after_share * site.gateway.period_seconds
        self._o2_thresholds = self._signals.thresholds(O2_NAMES, limits.air_o2_percent, "%")[:1]
        low_range_channels = low_ranges(site)
        self._n2o_tops = [
            (position, evaluator.scalings[position].top)
            for position, _ in self._signals.n2o
            if position < len(site.channel) and self._names[position] not in low_range_channels
        ]
        # For each dual-range channel: its position, and the position and upper limit of its low range.
        self._dual_ranges: list[tuple[int, int, float]] = []
        for name, derived in site.derived.items():
            if derived.formula == "dual_range":
                low = self._names.index(str(derived.inputs["low"]))
                self._dual_ranges.append((self._names.index(name), low, evaluator.scalings[low].top))
        self._codes = [_usual_codes(channel) for channel in site.channel.values()]
        self._all_codes = frozenset[float]().union(*self._codes)
        self._last_raw: Sequence[float] = ()
        self._positions_at_code: set[int] = set()
        self._contradictions: dict[str, Contradiction] = {}

    def with_settings(self, site: Site, evaluator: SampleEvaluator) -> "PlausibilityMonitor":
        """Return a monitor for new settings that continues with this one's timers."""
        monitor = PlausibilityMonitor(site, evaluator)
        monitor.resume(self.contradictions())
        return monitor

    def contradictions(self) -> dict[str, Contradiction]:
        """Return the current contradictions, to keep over a restart or a reload.

        Their absence timers are set to zero, so that the saved state seldom changes.
        """
        return {
            key: replace(contradiction, let_up_seconds=0.0)
            for key, contradiction in self._contradictions.items()
        }

    def resume(self, contradictions: Mapping[str, Contradiction]) -> None:
        """Continue the contradictions that can still occur under these settings.

        A suspected error code is dropped if the settings now deal with it, as by listing it in `no_value`.
        """
        codes = dict(zip(self._names, self._codes, strict=False))
        for key, contradiction in contradictions.items():
            code = contradiction.code
            still_applies = code is None or code in codes.get(key.partition(".")[2], ())
            if still_applies and self._required_positions(key):
                problem = contradiction.problem and replace(contradiction.problem, key=key)
                self._contradictions[key] = replace(contradiction, problem=problem)

    def adopt(self, alarms: Iterable[Problem]) -> None:
        """Create timers for raised alarms that have none, as after an upgrade.

        The alarms then last until their faults are seen to be absent.
        """
        for alarm in alarms:
            is_above_range = (alarm.level, alarm.cause) == ("failure", "over_range")
            is_found_here = is_above_range or alarm.key.startswith(("plant.", "no_value."))
            if (
                is_found_here
                and alarm.key not in self._contradictions
                and self._required_positions(alarm.key)
            ):
                problem = Problem(alarm.key, alarm.level, alarm.text, alarm.cause)
                self._contradictions[alarm.key] = Contradiction(self._after_seconds, problem=problem)

    def running_evidence(self, sample: Sample) -> str | None:
        """Return a description of the readings that show the plant running, or None if there are none."""
        return self._signals.describe(self._signals.channels_showing_running(sample, sample), sample) or None

    def observe(
        self,
        now: float,
        sample: Sample,
        raw_values: Sequence[float],
        raw_qualities: Sequence[int],
        running_by: str | None = None,
    ) -> None:
        """Check one sample.

        `running_by` describes readings that show the plant running but are invalid in `sample`, as in
        maintenance.
        """
        values, qualities = sample.values, sample.qualities
        if self._contradictions:
            self._count_absent(sample)
        if sample.stopped:
            readings = running_by or self.running_evidence(sample)
            if readings:
                self._count_false_stop(sample, readings)
        for position, air_level in self._o2_thresholds:
            is_read = qualities[position] < FIRST_EXCLUDED or qualities[position] in _AIR_QUALITIES
            if values[position] >= air_level and is_read and self._signals.may_be_making_acid(sample):
                self._count_air_leak(sample, position)
        if not sample.stopped:
            for position, top in self._n2o_tops:
                if values[position] >= top and qualities[position] <= Quality.OVER_RANGE:
                    self._count_over_range(position, _N2O_OVER_RANGE)
            for position, low, top in self._dual_ranges:
                is_above_low_range = values[low] >= top and qualities[low] <= Quality.OVER_RANGE
                if is_above_low_range and not sample.on_high[position]:
                    self._count_over_range(position, _HIGH_RANGE_UNUSED)
        if self._positions_at_code or not self._all_codes.isdisjoint(raw_values):
            self._look_for_codes(raw_values, raw_qualities)
        self._last_raw = raw_values

    def problems(self, now: float) -> Iterator[Problem]:
        """Return the problems of the contradictions that have lasted long enough."""
        return (timers.problem for timers in self._contradictions.values() if timers.problem)

    def _count_false_stop(self, sample: Sample, readings: str) -> None:
        text = (
            f"the plant counts as stopped, so nothing is averaged, but {readings}; "
            "check the meters of [operating]"
        )
        contradiction = self._count_present(Problem("plant.flowing", "failure", text), self._after_seconds)
        if positions := self._signals.channels_showing_running(sample, sample):
            contradiction.shown_by = [self._names[position] for position in positions]

    def _count_air_leak(self, sample: Sample, o2_position: int) -> None:
        reading = self._signals.describe([o2_position], sample)
        text = (
            f"{reading} in a running plant, so the analyser draws air: "
            "N2O reads too low; look for a leak in the probe, the sample line and the pump"
        )
        self._count_present(Problem("plant.air", "failure", text), self._after_seconds)

    def _count_over_range(self, position: int, description: str) -> None:
        name = self._names[position]
        problem = Problem(f"channel.{name}", "failure", f"{name} {description}", "over_range")
        self._count_present(problem, self._after_seconds / 10)

    def _count_present(self, problem: Problem, needed_seconds: float) -> Contradiction:
        """Count one sample in which a fault shows. It is reported once it has lasted `needed_seconds`."""
        contradiction = self._contradictions.setdefault(problem.key, Contradiction())
        contradiction.held_seconds = min(
            contradiction.held_seconds + self._site.gateway.sample_seconds, needed_seconds
        )
        contradiction.let_up_seconds = 0.0
        if contradiction.held_seconds >= needed_seconds:
            contradiction.problem = problem
        return contradiction

    def _count_absent(self, sample: Sample) -> None:
        """Advance the absence timers, and drop the contradictions that have been absent long enough.

        `_count_present` then resets the timer of each fault that does show in this sample.
        """
        gateway = self._site.gateway
        for key, contradiction in list(self._contradictions.items()):
            limit_seconds = self._after_seconds / 5 if contradiction.code is None else gateway.period_seconds
            if contradiction.let_up_seconds > limit_seconds:
                del self._contradictions[key]
            elif self._is_observable(key, contradiction, sample):
                contradiction.let_up_seconds += gateway.sample_seconds

    def _is_observable(self, key: str, contradiction: Contradiction, sample: Sample) -> bool:
        positions = self._required_positions(key) + [
            self._names.index(name) for name in contradiction.shown_by if name in self._names
        ]
        is_read = all(sample.qualities[position] <= Quality.FROZEN for position in positions)
        if key == "plant.air":
            return is_read and self._signals.may_be_making_acid(sample)
        if key == "plant.flowing":
            return is_read or sample.running
        return is_read

    def _required_positions(self, key: str) -> list[int]:
        """Return the positions of the channels that must be readable to observe this contradiction."""
        if key == "plant.air":
            return [position for position, _ in self._o2_thresholds]
        if key == "plant.flowing":
            return [position for position, _, _ in self._signals.signals]
        name = key.partition(".")[2]
        return [self._names.index(name)] if name in self._names else []

    def _look_for_codes(self, raw_values: Sequence[float], raw_qualities: Sequence[int]) -> None:
        """Find the channels whose raw value has jumped to a common error code, or has stayed there."""
        were_at_code = self._positions_at_code
        self._positions_at_code = set()
        for position, (codes, raw) in enumerate(zip(self._codes, raw_values, strict=False)):
            if raw in codes and raw_qualities[position] <= Quality.FROZEN:
                previous_raw = self._last_raw[position] if self._last_raw else 0
                if position in were_at_code or abs(raw - previous_raw) > _MIN_JUMP_TO_CODE:
                    self._positions_at_code.add(position)
                    self._count_code(self._names[position], raw)

    def _count_code(self, name: str, raw: float) -> None:
        code = f"{raw:.9g}" if raw % 1 or raw > 1e20 else f"{raw:.0f}"
        text = f"{name} has given the raw value {code}, a usual code for no value"
        advice = f"if it is one, set no_value = [{code}] under [channel.{name}], and if not, no_value = []"
        needed_seconds = 3 * self._site.gateway.sample_seconds if raw == -1 else 0
        problem = Problem(f"no_value.{name}", "warning", f"{text}; {advice}")
        self._count_present(problem, needed_seconds).code = raw


def low_ranges(site: Site) -> set[object]:
    """Return the names of the low ranges of dual-range channels. For them, over range is no fault."""
    return {derived.inputs["low"] for derived in site.derived.values() if derived.formula == "dual_range"}


def _usual_codes(channel: Channel) -> frozenset[float]:
    """Return the common "no value" codes for this channel's type that its settings do not cover."""
    if channel.no_value == [] or channel.type == "bit":
        return frozenset()
    codes: tuple[float, ...] = _LARGEST_FLOAT32, -_LARGEST_FLOAT32
    if integer_type := re.fullmatch(r"(u?)int(\d+)", channel.type):
        half = 2 ** (int(integer_type[2]) - 1)
        is_unsigned = bool(integer_type[1])
        codes = (half - 1, half, 2 * half - 1) if is_unsigned else (half - 1, -half, -1)
    if channel.no_value is None:
        return frozenset((*codes, *NEVER_MEASURED))
    # Someone who listed codes has read the instrument's manual, so -1 is then taken as a real value.
    return frozenset(codes) - {-1, *channel.no_value, *NEVER_MEASURED}
