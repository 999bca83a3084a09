"""A QAL2 function moves its instrument's level on purpose. A mistyped one moves it too far."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.crosscheck.spells import Spell
from central.hours.evidence import Qal2Function
from central.hours.values import Hours
from central.plant.names import HOUR_S
from config.times import epoch_seconds

_LARGEST_STEP = 0.28  # so that noise does not let one of 30 % pass


def sort_out_calibrations(spells: list[Spell], hours: Hours) -> tuple[list[Spell], dict[str, list[float]]]:
    """The spells, each naming a function that it began with; and by instrument, the times of harmless steps."""
    named, harmless_s = [], dict[str, list[float]]()
    for spell in spells:
        for name in spell.suspects if spell.kind in ("low", "high") else ():
            for edge_s, function in _edges(hours, name, spell.start_s):
                if abs(spell.reads - spell.expected) < _LARGEST_STEP * spell.expected:
                    harmless_s.setdefault(name, []).append(edge_s)
                elif function:
                    cause = f"the QAL2 function of {function.channel}, a = {function.a:g}, b = {function.b:g}"
                    spell = replace(spell, began_with=cause)
        named.append(spell)
    return named, harmless_s


def _edges(hours: Hours, name: str, start_s: int) -> Iterator[tuple[float, Qal2Function | None]]:
    """When this instrument's calibration changed in the day up to a spell, and the function that then began."""
    row = int(np.searchsorted(hours.starts, start_s))
    first = max(row - 24, 0)
    calibrated = ["calibrated" in origin for origin in hours.origins.get(name, ())[first : row + 1]]
    if not hours.functions:  # an exported file shows only which hours are calibrated
        for flip in np.flatnonzero(np.diff(calibrated)):
            yield float(hours.starts[first + flip + 1]), None
    for function in hours.functions if any(calibrated) else ():
        for edge, began in ((function.start, function), (function.end, None)):
            if edge and -HOUR_S < start_s - epoch_seconds(edge) < 24 * HOUR_S:
                yield epoch_seconds(edge), began
