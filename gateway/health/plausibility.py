"""Watches for instruments that contradict one another, and for codes that pass as values. It changes no value."""

import re
from collections.abc import Iterator, Sequence

from config.site import Channel, Plausibility, Site
from config.units import conversion
from drivers.quality import FIRST_EXCLUDED, Quality
from gateway.averaging.samples import NEVER_MEASURED, Evaluator, Sample
from gateway.health.problems import Problem

_LARGEST_FLOAT32 = 3.4028234663852886e38
_JUMP_COUNTS = 50  # a value that passes through a code comes from close by
_AIR_QUALITIES = (Quality.OVER_RANGE, Quality.FROZEN)
Threshold = tuple[int, float]  # a channel's position, and a level in its own unit


class _Spell:
    """Samples in which something held. A short let-up does not end it, so that a fault cannot hide by flapping."""

    def __init__(self) -> None:
        self.samples, self.last_at = 0, 0.0
        self.problem: Problem | None = None


class Watch:
    def __init__(self, site: Site, evaluator: Evaluator) -> None:
        limits = site.plausibility or Plausibility()
        self._site, self._names, self._units = site, evaluator.names, evaluator.units
        self._after_seconds = limits.after_share * site.gateway.period_seconds
        self._process = self._find("acid_production", limits.acid_t_per_h, "t/h")
        self._process += self._find("ammonia_flow", limits.ammonia_t_per_h, "t/h")
        self._process += self._find("oxidation_temperature", limits.gauze_celsius, "°C")
        self._flows = self._find("(?!ammonia).*", limits.flow_nm3_per_h, "Nm3/h")
        self._n2o = self._find("n2o.*", limits.n2o_ppm, "ppm")
        self._o2 = self._find("(.*_)?o2(_.*)?", limits.air_o2_percent, "%")[:1]
        lows = low_ranges(site)
        self._n2o_tops = [
            (position, evaluator.scalings[position].top)
            for position, _ in self._n2o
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
        self._spells: dict[str, _Spell] = {}

    def under(self, site: Site, evaluator: Evaluator) -> "Watch":
        """For new settings. A contradiction that goes on is not forgotten; a code may just have been set."""
        watch = Watch(site, evaluator)
        watch._spells = {key: spell for key, spell in self._spells.items() if "no_value" not in key}
        return watch

    def running_by(self, sample: Sample) -> str | None:
        """What shows that the plant is running, if anything does."""
        witnesses = self._site.operating.witnesses if self._site.operating and sample.running else {}
        shown = [
            p for name, above in witnesses.items() if sample.values[p := self._names.index(name)] > above
        ]
        shown = shown or _above(self._process, sample)
        if not shown:
            # Air alone flows in a purge, and N2O stays in a closed line. Either will do if nothing gainsays it.
            flows, n2o = _above(self._flows, sample)[:1], _above(self._n2o, sample)[:1]
            is_gainsaid = sample.stopped or _is_read(self._n2o if flows else self._flows, sample)
            shown = flows + n2o if (flows and n2o) or not is_gainsaid else []
        return " and ".join(self._reading(position, sample) for position in shown[:2]) or None

    def observe(
        self, now: float, sample: Sample, raw_values: Sequence[float], raw_qualities: Sequence[int]
    ) -> None:
        values, qualities = sample.values, sample.qualities
        if sample.stopped and (shown := self.running_by(sample)):
            text = f"the plant counts as stopped, so nothing is averaged, but {shown}; check the meters of [operating]"
            self._held(Problem("plant.flowing", "failure", text), now, self._after_seconds)
        for position, level in self._o2:
            is_read = qualities[position] < FIRST_EXCLUDED or qualities[position] in _AIR_QUALITIES
            if values[position] >= level and is_read and self._is_making_acid(sample):
                text = f"{self._reading(position, sample)} in a running plant, so the analyser draws air"
                advice = "N2O reads too low; look for a leak in the probe, the sample line and the pump"
                self._held(Problem("plant.air", "failure", f"{text}: {advice}"), now, self._after_seconds)
        for position, top in self._n2o_tops:
            if values[position] >= top and qualities[position] <= Quality.OVER_RANGE and not sample.stopped:
                name = self._names[position]
                text = f"{name} is above its measuring range, so the emissions are not known; check the abatement"
                self._held(Problem(f"channel.{name}", "failure", text), now, self._after_seconds / 10)
        for position, low, top in self._duals:
            is_beyond = values[low] >= top and qualities[low] <= Quality.OVER_RANGE
            if is_beyond and not sample.on_high[position] and not sample.stopped:
                name = self._names[position]
                text = (
                    f"{name} is above its low range, and the high one does not take over; check both ranges"
                )
                self._held(Problem(f"channel.{name}", "failure", text), now, self._after_seconds / 10)
        if self._at_code or not self._any_code.isdisjoint(raw_values):
            self._look_for_codes(now, raw_values, raw_qualities)
        self._last_raw = raw_values

    def problems(self, now: float) -> Iterator[Problem]:
        for key, spell in list(self._spells.items()):
            let_up_seconds = (
                self._site.gateway.period_seconds if "no_value" in key else self._after_seconds / 5
            )
            if now - spell.last_at > let_up_seconds + self._site.gateway.sample_seconds:
                del self._spells[key]
            elif spell.problem:
                yield spell.problem

    def _held(self, problem: Problem, now: float, needed_seconds: float) -> None:
        spell = self._spells.get(problem.key) or self._spells.setdefault(problem.key, _Spell())
        spell.samples, spell.last_at = spell.samples + 1, now
        if spell.samples * self._site.gateway.sample_seconds >= needed_seconds:
            spell.problem = problem

    def _is_making_acid(self, sample: Sample) -> bool:
        if self._site.operating or self._process:
            return self.running_by(sample) is not None
        return not sample.stopped and (not self._flows or bool(_above(self._flows, sample)))

    def _look_for_codes(self, now: float, raw_values: Sequence[float], raw_qualities: Sequence[int]) -> None:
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
                    self._held(
                        Problem(f"no_value.{name}", "warning", f"{text}; {advice}"), now, needed_seconds
                    )

    def _find(self, pattern: str, level: float, unit: str) -> list[Threshold]:
        found = []
        for position, name in enumerate(self._names):
            if re.fullmatch(pattern, name.casefold()):
                try:
                    found.append((position, conversion(unit, self._units[name]).apply(level)))
                except ValueError:
                    continue  # another quantity, such as N2O's mass flow
        return found

    def _reading(self, position: int, sample: Sample) -> str:
        name = self._names[position]
        return f"{name} reads {sample.values[position]:.5g} {self._units[name]}"


def low_ranges(site: Site) -> set[object]:
    """The channels for which it is no fault to be over range."""
    return {derived.inputs["low"] for derived in site.derived.values() if derived.formula == "dual_range"}


def _above(thresholds: list[Threshold], sample: Sample) -> list[int]:
    return [
        position
        for position, level in thresholds
        if sample.values[position] > level
        and (sample.qualities[position] < FIRST_EXCLUDED or position in sample.bounds)
    ]


def _is_read(thresholds: list[Threshold], sample: Sample) -> bool:
    """Below its range or standing still, an instrument of a stopped plant still says something."""
    return any(sample.qualities[position] <= Quality.FROZEN for position, _ in thresholds)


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
