"""Checks whether an anomaly began with a change of the instrument's QAL2 calibration function.

A new function shifts an instrument's level on purpose, so a small step at that time is not a fault. A large
step suggests a mistyped function, and the anomaly then names that function as its likely cause.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.anomalies import Anomaly
from central.hours.evidence import Qal2Function
from central.hours.provenance import Provenance
from central.hours.values import Hours
from central.plant.names import HOUR_S
from config.times import epoch_seconds

# The largest relative step that counts as a calibration. It is under 0.3 so that noise cannot hide 30 %.
_MAX_CALIBRATION_STEP = 0.28
_LOOK_BACK_HOURS = 24


def match_calibrations(spells: list[Anomaly], hours: Hours) -> tuple[list[Anomaly], dict[str, list[float]]]:
    """Compare the start of each anomaly in `spells` with the changes of calibration.

    Return the anomalies, with `began_with` set where a QAL2 function caused a large step. Also return the
    times of the small, harmless steps by instrument, so that the caller can check again with those allowed.
    """
    anomalies = []
    harmless_steps_s: dict[str, list[float]] = {}
    for anomaly in spells:
        if anomaly.kind not in ("low", "high"):
            anomalies.append(anomaly)
            continue
        is_small_step = abs(anomaly.reads - anomaly.expected) < _MAX_CALIBRATION_STEP * anomaly.expected
        for name in anomaly.suspects:
            for change_s, function in _calibration_changes(hours, name, anomaly.start_s):
                if is_small_step:
                    harmless_steps_s.setdefault(name, []).append(change_s)
                elif function:
                    cause = f"the QAL2 function of {function.channel}, a = {function.a:g}, b = {function.b:g}"
                    anomaly = replace(anomaly, began_with=cause)
        anomalies.append(anomaly)
    return anomalies, harmless_steps_s


def _calibration_changes(
    hours: Hours, name: str, start_s: int
) -> Iterator[tuple[float, Qal2Function | None]]:
    """Yield the time of each change of an instrument's calibration in the day up to `start_s`.

    With it comes the function that began then, or None if a function ended or is not known.
    """
    start_row = int(np.searchsorted(hours.starts, start_s))
    first_row = max(start_row - _LOOK_BACK_HOURS, 0)
    calibrated = hours.has_provenance(Provenance.CALIBRATED, name)[first_row : start_row + 1]
    if not hours.functions:  # an exported file shows only which hours are calibrated
        for offset in np.flatnonzero(np.diff(calibrated)):
            yield float(hours.starts[first_row + offset + 1]), None
    if not calibrated.any():
        return
    for function in hours.functions:
        for time, new_function in ((function.start, function), (function.end, None)):
            if time and -HOUR_S < start_s - epoch_seconds(time) < _LOOK_BACK_HOURS * HOUR_S:
                yield epoch_seconds(time), new_function
