"""Imported values, and which of them are in force."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Literal, NamedTuple

from central.plant.names import Floats, Integers, Mask
from drivers.tables.read_report import ReadReport

BASES = ("", "dry", "wet", "absolute", "gauge")
Kind = Literal["hours", "production", "strength", "gauzes"]

# Names besides those of an hours file.
ACID_T = "acid_t"  # tonnes of 100 % HNO3 in a shift or day
SOLUTION_T = "solution_t"  # tonnes as made, still to be multiplied by the lab's strength
STRENGTH = "strength_percent"  # by mass, of a sample taken at `start_s`

# Endings of a name, as in an exported hours file: the least that an hour above the range can have been, and
# the mean over the part of an hour in which the plant was thought stopped.
AT_LEAST, WHILE_STOPPED = "_at_least", "_stopped"


class ImportedValue(NamedTuple):
    name: str
    start_s: int
    end_s: int
    value: float
    basis: str | None
    file_row: int
    source: int = 0  # the import's number

    @property
    def quantity(self) -> str:
        """Two values of one quantity may not overlap."""
        return ACID_T if self.name == SOLUTION_T else self.name


class ValueArrays(NamedTuple):
    """The values in force of one name, in order of time."""

    starts: Integers
    ends: Integers
    values: Floats
    bases: Integers  # places in BASES
    sources: Integers

    def rows(self, chosen: Mask) -> "ValueArrays":
        return ValueArrays(*(column[chosen] for column in self))  # type: ignore[arg-type]


class Certificate(NamedTuple):
    campaign: str
    supplier: str
    composition: str
    file_row: int
    source: int = 0


class PlantRecords(NamedTuple):
    """What one file gave."""

    values: list[ImportedValue]
    certificates: list[Certificate]
    columns_read: dict[str, str]  # name -> heading
    columns_not_read: list[str]
    understood: tuple[ReadReport, ...] = ()  # one for each sheet


def overlapping(ordered: Sequence[ImportedValue], value: ImportedValue) -> Sequence[ImportedValue]:
    """Those of `ordered`, which do not overlap each other, that share some time with `value`."""
    first = last = bisect_right(ordered, value.start_s, key=attrgetter("end_s"))
    while last < len(ordered) and ordered[last].start_s < value.end_s:
        last += 1
    return ordered[first:last]


def in_force(values: Iterable[ImportedValue]) -> dict[str, list[ImportedValue]]:
    """By quantity, in order of time. A later import's value puts out each one that it overlaps."""
    kept: dict[str, list[ImportedValue]] = {}
    newest_first = sorted(values, key=lambda value: (value.quantity, -value.source))
    for (quantity, _), own in groupby(newest_first, key=attrgetter("quantity", "source")):
        later = kept.setdefault(quantity, [])
        later += [value for value in own if not overlapping(later, value)]
        later.sort(key=attrgetter("start_s"))
    return kept
