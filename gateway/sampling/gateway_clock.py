"""The gateway's time: the monotonic clock plus an offset, which follows the system clock when plausible.

A small step of the system clock is followed at once, and so is its first synchronisation. A large step is
suspect: the gateway keeps its own time, flags its samples, and follows only when the step has lasted for
`HOLD_SECONDS` or an operator accepts it. docs/verifier/guarantees.md lists all the rules.
"""

from collections.abc import Callable
from typing import Any

from buffer.frames import Flag
from config.times import iso_utc
from drivers.clock import Clock

SMALL_STEP_SECONDS = 60.0  # a step up to this size is followed at once
HOLD_SECONDS = 600.0  # a larger step must last this long before it is followed
_MIN_STEP_SECONDS = 0.25  # a smaller difference from the system clock is ignored
_LONGEST_SLOT_SECONDS = 3600.0
_EARLIEST_SECONDS = 1_577_836_800  # 2020; an earlier time comes from a clock that was never set


def seconds_ahead(began_seconds: float, time_seconds: float) -> float:
    """Return how far a start time lies in the future, or 0 if that is no more than an hour.

    A start time can lie in the future after a clock that ran ahead has been corrected.
    """
    ahead_seconds = began_seconds - time_seconds
    return ahead_seconds if ahead_seconds > _LONGEST_SLOT_SECONDS else 0.0


class GatewayClock:
    """The time that is given to samples and events, in seconds since 1970 UTC."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.offset_seconds = clock.wall() - clock.monotonic()
        self.synchronised = clock.synchronised()
        self.is_guess = False  # the clock was known to be wrong at the start, so samples fit no known hour
        self.suspect_step_seconds = (
            0.0  # the system clock minus the gateway's time, while a step is not followed
        )
        # On the monotonic clock: since when the system clock has been synchronised without a large step,
        # and when it was last seen to be synchronised.
        self.steady_since = self.synchronised_at = clock.monotonic()
        self._is_from_synchronised_clock = False  # whether the offset was taken from a synchronised clock
        self._suspect_since = 0.0
        self._stepped_from: float | None = None  # frames are flagged with a step until after this time
        self._is_free: Callable[[float], bool] = lambda seconds: True

    def now(self) -> float:
        return self._clock.monotonic() + self.offset_seconds

    def begin(self, last_seconds: float | None, is_free: Callable[[float], bool]) -> None:
        """Check the time at start-up. If it is clearly wrong, guess it from the last recorded time.

        `last_seconds` is the last recorded time, or None. `is_free` returns whether a time lies after the
        start of the journal and in a period that is not sealed yet.
        """
        self._is_free = is_free
        now = self.now()
        is_behind = last_seconds is not None and now < last_seconds - SMALL_STEP_SECONDS
        if not self.synchronised and (now < _EARLIEST_SECONDS or (is_behind and not is_free(now))):
            self.is_guess = True
            self.offset_seconds += max(last_seconds or 0, now) - now

    def update(self) -> dict[str, Any] | None:
        """Compare with the system clock, once in each scan cycle, and follow it if that is plausible.

        Return the details of a `clock_step` event if a step is new or has just been followed, or else None.
        """
        clock = self._clock
        self.synchronised = clock.synchronised()
        now, wall = clock.monotonic(), clock.wall()
        if clock.monotonic() - now > _MIN_STEP_SECONDS / 10:
            return None  # interrupted between the two readings
        if self.synchronised:
            self.synchronised_at = now
        else:
            self.steady_since = now
        step_seconds = wall - now - self.offset_seconds
        may_end_guess = self.is_guess and (self.synchronised or wall >= _EARLIEST_SECONDS)
        if abs(step_seconds) < _MIN_STEP_SECONDS and not may_end_guess:
            self.suspect_step_seconds = 0.0
            self._is_from_synchronised_clock |= self.synchronised
            return None
        is_new_step = abs(step_seconds - self.suspect_step_seconds) >= _MIN_STEP_SECONDS
        if is_new_step:
            self._suspect_since = now
            self.suspect_step_seconds = step_seconds
        if self._should_follow(wall, step_seconds, now - self._suspect_since):
            return self.accept()
        self.steady_since = now
        if is_new_step:
            return self._event(step_seconds, followed=False)
        return None

    def accept(self) -> dict[str, Any]:
        """Set the gateway's time to the system clock, and return the details of the `clock_step` event."""
        step_seconds = self._clock.wall() - self.now()
        event = self._event(step_seconds, followed=True)
        self._stepped_from = min(self.now(), self._clock.wall() + SMALL_STEP_SECONDS)
        self.offset_seconds += step_seconds
        self.is_guess = False
        self.suspect_step_seconds = 0.0
        self._is_from_synchronised_clock = self.synchronised
        if abs(step_seconds) > SMALL_STEP_SECONDS:
            self.steady_since = self._clock.monotonic()
        return event

    def take_flags(self, time_seconds: float) -> int:
        """Return the clock flags for the frame at this time. Call it once for each frame."""
        flags = 0 if self.synchronised else Flag.CLOCK_UNSYNCED.value
        if self.suspect_step_seconds or self.is_guess:
            flags |= Flag.CLOCK_DOUBTFUL.value
        if self._stepped_from is not None:
            flags |= Flag.CLOCK_STEP.value
            # After a step back no frame is stored until this time, so the flag must last until then.
            if time_seconds > self._stepped_from:
                self._stepped_from = None
        return flags

    def _should_follow(self, wall: float, step_seconds: float, lasted_seconds: float) -> bool:
        """Return whether a step of the system clock, which now shows `wall`, is plausible."""
        if wall < _EARLIEST_SECONDS:
            return False
        if self.synchronised and not self._is_from_synchronised_clock:
            return True
        if self.is_guess:
            return step_seconds > -SMALL_STEP_SECONDS or self._is_free(wall)
        if abs(step_seconds) <= SMALL_STEP_SECONDS:
            return True
        # The monotonic clock cannot drift this far. So an unsynchronised system clock is followed only if the
        # gateway's time did not come from a synchronised one either.
        return lasted_seconds >= HOLD_SECONDS and (self.synchronised or not self._is_from_synchronised_clock)

    def _event(self, step_seconds: float, followed: bool) -> dict[str, Any]:
        return {
            "from": iso_utc(round(self.now())),
            "seconds": round(step_seconds, 3),
            "synchronised": self.synchronised,
            "followed": followed,
        }
