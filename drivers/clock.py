"""The system's clocks, and a virtual clock with the same interface for the demo, simulations and tests."""

import ctypes
import time
from typing import Protocol

_TIME_ERROR = 5  # adjtimex returns this when the clock is not synchronised
_TIMEX_BYTES = 256  # large enough for a struct timex on 32-bit and 64-bit systems


class Clock(Protocol):
    """The source of time. It is passed in, so that a simulation can run faster than real time."""

    def wall(self) -> float:
        """Return the system time in UTC seconds since 1970. It can jump in either direction."""

    def monotonic(self) -> float:
        """Return seconds from an arbitrary start. This time never goes backwards."""

    def synchronised(self) -> bool:
        """Return whether the system time is synchronised to a time source, such as NTP."""

    def sleep(self, seconds: float) -> None: ...


class SystemClock:
    """The real clocks of the operating system."""

    wall = staticmethod(time.time)
    monotonic = staticmethod(time.monotonic)
    sleep = staticmethod(time.sleep)

    def __init__(self) -> None:
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    def synchronised(self) -> bool:
        """Return the kernel's synchronisation state, which works with timesyncd, chrony and ntpd alike."""
        if self._adjtimex is None:
            return False
        # With a struct of zeros, adjtimex only reads the state and changes nothing.
        return 0 <= int(self._adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))) < _TIME_ERROR


class VirtualClock:
    """A simulated clock. Time passes only in `sleep`, so a slow machine misses no sample."""

    def __init__(self, wall_seconds: float) -> None:
        self.elapsed_seconds = 0.0
        self.offset_seconds = wall_seconds
        self.is_synchronised = True

    def wall(self) -> float:
        return self.offset_seconds + self.elapsed_seconds

    def monotonic(self) -> float:
        return self.elapsed_seconds

    def synchronised(self) -> bool:
        return self.is_synchronised

    def sleep(self, seconds: float) -> None:
        self.elapsed_seconds += seconds
