"""Raises an alarm when a period can no longer be valid, and no other alarm or declaration says why.

Whatever loses the samples, known or not, no invalid hour of a running plant then passes unnoticed.
"""

from collections.abc import Collection, Iterable, Mapping

from msgspec import Struct
from msgspec.structs import replace

from config.site import Site
from drivers.quality import FIRST_EXCLUDED, LABELS, Quality
from gateway.averaging.period import Period, Shortfall
from gateway.averaging.samples import Sample
from gateway.health.plausibility import low_ranges
from gateway.health.problems import Level, Problem

_DATA_GAP = "data_gap"
_TIME_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"))
_TRIALS_A_PERIOD = 12  # an alarm ends after five good minutes
_DECLARED = (Quality.MAINTENANCE, Quality.SETTINGS_CHANGED)
_PLANNED = (Quality.CHECK, Quality.PURGE, Quality.OTHER_STREAM)
_LOSES_NO_SAMPLE = ("maintenance_required", "capped_high")
_STOPS_RECORDING = ("clock.wrong", "clock.behind", "disk.write")


class _Trial(Struct):
    """An alarm, and the samples by which it may end."""

    problem: Problem
    samples: int = 0
    lost: int = 0


class CoverageState(Struct, omit_defaults=True):
    """What carries over a restart."""

    start_ms: int = 0
    explained: dict[str, int] = {}  # by channel: the period's lost samples that had an alarm or a declaration
    problems: list[Problem] = []


class CoverageWatch:
    def __init__(self, site: Site, state: CoverageState, is_first_start: bool = False) -> None:
        self._site, self._names = site, list(site.all_channels)
        self._slots = site.gateway.period_ms // site.gateway.sample_ms
        self._sources = {name: site.sources_of(name) for name in self._names}
        # Half of the samples that a period may lose: with that many explained, its loss is explained.
        self._enough = {
            name: max(round(self._slots * (1 - site.min_coverage_of(name)) / 2), 1) for name in self._names
        }
        self._start_ms, self._explained = state.start_ms, dict(state.explained)
        keys = [_DATA_GAP, *(f"coverage.{name}" for name in self._names)]
        self._trials = {problem.key: _Trial(problem) for problem in state.problems if problem.key in keys}
        self._is_first_start = is_first_start

    @property
    def problems(self) -> list[Problem]:
        return [trial.problem for trial in self._trials.values()]

    def state(self) -> CoverageState:
        if not self._explained:
            return CoverageState(problems=self.problems)
        return CoverageState(self._start_ms, dict(self._explained), self.problems)

    def observe(
        self, sample: Sample, period: Period | None, alarms: Iterable[Problem], declared: Collection[str]
    ) -> None:
        """Take the latest sample, once it is in `period`. `declared`: measured channels that a person took out."""
        if self._trials:
            self._count_trials(sample)
        if period is None:
            return
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        if self._is_first_start:  # nobody expects the time before it
            self._is_first_start = False
            if missing := period.missing_so_far():
                self._explained = {name: min(missing, enough) for name, enough in self._enough.items()}
        shortfalls = period.shortfalls()
        if not shortfalls and max(sample.qualities) < FIRST_EXCLUDED:
            return
        explained = self._explained_now(alarms, declared)
        for name, quality in zip(self._names, sample.qualities, strict=True):
            if name in explained and quality >= FIRST_EXCLUDED and not sample.stopped:
                self._explained[name] = min(self._explained.get(name, 0) + 1, self._enough[name])
        self._judge(shortfalls, explained)

    def close_period(self, period: Period, alarms: Iterable[Problem], declared: Collection[str]) -> None:
        """Judge a period that is about to be sealed."""
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        shortfalls = period.shortfalls(is_over=True)
        for name in self._names:
            if name not in shortfalls:
                self._trials.pop(f"coverage.{name}", None)
        self._judge(shortfalls, self._explained_now(alarms, declared))

    def raise_data_gap(self, lost_seconds: float) -> None:
        size, unit = next((pair for pair in _TIME_UNITS if lost_seconds >= 2 * pair[0]), (1, "s"))
        length = f"{lost_seconds // size:,.0f} {unit}"
        text = f"the gateway took no samples for {length} or more, which costs valid means; `n2ogw events` says why"
        self._trials[_DATA_GAP] = _Trial(Problem(_DATA_GAP, "warning", text))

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
        short = {n: s for n, s in shortfalls.items() if not (n in lows and s.reason == Quality.OVER_RANGE)}
        for name, shortfall in short.items():
            is_explained = name in explained or self._explained.get(name, 0) >= self._enough[name]
            follows_input = any(source in short for source in self._sources[name] if source != name)
            if is_explained or follows_input or shortfall.reason in _DECLARED:
                continue
            self._explained[name] = self._enough[name]
            if shortfall.reason is None:
                self.raise_data_gap(shortfall.lost * self._site.gateway.sample_seconds)
            else:
                self._trials[f"coverage.{name}"] = _Trial(
                    self._problem(name, shortfall.lost, shortfall.reason)
                )

    def _problem(self, name: str, lost: int, reason: int) -> Problem:
        level: Level = "failure"
        advice = "check the instrument, its wiring and its status"
        if reason in _PLANNED:
            level, advice = "warning", "shorten the checks or turns; see `n2ogw config check`"
        elif lost < 2 * self._enough[name]:  # the plant ran for only a part of the period
            level = "warning"
        text = f"{name} loses too many samples for a valid mean (mostly {LABELS[reason]}); {advice}"
        return Problem(f"coverage.{name}", level, text)

    def _count_trials(self, sample: Sample) -> None:
        """An alarm ends after a run of samples that loses at most half of what is allowed."""
        qualities = dict(zip(self._names, sample.qualities, strict=True))
        for key, trial in list(self._trials.items()):
            name = key.partition(".")[2]
            quality = Quality.GOOD if sample.stopped else qualities.get(name, Quality.GOOD)
            if quality in _DECLARED or quality in _PLANNED:
                continue
            trial.samples += 1
            trial.lost += quality >= FIRST_EXCLUDED
            if trial.samples * _TRIALS_A_PERIOD < self._slots:
                continue
            if trial.lost * self._slots <= trial.samples * self._enough.get(name, 0):
                del self._trials[key]
            else:
                self._trials[key] = replace(trial, samples=0, lost=0)
