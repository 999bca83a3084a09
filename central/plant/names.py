"""The quantities that central understands: their names, their units and their possible values.

The types for time spans and for columns of hourly values are here too.
"""

import math
from collections.abc import Iterable
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from central.arrays import Floats as Floats
from central.arrays import Integers as Integers
from central.arrays import Mask as Mask

HOUR_S = 3600
Span = tuple[float, float]  # UTC seconds, [start, end)
ALWAYS: Span = (-math.inf, math.inf)
# 1990 to 2100. A record from outside these years comes from a wrong clock.
LIKELY_YEARS_S = 631_152_000, 4_102_444_800
Texts = NDArray[np.object_]  # a column of str; "" in a row that has no text

# The names that central understands, and their units as `config.units` writes them.
# Rates are means over the part of the hour in which the plant ran: tonnes made = rate × operating.
UNITS = {
    "n2o": "mg/Nm3",
    "n2o_primary": "mg/Nm3",
    "stack_flow": "Nm3/h",
    "reactor_gas_flow": "Nm3/h",
    "air_primary": "Nm3/h",
    "air_secondary": "Nm3/h",
    "air_seal": "Nm3/h",
    "o2": "%",
    "h2o": "%",
    "stack_temperature": "°C",
    "stack_pressure": "Pa",
    "oxidation_temperature": "°C",
    "oxidation_pressure": "Pa",
    "ammonia_flow": "t/h",
    "ammonia_air_ratio": "%",
    "acid_production": "t/h",
    "operating": "",  # the share of the hour, 0 to 1
    "n2o_ndf": "mg/Nm3",  # in the tail gas, if AM0051's NDF is not measured with the probe of `n2o`
}

# What people call each quantity.
LABELS = {
    "n2o": "N2O in the stack",
    "n2o_primary": "N2O under the gauzes",
    "stack_flow": "Stack flow",
    "reactor_gas_flow": "Reactor gas flow",
    "air_primary": "Primary air",
    "air_secondary": "Secondary air",
    "air_seal": "Seal air",
    "o2": "O2 in the stack",
    "h2o": "Water vapour",
    "stack_temperature": "Stack temperature",
    "stack_pressure": "Stack pressure",
    "oxidation_temperature": "Gauze temperature",
    "oxidation_pressure": "Reactor pressure",
    "ammonia_flow": "Ammonia flow",
    "ammonia_air_ratio": "Ammonia to air ratio",
    "acid_production": "Acid production",
    "operating": "Operating signal",
    "n2o_ndf": "N2O in the tail gas",
}

AIR_LIKE_O2_PERCENT = 15.0  # above this, the sample is mostly air; tail gas has 1 to 5 %
LIT_GAUZE_CELSIUS = 600.0  # gauzes this hot are burning ammonia

# The quantities that may be measured in wet gas.
MAY_BE_WET = ("n2o", "n2o_primary", "stack_flow", "reactor_gas_flow", "o2", "n2o_ndf")
_POSSIBLE_GAS_FLOW = (0.0, 1e8)
# The lowest and highest possible value, in the units above. A value outside them is a fault code such as
# -9999. An analyser may read a little under zero.
POSSIBLE = {
    "n2o": (-10.0, 2e6),
    "n2o_primary": (-10.0, 2e6),
    "n2o_ndf": (-10.0, 2e6),
    "stack_flow": _POSSIBLE_GAS_FLOW,
    "reactor_gas_flow": _POSSIBLE_GAS_FLOW,
    "air_primary": _POSSIBLE_GAS_FLOW,
    "air_secondary": _POSSIBLE_GAS_FLOW,
    "air_seal": _POSSIBLE_GAS_FLOW,
    "o2": (0.0, 25.0),
    "h2o": (0.0, 99.0),
    "oxidation_temperature": (-60.0, 2000.0),
    "oxidation_pressure": (-101_325.0, 1e8),
    "ammonia_flow": (0.0, 1e5),
    "ammonia_air_ratio": (0.0, 100.0),
    "acid_production": (0.0, 1e6),
}


# The details of a set of gauzes that AM0051 asks for (parameters P4 and P20), and how each is written.
GAUZE_CONSTRUCTION = {
    "wire_diameter_um": "{:g} µm wire",
    "mesh_per_cm": "mesh {:g} per cm",
    "count": "{} gauzes",
    "form": "{}",
}


class Gauze(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One set of primary gauzes, from the plant file or from an imported certificate."""

    supplier: str = ""
    composition: str = ""
    wire_diameter_um: Annotated[float, msgspec.Meta(gt=0, le=1000)] | None = None
    mesh_per_cm: Annotated[float, msgspec.Meta(gt=0, le=10_000)] | None = None
    count: Annotated[int, msgspec.Meta(gt=0, le=1000)] | None = None  # of gauzes in the set
    form: str = ""  # such as "flat" or "corrugated"

    def construction(self, keys: Iterable[str] = GAUZE_CONSTRUCTION) -> str:
        """Describe those of the details `keys` that are stated: "76 µm wire, 7 gauzes, flat"."""
        values = {key: getattr(self, key) for key in keys}
        return ", ".join(GAUZE_CONSTRUCTION[key].format(value) for key, value in values.items() if value)
