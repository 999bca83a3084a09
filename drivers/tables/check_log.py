"""A log of zero and span checks, in order of time."""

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
from drivers.tables.shapes import is_called_tag
from drivers.tables.targets import Target
from drivers.tables.time_columns import shape_of

_NAMES = {
    "reference": ("reference", "ref", "nominal", "expected", "Sollwert", "Referenz", "标准值", "标称值"),
    "measured": ("measured", "reading", "response", "Istwert", "Messwert", "测量值", "示值"),
}
_POINTS = {
    "zero": re.compile(r"(?:zero|null|零点?).*|z|np|low"),
    "span": re.compile(r"(?:span|upscale|endpunkt|referenzp|量程|跨度).*|s|rp|ep|high"),
}
# A check that failed is what the charts are for. Only one that did not take place is left out.
_VOID = re.compile("bad|invalid|abort|void|cancel|ungültig|abgebrochen|无效|中止", re.IGNORECASE)
_ZERO_SHARE = 0.05  # of the highest reference


class LoggedCheck(NamedTuple):
    row: int
    seconds: float | None
    point: str  # empty where the log has only one
    reference: float
    measured: float


def read_checks(path: Path, options: ReadOptions) -> tuple[list[LoggedCheck], list[ReadReport]]:
    checks, understood = list[LoggedCheck](), []
    for text in find_texts([path], options, [name for names in _NAMES.values() for name in names]):
        log = _log(text, options)
        checks += _checks(log, text)
        understood.append(log.understood)
    if all(check.seconds is not None for check in checks):
        checks.sort(key=lambda check: check.seconds or 0)
    highest = max((abs(check.reference) for check in checks), default=0)
    is_zero = [abs(check.reference) <= _ZERO_SHARE * highest for check in checks]
    if not any(check.point for check in checks) and len(set(is_zero)) > 1:
        checks = [
            own._replace(point="zero" if low else "span") for own, low in zip(checks, is_zero, strict=True)
        ]
    return checks, understood


def _log(text: TextSource, options: ReadOptions) -> MeasurementLog:
    table = text.table(options)
    marks = [column for column in table.cells if quality_subject(column.name) is not None]
    words = {code.casefold() for column in marks for code in column.distinct() if not is_number(code)}
    meanings = {word: BAD if _VOID.search(word) else GOOD for word in words - {"true", "false", "yes", "no"}}
    table.options = replace(options, qualities=(*meanings.items(), *options.qualities))
    return MeasurementLog(table, (), ReadReport(text.label), side_by_side=True)


def _checks(log: MeasurementLog, text: TextSource) -> Iterator[LoggedCheck]:
    pairs = {
        point: pair for point in ("", *_POINTS) if all(pair := [_find(log, name, point) for name in _NAMES])
    }
    if "" in pairs or not pairs:
        pairs = {"": [_find(log, name, "") or log.require(name) for name in _NAMES]}
    labels = [_labels(log, column) for column in log.columns]
    points = [" ".join(own) for own in zip(*filter(None, labels), strict=True)] or [""] * len(log.table)
    times = _times(log, text)
    # Checks of one day follow the log's own direction.
    order = range(len(points))[:: -1 if times and times[0] > times[-1] else 1]
    for point, (reference, measured) in pairs.items():
        assert reference and measured
        unit = next((own.written for own in measured.statement.units), None)
        series = {
            name: log.series(column, Target(f"{point} {name}".strip(), name, unit), timed=False)
            for name, column in (("reference", reference), ("measured", measured))
        }
        for read in log.understood.columns:
            if " and " in read.unit and unit is None:
                raise InputError(
                    f"{log.table.source}: column {quoted(read.heading)} is in {read.unit}; give it in one unit"
                )
        for index in order:
            numbers = [own.values[index] for own in series.values()]
            is_void = any(own.reasons.get(index, "missing") != "missing" for own in series.values())
            if is_void or (point and math.isnan(numbers[1])):
                continue
            for name, number in zip(series, numbers, strict=True):
                if not abs(number) < 1e100:
                    row = f"{log.table.source}: row {log.table.row_numbers[index]}"
                    raise InputError(f'{row} has no usable "{name}"; fill it in, or delete the row')
            label = f"{points[index]} {point}".strip()
            yield LoggedCheck(log.table.row_numbers[index], times[index] if times else None, label, *numbers)
    log.finish()


def _find(log: MeasurementLog, name: str, point: str) -> Column | None:
    headings = (own.strip() for word in _NAMES[name] for own in (f"{point} {word}", f"{word} {point}"))
    keys = {key(column.name) for column in log.columns}
    return next(
        filter(
            None, (log.find(own) for own in headings if own.isascii() or any(key(own) in k for k in keys))
        ),
        None,
    )


def _labels(log: MeasurementLog, column: Column) -> list[str] | None:
    """For a column that tells the points apart, or the channels."""
    distinct = column.distinct()
    known = {own: point for own in distinct for point, words in _POINTS.items() if words.fullmatch(key(own))}
    is_named = key(column.name) in ("point", "punkt", "level") or is_called_tag(column)
    if not (len(known) * 2 > len(distinct) or (is_named and 1 < len(distinct) < len(log.table))):
        return None
    log.used.add(column.name)
    return [known.get(cell, cell) for cell in map(str.strip, log.table.texts(column.name))]


def _times(log: MeasurementLog, text: TextSource) -> list[float] | None:
    """None where the rows are taken in the file's order."""
    table, understood = log.table, log.understood
    understood.time = "none, so the rows are taken in the file's order"
    dated = next(filter(shape_of, table.cells), None)
    try:
        periods = table.periods()
    except InputError as error:
        if table.options.time_column:
            raise
        if "--date-order" not in str(error):
            if dated:
                log.warn(dated, f"the rows are taken in the file's order; {str(error).partition(': ')[2]}")
            return None
        readings = [text.table(replace(table.options, date_order=order)).times() for order in ("dmy", "mdy")]
        if any(times == sorted(times) for times in readings):
            return None
        if len({tuple(sorted(range(len(own)), key=own.__getitem__)) for own in readings}) > 1:
            raise
        understood.time = "in order of their dates, which can be read in two ways"
        return readings[0]
    understood.time = f"{periods.words}; the checks are taken in order of time"
    log.timing.places |= periods.places
    return periods.stamps
