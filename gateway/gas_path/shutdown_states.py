"""The states of a declared shutdown, as a table. No I/O.

Samples count as stopped only in DECLARED. One reading of a running plant leads to CONTRADICTED, since an
instrument may give a wild value as it is switched on. Five such readings end the shutdown, whatever polls are
lost between them.
"""

from enum import Enum, auto

_READINGS_TO_END = 5
_BLIND_SAMPLES = 60  # more than a silent device's longest rest


class State(Enum):
    OFF = auto()
    DECLARED = auto()
    CONTRADICTED = auto()


class Trigger(Enum):
    DECLARE = auto()
    END = auto()  # by a person, or at the stated time
    SEEN_RUNNING = auto()
    SEEN_STOPPED = auto()  # by the instruments that had shown it running
    CONFIRMED = auto()
    TIME_OUT = auto()  # those instruments have been silent ever since


TRANSITIONS = {
    State.OFF: {Trigger.DECLARE: State.DECLARED},
    State.DECLARED: {Trigger.END: State.OFF, Trigger.SEEN_RUNNING: State.CONTRADICTED},
    State.CONTRADICTED: {
        Trigger.END: State.OFF,
        Trigger.CONFIRMED: State.OFF,
        Trigger.DECLARE: State.DECLARED,
        Trigger.SEEN_STOPPED: State.DECLARED,
        Trigger.TIME_OUT: State.DECLARED,
    },
}


class ShutdownMachine:
    def __init__(self) -> None:
        self.state = State.OFF
        self._readings = self._blind_samples = 0

    def fire(self, trigger: Trigger) -> None:
        """A trigger that the table does not have for this state changes nothing."""
        self.state = TRANSITIONS[self.state].get(trigger, self.state)
        if trigger is Trigger.DECLARE:
            self._readings = 0

    def observe(self, is_running: bool, is_observed: bool) -> None:
        """Take one sample. `is_observed`: the instruments that last showed the plant running were read."""
        self._blind_samples = 0 if is_running or is_observed else self._blind_samples + 1
        if is_running:
            self._readings += 1
            self.fire(Trigger.SEEN_RUNNING)
            if self._readings >= _READINGS_TO_END:
                self.fire(Trigger.CONFIRMED)
        elif is_observed:
            self._readings = max(self._readings - 1, 0)
            self.fire(Trigger.SEEN_STOPPED)
        elif self._blind_samples >= _BLIND_SAMPLES:
            self.fire(Trigger.TIME_OUT)
