"""The audit trail of a gateway's hours: what people did, and the hours as they would be without it.

`central.calculating.reconciliation` calculates the result in each of these states, and so finds the tonnes
of every change.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from central.corrections.entries import Correction
from central.imports.log import Import
from central.plant.model import Plant
from central.plant.names import ALWAYS, HOUR_S, Floats, Integers, Span
from gateway.validation.entries import LogbookEntry

# What excludes samples. The first two are also flags of the records.
Mode = Literal["maintenance", "declared_shutdown", "out_of_control"]
MODES: tuple[Mode, ...] = ("maintenance", "declared_shutdown", "out_of_control")
# A change of settings acts on all later hours. It is also shown in a period that begins this much later.
SETTINGS_SHOWN_FOR_S = 90 * 24 * HOUR_S


class HoursState(NamedTuple):
    """Which changes are applied to the signed records. The default is all that are in force."""

    imports: frozenset[int] | None = None  # the numbers of the imports that count
    default_channels: bool = False  # each value is read from the channel of its name; needs no logbook step
    logbook_steps: float = math.inf  # how many of the logbook's steps count
    corrections_before: float = math.inf  # the corrections in force with a lower number count
    withdrawn: int | None = None  # the number of a withdrawn correction that counts too, after those
    lifted: Mode | None = None  # evaluate the samples as if this mode had never been set


class LogbookStep(NamedTuple):
    """A logbook entry that can change hourly values."""

    entry: LogbookEntry
    subject: LogbookEntry  # the entry itself or, for a withdrawal, the entry that it concerns in the end
    span_s: Span  # the time whose values it can change

    @property
    def is_about_function(self) -> bool:
        """Whether it enters, ends or withdraws a QAL2 function. The other steps are about checks."""
        return self.subject.type != "check"


class ImportStep(NamedTuple):
    """An entry of the import log, and the time that its values cover."""

    source: Import
    span_s: Span
    replaces: bool  # it covers a time in which an earlier import's values were replaced


class Declaration(NamedTuple):
    """The start of maintenance mode, of a declared shutdown, or of a time out of control."""

    mode: Mode
    time_s: float
    who: str
    why: str
    is_by_person: bool = True  # False for a check that failed with no change of its reference value


class EarlierValues(NamedTuple):
    """A quantity's hourly values under earlier settings: value × factor + offset, within `span_s`."""

    span_s: Span
    factor: float = 1.0
    offset: float = 0.0
    # The hours that have no value now, and the value that they would have had or NaN.
    gap_starts: Integers = np.zeros(0, np.int64)
    gap_values: Floats = np.zeros(0)


class SettingsChange(NamedTuple):
    """A change of the gateway's settings for measuring."""

    time_s: float
    who: str
    why: str
    changes: str
    effects: Mapping[str, EarlierValues | None]  # for each name that it concerns; None if that is not known


class _CanBeCut(Protocol):
    def between(self, start_s: float, end_s: float) -> Self: ...


_HoursT = TypeVar("_HoursT", bound=_CanBeCut)  # `Hours`, which holds a trail and so cannot be imported here


@dataclass(frozen=True)
class AuditTrail(Generic[_HoursT]):
    """What people did to one gateway's data, over its whole history."""

    imports: list[ImportStep]
    remapped: list[str]  # the names that the plant file reads from a channel of another name
    logbook_steps: list[LogbookStep]
    log: list[Correction]  # every entry of the corrections log, also the withdrawn ones
    declarations: list[Declaration]
    settings_changes: list[SettingsChange]
    # By name: the hours that were sealed with a QAL2 function, and their mean without it over that with it.
    uncalibrated: Mapping[str, tuple[Integers, Floats]]
    build: Callable[[HoursState, Plant], _HoursT]
    window_s: Span = ALWAYS

    def hours_in(self, state: HoursState, plant: Plant) -> _HoursT:
        """Return the hours in a state, for a plant file that may have fewer settings than the real one."""
        hours = self.build(state, plant)
        return hours if self.window_s == ALWAYS else hours.between(*self.window_s)

    def between(self, start_s: float, end_s: float) -> Self:
        """Return the trail for hours that were cut to [start, end)."""
        return replace(self, window_s=(max(start_s, self.window_s[0]), min(end_s, self.window_s[1])))
