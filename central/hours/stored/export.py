"""A gateway's hours as the rows of an hours file."""

import math
from collections.abc import Callable, Iterator

from central.hours.stored.measured import MEASURED
from central.hours.values import Hours
from central.plant.model import ColumnSource, Plant
from central.plant.names import UNITS
from config.times import iso_utc

Row = list[str | float | None]
# The further columns of a name, which are always in central's unit.
_SUFFIXES = {
    "at_least": "at_least",
    "while_stopped": "stopped",
    "lowest": "min",
    "highest": "max",
    "spread": "sd",
}


def hours_rows(hours: Hours, plant: Plant, as_text: Callable[[str], str]) -> Iterator[Row]:
    """The header first. Names and units are the plant file's, so that the same plant file reads it back."""
    names = [name for name in UNITS if name in hours.columns]
    extras = {
        f"{name}_{suffix}": own
        for key, suffix in _SUFFIXES.items()
        for name, own in getattr(hours, key).items()
    }
    if hours.short_period_ratio is not None:
        extras["short_period_ratio"] = hours.short_period_ratio
    headings = [as_text(_heading(name, plant)) for name in ("time", *names)]
    yield [*headings, *extras, *(f"{name}_system" for name in hours.systems), "flags", "remarks"]
    columns = []
    for name in names:
        factor, offset = plant.conversion(name)
        columns.append(((hours.columns[name] - offset) / factor).tolist())
    columns += [own.tolist() for own in extras.values()]
    said = hours.origins, hours.missing_reasons
    for index, start_s in enumerate(hours.starts.tolist()):
        flags = " ".join(flag for flag, mask in hours.flags.items() if mask[index])
        remarks = "; ".join(
            f"{name}: {remark}"
            for name in names
            if (remark := next((own[name][index] for own in said if name in own and own[name][index]), ""))
            not in ("", MEASURED)
        )
        values = (None if math.isnan(column[index]) else column[index] for column in columns)
        yield [
            iso_utc(start_s),
            *values,
            *(as_text(own[index]) for own in hours.systems.values()),
            as_text(flags),
            as_text(remarks),
        ]


def _heading(name: str, plant: Plant) -> str:
    source = plant.columns.get(name, ColumnSource())
    heading = source.name or name
    return f"{heading} ({source.unit})" if source.unit and source.unit not in heading else heading
