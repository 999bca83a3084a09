"""Wet and dry gas. `basis_factor` is the one place where central converts between the two.

Loading brings every value to the basis that the plant file states for its name. `prepare_hours` then makes
the wet ones dry.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from central.findings import Finding
from central.hours.stored.columns import EXTRAS, HourColumn, about_hours, some_hours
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


def settle_bases(
    columns: dict[str, HourColumn], starts: Integers, plant: Plant, method: Method
) -> Iterator[Finding]:
    """Bring the columns to the plant file's bases, in place. A value that states no basis has that one."""
    yield from _settle_pressures(columns, starts)
    wanted = {name: plant.columns.get(name, ColumnSource()).basis for name in MAY_BE_WET if name in columns}
    product = methodology(method).multiplied(plant)
    if "h2o" not in columns and product and all(_is_wet(columns, name, wanted) for name in product):
        yield Finding("note", "wet_basis", f"{', '.join(product)} are all wet, and are used as they are.")
        return
    h2o = columns.get("h2o") or HourColumn.empty(len(starts))
    for name, basis in wanted.items():
        yield from _convert(name, columns[name], basis, h2o, starts)


def _convert(
    name: str, column: HourColumn, basis: str, h2o: HourColumn, starts: Integers
) -> Iterator[Finding]:
    other = _OTHER_BASIS[basis]
    rows = column.known & (column.bases == other)
    column.values[rows] *= basis_factor(name, h2o.values[rows], basis)
    if column.extras is not None and (unlike := np.asarray(column.extra_bases == other)).any():
        column.extras[:, unlike] *= _extras_factors(name, h2o, basis)[:, unlike]
    if (converted := rows & column.known).any():
        column.origins[converted] += f", made {basis}"
        message = f"{name} is {other} in {some_hours(starts[converted])}, and is made {basis} with h2o."
        yield Finding("note", "basis_converted", message)
    if (stuck := rows & ~column.known).any():
        column.remove(stuck, f"{other}, with no h2o to convert it")
        message = (
            f"{name} is {other} in {{}}, where {basis} is needed and h2o is missing. "
            "It counts as missing; measure or import h2o."
        )
        yield about_hours("warning", "basis_differs", message, starts[stuck], name)


def _extras_factors(name: str, h2o: HourColumn, basis: str) -> Floats:
    """Return a row of factors for each of EXTRAS. A mean of the stopped part takes the water of that part."""
    by_hour = basis_factor(name, h2o.values, basis)
    factors, stopped = np.tile(by_hour, (len(EXTRAS), 1)), EXTRAS.index("while_stopped")
    if h2o.extras is not None:
        factors[stopped] = basis_factor(name, h2o.extras[stopped], basis)
        factors[:, np.isnan(by_hour)] = factors[stopped, np.isnan(by_hour)]
    return factors


def _is_wet(columns: dict[str, HourColumn], name: str, wanted: Mapping[str, str]) -> bool:
    if wanted.get(name) != "dry":  # absent, or the calculation will want to dry it
        return False
    bases = columns[name].bases[columns[name].known]
    return bool(len(bases) and (bases == "wet").all())


def _settle_pressures(columns: dict[str, HourColumn], starts: Integers) -> Iterator[Finding]:
    if stack := columns.get("stack_pressure"):
        stack.remove(stack.known & (stack.bases == "gauge"), "gauge, where absolute is needed")
        if stack.extras is not None:
            stack.extras[:, stack.extra_bases == "gauge"] = np.nan
    if (pressure := columns.get("oxidation_pressure")) and {"gauge", "absolute"} <= set(pressure.bases):
        hours = some_hours(starts[pressure.bases == "gauge"])
        message = f"oxidation_pressure is gauge in {hours}, and absolute in others."
        yield Finding("warning", "basis_differs", f"{message} Its permitted range fits only one of the two.")
