"""Runs the detectors that keep a state, feeds the alarm list, and carries both over restarts and reloads."""

import contextlib
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from buffer.store import DamageError, Store
from config.identity import renamed_channels, renamed_devices
from config.site import Site
from gateway.averaging.samples import Sample, SampleEvaluator
from gateway.health.alarm_context import CurrentAlarmContext
from gateway.health.alarm_store import AlarmStore
from gateway.health.areas import renamed_key
from gateway.health.condition import Condition
from gateway.health.coverage import CoverageMonitor, CoverageState
from gateway.health.diagnosis import UNSYNCED_HOURS, Disk, certificate_problems, faults_in, logbook_problems
from gateway.health.plausibility import Contradiction, PlausibilityMonitor
from gateway.health.problems import Problem
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.gateway_clock import GatewayClock
from gateway.sampling.sampler import Sampler
from gateway.validation.qa_state import QaState

_UNSYNCED_STEP_SECONDS = 600  # it is stored no more often than this


class _Timers(msgspec.Struct, omit_defaults=True):
    contradictions: dict[str, Contradiction] = {}
    coverage: CoverageState | None = None
    frozen: dict[str, float] = {}  # by a channel's identity: the raw value that it is frozen at
    unsynced_seconds: float = 0.0


class HealthMonitor:
    """`now` is monotonic, and `time_seconds` is UTC."""

    def __init__(
        self,
        evaluator: SampleEvaluator,
        keeper: StoreWriter,
        sampler: Sampler,
        timeline: GatewayClock,
        now: float,
    ) -> None:
        self.alarm_store = AlarmStore(keeper, self._timers, must_resume=True)
        self.alarms = self.alarm_store.alarms
        self.watch = PlausibilityMonitor(evaluator.site, evaluator)
        self.disk = Disk()
        self._coverage = CoverageMonitor(evaluator.site, CoverageState())
        self._site, self._keeper, self._sampler, self._timeline = evaluator.site, keeper, sampler, timeline
        self._circumstances = CurrentAlarmContext(evaluator.site)
        self._configured_at = self._now = now
        self._slow_problems: list[Problem] = []
        self._slow_problems_for: tuple[QaState, bytes | None] | None = None

    def resume(self, store: Store, earlier: Site | None) -> None:
        """Take up what the last run left. It ran under the `earlier` settings."""
        try:
            timers = msgspec.convert(self.alarm_store.resume(store), _Timers)
        except msgspec.ValidationError:
            timers = _Timers()
        is_first_start = not store.latest("hourly", 1) and not store.open_frames()
        self._carry_over(timers, earlier or self._site, is_first_start)
        self._sampler.resume_frozen(timers.frozen)
        if not store.state("alarms"):  # an earlier release kept its acknowledged alarms, but no timers
            self.watch.adopt(self.alarms.statement)
            if "clock.unsynced" in self.alarms.raised:
                timers.unsynced_seconds = UNSYNCED_HOURS * 3600 + _UNSYNCED_STEP_SECONDS
        if not self._timeline.synchronised:
            self._timeline.synchronised_at -= timers.unsynced_seconds

    def configure(self, evaluator: SampleEvaluator, now: float) -> None:
        timers = _Timers(self.watch.contradictions(), self._coverage.state())
        earlier, self._site, self._configured_at = self._site, evaluator.site, now
        self.watch, self._circumstances = (
            PlausibilityMonitor(self._site, evaluator),
            CurrentAlarmContext(self._site),
        )
        self._carry_over(timers, earlier)
        self._slow_problems_for = None

    def close_period(self, next_ms: int, declared: Collection[str]) -> bool:
        """Judge the open period if the next sample seals it. Returns whether the alarms need a new look first."""
        recorder, before = self._keeper.recorder, self._coverage.problems
        if recorder is None or not self._keeper.is_up_to_date:
            return False
        with contextlib.suppress(DamageError, sqlite3.OperationalError):  # the keeper meets the same fault
            if recorder.period and not recorder.closes_period(next_ms):
                return False
            if recorder.period:
                self._coverage.close_period(recorder.period, self.alarms.raised.values(), declared)
            if empty_ms := recorder.empty_ms_before(next_ms):
                self._coverage.raise_data_gap(empty_ms / 1000)
        return self._coverage.problems != before

    def observe(
        self,
        now: float,
        sample: Sample,
        raw: tuple[Sequence[float], Sequence[int]],
        running_by: str | None,
        declared: Collection[str],
    ) -> None:
        """Take a sample, with its raw values and qualities. `running_by` is needed only if it counts as stopped."""
        self.watch.observe(now, sample, *raw, running_by)
        period = self._keeper.open_period if self._keeper.is_up_to_date else None
        self._coverage.observe(sample, period, self.alarms.raised.values(), declared)

    def look_at_disk(self) -> None:
        self.disk, self._slow_problems_for = Disk.of(self._keeper.folder), None

    def found(self, now: float, time_seconds: float, broker_certificate: bytes | None) -> list[Problem]:
        """Return the problems that do not follow from one sample."""
        standing, basis = self._keeper.standing, self._slow_problems_for
        if basis is None or basis[0] is not standing or basis[1] is not broker_certificate:
            self._slow_problems = list(self._find_slow_problems(time_seconds, broker_certificate))
            self._slow_problems_for = standing, broker_certificate
        return [*self._slow_problems, *self.watch.problems(now), *self._coverage.problems]

    def update(self, condition: Condition, now: float) -> list[Problem]:
        """Move the alarms on, and return what is to be shown."""
        self._now = now
        has_logbook = self._keeper.registry.standing_for == self._keeper.settings.digest
        self._circumstances.update(condition, now - self._configured_at, has_logbook)
        return self.alarm_store.mark(faults_in(condition), condition.time_seconds, now, self._circumstances)

    def _find_slow_problems(self, time_seconds: float, broker_certificate: bytes | None) -> Iterator[Problem]:
        yield from self.disk.problems()
        yield from logbook_problems(self._keeper.standing, self._site, time_seconds)
        if self._site.mqtt and self._site.mqtt.uses_tls:
            yield from certificate_problems(self._site.mqtt, broker_certificate, time_seconds)

    def _carry_over(self, timers: _Timers, earlier: Site, is_first_start: bool = False) -> None:
        channels, devices = renamed_channels(earlier, self._site), renamed_devices(earlier, self._site)

        def new_key(key: str) -> str:
            return renamed_key(key, channels, devices)

        self.alarms.rename(new_key)
        self.watch.resume({new_key(key): held for key, held in timers.contradictions.items()})
        old = timers.coverage or CoverageState()
        explained = {channels.get(name, name): count for name, count in old.explained.items()}
        problems = [replace(problem, key=new_key(problem.key)) for problem in old.problems]
        self._coverage = CoverageMonitor(
            self._site, CoverageState(old.start_ms, explained, problems), is_first_start
        )

    def _timers(self) -> dict[str, Any]:
        unsynced_seconds = 0.0
        if not self._timeline.synchronised and self._site.gateway.expect_time_sync:
            unsynced_seconds = min(self._now - self._timeline.synchronised_at, (UNSYNCED_HOURS + 1) * 3600)
            if unsynced_seconds > UNSYNCED_HOURS * 3600:  # so that the warning outlasts a restart
                unsynced_seconds += _UNSYNCED_STEP_SECONDS
            unsynced_seconds = max(unsynced_seconds - unsynced_seconds % _UNSYNCED_STEP_SECONDS, 0)
        coverage = self._coverage.state()
        timers = _Timers(
            self.watch.contradictions(),
            None if coverage == CoverageState() else coverage,
            self._sampler.frozen_values(),
            unsynced_seconds,
        )
        members: dict[str, Any] = msgspec.to_builtins(timers)
        return members
