"""The gateway's own time: the monotonic clock plus an offset, taken from the system clock when believable."""

from collections.abc import Callable
from typing import Any

from buffer.frames import Flag
from config.times import iso_utc
from drivers.clock import Clock

SMALL_STEP_SECONDS = 60.0
HOLD_SECONDS = 600.0
_NOTICED_SECONDS = 0.25
_LONGEST_SLOT_SECONDS = 3600.0
_EARLIEST_SECONDS = 1_577_836_800  # 2020: anything before is a clock that was never set


def seconds_ahead(began_seconds: float, time_seconds: float) -> float:
    """Return how far a beginning lies in the future, as after a clock that ran ahead was corrected; else 0."""
    ahead = began_seconds - time_seconds
    return ahead if ahead > _LONGEST_SLOT_SECONDS else 0.0


class GatewayClock:
    """docs/verifier/guarantees.md gives the rules in words."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.offset_seconds = clock.wall() - clock.monotonic()
        self.synchronised = clock.synchronised()
        self.is_guess = False  # started with a clock known to be wrong, so samples fit no known hour
        self.doubt_seconds = 0.0  # how far the system clock is from ours, while it is not believed
        self.steady_since = self.synchronised_at = clock.monotonic()
        self._anchored = False  # ours comes from a synchronised clock
        self._doubt_since = 0.0
        self._stepped_from: float | None = None
        self._is_free: Callable[[float], bool] = lambda seconds: True

    def now(self) -> float:
        return self._clock.monotonic() + self.offset_seconds

    def begin(self, last_seconds: float | None, is_free: Callable[[float], bool]) -> None:
        """`is_free`: whether a time lies within the journal's life and is not sealed yet."""
        self._is_free = is_free
        now = self.now()
        behind = last_seconds is not None and now < last_seconds - SMALL_STEP_SECONDS
        if not self.synchronised and (now < _EARLIEST_SECONDS or (behind and not is_free(now))):
            self.is_guess = True
            self.offset_seconds += max(last_seconds or 0, now) - now

    def update(self) -> dict[str, Any] | None:
        """Once a cycle. Returns what to journal, if the system clock has stepped."""
        clock = self._clock
        self.synchronised = clock.synchronised()
        now, wall = clock.monotonic(), clock.wall()
        if clock.monotonic() - now > _NOTICED_SECONDS / 10:
            return None  # interrupted between the two readings
        if self.synchronised:
            self.synchronised_at = now
        else:
            self.steady_since = now
        step = wall - now - self.offset_seconds
        if abs(step) < _NOTICED_SECONDS and not (
            self.is_guess and (self.synchronised or wall >= _EARLIEST_SECONDS)
        ):
            self.doubt_seconds = 0.0
            self._anchored |= self.synchronised
            return None
        is_new = abs(step - self.doubt_seconds) >= _NOTICED_SECONDS
        if is_new:
            self._doubt_since, self.doubt_seconds = now, step
        if self._believes(wall, step, now - self._doubt_since):
            return self.accept()
        self.steady_since = now
        return self._event(step, followed=False) if is_new else None

    def accept(self) -> dict[str, Any]:
        step = self._clock.wall() - self.now()
        event = self._event(step, followed=True)
        self._stepped_from = min(self.now(), self._clock.wall() + SMALL_STEP_SECONDS)
        self.offset_seconds += step
        self.is_guess, self.doubt_seconds = False, 0.0
        self._anchored = self.synchronised
        if abs(step) > SMALL_STEP_SECONDS:
            self.steady_since = self._clock.monotonic()
        return event

    def take_flags(self, time_seconds: float) -> int:
        flags = 0 if self.synchronised else Flag.CLOCK_UNSYNCED.value
        if self.doubt_seconds or self.is_guess:
            flags |= Flag.CLOCK_DOUBTFUL.value
        if self._stepped_from is not None:
            flags |= Flag.CLOCK_STEP.value
            # After a step back, frames are stored again only from here on.
            if time_seconds > self._stepped_from:
                self._stepped_from = None
        return flags

    def _believes(self, wall: float, step: float, lasted_seconds: float) -> bool:
        if wall < _EARLIEST_SECONDS:
            return False
        if self.synchronised and not self._anchored:
            return True
        if self.is_guess:
            return step > -SMALL_STEP_SECONDS or self._is_free(wall)
        if abs(step) <= SMALL_STEP_SECONDS:
            return True
        # The monotonic clock cannot have been so wrong, unless ours was never right.
        return lasted_seconds >= HOLD_SECONDS and (self.synchronised or not self._anchored)

    def _event(self, step: float, followed: bool) -> dict[str, Any]:
        return {
            "from": iso_utc(round(self.now())),
            "seconds": round(step, 3),
            "synchronised": self.synchronised,
            "followed": followed,
        }
