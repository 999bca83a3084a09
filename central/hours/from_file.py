"""Reads an hours file: one row for each hour, in any form that the table reader knows."""

import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from central.findings import Finding
from central.hours.values import Hours
from central.methodologies import Method, methodology
from central.plant.file import file_sha256
from central.plant.kinds import CONDITIONS
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Floats, Integers
from config.errors import InputError
from config.times import iso_utc
from drivers.tables import ReadOptions, Table, read_table

Purpose = Method | Literal["ranges"]
_LIKELY_TIMES_S = (-2.3e9, 2e10)


def load_hours(path: Path, plant: Plant, purpose: Purpose, options: ReadOptions | None = None) -> Hours:
    """Reads just the columns that `purpose` uses. Rows may be in any order."""
    known = [plant.source_name(name) for name in ("time", *UNITS)]
    table = read_table(path, options or ReadOptions(zone=plant.zone), wanted=known)
    needed, optional = _names(plant, purpose)
    headings = _headings(table, plant, purpose, needed, optional)
    time_column = plant.source_name("time") if "time" in plant.columns else None
    starts = np.rint(table.times((options and options.time_column) or time_column))
    order = np.argsort(starts, kind="stable")
    _check_starts(table, starts[order], order)
    columns = {name: _values(table, plant, name, heading)[order] for name, heading in headings.items()}
    absent = [name for name in optional if name not in headings]
    findings = tuple(_near_misses(table, known, absent))
    return Hours(starts[order].astype(np.int64), columns, {"hours": file_sha256(path)}, findings)


def join_hours(
    paths: Sequence[Path], plant: Plant, purpose: Purpose, options: ReadOptions | None = None
) -> Hours:
    if len(paths) > 1:
        raise InputError("give one hours file")
    return load_hours(paths[0], plant, purpose, options)


def _names(plant: Plant, purpose: Purpose) -> tuple[list[str], list[str]]:
    needed, optional = (
        ([], ["acid_production", *CONDITIONS]) if purpose == "ranges" else methodology(purpose).columns(plant)
    )
    if any(source.basis == "wet" and name in needed + optional for name, source in plant.columns.items()):
        needed.append("h2o")
    return needed, [*optional, "operating"]


def _headings(
    table: Table, plant: Plant, purpose: Purpose, needed: list[str], optional: list[str]
) -> dict[str, str]:
    found = {name: heading for name in needed + optional if (heading := table.find(plant.source_name(name)))}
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
        mistakes.append(f'{table.path}: no column "{plant.source_name(name)}"; {advice} in the plant file')
    if "operating" not in found and "ammonia_flow" not in found:
        mistakes.append(f'{table.path}: nothing shows when the plant ran; add "operating" or "ammonia_flow"')
    if mistakes:
        raise InputError(*mistakes)
    return found


def _check_starts(table: Table, starts: Floats, order: Integers) -> None:
    def row(index: int) -> int:
        return table.row_numbers[int(order[index])]

    for index in (0, -1):
        if not _LIKELY_TIMES_S[0] < starts[index] < _LIKELY_TIMES_S[1]:
            raise InputError(f"{table.path}: row {row(index)}: not a likely time; check its year")
    steps = np.diff(starts)
    doubled = [
        f"{table.path}: rows {row(i)} and {row(i + 1)} both give the hour {iso_utc(starts[i])}; keep one"
        for i in np.flatnonzero(steps == 0)[:10]
    ]
    if doubled:
        raise InputError(*doubled)
    # Zones are whole quarters of an hour apart, and the file's hours are those of one zone.
    past_s = starts % HOUR_S
    usual_s = 900 * np.bincount((past_s // 900).astype(int)).argmax()
    for index in np.flatnonzero(past_s != usual_s)[:1].tolist():
        raise InputError(
            f"{table.path}: row {row(index)}: {iso_utc(starts[index])} is not the start of an hour; give one "
            "row for each hour, or import shorter periods into the store"
        )


def _values(table: Table, plant: Plant, name: str, heading: str) -> Floats:
    try:
        convert = plant.conversion(name, table.units.get(heading))
    except ValueError as error:
        raise InputError(f'{table.path}: column "{heading}": {error}') from None
    values = np.array(table.numbers(heading), dtype=float) * convert.factor + convert.offset
    if name == "operating":
        for index in np.flatnonzero((values < 0) | (values > 1))[:1].tolist():
            raise InputError(
                f'{table.path}: row {table.row_numbers[index]}, column "{heading}": {values[index]:g} is not '
                'a share of the hour; give 0 to 1, or unit = "%" under [column.operating]'
            )
    return values


def _near_misses(table: Table, known: list[str], absent: list[str]) -> Iterator[Finding]:
    """A misspelt optional column would otherwise change the result without a word."""
    taken = {table.find(name) for name in known if name.isascii()}
    for heading in table.columns:
        nearest = difflib.get_close_matches(heading.casefold(), absent, n=1, cutoff=0.7)
        if nearest and heading not in taken and heading not in known:
            message = f'The column "{heading}" is not read. If it is {nearest[0]}, rename it or map it under '
            yield Finding("warning", "column_not_read", f"{message}[column.{nearest[0]}].")
