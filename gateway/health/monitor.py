"""Runs the fault detectors that keep a state, and passes all faults to the alarm list.

Some faults take minutes or hours to confirm. The detectors' timers are therefore saved with the alarms, and
carried over restarts and reloads.
"""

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

_UNSYNCED_STEP_SECONDS = 600  # the unsynchronised time is saved in steps of this size, to limit writes


class _Timers(msgspec.Struct, omit_defaults=True):
    """The state of the detectors, as it is saved with the alarms."""

    contradictions: dict[str, Contradiction] = {}
    coverage: CoverageState | None = None
    frozen: dict[str, float] = {}  # by a channel's identity: the raw value that it is frozen at
    unsynced_seconds: float = 0.0


class HealthMonitor:
    """Owns the alarm list and the fault detectors.

    `keeper` is the store writer, and `timeline` is the gateway's clock. In all methods, `now` is monotonic
    seconds and `time_seconds` is UTC.
    """

    def __init__(
        self,
        evaluator: SampleEvaluator,
        keeper: StoreWriter,
        sampler: Sampler,
        timeline: GatewayClock,
        now: float,
    ) -> None:
        self.alarm_store = AlarmStore(keeper, self._timers_to_save, must_resume=True)
        self.alarms = self.alarm_store.alarms
        self.plausibility = PlausibilityMonitor(evaluator.site, evaluator)
        self.disk = Disk()
        self._coverage = CoverageMonitor(evaluator.site, CoverageState())
        self._site, self._writer, self._sampler, self._gateway_clock = (
            evaluator.site,
            keeper,
            sampler,
            timeline,
        )
        self._alarm_context = CurrentAlarmContext(evaluator.site)
        self._configured_at = self._now = now
        self._cached_problems: list[Problem] = []
        self._cached_for: tuple[QaState, bytes | None] | None = None

    def resume(self, store: Store, earlier: Site | None) -> None:
        """Restore the alarms and timers of the previous run, which ran under the `earlier` settings."""
        try:
            timers = msgspec.convert(self.alarm_store.resume(store), _Timers)
        except msgspec.ValidationError:
            timers = _Timers()
        is_first_start = not store.latest("hourly", 1) and not store.open_frames()
        self._carry_over(timers, earlier or self._site, is_first_start)
        self._sampler.resume_frozen(timers.frozen)
        if not store.state("alarms"):  # an earlier release kept its acknowledged alarms, but no timers
            self.plausibility.adopt(self.alarms.statement)
            if "clock.unsynced" in self.alarms.raised:
                timers.unsynced_seconds = UNSYNCED_HOURS * 3600 + _UNSYNCED_STEP_SECONDS
        if not self._gateway_clock.synchronised:
            self._gateway_clock.synchronised_at -= timers.unsynced_seconds

    def configure(self, evaluator: SampleEvaluator, now: float) -> None:
        """Switch to the settings of `evaluator`, and keep the alarms and timers."""
        timers = _Timers(self.plausibility.contradictions(), self._coverage.state())
        earlier = self._site
        self._site = evaluator.site
        self._configured_at = now
        self.plausibility = PlausibilityMonitor(self._site, evaluator)
        self._alarm_context = CurrentAlarmContext(self._site)
        self._carry_over(timers, earlier)
        self._cached_for = None

    def close_period(self, next_ms: int, declared: Collection[str]) -> bool:
        """Check the coverage of the open period, if the sample at `next_ms` is about to seal it.

        Return whether the coverage problems have changed. If so, the alarms must be updated before the period
        is sealed.
        """
        recorder = self._writer.recorder
        problems_before = self._coverage.problems
        if recorder is None or not self._writer.is_up_to_date:
            return False
        with contextlib.suppress(DamageError, sqlite3.OperationalError):  # the store writer reports it
            if recorder.period and not recorder.closes_period(next_ms):
                return False
            if recorder.period:
                self._coverage.close_period(recorder.period, self.alarms.raised.values(), declared)
            if empty_ms := recorder.empty_ms_before(next_ms):
                self._coverage.raise_data_gap(empty_ms / 1000)
        return self._coverage.problems != problems_before

    def observe(
        self,
        now: float,
        sample: Sample,
        raw: tuple[Sequence[float], Sequence[int]],
        running_by: str | None,
        declared: Collection[str],
    ) -> None:
        """Pass a sample to the detectors. `raw` holds its raw values and their qualities.

        `running_by` describes the readings that show the plant running, and is needed only if the sample
        counts as stopped. `declared` lists the channels that a person took out of service.
        """
        self.plausibility.observe(now, sample, *raw, running_by)
        period = self._writer.open_period if self._writer.is_up_to_date else None
        self._coverage.observe(sample, period, self.alarms.raised.values(), declared)

    def check_disk(self) -> None:
        """Check the disk again, and make the next `monitored_problems` recalculate its cached problems."""
        self.disk = Disk.of(self._writer.folder)
        self._cached_for = None

    def monitored_problems(
        self, now: float, time_seconds: float, broker_certificate: bytes | None
    ) -> list[Problem]:
        """Return the problems that do not follow from a single sample.

        Those of the disk, the logbook and the certificates change slowly, and are cached.
        """
        qa_state, cached_for = self._writer.qa_state, self._cached_for
        if cached_for is None or cached_for[0] is not qa_state or cached_for[1] is not broker_certificate:
            self._cached_problems = list(
                self._find_slowly_changing_problems(time_seconds, broker_certificate)
            )
            self._cached_for = qa_state, broker_certificate
        return [*self._cached_problems, *self.plausibility.problems(now), *self._coverage.problems]

    def update(self, condition: Condition, now: float) -> list[Problem]:
        """Advance the alarms by one scan cycle, and return the problems to show."""
        self._now = now
        has_logbook = self._writer.logbook_sync.qa_state_digest == self._writer.settings.digest
        self._alarm_context.update(condition, now - self._configured_at, has_logbook)
        return self.alarm_store.mark(faults_in(condition), condition.time_seconds, now, self._alarm_context)

    def _find_slowly_changing_problems(
        self, time_seconds: float, broker_certificate: bytes | None
    ) -> Iterator[Problem]:
        yield from self.disk.problems()
        yield from logbook_problems(self._writer.qa_state, self._site, time_seconds)
        if self._site.mqtt and self._site.mqtt.uses_tls:
            yield from certificate_problems(self._site.mqtt, broker_certificate, time_seconds)

    def _carry_over(self, timers: _Timers, earlier: Site, is_first_start: bool = False) -> None:
        """Load `timers` into the detectors, and rename alarms and timers as channels and devices were."""
        channel_renames, device_renames = (
            renamed_channels(earlier, self._site),
            renamed_devices(earlier, self._site),
        )

        def new_key(key: str) -> str:
            return renamed_key(key, channel_renames, device_renames)

        self.alarms.rename(new_key)
        self.plausibility.resume(
            {new_key(key): contradiction for key, contradiction in timers.contradictions.items()}
        )
        old_coverage = timers.coverage or CoverageState()
        explained = {channel_renames.get(name, name): count for name, count in old_coverage.explained.items()}
        problems = [replace(problem, key=new_key(problem.key)) for problem in old_coverage.problems]
        self._coverage = CoverageMonitor(
            self._site, CoverageState(old_coverage.start_ms, explained, problems), is_first_start
        )

    def _timers_to_save(self) -> dict[str, Any]:
        unsynced_seconds = 0.0
        if not self._gateway_clock.synchronised and self._site.gateway.expect_time_sync:
            unsynced_seconds = min(
                self._now - self._gateway_clock.synchronised_at, (UNSYNCED_HOURS + 1) * 3600
            )
            if unsynced_seconds > UNSYNCED_HOURS * 3600:  # so that the warning outlasts a restart
                unsynced_seconds += _UNSYNCED_STEP_SECONDS
            unsynced_seconds = max(unsynced_seconds - unsynced_seconds % _UNSYNCED_STEP_SECONDS, 0)
        coverage: CoverageState | None = self._coverage.state()
        if coverage == CoverageState():
            coverage = None
        timers = _Timers(
            self.plausibility.contradictions(),
            coverage,
            self._sampler.frozen_values(),
            unsynced_seconds,
        )
        members: dict[str, Any] = msgspec.to_builtins(timers)
        return members
