"""Reads hours files, in any format that the table reader supports, and joins them into one `Hours`.

Several files or sheets may divide the time or the columns between them. `join_hours` shows the steps, and
`file_table` reads each single table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.basis import convert_bases, names_used_wet
from central.hours.file_table import FieldArray, HoursTable
from central.hours.stored.columns import EXTRAS, HourColumn, describe_hours
from central.hours.values import Hours
from central.imports.averaging import TimedValues, joined_steps, running_time
from central.methodologies import Method, crediting_methods, methodology
from central.plant.file import file_sha256
from central.plant.model import Plant
from central.plant.names import MAY_BE_WET, UNITS, Floats, Integers, Texts
from central.plant.value_types import CONDITIONS
from config.errors import InputError
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted
from drivers.tables.reader import find_texts

# What the hours are read for: a methodology's calculation, or the permitted ranges of operating conditions.
Purpose = Method | Literal["ranges"]

# The value that means "not given" in a NumPy array of floats, booleans or unsigned integers.
_EMPTY_BY_DTYPE_KIND = {"f": np.nan, "b": False, "u": 0}


def load_hours(path: Path, plant: Plant, purpose: Purpose, options: ReadOptions | None = None) -> Hours:
    """Read one hours file. Its rows may be in any order, and shorter than an hour."""
    return join_hours([path], plant, purpose, options)


def join_hours(
    paths: Sequence[Path], plant: Plant, purpose: Purpose, options: ReadOptions | None = None
) -> Hours:
    """Read and join several hours files. Raise `InputError` if they overlap with different values."""
    options = options or ReadOptions(zone=plant.zone)
    if "time" in plant.columns and not options.time_column:
        options = replace(options, time_column=plant.source_name("time"))
    required, optional = _required_and_optional_names(plant, purpose)
    known_headings = [plant.source_name(name) for name in UNITS]
    # 1. Read each file or sheet, and average the rows that are shorter than an hour.
    tables = [
        HoursTable(text, plant, options, required + optional, average_later=True)
        for text in find_texts(paths, options, ["time", *known_headings])
    ]
    _average_short_rows(tables, plant, purpose)
    # 2. Check that the required columns are there, and join the tables.
    arrays = [array for table in tables for array in table.arrays]
    file_names = ", ".join(map(str, paths))
    _check_columns(file_names, _instruments_in(arrays), tables, plant, purpose)
    starts, fields = _join_arrays(arrays)
    findings = [finding for table in tables for finding in table.findings()]
    findings += _missing_column_findings(tables, required)
    # 3. Convert to the plant file's moisture basis.
    if bases := fields.pop("bases", None):
        findings += _convert_bases(file_names, fields, bases, starts, plant, purpose, required + optional)
    ratio = fields.pop("short_period_ratio", {}).get("")
    return Hours(
        starts,
        inputs=_file_hashes(paths),
        findings=tuple(findings),
        short_period_ratio=ratio,
        understood=_read_reports(tables),
        **fields,
    )


def _file_hashes(paths: Sequence[Path]) -> dict[str, str]:
    """Return each file's SHA-256, under the label that it has in a result."""
    if len(paths) == 1:
        return {"hours": file_sha256(paths[0])}
    return {f"hours {number}, {path.name}": file_sha256(path) for number, path in enumerate(paths, 1)}


def _read_reports(tables: list[HoursTable]) -> dict[str, tuple[str, ...]]:
    """Return the lines of each table's read report, by its name. Tables with the same name are numbered."""
    labels = [table.read_report.source for table in tables]
    reports = {}
    for number, (label, table) in enumerate(zip(labels, tables, strict=True), 1):
        unique_label = label if labels.count(label) == 1 else f"{label} ({number})"
        reports[unique_label] = tuple(table.read_report.lines())
    return reports


def _average_short_rows(tables: list[HoursTable], plant: Plant, purpose: Purpose) -> None:
    """Average the rows shorter than an hour. The running time from any one table applies to all of them."""
    if not any(table.short_rows for table in tables):
        return
    operating = _values_from_all_tables(tables, "operating")
    ammonia = _values_from_all_tables(tables, "ammonia_flow")
    running = running_time(operating, ammonia, plant.idle_ammonia_t_per_h(ammonia.plain_hourly_means()))
    coverage = {} if purpose == "ranges" else methodology(purpose).least_coverage
    part_time = () if purpose == "ranges" else methodology(purpose).part_time
    for table in tables:
        others = [other.short_rows for other in tables if other.short_rows and other is not table]
        table.average(running, coverage, others, part_time)


def _values_from_all_tables(tables: list[HoursTable], name: str) -> TimedValues:
    by_table = (table.timed_values(name) for table in tables)
    return joined_steps([values for values in by_table if values])


def _instruments_in(arrays: list[FieldArray]) -> set[str]:
    return {array.name for array in arrays if array.field == "columns"}


def _required_and_optional_names(plant: Plant, purpose: Purpose) -> tuple[list[str], list[str]]:
    """Return the instruments that the purpose requires, and those that it uses if they are present."""
    if purpose == "ranges":
        required: list[str] = []
        optional = ["acid_production", *CONDITIONS]
    else:
        required, optional = methodology(purpose).columns(plant)
    if any(source.basis == "wet" and name in required + optional for name, source in plant.columns.items()):
        required.append("h2o")
    return required, [*optional, "operating"]


def _check_columns(
    file_names: str, present: set[str], tables: list[HoursTable], plant: Plant, purpose: Purpose
) -> None:
    """Raise one `InputError` that lists all missing columns, and the headings that were not recognised."""
    problems = list(_missing_columns(present, plant, purpose))
    if "operating" not in present and "ammonia_flow" not in present:
        problems.append('nothing shows when the plant ran; add "operating" or "ammonia_flow"')
    if not problems:
        return
    unread = list(dict.fromkeys(heading for table in tables for heading in table.read_report.not_read))
    if unread:
        problems.append(f"these columns are not read: {', '.join(map(quoted, unread[:30]))}")
    raise InputError(*(f"{file_names}: {problem}" for problem in problems))


def _missing_columns(present: set[str], plant: Plant, purpose: Purpose) -> Iterator[str]:
    """Yield a message for each absent column that the purpose requires or that the plant file names."""
    required, optional = _required_and_optional_names(plant, purpose)
    rules = methodology(purpose) if purpose != "ranges" else None
    for name in dict.fromkeys(required + optional):
        is_mapped = plant.source_name(name) != name
        if name in present or not (is_mapped or name in required):
            continue
        if rules and not is_mapped and all(other in present for other in rules.stand_ins.get(name, [name])):
            continue  # it can be calculated from other columns
        action = "check" if is_mapped else "add it, or name its column under"
        advice = f"{action} [column.{name}]"
        if rules and name in rules.advice:
            advice += f", or {rules.advice[name]}"
        yield f'no column "{plant.source_name(name)}"; {advice} in the plant file'


def _join_arrays(arrays: list[FieldArray]) -> tuple[Integers, dict[str, Any]]:
    """Return the start of every hour in any table, and the arrays on those hours, by field and name."""
    grids = list({id(array.starts): array.starts for array in arrays if array.field == "columns"}.values())
    starts = grids[0] if len(grids) == 1 else np.unique(np.concatenate(grids))
    fields: dict[str, dict[str, NDArray[Any]]] = {}
    for index, array in enumerate(arrays):
        by_name = fields.setdefault(array.field, {})
        if array.name not in by_name and array.starts is starts:
            by_name[array.name] = array.values
            continue
        dtype = array.values.dtype
        empty_value = _EMPTY_BY_DTYPE_KIND.get(dtype.kind, "")
        joined = by_name.setdefault(array.name, np.full(len(starts), empty_value, dtype=dtype))
        has_value = ~np.isnan(array.values) if dtype.kind == "f" else array.values != empty_value
        filled = array._replace(starts=array.starts[has_value], values=array.values[has_value])
        rows = np.searchsorted(starts, filled.starts)
        if array.field == "columns":
            _check_overlap_agrees(filled, joined[rows], arrays[:index])
        joined[rows] = filled.values
    return starts, fields


def _check_overlap_agrees(
    array: FieldArray, earlier_values: Floats, earlier_arrays: list[FieldArray]
) -> None:
    """Raise `InputError` for the first hour in which an earlier table gave a different value."""
    conflicts = np.flatnonzero(~np.isnan(earlier_values) & ~np.isclose(earlier_values, array.values))
    if not len(conflicts):
        return
    row = conflicts[0]
    start_s = array.starts[row]
    earlier_source = next(
        earlier.source
        for earlier in earlier_arrays
        if (earlier.field, earlier.name) == (array.field, array.name) and start_s in earlier.starts
    )
    raise InputError(
        f"{array.source}: {array.name} is {array.values[row]:.10g} at {iso_utc(start_s)}, but "
        f"{earlier_values[row]:.10g} in {earlier_source}; keep one"
    )


def _missing_column_findings(tables: list[HoursTable], required: list[str]) -> Iterator[Finding]:
    """Warn of the hours for which no table has a required column, although other hours have it."""
    if len(tables) <= 1:
        return
    names_by_table = [(table, _instruments_in(table.arrays)) for table in tables]
    for table, names in names_by_table:
        if not names:
            raise InputError(f"{table.source}: has no column with a name that central knows; leave it out")
        for name in required:
            elsewhere = [other.starts for other, other_names in names_by_table if name in other_names]
            if name in names or not elsewhere:
                continue
            missing = np.setdiff1d(table.starts, np.concatenate(elsewhere))
            if len(missing):
                message = f"{table.read_report.source} has no {name}, which is missing in {describe_hours(missing)}."
                yield Finding("warning", "column_not_read", message)


def _convert_bases(
    file_names: str,
    fields: dict[str, Any],
    bases: dict[str, Any],
    starts: Integers,
    plant: Plant,
    purpose: Purpose,
    used_names: list[str],
) -> Iterator[Finding]:
    """Convert `fields` to the plant file's moisture basis, in place, as is done for hours from the store."""
    for field in ("columns", "origins", "missing_reasons"):
        fields.setdefault(field, {})
    columns = {name: _column_view(name, fields, bases, len(starts)) for name in fields["columns"]}
    method = crediting_methods()[0] if purpose == "ranges" else purpose
    fields["wet_names"] = names_used_wet(columns, plant, method)
    for finding in convert_bases(columns, starts, plant, method):
        name = finding.instrument
        if finding.code == "basis_differs" and name in MAY_BE_WET:
            if name not in used_names:
                continue
            if "h2o" not in columns:
                raise InputError(
                    f'{file_names}: {name} is stated to be wet, and drying it takes a column "h2o"; '
                    "add one, or export it dry"
                )
        yield finding
    for name in bases:
        origins = [origin.lstrip(", ") for origin in columns[name].origins]
        fields["origins"][name] = np.array(origins, dtype=object)
        fields["missing_reasons"][name] = columns[name].reasons


def _column_view(name: str, fields: dict[str, Any], bases: dict[str, Any], hour_count: int) -> HourColumn:
    """Return one instrument as a `HourColumn` whose numbers are shared with `fields`.

    Converting the column therefore converts the arrays in `fields` too.
    """

    def texts(by_name: dict[str, Texts]) -> Texts:
        return by_name.get(name, np.full(hour_count, "", dtype=object))

    extras = np.array([fields.get(field, {}).get(name, np.full(hour_count, np.nan)) for field in EXTRAS])
    for field, row in zip(EXTRAS, extras, strict=True):
        if name in fields.get(field, {}):
            fields[field][name] = row  # a view into `extras`
    basis = texts(bases)
    return HourColumn(
        values=fields["columns"][name],
        origins=texts(fields["origins"]),
        reasons=texts(fields["missing_reasons"]),
        bases=basis,
        extras=extras,
        extra_bases=basis,
    )
