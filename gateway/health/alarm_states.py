"""One alarm's state machine, as a table. The states follow ISA-18.2. No I/O, and no clock.

Once a cycle an alarm gets an `Observation` of its fault. The fault is raised when it has lasted, and cleared when
it has been seen to be gone for a while. While it cannot be observed, nothing changes and no timer runs.
"""

from enum import Enum, StrEnum, auto
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from config.times import iso_utc
from gateway.health.problems import AlarmHandling, Problem
from gateway.recording.store_writer import Event

_GATEWAY = "the gateway"


class AlarmState(StrEnum):
    NORMAL = auto()
    ACTIVE = auto()  # the only one that shows on the LEDs and drops the relay
    ACKNOWLEDGED = auto()
    SHELVED = auto()  # with or without a fault
    SUPPRESSED = auto()  # by design: the plant is stopped or shut down


class AlarmTrigger(Enum):
    """The value says why, if it ends an acknowledgement or a shelving."""

    RAISE = "it was raised"
    CLEAR = "the fault has gone"
    WORSEN = "it has become a failure"
    NEW_CAUSE = "it has a new cause"
    ACKNOWLEDGE = "it was acknowledged"
    SHELVE = "it was shelved"
    RESTORE = "it was restored"
    EXPIRE = "its time on the shelf is over"
    SUPPRESS = "it is suppressed while the plant is down"
    UNSUPPRESS = "the plant is no longer down"


# A trigger that is not listed changes nothing. From NORMAL, a shelving or a fault that still holds fires again.
TRANSITIONS = {
    AlarmState.NORMAL: {
        AlarmTrigger.RAISE: AlarmState.ACTIVE,
        AlarmTrigger.SHELVE: AlarmState.SHELVED,
        AlarmTrigger.SUPPRESS: AlarmState.SUPPRESSED,
    },
    AlarmState.ACTIVE: {
        AlarmTrigger.CLEAR: AlarmState.NORMAL,
        AlarmTrigger.ACKNOWLEDGE: AlarmState.ACKNOWLEDGED,
        AlarmTrigger.SHELVE: AlarmState.SHELVED,
        AlarmTrigger.SUPPRESS: AlarmState.SUPPRESSED,
    },
    AlarmState.ACKNOWLEDGED: {
        AlarmTrigger.CLEAR: AlarmState.NORMAL,
        AlarmTrigger.WORSEN: AlarmState.ACTIVE,
        AlarmTrigger.NEW_CAUSE: AlarmState.ACTIVE,
        AlarmTrigger.RESTORE: AlarmState.ACTIVE,
        AlarmTrigger.SHELVE: AlarmState.SHELVED,
        AlarmTrigger.SUPPRESS: AlarmState.SUPPRESSED,
    },
    AlarmState.SHELVED: {
        AlarmTrigger.WORSEN: AlarmState.NORMAL,
        AlarmTrigger.RESTORE: AlarmState.NORMAL,
        AlarmTrigger.EXPIRE: AlarmState.NORMAL,
        AlarmTrigger.ACKNOWLEDGE: AlarmState.ACKNOWLEDGED,
        AlarmTrigger.SUPPRESS: AlarmState.SUPPRESSED,
    },
    AlarmState.SUPPRESSED: {AlarmTrigger.UNSUPPRESS: AlarmState.NORMAL},
}
_ENDS_SHELVING = (AlarmTrigger.WORSEN, AlarmTrigger.RESTORE, AlarmTrigger.EXPIRE)


class Observation(NamedTuple):
    fault: Problem | None
    is_hidden: bool  # a fault would not show just now, as during a check
    is_suppressed: bool
    elapsed_seconds: float  # since the last observation
    time_seconds: float
    on_delay_seconds: float
    off_delay_seconds: float


class Alarm(Struct, omit_defaults=True):
    """Each method returns the events for the journal."""

    key: str
    state: AlarmState = AlarmState.NORMAL
    seen: Problem | None = None  # the fault at its latest, until it is cleared
    raised: Problem | None = None  # the fault as it was journalled
    known: AlarmHandling | None = None
    is_present: bool = False
    pending_seconds: float = 0.0  # rises while the fault shows and falls while not, so gaps cannot hide it
    better_seconds: float = 0.0  # for which it has been gone, or only a warning

    @property
    def is_idle(self) -> bool:
        return self.seen is None and self.known is None

    def stated(self, problem: Problem) -> Problem:
        """Return the fault with this alarm's key and state."""
        state = AlarmState.ACTIVE if self.state is AlarmState.NORMAL else self.state
        raised = self.raised or problem
        return replace(
            problem,
            key=self.key,
            known=self.known,
            state=state,
            since=raised.since,
            first_key=raised.first_key,
            instance=raised.instance,
        )

    def observe(self, now: Observation) -> list[Event]:
        events = []
        if self.known and now.time_seconds >= self.known.until_seconds:
            events += self._fire(AlarmTrigger.EXPIRE)
        events += self._suppress(now.is_suppressed)
        fault = now.fault
        if (
            fault
            and now.is_hidden
            and self.raised
            and fault.level == "warning"
            and fault.cause != self.raised.cause
        ):
            fault = None  # the instrument's own maintenance mode, say, covers the fault that was raised
        if fault:
            events += self._fault_shows(fault, now)
        elif self.seen and not now.is_hidden:
            events += self._fault_is_gone(now)
        self.is_present = fault is not None
        return events

    def note(self, known: AlarmHandling, time_seconds: float) -> list[Event]:
        """Shelve it if `known` has an end, and else acknowledge it."""
        events = []
        if self.seen and not self.raised and not known.until:
            events += self._raise(self.seen, time_seconds)
        self.known = known
        events += self._fire(AlarmTrigger.SHELVE if known.until else AlarmTrigger.ACKNOWLEDGE)
        details = {"key": self.key, "who": known.who, "why": known.why}
        if known.until:
            return [*events, ("shelved", details | {"until": known.until})]
        return [*events, ("acknowledged", details)]

    def restore(self, who: str, why: str) -> list[Event]:
        return [
            (name, details | {"who": who, "why": why}) for name, details in self._fire(AlarmTrigger.RESTORE)
        ]

    def announce(self) -> list[Event]:
        """Say again that it is raised, if it is."""
        if self.raised is None:
            return []
        stated = self.stated(self.raised)
        details = {name: value for name in stated.__struct_fields__ if (value := getattr(stated, name))}
        return [("suppressed" if self.state is AlarmState.SUPPRESSED else "problem", details)]

    def _fire(self, trigger: AlarmTrigger) -> list[Event]:
        self.state = TRANSITIONS[self.state].get(trigger, self.state)
        events: list[Event] = []
        if self.known and self._ends(self.known, trigger):
            self.known = None
            events.append(("alarm_restored", {"key": self.key, "who": _GATEWAY, "why": trigger.value}))
        if self.state is AlarmState.NORMAL and self.known:
            events += self._fire(AlarmTrigger.SHELVE)
        elif self.state is AlarmState.NORMAL and self.raised:
            events += self._fire(AlarmTrigger.RAISE)
        return events

    def _ends(self, known: AlarmHandling, trigger: AlarmTrigger) -> bool:
        if known.until:
            return trigger in _ENDS_SHELVING
        return self.state is not AlarmState.ACKNOWLEDGED

    def _suppress(self, is_suppressed: bool) -> list[Event]:
        if is_suppressed == (self.state is AlarmState.SUPPRESSED):
            return []
        return (
            self._fire(AlarmTrigger.SUPPRESS if is_suppressed else AlarmTrigger.UNSUPPRESS) + self.announce()
        )

    def _raise(self, fault: Problem, time_seconds: float) -> list[Event]:
        self.raised = replace(fault, since=iso_utc(time_seconds))
        return self._fire(AlarmTrigger.RAISE) + self.announce()

    def _fault_shows(self, fault: Problem, now: Observation) -> list[Event]:
        if self.raised and (self.raised.level, fault.level) == ("failure", "warning"):
            self.better_seconds += now.elapsed_seconds
            if self.better_seconds < now.off_delay_seconds:
                return []
        has_worsened = self._has_worsened(fault)
        self.seen, self.better_seconds = fault, 0.0
        if self.is_present:
            self.pending_seconds = min(self.pending_seconds + now.elapsed_seconds, now.on_delay_seconds)
        if self.state is AlarmState.SUPPRESSED:
            return []
        events = []
        if has_worsened:
            events += self._fire(AlarmTrigger.WORSEN)
        elif self.known and self.known.cause != fault.cause:
            events += self._fire(AlarmTrigger.NEW_CAUSE)
        if self.raised is None and self.pending_seconds >= now.on_delay_seconds:
            events += self._raise(fault, now.time_seconds)
        elif self.raised and self.raised.level != fault.level:
            earlier = self.raised
            self.raised = replace(
                fault, since=earlier.since, first_key=earlier.first_key, instance=earlier.instance
            )
            events += self.announce()
        return events

    def _has_worsened(self, fault: Problem) -> bool:
        """Whether a warning has become a failure that nobody has acknowledged or shelved.

        Planned work may pass through a warning to a failure of another cause, as when an instrument is put in
        maintenance and then unplugged. A shelving is meant for that.
        """
        if self.known is None or fault.level != "failure":
            return False
        if self.known.level == "warning":
            return True
        was_warning = self.seen is not None and (self.seen.level, self.seen.cause) == ("warning", fault.cause)
        return was_warning and self.raised is not None and fault.cause != self.known.cause

    def _fault_is_gone(self, now: Observation) -> list[Event]:
        if self.raised is None:
            self.pending_seconds = max(self.pending_seconds - now.elapsed_seconds, 0.0)
            if not self.pending_seconds:
                self.seen = None
            return []
        if self.is_present:  # time as a mere warning does not count towards its end
            self.better_seconds = 0.0
        self.better_seconds += now.elapsed_seconds
        if self.better_seconds < now.off_delay_seconds:
            return []
        self.seen, self.raised, self.pending_seconds, self.better_seconds = None, None, 0.0, 0.0
        return [*self._fire(AlarmTrigger.CLEAR), ("cleared", {"key": self.key})]
