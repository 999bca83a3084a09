"""Brings every value to the basis, wet or dry, that the plant file gives its name."""

from collections.abc import Iterator, Mapping

import numpy as np

from central.findings import Finding
from central.hours.stored.columns import EXTRAS, Column, about_hours, some_hours
from central.methodologies import Method, methodology
from central.plant.model import ColumnSource, Plant
from central.plant.names import MAY_BE_WET, Floats, Integers


def settle_bases(
    columns: dict[str, Column], starts: Integers, plant: Plant, method: Method
) -> Iterator[Finding]:
    """The calculation goes by the plant file, and so does a value that states no basis of its own."""
    yield from _pressures(columns, starts)
    wanted = {name: plant.columns.get(name, ColumnSource()).basis for name in MAY_BE_WET if name in columns}
    h2o = columns["h2o"].values if "h2o" in columns else np.full(len(starts), np.nan)
    dry_share = _dry_share(h2o)
    product = methodology(method).multiplied(plant)
    if "h2o" not in columns and product and all(_is_wet(columns, name, wanted) for name in product):
        yield Finding("note", "wet_basis", f"{', '.join(product)} are all wet, and are used as they are.")
        return
    for name, basis in wanted.items():
        column, other = columns[name], "wet" if basis == "dry" else "dry"
        rows = column.known & (column.bases == other)
        # Drying makes a flow smaller and a concentration larger.
        shrinks = name.endswith("_flow") == (basis == "dry")
        column.values[rows] *= dry_share[rows] if shrinks else 1 / dry_share[rows]
        if column.extras is not None and (unlike := np.asarray(column.extra_bases == other)).any():
            column.extras[:, unlike] *= _extras_dry_shares(columns, dry_share)[:, unlike] ** (
                1 if shrinks else -1
            )
        if (done := rows & column.known).any():
            column.origins[done] += f", made {basis}"
            message = f"{name} is {other} in {some_hours(starts[done])}, and is made {basis} with h2o."
            yield Finding("note", "basis_converted", message)
        if (stuck := rows & ~column.known).any():
            column.remove(stuck, f"{other}, with no h2o to convert it")
            message = f"{name} is {other} in {{}}, where {basis} is needed and h2o is missing."
            message += " It counts as missing; measure or import h2o."
            yield about_hours("warning", "basis_differs", message, starts[stuck], name)


def _dry_share(h2o: Floats) -> Floats:
    return np.where((h2o >= 0) & (h2o < 99), 1 - h2o / 100, np.nan)


def _extras_dry_shares(columns: dict[str, Column], dry_share: Floats) -> Floats:
    """What was measured while stopped goes with the water of that time."""
    shares, row = np.tile(dry_share, (len(EXTRAS), 1)), EXTRAS.index("while_stopped")
    if "h2o" in columns and (extras := columns["h2o"].extras) is not None:
        shares[row] = _dry_share(extras[row])
        shares[:, np.isnan(dry_share)] = shares[row, np.isnan(dry_share)]
    return shares


def _is_wet(columns: dict[str, Column], name: str, wanted: Mapping[str, str]) -> bool:
    if wanted.get(name) != "dry":  # absent, or the calculation will want to dry it
        return False
    bases = columns[name].bases[columns[name].known]
    return bool(len(bases) and (bases == "wet").all())


def _pressures(columns: dict[str, Column], starts: Integers) -> Iterator[Finding]:
    if "stack_pressure" in columns:
        stack = columns["stack_pressure"]
        stack.remove(stack.known & (stack.bases == "gauge"), "gauge, where absolute is needed")
        if stack.extras is not None:
            stack.extras[:, stack.extra_bases == "gauge"] = np.nan
    if (pressure := columns.get("oxidation_pressure")) and {"gauge", "absolute"} <= set(pressure.bases):
        hours = some_hours(starts[pressure.bases == "gauge"])
        message = f"oxidation_pressure is gauge in {hours}, and absolute in others."
        yield Finding("warning", "basis_differs", f"{message} Its permitted range fits only one of the two.")
