"""The arithmetic of the monitoring regulations."""

import math

from central.calculating.arithmetic import TIE, TONNES_PER_MG, Value
from config.numbers import rounded
from config.units import OXYGEN_IN_DRY_AIR

MOST_ESTIMATED_AIR = 0.025
NOTIFIABLE_HOURS = 5 * 24
TIER_LIMITS_PERCENT = {1: 10.0, 2: 7.5, 3: 5.0}


def flue_gas_nm3_per_h(air_nm3_per_h: Value, oxygen_fraction: Value) -> Value:
    """Dry flue gas flow from the air balance (Annex IV 16 B.3)."""
    return air_nm3_per_h * (1 - OXYGEN_IN_DRY_AIR) / (1 - oxygen_fraction)


def emitted_n2o_t(n2o_mg_nm3: Value, flow_nm3_per_h: Value, hours: Value) -> Value:
    return n2o_mg_nm3 * flow_nm3_per_h * hours * TONNES_PER_MG


def substitute_mg_nm3(mean_mg_nm3: float, sd_mg_nm3: float) -> float:
    """What a missing concentration is replaced with (Article 45)."""
    return mean_mg_nm3 + 2 * sd_mg_nm3


def gwp_of_year(year: int) -> float:
    return 310.0 if year <= 2012 else 298.0 if year <= 2020 else 265.0


def reported_tonnes(n2o_t: float, gwp: float) -> tuple[float, int]:
    """N2O to three decimals, and that figure as whole tonnes of CO2e."""
    reported_t = rounded(n2o_t, 3)
    return reported_t, int(rounded(reported_t * gwp, 0))


def overall_uncertainty_percent(
    n2o_percent: float, flow_percent: float, o2_percent_by_volume: float, mean_o2_percent: float
) -> float:
    """The flow goes as 1 / (1 − O2), so an error in O2 counts relative to the rest of the gas."""
    return math.hypot(n2o_percent, flow_percent, 100 * o2_percent_by_volume / (100 - mean_o2_percent))


def tier_met(uncertainty_percent: float) -> int:
    """The highest tier; 0 where none is met."""
    return max(
        (tier for tier, limit in TIER_LIMITS_PERCENT.items() if uncertainty_percent <= limit + TIE), default=0
    )
