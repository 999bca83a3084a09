"""Describes to the table reader the column, unit and basis that central needs for each of its names."""

from collections.abc import Callable

from central.plant.model import ColumnSource
from central.plant.names import MAY_BE_WET, UNITS
from config.units import AMMONIA_KG_PER_NM3
from drivers.tables import ReadOptions
from drivers.tables.targets import Target

PLANT_FILE_ADVICE = "if you know what it is in, give that as `unit` under [column.{name}] in the plant file"
# A heading with one of these words holds a quantity that cannot be converted to the one that central needs.
_REFUSED_WORDS = {
    **dict.fromkeys(("air_primary", "air_secondary", "air_seal"), ("wet",)),
    **dict.fromkeys(("n2o", "n2o_primary", "n2o_ndf", "o2", "ammonia_air_ratio"), ("by_mass",)),
    **dict.fromkeys(("acid", "acid_production"), ("as made",)),
    "h2o": ("dry", "by_mass"),
}


def target_of(
    name: str,
    source_of: Callable[[str], ColumnSource],
    advice: str,
    options: ReadOptions,
    unit: str | None = None,
) -> Target:
    """Return what the table reader must look for under one of central's names.

    `advice` tells the user how to state a unit, and may contain {name}. `unit` is the unit to convert to; by
    default it is central's unit for the name.
    """
    source = source_of(name)
    if unit is None:
        unit = UNITS[name]
    kg_per_nm3 = AMMONIA_KG_PER_NM3 if name == "ammonia_flow" else None
    gas_state = None
    if name in ("n2o", "stack_flow"):  # these may be given at stack conditions
        gas_state = (
            target_of("stack_temperature", source_of, advice, options),
            target_of("stack_pressure", source_of, advice, options),
        )
    return Target(
        name,
        source.name or name,
        unit,
        source.unit,
        advice.format(name=name),
        basis=_wanted_basis(name, source, options),
        basis_is="given" if source.basis == "wet" else "assumed",
        refused_words=_REFUSED_WORDS.get(name, ()),
        is_n2o=name.startswith("n2o"),
        kg_per_nm3=kg_per_nm3,
        gas_state=gas_state,
    )


def _wanted_basis(name: str, source: ColumnSource, options: ReadOptions) -> str:
    """Return "wet" or "dry" for a gas, "absolute" for a pressure, or "" if it does not matter."""
    if name in MAY_BE_WET:
        return source.basis
    # The permitted ranges may all be gauge pressures. A user who gives the unit keeps the values as they are.
    keeps_gauge = name == "oxidation_pressure" and source.unit and options.atmosphere_pa is None
    if name.endswith("_pressure") and not keeps_gauge:
        return "absolute"
    return ""
