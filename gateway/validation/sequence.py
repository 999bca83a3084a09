"""The state machine of a zero and span check. It does no I/O, and its times are monotonic seconds.

At each point the reading first settles and is then measured. After the last point the gas path is purged.
In a `SwitchedSequence` the gateway switches the valves. In a `FollowedSequence` the analyser runs its own
cycle and the gateway follows its status bits. Both use the same table of transitions.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from config.site import Validation
from drivers.quality import Quality
from gateway.validation.entries import POINTS, Outcome

_MIN_READINGS_SHARE = 0.5  # a point needs this share of the readings that fit into its measuring time
_STEP_TIMEOUT_FACTOR = 3  # the default timeout of a step, as a multiple of its settling and measuring time
_STEPS_PER_ATTEMPT = 4  # zero, span, and the pauses that an analyser may make


class _Step(Enum):
    PROCESS = auto()  # process gas, which counts again once the purge time has passed
    ZERO = auto()
    SPAN = auto()
    BETWEEN = auto()  # an analyser's own cycle has paused between its points
    STUCK = auto()  # a step timed out, so it is not known which gas the analyser has


class _Trigger(Enum):
    ZERO_GAS = auto()
    SPAN_GAS = auto()
    NO_GAS = auto()
    END = auto()
    TIME_OUT = auto()


_ENDINGS = {_Trigger.END: _Step.PROCESS, _Trigger.TIME_OUT: _Step.STUCK}
# A trigger that is not listed for a step changes nothing.
_TRANSITIONS = {
    _Step.PROCESS: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.SPAN_GAS: _Step.SPAN},
    _Step.ZERO: {_Trigger.SPAN_GAS: _Step.SPAN, _Trigger.NO_GAS: _Step.BETWEEN} | _ENDINGS,
    _Step.SPAN: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.NO_GAS: _Step.BETWEEN} | _ENDINGS,
    _Step.BETWEEN: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.SPAN_GAS: _Step.SPAN} | _ENDINGS,
    _Step.STUCK: {_Trigger.NO_GAS: _Step.PROCESS},
}
_TRIGGER_OF_POINT = {"zero": _Trigger.ZERO_GAS, "span": _Trigger.SPAN_GAS, None: _Trigger.NO_GAS}
_POINT_OF_STEP = {_Step.ZERO: "zero", _Step.SPAN: "span"}


def mean_of(values: list[float]) -> float:
    return math.fsum(values) / len(values)


def standard_deviation_of(values: list[float]) -> float | None:
    """Return the sample standard deviation, or None for a single value."""
    mean = mean_of(values)
    if len(values) < 2:
        return None
    return math.sqrt(math.fsum((value - mean) ** 2 for value in values) / (len(values) - 1))


@dataclass
class Attempt:
    """One attempt at a check: its readings by point, its outcome, and the reason if it was not steady."""

    readings: dict[str, list[float]] = field(default_factory=dict)
    outcome: Outcome = "interrupted"
    why: str | None = None


class _Sequence:
    """The steps, timeouts and evaluation that both kinds of sequence share.

    `attempt` is the attempt in progress. When it ends it moves to `finished`, where the caller takes it.
    """

    def __init__(
        self, validation: Validation, sample_seconds: float, least_timeout_seconds: float = 0.0
    ) -> None:
        self.attempt: Attempt | None = None
        self.finished: Attempt | None = None
        usual_seconds = validation.settle_seconds + validation.measure_seconds + 2 * sample_seconds
        self.timeout_seconds = validation.step_timeout_seconds or max(
            _STEP_TIMEOUT_FACTOR * usual_seconds, least_timeout_seconds
        )
        self.longest_seconds = _STEPS_PER_ATTEMPT * self.timeout_seconds + validation.purge_seconds
        self._validation = validation
        self._sample_seconds = sample_seconds
        self._step = _Step.PROCESS
        self._step_ends_at = self._attempt_ends_at = math.inf
        # Since when the gas path is known to match `point`. It is None while that is not confirmed.
        self._gas_since: float | None = None
        self._purge_quality = Quality.PURGE

    @property
    def point(self) -> str | None:
        """The test gas that the analyser has: "zero", "span" or None."""
        return _POINT_OF_STEP.get(self._step)

    @property
    def is_stuck(self) -> bool:
        return self._step is _Step.STUCK

    def mask(self, now: float) -> Quality:
        """Return the quality that the check gives the channel's samples now.

        They are good only when the gas path has been free of test gas for the whole purge time.
        """
        if self._step is _Step.STUCK:
            return Quality.SWITCH_FAILED
        if self._step in _POINT_OF_STEP:
            return Quality.CHECK
        if self._gas_since is None or now < self._gas_since + self._validation.purge_seconds:
            return self._purge_quality
        return Quality.GOOD

    def step_name(self, now: float) -> str | None:
        """Return the step for display, such as "zero settle" or "purge". None means normal measurement."""
        if self.is_stuck:
            return "stuck"
        if self.point is None:
            return "purge" if self.mask(now) else None
        phase = "measure" if self._seconds_measuring(now) >= 0 else "settle"
        return f"{self.point} {phase}"

    def enforce_timeouts(self, now: float) -> None:
        """Interrupt an attempt that takes too long. Call this in every cycle, even without a reply."""
        if self.attempt is None:
            return
        self._attempt_ends_at = min(self._attempt_ends_at, now + _STEPS_PER_ATTEMPT * self.timeout_seconds)
        self._step_ends_at = min(self._step_ends_at, now + self.timeout_seconds)
        # The step's timeout does not apply to a pause between the points. `FollowedSequence` limits that.
        if now >= self._attempt_ends_at or (now >= self._step_ends_at and self.point):
            why = f"its {self.point or 'last'} step did not end within {self.timeout_seconds:g} s"
            self._fire(_Trigger.TIME_OUT)
            self.interrupt(why)

    def interrupt(self, why: str) -> None:
        """End the attempt in progress, if there is one, for the reason `why`."""
        if self.attempt:
            self.attempt.why = why
            self._finish(self.attempt)

    def _fire(self, trigger: _Trigger) -> None:
        if step := _TRANSITIONS[self._step].get(trigger):
            self._step, self._step_ends_at = step, math.inf

    def _finish(self, attempt: Attempt) -> None:
        self.finished = attempt
        self.attempt = None
        self._attempt_ends_at = math.inf
        self._fire(_Trigger.END)

    def _seconds_measuring(self, now: float) -> float:
        """Return the time since the reading has settled. It is negative before then."""
        if self._gas_since is None:
            return -math.inf
        return now - self._gas_since - self._validation.settle_seconds

    def _collect(self, now: float, value: float | None) -> None:
        """Keep a reading if it falls within the measuring time of a point."""
        measuring = 0 <= self._seconds_measuring(now) < self._validation.measure_seconds
        if self.attempt and self.point and measuring and value is not None:
            self.attempt.readings.setdefault(self.point, []).append(value)

    def _evaluate(self, attempt: Attempt) -> None:
        """Decide the outcome of an attempt, and finish it.

        A point is unsteady if its standard deviation, or the difference between the means of the first and
        the second half of its readings, is above the limit.
        """
        expected_count = self._validation.measure_seconds // self._sample_seconds
        for point in POINTS:
            values = attempt.readings.get(point, [])
            if len(values) < max(1, _MIN_READINGS_SHARE * expected_count):
                self.interrupt(f"only {len(values)} of {expected_count:.0f} {point} readings could be taken")
                return
        attempt.outcome = "steady"
        for point, values in attempt.readings.items():
            half = len(values) // 2
            trend = abs(mean_of(values[-half:]) - mean_of(values[:half])) if half else 0.0
            variation = max(standard_deviation_of(values) or 0.0, trend)
            limit = self._validation.max_spread or 2 * self._validation.s_ams_of(point)
            if variation > limit:
                attempt.outcome = "unsteady"
                attempt.why = f"{point} varied by {variation:.3g}, over the limit {limit:.3g}"
        self._finish(attempt)


class SwitchedSequence(_Sequence):
    """A check in which the gateway switches the valves.

    In each scan cycle, call `observe`, then set the valves to `point`, and then call `switched`.
    """

    def start(self) -> None:
        """Begin an attempt, with the zero gas."""
        self.attempt = Attempt()
        self._purge_quality = Quality.CHECK
        self._fire(_Trigger.ZERO_GAS)
        self._gas_since = None

    def observe(self, now: float, value: float | None) -> None:
        """Take this cycle's reading (None if there is none), and move on if the point is complete."""
        self._collect(now, value)
        if (
            self.attempt
            and self._seconds_measuring(now + self._sample_seconds) >= self._validation.measure_seconds
        ):
            if self.point == "zero":
                self._fire(_Trigger.SPAN_GAS)
                self._gas_since = None
            else:
                self._evaluate(self.attempt)

    def switched(self, now: float, confirmed: bool) -> None:
        """Note whether the valves are confirmed to match `point`. Settling or purging starts from then."""
        if not confirmed:
            self._gas_since = None
        elif self._gas_since is None:
            self._gas_since = now

    def _finish(self, attempt: Attempt) -> None:
        super()._finish(attempt)
        self._fire(_Trigger.NO_GAS)  # the gateway closes the valves itself, and `switched` confirms that
        self._gas_since = None


class FollowedSequence(_Sequence):
    """A check that the analyser runs by itself. Its status bits show which gas it has."""

    def __init__(
        self, validation: Validation, sample_seconds: float, least_timeout_seconds: float = 0.0
    ) -> None:
        super().__init__(validation, sample_seconds, least_timeout_seconds)
        self._status_read_at = -math.inf

    def observe(self, now: float, point: str | None, value: float | None) -> None:
        """Take the point that the status bits show, and the reading.

        Call this only in the cycles in which the status bits were read.
        """
        validation = self._validation
        # During a long gap in communication, a whole point could have started and ended.
        point_seconds = validation.settle_seconds + validation.measure_seconds + 2 * self._sample_seconds
        may_have_missed_point = now - self._status_read_at > point_seconds
        self._status_read_at = now
        if self.is_stuck and point:
            return
        if point != self.point or may_have_missed_point or self.is_stuck:
            self._fire(_TRIGGER_OF_POINT[point])
            # The value was read before the bits, so this sample belongs to neither gas.
            self._gas_since = now + self._sample_seconds / 2
            if point:
                self.attempt = self.attempt or Attempt()
                self._purge_quality = Quality.CHECK
                self.attempt.readings[point] = []
        self._collect(now, value)
        has_paused_too_long = self._gas_since is not None and now - self._gas_since > validation.check_seconds
        if (
            self.attempt
            and point is None
            and (len(self.attempt.readings) == len(POINTS) or has_paused_too_long)
        ):
            self._evaluate(self.attempt)
