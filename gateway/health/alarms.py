"""All of a gateway's alarms. The relay, LEDs, `status`, Modbus output and journal read this one list. No I/O."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Any, Protocol

from msgspec.structs import replace

from config.errors import InputError, suggest
from config.times import epoch_seconds, iso_utc
from gateway.health.alarm_states import Alarm, AlarmState, Observation
from gateway.health.areas import area_of
from gateway.health.problems import AlarmHandling, Problem
from gateway.recording.store_writer import Event
from gateway.sampling.gateway_clock import seconds_ahead

log = logging.getLogger(__name__)

# An alarm that keeps coming back is held on for longer. That bounds the journal, and delays only good news.
_CHATTER_RAISES, _CHATTER_WINDOW_SECONDS = 6, 3600.0
_CHATTER_OFF_DELAY_SECONDS = 600.0


class AlarmContext(Protocol):
    def hides(self, problem: Problem) -> bool:
        """Whether this fault would not show just now."""

    def excuses(self, problem: Problem) -> bool:
        """Whether this fault is normal just now."""

    @property
    def is_shut_down(self) -> bool: ...

    @property
    def has_sample(self) -> bool: ...


class AlarmList:
    def __init__(self, add_event: Callable[[str, dict[str, Any]], None]) -> None:
        self.by_key: dict[str, Alarm] = {}
        self.statement: list[Problem] = []  # every raised alarm, as the journal has it
        self.raised: dict[str, Problem] = {}  # those of them that are not suppressed
        self._add_event = add_event
        self._updated_at: float | None = None
        self._raised_at: dict[str, deque[float]] = {}

    @property
    def has_failure(self) -> bool:
        """Whether the alarm relay drops."""
        return any(problem.level == "failure" and problem.is_alarm for problem in self.raised.values())

    def update(
        self,
        problems: list[Problem],
        now: float,
        time_seconds: float = 0.0,
        circumstances: AlarmContext | None = None,
    ) -> None:
        """Take the faults that show in this cycle. `now` is monotonic, and `time_seconds` is UTC."""
        elapsed_seconds = 0.0 if self._updated_at is None else now - self._updated_at
        self._updated_at = now
        if not problems and not self.by_key:
            return
        faults = {problem.key: self._numbered(problem) for problem in problems if problem.level != "notice"}
        for key in faults:
            if key not in self.by_key:
                self.by_key[key] = Alarm(key)
        for key, alarm in list(self.by_key.items()):
            area, fault = area_of(key), faults.get(key)
            is_chattering = area.off_delay_seconds > 0 and self._is_chattering(key, now)
            observation = Observation(
                fault,
                bool(circumstances and alarm.seen and circumstances.hides(alarm.seen)),
                bool(circumstances and _is_suppressed(alarm, fault, circumstances, is_chattering)),
                elapsed_seconds,
                time_seconds,
                area.on_delay_seconds,
                _CHATTER_OFF_DELAY_SECONDS if is_chattering else area.off_delay_seconds,
            )
            self._report(alarm, _follow_clock(alarm, time_seconds) + alarm.observe(observation), now)

    def shown(self, problems: list[Problem]) -> list[Problem]:
        """Return what `status` and the LEDs show: the alarms, faults not yet raised, and this cycle's notices."""
        alarms = {
            key: _as_shown(alarm, alarm.seen)
            for key, alarm in self.by_key.items()
            if alarm.seen and (alarm.raised or alarm.is_present) and alarm.state is not AlarmState.SUPPRESSED
        }
        notices = [problem for problem in problems if problem.level == "notice" and problem.key not in alarms]
        return [*alarms.values(), *notices]

    def suppressed(self) -> list[Problem]:
        alarms = (alarm for alarm in self.by_key.values() if alarm.state is AlarmState.SUPPRESSED)
        return [alarm.stated(alarm.seen) for alarm in alarms if alarm.seen]

    def acknowledge(self, key: str, time_seconds: float, who: str, why: str) -> None:
        present = {problem.key: problem for problem in self.shown([])}
        if key not in present:
            advice = suggest(key, present) if present else "there is none at present"
            raise InputError(f'"{key}" is not a present alarm; {advice}')
        known = AlarmHandling(
            who, why, iso_utc(int(time_seconds)), None, present[key].level, present[key].cause
        )
        self._report(self.by_key[key], self.by_key[key].note(known, time_seconds))

    def shelve(
        self,
        key: str,
        time_seconds: float,
        who: str,
        why: str,
        until_seconds: float,
        possible: Collection[str],
    ) -> None:
        """Before planned work there is no fault yet, so any of the `possible` keys will do, at any level."""
        if key not in self.by_key and key not in possible:
            alike = [other for other in possible if other.partition(".")[0] == key.partition(".")[0]]
            raise InputError(f'"{key}" is not an alarm of this gateway; {suggest(key, alike or possible)}')
        alarm = self.by_key.setdefault(key, Alarm(key))
        fault = alarm.seen or Problem(key, "failure", "")
        known = AlarmHandling(
            who, why, iso_utc(int(time_seconds)), iso_utc(until_seconds), fault.level, fault.cause
        )
        self._report(alarm, alarm.note(known, time_seconds))

    def restore(self, key: str, who: str, why: str) -> None:
        alarm = self.by_key.get(key)
        if alarm is None or alarm.known is None:
            raise InputError(
                f'"{key}" is neither acknowledged nor shelved; `n2ogw alarm` lists those that are'
            )
        self._report(alarm, alarm.restore(who, why))

    def resume(self, alarms: Iterable[Alarm]) -> None:
        """Take up the last run's alarms, and announce them again for subscribers that reset at each start.

        If the store could not be read at first, this run has alarms already. What people said of either is kept.
        """
        for stored in alarms:
            present = self.by_key.get(stored.key) or Alarm(stored.key)
            alarm = replace(stored, is_present=False, better_seconds=0.0) if stored.raised else present
            self.by_key[alarm.key], known = alarm, present.known or stored.known
            events = alarm.announce()
            if known and not alarm.raised:
                alarm.known, alarm.state = known, AlarmState.SHELVED
            elif known and known != alarm.known:
                events += alarm.note(known, epoch_seconds(known.since))
            self._report(alarm, events)

    def announce(self) -> None:
        """Journal every raised alarm again, as a new journal needs."""
        for alarm in list(self.by_key.values()):
            self._report(alarm, alarm.announce())

    def rename(self, new_key: Callable[[str], str]) -> None:
        """An alarm follows its channel or device to a new name, with its state."""
        moved = [self.by_key.pop(key) for key in list(self.by_key) if new_key(key) != key]
        old_keys = [alarm.key for alarm in moved]
        for alarm in moved:
            if alarm.raised:
                alarm.raised = replace(alarm.raised, first_key=alarm.raised.first_key or alarm.key)
            alarm.key = new_key(alarm.key)
            alarm.seen = alarm.seen and replace(alarm.seen, key=alarm.key)
            self.by_key[alarm.key] = alarm
        for alarm, old_key in zip(moved, old_keys, strict=True):
            events = alarm.announce()
            if alarm.raised and old_key not in self.by_key:
                events.append(("cleared", {"key": old_key, "why": f"it is now called {alarm.key}"}))
            elif alarm.known and not alarm.raised:
                events = alarm.note(alarm.known, 0.0)
            self._report(alarm, events)

    def _numbered(self, fault: Problem) -> Problem:
        """Central knows an alarm by its first key and its instance, so no two raised alarms may share both."""
        taken = [other.instance for other in self.statement if other.first_key == fault.key != other.key]
        return replace(fault, instance=max(taken) + 1) if taken else fault

    def _is_chattering(self, key: str, now: float) -> bool:
        times = self._raised_at.get(key) or deque[float]()
        return len(times) == _CHATTER_RAISES and now - times[0] < _CHATTER_WINDOW_SECONDS

    def _report(self, alarm: Alarm, events: list[Event], now: float | None = None) -> None:
        """`now` is given for what the fault itself did, which is logged and counts as chatter."""
        if alarm.is_idle:
            del self.by_key[alarm.key]
        if not events:
            return
        self.statement = [alarm.stated(alarm.raised) for alarm in self.by_key.values() if alarm.raised]
        self.raised = {
            problem.key: problem for problem in self.statement if problem.state != AlarmState.SUPPRESSED
        }
        for name, details in events:
            if name == "problem" and now is not None:
                log.warning("%s", details["text"])
                self._raised_at.setdefault(alarm.key, deque(maxlen=_CHATTER_RAISES)).append(now)
            elif name == "cleared":
                log.info("cleared: %s", details["key"])
            self._add_event(name, details)


def _as_shown(alarm: Alarm, fault: Problem) -> Problem:
    if not alarm.is_present:
        text = f"{fault.text} (not seen just now; it clears once it is seen to stay away)"
        fault = replace(fault, text=text, unseen=True)
    return alarm.stated(fault)


def _is_suppressed(
    alarm: Alarm, fault: Problem | None, circumstances: AlarmContext, is_chattering: bool
) -> bool:
    """A plant that flickers between running and stopped must not fill the journal either."""
    problem = fault or alarm.seen
    if problem is None:
        return False
    if alarm.state is AlarmState.SUPPRESSED and not circumstances.has_sample:
        return True  # just after a start, it is not known yet whether the plant is still stopped
    if is_chattering and alarm.state is not AlarmState.SUPPRESSED and not circumstances.is_shut_down:
        return False
    return circumstances.excuses(problem)


def _follow_clock(alarm: Alarm, time_seconds: float) -> list[Event]:
    """An alarm that was shelved while the clock ran ahead keeps the length of its shelving, not the date."""
    known = alarm.known
    if known and known.until and (ahead := seconds_ahead(epoch_seconds(known.since), time_seconds)):
        until = iso_utc(math.floor(known.until_seconds - ahead))
        return alarm.note(replace(known, since=iso_utc(int(time_seconds)), until=until), time_seconds)
    return []
