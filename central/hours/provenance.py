"""Provenance: where a value came from, as flags that code can test.

`Hours.origins` gives the same information as text, which is only for display.
"""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from central.plant.names import Mask, Texts

Provenances = NDArray[np.uint8]  # one `Provenance` for each hour


class Provenance(IntFlag):
    """Facts about a value's source. A plain measurement, or a value from an hours file, has no flag."""

    ASSUMED = 1  # of `operating`: the gateway had no samples or no rule, so it assumed that the plant ran
    CALIBRATED = 2  # a QAL2 function was applied
    IMPORTED = 4  # from a file that was imported into the store
    SPREAD = 8  # a shift's or day's production, distributed over its hours
    BY_AMMONIA = 16  # of `operating`: it was not stated, but derived from the imported ammonia flow
    AVERAGED = 32  # from imported rows that are shorter than an hour
    INTERMITTENT = 64  # of a concentration that may be sampled part-time: it was not read every two minutes

    def holds_in(self, provenances: Provenances) -> Mask:
        """Return the hours that have this flag."""
        return (provenances & np.uint8(self)).astype(bool)


# The flags by the names that they have in an exported hours file.
PROVENANCES = {str(flag.name).lower(): flag for flag in Provenance}

_CALIBRATED_IN_0_1_0 = [
    f"gateway, calibrated{basis}{corrected}"
    for basis in ("", ", made dry", ", made wet")
    for corrected in ("", ", corrected")
]


def upgrade_origins(origins: Texts) -> Provenances:
    """Return the provenance of hours that version 0.1.0 exported, or that a program built for it.

    That version had only the origin texts. Only its fixed texts for a calibrated value are recognised.
    """
    return np.isin(origins, _CALIBRATED_IN_0_1_0) * np.uint8(Provenance.CALIBRATED)
