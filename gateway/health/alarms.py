"""The list of all of a gateway's alarms. It does no I/O.

The relay, the LEDs, `status`, the Modbus output and the journal all read this one list, so they agree.
"""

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

# A chattering alarm, which is raised again and again, gets a longer off-delay. That limits the number of
# journal events, and delays only the clearing.
_CHATTER_RAISES, _CHATTER_WINDOW_SECONDS = 6, 3600.0
_CHATTER_OFF_DELAY_SECONDS = 600.0


class AlarmContext(Protocol):
    """What the alarm list needs to know about the state of the plant and the gateway."""

    def hides(self, problem: Problem) -> bool:
        """Whether this fault would not show just now."""

    def excuses(self, problem: Problem) -> bool:
        """Whether this fault is normal just now."""

    @property
    def is_shut_down(self) -> bool:
        """Whether a shutdown is declared."""

    @property
    def has_sample(self) -> bool:
        """Whether a sample has been taken since the start or the last reload."""


class AlarmList:
    """Keeps one `Alarm` for each key, and passes the journal events of every change to `add_event`."""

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
        """Advance every alarm, given this cycle's faults. `now` is monotonic, and `time_seconds` is UTC."""
        elapsed_seconds = 0.0 if self._updated_at is None else now - self._updated_at
        self._updated_at = now
        if not problems and not self.by_key:
            return
        faults = {
            problem.key: self._with_instance_number(problem)
            for problem in problems
            if problem.level != "notice"
        }
        for key in faults:
            if key not in self.by_key:
                self.by_key[key] = Alarm(key)
        for key, alarm in list(self.by_key.items()):
            area, fault = area_of(key), faults.get(key)
            is_chattering = area.off_delay_seconds > 0 and self._is_chattering(key, now)
            off_delay_seconds = _CHATTER_OFF_DELAY_SECONDS if is_chattering else area.off_delay_seconds
            observation = Observation(
                fault,
                bool(circumstances and alarm.seen and circumstances.hides(alarm.seen)),
                bool(circumstances and _is_suppressed(alarm, fault, circumstances, is_chattering)),
                elapsed_seconds,
                time_seconds,
                area.on_delay_seconds,
                off_delay_seconds,
            )
            self._report(alarm, _follow_clock(alarm, time_seconds) + alarm.observe(observation), now)

    def shown(self, problems: list[Problem]) -> list[Problem]:
        """Return what `status` and the LEDs show: alarms, faults not yet raised, and this cycle's notices."""
        alarms = {
            key: _as_shown(alarm, alarm.seen)
            for key, alarm in self.by_key.items()
            if alarm.seen and (alarm.raised or alarm.is_present) and alarm.state is not AlarmState.SUPPRESSED
        }
        notices = [problem for problem in problems if problem.level == "notice" and problem.key not in alarms]
        return [*alarms.values(), *notices]

    def suppressed(self) -> list[Problem]:
        """Return the faults that are suppressed because the plant is stopped or shut down."""
        alarms = (alarm for alarm in self.by_key.values() if alarm.state is AlarmState.SUPPRESSED)
        return [alarm.with_state(alarm.seen) for alarm in alarms if alarm.seen]

    def acknowledge(self, key: str, time_seconds: float, who: str, why: str) -> None:
        """Acknowledge a present alarm. Raises InputError if there is none with this key."""
        present = {problem.key: problem for problem in self.shown([])}
        if key not in present:
            advice = suggest(key, present) if present else "there is none at present"
            raise InputError(f'"{key}" is not a present alarm; {advice}')
        handling = AlarmHandling(
            who, why, iso_utc(int(time_seconds)), None, present[key].level, present[key].cause
        )
        self._report(self.by_key[key], self.by_key[key].note(handling, time_seconds))

    def shelve(
        self,
        key: str,
        time_seconds: float,
        who: str,
        why: str,
        until_seconds: float,
        possible: Collection[str],
    ) -> None:
        """Shelve an alarm until `until_seconds`.

        Before planned work there is no fault yet, so any of the `possible` keys can be shelved, at any level.
        """
        if key not in self.by_key and key not in possible:
            same_area = [other for other in possible if other.partition(".")[0] == key.partition(".")[0]]
            raise InputError(
                f'"{key}" is not an alarm of this gateway; {suggest(key, same_area or possible)}'
            )
        alarm = self.by_key.setdefault(key, Alarm(key))
        fault = alarm.seen or Problem(key, "failure", "")
        handling = AlarmHandling(
            who, why, iso_utc(int(time_seconds)), iso_utc(until_seconds), fault.level, fault.cause
        )
        self._report(alarm, alarm.note(handling, time_seconds))

    def restore(self, key: str, who: str, why: str) -> None:
        """End an alarm's acknowledgement or shelving. Raises InputError if it has neither."""
        alarm = self.by_key.get(key)
        if alarm is None or alarm.known is None:
            raise InputError(
                f'"{key}" is neither acknowledged nor shelved; `n2ogw alarm` lists those that are'
            )
        self._report(alarm, alarm.restore(who, why))

    def resume(self, alarms: Iterable[Alarm]) -> None:
        """Restore the previous run's alarms, and journal them again for subscribers that reset at a start.

        If the store could not be read at first, this run may have alarms already. Acknowledgements and
        shelvings from both runs are kept.
        """
        for stored in alarms:
            present = self.by_key.get(stored.key) or Alarm(stored.key)
            alarm = replace(stored, is_present=False, better_seconds=0.0) if stored.raised else present
            self.by_key[alarm.key] = alarm
            handling = present.known or stored.known
            events = alarm.announce()
            if handling and not alarm.raised:
                alarm.known, alarm.state = handling, AlarmState.SHELVED
            elif handling and handling != alarm.known:
                events += alarm.note(handling, epoch_seconds(handling.since))
            self._report(alarm, events)

    def announce(self) -> None:
        """Journal every raised alarm again, as a new journal needs."""
        for alarm in list(self.by_key.values()):
            self._report(alarm, alarm.announce())

    def rename(self, new_key: Callable[[str], str]) -> None:
        """Move the alarms of renamed channels and devices to their new keys, with their state."""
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

    def _with_instance_number(self, fault: Problem) -> Problem:
        """Give a fault a new instance number if a renamed alarm was raised under the same key.

        Central identifies an alarm by its first key and its instance, so no two raised alarms may share both.
        """
        taken = [other.instance for other in self.statement if other.first_key == fault.key != other.key]
        return replace(fault, instance=max(taken) + 1) if taken else fault

    def _is_chattering(self, key: str, now: float) -> bool:
        times = self._raised_at.get(key) or deque[float]()
        return len(times) == _CHATTER_RAISES and now - times[0] < _CHATTER_WINDOW_SECONDS

    def _report(self, alarm: Alarm, events: list[Event], now: float | None = None) -> None:
        """Journal an alarm's events, update `statement` and `raised`, and drop the alarm if it is idle.

        `now` is given only if the fault itself caused the events. They are then logged and count as chatter.
        """
        if alarm.is_idle:
            del self.by_key[alarm.key]
        if not events:
            return
        self.statement = [alarm.with_state(alarm.raised) for alarm in self.by_key.values() if alarm.raised]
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
    return alarm.with_state(fault)


def _is_suppressed(alarm: Alarm, fault: Problem | None, context: AlarmContext, is_chattering: bool) -> bool:
    """Return whether an alarm is suppressed because the plant is down.

    A chattering alarm is not newly suppressed by a mere stop, so that a plant that flickers between running
    and stopped does not fill the journal.
    """
    problem = fault or alarm.seen
    if problem is None:
        return False
    if alarm.state is AlarmState.SUPPRESSED and not context.has_sample:
        return True  # just after a start, it is not known yet whether the plant is still stopped
    if is_chattering and alarm.state is not AlarmState.SUPPRESSED and not context.is_shut_down:
        return False
    return context.excuses(problem)


def _follow_clock(alarm: Alarm, time_seconds: float) -> list[Event]:
    """Move a shelving that began while the clock ran ahead back to now, keeping its length."""
    handling = alarm.known
    if not (handling and handling.until):
        return []
    ahead_seconds = seconds_ahead(epoch_seconds(handling.since), time_seconds)
    if not ahead_seconds:
        return []
    until = iso_utc(math.floor(handling.until_seconds - ahead_seconds))
    return alarm.note(replace(handling, since=iso_utc(int(time_seconds)), until=until), time_seconds)
