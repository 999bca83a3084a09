"""The status of each hour in a calculation: whether it was used, and why not if it was left out.

Parameters and fields named `fates` hold these statuses.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from central.plant.names import Mask

HourStatuses = NDArray[np.int8]


class HourStatus(IntEnum):
    """How a calculation treated an hour."""

    USED = 0
    SUBSTITUTED = 1  # used, with a substitute value
    STOPPED = 2  # the plant did not run
    OUT_OF_RANGE = 3  # an operating condition was outside its permitted range
    SCREENED_OUT = 4  # removed as a statistical outlier
    BEYOND_LENGTH = 5  # after the limit on the campaign's length
    MISSING = 6  # a value that the calculation needs is missing
    EXCLUDED = 7  # left out by another rule of the methodology
    HISTORY = 8  # used to derive the permitted ranges
    OUTSIDE = 9  # not in any campaign or period that is calculated

    @property
    def key(self) -> str:
        """The name of the status in results and exports."""
        return self.name.lower()


def first_that_applies(
    *rules: tuple[Mask, HourStatus], otherwise: HourStatus = HourStatus.USED
) -> HourStatuses:
    """Return for each hour the status of the first rule whose mask includes it."""
    statuses = np.select([mask for mask, _ in rules], [int(status) for _, status in rules], int(otherwise))
    return statuses.astype(np.int8)


def count_statuses(fates: HourStatuses) -> dict[str, int]:
    """Return the number of hours with each status that occurs, by its key."""
    counts = np.bincount(fates, minlength=len(HourStatus))
    return {status.key: int(counts[status]) for status in HourStatus if counts[status]}


def status_keys(fates: HourStatuses) -> list[str]:
    """Return the key of each hour's status."""
    keys = [status.key for status in HourStatus]
    return [keys[status] for status in fates.tolist()]
