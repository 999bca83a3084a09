"""Reads hours files, in any form that the table reader knows, and joins them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.basis import settle_bases
from central.hours.file_table import FieldArray, HoursTable
from central.hours.stored.columns import EXTRAS, HourColumn, some_hours
from central.hours.values import Hours
from central.imports.averaging import joined_steps, running_time
from central.methodologies import Method, crediting_methods, methodology
from central.plant.file import file_sha256
from central.plant.model import Plant
from central.plant.names import MAY_BE_WET, UNITS, Integers, Texts
from central.plant.value_types import CONDITIONS
from config.errors import InputError
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted
from drivers.tables.reader import find_texts

Purpose = Method | Literal["ranges"]


def load_hours(path: Path, plant: Plant, purpose: Purpose, options: ReadOptions | None = None) -> Hours:
    """Read one hours file. Its rows may be in any order, and shorter than an hour."""
    return join_hours([path], plant, purpose, options)


def join_hours(
    paths: Sequence[Path], plant: Plant, purpose: Purpose, options: ReadOptions | None = None
) -> Hours:
    """Read files and sheets that divide the time or the columns between them. Where they overlap, they must agree."""
    options = options or ReadOptions(zone=plant.zone)
    if "time" in plant.columns and not options.time_column:
        options = replace(options, time_column=plant.source_name("time"))
    needed, optional = _names(plant, purpose)
    known = [plant.source_name(name) for name in UNITS]
    tables = [
        HoursTable(text, plant, options, needed + optional, average_later=True)
        for text in find_texts(paths, options, ["time", *known])
    ]
    _average_short_rows(tables, plant, purpose)
    arrays = [array for table in tables for array in table.arrays]
    where = ", ".join(map(str, paths))
    _check_columns(where, _names_in(arrays), tables, plant, purpose)
    starts, fields = _joined(arrays)
    findings = [finding for table in tables for finding in table.findings()]
    findings += _lacking(tables, needed)
    if bases := fields.pop("bases", None):
        findings += _settle(where, fields, bases, starts, plant, purpose, needed + optional)
    ratio = fields.pop("short_period_ratio", {}).get("")
    hashes = {
        f"hours {n}, {path.name}" if len(paths) > 1 else "hours": file_sha256(path)
        for n, path in enumerate(paths, 1)
    }
    labels = [table.understood.source for table in tables]
    understood = {
        label if labels.count(label) == 1 else f"{label} ({number})": tuple(table.understood.lines())
        for number, (label, table) in enumerate(zip(labels, tables, strict=True), 1)
    }
    return Hours(
        starts,
        inputs=hashes,
        findings=tuple(findings),
        short_period_ratio=ratio,
        understood=understood,
        **fields,
    )


def _average_short_rows(tables: list[HoursTable], plant: Plant, purpose: Purpose) -> None:
    """Whichever file shows when the plant ran shows it for all of them."""
    if not any(table.short_rows for table in tables):
        return
    operating, ammonia = (
        joined_steps([steps for table in tables if (steps := table.steps_of(name))])
        for name in ("operating", "ammonia_flow")
    )
    running = running_time(operating, ammonia, plant.idle_ammonia_t_per_h(ammonia.plain_hourly_means()))
    coverage = {} if purpose == "ranges" else methodology(purpose).least_coverage
    for table in tables:
        table.average(
            running,
            coverage,
            [other.short_rows for other in tables if other.short_rows and other is not table],
        )


def _names_in(arrays: list[FieldArray]) -> set[str]:
    return {array.name for array in arrays if array.field == "columns"}


def _names(plant: Plant, purpose: Purpose) -> tuple[list[str], list[str]]:
    """Return the names that the purpose needs, and those that it may use."""
    needed, optional = (
        ([], ["acid_production", *CONDITIONS]) if purpose == "ranges" else methodology(purpose).columns(plant)
    )
    if any(source.basis == "wet" and name in needed + optional for name, source in plant.columns.items()):
        needed.append("h2o")
    return needed, [*optional, "operating"]


def _check_columns(
    where: str, found: set[str], tables: list[HoursTable], plant: Plant, purpose: Purpose
) -> None:
    needed, optional = _names(plant, purpose)
    rules = methodology(purpose) if purpose != "ranges" else None
    mistakes = []
    for name in dict.fromkeys(needed + optional):
        mapped = plant.source_name(name) != name
        if name in found or not (mapped or name in needed):
            continue
        if rules and not mapped and all(other in found for other in rules.stand_ins.get(name, [name])):
            continue
        advice = f"check [column.{name}]" if mapped else f"add it, or name its column under [column.{name}]"
        if rules and name in rules.advice:
            advice += f", or {rules.advice[name]}"
        mistakes.append(f'{where}: no column "{plant.source_name(name)}"; {advice} in the plant file')
    if "operating" not in found and "ammonia_flow" not in found:
        mistakes.append(f'{where}: nothing shows when the plant ran; add "operating" or "ammonia_flow"')
    if mistakes:
        unread = list(dict.fromkeys(heading for table in tables for heading in table.understood.not_read))
        raise InputError(
            *mistakes, *[f"{where}: not read are {', '.join(map(quoted, unread[:30]))}"] * bool(unread)
        )


def _joined(arrays: list[FieldArray]) -> tuple[Integers, dict[str, Any]]:
    """Return all the hours of the tables, and the arrays on those hours by field and name."""
    grids = list({id(array.starts): array.starts for array in arrays if array.field == "columns"}.values())
    starts = grids[0] if len(grids) == 1 else np.unique(np.concatenate(grids))
    fields: dict[str, dict[str, NDArray[Any]]] = {}
    for number, (field, name, array_starts, values, source) in enumerate(arrays):
        by_name = fields.setdefault(field, {})
        if name not in by_name and array_starts is starts:
            by_name[name] = values
            continue
        nothing = {"f": np.nan, "b": False, "u": 0}.get(values.dtype.kind, "")
        joined = by_name.setdefault(name, np.full(len(starts), nothing, dtype=values.dtype))
        given = ~np.isnan(values) if values.dtype.kind == "f" else values != nothing
        rows, values = np.searchsorted(starts, array_starts[given]), values[given]
        if field == "columns":
            for place in np.flatnonzero(~np.isnan(joined[rows]) & ~np.isclose(joined[rows], values))[:1]:
                start = starts[rows[place]]
                other = next(
                    earlier.source
                    for earlier in arrays[:number]
                    if earlier[:2] == (field, name) and start in earlier.starts
                )
                raise InputError(
                    f"{source}: {name} is {values[place]:.10g} at {iso_utc(start)}, but "
                    f"{joined[rows[place]]:.10g} in {other}; keep one"
                )
        joined[rows] = values
    return starts, fields


def _lacking(tables: list[HoursTable], needed: list[str]) -> Iterator[Finding]:
    """Warn of the hours in which a needed column is in no file, although other hours have it."""
    names_by_table = [(table, _names_in(table.arrays)) for table in tables] if len(tables) > 1 else []
    for table, names in names_by_table:
        if not names:
            raise InputError(f"{table.source}: has no column with a name that central knows; leave it out")
        for name in (name for name in needed if name not in names):
            elsewhere = [other.starts for other, its_names in names_by_table if name in its_names]
            if elsewhere and len(without := np.setdiff1d(table.starts, np.concatenate(elsewhere))):
                message = (
                    f"{table.understood.source} has no {name}, which is missing in {some_hours(without)}."
                )
                yield Finding("warning", "column_not_read", message)


def _settle(
    where: str,
    fields: dict[str, Any],
    bases: dict[str, Any],
    starts: Integers,
    plant: Plant,
    purpose: Purpose,
    used: list[str],
) -> Iterator[Finding]:
    """Bring the values to the plant file's basis, wet or dry, as those of the store are."""

    def texts(by_name: dict[str, Texts], name: str) -> Texts:
        return by_name.get(name, np.full(len(starts), "", dtype=object))

    values, origins, reasons = (
        fields.setdefault(key, {}) for key in ("columns", "origins", "missing_reasons")
    )
    columns = {}
    for name in values:
        extras = np.array([fields.get(key, {}).get(name, np.full(len(starts), np.nan)) for key in EXTRAS])
        basis = texts(bases, name)
        columns[name] = HourColumn(
            values[name], texts(origins, name), texts(reasons, name), basis, None, extras, basis
        )
        for key, row in zip(EXTRAS, extras, strict=True):
            if name in fields.get(key, {}):
                fields[key][name] = row  # a view, which is converted with the column
    for finding in settle_bases(
        columns, starts, plant, crediting_methods()[0] if purpose == "ranges" else purpose
    ):
        name = finding.instrument
        if finding.code == "basis_differs" and name in MAY_BE_WET and name not in used:
            continue
        if finding.code == "basis_differs" and name in MAY_BE_WET and "h2o" not in values:
            raise InputError(
                f'{where}: {name} is stated to be wet, and drying it takes a column "h2o"; add one, or export it dry'
            )
        yield finding
    for name in bases:
        origins[name] = np.array([origin.lstrip(", ") for origin in columns[name].origins], dtype=object)
        reasons[name] = columns[name].reasons
