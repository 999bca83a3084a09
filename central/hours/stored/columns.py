"""One name's values by the hour, each with its origin, basis, or reason for being missing."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from central.methodologies import Method, methodology
from central.plant.names import Floats, Integers, Mask, Texts
from config.times import iso_utc

_ROUNDING = 1e-9  # 1,440 of 1,800 samples are 80 %
_NO_FILE = re.compile(r"(gateway|correction \d+)(,|$)")


class Cell(NamedTuple):
    value: float = math.nan
    origin: str = ""
    reason: str = ""
    basis: str = ""


@dataclass(frozen=True)
class Column:
    values: Floats
    origins: Texts
    reasons: Texts
    bases: Texts

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)

    def take_from(self, other: "Column", rows: Mask) -> None:
        self.values[rows], self.origins[rows] = other.values[rows], other.origins[rows]
        self.reasons[rows], self.bases[rows] = other.reasons[rows], other.bases[rows]

    def remove(self, rows: Mask, reason: str) -> None:
        self.values[rows], self.origins[rows], self.reasons[rows] = np.nan, "", reason


class Series:
    """A column in the making, which has only some of the hours."""

    def __init__(self) -> None:
        self.starts: list[int] = []
        self._values: list[float] = []
        self._notes: list[tuple[str, ...]] = []
        self._one_copy: dict[tuple[str, ...], tuple[str, ...]] = {}

    def add(self, start_s: int, cell: Cell) -> None:
        self.starts.append(start_s)
        self._values.append(cell.value)
        self._notes.append(self._one_copy.setdefault(cell[1:], cell[1:]))

    def on(self, starts: Integers) -> Column:
        values, notes = np.full(len(starts), np.nan), np.full((3, len(starts)), "", dtype=object)
        if self.starts:
            rows = np.searchsorted(starts, self.starts)
            values[rows], notes[:, rows] = self._values, np.array(self._notes, dtype=object).T
        return Column(values, *notes)


def is_imported(origins: Texts) -> Mask:
    """An import's origin is its file's name."""
    return np.array([bool(text) and not _NO_FILE.match(text) for text in origins.tolist()], dtype=bool)


def is_covered(method: Method, name: str, share: float, sites_own: float) -> bool:
    """Whether this share of the expected samples makes an hour. Where a text has no rule, the site's holds."""
    least = methodology(method).least_coverage.get(name, sites_own)
    return share > 0 and share >= least - _ROUNDING


def some_hours(starts: list[int] | Integers) -> str:
    """For a finding: "3 hours (the first 2026-03-01T10:00:00Z)"."""
    distinct = np.unique(starts)
    first = iso_utc(int(distinct[0]))
    return f"1 hour ({first})" if len(distinct) == 1 else f"{len(distinct):,} hours (the first {first})"
