"""What became of each hour."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from central.plant.names import Mask

HourStatuses = NDArray[np.int8]


class HourStatus(IntEnum):
    """How a calculation treated an hour."""

    USED = 0
    SUBSTITUTED = 1
    STOPPED = 2
    OUT_OF_RANGE = 3
    SCREENED_OUT = 4
    BEYOND_LENGTH = 5
    MISSING = 6
    EXCLUDED = 7
    HISTORY = 8
    OUTSIDE = 9

    @property
    def key(self) -> str:
        """The name of the status in results and exports."""
        return self.name.lower()


def first_that_applies(
    *rules: tuple[Mask, HourStatus], otherwise: HourStatus = HourStatus.USED
) -> HourStatuses:
    """Return for each hour the status of the first rule whose mask includes it."""
    chosen = np.select([mask for mask, _ in rules], [int(status) for _, status in rules], int(otherwise))
    return chosen.astype(np.int8)


def count_statuses(fates: HourStatuses) -> dict[str, int]:
    """Return the number of hours with each status that occurs, by its key."""
    counts = np.bincount(fates, minlength=len(HourStatus))
    return {status.key: int(counts[status]) for status in HourStatus if counts[status]}


def status_keys(fates: HourStatuses) -> list[str]:
    """Return the key of each hour's status."""
    keys = [status.key for status in HourStatus]
    return [keys[status] for status in fates.tolist()]
