"""What central looks for in a table, under each of its names."""

from collections.abc import Callable

from central.plant.model import ColumnSource
from central.plant.names import MAY_BE_WET, UNITS
from config.units import AMMONIA_KG_PER_NM3
from drivers.tables import ReadOptions
from drivers.tables.targets import Target

PLANT_FILE_ADVICE = "if you know what it is in, give that as `unit` under [column.{name}] in the plant file"
_REFUSED_WORDS = {
    **dict.fromkeys(("air_primary", "air_secondary", "air_seal"), ("wet",)),
    **dict.fromkeys(("n2o", "n2o_primary", "o2", "ammonia_air_ratio"), ("by_mass",)),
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
    """`advice` says how to give a unit, with {name} for the name."""
    source = source_of(name)
    # Permitted ranges may be gauge pressures throughout. Whoever gives the unit keeps them so.
    keeps_gauge = name == "oxidation_pressure" and source.unit and options.atmosphere_pa is None
    is_absolute = name.endswith("_pressure") and not keeps_gauge
    state = ("stack_temperature", "stack_pressure") if name in ("n2o", "stack_flow") else None
    return Target(
        name,
        source.name or name,
        UNITS[name] if unit is None else unit,
        source.unit,
        advice.format(name=name),
        basis=source.basis if name in MAY_BE_WET else "absolute" if is_absolute else "",
        basis_is="given" if source.basis == "wet" else "assumed",
        refused_words=_REFUSED_WORDS.get(name, ()),
        is_n2o=name.startswith("n2o"),
        kg_per_nm3=AMMONIA_KG_PER_NM3 if name == "ammonia_flow" else None,
        gas_state=state
        and (
            target_of(state[0], source_of, advice, options),
            target_of(state[1], source_of, advice, options),
        ),
    )
