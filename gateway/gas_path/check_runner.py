"""Runs one channel's checks: drives its sequence and valves, and turns each attempt into a logbook entry."""

from collections.abc import Callable

from buffer.frames import FrameSettings
from config.times import iso_utc
from drivers.clock import Clock
from drivers.modbus.poller import Poller
from drivers.quality import Quality
from gateway.averaging.samples import Scaling, exponent_positions
from gateway.gas_path.valves import Valves
from gateway.sampling.sampler import ScanResult
from gateway.validation.entries import LogbookEntry, PointResult, Trigger
from gateway.validation.qa_state import ChannelQaState
from gateway.validation.sequence import FollowedSequence, SwitchedSequence, deviation_of, mean_of

_LEAST_TIMEOUT_SHARE = 1 / 6  # of a period: an analyser's own steps may be longer than the settings say


class CheckRunner:
    def __init__(
        self, name: str, settings: FrameSettings, clock: Clock, poller_of: Callable[[str], Poller]
    ) -> None:
        site = settings.site
        self.name, self.validation = name, site.validation[name]
        self._channel, self._clock = site.channel[name], clock
        self.valves = Valves(self.validation.points, self._channel.device, poller_of)
        kind = FollowedSequence if self.validation.follows_analyser else SwitchedSequence
        self.sequence: FollowedSequence | SwitchedSequence = kind(
            self.validation, site.gateway.sample_seconds, site.gateway.period_seconds * _LEAST_TIMEOUT_SHARE
        )
        self.can_switch = bool(self.validation.zero.ways)
        self.was_commanded = False  # the latest check was a person's wish
        self._started: tuple[float, Trigger] | None = None
        self.configure(settings)

    def configure(self, settings: FrameSettings) -> None:
        site = settings.site
        self._settings, self._index = settings, list(site.channel).index(self.name)
        self._channel = site.channel[self.name]
        self._exponent_index = exponent_positions(site).get(self.name)
        self.masked = site.channels_in_check(self.name)
        for rotation in site.rotation.values():
            streams = [stream.channel for stream in rotation.streams]
            self.masked += streams if self.name in streams else []

    @property
    def is_running(self) -> bool:
        return self.sequence.attempt is not None

    def mask(self, now: float) -> Quality:
        if self.valves.fault and not self.is_running:
            return Quality.SWITCH_FAILED
        return (
            self.sequence.mask(now) if self.can_switch or self.validation.follows_analyser else Quality.GOOD
        )

    def start(self, time_seconds: float, trigger: Trigger) -> None:
        if isinstance(self.sequence, SwitchedSequence):
            self._started, self.was_commanded = (time_seconds, trigger), trigger == "command"
            self.sequence.start()

    def observe(self, now: float, time_seconds: float, reading: ScanResult) -> Quality:
        """Takes the sample, and returns the quality that the check gives it."""
        value = self._value(reading) if self.is_running else None
        if isinstance(self.sequence, SwitchedSequence):
            mask = self.mask(now)
            self.sequence.observe(now, value)
            return mask
        states = {
            label: reading.bits.get((point.device or self._channel.device, point.follow))
            for label, point in self.validation.points.items()
            if point.follow
        }
        if None in states.values():
            return max(self.mask(now), Quality.SWITCH_FAILED)
        self.sequence.observe(now, next((label for label, on in states.items() if on), None), value)
        if self.is_running and self._started is None:
            self._started = time_seconds, "analyser"
        return self.mask(now)

    def steer(self) -> None:
        self.sequence.enforce_timeouts(self._clock.monotonic())
        if isinstance(self.sequence, SwitchedSequence):
            confirmed = self.valves.select(self.sequence.point, self._clock.monotonic())
            self.sequence.switched(self._clock.monotonic(), confirmed)
            if self.valves.has_failed:
                self.sequence.interrupt(
                    f"the {self.sequence.point} gas could not be switched in: {self.valves.fault}"
                )

    def take_entry(self, standing: ChannelQaState) -> LogbookEntry | None:
        attempt, self.sequence.finished = self.sequence.finished, None
        if attempt is None or self._started is None:
            return None
        (started_seconds, trigger), self._started = self._started, None
        results = {
            point: PointResult(
                reference=standing.reference(point, self.validation.points[point].reference),
                measured=mean_of(values),
                s_ams=self.validation.s_ams_of(point),
                sd=deviation_of(values),
                count=len(values),
            )
            for point, values in attempt.readings.items()
            if values
        }
        return LogbookEntry(
            time=iso_utc(started_seconds),
            type="check",
            channel=self.name,
            trigger=trigger,
            outcome=attempt.outcome,
            why=attempt.why,
            unit=self._channel.unit,
            zero=results.get("zero"),
            span=results.get("span"),
        )

    def _value(self, reading: ScanResult) -> float | None:
        """A drifted zero may lie beyond the measuring range, and an analyser may call a check calibration."""
        raw_values = self._settings.raw_values(reading.values)
        exponent = int(raw_values[self._exponent_index]) if self._exponent_index else 0
        value, own = Scaling(self._channel).convert(raw_values[self._index], exponent)
        return value if max(own, reading.qualities[self._index]) < Quality.LOOP_FAILURE else None
