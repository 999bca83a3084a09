"""Defines `Problem`, the form of a fault in `status`, the journal and MQTT, and the legend of the LEDs."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from config.times import epoch_seconds
from drivers.leds import Pattern

Level = Literal["notice", "warning", "failure"]

LEGEND: dict[str, dict[Pattern, str]] = {
    "run": {
        Pattern.PULSE: "sampling",
        Pattern.SLOW: "sampling, in maintenance mode",
        Pattern.FAST: "sampling; the gateway itself needs attention",
        Pattern.OFF: "not sampling: no power, stopped or hung",
    },
    "bus": {
        Pattern.ON: "every instrument reads well",
        Pattern.SLOW: "an instrument is silent, at fault, or implausible",
        Pattern.FAST: "no instrument answers",
    },
    "uplink": {
        Pattern.ON: "connected and up to date",
        Pattern.DOUBLE: "connected, catching up",
        Pattern.SLOW: "not getting through, or a certificate is due",
        Pattern.OFF: "no broker is set",
    },
    "qal3": {
        Pattern.ON: "in control",
        Pattern.DOUBLE: "a check or its purge is running",
        Pattern.SLOW: "check failed or overdue, or QAL2 due",
        Pattern.FAST: "out of control, or a valve does not switch",
        Pattern.OFF: "no check is set",
    },
}
_MAX_EVENTS_PER_HOUR = 6


class AlarmHandling(Struct, frozen=True):
    """A person's response to an alarm: it is shelved if `until` is set, and otherwise acknowledged.

    Times are ISO 8601 in UTC. `level` and `cause` are those of the fault at the time of the response.
    """

    who: str
    why: str
    since: str
    until: str | None
    level: Level
    cause: str | None

    @property
    def until_seconds(self) -> float:
        """The end of the shelving, in seconds since 1970. It is infinite for an acknowledgement."""
        return epoch_seconds(self.until) if self.until else math.inf


class Problem(Struct, frozen=True, omit_defaults=True):
    """A fault or a notice, with the text that a technician reads.

    `key` is "area" or "area.name". A notice is only information. A failure drops the alarm relay.
    """

    key: str
    level: Level
    text: str
    cause: str | None = None  # distinguishes a new fault from the previous one with this key
    known: AlarmHandling | None = None  # its acknowledgement or shelving
    state: str | None = None  # of its alarm: active, acknowledged, shelved or suppressed
    since: str | None = None  # when the alarm was raised
    first_key: str | None = None  # the key that it was raised under, if that has changed since
    instance: int = 0  # distinguishes it from a renamed alarm that was raised under the same key
    unseen: bool = False  # in `status`: the alarm holds, but its fault does not show just now

    @property
    def is_alarm(self) -> bool:
        """Whether the LEDs and the relay react: it is a fault that is not acknowledged or shelved."""
        return self.level != "notice" and self.known is None


def is_healthy(problems: Iterable[Problem]) -> bool:
    """Return whether there are only notices. An acknowledged or shelved fault is still a fault."""
    return all(problem.level == "notice" for problem in problems)


class EventLimit:
    """A rate limit that keeps a repeating event from filling the journal and the log."""

    def __init__(self) -> None:
        self._times: dict[str, deque[float]] = {}

    def allows(self, key: str, now: float) -> bool:
        """Return whether another event with this key is allowed, and count it if so. `now` is monotonic."""
        times = self._times.setdefault(key, deque(maxlen=_MAX_EVENTS_PER_HOUR))
        if len(times) == _MAX_EVENTS_PER_HOUR and now - times[0] < 3600:
            return False
        times.append(now)
        return True
