"""The equations and limits of the EU ETS monitoring regulations, 601/2012 and 2018/2066.

Flows are in Nm3/h and concentrations in mg/Nm3, both at 0 °C and 101.325 kPa.
"""

import math

from central.calculating.arithmetic import TIE_TOLERANCE, TONNES_PER_MG, Value
from config.numbers import rounded
from config.units import OXYGEN_IN_DRY_AIR

MAX_ESTIMATED_AIR_SHARE = 0.025  # the estimated air streams must total less than this share of the air
NOTIFIABLE_HOURS = 5 * 24  # a longer outage must be notified to the authority (Article 45(1))
TIER_LIMITS_PERCENT = {1: 10.0, 2: 7.5, 3: 5.0}  # the overall uncertainty that each tier allows


def flue_gas_nm3_per_h(air_nm3_per_h: Value, oxygen_fraction: Value) -> Value:
    """Return the dry flue gas flow in Nm3/h, from the total air flow (Annex IV 16 B.3).

    V_flue = V_air × (1 − 0.2095) / (1 − O2), where O2 is the volume fraction in the dry flue gas.
    """
    return air_nm3_per_h * (1 - OXYGEN_IN_DRY_AIR) / (1 - oxygen_fraction)


def emitted_n2o_t(n2o_mg_nm3: Value, flow_nm3_per_h: Value, hours: Value) -> Value:
    """Return the tonnes of N2O emitted in an operating time: concentration × flow × hours (Article 43)."""
    return n2o_mg_nm3 * flow_nm3_per_h * hours * TONNES_PER_MG


def substitute_mg_nm3(mean_mg_nm3: float, sd_mg_nm3: float) -> float:
    """Return the substitute for a missing concentration: mean + 2 standard deviations (Article 45(3)).

    It has the unit of the arguments, so it also serves for O2 in percent.
    """
    return mean_mg_nm3 + 2 * sd_mg_nm3


def gwp_of_year(year: int) -> float:
    """Return the global warming potential of N2O in a reporting year, in tCO2e per tonne."""
    if year <= 2012:
        return 310.0
    if year <= 2020:
        return 298.0
    return 265.0


def reported_tonnes(n2o_t: float, gwp: float) -> tuple[float, int]:
    """Return the tonnes of N2O to three decimals, and that rounded value as whole tCO2e (Annex IV 16 C).

    Halves are rounded up.
    """
    reported_t = rounded(n2o_t, 3)
    return reported_t, int(rounded(reported_t * gwp, 0))


def overall_uncertainty_percent(
    n2o_percent: float, flow_percent: float, o2_percent_by_volume: float, mean_o2_percent: float
) -> float:
    """Return the uncertainty of the emissions in percent, as the root sum of squares of its components.

    The flow is proportional to 1 / (1 − O2), so the absolute uncertainty of O2 is divided by (1 − O2).
    """
    return math.hypot(n2o_percent, flow_percent, 100 * o2_percent_by_volume / (100 - mean_o2_percent))


def tier_met(uncertainty_percent: float) -> int:
    """Return the highest tier that an overall uncertainty meets, or 0 if it meets none."""
    return max(
        (tier for tier, limit in TIER_LIMITS_PERCENT.items() if uncertainty_percent <= limit + TIE_TOLERANCE),
        default=0,
    )
