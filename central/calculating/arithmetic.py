"""Small sums that the methodologies share. None stands for a figure that the data cannot give."""

import math
from typing import TypeVar

import numpy as np

from central.plant.names import Floats, Integers, Mask
from config.moved import old_names

__getattr__ = old_names(__name__)

# One equation serves a single figure and a column of hours alike.
Value = TypeVar("Value", float, Floats)

TONNES_PER_MG = 1e-9
IPCC_DEFAULT_T_PER_T = 0.0045
# Figures this close, relatively, count as equal, so that the order of a sum cannot decide an hour's fate.
TIE = 1e-10


def known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator is not above zero."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def mean_and_sd(values: Floats) -> tuple[float | None, float | None]:
    return (
        float(values.mean()) if len(values) else None,
        float(values.std(ddof=1)) if len(values) > 1 else None,
    )


def bridged(values: Floats) -> Floats:
    """With a straight line across each run of NaN; all zeros where there is no value at all."""
    given = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), given, values[given]) if len(given) else np.zeros(len(values))


def outages(absent: Mask, stopped: Mask) -> tuple[Integers, Integers]:
    """Runs with no value, less the stopped hours at either end. A stop in between does not end one."""
    lost = np.flatnonzero(absent & ~stopped)
    values_before = np.cumsum(~absent)[lost]
    opens = np.diff(values_before, prepend=-1) != 0
    return lost[opens], lost[np.roll(opens, -1)] + 1
