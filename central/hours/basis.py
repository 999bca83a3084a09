"""Converts between wet and dry gas. `basis_factor` is the only place where central does so.

When the hours are loaded, every value is converted to the moisture basis that the plant file states for its
instrument. `prepare_hours` later converts the wet values to dry. This module also checks that gauge and
absolute pressures are not mixed.
"""

from collections.abc import Iterator

import numpy as np

from central.findings import Finding
from central.hours.stored.columns import EXTRAS, HourColumn, describe_hours, finding_about_hours
from central.methodologies import Method, methodology
from central.plant.model import ColumnSource, Plant
from central.plant.names import MAY_BE_WET, POSSIBLE, Floats, Integers

_OTHER_BASIS = {"dry": "wet", "wet": "dry"}


def basis_factor(name: str, h2o_percent: Floats, wanted: str) -> Floats:
    """Return the factor that brings a flow or concentration from the other basis to `wanted`, wet or dry.

    It is NaN where the water content is missing or impossible.
    """
    least, most = POSSIBLE["h2o"]
    dry_share = np.where((h2o_percent >= least) & (h2o_percent < most), 1 - h2o_percent / 100, np.nan)
    # Drying makes a flow smaller and a concentration larger.
    shrinks = name.endswith("_flow") == (wanted == "dry")
    return dry_share if shrinks else 1 / dry_share


def convert_bases(
    columns: dict[str, HourColumn], starts: Integers, plant: Plant, method: Method
) -> Iterator[Finding]:
    """Convert the columns to the plant file's moisture basis, in place, and yield the findings.

    A value with no stated basis is taken to have the plant file's basis. If there is no h2o, and the values
    that the methodology multiplies are all wet, they stay wet, because the water cancels out in their
    product.
    """
    yield from _check_pressures(columns, starts)
    wanted = {name: plant.columns.get(name, ColumnSource()).basis for name in MAY_BE_WET if name in columns}
    if wet_names := names_used_wet(columns, plant, method):
        yield Finding("note", "wet_basis", f"{', '.join(wet_names)} are all wet, and are used as they are.")
        return
    h2o = columns.get("h2o") or HourColumn.empty(len(starts))
    for name, basis in wanted.items():
        yield from _convert_column(name, columns[name], basis, h2o, starts)


def names_used_wet(columns: dict[str, HourColumn], plant: Plant, method: Method) -> tuple[str, ...]:
    """Return the values that the methodology multiplies, if all are wet and there is no h2o to dry them."""
    multiplied = methodology(method).multiplied(plant)
    if "h2o" not in columns and all(_is_wet_but_wanted_dry(columns, name, plant) for name in multiplied):
        return multiplied
    return ()


def _convert_column(
    name: str, column: HourColumn, basis: str, h2o: HourColumn, starts: Integers
) -> Iterator[Finding]:
    """Convert one column to `basis`, in place. A value that has no h2o for the conversion becomes missing."""
    other_basis = _OTHER_BASIS[basis]
    rows = column.known & (column.bases == other_basis)
    column.values[rows] *= basis_factor(name, h2o.values[rows], basis)
    if column.extras is not None:
        extra_rows = np.asarray(column.extra_bases == other_basis)
        if extra_rows.any():
            column.extras[:, extra_rows] *= _extras_factors(name, h2o, basis)[:, extra_rows]
    converted = rows & column.known
    if converted.any():
        column.origins[converted] += f", made {basis}"
        message = (
            f"{name} is {other_basis} in {describe_hours(starts[converted])}, and is made {basis} with h2o."
        )
        yield Finding("note", "basis_converted", message)
    without_h2o = rows & ~column.known
    if without_h2o.any():
        column.remove(without_h2o, f"{other_basis}, with no h2o to convert it")
        message = (
            f"{name} is {other_basis} in {{}}, where {basis} is needed and h2o is missing. "
            "It counts as missing; measure or import h2o."
        )
        yield finding_about_hours("warning", "basis_differs", message, starts[without_h2o], name)


def _extras_factors(name: str, h2o: HourColumn, basis: str) -> Floats:
    """Return a row of conversion factors for each of EXTRAS. The stopped part's mean uses that part's h2o."""
    by_hour = basis_factor(name, h2o.values, basis)
    factors = np.tile(by_hour, (len(EXTRAS), 1))
    stopped_row = EXTRAS.index("while_stopped")
    if h2o.extras is not None:
        factors[stopped_row] = basis_factor(name, h2o.extras[stopped_row], basis)
        factors[:, np.isnan(by_hour)] = factors[stopped_row, np.isnan(by_hour)]
    factors[EXTRAS.index("coverage")] = 1
    return factors


def _is_wet_but_wanted_dry(columns: dict[str, HourColumn], name: str, plant: Plant) -> bool:
    # If the plant file says wet, `prepare_hours` dries the value.
    if name not in columns or plant.columns.get(name, ColumnSource()).basis != "dry":
        return False
    bases = columns[name].bases[columns[name].known]
    return bool(len(bases) and (bases == "wet").all())


def _check_pressures(columns: dict[str, HourColumn], starts: Integers) -> Iterator[Finding]:
    """Remove stack pressures that are gauge, and warn if the oxidation pressure mixes gauge and absolute."""
    if stack := columns.get("stack_pressure"):
        stack.remove(stack.known & (stack.bases == "gauge"), "gauge, where absolute is needed")
        if stack.extras is not None:
            stack.extras[:, stack.extra_bases == "gauge"] = np.nan
    pressure = columns.get("oxidation_pressure")
    if pressure and {"gauge", "absolute"} <= set(pressure.bases):
        hours = describe_hours(starts[pressure.bases == "gauge"])
        message = f"oxidation_pressure is gauge in {hours}, and absolute in others."
        yield Finding("warning", "basis_differs", f"{message} Its permitted range fits only one of the two.")
