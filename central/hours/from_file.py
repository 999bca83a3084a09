"""Reads hours files, in any form that the table reader knows, and joins them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from central.findings import Finding
from central.hours.file_table import Array, HoursTable
from central.hours.stored.basis import settle_bases
from central.hours.stored.columns import Column, some_hours
from central.hours.values import Hours
from central.methodologies import Method, crediting_methods, methodology
from central.plant.file import file_sha256
from central.plant.kinds import CONDITIONS
from central.plant.model import Plant
from central.plant.names import MAY_BE_WET, UNITS, Integers, Texts
from config.errors import InputError
from config.times import iso_utc
from drivers.tables import ReadOptions
from drivers.tables.column import quoted
from drivers.tables.reader import find_texts

Purpose = Method | Literal["ranges"]


def load_hours(path: Path, plant: Plant, purpose: Purpose, options: ReadOptions | None = None) -> Hours:
    """Rows may be in any order."""
    return join_hours([path], plant, purpose, options)


def join_hours(
    paths: Sequence[Path], plant: Plant, purpose: Purpose, options: ReadOptions | None = None
) -> Hours:
    """Files and sheets may divide the time between them, or the columns. Where they overlap, they must agree."""
    options = options or ReadOptions(zone=plant.zone)
    if "time" in plant.columns and not options.time_column:
        options = replace(options, time_column=plant.source_name("time"))
    needed, optional = _names(plant, purpose)
    known = [plant.source_name(name) for name in UNITS]
    tables = [
        HoursTable(text, plant, options, needed + optional)
        for text in find_texts(paths, options, ["time", *known])
    ]
    arrays = [array for table in tables for array in table.arrays]
    where = ", ".join(map(str, paths))
    _check_columns(where, {own.name for own in arrays if own.field == "columns"}, tables, plant, purpose)
    starts, fields = _joined(arrays)
    findings = [finding for table in tables for finding in table.findings()]
    findings += _lacking(tables, starts, fields["columns"], needed)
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


def _names(plant: Plant, purpose: Purpose) -> tuple[list[str], list[str]]:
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


def _joined(arrays: list[Array]) -> tuple[Integers, dict[str, Any]]:
    grids = list({id(own.starts): own.starts for own in arrays if own.field == "columns"}.values())
    starts = grids[0] if len(grids) == 1 else np.unique(np.concatenate(grids))
    fields: dict[str, dict[str, NDArray[Any]]] = {}
    for number, (field, name, own_starts, values, source) in enumerate(arrays):
        by_name = fields.setdefault(field, {})
        if name not in by_name and own_starts is starts:
            by_name[name] = values
            continue
        nothing = {"f": np.nan, "b": False}.get(values.dtype.kind, "")
        joined = by_name.setdefault(name, np.full(len(starts), nothing, dtype=values.dtype))
        given = ~np.isnan(values) if values.dtype.kind == "f" else values != nothing
        rows, values = np.searchsorted(starts, own_starts[given]), values[given]
        if field == "columns":
            for place in np.flatnonzero(~np.isnan(joined[rows]) & ~np.isclose(joined[rows], values))[:1]:
                start = starts[rows[place]]
                other = next(
                    own.source for own in arrays[:number] if own[:2] == (field, name) and start in own.starts
                )
                raise InputError(
                    f"{source}: {name} is {values[place]:.10g} at {iso_utc(start)}, but "
                    f"{joined[rows[place]]:.10g} in {other}; keep one"
                )
        joined[rows] = values
    return starts, fields


def _lacking(
    tables: list[HoursTable], starts: Integers, columns: dict[str, Any], needed: list[str]
) -> Iterator[Finding]:
    for table in tables if len(tables) > 1 else ():
        has = {own.name for own in table.arrays if own.field == "columns"}
        if not has:
            raise InputError(f"{table.source}: has no column with a name that central knows; leave it out")
        for name in (name for name in needed if name in columns and name not in has):
            if (empty := np.isnan(columns[name][np.searchsorted(starts, table.starts)])).any():
                hours = some_hours(table.starts[empty])
                message = f"{table.understood.source} has no {name}, which is missing in {hours}."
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
    """Brings the values to the plant file's basis, as for a store's."""

    def texts(by_name: dict[str, Texts], name: str) -> Texts:
        return by_name.get(name, np.full(len(starts), "", dtype=object))

    values, origins, reasons = (
        fields.setdefault(key, {}) for key in ("columns", "origins", "missing_reasons")
    )
    columns = {n: Column(values[n], texts(origins, n), texts(reasons, n), texts(bases, n)) for n in values}
    for finding in settle_bases(
        columns, starts, plant, crediting_methods()[0] if purpose == "ranges" else purpose
    ):
        name = finding.message.partition(" ")[0]
        if finding.code == "basis_differs" and name in MAY_BE_WET and name not in used:
            continue
        if finding.code == "basis_differs" and name in MAY_BE_WET and "h2o" not in values:
            raise InputError(
                f'{where}: {name} is stated to be wet, and drying it takes a column "h2o"; add one, or export it dry'
            )
        yield finding
    for name in bases:
        origins[name] = np.array([own.lstrip(", ") for own in columns[name].origins], dtype=object)
        reasons[name] = columns[name].reasons
