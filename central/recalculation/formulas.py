"""The formulas of the derived channels, which are calculated from other channels for every sample.

The equations take whole arrays of samples, in the units that each formula lists for its inputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from central.recalculation.units import AMMONIA_KG_PER_NM3, MG_NM3_PER_PPM, STANDARD_PA, ZERO_CELSIUS_K


class Formula(NamedTuple):
    """One formula's inputs, result and equation."""

    inputs: dict[str, str]  # each input's unit, in the equation's order; "" accepts any unit
    unit: str  # of the result; "" means the unit of the first input
    basis: str  # of the result: "wet", "dry", "absolute", "" for none, or "same" as the first input
    equation: Callable[..., Any]


def _pitot_m3_per_h(dp_pa: Any, celsius: Any, pa: Any, molar_mass_g_mol: Any, k: Any, area_m2: Any) -> Any:
    """Return the actual flow from a pitot tube's differential pressure, with the ideal gas law's density."""
    density_kg_m3 = pa * molar_mass_g_mol / 1000 / (8.314462618 * (celsius + ZERO_CELSIUS_K))
    flow = k * np.sqrt(2 * np.maximum(dp_pa, 0.0) / density_kg_m3) * area_m2 * 3600
    return np.where(np.isinf(density_kg_m3), np.nan, flow)


_GAS_CONDITIONS = {"temperature": "°C", "pressure": "Pa"}
_REACTOR_FEED = {"ammonia": "t/h", "air": "Nm3/h"}
_AIR_FLOWS = {"air_primary": "Nm3/h", "air_secondary": "Nm3/h", "air_seal": "Nm3/h"}
INPUT_DEFAULTS = {"atmospheric": STANDARD_PA, "rollover": 0.0}
FORMULAS = {
    "ppm_to_mg_nm3": Formula({"concentration": "ppm"}, "mg/Nm3", "same", lambda ppm: ppm * MG_NM3_PER_PPM),
    "pitot_flow": Formula({"dp": "Pa", **_GAS_CONDITIONS, "molar_mass_g_mol": "", "k": "", "area_m2": ""},
        "m3/h", "wet", _pitot_m3_per_h),
    "standard_flow": Formula({"flow": "m3/h", **_GAS_CONDITIONS}, "Nm3/h", "same",
        lambda flow, celsius, pa: flow * pa / STANDARD_PA * ZERO_CELSIUS_K / (celsius + ZERO_CELSIUS_K)),
    "dry_concentration": Formula({"concentration": "", "h2o": "%"}, "", "dry",
        lambda wet, h2o: wet / (1 - h2o / 100)),
    "dry_flow": Formula({"flow": "Nm3/h", "h2o": "%"}, "Nm3/h", "dry",
        lambda wet, h2o: wet * (1 - h2o / 100)),
    "absolute_pressure": Formula({"gauge": "Pa", "atmospheric": "Pa"}, "Pa", "absolute", np.add),
    "ammonia_air_ratio": Formula(_REACTOR_FEED, "%", "",
        lambda ammonia, air: 100 * ammonia * 1000 / AMMONIA_KG_PER_NM3 / air),
    "reactor_gas_flow": Formula(_REACTOR_FEED, "Nm3/h", "",
        lambda ammonia, air: ammonia * 1000 / AMMONIA_KG_PER_NM3 + air),
    # Regulation 2018/2066, Annex IV 16 B.3. 0.2095 is the share of oxygen in dry air.
    "flue_gas_flow": Formula({**_AIR_FLOWS, "o2": "%"}, "Nm3/h", "dry",
        lambda primary, secondary, seal, o2: (primary + secondary + seal) * (1 - 0.2095) / (1 - o2 / 100)),
    "n2o_mass_flow": Formula({"concentration": "mg/Nm3", "flow": "Nm3/h"}, "kg/h", "",
        lambda mg, flow: mg * flow / 1e6),
    "acid_100_percent": Formula({"flow": "m3/h", "density": "kg/m3", "strength": "%"}, "t/h", "",
        lambda flow, density, strength: flow * density / 1000 * strength / 100),
    # Its inputs are those that the settings name, in order of their keys and in the first one's unit.
    "mean": Formula({}, "", "same", lambda *values: sum(values) / len(values)),
    # The equations of these two are placeholders. `_derived_trace` and `_rate_trace` calculate them.
    "dual_range": Formula({"low": "", "high": ""}, "", "same", np.where),
    "totaliser_rate": Formula({"total": "", "rollover": ""}, "", "", np.diff),
}  # fmt: skip
