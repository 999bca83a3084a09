"""Reads a log of zero and span checks, for the QAL3 control charts (EN 14181).

The log needs a reference column and a measured column. Zero and span checks are distinguished by a column of
labels, by separate pairs of columns ("Zero measured"), or else by the size of the reference. The checks are
returned in order of time, or in the file's order if it has no usable dates.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from config.errors import InputError
from drivers.tables.column import Column, quoted
from drivers.tables.log import MeasurementLog
from drivers.tables.names import key
from drivers.tables.numbers import is_number
from drivers.tables.options import ReadOptions
from drivers.tables.qualities import BAD, GOOD, quality_subject
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.series import Series
from drivers.tables.shapes import is_called_tag
from drivers.tables.targets import Target
from drivers.tables.time_columns import time_kind_of

_HEADINGS = {
    "reference": ("reference", "ref", "nominal", "expected", "Sollwert", "Referenz", "标准值", "标称值"),
    "measured": ("measured", "reading", "response", "Istwert", "Messwert", "测量值", "示值"),
}
_POINT_LABELS = {
    "zero": re.compile(r"(?:zero|null|零点?).*|z|np|low"),
    "span": re.compile(r"(?:span|upscale|endpunkt|referenzp|量程|跨度).*|s|rp|ep|high"),
}
# A failed check belongs on the charts. A check is left out only if it did not take place.
_VOID = re.compile("bad|invalid|abort|void|cancel|ungültig|abgebrochen|无效|中止", re.IGNORECASE)
_ZERO_SHARE = 0.05  # an unlabelled check is a zero check up to this share of the highest reference


class LoggedCheck(NamedTuple):
    """One zero or span check. Both values are in the unit of the measured column."""

    row: int
    seconds: float | None  # UTC seconds since 1970; None if the log has no usable times
    point: str  # such as "zero" or "span"; empty if the log has only one point
    reference: float
    measured: float


def read_checks(path: Path, options: ReadOptions) -> tuple[list[LoggedCheck], list[ReadReport]]:
    """Return the checks in a file, and a report of how each of its tables was read."""
    checks: list[LoggedCheck] = []
    reports = []
    for text in find_texts([path], options, [name for names in _HEADINGS.values() for name in names]):
        log = _open_log(text, options)
        checks += _checks_in(log, text)
        reports.append(log.report)
    if all(check.seconds is not None for check in checks):
        checks.sort(key=lambda check: check.seconds or 0)
    return _with_points_from_references(checks), reports


def _with_points_from_references(checks: list[LoggedCheck]) -> list[LoggedCheck]:
    """Label the checks "zero" or "span" by their references, if both kinds occur and none has a label."""
    highest = max((abs(check.reference) for check in checks), default=0)
    zero_flags = [abs(check.reference) <= _ZERO_SHARE * highest for check in checks]
    if any(check.point for check in checks) or len(set(zero_flags)) <= 1:
        return checks
    labelled = []
    for check, is_zero in zip(checks, zero_flags, strict=True):
        point = "zero" if is_zero else "span"
        labelled.append(check._replace(point=point))
    return labelled


def _open_log(text: TextSource, options: ReadOptions) -> MeasurementLog:
    """Open a table so that its status words exclude only the checks that did not take place."""
    table = text.table(options)
    status_words: set[str] = set()
    for column in table.cells:
        if quality_subject(column.name) is not None:
            status_words.update(code.casefold() for code in column.distinct() if not is_number(code))
    meanings = {}
    for word in status_words - {"true", "false", "yes", "no"}:
        meanings[word] = BAD if _VOID.search(word) else GOOD
    table.options = replace(options, qualities=(*meanings.items(), *options.qualities))
    return MeasurementLog(table, (), ReadReport(text.label), side_by_side=True)


def _checks_in(log: MeasurementLog, text: TextSource) -> Iterator[LoggedCheck]:
    """Yield the checks of one table."""
    pairs = _column_pairs(log)
    row_labels = _row_labels(log)
    times = _check_times(log, text)
    # Checks with the same date keep their order, so a log with the newest row first is read backwards.
    order = range(len(row_labels))
    if times and times[0] > times[-1]:
        order = order[::-1]
    for point, (reference, measured) in pairs.items():
        series = _read_pair(log, point, reference, measured)
        for index in order:
            values = _values_of_check(log, series, index, point)
            if values is None:
                continue
            seconds = times[index] if times else None
            label = f"{row_labels[index]} {point}".strip()
            yield LoggedCheck(log.table.row_numbers[index], seconds, label, *values)
    log.finish()


def _column_pairs(log: MeasurementLog) -> dict[str, list[Column]]:
    """Return the reference and measured columns by point. The point is "" if one pair serves all rows."""
    pairs = {}
    for point in ("", *_POINT_LABELS):
        reference, measured = (_find_column(log, name, point) for name in _HEADINGS)
        if reference and measured:
            pairs[point] = [reference, measured]
    if "" in pairs or not pairs:
        return {"": [_find_column(log, name, "") or log.require(name) for name in _HEADINGS]}
    return pairs


def _row_labels(log: MeasurementLog) -> list[str]:
    """Return each row's label, joined from all columns that name a point or a channel. It may be empty."""
    label_columns = [_point_labels(log, column) for column in log.columns]
    labels = [" ".join(cells) for cells in zip(*filter(None, label_columns), strict=True)]
    return labels or [""] * len(log.table)


def _read_pair(log: MeasurementLog, point: str, reference: Column, measured: Column) -> dict[str, Series]:
    """Return the "reference" and "measured" series, both in the unit that the measured column states."""
    unit = next((stated.written for stated in measured.parsed_heading.units), None)
    series = {
        name: log.series(column, Target(f"{point} {name}".strip(), name, unit), timed=False)
        for name, column in (("reference", reference), ("measured", measured))
    }
    for read in log.report.columns:
        if " and " in read.unit and unit is None:
            raise InputError(
                f"{log.table.source}: column {quoted(read.heading)} is in {read.unit}; give it in one unit"
            )
    return series


def _values_of_check(
    log: MeasurementLog, series: dict[str, Series], index: int, point: str
) -> list[float] | None:
    """Return a row's reference and measured values, or None if the check did not take place."""
    values = [quantity.values[index] for quantity in series.values()]
    is_void = any(quantity.reasons.get(index, "missing") != "missing" for quantity in series.values())
    # Where each point has its own columns, a row need not have a reading for every point.
    if is_void or (point and math.isnan(values[1])):
        return None
    for name, value in zip(series, values, strict=True):
        if not abs(value) < 1e100:  # also true for NaN
            row = f"{log.table.source}: row {log.table.row_numbers[index]}"
            raise InputError(f'{row} has no usable "{name}"; fill it in, or delete the row')
    return values


def _find_column(log: MeasurementLog, name: str, point: str) -> Column | None:
    """Return the "reference" or "measured" column of a point, under any of its usual headings."""
    column_keys = {key(column.name) for column in log.columns}
    for word in _HEADINGS[name]:
        for heading in (f"{point} {word}".strip(), f"{word} {point}".strip()):
            # Asking for an absent non-ASCII heading raises an error if the encoding was guessed.
            if not heading.isascii() and not any(key(heading) in column_key for column_key in column_keys):
                continue
            if column := log.find(heading):
                return column
    return None


def _point_labels(log: MeasurementLog, column: Column) -> list[str] | None:
    """Return a label for each row if the column names the point or the channel, or else None."""
    distinct = column.distinct()
    point_by_cell = {}
    for cell in distinct:
        for point, pattern in _POINT_LABELS.items():
            if pattern.fullmatch(key(cell)):
                point_by_cell[cell] = point
    has_label_heading = key(column.name) in ("point", "punkt", "level") or is_called_tag(column)
    is_mostly_points = len(point_by_cell) * 2 > len(distinct)
    if not (is_mostly_points or (has_label_heading and 1 < len(distinct) < len(log.table))):
        return None
    log.used.add(column.name)
    return [point_by_cell.get(cell, cell) for cell in map(str.strip, log.table.texts(column.name))]


def _check_times(log: MeasurementLog, text: TextSource) -> list[float] | None:
    """Return each row's time in UTC seconds, or None if the rows are to be taken in the file's order."""
    table, report = log.table, log.report
    report.time = "none, so the rows are taken in the file's order"
    time_column = next(filter(time_kind_of, table.cells), None)
    try:
        periods = table.periods()
    except InputError as error:
        if table.options.time_column:
            raise
        if "--date-order" not in str(error):
            if time_column:
                log.warn(
                    time_column, f"the rows are taken in the file's order; {str(error).partition(': ')[2]}"
                )
            return None
        # The order of day and month is ambiguous. That matters only if it changes the order of the checks.
        readings = [text.table(replace(table.options, date_order=order)).times() for order in ("dmy", "mdy")]
        if any(times == sorted(times) for times in readings):
            return None
        row_orders = {tuple(sorted(range(len(times)), key=times.__getitem__)) for times in readings}
        if len(row_orders) > 1:
            raise
        report.time = "in order of their dates, which can be read in two ways"
        return readings[0]
    report.time = f"{periods.words}; the checks are taken in order of time"
    log.timing.places |= periods.places
    return periods.stamps
