"""What the cross-checks find."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from central.plant.names import HOUR_S, UNITS, Floats

Kind = Literal["dead", "stuck", "high", "low", "drawing_air", "drifting", "unsteady", "not_stopped"]

_WORDS: dict[Kind, str] = {
    "dead": "reads next to nothing while the plant runs",
    "stuck": "does not move",
    "high": "reads high",
    "low": "reads low",
    "drawing_air": "looks diluted, as if the analyser drew air",
    "drifting": "has drifted",
    "unsteady": "jumps within the hour",
    "not_stopped": "says that the plant was stopped, but it ran",
}


@dataclass(frozen=True)
class Spell:
    """A time in which one instrument disagrees with the rest."""

    instrument: str  # one of central's names
    kind: Kind
    start_s: int  # UTC seconds, [start, end)
    end_s: int
    hours: int  # those in doubt; stops and gaps in between are not counted
    reads: float  # the mean over those hours, in central's unit
    expected: float  # the mean of `implied`
    # What the others imply, for every hour from start to end. NaN in an hour that is not in doubt.
    implied: Floats = field(compare=False, repr=False)
    witnesses: tuple[str, ...] = ()
    # With too few witnesses to tell, the instruments that could be at fault instead.
    or_else: tuple[str, ...] = ()
    began_with: str = ""  # an entry in the logbook that may be the cause

    @property
    def suspects(self) -> tuple[str, ...]:
        return (self.instrument, *self.or_else)

    def between(self, start_s: float, end_s: float) -> "Spell | None":
        """Its hours that start within [start, end), if any. The two means stay those of the whole spell."""
        starts = self.start_s + HOUR_S * np.arange(len(self.implied))
        own = np.flatnonzero(~np.isnan(self.implied) & (starts >= start_s) & (starts < end_s))
        if not len(own):
            return None
        first_s, last_s, implied = (
            int(starts[own[0]]),
            int(starts[own[-1]]),
            self.implied[own[0] : own[-1] + 1],
        )
        return replace(self, start_s=first_s, end_s=last_s + HOUR_S, hours=len(own), implied=implied)

    @property
    def text(self) -> str:
        """For people, without the hours: "stack_flow reads low: 35,000 Nm3/h, where ... imply 50,000"."""
        verb = "imply" if len(self.witnesses) > 1 else "implies"
        source = f"{_listed(self.witnesses)} {verb}" if self.witnesses else "its other hours imply"
        reads = f"{_figure(self.reads)} {UNITS[self.instrument]}".strip()
        text = f"{self.instrument} {_WORDS[self.kind]}: {reads}, where {source} {_figure(self.expected)}"
        text += f"; it began with {self.began_with}" if self.began_with else ""
        return text + (f" (or else {' or '.join(self.or_else)} is wrong)" if self.or_else else "")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _listed(names: tuple[str, ...]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
