"""Arithmetic that the methodologies share. None means that the data cannot give a value."""

import math
from typing import TypeVar

import numpy as np

from central.plant.names import Floats, Integers, Mask

# Lets one function take either a single value or a column of hourly values.
Value = TypeVar("Value", float, Floats)

TONNES_PER_MG = 1e-9
IPCC_DEFAULT_T_PER_T = 0.0045  # t N2O per t of acid
# Values with a smaller relative difference count as equal, so that rounding errors cannot decide an hour's
# status.
TIE_TOLERANCE = 1e-10


def none_if_nan(value: float) -> float | None:
    """Return the value as a float, or None for NaN."""
    return None if math.isnan(value) else float(value)


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """Divide two columns, with NaN where the denominator is not above zero."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def mean_and_sd(values: Floats) -> tuple[float | None, float | None]:
    """Return the mean and the sample standard deviation (n − 1); None where there are too few values."""
    mean = float(values.mean()) if len(values) else None
    sd = float(values.std(ddof=1)) if len(values) > 1 else None
    return mean, sd


def interpolate_gaps(values: Floats) -> Floats:
    """Fill the NaNs by linear interpolation. Return all zeros if there is no value at all."""
    known_rows = np.flatnonzero(~np.isnan(values))
    if not len(known_rows):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), known_rows, values[known_rows])


def outages(absent: Mask, stopped: Mask) -> tuple[Integers, Integers]:
    """Return the start and the end (exclusive) of each sequence of hours with no value.

    Stopped hours at either end are not part of an outage, and a stop in between does not end it.
    """
    missing_rows = np.flatnonzero(absent & ~stopped)
    # Two missing hours belong to the same outage if the same number of values came before both.
    values_before = np.cumsum(~absent)[missing_rows]
    is_first = np.diff(values_before, prepend=-1) != 0
    is_last = np.roll(is_first, -1)
    return missing_rows[is_first], missing_rows[is_last] + 1
