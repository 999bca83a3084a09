"""What became of each hour."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from central.plant.names import Mask

HourStatuses = NDArray[np.int8]


class HourStatus(IntEnum):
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
        return self.name.lower()


def first_that_applies(
    *rules: tuple[Mask, HourStatus], otherwise: HourStatus = HourStatus.USED
) -> HourStatuses:
    chosen = np.select([mask for mask, _ in rules], [int(fate) for _, fate in rules], int(otherwise))
    return chosen.astype(np.int8)


def count_statuses(fates: HourStatuses) -> dict[str, int]:
    counts = np.bincount(fates, minlength=len(HourStatus))
    return {fate.key: int(counts[fate]) for fate in HourStatus if counts[fate]}


def status_keys(fates: HourStatuses) -> list[str]:
    keys = [fate.key for fate in HourStatus]
    return [keys[fate] for fate in fates.tolist()]
