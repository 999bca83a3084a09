"""Reads each kind of plant record from a file. Any mistake refuses the whole file."""

import math
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from central.imports.sheet import ColumnMap, Sheet, refuse
from central.imports.spans import Timing, production_spans
from central.imports.values import ACID_T, SOLUTION_T, STRENGTH, Certificate, PlantRecords
from central.plant.names import HOUR_S, POSSIBLE, UNITS
from config.errors import InputError, suggest
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted

MAY_BE_WET = ("n2o", "n2o_primary", "stack_flow", "reactor_gas_flow", "o2")
_ZONE_STEP_S = 900  # every zone is a whole number of quarter hours from UTC
_MAX_TEXT = 200


def read_hours(
    path: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int = 60, wet: Collection[str] = ()
) -> PlantRecords:
    """Means by the hour or by a shorter period, under the names of an hours file."""
    if 60 % period_minutes:
        raise InputError(f"--period-minutes: {period_minutes} does not divide an hour; use 60, 30, 15, 10, …")
    for name in set(wet) - set(MAY_BE_WET):
        raise InputError(f'--wet: "{name}" has no wet basis; {suggest(name, MAY_BE_WET)}')
    sheet, period_s = Sheet(path, UNITS, mapping, options), 60 * period_minutes
    sheet.require(*UNITS)
    spans = [(start, start + period_s) for start in sheet.times_s()]
    refuse(
        f"{sheet.at(index)}: {iso_utc(start)} is not the start of a period; check it, or give --period-minutes"
        for index, (start, _) in enumerate(spans)
        if start % math.gcd(period_s, _ZONE_STEP_S)
    )
    sheet.check_apart(spans, "keep one, or give --period-minutes for periods shorter than an hour")
    values = []
    for name in sheet.headings:
        numbers = sheet.numbers(name, UNITS[name])
        if name == "operating":
            sheet.check_between(name, numbers, 0, 1, "give a share, or --unit operating=%")
        # A calculation sets a fault code aside, but could not see one that was averaged into an hour.
        low, high = POSSIBLE.get(name, (-273.0, 1e12)) if period_s < HOUR_S else (-1e100, 1e100)
        sheet.check_between(name, numbers, low - 1, high, "empty the cell if it is a fault code")
        is_wet = name in wet or mapping.source(name).basis == "wet"
        values += sheet.values(
            name, spans, numbers, "wet" if is_wet else "dry" if name in MAY_BE_WET else None
        )
    return sheet.records(values, [])


def read_production(path: Path, mapping: ColumnMap, options: ReadOptions, timing: Timing) -> PlantRecords:
    """Tonnes by shift or day: `acid` as 100 % HNO3, or `solution` as made."""
    names = ["acid", "solution", "strength", "end", *(["shift"] if timing.shifts else [])]
    sheet = Sheet(path, names, mapping, options)
    said = [name for name in ("acid", "solution") if name in mapping.columns]
    name = sheet.require(*(said or ("acid", "solution")))
    if not said and "solution" not in sheet.headings and "strength" in sheet.headings:
        heading = quoted(sheet.headings["acid"])
        advice = f"say --column acid={heading} if it is, or --column solution={heading} if it is as made"
        raise InputError(f"{path}: beside a strength, {heading} may not be 100 % HNO3; {advice}")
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
    sheet = Sheet(path, ["strength"], mapping, options)
    sheet.require("strength")
    spans = [(taken, taken + 1) for taken in sheet.times_s()]
    sheet.check_apart(spans, "keep one, or give each sample its time of day")
    return sheet.records(sheet.values(STRENGTH, spans, _strengths(sheet)), [])


def read_gauzes(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """One certificate for each campaign of the plant file."""
    sheet = Sheet(path, ["campaign", "supplier", "composition"], mapping, options)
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


def _strengths(sheet: Sheet) -> list[float]:
    percents = sheet.numbers("strength", "%")
    sheet.check_between("strength", percents, 5, 100, "give per cent by mass, such as 60")
    return percents
