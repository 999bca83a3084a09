"""Keeps the alarm list in the store: each change goes in with its journal events, in one transaction."""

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


class _Stored(msgspec.Struct):
    format: int = _FORMAT
    alarms: list[Alarm] = []
    timers: dict[str, Any] = {}  # of the detectors that take minutes to find a fault


class AlarmStore:
    def __init__(
        self, keeper: StoreWriter, read_timers: Callable[[], dict[str, Any]] = dict, must_resume: bool = False
    ) -> None:
        """With `must_resume` nothing is written before `resume`, since it would replace what the last run left."""
        self._may_write = not must_resume
        self._events: list[Event] = []
        self.alarms = AlarmList(lambda name, details: self._events.append((name, details)))
        self._keeper, self._read_timers = keeper, read_timers
        self._saved = msgspec.json.encode(_Stored())

    @property
    def by_key(self) -> dict[str, AlarmHandling]:
        """The acknowledged and shelved alarms."""
        return {key: alarm.known for key, alarm in self.alarms.by_key.items() if alarm.known}

    def resume(self, store: Store) -> dict[str, Any]:
        """Take up the last run's alarms, and return its timers."""
        try:
            stored = msgspec.convert(store.state("alarms", {}), _Stored)
            earlier = msgspec.convert(store.state("known_faults", {}), dict[str, AlarmHandling])
        except msgspec.ValidationError:  # faults that last are found again
            stored, earlier = _Stored(), {}
        self.alarms.resume([*stored.alarms, *_from_earlier_release(earlier)])
        self._saved, self._may_write = msgspec.json.encode(stored), True
        return stored.timers

    def note(
        self,
        problems: list[Problem],
        key: str,
        time_seconds: float,
        who: str,
        why: str,
        until_seconds: float | None,
    ) -> None:
        """Shelve an alarm until then, or else acknowledge it. `problems` are faults that the list may lack."""
        for problem in problems:
            if problem.key == key and problem.level != "notice":
                self.alarms.by_key.setdefault(key, Alarm(key, seen=problem, is_present=True))
        if until_seconds is None:
            self.alarms.acknowledge(key, time_seconds, who, why)
        else:
            possible = list(possible_keys(self._keeper.settings.site))
            self.alarms.shelve(key, time_seconds, who, why, until_seconds, possible)
        self.save(time_seconds)

    def restore(self, key: str, time_seconds: float, who: str, why: str) -> None:
        self.alarms.restore(key, who, why)
        self.save(time_seconds)

    def mark(
        self,
        problems: list[Problem],
        time_seconds: float,
        now: float,
        circumstances: AlarmContext | None = None,
    ) -> list[Problem]:
        """Take this cycle's problems, and return what is to be shown. `now` is monotonic."""
        self.alarms.update(problems, now, time_seconds, circumstances)
        if self._events:
            self.save(time_seconds)
        return self.alarms.shown(problems)

    def save(self, time_seconds: float) -> None:
        """Write the alarms, their events and the timers, if anything has changed."""
        if not self._may_write:
            return
        lasting = [
            _lasting_part(alarm) for alarm in self.alarms.by_key.values() if alarm.raised or alarm.known
        ]
        encoded = msgspec.json.encode(_Stored(_FORMAT, lasting, self._read_timers()))
        if self._events or encoded != self._saved:
            # The recorder puts "alarm_statement" into each hourly record.
            states = {
                "alarms": msgspec.Raw(encoded),
                "alarm_statement": [_for_the_record(problem) for problem in self.alarms.statement],
                "known_faults": {},
            }
            self._keeper.change_state(round(time_seconds * 1000), self._events, states)
            self._events, self._saved = [], encoded


def _for_the_record(problem: Problem) -> dict[str, Any]:
    """An alarm about records that are too large for the broker must not itself make them so."""
    members: dict[str, Any] = msgspec.to_builtins(problem)
    if problem.key == "uplink.aside":
        del members["text"]
    return members


def _lasting_part(alarm: Alarm) -> Alarm:
    """What changes in every cycle is left out, to spare the card."""
    seen = alarm.raised
    if alarm.raised and alarm.seen and alarm.seen.cause != alarm.raised.cause:
        seen = alarm.seen
    return Alarm(alarm.key, alarm.state, seen, alarm.raised, alarm.known)


def _from_earlier_release(known_faults: dict[str, AlarmHandling]) -> Iterator[Alarm]:
    """Those releases stored only what people had said. The fault's text follows once it is seen again."""
    for key, known in known_faults.items():
        if known.until:
            yield Alarm(key, AlarmState.SHELVED, known=known)
        else:
            text = f"{key} was acknowledged before the upgrade, and has not been seen to clear"
            fault = Problem(key, known.level, text, known.cause, since=known.since)
            yield Alarm(key, AlarmState.ACKNOWLEDGED, fault, fault, known)
