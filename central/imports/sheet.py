"""A file of plant records, seen through the user's mapping of columns and units."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path

from central.imports.targets import target_of
from central.imports.values import Certificate, ImportedValue, PlantRecords, in_force, overlapping
from central.plant.model import ColumnSource
from central.plant.names import POSSIBLE
from config.errors import InputError, suggest
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import Column, quoted
from drivers.tables.log_stream import read_log
from drivers.tables.read_report import ColumnRead
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.series import Series

_UNIT_ADVICE = "if you know what it is in, say --unit {name}=UNIT"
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


def read_sheets(
    path: Path,
    names: Collection[str],
    mapping: ColumnMap,
    options: ReadOptions,
    read: Callable[["ImportSheet"], PlantRecords],
) -> PlantRecords:
    """Every sheet that was named, as one. Where they overlap, they must agree."""
    texts = find_texts([path], options, ["time", *(mapping.source(name).name or name for name in names)])
    first, *others = [read(ImportSheet(path, names, mapping, options, text)) for text in texts]
    for other in others:
        earlier, source = in_force(first.values), f"{path}, {other.understood[0].source}"
        found = [(value, overlapping(earlier.get(value.quantity, []), value)) for value in other.values]
        refuse(
            f"{source}: row {value.file_row}: another sheet gives {value.name} for "
            f"{iso_utc(value.start_s)} too; keep one"
            for value, old in found
            if old and old[0][:5] != value[:5]
        )
        refuse(
            f"{source}: row {own.file_row}: another sheet gives campaign {quoted(own.campaign)} too; keep one"
            for own in other.certificates
            if any(own.campaign == known.campaign for known in first.certificates)
        )
        first = PlantRecords(
            first.values + [value for value, old in found if not old],
            first.certificates + other.certificates,
            other.columns_read | first.columns_read,
            list(dict.fromkeys(first.columns_not_read + other.columns_not_read)),
            first.understood + other.understood,
        )
    return first


class ImportSheet:
    def __init__(
        self,
        path: Path,
        names: Collection[str],
        mapping: ColumnMap,
        options: ReadOptions,
        text: TextSource | None = None,
    ) -> None:
        for option, given in (("--column", mapping.columns), ("--unit", mapping.units)):
            for name in given.keys() - {*names, "time"}:
                raise InputError(f'{option}: unknown name "{name}"; {suggest(name, names)}')
        options = replace(options, time_column=options.time_column or mapping.source("time").name)
        self.path, self.mapping, self.options = path, mapping, options
        wanted = {name: mapping.source(name).name or name for name in names}
        text = text or find_texts([path], options, ["time", *wanted.values()])[0]
        self.log = read_log(text, options, wanted.values())
        self.table, self.source = self.log.table, self.log.table.source
        self._columns: dict[str, Column] = {}
        for name, heading in wanted.items():
            said = name in mapping.columns or name in mapping.units
            if column := self.log.require(heading) if said else self.log.find(heading):
                self._columns[name] = column
        self.headings = {name: column.name for name, column in self._columns.items()}

    @property
    def rows(self) -> Sequence[int]:
        """In a table of tags, those of the first name that is read."""
        return self.log.rows_of(self._columns[next(iter(self.headings))])

    def require(self, *names: str) -> str:
        """The first of these names that has a column."""
        found = next((name for name in names if name in self.headings), None)
        if found is None:
            wanted = " or ".join(map(quoted, names)) if len(names) < 4 else "with a name that central knows"
            columns = ", ".join(quoted(column.name) for column in self.log.columns[:30])
            advice = f"rename one of {columns}, or name it with --column {names[0]}=HEADING"
            raise InputError(f"{self.source}: no column {wanted}; {advice}")
        return found

    def at(self, index: int, name: str | None = None) -> str:
        column = f", column {quoted(self.headings[name])}" if name else ""
        rows = self.log.rows_of(self._columns[name]) if name in self._columns else self.rows
        return f"{self.source}: row {rows[index]}{column}"

    def times_s(self, name: str | None = None) -> list[int]:
        times = self.table.times(self.headings[name]) if name else self.periods()[0]
        return [round(seconds) for seconds in times]

    def periods(self) -> tuple[list[float], list[float] | None]:
        """The rows' starts, and their lengths where the file states them."""
        return self.log.times_of(self._columns[next(iter(self.headings))])

    def series(self, name: str, unit: str) -> Series:
        """In `unit`, which is also taken where neither the file nor the user gives one."""
        target = target_of(name, self.mapping.source, _UNIT_ADVICE, self.options, unit)
        series = self.log.series(self._columns[name], target)
        # A calculation sets an impossible value aside, but would take any other from the store unwarned.
        low, high = POSSIBLE.get(name, (-math.inf, math.inf))
        refuse(
            f"{self.source}: row {series.rows[index]}, column {quoted(series.column.name)}: {code:.10g} "
            "often stands for "
            f'"no value"; say --no-value {code:.10g}, or --quality {code:.10g}=good if it was measured'
            for code, index in series.suspects.items()
            if low <= series.values[index] <= high
        )
        return series

    def numbers(self, name: str, unit: str) -> list[float]:
        """As `series`, for a column of these `rows`. NaN where empty."""
        series = self.series(name, unit)
        if series.rows is not self.rows:
            heading = quoted(self.headings[name])
            raise InputError(f"{self.source}: {heading} has times of its own; import it by itself")
        return series.values

    def check_between(self, name: str, numbers: list[float], low: float, high: float, advice: str) -> None:
        refuse(
            f"{self.at(index, name)}: {number:g} is not between {low:g} and {high:g}; {advice}"
            for index, number in enumerate(numbers)
            if not (low <= number <= high or math.isnan(number))
        )

    def check_apart(self, spans: list[tuple[int, int]], advice: str) -> None:
        rows, order = self.rows, sorted(range(len(spans)), key=spans.__getitem__)
        refuse(
            f"{self.source}: rows {rows[a]} and {rows[b]} both cover {iso_utc(spans[b][0])}; {advice}"
            for a, b in pairwise(order)
            if spans[b][0] < spans[a][1]
        )

    def values(
        self, name: str, spans: list[tuple[int, int]], numbers: list[float], basis: str | None = None
    ) -> list[ImportedValue]:
        return [
            ImportedValue(name, *span, number, basis, row)
            for span, number, row in zip(spans, numbers, self.rows, strict=True)
            if not math.isnan(number)
        ]

    def records(self, values: list[ImportedValue], certificates: list[Certificate]) -> PlantRecords:
        if not values and not certificates:
            raise InputError(f"{self.source}: its columns hold no value; check the file")
        understood, done = self.log.understood, {own.name for own in self.log.understood.columns}
        understood.columns += [
            ColumnRead(name, own) for name, own in self.headings.items() if name not in done
        ]
        self.log.used.update(self.headings.values())
        self.log.finish()
        return PlantRecords(values, certificates, self.headings, understood.not_read, (understood,))
