"""A gateway's hours as the rows of an hours file."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from central.hours.provenance import PROVENANCES
from central.hours.stored.measured import MEASURED
from central.hours.values import Hours, flag_of
from central.imports.values import AT_LEAST, WHILE_STOPPED
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS, Mask
from config.times import iso_utc

Row = list[str | float | None]
# The fields of `Hours` that are written as further columns, always in central's unit, and their endings.
EXTRA_ENDINGS = {
    "at_least": AT_LEAST,
    "while_stopped": WHILE_STOPPED,
    "lowest": "_min",
    "highest": "_max",
    "spread": "_sd",
}


def hours_rows(hours: Hours, plant: Plant, as_text: Callable[[str], str]) -> Iterator[Row]:
    """Yield the header and then each hour. Names and units are the plant file's, which can so read it back."""
    names = [name for name in UNITS if name in hours.columns]
    numbers = []
    for name in names:
        factor, offset = plant.conversion(name)
        numbers.append((as_text(_heading(name, plant)), (hours.columns[name] - offset) / factor))
    for field, ending in EXTRA_ENDINGS.items():
        numbers += [(name + ending, values) for name, values in getattr(hours, field).items()]
    if hours.short_period_ratio is not None:
        numbers.append(("short_period_ratio", hours.short_period_ratio))
    provenance = {
        flag_of(word, name): hours.came_by(kind, name) for name in names for word, kind in PROVENANCES.items()
    }
    texts = {f"{name}_system": systems.tolist() for name, systems in hours.systems.items()}
    texts["flags"] = _words_by_hour(hours.flags, len(hours))
    texts["remarks"] = [_remarks(hours, names, index) for index in range(len(hours))]
    texts["provenance"] = _words_by_hour(provenance, len(hours))

    yield [as_text(_heading("time", plant)), *(heading for heading, _ in numbers), *texts]
    columns = [values.tolist() for _, values in numbers]
    for index, start_s in enumerate(hours.starts.tolist()):
        values = (None if math.isnan(column[index]) else column[index] for column in columns)
        yield [iso_utc(start_s), *values, *(as_text(column[index]) for column in texts.values())]


def _words_by_hour(hours_by_word: Mapping[str, Mask], count: int) -> list[str]:
    cells = np.full(count, "", dtype=object)
    for word, hours in hours_by_word.items():
        cells[hours] += f" {word}"
    return [cell.lstrip() for cell in cells]


def _remarks(hours: Hours, names: list[str], index: int) -> str:
    """Return for people where each value came from, or why it is missing. Plain measurements are not named."""
    remarks = []
    for name in names:
        said = (texts[name][index] for texts in (hours.origins, hours.missing_reasons) if name in texts)
        if (remark := next(filter(None, said), MEASURED)) != MEASURED:
            remarks.append(f"{name}: {remark}")
    return "; ".join(remarks)


def _heading(name: str, plant: Plant) -> str:
    source = plant.columns.get(name, ColumnSource())
    heading = source.name or name
    return f"{heading} ({source.unit})" if source.unit and source.unit not in heading else heading
