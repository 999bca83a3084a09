"""Reads each kind of plant record from a file: hourly values, production, acid strength, gauze certificates.

Each `read_...` function passes a function that reads one sheet to `read_sheets`. Any mistake in a file raises
InputError, so that a file is imported whole or not at all.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec

from central.imports.hourly import LEAST_COVERAGE, StepTable, needs_averaging
from central.imports.hours_run import read_hours_run, warn_of_runs_without_acid
from central.imports.regular_readings import read_coverage
from central.imports.sheet import ColumnMap, ImportSheet, read_sheets, refuse
from central.imports.short_rows import values_to_store
from central.imports.spans import RowDuration, production_spans
from central.imports.values import (
    ACID_T,
    AT_LEAST,
    COVERAGE,
    OPERATING_HOURS,
    SOLUTION_T,
    STRENGTH,
    WHILE_STOPPED,
    Certificate,
    ImportedValue,
    PlantRecords,
)
from central.plant.names import GAUZE_CONSTRUCTION, HOUR_S, POSSIBLE, UNITS
from central.plant.names import MAY_BE_WET as MAY_BE_WET
from config.errors import InputError, suggest
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted
from drivers.tables.series import Series

_STEP_OPTIONS = "--period-minutes for shorter periods, or --hold-minutes for values logged on change"
_ZONE_STEP_S = 900  # every zone is a whole number of quarter hours from UTC
_MAX_TEXT_LENGTH = 200
_GAUZE_NUMBER_LIMITS = {"wire_diameter_um": (10, 1000), "mesh_per_cm": (1, 10_000), "count": (1, 1000)}


def read_hours(
    path: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int = 60, wet: Collection[str] = ()
) -> PlantRecords:
    """Read measured values, at any time step, under the column names of an hours file.

    `period_minutes` is the length of a row. `wet` names the quantities that were measured in wet gas.
    """
    if 60 % period_minutes:
        raise InputError(f"--period-minutes: {period_minutes} does not divide an hour; use 60, 30, 15, 10, …")
    for name in set(wet) - set(MAY_BE_WET):
        raise InputError(f'--wet: "{name}" has no wet basis; {suggest(name, MAY_BE_WET)}')
    wet_sources = {name: msgspec.structs.replace(mapping.source(name), basis="wet") for name in wet}
    mapping = replace(mapping, sources={**mapping.sources, **wet_sources})
    return read_sheets(
        path, UNITS, mapping, options, partial(_read_hours_sheet, period_s=60 * period_minutes)
    )


def _read_hours_sheet(sheet: ImportSheet, period_s: int) -> PlantRecords:
    """Read one sheet of measured values. Its rows are either stored as they are, or averaged first."""
    sheet.require(*UNITS)
    short_period_s = period_s if period_s < HOUR_S else None
    sheet.log.timing.period_s = short_period_s
    series = {name: sheet.series(name, UNITS[name]) for name in sheet.headings}
    is_averaged = _must_be_averaged(sheet, next(iter(series.values())), period_s)
    spans = [] if is_averaged else _row_spans(sheet, period_s)
    _check_values(sheet, series, is_part_of_hour=bool(short_period_s) or is_averaged)
    bases = {name: _basis(sheet, name, column) for name, column in series.items()}
    if is_averaged:
        return sheet.records(_averaged_values(sheet, series, short_period_s, bases), [])

    values = []
    for name, column in series.items():
        values += sheet.values(name, spans, column.values, bases[name])
    if not short_period_s:
        for name, column in series.items():
            values += _bounds_and_stopped_means(sheet, name, column, spans, bases[name])
    return sheet.records(values, [])


def _must_be_averaged(sheet: ImportSheet, series: Series, period_s: int) -> bool:
    # Rows of a stated shorter period are stored as they are. Each methodology checks their coverage.
    is_stored_as_given = (
        period_s < HOUR_S
        and not (sheet.log.shape.is_historian_export or sheet.options.hold_seconds)
        and set(series.lengths or ()) <= {period_s}
    )
    return not is_stored_as_given and needs_averaging(sheet.log, series)


def _row_spans(sheet: ImportSheet, period_s: int) -> list[tuple[int, int]]:
    """Return each row's start and end in UTC seconds. Rows must start on a period, and must not overlap."""
    spans = [(start, start + period_s) for start in sheet.times_s()]
    refuse(
        f"{sheet.at(index)}: {iso_utc(start)} is not the start of a period; check it, or give {_STEP_OPTIONS}"
        for index, (start, _) in enumerate(spans)
        if start % math.gcd(period_s, _ZONE_STEP_S)
    )
    sheet.check_no_overlap(spans, f"keep one, or give {_STEP_OPTIONS}")
    return spans


def _check_values(sheet: ImportSheet, series: dict[str, Series], is_part_of_hour: bool) -> None:
    """Refuse values that are out of bounds. `is_part_of_hour` means that several rows make up an hour."""
    for name, column in series.items():
        if name == "operating":
            sheet.check_between(name, column.values, 0, 1, "give a share, or --unit operating=%")
        # A calculation excludes an hourly fault code, but cannot detect one that was averaged into an hour.
        low, high = POSSIBLE.get(name, (-273.0, 1e12)) if is_part_of_hour else (-1e100, 1e100)
        sheet.check_between(
            name, column.values, low - 1, high, "if it is a fault code, name it with --no-value"
        )


def _basis(sheet: ImportSheet, name: str, series: Series) -> str | None:
    """Return the basis that the file states, or else the moisture basis that the user gave."""
    if series.basis:
        return series.basis
    return sheet.mapping.source(name).basis if name in MAY_BE_WET else None


def _averaged_values(
    sheet: ImportSheet, series: dict[str, Series], period_s: int | None, bases: dict[str, str | None]
) -> list[ImportedValue]:
    """Return the values to store for rows that need averaging. Refuse rows that give no valid hour."""
    values = values_to_store(StepTable(sheet.log, series, period_s), bases)
    if not values and any(not math.isnan(value) for column in series.values() for value in column.values):
        raise InputError(
            f"{sheet.source}: its values cover no hour to {LEAST_COVERAGE:.0%}; "
            "if they were logged on change, give --hold-minutes"
        )
    return values


def _bounds_and_stopped_means(
    sheet: ImportSheet, name: str, series: Series, spans: list[tuple[int, int]], basis: str | None
) -> list[ImportedValue]:
    """Return the values that hourly rows hold besides their mean.

    These are the lower bound of an hour above the measuring range, the share of the hour that was sampled
    and, in a file that central exported, the mean over the stopped part of an hour.
    """
    numbers_by_suffix = {}
    if series.bounds:
        numbers_by_suffix[AT_LEAST] = [series.bounds.get(index, math.nan) for index in range(len(spans))]
    suffixes = [AT_LEAST]
    if "remarks" in sheet.table.columns:  # marks an export
        suffixes.append(WHILE_STOPPED)
    for suffix in suffixes:
        if name + suffix in sheet.table.columns:
            sheet.log.used.add(name + suffix)
            numbers_by_suffix[suffix] = sheet.table.numbers(name + suffix)
    if coverage := read_coverage(sheet.log, name):
        numbers_by_suffix[COVERAGE] = coverage
    values = []
    for suffix, numbers in numbers_by_suffix.items():
        values += [value._replace(name=name + suffix) for value in sheet.values(name, spans, numbers, basis)]
    return values


def read_production(
    path: Path, mapping: ColumnMap, options: ReadOptions, timing: RowDuration
) -> PlantRecords:
    """Read shift sheets: tonnes of `acid` (100 % HNO3) or of `solution` (as produced), and the hours run."""
    names = ["acid", "solution", "strength", OPERATING_HOURS, "end"]
    if timing.shifts:
        names.append("shift")
    return read_sheets(path, names, mapping, options, partial(_read_production_sheet, timing=timing))


def acid_or_solution(sheet: ImportSheet) -> str:
    """Return which of the two columns gives a sheet's tonnes, and leave the columns of the other unread."""
    named_by_user = [name for name in ("acid", "solution") if name in sheet.mapping.columns]
    name = sheet.require(*(named_by_user or ("acid", "solution")))
    if not named_by_user and "solution" not in sheet.headings and "strength" in sheet.headings:
        heading = quoted(sheet.headings["acid"])
        advice = f"say --column acid={heading} if it is, or --column solution={heading} if it is as made"
        raise InputError(f"{sheet.source}: beside a strength, {heading} may not be 100 % HNO3; {advice}")
    unused_names = ("solution", "strength") if name == "acid" else ("acid",)
    for unused in unused_names:
        sheet.headings.pop(unused, None)
    return name


def _read_production_sheet(sheet: ImportSheet, timing: RowDuration) -> PlantRecords:
    """Read one sheet of production and hours run. Either may be absent."""
    sheet.log.timing.keeps_ends = True
    has_hours_run = OPERATING_HOURS in sheet.headings
    if has_hours_run:
        sheet.log.timing.durations = [sheet.headings[OPERATING_HOURS]]
    has_only_hours_run = has_hours_run and sheet.headings.keys().isdisjoint(("acid", "solution"))
    name = None if has_only_hours_run else acid_or_solution(sheet)
    spans = production_spans(sheet, timing)
    values = _production_values(sheet, name, spans) if name else []
    if has_hours_run:
        hours_run = read_hours_run(sheet, spans)
        warn_of_runs_without_acid(sheet, hours_run, values)
        values += hours_run
    return sheet.records(values, [])


def _production_values(sheet: ImportSheet, name: str, spans: list[tuple[int, int]]) -> list[ImportedValue]:
    """Return each row's tonnes. Solution with a strength in the same row is converted to 100 % HNO3."""
    tonnes = sheet.numbers(name, "t")
    sheet.check_between(name, tonnes, 0, 1e7, "give tonnes, or empty the cell")
    if name == "acid":
        return sheet.values(ACID_T, spans, tonnes)
    strengths = strengths_percent(sheet) if "strength" in sheet.headings else [math.nan] * len(spans)
    pairs = list(zip(tonnes, strengths, strict=True))
    pure_acid = sheet.values(ACID_T, spans, [mass * percent / 100 for mass, percent in pairs])
    # Rows without a strength are stored as solution, and are converted later with the laboratory's samples.
    without_strength = [mass if math.isnan(percent) else math.nan for mass, percent in pairs]
    solution = sheet.values(SOLUTION_T, spans, without_strength)
    return pure_acid + solution


def read_strength(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Read the laboratory's samples of acid strength, in per cent by mass."""
    return read_sheets(path, ["strength"], mapping, options, _read_strength_sheet)


def _read_strength_sheet(sheet: ImportSheet) -> PlantRecords:
    sheet.log.timing.keeps_ends = True
    sheet.require("strength")
    spans = [(sampled_s, sampled_s + 1) for sampled_s in sheet.times_s()]
    sheet.check_no_overlap(spans, "keep one, or give each sample its time of day")
    return sheet.records(sheet.values(STRENGTH, spans, strengths_percent(sheet)), [])


def read_gauzes(path: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Read the gauze certificates: one for each campaign of the plant file."""
    names = ["campaign", "supplier", "composition", *GAUZE_CONSTRUCTION]
    return read_sheets(path, names, mapping, options, _read_gauzes_sheet)


def _read_gauzes_sheet(sheet: ImportSheet) -> PlantRecords:
    texts = {
        name: [" ".join(text.split()) for text in sheet.table.texts(heading)]  # non-breaking spaces too
        for name, heading in sheet.headings.items()
        if name not in _GAUZE_NUMBER_LIMITS
    }
    needed = [sheet.require("campaign"), sheet.require("composition")]
    refuse(
        f"{sheet.at(index, name)}: give 1 to {_MAX_TEXT_LENGTH} characters, and no control character"
        for name, column in texts.items()
        for index, text in enumerate(column)
        if (name in needed and not text) or len(text) > _MAX_TEXT_LENGTH or any(c < " " for c in text)
    )
    counts = Counter(texts["campaign"])
    refuse(
        f"{sheet.at(index, 'campaign')}: {quoted(name)} is given {counts[name]} times; keep one"
        for index, name in enumerate(texts["campaign"])
        if counts[name] > 1
    )
    suppliers = texts.get("supplier", [""] * len(sheet.table))
    cells = zip(texts["campaign"], suppliers, texts["composition"], sheet.table.row_numbers, strict=True)
    diameters_um, meshes_per_cm, gauze_counts = (_gauze_numbers(sheet, name) for name in _GAUZE_NUMBER_LIMITS)
    forms = texts.get("form", [""] * len(sheet.table))
    certificates = []
    for index, row in enumerate(cells):
        count = gauze_counts[index]
        construction = (
            diameters_um[index],
            meshes_per_cm[index],
            round(count) if count else None,
            forms[index] or None,
        )
        certificates.append(Certificate(*row, 0, *construction))
    return sheet.records([], certificates)


def _gauze_numbers(sheet: ImportSheet, name: str) -> list[float | None]:
    """Return a numeric detail of each certificate, with None where the file does not give it."""
    if name not in sheet.headings:
        return [None] * len(sheet.table)
    numbers = sheet.table.numbers(sheet.headings[name])
    sheet.check_between(name, numbers, *_GAUZE_NUMBER_LIMITS[name], f"check that it is the {name}")
    return [None if math.isnan(number) else number for number in numbers]


def strengths_percent(sheet: ImportSheet) -> list[float]:
    """Return the column `strength`, in per cent by mass."""
    percents = sheet.numbers("strength", "%")
    sheet.check_between("strength", percents, 5, 100, "give per cent by mass, such as 60")
    return percents
