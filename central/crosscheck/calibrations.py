"""Tells a QAL2 function, which moves an instrument's level on purpose, from a mistyped one that moves it too far."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.anomalies import Anomaly
from central.hours.evidence import Qal2Function
from central.hours.provenance import Provenance
from central.hours.values import Hours
from central.plant.names import HOUR_S
from config.times import epoch_seconds

_LARGEST_STEP = 0.28  # so that noise does not let one of 30 % pass
_LOOK_BACK_HOURS = 24


def sort_out_calibrations(
    spells: list[Anomaly], hours: Hours
) -> tuple[list[Anomaly], dict[str, list[float]]]:
    """Return the anomalies, each naming a function that it began with, and the times of harmless steps."""
    named, harmless_s = [], dict[str, list[float]]()
    for anomaly in spells:
        for name in anomaly.suspects if anomaly.kind in ("low", "high") else ():
            for edge_s, function in _calibration_changes(hours, name, anomaly.start_s):
                if abs(anomaly.reads - anomaly.expected) < _LARGEST_STEP * anomaly.expected:
                    harmless_s.setdefault(name, []).append(edge_s)
                elif function:
                    cause = f"the QAL2 function of {function.channel}, a = {function.a:g}, b = {function.b:g}"
                    anomaly = replace(anomaly, began_with=cause)
        named.append(anomaly)
    return named, harmless_s


def _calibration_changes(
    hours: Hours, name: str, start_s: int
) -> Iterator[tuple[float, Qal2Function | None]]:
    """Yield when an instrument's calibration changed in the day up to `start_s`, and the function that began."""
    row = int(np.searchsorted(hours.starts, start_s))
    first = max(row - _LOOK_BACK_HOURS, 0)
    calibrated = hours.came_by(Provenance.CALIBRATED, name)[first : row + 1]
    if not hours.functions:  # an exported file shows only which hours are calibrated
        for flip in np.flatnonzero(np.diff(calibrated)):
            yield float(hours.starts[first + flip + 1]), None
    for function in hours.functions if calibrated.any() else ():
        for edge, began in ((function.start, function), (function.end, None)):
            if edge and -HOUR_S < start_s - epoch_seconds(edge) < _LOOK_BACK_HOURS * HOUR_S:
                yield epoch_seconds(edge), began
