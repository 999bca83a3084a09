"""Reads each kind of plant record from a file. Any mistake refuses the whole file."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec

from central.imports.hourly import LEAST_COVERAGE, StepTable, needs_averaging
from central.imports.sheet import ColumnMap, ImportSheet, read_sheets, refuse
from central.imports.short_rows import values_to_store
from central.imports.spans import RowDuration, production_spans
from central.imports.values import (
    ACID_T,
    AT_LEAST,
    SOLUTION_T,
    STRENGTH,
    WHILE_STOPPED,
    Certificate,
    ImportedValue,
    PlantRecords,
)
from central.plant.names import HOUR_S, POSSIBLE, UNITS
from central.plant.names import MAY_BE_WET as MAY_BE_WET
from config.errors import InputError, suggest
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted
from drivers.tables.series import Series

_STEP_OPTIONS = "--period-minutes for shorter periods, or --hold-minutes for values logged on change"
_ZONE_STEP_S = 900  # every zone is a whole number of quarter hours from UTC
_MAX_TEXT = 200


def read_hours(
    path: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int = 60, wet: Collection[str] = ()
) -> PlantRecords:
    """Values at any step, under the names of an hours file."""
    if 60 % period_minutes:
        raise InputError(f"--period-minutes: {period_minutes} does not divide an hour; use 60, 30, 15, 10, …")
    for name in set(wet) - set(MAY_BE_WET):
        raise InputError(f'--wet: "{name}" has no wet basis; {suggest(name, MAY_BE_WET)}')
    wet_sources = {name: msgspec.structs.replace(mapping.source(name), basis="wet") for name in wet}
    mapping = replace(mapping, sources={**mapping.sources, **wet_sources})
    return read_sheets(path, UNITS, mapping, options, partial(_hours, period_s=60 * period_minutes))


def _hours(sheet: ImportSheet, period_s: int) -> PlantRecords:
    sheet.require(*UNITS)
    shorter_s = sheet.log.timing.period_s = period_s if period_s < HOUR_S else None
    series = {name: sheet.series(name, UNITS[name]) for name in sheet.headings}
    first = next(iter(series.values()))
    # Rows of a stated shorter period are stored as they are, for each methodology to judge their coverage.
    as_given = (
        shorter_s
        and not (sheet.log.shape.is_historians or sheet.options.hold_seconds)
        and set(first.lengths or ()) <= {period_s}
    )
    averaged = not as_given and needs_averaging(sheet.log, first)
    spans = [] if averaged else [(start, start + period_s) for start in sheet.times_s()]
    refuse(
        f"{sheet.at(index)}: {iso_utc(start)} is not the start of a period; check it, or give {_STEP_OPTIONS}"
        for index, (start, _) in enumerate(spans)
        if start % math.gcd(period_s, _ZONE_STEP_S)
    )
    sheet.check_apart(spans, f"keep one, or give {_STEP_OPTIONS}")
    for name, own in series.items():
        if name == "operating":
            sheet.check_between(name, own.values, 0, 1, "give a share, or --unit operating=%")
        # A calculation sets a fault code aside, but could not see one that was averaged into an hour.
        low, high = POSSIBLE.get(name, (-273.0, 1e12)) if shorter_s or averaged else (-1e100, 1e100)
        sheet.check_between(name, own.values, low - 1, high, "if it is a fault code, name it with --no-value")
    bases = {
        name: own.basis or (sheet.mapping.source(name).basis if name in MAY_BE_WET else None)
        for name, own in series.items()
    }
    if not averaged:
        values = [v for name in series for v in sheet.values(name, spans, series[name].values, bases[name])]
        if not shorter_s:
            values += [v for name in series for v in _extras(sheet, name, series[name], spans, bases[name])]
        return sheet.records(values, [])
    values = values_to_store(StepTable(sheet.log, series, shorter_s), bases)
    if not values and any(not math.isnan(value) for column in series.values() for value in column.values):
        raise InputError(
            f"{sheet.source}: its values cover no hour to {LEAST_COVERAGE:.0%}; "
            "if they were logged on change, give --hold-minutes"
        )
    return sheet.records(values, [])


def _extras(
    sheet: ImportSheet, name: str, series: Series, spans: list[tuple[int, int]], basis: str | None
) -> list[ImportedValue]:
    """Return what an hourly row holds beside its mean: a reading above the range, or an export's further columns."""
    extras = (
        {AT_LEAST: [series.bounds.get(index, math.nan) for index in range(len(spans))]}
        if series.bounds
        else {}
    )
    for ending in (AT_LEAST, WHILE_STOPPED) if "remarks" in sheet.table.columns else (AT_LEAST,):
        if name + ending in sheet.table.columns:
            sheet.log.used.add(name + ending)
            extras[ending] = sheet.table.numbers(name + ending)
    return [
        value._replace(name=name + ending)
        for ending, numbers in extras.items()
        for value in sheet.values(name, spans, numbers, basis)
    ]


def read_production(
    path: Path, mapping: ColumnMap, options: ReadOptions, timing: RowDuration
) -> PlantRecords:
    """Tonnes by shift or day: `acid` as 100 % HNO3, or `solution` as made."""
    names = ["acid", "solution", "strength", "end", *(["shift"] if timing.shifts else [])]
    return read_sheets(path, names, mapping, options, partial(_production, timing=timing))


def _production(sheet: ImportSheet, timing: RowDuration) -> PlantRecords:
    sheet.log.timing.keeps_ends = True
    said = [name for name in ("acid", "solution") if name in sheet.mapping.columns]
    name = sheet.require(*(said or ("acid", "solution")))
    if not said and "solution" not in sheet.headings and "strength" in sheet.headings:
        heading = quoted(sheet.headings["acid"])
        advice = f"say --column acid={heading} if it is, or --column solution={heading} if it is as made"
        raise InputError(f"{sheet.source}: beside a strength, {heading} may not be 100 % HNO3; {advice}")
    for unused in ("solution", "strength") if name == "acid" else ("acid",):
        sheet.headings.pop(unused, None)
    spans, tonnes = production_spans(sheet, timing), sheet.numbers(name, "t")
    sheet.check_between(name, tonnes, 0, 1e7, "give tonnes, or empty the cell")
    if name == "acid":
        return sheet.records(sheet.values(ACID_T, spans, tonnes), [])
    strengths = _strengths(sheet) if "strength" in sheet.headings else [math.nan] * len(spans)
    pairs = list(zip(tonnes, strengths, strict=True))
    pure = sheet.values(ACID_T, spans, [mass * percent / 100 for mass, percent in pairs])
    as_made = sheet.values(SOLUTION_T, spans, [mass if math.isnan(p) else math.nan for mass, p in pairs])
    return sheet.records(pure + as_made, [])


def read_strength(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """The lab's samples of the acid."""
    return read_sheets(path, ["strength"], mapping, options, _samples)


def _samples(sheet: ImportSheet) -> PlantRecords:
    sheet.log.timing.keeps_ends = True
    sheet.require("strength")
    spans = [(taken, taken + 1) for taken in sheet.times_s()]
    sheet.check_apart(spans, "keep one, or give each sample its time of day")
    return sheet.records(sheet.values(STRENGTH, spans, _strengths(sheet)), [])


def read_gauzes(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """One certificate for each campaign of the plant file."""
    return read_sheets(path, ["campaign", "supplier", "composition"], mapping, options, _certificates)


def _certificates(sheet: ImportSheet) -> PlantRecords:
    texts = {
        name: [" ".join(text.split()) for text in sheet.table.texts(heading)]  # non-breaking spaces too
        for name, heading in sheet.headings.items()
    }
    needed = [sheet.require("campaign"), sheet.require("composition")]
    refuse(
        f"{sheet.at(index, name)}: give 1 to {_MAX_TEXT} characters, and no control character"
        for name, column in texts.items()
        for index, text in enumerate(column)
        if (name in needed and not text) or len(text) > _MAX_TEXT or any(c < " " for c in text)
    )
    counts = Counter(texts["campaign"])
    refuse(
        f"{sheet.at(index, 'campaign')}: {quoted(name)} is given {counts[name]} times; keep one"
        for index, name in enumerate(texts["campaign"])
        if counts[name] > 1
    )
    suppliers = texts.get("supplier", [""] * len(sheet.table))
    cells = zip(texts["campaign"], suppliers, texts["composition"], sheet.table.row_numbers, strict=True)
    return sheet.records([], [Certificate(*row) for row in cells])


def _strengths(sheet: ImportSheet) -> list[float]:
    percents = sheet.numbers("strength", "%")
    sheet.check_between("strength", percents, 5, 100, "give per cent by mass, such as 60")
    return percents
