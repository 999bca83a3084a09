"""Converts a gateway's hours to the rows of an hours file, for `n2ogw central export`."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from central.hours.provenance import PROVENANCES
from central.hours.stored.measured import MEASURED
from central.hours.values import Hours, flag_of
from central.imports.values import AT_LEAST, COVERAGE, WHILE_STOPPED
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS, Floats, Mask
from config.times import iso_utc

Row = list[str | float | None]
# The fields of `Hours` that are written as further columns, always in central's unit, and their endings.
EXTRA_ENDINGS = {
    "at_least": AT_LEAST,
    "while_stopped": WHILE_STOPPED,
    "lowest": "_min",
    "highest": "_max",
    "spread": "_sd",
    "coverage": COVERAGE,
}


def hours_rows(hours: Hours, plant: Plant, as_text: Callable[[str], str]) -> Iterator[Row]:
    """Yield the header and then a row for each hour. `as_text` escapes a text for the output format.

    The column names and units are those of the plant file, so the export can be read back with that file.
    """
    names = [name for name in UNITS if name in hours.columns]
    numbers = _number_columns(hours, names, plant, as_text)
    texts = _text_columns(hours, names)

    yield [as_text(_heading("time", plant)), *(heading for heading, _ in numbers), *texts]
    columns = [values.tolist() for _, values in numbers]
    for index, start_s in enumerate(hours.starts.tolist()):
        values = (None if math.isnan(column[index]) else column[index] for column in columns)
        yield [iso_utc(start_s), *values, *(as_text(column[index]) for column in texts.values())]


def _number_columns(
    hours: Hours, names: list[str], plant: Plant, as_text: Callable[[str], str]
) -> list[tuple[str, Floats]]:
    """Return the heading and values of each numeric column: the means first, and then the extras."""
    columns = []
    wet_names = hours.wet_names
    for name in names:
        factor, offset = plant.conversion(name)
        heading = _heading(name, plant)
        if name in wet_names:
            heading += " (wet)"
        columns.append((as_text(heading), (hours.columns[name] - offset) / factor))
    for field, ending in EXTRA_ENDINGS.items():
        columns += [(name + ending, values) for name, values in getattr(hours, field).items()]
    if hours.short_period_ratio is not None:
        columns.append(("short_period_ratio", hours.short_period_ratio))
    return columns


def _text_columns(hours: Hours, names: list[str]) -> dict[str, list[str]]:
    """Return the text columns by heading: measuring systems, flags, remarks and provenance."""
    provenance_flags = {}
    for name in names:
        for label, provenance in PROVENANCES.items():
            provenance_flags[flag_of(label, name)] = hours.has_provenance(provenance, name)
    columns = {f"{name}_system": systems.tolist() for name, systems in hours.systems.items()}
    columns["flags"] = _flags_by_hour(hours.flags, len(hours))
    columns["remarks"] = [_remarks(hours, names, index) for index in range(len(hours))]
    columns["provenance"] = _flags_by_hour(provenance_flags, len(hours))
    return columns


def _flags_by_hour(hours_by_flag: Mapping[str, Mask], count: int) -> list[str]:
    """Return each hour's flags as one text, with spaces between them."""
    cells = np.full(count, "", dtype=object)
    for flag, hours in hours_by_flag.items():
        cells[hours] += f" {flag}"
    return [cell.lstrip() for cell in cells]


def _remarks(hours: Hours, names: list[str], index: int) -> str:
    """Return one hour's remarks: each value's origin, or why it is missing. Plain measurements get none."""
    remarks = []
    for name in names:
        remark = ""
        if name in hours.origins:
            remark = hours.origins[name][index]
        if not remark and name in hours.missing_reasons:
            remark = hours.missing_reasons[name][index]
        if remark and remark != MEASURED:
            remarks.append(f"{name}: {remark}")
    return "; ".join(remarks)


def _heading(name: str, plant: Plant) -> str:
    source = plant.columns.get(name, ColumnSource())
    heading = source.name or name
    if source.unit and source.unit not in heading:
        return f"{heading} ({source.unit})"
    return heading
