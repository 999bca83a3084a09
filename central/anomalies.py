"""The result of a cross-check: an anomaly, which is a period in which one instrument is suspect."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from central.plant.names import HOUR_S, UNITS, Floats
from config.numbers import format_reading

Kind = Literal["dead", "stuck", "high", "low", "drawing_air", "drifting", "unsteady", "not_stopped"]

_DESCRIPTIONS: dict[Kind, str] = {
    "dead": "reads almost zero while the plant runs",
    "stuck": "does not move",
    "high": "reads high",
    "low": "reads low",
    "drawing_air": "looks diluted, as if the analyser drew air",
    "drifting": "has drifted",
    "unsteady": "jumps within the hour",
    "not_stopped": "shows a stop, but the other instruments show the plant running",
}


@dataclass(frozen=True)
class Anomaly:
    """A period in which one instrument disagrees with the others."""

    instrument: str  # central's name for it, such as "stack_flow"
    kind: Kind
    start_s: int  # UTC seconds, [start, end)
    end_s: int
    hours: int  # the number of suspect hours; stops and gaps in between are not counted
    reads: float  # the instrument's mean over the suspect hours, in central's unit
    expected: float  # the mean of `implied`
    # The value that the other instruments imply, for every hour from start to end. NaN where not suspect.
    implied: Floats = field(compare=False, repr=False)
    witnesses: tuple[str, ...] = ()  # the instruments from which `implied` was estimated
    # Other instruments that could be at fault instead, where there are too few to decide which one is.
    or_else: tuple[str, ...] = ()
    began_with: str = ""  # an entry in the logbook that may be the cause
    # When the instrument agreed with the others again, before its next anomaly. None if that was not seen.
    recovered_s: float | None = None
    # For a stuck analyser: the share by which the true value may have moved, which no other instrument shows.
    unseen_share: float = 0.0
    is_saturated: bool = False  # an analyser is high and flat, as at the top of its range

    @property
    def suspects(self) -> tuple[str, ...]:
        """Every instrument that could be at fault."""
        return (self.instrument, *self.or_else)

    @property
    def has_no_signal(self) -> bool:
        """Whether the instrument has stopped measuring the process altogether."""
        return self.kind in ("dead", "stuck", "drawing_air")

    @property
    def is_gross(self) -> bool:
        """Whether the instrument reads several times too much."""
        return self.reads > 3 * self.expected

    def between(self, start_s: float, end_s: float) -> "Anomaly | None":
        """Return the anomaly cut to the hours that start within [start, end); None if none is suspect.

        `reads` and `expected` remain the means of the whole anomaly.
        """
        starts = self.start_s + HOUR_S * np.arange(len(self.implied))
        inside = np.flatnonzero(~np.isnan(self.implied) & (starts >= start_s) & (starts < end_s))
        if not len(inside):
            return None
        first, last = inside[0], inside[-1]
        return replace(
            self,
            start_s=int(starts[first]),
            end_s=int(starts[last]) + HOUR_S,
            hours=len(inside),
            implied=self.implied[first : last + 1],
        )

    @property
    def text(self) -> str:
        """A description for people, without the dates.

        For example: "stack_flow reads low: 35,000 Nm3/h, where air_primary implies 50,000".
        """
        source = "its other hours imply"
        if len(self.witnesses) == 1:
            source = f"{self.witnesses[0]} implies"
        elif self.witnesses:
            source = f"{', '.join(self.witnesses[:-1])} and {self.witnesses[-1]} imply"
        reading = f"{format_reading(self.reads)} {UNITS[self.instrument]}".strip()
        expected = format_reading(self.expected)
        text = f"{self.instrument} {_DESCRIPTIONS[self.kind]}: {reading}, where {source} {expected}"
        if self.is_saturated:
            text += "; it may be at the top of its range, so the true value may be far higher"
        if self.began_with:
            text += f"; it began with {self.began_with}"
        if self.or_else:
            text += f" (or else {' or '.join(self.or_else)} is wrong)"
        return text
