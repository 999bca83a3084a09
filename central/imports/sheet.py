"""Reads the sheets of an import file, with the user's choice of columns and units.

`ImportSheet` finds the columns of one sheet and has the checks that all kinds of import share. `read_sheets`
joins the sheets of a workbook.
"""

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
    """The user's choice of heading and unit for each of central's names.

    `columns` and `units` come from the command line, and take precedence over `sources` from the plant file.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, ColumnSource] = field(default_factory=dict)

    def source(self, name: str) -> ColumnSource:
        """Return the heading, unit and basis for one of central's names.

        The plant file's unit and basis apply only to the column that the plant file names.
        """
        stated = self.sources.get(name, ColumnSource())
        if name in self.columns and self.columns[name] != (stated.name or name):
            stated = ColumnSource(name=self.columns[name])
        return ColumnSource(name=stated.name, unit=self.units.get(name, stated.unit), basis=stated.basis)


def refuse(mistakes: Iterable[str]) -> None:
    """Raise InputError with the first few mistakes, if there are any."""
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
    """Read each selected sheet of a file with `read`, and join the results.

    Where sheets overlap they must agree. `names` are central's names of the columns to look for.
    """
    texts = find_texts([path], options, ["time", *(mapping.source(name).name or name for name in names)])
    joined, *others = [read(ImportSheet(path, names, mapping, options, text)) for text in texts]
    for other in others:
        earlier = in_force(joined.values)
        source = f"{path}, {other.understood[0].source}"
        overlaps = [(value, overlapping(earlier.get(value.quantity, []), value)) for value in other.values]
        refuse(
            f"{source}: row {value.file_row}: another sheet gives {value.name} for "
            f"{iso_utc(value.start_s)} too; keep one"
            for value, old in overlaps
            if old and old[0][:5] != value[:5]  # name, start, end, value and basis
        )
        refuse(
            f"{source}: row {certificate.file_row}: another sheet gives campaign "
            f"{quoted(certificate.campaign)} too; keep one"
            for certificate in other.certificates
            if any(certificate.campaign == known.campaign for known in joined.certificates)
        )
        joined = PlantRecords(
            joined.values + [value for value, old in overlaps if not old],
            joined.certificates + other.certificates,
            other.columns_read | joined.columns_read,
            list(dict.fromkeys(joined.columns_not_read + other.columns_not_read)),
            joined.understood + other.understood,
        )
    return joined


class ImportSheet:
    """One CSV file or worksheet, with its columns looked up by central's names.

    `headings` maps each name that was found to its heading in the file. A column that the user named on the
    command line must exist; the others are optional.
    """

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
        self.path = path
        self.mapping = mapping
        self.options = options
        self.has_times = True  # false if the caller finds the rows' periods in another way
        wanted = {name: mapping.source(name).name or name for name in names}
        text = text or find_texts([path], options, ["time", *wanted.values()])[0]
        self.log = read_log(text, options, wanted.values())
        self.table = self.log.table
        self.source = self.log.table.source
        self._columns: dict[str, Column] = {}
        for name, heading in wanted.items():
            is_named_by_user = name in mapping.columns or name in mapping.units
            column = self.log.require(heading) if is_named_by_user else self.log.find(heading)
            if column:
                self._columns[name] = column
        self.headings = {name: column.name for name, column in self._columns.items()}

    @property
    def rows(self) -> Sequence[int]:
        """The row numbers in the file. If each tag has its own rows, these are the first column's."""
        return self.log.rows_of(self._columns[next(iter(self.headings))])

    def require(self, *names: str) -> str:
        """Return the first of these names that has a column. Raise InputError if none has."""
        found = next((name for name in names if name in self.headings), None)
        if found is None:
            wanted = " or ".join(map(quoted, names)) if len(names) < 4 else "with a name that central knows"
            columns = ", ".join(quoted(column.name) for column in self.log.columns[:30])
            advice = f"rename one of {columns}, or name it with --column {names[0]}=HEADING"
            raise InputError(f"{self.source}: no column {wanted}; {advice}")
        return found

    def at(self, index: int, name: str | None = None) -> str:
        """Return the file, row and (given a name) column of a value, to begin an error message."""
        column = f", column {quoted(self.headings[name])}" if name else ""
        rows = self.log.rows_of(self._columns[name]) if name in self._columns else self.rows
        return f"{self.source}: row {rows[index]}{column}"

    def times_s(self, name: str | None = None) -> list[int]:
        """Return the times in the named column, or else the rows' starts, in whole UTC seconds."""
        times = self.table.times(self.headings[name]) if name else self.periods()[0]
        return [round(seconds) for seconds in times]

    def periods(self) -> tuple[list[float], list[float] | None]:
        """Return the rows' starts in UTC seconds, and their lengths in seconds if the file states them."""
        return self.log.times_of(self._columns[next(iter(self.headings))])

    def series(self, name: str, unit: str) -> Series:
        """Return a column converted to `unit`, which is also assumed if neither file nor user gives one."""
        target = target_of(name, self.mapping.source, _UNIT_ADVICE, self.options, unit)
        series = self.log.series(self._columns[name], target, timed=self.has_times)
        # A calculation excludes impossible values. It would use a placeholder that looks possible without
        # any warning, so such a value is refused here.
        low, high = POSSIBLE.get(name, (-math.inf, math.inf))
        refuse(
            f"{self.source}: row {series.rows[index]}, column {quoted(series.column.name)}: {code:.10g} "
            f'often stands for "no value"; say --no-value {code:.10g}, '
            f"or --quality {code:.10g}=good if it was measured"
            for code, index in series.suspects.items()
            if low <= series.values[index] <= high
        )
        return series

    def numbers(self, name: str, unit: str) -> list[float]:
        """Return a column in `unit`, with one number for each of `rows`. An empty cell gives NaN."""
        series = self.series(name, unit)
        if series.rows is not self.rows:
            heading = quoted(self.headings[name])
            raise InputError(f"{self.source}: {heading} has times of its own; import it by itself")
        return series.values

    def check_between(self, name: str, numbers: list[float], low: float, high: float, advice: str) -> None:
        """Refuse the file if a number lies outside [low, high]. NaN is accepted."""
        refuse(
            f"{self.at(index, name)}: {number:g} is not between {low:g} and {high:g}; {advice}"
            for index, number in enumerate(numbers)
            if not (low <= number <= high or math.isnan(number))
        )

    def check_no_overlap(self, spans: list[tuple[int, int]], advice: str) -> None:
        """Refuse the file if the periods of two rows overlap."""
        rows = self.rows
        order = sorted(range(len(spans)), key=spans.__getitem__)
        refuse(
            f"{self.source}: rows {rows[earlier]} and {rows[later]} "
            f"both cover {iso_utc(spans[later][0])}; {advice}"
            for earlier, later in pairwise(order)
            if spans[later][0] < spans[earlier][1]
        )

    def values(
        self, name: str, spans: list[tuple[int, int]], numbers: list[float], basis: str | None = None
    ) -> list[ImportedValue]:
        """Return an `ImportedValue` for each row whose number is not NaN."""
        return [
            ImportedValue(name, *span, number, basis, row)
            for span, number, row in zip(spans, numbers, self.rows, strict=True)
            if not math.isnan(number)
        ]

    def records(self, values: list[ImportedValue], certificates: list[Certificate]) -> PlantRecords:
        """Finish reading, and return the records with a report. Refuse a sheet that gave no value."""
        if not values and not certificates:
            raise InputError(f"{self.source}: its columns hold no value; check the file")
        report = self.log.report
        reported_names = {column.name for column in report.columns}
        report.columns += [
            ColumnRead(name, heading) for name, heading in self.headings.items() if name not in reported_names
        ]
        self.log.used.update(self.headings.values())
        self.log.finish()
        return PlantRecords(values, certificates, self.headings, report.not_read, (report,))
