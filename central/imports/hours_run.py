"""Reads the column `operating_hours` of a production file: how long the plant ran in each shift or day."""

import math
import re
from datetime import datetime

from central.imports.sheet import ImportSheet, refuse
from central.imports.values import OPERATING_HOURS, ImportedValue
from central.plant.names import HOUR_S
from config.errors import InputError
from config.unit_spellings import HOURS
from drivers.tables.column import quoted
from drivers.tables.heading_parser import parse_heading

_HOURS_PER_UNIT = HOURS | dict.fromkeys(("hours", "hrs", "stunden", "小时"), 1.0) | {"minutes": 1 / 60}
_LONGEST_START_UP_H = 2
_HOURS_AND_MINUTES = re.compile(r"(\d+):([0-5]\d)(?::00)?")


def read_hours_run(sheet: ImportSheet, spans: list[tuple[int, int]]) -> list[ImportedValue]:
    """Return the hours run in each row's period. Refuse a row that states more hours than its period has."""
    hours_run = _hours(sheet)
    lengths_h = [(end_s - start_s) / HOUR_S for start_s, end_s in spans]
    clock_lengths_h = [_clock_hours(sheet, *span) for span in spans]
    limits_h = list(map(max, lengths_h, clock_lengths_h))
    refuse(
        f"{sheet.at(index, OPERATING_HOURS)}: {hours:g} h is not between 0 and the row's {limit_h:g} h; "
        "correct it, or check how long the rows last"
        for index, (hours, limit_h) in enumerate(zip(hours_run, limits_h, strict=True))
        if hours < 0 or hours > limit_h + 1e-9
    )
    # In the nights when the clocks change, people still write 8 hours for a whole shift of 7 or 9.
    true_hours = [
        length_h if hours > length_h or math.isclose(hours, clock_h) else hours
        for hours, length_h, clock_h in zip(hours_run, lengths_h, clock_lengths_h, strict=True)
    ]
    return sheet.values(OPERATING_HOURS, spans, true_hours)


def warn_of_runs_without_acid(
    sheet: ImportSheet, hours_run: list[ImportedValue], production: list[ImportedValue]
) -> None:
    """Warn of a row that states hours of operation and no production. One of the two cells is usually wrong."""
    rows_without_acid = {tonnes.file_row for tonnes in production if tonnes.value == 0}
    for hours in hours_run:
        if hours.value > _LONGEST_START_UP_H and hours.file_row in rows_without_acid:
            column = sheet.table.column(sheet.headings[OPERATING_HOURS])
            problem = f"states hours run with no production; check both cells ({hours.value:g} h and 0 t)"
            sheet.log.report.warn(column, problem, hours.file_row)


def _hours(sheet: ImportSheet) -> list[float]:
    """Return the column in hours. It may hold numbers in any unit of time, or hours and minutes as in 7:30."""
    heading = sheet.headings[OPERATING_HOURS]
    cells = sheet.table.texts(heading)
    if any(_HOURS_AND_MINUTES.fullmatch(cell) for cell in cells):
        return [_duration_h(sheet, index, cell) for index, cell in enumerate(cells)]
    stated_units = [unit.written for unit in parse_heading(heading).units]
    unit = sheet.mapping.source(OPERATING_HOURS).unit or next(iter(stated_units), "h")
    hours_per_unit = _HOURS_PER_UNIT.get(unit.casefold().rstrip("."))
    if hours_per_unit is None:
        raise InputError(
            f"{sheet.source}: column {quoted(heading)}: {quoted(unit)} is not a time; give hours"
        )
    return [number * hours_per_unit for number in sheet.numbers(OPERATING_HOURS, unit)]


def _duration_h(sheet: ImportSheet, index: int, cell: str) -> float:
    """Return a cell of a column of hours and minutes, in hours. A whole number of hours is accepted too."""
    if match := _HOURS_AND_MINUTES.fullmatch(cell):
        return int(match[1]) + int(match[2]) / 60
    if not cell:
        return math.nan
    if cell.isdecimal():
        return float(cell)
    raise InputError(
        f"{sheet.at(index, OPERATING_HOURS)}: {quoted(cell)} is not written as hours and minutes, as other rows "
        "are; write it like 7:30"
    )


def _clock_hours(sheet: ImportSheet, start_s: int, end_s: int) -> float:
    """Return the difference between the local clock's readings at the end and at the start of a period."""
    start, end = (datetime.fromtimestamp(seconds, sheet.options.zone) for seconds in (start_s, end_s))
    return (end - start).total_seconds() / HOUR_S  # Python ignores a change of the offset within one zone
