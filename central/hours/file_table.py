"""One hours file or sheet, as arrays for the fields of Hours."""

import difflib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.flags import GATEWAY_FLAGS
from central.hours.values import FLAGS_OF_NAMES, OVER_RANGE, flag_of
from central.imports.hourly import Hourly, hourly_means, needs_averaging, one_row_an_hour
from central.imports.targets import PLANT_FILE_ADVICE, target_of
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS, Integers
from config.errors import InputError
from drivers.tables import ReadOptions
from drivers.tables.log import Log
from drivers.tables.reader import Text
from drivers.tables.series import Series
from drivers.tables.understood import Understood

# The endings of the further columns that `central export` writes, and the fields of Hours that they fill.
_EXTRAS = {
    "at_least": "at_least",
    "stopped": "while_stopped",
    "min": "lowest",
    "max": "highest",
    "sd": "spread",
}
_REMARK = re.compile(rf"(?:^|; )({'|'.join(UNITS)}): ")


class Array(NamedTuple):
    """What one table gives for one name of one field of Hours."""

    field: str
    name: str
    starts: Integers
    values: NDArray[Any]
    source: str


class HoursTable:
    """One file or sheet. A column that the calculation does not use is a witness, and may fail to be read."""

    def __init__(self, text: Text, plant: Plant, options: ReadOptions, used: list[str]) -> None:
        table = text.table(options)
        self._plant, self._used, self._notes = plant, used, list[str]()
        self.source, self.understood = table.source, Understood(text.label)
        flags = " ".join(table.column("flags").distinct()).split() if "flags" in table.columns else None
        ours = (*GATEWAY_FLAGS, *FLAGS_OF_NAMES)
        self._has_flags = flags is not None and (
            "remarks" in table.columns or all(own.partition(":")[0] in ours for own in flags)
        )
        wanted = [*map(plant.source_name, UNITS), *["flags"] * self._has_flags]
        log = Log(table, wanted, self.understood)
        series = dict(self._series(log))
        self.headings = [column.name for column in log.columns]
        self.arrays: list[Array] = []
        self.starts = np.empty(0, dtype=np.int64)
        if series and needs_averaging(log, next(iter(series.values()))):
            self._add(hourly_means(log, series, lenient={*series} - {*used}))
        elif series:
            hourly, order = one_row_an_hour(series)
            self._add(hourly)
            self._add_extras(log, order, hourly)
        log.finish()

    def findings(self) -> Iterator[Finding]:
        yield from (Finding("warning", "table_doubt", f"{warning}.") for warning in self.understood.warnings)
        yield from (Finding("note", "column_not_read", note) for note in self._notes)
        # A misspelt optional column would otherwise change the result without a word.
        absent = [name for name in self._used if all(own.name != name for own in self.arrays)]
        for heading in self.understood.not_read:
            nearest = difflib.get_close_matches(heading.casefold(), absent, n=1, cutoff=0.7)
            if nearest and heading not in UNITS:
                message = (
                    f'The column "{heading}" is not read. If it is {nearest[0]}, rename it or map it under '
                )
                yield Finding("warning", "column_not_read", f"{message}[column.{nearest[0]}].")

    def _series(self, log: Log) -> Iterator[tuple[str, Series]]:
        def source_of(name: str) -> ColumnSource:
            return self._plant.columns.get(name, ColumnSource())

        for name in UNITS:
            target = target_of(name, source_of, PLANT_FILE_ADVICE, log.options)
            try:
                if (column := log.find(target.column)) is None:
                    continue
                series = log.series(column, target, warns=name in self._used)
            except InputError as error:
                if name in self._used:
                    raise
                problem = str(error).removeprefix(self.source).lstrip(": ")
                self._notes.append(f"{name} is not read from {self.understood.source}: {problem}.")
                continue
            if name == "operating":
                shares = np.array(series.values)
                for index in np.flatnonzero((shares < 0) | (shares > 1))[:1].tolist():
                    advice = 'give 0 to 1, or unit = "%" under [column.operating]'
                    raise series.column.error(
                        index, f"{shares[index]:g} is not a share of the hour; {advice}"
                    )
            yield name, series

    def _add(self, hourly: dict[str, Hourly]) -> None:
        for name, own in hourly.items():
            self.starts = own.starts if len(own.starts) > len(self.starts) else self.starts
            self._put("columns", name, own.starts, own.values)
            lost = {index: why for index, why in own.reasons.items() if np.isnan(own.values[index])}
            over = {index: True for index, why in own.reasons.items() if why == OVER_RANGE}
            for field, key, found, kind in (
                ("missing_reasons", name, lost, object),
                ("at_least", name, own.at_least, float),
                ("flags", flag_of(OVER_RANGE, name), over, bool),
            ):
                if found:
                    self._put(field, key, own.starts[list(found)], np.array(list(found.values()), dtype=kind))
            if own.basis:
                self._put("bases", name, own.starts, np.full(len(own.starts), own.basis, dtype=object))

    def _add_extras(self, log: Log, order: Integers, hourly: dict[str, Hourly]) -> None:
        table, starts = log.table, self.starts

        def take(heading: str, as_text: bool = False) -> NDArray[Any]:
            log.used.add(heading)
            if as_text:  # the apostrophe kept it from being run as a formula
                return np.array(
                    [re.sub(r"^'(?=\s*[-=+@])", "", text) for text in table.texts(heading)], dtype=object
                )[order]
            return np.array(table.numbers(heading), dtype=float)[order]

        is_export = self._has_flags and "remarks" in table.columns
        for name in UNITS:
            for ending, field in _EXTRAS.items():
                if f"{name}_{ending}" in table.columns and (is_export or ending == "at_least"):
                    self._put(field, name, starts, take(f"{name}_{ending}"))
            if f"{name}_system" in table.columns:
                self._put("systems", name, starts, take(f"{name}_system", as_text=True))
        if "short_period_ratio" in table.columns:
            self._put("short_period_ratio", "", starts, take("short_period_ratio"))
        cells = take("flags", as_text=True) if self._has_flags else np.empty(0)
        for cell in sorted(set(cells)):
            for flag in cell.split():
                self._put("flags", flag, starts[cells == cell], np.ones((cells == cell).sum(), dtype=bool))
        remarks: dict[tuple[str, str], dict[int, str]] = {}
        for index, cell in enumerate(take("remarks", as_text=True) if is_export else ()):
            parts = _REMARK.split(cell)
            for name, text in zip(parts[1::2], parts[2::2], strict=True):
                has_value = name in hourly and not np.isnan(hourly[name].values[index])
                remarks.setdefault(("origins" if has_value else "missing_reasons", name), {})[index] = text
        for (field, name), texts in remarks.items():
            self._put(field, name, starts[list(texts)], np.array(list(texts.values()), dtype=object))

    def _put(self, field: str, name: str, starts: Integers, values: NDArray[Any]) -> None:
        self.arrays.append(Array(field, name, starts, values, self.source))
