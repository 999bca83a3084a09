"""Arithmetic that the methodologies share. None means that the data cannot give a value."""

import math
from typing import TypeVar

import numpy as np

from central.plant.names import Floats, Integers, Mask

# One equation serves a single value and a column of hours alike.
Value = TypeVar("Value", float, Floats)

TONNES_PER_MG = 1e-9
IPCC_DEFAULT_T_PER_T = 0.0045  # t N2O per t of acid
# Values this close, relatively, count as equal, so that the order of a sum cannot decide an hour's status.
TIE = 1e-10


def known(value: float) -> float | None:
    """Return the value as a float, or None for NaN."""
    return None if math.isnan(value) else float(value)


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """Divide two columns, with NaN where the denominator is not above zero."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def mean_and_sd(values: Floats) -> tuple[float | None, float | None]:
    """Return the mean and the sample standard deviation (n − 1); None where there are too few values."""
    return (
        float(values.mean()) if len(values) else None,
        float(values.std(ddof=1)) if len(values) > 1 else None,
    )


def bridged(values: Floats) -> Floats:
    """Fill each run of NaN by linear interpolation. Return all zeros if there is no value at all."""
    given = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), given, values[given]) if len(given) else np.zeros(len(values))


def outages(absent: Mask, stopped: Mask) -> tuple[Integers, Integers]:
    """Return the start and the end (exclusive) of each run of hours with no value.

    Stopped hours at either end are not part of an outage, and a stop in between does not end it.
    """
    missing = np.flatnonzero(absent & ~stopped)
    values_before = np.cumsum(~absent)[missing]
    opens = np.diff(values_before, prepend=-1) != 0
    return missing[opens], missing[np.roll(opens, -1)] + 1
