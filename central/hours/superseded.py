"""Functions of earlier releases that n2ogw no longer calls. They remain for other programs that do."""

import re
from dataclasses import replace

import numpy as np

from central.hours.stored.columns import least_coverage
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, STRENGTH
from central.methodologies import Method
from central.plant.names import HOUR_S, Mask, Texts

_NOT_A_FILE = re.compile(r"(gateway|correction \d+)(,|$)")


def is_imported(origins: Texts) -> Mask:
    """Guess from their texts which origins are imported files. `Hours.has_provenance` gives the exact answer."""
    return np.array([bool(text) and not _NOT_A_FILE.match(text) for text in origins.tolist()], dtype=bool)


def is_covered(method: Method, name: str, share: float, sites_own: float) -> bool:
    """Return whether this share of the expected samples makes an hour valid.

    `sites_own` is the site's minimum coverage, which applies if the methodology sets none.
    """
    return share > 0 and share >= least_coverage(method, name, sites_own)


def around(imported: ImportsInForce, start_s: float, end_s: float) -> tuple[ImportsInForce, float, float]:
    """Widen a period to include the production totals that overlap it.

    Return the imports that overlap the wider period, with all acid strengths, and its start and end.
    """
    totals = imported.values.get(ACID_T, ())
    for total in totals:
        if total.start_s < start_s < total.end_s:
            start_s = total.start_s - HOUR_S + 1
            break
    end_s = max([end_s, *(total.end_s for total in totals if total.start_s < end_s + HOUR_S)])
    kept = {}
    for name, values in imported.values.items():
        overlapping = [
            value
            for value in values
            if name == STRENGTH or (start_s < value.end_s and value.start_s < end_s + HOUR_S)
        ]
        if overlapping:
            kept[name] = overlapping
    return replace(imported, values=kept), start_s, end_s
