"""Saves the alarm list in the store. Each change and its journal events are written in one transaction."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from buffer.store import Store
from gateway.health.alarm_states import Alarm, AlarmState
from gateway.health.alarms import AlarmContext, AlarmList
from gateway.health.areas import possible_keys
from gateway.health.problems import AlarmHandling, Problem
from gateway.recording.store_writer import Event, StoreWriter

_FORMAT = 1


class _StoredAlarms(msgspec.Struct):
    format: int = _FORMAT
    alarms: list[Alarm] = []
    timers: dict[str, Any] = {}  # of the detectors that take minutes to find a fault


class AlarmStore:
    """Owns the alarm list (`alarms`), and saves it through the store writer `keeper` when it changes."""

    def __init__(
        self, keeper: StoreWriter, read_timers: Callable[[], dict[str, Any]] = dict, must_resume: bool = False
    ) -> None:
        """`read_timers` returns the state of the slow fault detectors, which is saved with the alarms.

        With `must_resume`, nothing is written before `resume`, as that would overwrite the previous run's
        alarms.
        """
        self._may_write = not must_resume
        self._events: list[Event] = []
        self.alarms = AlarmList(lambda name, details: self._events.append((name, details)))
        self._writer, self._read_timers = keeper, read_timers
        self._saved = msgspec.json.encode(_StoredAlarms())

    @property
    def by_key(self) -> dict[str, AlarmHandling]:
        """The acknowledged and shelved alarms."""
        return {key: alarm.known for key, alarm in self.alarms.by_key.items() if alarm.known}

    def resume(self, store: Store) -> dict[str, Any]:
        """Restore the previous run's alarms, and return its detectors' timers."""
        try:
            stored = msgspec.convert(store.state("alarms", {}), _StoredAlarms)
            earlier = msgspec.convert(store.state("known_faults", {}), dict[str, AlarmHandling])
        except msgspec.ValidationError:  # any fault that is still present will be found again
            stored, earlier = _StoredAlarms(), {}
        self.alarms.resume([*stored.alarms, *_from_earlier_release(earlier)])
        self._saved, self._may_write = msgspec.json.encode(stored), True
        return stored.timers

    def acknowledge_or_shelve(
        self,
        problems: list[Problem],
        key: str,
        time_seconds: float,
        who: str,
        why: str,
        until_seconds: float | None,
    ) -> None:
        """Shelve an alarm until `until_seconds`, or acknowledge it if that is None.

        `problems` are the current faults, some of which may not be in the alarm list yet.
        """
        for problem in problems:
            if problem.key == key and problem.level != "notice":
                self.alarms.by_key.setdefault(key, Alarm(key, seen=problem, is_present=True))
        if until_seconds is None:
            self.alarms.acknowledge(key, time_seconds, who, why)
        else:
            possible = list(possible_keys(self._writer.settings.site))
            self.alarms.shelve(key, time_seconds, who, why, until_seconds, possible)
        self.save(time_seconds)

    def restore(self, key: str, time_seconds: float, who: str, why: str) -> None:
        """End an alarm's acknowledgement or shelving, and save the change."""
        self.alarms.restore(key, who, why)
        self.save(time_seconds)

    def mark(
        self,
        problems: list[Problem],
        time_seconds: float,
        now: float,
        circumstances: AlarmContext | None = None,
    ) -> list[Problem]:
        """Update the alarms with this cycle's faults, and return the problems to show. `now` is monotonic."""
        self.alarms.update(problems, now, time_seconds, circumstances)
        if self._events:
            self.save(time_seconds)
        return self.alarms.shown(problems)

    def save(self, time_seconds: float) -> None:
        """Write the alarms, their events and the timers, if anything has changed."""
        if not self._may_write:
            return
        persistent = [
            _persistent_part(alarm) for alarm in self.alarms.by_key.values() if alarm.raised or alarm.known
        ]
        encoded = msgspec.json.encode(_StoredAlarms(_FORMAT, persistent, self._read_timers()))
        if self._events or encoded != self._saved:
            # The recorder puts "alarm_statement" into each hourly record.
            states = {
                "alarms": msgspec.Raw(encoded),
                "alarm_statement": [_for_hourly_record(problem) for problem in self.alarms.statement],
                "known_faults": {},
            }
            self._writer.change_state(round(time_seconds * 1000), self._events, states)
            self._events, self._saved = [], encoded


def _for_hourly_record(problem: Problem) -> dict[str, Any]:
    """Return an alarm as a JSON object for the hourly record.

    The alarm for records that the broker refuses loses its text, so that it does not itself make them too
    large.
    """
    members: dict[str, Any] = msgspec.to_builtins(problem)
    if problem.key == "uplink.aside":
        del members["text"]
    return members


def _persistent_part(alarm: Alarm) -> Alarm:
    """Return the alarm without the fields that change in every cycle, to reduce writes to the card."""
    seen = alarm.raised
    if alarm.raised and alarm.seen and alarm.seen.cause != alarm.raised.cause:
        seen = alarm.seen
    return Alarm(alarm.key, alarm.state, seen, alarm.raised, alarm.known)


def _from_earlier_release(known_faults: dict[str, AlarmHandling]) -> Iterator[Alarm]:
    """Convert the state of releases that stored only acknowledgements and shelvings.

    The fault's real text replaces the placeholder when the fault is next seen.
    """
    for key, handling in known_faults.items():
        if handling.until:
            yield Alarm(key, AlarmState.SHELVED, known=handling)
        else:
            text = f"{key} was acknowledged before the upgrade, and has not been seen to clear"
            fault = Problem(key, handling.level, text, handling.cause, since=handling.since)
            yield Alarm(key, AlarmState.ACKNOWLEDGED, fault, fault, handling)
