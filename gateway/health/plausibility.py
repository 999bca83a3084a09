"""Watches for instruments that contradict one another, and for codes that pass as values. It changes no value."""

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
_JUMP_COUNTS = 50  # a value that passes through a code comes from close by
_AIR_QUALITIES = (Quality.OVER_RANGE, Quality.FROZEN)


class Contradiction(Struct, omit_defaults=True):
    """How long something has held. A short let-up does not end it, so that a fault cannot hide by flapping.

    Both times count only samples in which it could be seen.
    """

    held_seconds: float = 0.0
    let_up_seconds: float = 0.0
    problem: Problem | None = None  # once it has held for long enough
    code: float | None = None  # the raw value that passes for a measurement
    shown_by: list[str] = []  # the channels that last showed a stopped plant running


class PlausibilityMonitor:
    def __init__(self, site: Site, evaluator: SampleEvaluator) -> None:
        limits = site.plausibility or Plausibility()
        self._site, self._names, self._signals = site, evaluator.names, evaluator.operating_signals
        self._after_seconds = limits.after_share * site.gateway.period_seconds
        self._o2 = self._signals.thresholds(O2_NAMES, limits.air_o2_percent, "%")[:1]
        lows = low_ranges(site)
        self._n2o_tops = [
            (position, evaluator.scalings[position].top)
            for position, _ in self._signals.n2o
            if position < len(site.channel) and self._names[position] not in lows
        ]
        self._duals = [
            (self._names.index(name), low, evaluator.scalings[low].top)
            for name, derived in site.derived.items()
            if derived.formula == "dual_range"
            for low in [self._names.index(str(derived.inputs["low"]))]
        ]
        self._codes = [_usual_codes(channel) for channel in site.channel.values()]
        self._any_code = frozenset[float]().union(*self._codes)
        self._last_raw: Sequence[float] = ()
        self._at_code: set[int] = set()
        self._contradictions: dict[str, Contradiction] = {}

    def under(self, site: Site, evaluator: SampleEvaluator) -> "PlausibilityMonitor":
        """Return a watch for new settings, which goes on where this one stands."""
        watch = PlausibilityMonitor(site, evaluator)
        watch.resume(self.contradictions())
        return watch

    def contradictions(self) -> dict[str, Contradiction]:
        """Return those that go on, to be carried over. A let-up begins again, so that this seldom changes."""
        return {key: replace(held, let_up_seconds=0.0) for key, held in self._contradictions.items()}

    def resume(self, contradictions: Mapping[str, Contradiction]) -> None:
        """Take up those that these settings can still show. A code may just have been set as `no_value`."""
        codes = dict(zip(self._names, self._codes, strict=False))
        for key, held in contradictions.items():
            is_unset = held.code is None or held.code in codes.get(key.partition(".")[2], ())
            if is_unset and self._positions(key):
                self._contradictions[key] = replace(
                    held, problem=held.problem and replace(held.problem, key=key)
                )

    def adopt(self, alarms: Iterable[Problem]) -> None:
        """Take raised alarms whose timers are missing, as after an upgrade, to hold until they are seen to let up."""
        for alarm in alarms:
            is_above_range = (alarm.level, alarm.cause) == ("failure", "over_range")
            is_found_here = is_above_range or alarm.key.startswith(("plant.", "no_value."))
            if is_found_here and alarm.key not in self._contradictions and self._positions(alarm.key):
                problem = Problem(alarm.key, alarm.level, alarm.text, alarm.cause)
                self._contradictions[alarm.key] = Contradiction(self._after_seconds, problem=problem)

    def running_by(self, sample: Sample) -> str | None:
        """Return the readings that show the plant running, in words, if there are any."""
        return self._signals.describe(self._signals.evidence(sample, sample), sample) or None

    def observe(
        self,
        now: float,
        sample: Sample,
        raw_values: Sequence[float],
        raw_qualities: Sequence[int],
        running_by: str | None = None,
    ) -> None:
        """Take one sample. `running_by` is what instruments show that the sample hides, as in maintenance."""
        values, qualities = sample.values, sample.qualities
        if self._contradictions:
            self._let_up(sample)
        if sample.stopped and (shown := running_by or self.running_by(sample)):
            text = f"the plant counts as stopped, so nothing is averaged, but {shown}; check the meters of [operating]"
            held = self._held(Problem("plant.flowing", "failure", text), self._after_seconds)
            held.shown_by = [self._names[p] for p in self._signals.evidence(sample, sample)] or held.shown_by
        for position, level in self._o2:
            is_read = qualities[position] < FIRST_EXCLUDED or qualities[position] in _AIR_QUALITIES
            if values[position] >= level and is_read and self._signals.may_be_making_acid(sample):
                text = f"{self._signals.describe([position], sample)} in a running plant, so the analyser draws air"
                advice = "N2O reads too low; look for a leak in the probe, the sample line and the pump"
                self._held(Problem("plant.air", "failure", f"{text}: {advice}"), self._after_seconds)
        for position, top in self._n2o_tops:
            if values[position] >= top and qualities[position] <= Quality.OVER_RANGE and not sample.stopped:
                name = self._names[position]
                text = f"{name} is above its measuring range, so the emissions are not known; check the abatement"
                self._held(
                    Problem(f"channel.{name}", "failure", text, "over_range"), self._after_seconds / 10
                )
        for position, low, top in self._duals:
            is_beyond = values[low] >= top and qualities[low] <= Quality.OVER_RANGE
            if is_beyond and not sample.on_high[position] and not sample.stopped:
                name = self._names[position]
                text = (
                    f"{name} is above its low range, and the high one does not take over; check both ranges"
                )
                self._held(
                    Problem(f"channel.{name}", "failure", text, "over_range"), self._after_seconds / 10
                )
        if self._at_code or not self._any_code.isdisjoint(raw_values):
            self._look_for_codes(raw_values, raw_qualities)
        self._last_raw = raw_values

    def problems(self, now: float) -> Iterator[Problem]:
        return (held.problem for held in self._contradictions.values() if held.problem)

    def _held(self, problem: Problem, needed_seconds: float) -> Contradiction:
        held = self._contradictions.setdefault(problem.key, Contradiction())
        held.held_seconds = min(held.held_seconds + self._site.gateway.sample_seconds, needed_seconds)
        held.let_up_seconds = 0.0
        if held.held_seconds >= needed_seconds:
            held.problem = problem
        return held

    def _let_up(self, sample: Sample) -> None:
        gateway = self._site.gateway
        for key, held in list(self._contradictions.items()):
            limit_seconds = self._after_seconds / 5 if held.code is None else gateway.period_seconds
            if held.let_up_seconds > limit_seconds:
                del self._contradictions[key]
            elif self._could_show(key, held, sample):
                held.let_up_seconds += gateway.sample_seconds

    def _could_show(self, key: str, held: Contradiction, sample: Sample) -> bool:
        positions = self._positions(key) + [self._names.index(n) for n in held.shown_by if n in self._names]
        is_read = all(sample.qualities[position] <= Quality.FROZEN for position in positions)
        if key == "plant.air":
            return is_read and self._signals.may_be_making_acid(sample)
        if key == "plant.flowing":
            return is_read or sample.running
        return is_read

    def _positions(self, key: str) -> list[int]:
        """Return the channels without which a contradiction cannot be seen."""
        if key == "plant.air":
            return [position for position, _ in self._o2]
        if key == "plant.flowing":
            return [position for position, _, _ in self._signals.signals]
        name = key.partition(".")[2]
        return [self._names.index(name)] if name in self._names else []

    def _look_for_codes(self, raw_values: Sequence[float], raw_qualities: Sequence[int]) -> None:
        were_at_code, self._at_code = self._at_code, set()
        for position, (codes, raw) in enumerate(zip(self._codes, raw_values, strict=False)):
            if raw in codes and raw_qualities[position] <= Quality.FROZEN:
                before = self._last_raw[position] if self._last_raw else 0
                if position in were_at_code or abs(raw - before) > _JUMP_COUNTS:
                    self._at_code.add(position)
                    name, code = (
                        self._names[position],
                        f"{raw:.9g}" if raw % 1 or raw > 1e20 else f"{raw:.0f}",
                    )
                    text = f"{name} has given the raw value {code}, a usual code for no value"
                    advice = f"if it is one, set no_value = [{code}] under [channel.{name}], and if not, no_value = []"
                    needed_seconds = 3 * self._site.gateway.sample_seconds if raw == -1 else 0
                    problem = Problem(f"no_value.{name}", "warning", f"{text}; {advice}")
                    self._held(problem, needed_seconds).code = raw


def low_ranges(site: Site) -> set[object]:
    """The channels for which it is no fault to be over range."""
    return {derived.inputs["low"] for derived in site.derived.values() if derived.formula == "dual_range"}


def _usual_codes(channel: Channel) -> frozenset[float]:
    """Those that the settings do not name."""
    if channel.no_value == [] or channel.type == "bit":
        return frozenset()
    codes: tuple[float, ...] = _LARGEST_FLOAT32, -_LARGEST_FLOAT32
    if whole := re.fullmatch(r"(u?)int(\d+)", channel.type):
        half = 2 ** (int(whole[2]) - 1)
        codes = (half - 1, half, 2 * half - 1) if whole[1] else (half - 1, -half, -1)
    if channel.no_value is None:
        return frozenset((*codes, *NEVER_MEASURED))
    # Whoever has listed codes has read the manual, so -1 is then a value.
    return frozenset(codes) - {-1, *channel.no_value, *NEVER_MEASURED}
