"""Reads the invoices for the acid, against which production is checked (AM0034 B.13 and P.12; AM0051 P14).

A row is one invoice, or a month's total. The rows are added up by calendar month. Acid that was not sold can
be given too, so that the sum is a mass balance: invoiced + own use + increase of stock.
"""

import math
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from central.imports.readers import acid_or_solution, strengths_percent
from central.imports.sheet import ColumnMap, ImportSheet, read_sheets, refuse
from central.imports.values import INVOICED_T, ImportedValue, PlantRecords
from config.dates import read_date
from drivers.tables import ReadOptions

_UNSOLD = ("own_use", "stock_change")  # in tonnes of 100 % HNO3
_LARGEST_T = 1e7
# The ways to complete a month, such as "2009-03", "03/2009", "March 2009" or "2009年3月", to its first day.
_FIRST_DAY_FORMS = ("{}-01", "{}/01", "01/{}", "01.{}", "01-{}", "1 {}", "{}1日")


def read_invoices(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Read invoiced tonnes, as `acid` (100 % HNO3) or as `solution` with its `strength`."""
    names = ["acid", "solution", "strength", *_UNSOLD, "month"]
    return read_sheets(path, names, mapping, options, _read_sheet)


def _read_sheet(sheet: ImportSheet) -> PlantRecords:
    name = acid_or_solution(sheet)
    months = _months(sheet)
    tonnes = sheet.numbers(name, "t")
    sheet.check_between(name, tonnes, -_LARGEST_T, _LARGEST_T, "give tonnes")  # a credit note is negative
    if name == "solution":
        sheet.require("strength")
        percents = strengths_percent(sheet)
        refuse(
            f"{sheet.at(index, 'strength')}: the solution has no strength; give it in per cent"
            for index, percent in enumerate(percents)
            if math.isnan(percent) and not math.isnan(tonnes[index])
        )
        tonnes = [mass * percent / 100 for mass, percent in zip(tonnes, percents, strict=True)]
    columns = [tonnes, *(sheet.numbers(unsold, "t") for unsold in _UNSOLD if unsold in sheet.headings)]

    tonnes_by_month = defaultdict[tuple[int, int], list[float]](list)
    first_rows: dict[tuple[int, int], int] = {}
    for month, row, *numbers in zip(months, sheet.rows, *columns, strict=True):
        if stated := [number for number in numbers if not math.isnan(number)]:
            tonnes_by_month[month] += stated
            first_rows.setdefault(month, row)
    values = [
        ImportedValue(INVOICED_T, *_month_span(sheet, *month), math.fsum(parts), None, first_rows[month])
        for month, parts in sorted(tonnes_by_month.items())
    ]
    return sheet.records(values, [])


def _months(sheet: ImportSheet) -> list[tuple[int, int]]:
    """Return each row's year and month, from a column of months or else from the rows' dates."""
    time_column = sheet.log.find(sheet.options.time_column or "time")
    heading = sheet.headings.get("month") or (time_column and time_column.name)
    months = [_parse_month(cell) for cell in sheet.table.texts(heading)] if heading else []
    if heading and any(months):
        refuse(
            f"{sheet.at(index)}: its month is not understood; write it like 2009-03"
            for index, month in enumerate(months)
            if not month
        )
        sheet.headings["month"] = heading
        sheet.has_times = False
        return [month for month in months if month]
    sheet.log.timing.keeps_ends = True
    if "month" in sheet.headings:  # a spreadsheet stores a month as its first day
        sheet.has_times = False
        times_s = sheet.times_s("month")
    else:
        times_s = sheet.times_s()
    dates = [datetime.fromtimestamp(seconds, sheet.options.zone) for seconds in times_s]
    return [(date.year, date.month) for date in dates]


def _parse_month(cell: str) -> tuple[int, int] | None:
    for form in _FIRST_DAY_FORMS:
        if (seconds := read_date(form.format(cell), "dmy")) is not None:
            first_day = datetime.fromtimestamp(seconds, UTC)
            return first_day.year, first_day.month
    return None


def _month_span(sheet: ImportSheet, year: int, month: int) -> tuple[int, int]:
    """Return the start and end of a calendar month at the plant, in UTC seconds."""
    start = datetime(year, month, 1, tzinfo=sheet.options.zone)
    end = datetime(year + month // 12, month % 12 + 1, 1, tzinfo=sheet.options.zone)
    return round(start.timestamp()), round(end.timestamp())
