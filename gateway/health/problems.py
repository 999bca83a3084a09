"""Problems, their history, and what the lamps make of them."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Literal

from msgspec import Struct

from config.times import epoch_seconds
from drivers.leds import Pattern

log = logging.getLogger(__name__)
Level = Literal["notice", "warning", "failure"]

LEGEND: dict[str, dict[Pattern, str]] = {
    "run": {
        Pattern.PULSE: "sampling",
        Pattern.SLOW: "sampling, in maintenance mode",
        Pattern.FAST: "sampling; disk or clock needs attention",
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
        Pattern.SLOW: "not getting through; records are kept",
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
_RAISE_AFTER_SECONDS = 10.0
CLEAR_AFTER_SECONDS = 30.0
_EVENTS_AN_HOUR = 6


class Known(Struct, frozen=True):
    """A problem is shelved `until` a time, or else acknowledged. `level` and `cause` are as they were then."""

    who: str
    why: str
    since: str
    until: str | None
    level: Level
    cause: str | None

    @property
    def until_seconds(self) -> float:
        return epoch_seconds(self.until) if self.until else math.inf


class Problem(Struct, frozen=True, omit_defaults=True):
    """`key` is "area" or "area.name". A notice is no fault; a failure drops the alarm relay."""

    key: str
    level: Level
    text: str
    cause: str | None = None  # tells a new fault from the last one with this key
    known: Known | None = None

    @property
    def is_alarm(self) -> bool:
        """Whether lamps and relay show it."""
        return self.level != "notice" and self.known is None


def is_healthy(problems: Iterable[Problem]) -> bool:
    return all(problem.level == "notice" for problem in problems)


class EventLimit:
    """Keeps something that flaps from filling the journal and the log."""

    def __init__(self) -> None:
        self._times: dict[str, deque[float]] = {}

    def allows(self, key: str, now: float) -> bool:
        times = self._times.setdefault(key, deque(maxlen=_EVENTS_AN_HOUR))
        if len(times) == _EVENTS_AN_HOUR and now - times[0] < 3600:
            return False
        times.append(now)
        return True


class ProblemLog:
    """Logs and journals a problem when it has lasted, and again when it has gone: not every failed poll."""

    def __init__(self, add_event: Callable[[str, dict[str, Any]], None]) -> None:
        self.raised: dict[str, Problem] = {}
        self._add_event = add_event
        self._seen: dict[str, tuple[float, float]] = {}  # first and last
        self._journalled: set[str] = set()
        self._limit = EventLimit()

    @property
    def has_failure(self) -> bool:
        """What drops the alarm relay."""
        return any(problem.level == "failure" and problem.is_alarm for problem in self.raised.values())

    def update(self, problems: list[Problem], now: float) -> None:
        if not problems and not self._seen:
            return
        present = {problem.key: problem for problem in problems if problem.level != "notice"}
        for key, problem in present.items():
            first = self._seen.get(key, (now, now))[0]
            self._seen[key] = first, now
            if key in self.raised or now - first >= _RAISE_AFTER_SECONDS:
                earlier = self.raised.get(key)
                is_news = earlier is None or (earlier.level, problem.level) == ("warning", "failure")
                if is_news and self._limit.allows(key, now):
                    log.warning("%s", problem.text)
                    self._journalled.add(key)
                    self._add_event("problem", {"key": key, "level": problem.level, "text": problem.text})
                if is_news or (earlier and earlier.known != problem.known):
                    self.raised[key] = problem
        for key in self._seen.keys() - present.keys():
            if key not in self.raised or now - self._seen[key][1] >= CLEAR_AFTER_SECONDS:
                del self._seen[key]
                self.raised.pop(key, None)
                if key in self._journalled:
                    log.info("cleared: %s", key)
                    self._journalled.remove(key)
                    self._add_event("cleared", {"key": key})
