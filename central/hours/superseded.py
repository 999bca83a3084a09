"""Functions of earlier releases that the product no longer calls. They stay for programs that do."""

import re
from dataclasses import replace

import numpy as np

from central.hours.stored.columns import least_coverage
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, STRENGTH
from central.methodologies import Method
from central.plant.names import HOUR_S, Mask, Texts

_NO_FILE = re.compile(r"(gateway|correction \d+)(,|$)")


def is_imported(origins: Texts) -> Mask:
    """Guess from their words which origins are files. `Hours.came_by` knows it."""
    return np.array([bool(text) and not _NO_FILE.match(text) for text in origins.tolist()], dtype=bool)


def is_covered(method: Method, name: str, share: float, sites_own: float) -> bool:
    """Return whether this share of the expected samples makes an hour valid."""
    return share > 0 and share >= least_coverage(method, name, sites_own)


def around(imported: ImportsInForce, start_s: float, end_s: float) -> tuple[ImportsInForce, float, float]:
    """Widen a period to the production totals that reach into it, and keep the imported values within that."""
    totals = imported.values.get(ACID_T, ())
    start_s = next((t.start_s - HOUR_S + 1 for t in totals if t.start_s < start_s < t.end_s), start_s)
    end_s = max([end_s, *(total.end_s for total in totals if total.start_s < end_s + HOUR_S)])
    near = {
        name: [v for v in values if name == STRENGTH or (start_s < v.end_s and v.start_s < end_s + HOUR_S)]
        for name, values in imported.values.items()
    }
    return replace(imported, values={name: values for name, values in near.items() if values}), start_s, end_s
