"""A file of plant records, seen through the user's mapping of columns and units."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

from central.imports.values import Certificate, PlantRecords, Value
from central.plant.model import ColumnSource
from config.errors import InputError, suggest
from config.times import iso_utc
from config.units import Conversion, canonical_unit, conversion
from drivers.tables import ReadOptions, read_table
from drivers.tables.column import quoted
from drivers.tables.dates import looks_like_time

_MAX_MISTAKES = 10


@dataclass(frozen=True)
class ColumnMap:
    """What the user says of the file. `columns` and `units` win over the plant file's `sources`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, ColumnSource] = field(default_factory=dict)

    def source(self, name: str) -> ColumnSource:
        """The plant file's unit and basis belong to the column that it names, and to no other."""
        stated = self.sources.get(name, ColumnSource())
        if name in self.columns and self.columns[name] != (stated.name or name):
            stated = ColumnSource(name=self.columns[name])
        return ColumnSource(name=stated.name, unit=self.units.get(name, stated.unit), basis=stated.basis)


def refuse(mistakes: Iterable[str]) -> None:
    """Raises if there are any: all or nothing."""
    if lines := list(islice(mistakes, _MAX_MISTAKES + 1)):
        more = "There are more. " if len(lines) > _MAX_MISTAKES else ""
        raise InputError(*lines[:_MAX_MISTAKES], f"{more}Nothing was imported.")


class Sheet:
    def __init__(self, path: Path, names: Collection[str], mapping: ColumnMap, options: ReadOptions) -> None:
        for option, given in (("--column", mapping.columns), ("--unit", mapping.units)):
            for name in given.keys() - {*names, "time"}:
                raise InputError(f'{option}: unknown name "{name}"; {suggest(name, names)}')
        self.path, self.mapping, self.options = path, mapping, options
        wanted = {name: mapping.source(name).name or name for name in names}
        self._time_column = options.time_column or mapping.source("time").name
        self.table = read_table(path, options, [self._time_column or "time", *wanted.values()])
        self.headings: dict[str, str] = {}
        for name, column in wanted.items():
            said = name in mapping.columns or name in mapping.units
            if heading := self.table.require(column) if said else self.table.find(column):
                self.headings[name] = heading

    def require(self, *names: str) -> str:
        """The first of these names that has a column."""
        found = next((name for name in names if name in self.headings), None)
        if found is None:
            wanted = " or ".join(map(quoted, names)) if len(names) < 4 else "with a name that central knows"
            columns = ", ".join(map(quoted, self.table.columns[:30]))
            advice = f"rename one of {columns}, or name it with --column {names[0]}=HEADING"
            raise InputError(f"{self.path}: no column {wanted}; {advice}")
        return found

    def at(self, index: int, name: str | None = None) -> str:
        column = f", column {quoted(self.headings[name])}" if name else ""
        return f"{self.path}: row {self.table.row_numbers[index]}{column}"

    def times_s(self, name: str | None = None) -> list[int]:
        return [
            round(seconds) for seconds in self.table.times(self.headings[name] if name else self._time_column)
        ]

    def numbers(self, name: str, unit: str) -> list[float]:
        """In `unit`, which is also taken where neither the file nor the user gives one. NaN where empty."""
        convert = self._conversion(name, unit)
        return [convert.apply(number) for number in self.table.numbers(self.headings[name])]

    def check_between(self, name: str, numbers: list[float], low: float, high: float, advice: str) -> None:
        refuse(
            f"{self.at(index, name)}: {number:g} is not between {low:g} and {high:g}; {advice}"
            for index, number in enumerate(numbers)
            if not (low <= number <= high or math.isnan(number))
        )

    def check_apart(self, spans: list[tuple[int, int]], advice: str) -> None:
        rows, order = self.table.row_numbers, sorted(range(len(spans)), key=spans.__getitem__)
        refuse(
            f"{self.path}: rows {rows[a]} and {rows[b]} both cover {iso_utc(spans[b][0])}; {advice}"
            for a, b in pairwise(order)
            if spans[b][0] < spans[a][1]
        )

    def values(
        self, name: str, spans: list[tuple[int, int]], numbers: list[float], basis: str | None = None
    ) -> list[Value]:
        return [
            Value(name, *span, number, basis, row)
            for span, number, row in zip(spans, numbers, self.table.row_numbers, strict=True)
            if not math.isnan(number)
        ]

    def records(self, values: list[Value], certificates: list[Certificate]) -> PlantRecords:
        if not values and not certificates:
            raise InputError(f"{self.path}: its columns hold no value; check the file")
        unread = [
            h for h in self.table.columns if h not in self.headings.values() and not self._holds_times(h)
        ]
        return PlantRecords(values, certificates, self.headings, unread)

    def _holds_times(self, heading: str) -> bool:
        try:
            return looks_like_time(self.table.texts(heading)[0])
        except InputError:  # text in an unsure code page, which is then no time
            return False

    def _conversion(self, name: str, target: str) -> Conversion:
        heading = self.headings[name]
        own, stated = self.table.units.get(heading), self.mapping.source(name).unit
        where = f"{self.path}: column {quoted(heading)}"
        try:
            wanted = _conversion(stated or own or target, target)
        except ValueError as error:
            raise InputError(f"{where}: {error} (say --unit {name}=UNIT where the file means that)") from None
        try:
            agrees = _conversion(own or stated or target, target) == wanted
        except ValueError:
            agrees = True  # the user explains a spelling that is not known
        if not agrees:
            raise InputError(
                f'{where}: its unit is "{own}", but "{stated}" was given for it; mend one of them'
            )
        return wanted


def _conversion(source: str, target: str) -> Conversion:
    """The target "" is the share of a period."""
    if target:
        return conversion(source, target)
    if canonical_unit(source) not in ("", "-", "1", "%"):
        raise ValueError(f'unit "{source}" is not a share; give no unit, or "%"')
    return Conversion(0.01 if source == "%" else 1.0)
