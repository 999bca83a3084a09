"""One instrument's hourly values while they are being read, each with its source or its reason to be missing."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from central.findings import Finding, Severity
from central.hours.provenance import Provenance, Provenances
from central.methodologies import Method, methodology
from central.plant.names import HOUR_S, Floats, Integers, Mask, Texts
from config.text import counted
from config.times import iso_utc

_ROUNDING = 1e-9  # 1,440 of 1,800 samples are 80 %
# What is known of an hour besides its mean, by the fields of `Hours`.
EXTRAS = ("at_least", "while_stopped", "lowest", "highest", "spread")
_NO_EXTRAS = (math.nan,) * len(EXTRAS)
_LABELLED_VALUE = ("values", "origins", "reasons", "bases", "systems", "provenance")
_EXTRAS_WITH_BASIS = ("extras", "extra_bases")
Label = tuple[str, str, str, str, int]  # a cell's origin, reason, basis, system and provenance


class HourValue(NamedTuple):
    """One instrument in one hour."""

    value: float = math.nan
    origin: str = ""  # for display
    reason: str = ""  # why there is no value
    basis: str = ""  # wet, dry, gauge or absolute, where that is stated
    extras: tuple[float, ...] = _NO_EXTRAS  # in the order of EXTRAS
    system: str = ""  # the measuring system that was named for an import
    provenance: int = 0


@dataclass(frozen=True)
class HourColumn:
    """The cells of one instrument as arrays, with a row for each hour. Its methods change it in place."""

    values: Floats
    origins: Texts
    reasons: Texts
    bases: Texts
    systems: Texts | None = None
    # One row for each of EXTRAS. They may be the gateway's, on its basis, where an import gives the value.
    extras: Floats | None = None
    extra_bases: Texts | None = None
    provenance: Provenances | None = None

    @classmethod
    def empty(cls, count: int) -> "HourColumn":
        return HourSeries().on(np.arange(count))

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)

    def came_by(self, provenance: Provenance) -> Mask:
        if self.provenance is None:
            return np.zeros(len(self.values), dtype=bool)
        return provenance.holds_in(self.provenance)

    def mark(self, rows: Mask, origin: str | Texts, provenance: int = 0) -> None:
        """Record where the values in these rows came from."""
        self.origins[rows] = origin
        if self.provenance is not None:
            self.provenance[rows] = provenance

    def take_from(self, other: "HourColumn", rows: Mask) -> None:
        """Copy the values in these rows, with their labels."""
        self._copy(other, _LABELLED_VALUE, np.flatnonzero(rows))

    def take_all_from(
        self, other: "HourColumn", rows: Mask | Integers, other_rows: Integers | None = None
    ) -> None:
        """Copy the values in these rows, with their labels and extras. They may lie in `other_rows` there."""
        self._copy(other, _LABELLED_VALUE + _EXTRAS_WITH_BASIS, rows, other_rows)

    def take_extras_from(self, other: "HourColumn", rows: Mask) -> None:
        self._copy(other, _EXTRAS_WITH_BASIS, np.flatnonzero(rows))

    def remove(self, rows: Mask, reason: str) -> None:
        self.values[rows], self.reasons[rows] = np.nan, reason
        self.mark(rows, "")

    def _copy(
        self,
        other: "HourColumn",
        members: tuple[str, ...],
        rows: Mask | Integers,
        other_rows: Integers | None = None,
    ) -> None:
        for member in members:
            target, source = getattr(self, member), getattr(other, member)
            if target is not None and source is not None:
                target[..., rows] = source[..., rows if other_rows is None else other_rows]


class PackedSeries(msgspec.Struct, array_like=True):
    """A `HourSeries` as plain data, for the cache."""

    starts: bytes
    values: bytes
    extras: bytes
    label_numbers: bytes
    labels: list[Label]


class HourSeries:
    """The cells of one instrument for some hours, in any order. `on` turns it into a `HourColumn`."""

    def __init__(self) -> None:
        self.starts = array("q")
        self._values = array("d")
        self._extras = array("d")
        self._label_numbers = array("i")
        self._labels: dict[Label, int] = {}

    def add(self, start_s: int, cell: HourValue) -> None:
        value, origin, reason, basis, extras, system, provenance = cell
        self.starts.append(start_s)
        self._values.append(value)
        self._extras.fromlist([*extras])
        label = origin, reason, basis, system, provenance
        self._label_numbers.append(self._labels.setdefault(label, len(self._labels)))

    def add_many(
        self,
        starts: Integers,
        values: Floats,
        extras: Floats,
        label_numbers: Integers,
        labels: Sequence[Label],
    ) -> None:
        """Add a cell for each hour. `extras` has a row for each, and `label_numbers` points into `labels`."""
        numbers = label_numbers.astype(np.intc).tobytes()
        self.add_packed(
            PackedSeries(starts.tobytes(), values.tobytes(), extras.tobytes(), numbers, list(labels))
        )

    def add_packed(self, packed: PackedSeries) -> None:
        self.starts.frombytes(packed.starts)
        self._values.frombytes(packed.values)
        self._extras.frombytes(packed.extras)
        numbers = np.array(
            [self._labels.setdefault(label, len(self._labels)) for label in packed.labels], np.intc
        )
        self._label_numbers.frombytes(numbers[np.frombuffer(packed.label_numbers, np.intc)].tobytes())

    def packed(self) -> PackedSeries:
        return PackedSeries(
            self.starts.tobytes(),
            self._values.tobytes(),
            self._extras.tobytes(),
            self._label_numbers.tobytes(),
            list(self._labels),
        )

    def on(self, starts: Integers) -> HourColumn:
        """Return a column with a row for each of `starts`, which must include all hours of this series."""
        rows: Integers | slice = slice(None)
        if not np.array_equal(starts, self.starts):
            rows = np.searchsorted(starts, self.starts)
        values, extras = np.full(len(starts), np.nan), np.full((len(EXTRAS), len(starts)), np.nan)
        values[rows], extras[:, rows] = self._values, np.reshape(self._extras, (-1, len(EXTRAS))).T
        numbers = np.full(len(starts), len(self._labels))
        numbers[rows] = self._label_numbers
        *texts, provenances = zip(*self._labels, ("", "", "", "", 0), strict=True)
        origins, reasons, bases, systems = (np.array(part, dtype=object).take(numbers) for part in texts)
        provenance = np.array(provenances, np.uint8).take(numbers)
        return HourColumn(values, origins, reasons, bases, systems, extras, bases.copy(), provenance)


def least_coverage(method: Method, name: str, sites_own: float) -> float:
    """Return the share of the expected samples that makes an hour valid: the methodology's, else the site's."""
    return methodology(method).least_coverage.get(name, sites_own) - _ROUNDING


def some_hours(starts: list[int] | Integers) -> str:
    """Name hours for a finding: "3 hours (the first 2026-03-01T10:00:00Z)"."""
    distinct = np.unique(starts)
    which = "the first " if len(distinct) > 1 else ""
    return f"{counted(len(distinct), 'hour')} ({which}{iso_utc(int(distinct[0]))})"


def about_hours(
    severity: Severity, code: str, message: str, starts: list[int] | Integers, name: str | None = None
) -> Finding:
    """Return a finding about these hours. `message` has {} where they are to be named."""
    distinct = np.unique(starts)
    first, end = iso_utc(int(distinct[0])), iso_utc(int(distinct[-1]) + HOUR_S)
    return Finding(
        severity, code, message.replace("{}", some_hours(distinct), 1), first, end, len(distinct), name
    )
