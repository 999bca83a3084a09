"""Runs the zero and span checks of one channel, and turns each attempt into a logbook entry.

Either the gateway switches the valves itself (`SwitchedSequence`), or the analyser runs an automatic check
and the gateway follows its status bits (`FollowedSequence`).
"""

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
from gateway.validation.sequence import FollowedSequence, SwitchedSequence, mean_of, standard_deviation_of

_MIN_TIMEOUT_SHARE = 1 / 6  # of a period: an analyser's automatic steps may take longer than configured


class CheckRunner:
    """Connects one channel's check sequence to its valves and samples. `now` is monotonic seconds."""

    def __init__(
        self, name: str, settings: FrameSettings, clock: Clock, poller_of: Callable[[str], Poller]
    ) -> None:
        site = settings.site
        self.name, self.validation = name, site.validation[name]
        self._channel, self._clock = site.channel[name], clock
        self.valves = Valves(self.validation.points, self._channel.device, poller_of)
        sequence_class = FollowedSequence if self.validation.follows_analyser else SwitchedSequence
        self.sequence: FollowedSequence | SwitchedSequence = sequence_class(
            self.validation, site.gateway.sample_seconds, site.gateway.period_seconds * _MIN_TIMEOUT_SHARE
        )
        self.can_switch = bool(self.validation.zero.output_count)
        self.was_commanded = False  # a person requested the latest check
        self._started: tuple[float, Trigger] | None = None
        self.configure(settings)

    def configure(self, settings: FrameSettings) -> None:
        """Apply settings, and find the channels that are invalid during this channel's check (`masked`)."""
        site = settings.site
        self._settings = settings
        self._index = list(site.channel).index(self.name)
        self._channel = site.channel[self.name]
        self._exponent_index = exponent_positions(site).get(self.name)
        self.masked = site.channels_in_check(self.name)
        for rotation in site.rotation.values():
            streams = [stream.channel for stream in rotation.streams]
            if self.name in streams:
                self.masked += streams

    @property
    def is_running(self) -> bool:
        """Whether a check is in progress."""
        return self.sequence.attempt is not None

    def mask(self, now: float) -> Quality:
        """Return the quality that the check gives to a sample taken now. It is GOOD outside a check."""
        if self.valves.fault and not self.is_running:
            return Quality.SWITCH_FAILED
        if self.can_switch or self.validation.follows_analyser:
            return self.sequence.mask(now)
        return Quality.GOOD

    def start(self, time_seconds: float, trigger: Trigger) -> None:
        """Start a check. This does nothing for an analyser that starts its checks itself."""
        if isinstance(self.sequence, SwitchedSequence):
            self._started = time_seconds, trigger
            self.was_commanded = trigger == "command"
            self.sequence.start()

    def observe(self, now: float, time_seconds: float, reading: ScanResult) -> Quality:
        """Pass a scan to the check sequence, and return the quality that the check gives to it."""
        value = self._check_value(reading) if self.is_running else None
        if isinstance(self.sequence, SwitchedSequence):
            mask = self.mask(now)
            self.sequence.observe(now, value)
            return mask
        follow_bits = {
            label: reading.bits.get((point.device or self._channel.device, point.follow))
            for label, point in self.validation.points.items()
            if point.follow
        }
        if None in follow_bits.values():
            return max(self.mask(now), Quality.SWITCH_FAILED)
        active_point = next((label for label, is_on in follow_bits.items() if is_on), None)
        self.sequence.observe(now, active_point, value)
        if self.is_running and self._started is None:
            self._started = time_seconds, "analyser"
        return self.mask(now)

    def steer(self) -> None:
        """Set the valves for the current step, and interrupt the check if they do not switch."""
        self.sequence.enforce_timeouts(self._clock.monotonic())
        if isinstance(self.sequence, SwitchedSequence):
            confirmed = self.valves.select(self.sequence.point, self._clock.monotonic())
            self.sequence.switched(self._clock.monotonic(), confirmed)
            if self.valves.has_failed:
                self.sequence.interrupt(
                    f"the {self.sequence.point} gas could not be switched in: {self.valves.fault}"
                )

    def take_entry(self, standing: ChannelQaState) -> LogbookEntry | None:
        """Return the logbook entry for the check that has just finished, once. Otherwise return None.

        `standing` is the channel's QA state, which gives the reference values in force.
        """
        attempt = self.sequence.finished
        self.sequence.finished = None
        if attempt is None or self._started is None:
            return None
        started_seconds, trigger = self._started
        self._started = None
        results = {
            point: PointResult(
                reference=standing.reference(point, self.validation.points[point].reference),
                measured=mean_of(values),
                s_ams=self.validation.s_ams_of(point),
                sd=standard_deviation_of(values),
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

    def _check_value(self, scan: ScanResult) -> float | None:
        """Return the channel's value for the check, or None if the instrument or its loop has failed.

        Lesser faults are accepted: a drifted zero may lie outside the measuring range, and an analyser may
        report "calibrating" during a check.
        """
        raw_values = self._settings.raw_values(scan.values)
        exponent = int(raw_values[self._exponent_index]) if self._exponent_index else 0
        value, value_quality = Scaling(self._channel).convert(raw_values[self._index], exponent)
        if max(value_quality, scan.qualities[self._index]) < Quality.LOOP_FAILURE:
            return value
        return None
