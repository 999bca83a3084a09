"""The state machine of one alarm. The states follow ISA-18.2. It does no I/O and reads no clock.

In each scan cycle an alarm gets an `Observation` of its fault. The alarm is raised when the fault has lasted
for the on-delay, and cleared when the fault has been absent for the off-delay. While the fault cannot be
observed, nothing changes and no timer runs.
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
    """The states of an alarm. Their names appear in the journal and in `status`."""

    NORMAL = auto()
    ACTIVE = auto()  # the only state that shows on the LEDs and drops the relay
    ACKNOWLEDGED = auto()
    SHELVED = auto()  # with or without a fault
    SUPPRESSED = auto()  # by design: the plant is stopped or shut down


class AlarmTrigger(Enum):
    """An event that can change an alarm's state.

    If it ends an acknowledgement or a shelving, its value is journalled as the reason.
    """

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


# A trigger that is not listed changes nothing.
# On reaching NORMAL, an alarm that is still shelved or raised goes straight on to SHELVED or ACTIVE.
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
    """What one scan cycle shows about an alarm's fault, with the delays that apply to it."""

    fault: Problem | None
    is_hidden: bool  # a fault would not show just now, as during a check
    is_suppressed: bool
    elapsed_seconds: float  # since the last observation
    time_seconds: float  # UTC
    on_delay_seconds: float
    off_delay_seconds: float


class Alarm(Struct, omit_defaults=True):
    """One alarm with its state and timers. The methods that change it return the events for the journal."""

    key: str
    state: AlarmState = AlarmState.NORMAL
    seen: Problem | None = None  # the fault at its latest, until it is cleared
    raised: Problem | None = None  # the fault as it was journalled
    known: AlarmHandling | None = None  # its acknowledgement or shelving
    is_present: bool = False  # the fault showed in the last cycle
    # The on-delay timer. It counts down while the fault is absent, so an intermittent fault is still raised.
    pending_seconds: float = 0.0
    better_seconds: float = 0.0  # the off-delay timer: how long the fault has been absent, or only a warning

    @property
    def is_idle(self) -> bool:
        """Whether the alarm has no fault and is not acknowledged or shelved, so that it can be dropped."""
        return self.seen is None and self.known is None

    def with_state(self, problem: Problem) -> Problem:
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
        """Advance the alarm by one scan cycle. `now` is that cycle's observation."""
        events = []
        if self.known and now.time_seconds >= self.known.until_seconds:
            events += self._fire(AlarmTrigger.EXPIRE)
        events += self._set_suppressed(now.is_suppressed)
        fault = now.fault
        if (
            fault
            and now.is_hidden
            and self.raised
            and fault.level == "warning"
            and fault.cause != self.raised.cause
        ):
            fault = None  # for example, the instrument's maintenance mode hides the raised fault
        if fault:
            events += self._on_fault_present(fault, now)
        elif self.seen and not now.is_hidden:
            events += self._on_fault_absent(now)
        self.is_present = fault is not None
        return events

    def note(self, known: AlarmHandling, time_seconds: float) -> list[Event]:
        """Shelve the alarm if `known` has an end time. Otherwise acknowledge it."""
        events = []
        if self.seen and not self.raised and not known.until:
            events += self._raise(self.seen, time_seconds)
        self.known = known
        trigger = AlarmTrigger.SHELVE if known.until else AlarmTrigger.ACKNOWLEDGE
        events += self._fire(trigger)
        details = {"key": self.key, "who": known.who, "why": known.why}
        if known.until:
            return [*events, ("shelved", details | {"until": known.until})]
        return [*events, ("acknowledged", details)]

    def restore(self, who: str, why: str) -> list[Event]:
        """End the alarm's acknowledgement or shelving, at a person's request."""
        return [
            (name, details | {"who": who, "why": why}) for name, details in self._fire(AlarmTrigger.RESTORE)
        ]

    def announce(self) -> list[Event]:
        """Return the event that states the alarm in the journal, or no event if it is not raised."""
        if self.raised is None:
            return []
        stated = self.with_state(self.raised)
        details = {name: value for name in stated.__struct_fields__ if (value := getattr(stated, name))}
        if self.state is AlarmState.SUPPRESSED:
            return [("suppressed", details)]
        return [("problem", details)]

    def _fire(self, trigger: AlarmTrigger) -> list[Event]:
        self.state = TRANSITIONS[self.state].get(trigger, self.state)
        events: list[Event] = []
        if self.known and self._ends_handling(self.known, trigger):
            self.known = None
            events.append(("alarm_restored", {"key": self.key, "who": _GATEWAY, "why": trigger.value}))
        if self.state is AlarmState.NORMAL and self.known:
            events += self._fire(AlarmTrigger.SHELVE)
        elif self.state is AlarmState.NORMAL and self.raised:
            events += self._fire(AlarmTrigger.RAISE)
        return events

    def _ends_handling(self, handling: AlarmHandling, trigger: AlarmTrigger) -> bool:
        """Return whether the trigger that has just fired ends this acknowledgement or shelving."""
        if handling.until:
            return trigger in _ENDS_SHELVING
        return self.state is not AlarmState.ACKNOWLEDGED

    def _set_suppressed(self, is_suppressed: bool) -> list[Event]:
        if is_suppressed == (self.state is AlarmState.SUPPRESSED):
            return []
        trigger = AlarmTrigger.SUPPRESS if is_suppressed else AlarmTrigger.UNSUPPRESS
        return self._fire(trigger) + self.announce()

    def _raise(self, fault: Problem, time_seconds: float) -> list[Event]:
        self.raised = replace(fault, since=iso_utc(time_seconds))
        return self._fire(AlarmTrigger.RAISE) + self.announce()

    def _on_fault_present(self, fault: Problem, observation: Observation) -> list[Event]:
        """Run the on-delay and raise the alarm. A failure drops to a warning only after the off-delay."""
        if self.raised and (self.raised.level, fault.level) == ("failure", "warning"):
            self.better_seconds += observation.elapsed_seconds
            if self.better_seconds < observation.off_delay_seconds:
                return []
        has_worsened = self._has_worsened(fault)
        self.seen, self.better_seconds = fault, 0.0
        if self.is_present:
            self.pending_seconds = min(
                self.pending_seconds + observation.elapsed_seconds, observation.on_delay_seconds
            )
        if self.state is AlarmState.SUPPRESSED:
            return []
        events = []
        if has_worsened:
            events += self._fire(AlarmTrigger.WORSEN)
        elif self.known and self.known.cause != fault.cause:
            events += self._fire(AlarmTrigger.NEW_CAUSE)
        if self.raised is None and self.pending_seconds >= observation.on_delay_seconds:
            events += self._raise(fault, observation.time_seconds)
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

    def _on_fault_absent(self, observation: Observation) -> list[Event]:
        """Run the off-delay and clear the alarm. If it is not raised yet, count the on-delay down."""
        if self.raised is None:
            self.pending_seconds = max(self.pending_seconds - observation.elapsed_seconds, 0.0)
            if not self.pending_seconds:
                self.seen = None
            return []
        if self.is_present:  # time spent as a warning does not count towards clearing
            self.better_seconds = 0.0
        self.better_seconds += observation.elapsed_seconds
        if self.better_seconds < observation.off_delay_seconds:
            return []
        self.seen = self.raised = None
        self.pending_seconds = self.better_seconds = 0.0
        return [*self._fire(AlarmTrigger.CLEAR), ("cleared", {"key": self.key})]
