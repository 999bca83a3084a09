"""The steps of a check, as one table with two drivers and no I/O. Times are monotonic seconds."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from config.site import Validation
from drivers.quality import Quality
from gateway.validation.entries import POINTS, Outcome

_LEAST_SHARE = 0.5  # of the samples that a point's measuring time holds
_STEP_TIMEOUT_FACTOR = 3  # times a point's settling and measuring
_STEPS_AN_ATTEMPT = 4  # zero, span, and the pauses that an analyser may make


class _Step(Enum):
    PROCESS = auto()  # the process's gas, once the purge time has passed
    ZERO = auto()
    SPAN = auto()
    BETWEEN = auto()  # an analyser's own cycle has paused between its points
    STUCK = auto()  # the gas path is unknown


class _Trigger(Enum):
    ZERO_GAS = auto()
    SPAN_GAS = auto()
    NO_GAS = auto()
    END = auto()
    TIME_OUT = auto()


_ENDS = {_Trigger.END: _Step.PROCESS, _Trigger.TIME_OUT: _Step.STUCK}
_TRANSITIONS = {
    _Step.PROCESS: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.SPAN_GAS: _Step.SPAN},
    _Step.ZERO: {_Trigger.SPAN_GAS: _Step.SPAN, _Trigger.NO_GAS: _Step.BETWEEN} | _ENDS,
    _Step.SPAN: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.NO_GAS: _Step.BETWEEN} | _ENDS,
    _Step.BETWEEN: {_Trigger.ZERO_GAS: _Step.ZERO, _Trigger.SPAN_GAS: _Step.SPAN} | _ENDS,
    _Step.STUCK: {_Trigger.NO_GAS: _Step.PROCESS},
}
_GASES = {"zero": _Trigger.ZERO_GAS, "span": _Trigger.SPAN_GAS, None: _Trigger.NO_GAS}
_POINTS = {_Step.ZERO: "zero", _Step.SPAN: "span"}


def mean_of(values: list[float]) -> float:
    return math.fsum(values) / len(values)


def deviation_of(values: list[float]) -> float | None:
    mean = mean_of(values)
    return (
        math.sqrt(math.fsum((v - mean) ** 2 for v in values) / (len(values) - 1)) if len(values) > 1 else None
    )


@dataclass
class Attempt:
    readings: dict[str, list[float]] = field(default_factory=dict)
    outcome: Outcome = "interrupted"
    why: str | None = None


class _Sequence:
    """`point` is the gas being measured. `finished` is set once for each attempt, for the caller to take."""

    def __init__(
        self, validation: Validation, sample_seconds: float, least_timeout_seconds: float = 0.0
    ) -> None:
        self.attempt: Attempt | None = None
        self.finished: Attempt | None = None
        usual_seconds = validation.settle_seconds + validation.measure_seconds + 2 * sample_seconds
        self.timeout_seconds = validation.step_timeout_seconds or max(
            _STEP_TIMEOUT_FACTOR * usual_seconds, least_timeout_seconds
        )
        self.longest_seconds = _STEPS_AN_ATTEMPT * self.timeout_seconds + validation.purge_seconds
        self._validation, self._sample_seconds = validation, sample_seconds
        self._step = _Step.PROCESS
        self._step_ends_at = self._attempt_ends_at = math.inf
        self._since: float | None = None  # when the gas path was last known to be as `point` says
        self._purge_quality = Quality.PURGE

    @property
    def point(self) -> str | None:
        return _POINTS.get(self._step)

    @property
    def is_stuck(self) -> bool:
        return self._step is _Step.STUCK

    def mask(self, now: float) -> Quality:
        """Only a path known to be clear for the whole purge time gives good samples."""
        if self._step is _Step.STUCK:
            return Quality.SWITCH_FAILED
        if self._step in _POINTS:
            return Quality.CHECK
        if self._since is None or now < self._since + self._validation.purge_seconds:
            return self._purge_quality
        return Quality.GOOD

    def step_name(self, now: float) -> str | None:
        if self.is_stuck:
            return "stuck"
        if self.point is None:
            return "purge" if self.mask(now) else None
        return f"{self.point} {'measure' if self._seconds_measuring(now) >= 0 else 'settle'}"

    def enforce_timeouts(self, now: float) -> None:
        """Call it in every cycle, whether or not the analyser answered."""
        if self.attempt is None:
            return
        self._attempt_ends_at = min(self._attempt_ends_at, now + _STEPS_AN_ATTEMPT * self.timeout_seconds)
        self._step_ends_at = min(self._step_ends_at, now + self.timeout_seconds)
        # A pause between the points has a limit of its own, after which the attempt is judged.
        if now >= self._attempt_ends_at or (now >= self._step_ends_at and self.point):
            why = f"its {self.point or 'last'} step did not end within {self.timeout_seconds:g} s"
            self._fire(_Trigger.TIME_OUT)
            self.interrupt(why)

    def interrupt(self, why: str) -> None:
        if self.attempt:
            self.attempt.why = why
            self._finish(self.attempt)

    def _fire(self, trigger: _Trigger) -> None:
        if step := _TRANSITIONS[self._step].get(trigger):
            self._step, self._step_ends_at = step, math.inf

    def _finish(self, attempt: Attempt) -> None:
        self.finished, self.attempt, self._attempt_ends_at = attempt, None, math.inf
        self._fire(_Trigger.END)

    def _seconds_measuring(self, now: float) -> float:
        return -math.inf if self._since is None else now - self._since - self._validation.settle_seconds

    def _collect(self, now: float, value: float | None) -> None:
        measuring = 0 <= self._seconds_measuring(now) < self._validation.measure_seconds
        if self.attempt and self.point and measuring and value is not None:
            self.attempt.readings.setdefault(self.point, []).append(value)

    def _judge(self, attempt: Attempt) -> None:
        wanted = self._validation.measure_seconds // self._sample_seconds
        for point in POINTS:
            values = attempt.readings.get(point, [])
            if len(values) < max(1, _LEAST_SHARE * wanted):
                self.interrupt(f"only {len(values)} of {wanted:.0f} {point} readings could be taken")
                return
        attempt.outcome = "steady"
        for point, values in attempt.readings.items():
            half = len(values) // 2
            trend = abs(mean_of(values[-half:]) - mean_of(values[:half])) if half else 0.0
            spread = max(deviation_of(values) or 0.0, trend)
            limit = self._validation.max_spread or 2 * self._validation.s_ams_of(point)
            if spread > limit:
                attempt.outcome, attempt.why = (
                    "unsteady",
                    f"{point} varied by {spread:.3g}, over the limit {limit:.3g}",
                )
        self._finish(attempt)


class SwitchedSequence(_Sequence):
    """The gateway works the valves: each cycle `observe`, set them to `point`, then `switched`."""

    def start(self) -> None:
        self.attempt, self._purge_quality = Attempt(), Quality.CHECK
        self._fire(_Trigger.ZERO_GAS)
        self._since = None

    def observe(self, now: float, value: float | None) -> None:
        self._collect(now, value)
        if (
            self.attempt
            and self._seconds_measuring(now + self._sample_seconds) >= self._validation.measure_seconds
        ):
            if self.point == "zero":
                self._fire(_Trigger.SPAN_GAS)
                self._since = None
            else:
                self._judge(self.attempt)

    def switched(self, now: float, confirmed: bool) -> None:
        if not confirmed:
            self._since = None
        elif self._since is None:
            self._since = now

    def _finish(self, attempt: Attempt) -> None:
        super()._finish(attempt)
        self._fire(_Trigger.NO_GAS)  # the gateway takes the gas out itself, and the valves confirm that
        self._since = None


class FollowedSequence(_Sequence):
    """The analyser runs its own cycle, and its status bits say which gas is in."""

    def __init__(
        self, validation: Validation, sample_seconds: float, least_timeout_seconds: float = 0.0
    ) -> None:
        super().__init__(validation, sample_seconds, least_timeout_seconds)
        self._heard_at = -math.inf

    def observe(self, now: float, point: str | None, value: float | None) -> None:
        """Call it only in cycles in which the bits were read."""
        validation = self._validation
        # In a long silence a whole point could have come and gone.
        missed = (
            now - self._heard_at
            > validation.settle_seconds + validation.measure_seconds + 2 * self._sample_seconds
        )
        self._heard_at = now
        if self.is_stuck and point:
            return
        if point != self.point or missed or self.is_stuck:
            self._fire(_GASES[point])
            # The value was read before the bits, so this sample belongs to neither gas.
            self._since = now + self._sample_seconds / 2
            if point:
                self.attempt, self._purge_quality = self.attempt or Attempt(), Quality.CHECK
                self.attempt.readings[point] = []
        self._collect(now, value)
        given_up = self._since is not None and now - self._since > validation.check_seconds
        if self.attempt and point is None and (len(self.attempt.readings) == len(POINTS) or given_up):
            self._judge(self.attempt)
