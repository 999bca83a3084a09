"""The first columns of the sheet Hours: the values exactly as loaded, and from them the values as used.

A name's key in formulas is that of its column as used. That is the loaded column itself where the two agree.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from central.calculating.result import Calculation
from central.hours.prepared import PreparedHours
from central.plant.names import UNITS, Floats
from central.reports.sheets import SheetColumn

_FINE = "#,##0.00"


def _heading(name: str, what: str = "") -> str:
    return f"{name} {what}".strip() + (f" ({UNITS[name]})" if UNITS[name] else "")


def _same(one: Floats, other: Floats) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def input_columns(calculation: Calculation, names: Sequence[str]) -> list[SheetColumn]:
    """`names` are those that later formulas refer to, as `[name]` and, where there is one, `[name_bound]`."""
    timeline, hours = calculation.timeline, calculation.timeline.hours
    wet = [name for name in names if name in hours.columns and _is_wet(calculation, name)]
    used = {"operating": timeline.operating} | {n: timeline.column(n) for n in (*names, *["h2o"] * bool(wet))}
    given = {name: timeline.on_grid(hours.columns[name]) for name in UNITS if name in hours.columns}
    differing = [name for name, values in used.items() if name not in given or not _same(values, given[name])]
    keys = {name: f"{name}_given" if name in differing else name for name in given}

    columns = [
        SheetColumn(keys[name], _heading(name), values, width=max(12, len(name) + 1))
        for name, values in given.items()
    ]
    columns += _further_inputs(timeline, wet)
    formulas: list[str | None] | None
    for name in differing:
        if name == "operating":
            formulas = _operating(timeline, given, keys)
        else:
            formulas = _taken(timeline, name, keys, _dried(name) * (name in wet)) if name in given else None
        columns.append(
            SheetColumn(name, f"{name} as used", used[name], formulas, _FINE, max(12, len(name) + 1))
        )
    for name in (name for name in wet if name in hours.at_least):
        undried = '""' if name.endswith("_flow") else f"[{name}_wet_bound]"
        formula = f'=IF(ISNUMBER([{name}_wet_bound]),IF(ISNUMBER([h2o]),[{name}_wet_bound]{_dried(name)},{undried}),"")'
        columns.append(
            SheetColumn(f"{name}_bound", f"{name} at least, dry", timeline.bound(name), formula, _FINE)
        )
    return columns


def _is_wet(calculation: Calculation, name: str) -> bool:
    return name in calculation.plant.columns and calculation.plant.columns[name].basis == "wet"


def _dried(name: str) -> str:
    return ("*" if name.endswith("_flow") else "/") + "(1-[h2o]/100)"


def _further_inputs(timeline: PreparedHours, wet: Sequence[str]) -> Iterator[SheetColumn]:
    hours = timeline.hours
    for name in (name for name in UNITS if name in hours.at_least):
        key = f"{name}_wet_bound" if name in wet else f"{name}_bound"
        yield SheetColumn(key, _heading(name, "at least"), timeline.on_grid(hours.at_least[name]))
    for name in (name for name in UNITS if name in hours.while_stopped):
        yield SheetColumn(
            f"{name}_stopped", _heading(name, "while stopped"), timeline.on_grid(hours.while_stopped[name])
        )
    if hours.short_period_ratio is not None:
        yield SheetColumn("short_ratio", "short_period_ratio", timeline.on_grid(hours.short_period_ratio))
    if (before := hours.before_corrections) is not None:
        _, rows, own = np.intersect1d(timeline.starts, before.starts, return_indices=True)
        for name in (name for name in UNITS if name in before.columns):
            values = np.full(len(timeline), np.nan)
            values[rows] = before.columns[name][own]
            if not _same(values, timeline.on_grid(hours.columns.get(name))):
                yield SheetColumn(f"{name}_before", _heading(name, "before corrections"), values)


def _operating(timeline: PreparedHours, given: dict[str, Floats], keys: dict[str, str]) -> list[str | None]:
    """Where the other witnesses decided, the share stands as a number."""
    formulas = np.full(len(timeline), None, dtype=object)
    if "ammonia_flow" in given and timeline.operation:
        by_ammonia = timeline.operating == (given["ammonia_flow"] > timeline.operation.idle_ammonia_t_per_h)
        formulas[by_ammonia] = f"=IF([{keys['ammonia_flow']}]>idle_ammonia,1,0)"
    if "operating" in given:
        formulas[timeline.operating == given["operating"]] = "=[operating_given]"
    if timeline.operation:
        formulas[timeline.operation.revived | timeline.operation.halted] = None
    return list(formulas)


def _taken(timeline: PreparedHours, name: str, keys: dict[str, str], dried: str) -> list[str | None]:
    """A value that was set aside has no formula."""
    given, stopped = f"[{name}_given]", f"[{name}_stopped]"
    formulas = np.full(len(timeline), f'=IF(ISNUMBER({given}),{given}{dried},"")', dtype=object)
    if name in timeline.hours.while_stopped and timeline.operation:
        share = f"N([{keys['operating']}])" if "operating" in keys else "0"
        whole = f"IF(ISNUMBER({given}),{given}*{share}+{stopped}*(1-{share}),{stopped})"
        kept = ~np.isnan(timeline.on_grid(timeline.hours.while_stopped[name]))
        formulas[timeline.operation.revived & kept] = f"={whole}{dried}"
    formulas[np.isnan(timeline.column(name))] = None
    return list(formulas)
