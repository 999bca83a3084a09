"""The types of imported data, and the rule that decides which values are in force."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Literal, NamedTuple

from central.plant.names import Floats, Gauze, Integers, Mask
from drivers.tables.read_report import ReadReport

BASES = ("", "dry", "wet", "absolute", "gauge")
Kind = Literal["hours", "production", "strength", "gauzes", "invoices"]

# Names of imported quantities that an hours file does not have.
ACID_T = "acid_t"  # tonnes of 100 % HNO3 in a shift or day
SOLUTION_T = "solution_t"  # tonnes of solution, still to be multiplied by the laboratory's strength
STRENGTH = "strength_percent"  # by mass, of a sample taken at `start_s`
OPERATING_HOURS = "operating_hours"  # the hours that the plant ran in a shift or day
INVOICED_T = "invoiced_t"  # tonnes of 100 % HNO3 that the invoices account for in a month
NOT_HOURLY = (ACID_T, STRENGTH, OPERATING_HOURS, INVOICED_T)

# Suffixes of a name, as in an exported hours file.
AT_LEAST = "_at_least"  # the lower bound of the mean, in an hour above the measuring range
COVERAGE = "_coverage"  # the share of the operating time that was sampled
WHILE_STOPPED = "_stopped"  # the mean over the part of an hour in which the plant was classified as stopped


class ImportedValue(NamedTuple):
    """One value for the period [start_s, end_s) in UTC seconds, in central's unit for its name."""

    name: str
    start_s: int
    end_s: int
    value: float
    basis: str | None
    file_row: int
    source: int = 0  # the import's number

    @property
    def quantity(self) -> str:
        """The name, with acid and solution as one quantity. Values of a quantity must not overlap."""
        return ACID_T if self.name == SOLUTION_T else self.name


class ValueArrays(NamedTuple):
    """The values in force for one name, as arrays in order of time."""

    starts: Integers
    ends: Integers
    values: Floats
    bases: Integers  # indexes into BASES
    sources: Integers  # import numbers

    def rows(self, chosen: Mask) -> "ValueArrays":
        """Return only the chosen rows."""
        return ValueArrays(*(column[chosen] for column in self))  # type: ignore[arg-type]


class Certificate(NamedTuple):
    """The supplier, composition and construction of the catalyst gauzes of one campaign."""

    campaign: str
    supplier: str
    composition: str
    file_row: int
    source: int = 0  # the import's number
    wire_diameter_um: float | None = None
    mesh_per_cm: float | None = None
    gauze_count: int | None = None
    form: str | None = None

    @property
    def gauze(self) -> Gauze:
        """The gauzes, in the form that the plant file has."""
        construction = self.wire_diameter_um, self.mesh_per_cm, self.gauze_count, self.form or ""
        return Gauze(self.supplier, self.composition, *construction)


class PlantRecords(NamedTuple):
    """The values and certificates that were read from one file."""

    values: list[ImportedValue]
    certificates: list[Certificate]
    columns_read: dict[str, str]  # name -> heading
    columns_not_read: list[str]
    understood: tuple[ReadReport, ...] = ()  # how each sheet was read


def overlapping(ordered: Sequence[ImportedValue], value: ImportedValue) -> Sequence[ImportedValue]:
    """Return the values in `ordered` (sorted, without overlaps) that overlap `value` in time."""
    first = last = bisect_right(ordered, value.start_s, key=attrgetter("end_s"))
    while last < len(ordered) and ordered[last].start_s < value.end_s:
        last += 1
    return ordered[first:last]


def in_force(values: Iterable[ImportedValue]) -> dict[str, list[ImportedValue]]:
    """Return the values that count, by quantity and in order of time.

    A value of a later import replaces every earlier value that it overlaps.
    """
    kept: dict[str, list[ImportedValue]] = {}
    newest_first = sorted(values, key=lambda value: (value.quantity, -value.source))
    for (quantity, _), values_of_import in groupby(newest_first, key=attrgetter("quantity", "source")):
        later = kept.setdefault(quantity, [])
        later += [value for value in values_of_import if not overlapping(later, value)]
        later.sort(key=attrgetter("start_s"))
    return kept
