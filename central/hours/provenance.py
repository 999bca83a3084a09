"""Where a value came from, as typed data. `Hours.origins` says the same in words, only for display."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from central.plant.names import Mask, Texts

Provenances = NDArray[np.uint8]  # one `Provenance` for each hour


class Provenance(IntFlag):
    """What is known of a value's source. A plain measurement, or a value from an hours file, has no flag."""

    ASSUMED = 1  # of `operating`: the gateway had no samples or no rule, and so said "running"
    CALIBRATED = 2  # a QAL2 function was applied
    IMPORTED = 4  # from a file that was imported into the store
    SPREAD = 8  # a shift's or day's production, shared out over its hours
    BY_AMMONIA = 16  # of `operating`: nobody stated it, and it follows from imported ammonia
    AVERAGED = 32  # from imported rows that are shorter than an hour

    def holds_in(self, provenances: Provenances) -> Mask:
        """Return the hours that have this flag."""
        return (provenances & np.uint8(self)).astype(bool)


# By the word that an exported hours file has for each.
PROVENANCES = {str(flag.name).lower(): flag for flag in Provenance}

_CALIBRATED_IN_0_1_0 = [
    f"gateway, calibrated{basis}{corrected}"
    for basis in ("", ", made dry", ", made wet")
    for corrected in ("", ", corrected")
]


def upgrade_origins(origins: Texts) -> Provenances:
    """Return the provenance of hours that version 0.1.0 exported, or that a program built for it.

    That version had only the words. Just its fixed phrases for a calibrated value are recognised.
    """
    return np.isin(origins, _CALIBRATED_IN_0_1_0) * np.uint8(Provenance.CALIBRATED)
