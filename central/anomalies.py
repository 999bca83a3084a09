"""What the cross-checks find: periods in which one instrument disagrees with the others."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from central.plant.names import HOUR_S, UNITS, Floats
from config.numbers import format_reading

Kind = Literal["dead", "stuck", "high", "low", "drawing_air", "drifting", "unsteady", "not_stopped"]

_WORDS: dict[Kind, str] = {
    "dead": "reads next to nothing while the plant runs",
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

    instrument: str  # one of central's names
    kind: Kind
    start_s: int  # UTC seconds, [start, end)
    end_s: int
    hours: int  # those in doubt; stops and gaps in between are not counted
    reads: float  # the mean over those hours, in central's unit
    expected: float  # the mean of `implied`
    # What the others imply, for every hour from start to end. NaN in an hour that is not in doubt.
    implied: Floats = field(compare=False, repr=False)
    witnesses: tuple[str, ...] = ()  # the instruments that imply it
    # With too few instruments to tell, those that could be at fault instead.
    or_else: tuple[str, ...] = ()
    began_with: str = ""  # an entry in the logbook that may be the cause
    # When the instrument had been seen to agree with the others again, before any further anomaly of it.
    recovered_s: float | None = None

    @property
    def suspects(self) -> tuple[str, ...]:
        return (self.instrument, *self.or_else)

    def between(self, start_s: float, end_s: float) -> "Anomaly | None":
        """Return the part that starts within [start, end), if any. The two means stay those of the whole."""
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
        """The anomaly for people, without its hours: "stack_flow reads low: 35,000 Nm3/h, where ... imply 50,000"."""
        source = "its other hours imply"
        if len(self.witnesses) == 1:
            source = f"{self.witnesses[0]} implies"
        elif self.witnesses:
            source = f"{', '.join(self.witnesses[:-1])} and {self.witnesses[-1]} imply"
        reads = f"{format_reading(self.reads)} {UNITS[self.instrument]}".strip()
        text = (
            f"{self.instrument} {_WORDS[self.kind]}: {reads}, where {source} {format_reading(self.expected)}"
        )
        if self.began_with:
            text += f"; it began with {self.began_with}"
        if self.or_else:
            text += f" (or else {' or '.join(self.or_else)} is wrong)"
        return text
