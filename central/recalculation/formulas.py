"""The derived channels' formulas: each one's inputs with their units, its unit and basis, and its equation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from central.recalculation.units import AMMONIA_KG_PER_NM3, MG_NM3_PER_PPM, STANDARD_PA, ZERO_CELSIUS_K


class Formula(NamedTuple):
    inputs: dict[str, str]  # "": in whichever unit it comes
    unit: str  # "": that of the first input
    basis: str  # "same": that of the first input
    equation: Callable[..., Any]


def _pitot(dp: Any, celsius: Any, pa: Any, molar_mass_g_mol: Any, k: Any, area_m2: Any) -> Any:
    density_kg_m3 = pa * molar_mass_g_mol / 1000 / (8.314462618 * (celsius + ZERO_CELSIUS_K))
    flow = k * np.sqrt(2 * np.maximum(dp, 0.0) / density_kg_m3) * area_m2 * 3600
    return np.where(np.isinf(density_kg_m3), np.nan, flow)


_STATE, _FEED = {"temperature": "°C", "pressure": "Pa"}, {"ammonia": "t/h", "air": "Nm3/h"}
_AIR = {"air_primary": "Nm3/h", "air_secondary": "Nm3/h", "air_seal": "Nm3/h"}
INPUT_DEFAULTS = {"atmospheric": STANDARD_PA, "rollover": 0.0}
FORMULAS = {
    "ppm_to_mg_nm3": Formula({"concentration": "ppm"}, "mg/Nm3", "same", lambda ppm: ppm * MG_NM3_PER_PPM),
    "pitot_flow": Formula({"dp": "Pa", **_STATE, "molar_mass_g_mol": "", "k": "", "area_m2": ""},
        "m3/h", "wet", _pitot),
    "standard_flow": Formula({"flow": "m3/h", **_STATE}, "Nm3/h", "same",
        lambda flow, celsius, pa: flow * pa / STANDARD_PA * ZERO_CELSIUS_K / (celsius + ZERO_CELSIUS_K)),
    "dry_concentration": Formula({"concentration": "", "h2o": "%"}, "", "dry", lambda wet, h2o: wet / (1 - h2o / 100)),
    "dry_flow": Formula({"flow": "Nm3/h", "h2o": "%"}, "Nm3/h", "dry", lambda wet, h2o: wet * (1 - h2o / 100)),
    "absolute_pressure": Formula({"gauge": "Pa", "atmospheric": "Pa"}, "Pa", "absolute", np.add),
    "ammonia_air_ratio": Formula(_FEED, "%", "", lambda ammonia, air: 100 * ammonia * 1000 / AMMONIA_KG_PER_NM3 / air),
    "reactor_gas_flow": Formula(_FEED, "Nm3/h", "", lambda ammonia, air: ammonia * 1000 / AMMONIA_KG_PER_NM3 + air),
    "flue_gas_flow": Formula({**_AIR, "o2": "%"}, "Nm3/h", "dry",
        lambda primary, secondary, seal, o2: (primary + secondary + seal) * (1 - 0.2095) / (1 - o2 / 100)),
    "n2o_mass_flow": Formula({"concentration": "mg/Nm3", "flow": "Nm3/h"}, "kg/h", "",
        lambda mg, flow: mg * flow / 1e6),
    "acid_100_percent": Formula({"flow": "m3/h", "density": "kg/m3", "strength": "%"}, "t/h", "",
        lambda flow, density, strength: flow * density / 1000 * strength / 100),
    # These two choose among samples, and so have rules of their own.
    "dual_range": Formula({"low": "", "high": ""}, "", "same", np.where),
    "totaliser_rate": Formula({"total": "", "rollover": ""}, "", "", np.diff),
}  # fmt: skip
