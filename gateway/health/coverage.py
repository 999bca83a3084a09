"""Raises an alarm when a period can no longer be valid, and no other alarm or declaration says why.

Whatever loses the samples, known or not, no invalid hour of a running plant then passes unnoticed.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from msgspec import Struct

from config.site import Site
from drivers.quality import FIRST_EXCLUDED, LABELS, Quality
from gateway.averaging.period import PeriodAccumulator, Shortfall
from gateway.averaging.samples import Sample
from gateway.health.coverage_recovery import Allowance, Recovery
from gateway.health.plausibility import low_ranges
from gateway.health.problems import Level, Problem

_DATA_GAP = "data_gap"
_TIME_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"))
_DECLARED = (Quality.MAINTENANCE, Quality.SETTINGS_CHANGED)
_PLANNED = (Quality.CHECK, Quality.PURGE, Quality.OTHER_STREAM)
_TURNS = (Quality.PURGE, Quality.OTHER_STREAM)
_BY_PLAN, _BY_FAULT = "checks_or_turns", "lost_samples"  # the causes of a coverage alarm
_LOSES_NO_SAMPLE = ("maintenance_required", "capped_high")
_STOPS_RECORDING = ("clock.wrong", "clock.behind", "disk.write")


class _Loss(NamedTuple):
    problem: Problem
    recovery: Recovery


class CoverageState(Struct, omit_defaults=True):
    """What carries over a restart."""

    start_ms: int = 0
    explained: dict[str, int] = {}  # by channel: the period's lost samples that had an alarm or a declaration
    problems: list[Problem] = []


class CoverageMonitor:
    def __init__(self, site: Site, state: CoverageState, is_first_start: bool = False) -> None:
        self._site, self._names = site, list(site.all_channels)
        self._sources = {name: site.sources_of(name) for name in self._names}
        self._allowances = {name: Allowance(site, name) for name in self._names}
        # With this many of its lost samples explained, a period's loss is explained.
        self._enough = {name: allowance.half_spare_samples for name, allowance in self._allowances.items()}
        self._start_ms, self._explained = state.start_ms, dict(state.explained)
        keys = [_DATA_GAP, *(f"coverage.{name}" for name in self._names)]
        self._losses = {problem.key: self._loss(problem) for problem in state.problems if problem.key in keys}
        self._is_first_start = is_first_start
        self._unwatched_seconds = 0.0  # the gap at the end of a stopped plant's period, until the next sample

    @property
    def problems(self) -> list[Problem]:
        return [loss.problem for loss in self._losses.values()]

    def state(self) -> CoverageState:
        if not self._explained:
            return CoverageState(problems=self.problems)
        return CoverageState(self._start_ms, dict(self._explained), self.problems)

    def observe(
        self,
        sample: Sample,
        period: PeriodAccumulator | None,
        alarms: Iterable[Problem],
        declared: Collection[str],
    ) -> None:
        """Take the latest sample, once it is in `period`. `declared`: measured channels that a person took out."""
        if self._losses:
            self._look_for_recovery(sample)
        if self._unwatched_seconds and sample.running:  # the plant started while the gateway was off
            self.raise_data_gap(self._unwatched_seconds)
        self._unwatched_seconds = 0.0
        if period is None:
            return
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        if self._is_first_start:  # nobody expects the time before it
            self._is_first_start = False
            if missing := period.missing_so_far():
                self._explained = {name: min(missing, enough) for name, enough in self._enough.items()}
        shortfalls = self._shortfalls(period, is_over=False)
        if not shortfalls and max(sample.qualities) < FIRST_EXCLUDED:
            return
        explained = self._explained_now(alarms, declared)
        for name, quality in zip(self._names, sample.qualities, strict=True):
            is_turn = quality in _TURNS and self._allowances[name].has_turns
            if name in explained and quality >= FIRST_EXCLUDED and not (sample.stopped or is_turn):
                self._explained[name] = min(self._explained.get(name, 0) + 1, self._enough[name])
        self._judge(shortfalls, explained)

    def close_period(
        self, period: PeriodAccumulator, alarms: Iterable[Problem], declared: Collection[str]
    ) -> None:
        """Judge a period that is about to be sealed."""
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        shortfalls = self._shortfalls(period, is_over=True)
        if period.was_only_seen_stopped:
            last_slot_ms = period.end_ms - self._site.gateway.sample_ms
            self._unwatched_seconds = max(last_slot_ms - period.last_ms, 0) / 1000
        for name, allowance in self._allowances.items():
            loss = self._losses.get(f"coverage.{name}")
            if loss and loss.recovery.take_period(name not in shortfalls, allowance):
                del self._losses[loss.problem.key]
        self._judge(shortfalls, self._explained_now(alarms, declared))

    def raise_data_gap(self, lost_seconds: float) -> None:
        size, unit = next((pair for pair in _TIME_UNITS if lost_seconds >= 2 * pair[0]), (1, "s"))
        length = f"{lost_seconds // size:,.0f} {unit}"
        text = f"the gateway took no samples for {length} or more, which costs valid means; `n2ogw events` says why"
        self._losses[_DATA_GAP] = self._loss(Problem(_DATA_GAP, "warning", text))

    def _shortfalls(self, period: PeriodAccumulator, is_over: bool) -> dict[str, Shortfall]:
        """In a stopped plant, a restart that a running plant's period could bear is no fault."""
        shortfalls = period.shortfalls(is_over)
        if not period.was_only_seen_stopped:
            return shortfalls
        allowances = self._allowances
        return {n: s for n, s in shortfalls.items() if n in allowances and s.lost > allowances[n].samples}

    def _loss(self, problem: Problem) -> _Loss:
        if problem.key == _DATA_GAP:
            return _Loss(problem, Recovery.of_gateway(self._site))
        allowance = self._allowances[problem.key.partition(".")[2]]
        return _Loss(problem, Recovery.of_channel(self._site, allowance))

    def _explained_now(self, alarms: Iterable[Problem], declared: Collection[str]) -> set[str]:
        """Return the channels that have an alarm or a declaration, of their own or of one of their inputs."""
        site, behind = self._site, set(declared)
        for alarm in alarms:
            area, _, name = alarm.key.partition(".")
            if alarm.key in _STOPS_RECORDING:
                return set(self._names)
            if area == "device":
                behind.update(n for n, channel in site.channel.items() if channel.device == name)
            elif area == "channel" and alarm.cause not in _LOSES_NO_SAMPLE:
                behind.add(name)
            elif area in ("valve", "step") and name in site.validation:
                behind.update(site.channels_in_check(name))
            elif area == "valve" and (rotation := site.rotation.get(name.removeprefix("rotation."))):
                behind.update(stream.channel for stream in rotation.streams)
        return {name for name in self._names if name in behind or not behind.isdisjoint(self._sources[name])}

    def _judge(self, shortfalls: Mapping[str, Shortfall], explained: Collection[str]) -> None:
        lows = low_ranges(self._site)
        reasons = {name: self._main_reason(name, shortfall) for name, shortfall in shortfalls.items()}
        short = {
            n: reason for n, reason in reasons.items() if not (n in lows and reason == Quality.OVER_RANGE)
        }
        for name, reason in short.items():
            is_explained = name in explained or self._explained.get(name, 0) >= self._enough[name]
            follows_input = any(source in short for source in self._sources[name] if source != name)
            if is_explained or follows_input or reason in _DECLARED:
                continue
            self._explained[name] = self._enough[name]
            if reason is None:
                self.raise_data_gap(shortfalls[name].reasons[None] * self._site.gateway.sample_seconds)
                continue
            problem = self._problem(name, shortfalls[name].lost, reason)
            earlier = self._losses.get(problem.key)
            if earlier and earlier.problem.level == "failure" and problem.level == "warning":
                problem = earlier.problem  # a check or a stop does not make a lasting fault any better
            self._losses[problem.key] = self._loss(problem)

    def _main_reason(self, name: str, shortfall: Shortfall) -> int | None:
        """Return the commonest quality of the lost samples. Turns that the settings allow for are no reason."""
        counts = shortfall.reasons
        if self._allowances[name].has_turns:
            others = {quality: count for quality, count in counts.items() if quality not in _TURNS}
            if sum(others.values()) >= self._enough[name]:
                counts = others
        return max(counts, key=counts.__getitem__)

    def _problem(self, name: str, lost: int, reason: int) -> Problem:
        level: Level = "failure"
        cause, advice = _BY_FAULT, "check the instrument, its wiring and its status"
        if reason in _PLANNED:
            level, cause, advice = (
                "warning",
                _BY_PLAN,
                "shorten the checks or turns; see `n2ogw config check`",
            )
        elif lost < self._allowances[name].samples:  # the plant ran for only a part of the period
            level = "warning"
        text = f"{name} loses too many samples for a valid mean (mostly {LABELS[reason]}); {advice}"
        return Problem(f"coverage.{name}", level, text, cause)

    def _look_for_recovery(self, sample: Sample) -> None:
        """Only a sample that could have counted shows whether a fault goes on. A stopped plant has none."""
        qualities = dict(zip(self._names, sample.qualities, strict=True))
        for key, loss in list(self._losses.items()):
            if sample.stopped and loss.problem.cause == _BY_FAULT:
                continue
            quality = Quality.GOOD if sample.stopped else qualities.get(key.partition(".")[2], Quality.GOOD)
            if quality in _DECLARED or quality in _PLANNED:
                continue
            if loss.recovery.take_sample(is_lost=quality >= FIRST_EXCLUDED):
                del self._losses[key]
