"""The states of a declared shutdown, as a table. No I/O.

Samples count as stopped only in DECLARED. One reading of a running plant leads to CONTRADICTED, since an
instrument may give a wild value as it is switched on. Five such readings end the shutdown, whatever polls are
lost between them.
"""

from enum import Enum, auto

_READINGS_TO_END = 5
_BLIND_SAMPLES = 60  # more than a silent device's longest rest


class ShutdownState(Enum):
    OFF = auto()
    DECLARED = auto()
    CONTRADICTED = auto()


class ShutdownTrigger(Enum):
    DECLARE = auto()
    END = auto()  # by a person, or at the stated time
    SEEN_RUNNING = auto()
    SEEN_STOPPED = auto()  # by the instruments that had shown it running
    CONFIRMED = auto()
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
    def __init__(self) -> None:
        self.state = ShutdownState.OFF
        self._readings = self._blind_samples = 0

    def fire(self, trigger: ShutdownTrigger) -> None:
        """A trigger that the table does not have for this state changes nothing."""
        self.state = TRANSITIONS[self.state].get(trigger, self.state)
        if trigger is ShutdownTrigger.DECLARE:
            self._readings = 0

    def observe(self, is_running: bool, is_observed: bool) -> None:
        """Take one sample. `is_observed`: the instruments that last showed the plant running were read."""
        self._blind_samples = 0 if is_running or is_observed else self._blind_samples + 1
        if is_running:
            self._readings += 1
            self.fire(ShutdownTrigger.SEEN_RUNNING)
            if self._readings >= _READINGS_TO_END:
                self.fire(ShutdownTrigger.CONFIRMED)
        elif is_observed:
            self._readings = max(self._readings - 1, 0)
            self.fire(ShutdownTrigger.SEEN_STOPPED)
        elif self._blind_samples >= _BLIND_SAMPLES:
            self.fire(ShutdownTrigger.TIME_OUT)
