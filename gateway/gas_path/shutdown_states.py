"""The state machine of a declared shutdown. It does no I/O.

Samples count as stopped only in the state DECLARED. One reading that shows the plant running leads only to
CONTRADICTED, because an instrument may give a wild value as it is switched on. Five such readings end the
shutdown, even if polls fail between them.
"""

from enum import Enum, auto

_READINGS_TO_END = 5
_UNOBSERVED_SAMPLES_LIMIT = 60  # more than the longest pause in the polling of a silent device


class ShutdownState(Enum):
    """Whether a shutdown is declared, and whether an instrument contradicts it."""

    OFF = auto()
    DECLARED = auto()
    CONTRADICTED = auto()


class ShutdownTrigger(Enum):
    """An event that can change the state of a shutdown."""

    DECLARE = auto()
    END = auto()  # by a person, or at the stated time
    SEEN_RUNNING = auto()
    SEEN_STOPPED = auto()  # by the instruments that had shown it running
    CONFIRMED = auto()  # enough readings have shown the plant running
    TIME_OUT = auto()  # those instruments have been silent ever since


TRANSITIONS = {
    ShutdownState.OFF: {ShutdownTrigger.DECLARE: ShutdownState.DECLARED},
    ShutdownState.DECLARED: {
        ShutdownTrigger.END: ShutdownState.OFF,
        ShutdownTrigger.SEEN_RUNNING: ShutdownState.CONTRADICTED,
    },
    ShutdownState.CONTRADICTED: {
        ShutdownTrigger.END: ShutdownState.OFF,
        ShutdownTrigger.CONFIRMED: ShutdownState.OFF,
        ShutdownTrigger.DECLARE: ShutdownState.DECLARED,
        ShutdownTrigger.SEEN_STOPPED: ShutdownState.DECLARED,
        ShutdownTrigger.TIME_OUT: ShutdownState.DECLARED,
    },
}


class ShutdownMachine:
    """Holds the state, and counts the readings that contradict the shutdown."""

    def __init__(self) -> None:
        self.state = ShutdownState.OFF
        self._running_readings = self._unobserved_samples = 0

    def fire(self, trigger: ShutdownTrigger) -> None:
        """Apply a trigger. One that `TRANSITIONS` does not list for the current state leaves it unchanged."""
        self.state = TRANSITIONS[self.state].get(trigger, self.state)
        if trigger is ShutdownTrigger.DECLARE:
            self._running_readings = 0

    def observe(self, is_running: bool, is_observed: bool) -> None:
        """Process one sample.

        `is_observed` is true if the instruments that last showed the plant running could be read.
        """
        self._unobserved_samples = 0 if is_running or is_observed else self._unobserved_samples + 1
        if is_running:
            self._running_readings += 1
            self.fire(ShutdownTrigger.SEEN_RUNNING)
            if self._running_readings >= _READINGS_TO_END:
                self.fire(ShutdownTrigger.CONFIRMED)
        elif is_observed:
            self._running_readings = max(self._running_readings - 1, 0)
            self.fire(ShutdownTrigger.SEEN_STOPPED)
        elif self._unobserved_samples >= _UNOBSERVED_SAMPLES_LIMIT:
            self.fire(ShutdownTrigger.TIME_OUT)
