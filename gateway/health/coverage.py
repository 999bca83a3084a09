"""Raises an alarm when a period can no longer have a valid mean, and nothing else explains why.

This is the safety net behind the other alarms: whatever the cause, an invalid hour of a running plant does
not pass unnoticed. In this module a "lost" sample is one that is missing or excluded from the mean. It is
"explained" if its channel had another alarm at the time, or a person had taken the channel out of service. An
unexplained loss raises `coverage.NAME`, or `data_gap` if the gateway took no samples at all.
`coverage_recovery` decides when these alarms end.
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
_DECLARED_QUALITIES = (Quality.MAINTENANCE, Quality.SETTINGS_CHANGED)
_PLANNED_QUALITIES = (Quality.CHECK, Quality.PURGE, Quality.OTHER_STREAM)
_ROTATION_QUALITIES = (Quality.PURGE, Quality.OTHER_STREAM)
_CAUSE_PLANNED, _CAUSE_FAULT = "checks_or_turns", "lost_samples"  # the causes of a coverage alarm
_CAUSES_WITH_VALID_SAMPLES = ("maintenance_required", "capped_high")
_KEYS_THAT_STOP_RECORDING = ("clock.wrong", "clock.behind", "disk.write")


class _Loss(NamedTuple):
    """A coverage or data gap problem, with the counters that decide when it ends."""

    problem: Problem
    recovery: Recovery


class CoverageState(Struct, omit_defaults=True):
    """The part of the coverage monitor's state that is kept over a restart or a reload."""

    start_ms: int = 0  # of the period that `explained` refers to
    explained: dict[str, int] = {}  # by channel: the number of lost samples that are explained
    problems: list[Problem] = []


class CoverageMonitor:
    """Follows the lost samples of every channel in the open period, under one set of settings."""

    def __init__(self, site: Site, state: CoverageState, is_first_start: bool = False) -> None:
        self._site = site
        self._names = list(site.all_channels)
        self._sources = {name: site.sources_of(name) for name in self._names}
        self._allowances = {name: Allowance(site, name) for name in self._names}
        # Once this many of a channel's lost samples are explained, its whole loss in the period is.
        self._enough_explained = {
            name: allowance.half_spare_samples for name, allowance in self._allowances.items()
        }
        self._start_ms, self._explained = state.start_ms, dict(state.explained)
        keys = [_DATA_GAP, *(f"coverage.{name}" for name in self._names)]
        self._losses = {
            problem.key: self._new_loss(problem) for problem in state.problems if problem.key in keys
        }
        self._is_first_start = is_first_start
        # The gap at the end of a stopped plant's period. It is a fault if the plant runs at the next sample.
        self._trailing_gap_seconds = 0.0

    @property
    def problems(self) -> list[Problem]:
        """The coverage and data gap problems that have not ended yet."""
        return [loss.problem for loss in self._losses.values()]

    def state(self) -> CoverageState:
        """Return the state to keep over a restart or a reload."""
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
        """Process the latest sample, after it has been added to `period`.

        `alarms` are the raised alarms. `declared` lists the measured channels that a person took out of
        service.
        """
        if self._losses:
            self._look_for_recovery(sample)
        if self._trailing_gap_seconds and sample.running:  # the plant started while the gateway was off
            self.raise_data_gap(self._trailing_gap_seconds)
        self._trailing_gap_seconds = 0.0
        if period is None:
            return
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        if self._is_first_start:  # no samples are expected from before the very first start
            self._is_first_start = False
            if missing := period.missing_so_far():
                self._explained = {
                    name: min(missing, enough) for name, enough in self._enough_explained.items()
                }
        shortfalls = self._shortfalls(period, is_over=False)
        if not shortfalls and max(sample.qualities) < FIRST_EXCLUDED:
            return
        explained = self._explained_channels(alarms, declared)
        for name, quality in zip(self._names, sample.qualities, strict=True):
            is_rotation_pause = quality in _ROTATION_QUALITIES and self._allowances[name].has_turns
            if name in explained and quality >= FIRST_EXCLUDED and not (sample.stopped or is_rotation_pause):
                self._explained[name] = min(self._explained.get(name, 0) + 1, self._enough_explained[name])
        self._raise_unexplained(shortfalls, explained)

    def close_period(
        self, period: PeriodAccumulator, alarms: Iterable[Problem], declared: Collection[str]
    ) -> None:
        """Check the final coverage of a period that is about to be sealed."""
        if period.start_ms != self._start_ms:
            self._start_ms, self._explained = period.start_ms, {}
        shortfalls = self._shortfalls(period, is_over=True)
        if period.was_only_seen_stopped:
            last_slot_ms = period.end_ms - self._site.gateway.sample_ms
            self._trailing_gap_seconds = max(last_slot_ms - period.last_ms, 0) / 1000
        for name, allowance in self._allowances.items():
            loss = self._losses.get(f"coverage.{name}")
            if loss and loss.recovery.take_period(name not in shortfalls, allowance):
                del self._losses[loss.problem.key]
        self._raise_unexplained(shortfalls, self._explained_channels(alarms, declared))

    def raise_data_gap(self, lost_seconds: float) -> None:
        """Report that the gateway took no samples for at least this long."""
        unit_seconds, unit = next((pair for pair in _TIME_UNITS if lost_seconds >= 2 * pair[0]), (1, "s"))
        length = f"{lost_seconds // unit_seconds:,.0f} {unit}"
        text = (
            f"the gateway took no samples for {length} or more, so some means are invalid; "
            "`n2ogw events` says why"
        )
        self._losses[_DATA_GAP] = self._new_loss(Problem(_DATA_GAP, "warning", text))

    def _shortfalls(self, period: PeriodAccumulator, is_over: bool) -> dict[str, Shortfall]:
        """Return the channels that cannot reach a valid mean in this period.

        In a stopped plant, a restart is ignored if it is short enough that a running plant's mean would be
        valid.
        """
        shortfalls = period.shortfalls(is_over)
        if not period.was_only_seen_stopped:
            return shortfalls
        allowances = self._allowances
        return {
            name: shortfall
            for name, shortfall in shortfalls.items()
            if name in allowances and shortfall.lost > allowances[name].samples
        }

    def _new_loss(self, problem: Problem) -> _Loss:
        if problem.key == _DATA_GAP:
            return _Loss(problem, Recovery.of_gateway(self._site))
        allowance = self._allowances[problem.key.partition(".")[2]]
        return _Loss(problem, Recovery.of_channel(self._site, allowance))

    def _explained_channels(self, alarms: Iterable[Problem], declared: Collection[str]) -> set[str]:
        """Return the channels whose loss an alarm or a declaration explains, directly or through an input."""
        site = self._site
        affected = set(declared)
        for alarm in alarms:
            area, _, name = alarm.key.partition(".")
            if alarm.key in _KEYS_THAT_STOP_RECORDING:
                return set(self._names)
            if area == "device":
                affected.update(
                    channel_name for channel_name, channel in site.channel.items() if channel.device == name
                )
            elif area == "channel" and alarm.cause not in _CAUSES_WITH_VALID_SAMPLES:
                affected.add(name)
            elif area in ("valve", "step") and name in site.validation:
                affected.update(site.channels_in_check(name))
            elif area == "valve" and (rotation := site.rotation.get(name.removeprefix("rotation."))):
                affected.update(stream.channel for stream in rotation.streams)
        return {
            name for name in self._names if name in affected or not affected.isdisjoint(self._sources[name])
        }

    def _raise_unexplained(self, shortfalls: Mapping[str, Shortfall], explained: Collection[str]) -> None:
        """Report each shortfall that is not explained, and does not follow from a shortfall of an input."""
        low_range_channels = low_ranges(self._site)
        reasons = {name: self._main_reason(name, shortfall) for name, shortfall in shortfalls.items()}
        failing = {
            name: reason
            for name, reason in reasons.items()
            if not (name in low_range_channels and reason == Quality.OVER_RANGE)
        }
        for name, reason in failing.items():
            is_explained = name in explained or self._explained.get(name, 0) >= self._enough_explained[name]
            follows_input = any(source in failing for source in self._sources[name] if source != name)
            if is_explained or follows_input or reason in _DECLARED_QUALITIES:
                continue
            self._explained[name] = self._enough_explained[name]
            if reason is None:
                self.raise_data_gap(shortfalls[name].reasons[None] * self._site.gateway.sample_seconds)
                continue
            problem = self._coverage_problem(name, shortfalls[name].lost, reason)
            earlier = self._losses.get(problem.key)
            if earlier and earlier.problem.level == "failure" and problem.level == "warning":
                problem = earlier.problem  # a check or a stop does not make a lasting fault any better
            self._losses[problem.key] = self._new_loss(problem)

    def _main_reason(self, name: str, shortfall: Shortfall) -> int | None:
        """Return the most common quality of the lost samples, or None if most were never taken.

        The planned pauses of a stream rotation are ignored if enough samples were lost for other reasons.
        """
        counts = shortfall.reasons
        if self._allowances[name].has_turns:
            others = {
                quality: count for quality, count in counts.items() if quality not in _ROTATION_QUALITIES
            }
            if sum(others.values()) >= self._enough_explained[name]:
                counts = others
        return max(counts, key=counts.__getitem__)

    def _coverage_problem(self, name: str, lost_samples: int, reason: int) -> Problem:
        level: Level = "failure"
        cause = _CAUSE_FAULT
        advice = "check the instrument, its wiring and its status"
        if reason in _PLANNED_QUALITIES:
            level = "warning"
            cause = _CAUSE_PLANNED
            advice = "shorten the checks or turns; see `n2ogw config check`"
        elif lost_samples < self._allowances[name].samples:  # the plant ran for only a part of the period
            level = "warning"
        text = f"{name} loses too many samples for a valid mean (mostly {LABELS[reason]}); {advice}"
        return Problem(f"coverage.{name}", level, text, cause)

    def _look_for_recovery(self, sample: Sample) -> None:
        """End the problems whose channels have recovered.

        Only a sample that could have counted shows whether a fault continues, and a stopped plant has none.
        """
        qualities = dict(zip(self._names, sample.qualities, strict=True))
        for key, loss in list(self._losses.items()):
            if sample.stopped and loss.problem.cause == _CAUSE_FAULT:
                continue
            quality = Quality.GOOD if sample.stopped else qualities.get(key.partition(".")[2], Quality.GOOD)
            if quality in _DECLARED_QUALITIES or quality in _PLANNED_QUALITIES:
                continue
            if loss.recovery.take_sample(is_lost=quality >= FIRST_EXCLUDED):
                del self._losses[key]
