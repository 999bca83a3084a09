"""One name's values by the hour, each with its origin, basis, or reason for being missing."""

import math
import re
from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from central.findings import Finding, Severity
from central.methodologies import Method, methodology
from central.plant.names import HOUR_S, Floats, Integers, Mask, Texts
from config.times import iso_utc

_ROUNDING = 1e-9  # 1,440 of 1,800 samples are 80 %
# What the gateway knows of an hour besides its mean, by the fields of `Hours`.
EXTRAS = ("at_least", "while_stopped", "lowest", "highest", "spread")
_NO_EXTRAS = (math.nan,) * len(EXTRAS)
_NO_FILE = re.compile(r"(gateway|correction \d+)(,|$)")


class Cell(NamedTuple):
    value: float = math.nan
    origin: str = ""
    reason: str = ""
    basis: str = ""
    extras: tuple[float, ...] = _NO_EXTRAS  # in the order of EXTRAS
    system: str = ""


@dataclass(frozen=True)
class Column:
    values: Floats
    origins: Texts
    reasons: Texts
    bases: Texts
    systems: Texts | None = None
    # One row for each of EXTRAS. They stay the gateway's, on its basis, where an import gives the value.
    extras: Floats | None = None
    extra_bases: Texts | None = None

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)

    def take_from(self, other: "Column", rows: Mask) -> None:
        self.values[rows], self.origins[rows] = other.values[rows], other.origins[rows]
        self.reasons[rows], self.bases[rows] = other.reasons[rows], other.bases[rows]
        if self.systems is not None and other.systems is not None:
            self.systems[rows] = other.systems[rows]

    def take_all_from(self, other: "Column", rows: Mask) -> None:
        self.take_from(other, rows)
        for own, given in ((self.extras, other.extras), (self.extra_bases, other.extra_bases)):
            if own is not None and given is not None:
                own[..., rows] = given[..., rows]

    def remove(self, rows: Mask, reason: str) -> None:
        self.values[rows], self.origins[rows], self.reasons[rows] = np.nan, "", reason


class Series:
    """A column in the making, which has only some of the hours."""

    def __init__(self) -> None:
        self.starts: list[int] = []
        self._values = array("d")
        self._extras = array("d")
        self._notes: list[int] = []
        self._codes: dict[tuple[str, ...], int] = {}

    def add(self, start_s: int, cell: Cell) -> None:
        self.starts.append(start_s)
        self._values.append(cell.value)
        self._extras.extend(cell.extras)
        self._notes.append(
            self._codes.setdefault((cell.origin, cell.reason, cell.basis, cell.system), len(self._codes))
        )

    def on(self, starts: Integers) -> Column:
        values, notes = np.full(len(starts), np.nan), np.full((4, len(starts)), "", dtype=object)
        extras = np.full((len(EXTRAS), len(starts)), np.nan)
        if self.starts:
            rows = np.searchsorted(starts, self.starts)
            values[rows], extras[:, rows] = self._values, np.reshape(self._extras, (len(rows), -1)).T
            notes[:, rows] = np.array(list(self._codes), dtype=object)[self._notes].T
        origins, reasons, bases, systems = notes
        return Column(values, origins, reasons, bases, systems, extras, bases.copy())


def is_imported(origins: Texts) -> Mask:
    """An import's origin is its file's name."""
    return np.array([bool(text) and not _NO_FILE.match(text) for text in origins.tolist()], dtype=bool)


def is_covered(method: Method, name: str, share: float, sites_own: float) -> bool:
    return share > 0 and share >= least_coverage(method, name, sites_own)


def least_coverage(method: Method, name: str, sites_own: float) -> float:
    """The share of the expected samples that makes an hour. Where a text has no rule, the site's holds."""
    return methodology(method).least_coverage.get(name, sites_own) - _ROUNDING


def some_hours(starts: list[int] | Integers) -> str:
    """For a finding: "3 hours (the first 2026-03-01T10:00:00Z)"."""
    distinct = np.unique(starts)
    first = iso_utc(int(distinct[0]))
    return f"1 hour ({first})" if len(distinct) == 1 else f"{len(distinct):,} hours (the first {first})"


def about_hours(
    severity: Severity, code: str, message: str, starts: list[int] | Integers, name: str | None = None
) -> Finding:
    """`message` has {} where the hours are to be named."""
    distinct = np.unique(starts)
    first, end = iso_utc(int(distinct[0])), iso_utc(int(distinct[-1]) + HOUR_S)
    return Finding(
        severity, code, message.replace("{}", some_hours(distinct), 1), first, end, len(distinct), name
    )
