"""Builds the first columns of the workbook's sheet Hours: the values as loaded, and the values as used.

A value as used may differ from the loaded one, because it was dried or excluded, or because a false stop was
overruled. Formulas refer to the column as used by the quantity's name, such as `[n2o]`. If the two columns
differ, the loaded one is `[n2o_given]`. If they are equal, there is only one column.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from central.calculating.result import Calculation
from central.hours.prepared import PreparedHours
from central.plant.names import UNITS, Floats
from central.reports.sheets import SheetColumn

_TWO_DECIMALS = "#,##0.00"


def input_columns(calculation: Calculation, names: Sequence[str]) -> list[SheetColumn]:
    """Return a column for every loaded quantity, followed by the columns as used.

    `names` are the quantities that later formulas refer to, as `[name]`. If a quantity has a lower bound for
    the hours above its measuring range, that is `[name_bound]`.
    """
    timeline = calculation.timeline
    hours = timeline.hours
    wet_names = [name for name in names if name in hours.columns and _is_wet(calculation, name)]
    used = {"operating": timeline.operating} | {name: timeline.column(name) for name in names}
    if wet_names:
        used["h2o"] = timeline.column("h2o")
    loaded = {name: timeline.on_grid(hours.columns[name]) for name in UNITS if name in hours.columns}
    differing = [name for name in used if name not in loaded or not _are_equal(used[name], loaded[name])]

    columns = []
    loaded_keys = {}
    for name, values in loaded.items():
        loaded_keys[name] = f"{name}_given" if name in differing else name
        columns.append(SheetColumn(loaded_keys[name], _heading(name), values, width=_width(name)))
    columns += _further_inputs(timeline, wet_names)
    for name in differing:
        formulas = None
        if name == "operating":
            formulas = _operating_formulas(timeline, loaded, loaded_keys)
        elif name in loaded:
            formulas = _used_value_formulas(timeline, name, loaded_keys, is_wet=name in wet_names)
        columns.append(
            SheetColumn(name, f"{name} as used", used[name], formulas, _TWO_DECIMALS, _width(name))
        )
    columns += [_dry_bound_column(timeline, name) for name in wet_names if name in hours.at_least]
    return columns


def _heading(name: str, qualifier: str = "") -> str:
    """Return a heading with the quantity's unit: "n2o at least (mg/Nm3)"."""
    heading = f"{name} {qualifier}".strip()
    if UNITS[name]:
        heading += f" ({UNITS[name]})"
    return heading


def _width(name: str) -> int:
    return max(12, len(name) + 1)


def _are_equal(one: Floats, other: Floats) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _is_wet(calculation: Calculation, name: str) -> bool:
    return name in calculation.plant.columns and calculation.plant.columns[name].basis == "wet"


def _drying_term(name: str) -> str:
    """Return the end of a formula that makes a wet value dry: a flow falls, and a concentration rises."""
    operator = "*" if name.endswith("_flow") else "/"
    return f"{operator}(1-[h2o]/100)"


def _dry_bound_column(timeline: PreparedHours, name: str) -> SheetColumn:
    """Return the column that converts a wet lower bound to dry gas."""
    wet_bound = f"[{name}_wet_bound]"
    # Drying only raises a concentration, so its wet bound holds even if the moisture is unknown.
    without_h2o = '""' if name.endswith("_flow") else wet_bound
    formula = (
        f'=IF(ISNUMBER({wet_bound}),IF(ISNUMBER([h2o]),{wet_bound}{_drying_term(name)},{without_h2o}),"")'
    )
    return SheetColumn(f"{name}_bound", f"{name} at least, dry", timeline.bound(name), formula, _TWO_DECIMALS)


def _further_inputs(timeline: PreparedHours, wet_names: Sequence[str]) -> Iterator[SheetColumn]:
    """Yield the loaded columns other than the hourly means, such as lower bounds and means while stopped."""
    hours = timeline.hours
    for name in UNITS:
        if name in hours.at_least:
            key = f"{name}_wet_bound" if name in wet_names else f"{name}_bound"
            yield SheetColumn(key, _heading(name, "at least"), timeline.on_grid(hours.at_least[name]))
    for name in UNITS:
        if name in hours.while_stopped:
            values = timeline.on_grid(hours.while_stopped[name])
            yield SheetColumn(f"{name}_stopped", _heading(name, "while stopped"), values)
    for name, coverage in hours.coverage.items():
        yield SheetColumn(
            f"{name}_coverage", f"{name}: share sampled", timeline.on_grid(coverage), None, "0%"
        )
    if hours.short_period_ratio is not None:
        yield SheetColumn("short_ratio", "short_period_ratio", timeline.on_grid(hours.short_period_ratio))
    yield from _uncorrected_columns(timeline)


def _uncorrected_columns(timeline: PreparedHours) -> Iterator[SheetColumn]:
    """Yield the values before corrections, for each quantity that a correction changed."""
    uncorrected = timeline.hours.before_corrections
    if uncorrected is None:
        return
    _, rows, uncorrected_rows = np.intersect1d(timeline.starts, uncorrected.starts, return_indices=True)
    for name in UNITS:
        if name not in uncorrected.columns:
            continue
        values = np.full(len(timeline), np.nan)
        values[rows] = uncorrected.columns[name][uncorrected_rows]
        if not _are_equal(values, timeline.on_grid(timeline.hours.columns.get(name))):
            yield SheetColumn(f"{name}_before", _heading(name, "before corrections"), values)


def _operating_formulas(
    timeline: PreparedHours, loaded: dict[str, Floats], loaded_keys: dict[str, str]
) -> list[str | None]:
    """Return each hour's formula for the operating share: as loaded, or else from the ammonia flow.

    An hour that the other operating signals decided has no formula, so its share is a plain number.
    """
    formulas = np.full(len(timeline), None, dtype=object)
    if "ammonia_flow" in loaded and timeline.operation:
        ammonia_flows = loaded["ammonia_flow"] > timeline.operation.idle_ammonia_t_per_h
        formulas[timeline.operating == ammonia_flows] = (
            f"=IF([{loaded_keys['ammonia_flow']}]>idle_ammonia,1,0)"
        )
    if "operating" in loaded:
        formulas[timeline.operating == loaded["operating"]] = "=[operating_given]"
    if timeline.operation:
        formulas[timeline.operation.overruled_stops | timeline.operation.inferred_stops] = None
    return list(formulas)


def _used_value_formulas(
    timeline: PreparedHours, name: str, loaded_keys: dict[str, str], *, is_wet: bool
) -> list[str | None]:
    """Return each hour's formula for a quantity as used. A missing or excluded value has no formula."""
    drying = _drying_term(name) if is_wet else ""
    loaded = f"[{name}_given]"
    formulas = np.full(len(timeline), f'=IF(ISNUMBER({loaded}),{loaded}{drying},"")', dtype=object)
    if name in timeline.hours.while_stopped and timeline.operation:
        # Where a stop was overruled, the hour's mean includes the samples taken during that stop.
        stopped = f"[{name}_stopped]"
        share = f"N([{loaded_keys['operating']}])" if "operating" in loaded_keys else "0"
        whole_hour = f"IF(ISNUMBER({loaded}),{loaded}*{share}+{stopped}*(1-{share}),{stopped})"
        has_stopped_mean = ~np.isnan(timeline.on_grid(timeline.hours.while_stopped[name]))
        formulas[timeline.operation.overruled_stops & has_stopped_mean] = f"={whole_hour}{drying}"
    if name in timeline.held:
        formulas[timeline.held[name]] = f"=IF(ISNUMBER({loaded}),{loaded},[{name}^])"
        formulas[:1][timeline.held[name][:1]] = None  # the value was logged before the sheet's first row
    formulas[np.isnan(timeline.column(name))] = None
    return list(formulas)
