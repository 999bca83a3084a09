"""Containers for one instrument's hourly values while they are being read.

A `HourValue` is one hour: the value and its origin, or the reason why it is missing. A `HourSeries` collects
such hours compactly, and becomes a `HourColumn` of NumPy arrays once all hours are known.
"""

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

_ROUNDING_TOLERANCE = 1e-9  # so that exactly 1,440 of 1,800 samples reach 80 %
# The extras: an hour's further numbers besides its mean. Each has the name of its field in `Hours`.
EXTRAS = ("at_least", "while_stopped", "lowest", "highest", "spread", "coverage")
_NO_EXTRAS = (math.nan,) * len(EXTRAS)
_VALUE_FIELDS = ("values", "origins", "reasons", "bases", "systems", "provenance")
_EXTRAS_FIELDS = ("extras", "extra_bases")
Label = tuple[str, str, str, str, int]  # an hourly value's origin, reason, basis, system and provenance


class HourValue(NamedTuple):
    """One instrument's value in one hour, with its origin or the reason why it is missing."""

    value: float = math.nan
    origin: str = ""  # for display
    reason: str = ""  # why there is no value
    basis: str = ""  # wet, dry, gauge or absolute, where that is stated
    extras: tuple[float, ...] = _NO_EXTRAS  # in the order of EXTRAS
    system: str = ""  # the measuring system that was named for an import
    provenance: int = 0  # the flags of `Provenance`


@dataclass(frozen=True)
class HourColumn:
    """One instrument's `HourValue` fields as arrays, with a row for each hour. Methods change it in place."""

    values: Floats
    origins: Texts
    reasons: Texts
    bases: Texts
    systems: Texts | None = None
    # One row for each of EXTRAS. They have a moisture basis of their own, because they may come from the
    # gateway in an hour whose value comes from an import.
    extras: Floats | None = None
    extra_bases: Texts | None = None
    provenance: Provenances | None = None

    @classmethod
    def empty(cls, count: int) -> "HourColumn":
        """Return a column of `count` hours with no values."""
        return HourSeries().on(np.arange(count))

    @property
    def known(self) -> Mask:
        """The hours that have a value."""
        return ~np.isnan(self.values)

    def has_provenance(self, provenance: Provenance) -> Mask:
        """Return the hours whose value has this provenance."""
        if self.provenance is None:
            return np.zeros(len(self.values), dtype=bool)
        return provenance.holds_in(self.provenance)

    def mark(self, rows: Mask, origin: str | Texts, provenance: int = 0) -> None:
        """Record where the values in these rows came from."""
        self.origins[rows] = origin
        if self.provenance is not None:
            self.provenance[rows] = provenance

    def take_from(self, other: "HourColumn", rows: Mask) -> None:
        """Copy the values in these rows from `other`, with their labels but without their extras."""
        self._copy(other, _VALUE_FIELDS, np.flatnonzero(rows))

    def take_all_from(
        self, other: "HourColumn", rows: Mask | Integers, other_rows: Integers | None = None
    ) -> None:
        """Copy the values in these rows from `other`, with their labels and extras.

        `other_rows` are the matching rows of `other`, if its hours differ from this column's.
        """
        self._copy(other, _VALUE_FIELDS + _EXTRAS_FIELDS, rows, other_rows)

    def take_extras_from(self, other: "HourColumn", rows: Mask) -> None:
        """Copy only the extras in these rows from `other`."""
        self._copy(other, _EXTRAS_FIELDS, np.flatnonzero(rows))

    def remove(self, rows: Mask, reason: str) -> None:
        """Make the values in these rows missing, for this reason."""
        self.values[rows] = np.nan
        self.reasons[rows] = reason
        self.mark(rows, "")

    def _copy(
        self,
        other: "HourColumn",
        fields: tuple[str, ...],
        rows: Mask | Integers,
        other_rows: Integers | None = None,
    ) -> None:
        source_rows = rows if other_rows is None else other_rows
        for field in fields:
            target, source = getattr(self, field), getattr(other, field)
            if target is not None and source is not None:
                target[..., rows] = source[..., source_rows]


class PackedSeries(msgspec.Struct, array_like=True):
    """A `HourSeries` as plain data, for the cache."""

    starts: bytes
    values: bytes
    extras: bytes
    label_numbers: bytes
    labels: list[Label]


class HourSeries:
    """Collects one instrument's hourly values, in any order. `on` turns them into a `HourColumn`.

    To save memory, each distinct label is stored once, and each hour holds only the number of its label.
    """

    def __init__(self) -> None:
        self.starts = array("q")
        self._values = array("d")
        self._extras = array("d")
        self._label_numbers = array("i")
        self._labels: dict[Label, int] = {}

    def add(self, start_s: int, cell: HourValue) -> None:
        """Add the value of the hour that starts at `start_s`. Its extras may end before `coverage`."""
        value, origin, reason, basis, extras, system, provenance = cell
        self.starts.append(start_s)
        self._values.append(value)
        self._extras.fromlist([*extras, math.nan][: len(EXTRAS)])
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
        """Add many hours at once. `extras` has a row for each hour, and `label_numbers` indexes `labels`."""
        numbers = label_numbers.astype(np.intc).tobytes()
        self.add_packed(
            PackedSeries(starts.tobytes(), values.tobytes(), extras.tobytes(), numbers, list(labels))
        )

    def add_packed(self, packed: PackedSeries) -> None:
        """Add hours that were packed, and renumber their labels to match this series."""
        self.starts.frombytes(packed.starts)
        self._values.frombytes(packed.values)
        self._extras.frombytes(packed.extras)
        numbers = np.array(
            [self._labels.setdefault(label, len(self._labels)) for label in packed.labels], np.intc
        )
        self._label_numbers.frombytes(numbers[np.frombuffer(packed.label_numbers, np.intc)].tobytes())

    def packed(self) -> PackedSeries:
        """Return the series as plain data, for the cache."""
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
        values = np.full(len(starts), np.nan)
        values[rows] = self._values
        extras = np.full((len(EXTRAS), len(starts)), np.nan)
        extras[:, rows] = np.reshape(self._extras, (-1, len(EXTRAS))).T
        # Hours that this series lacks get an empty label, which is appended to the others.
        label_numbers = np.full(len(starts), len(self._labels))
        label_numbers[rows] = self._label_numbers
        *texts, provenances = zip(*self._labels, ("", "", "", "", 0), strict=True)
        origins, reasons, bases, systems = (
            np.array(part, dtype=object).take(label_numbers) for part in texts
        )
        provenance = np.array(provenances, np.uint8).take(label_numbers)
        return HourColumn(values, origins, reasons, bases, systems, extras, bases.copy(), provenance)


def least_coverage(method: Method, name: str, sites_own: float) -> float:
    """Return the share of the expected samples that must be valid for the hour to be valid.

    This is the methodology's limit if it sets one, and otherwise `sites_own`, the site's minimum coverage.
    """
    return methodology(method).least_coverage.get(name, sites_own) - _ROUNDING_TOLERANCE


def describe_hours(starts: list[int] | Integers) -> str:
    """Describe hours for a finding: "3 hours (the first 2026-03-01T10:00:00Z)"."""
    distinct = np.unique(starts)
    prefix = "the first " if len(distinct) > 1 else ""
    return f"{counted(len(distinct), 'hour')} ({prefix}{iso_utc(int(distinct[0]))})"


def finding_about_hours(
    severity: Severity,
    code: str,
    message: str,
    starts: list[int] | Integers,
    name: str | None = None,
    action: str = "",
) -> Finding:
    """Return a finding about these hours. The {} in `message` is replaced by a description of them."""
    distinct = np.unique(starts)
    first, end = iso_utc(int(distinct[0])), iso_utc(int(distinct[-1]) + HOUR_S)
    text, problem = (message.replace("{}", hours, 1) for hours in (describe_hours(distinct), "these hours"))
    return Finding(severity, code, text, first, end, len(distinct), name, problem=problem).advising(action)
