"""The equations of the derived channels. Their arguments have the order and units of `config.formulas`."""

import math
from collections.abc import Callable

from config.units import (
    AMMONIA_KG_PER_NM3,
    N2O_MG_NM3_PER_PPM,
    OXYGEN_IN_DRY_AIR,
    STANDARD_PRESSURE_PA,
    STANDARD_TEMPERATURE_K,
)

LARGEST_VALUE = 1e100  # no real measurement is larger, and the limit keeps sums of squares from overflowing
_GAS_CONSTANT_J_PER_MOL_K = 8.314462618
_ROLLOVER_BAND = 0.1  # the largest increase across a roll-over, as a share of the counter's range


def mg_per_nm3(concentration_ppm: float) -> float:
    """Convert an N2O concentration from ppm by volume to mg/Nm3."""
    return concentration_ppm * N2O_MG_NM3_PER_PPM


def pitot_m3_per_h(
    dp_pa: float, temperature_c: float, pressure_pa: float, molar_mass_g_mol: float, k: float, area_m2: float
) -> float:
    """Return the actual gas flow from a pitot tube's differential pressure. `k` is the tube's coefficient.

    A differential pressure below zero is taken as noise around zero flow.
    """
    temperature_k = temperature_c + STANDARD_TEMPERATURE_K
    density_kg_m3 = pressure_pa * molar_mass_g_mol / 1000 / (_GAS_CONSTANT_J_PER_MOL_K * temperature_k)
    return k * math.sqrt(2 * max(dp_pa, 0.0) / density_kg_m3) * area_m2 * 3600


def standard_nm3_per_h(flow_m3_per_h: float, temperature_c: float, pressure_pa: float) -> float:
    """Convert an actual gas flow to normal conditions (0 °C, 101,325 Pa), by the ideal gas law."""
    temperature_k = temperature_c + STANDARD_TEMPERATURE_K
    return flow_m3_per_h * pressure_pa / STANDARD_PRESSURE_PA * STANDARD_TEMPERATURE_K / temperature_k


def dry_concentration(wet: float, h2o_percent: float) -> float:
    """Convert a concentration in wet gas to the concentration in dry gas, in the same unit."""
    return wet / (1 - h2o_percent / 100)


def dry_nm3_per_h(wet_nm3_per_h: float, h2o_percent: float) -> float:
    """Return the flow of a wet gas without its water vapour."""
    return wet_nm3_per_h * (1 - h2o_percent / 100)


def absolute_pa(gauge_pa: float, atmospheric_pa: float) -> float:
    return gauge_pa + atmospheric_pa


def ammonia_air_percent(ammonia_t_per_h: float, air_nm3_per_h: float) -> float:
    """Return the volume of ammonia as a percentage of the air's volume (not of the mixture's)."""
    return 100 * ammonia_t_per_h * 1000 / AMMONIA_KG_PER_NM3 / air_nm3_per_h


def reactor_gas_nm3_per_h(ammonia_t_per_h: float, air_nm3_per_h: float) -> float:
    """Return the flow of the ammonia and air mixture that enters the reactor."""
    return ammonia_t_per_h * 1000 / AMMONIA_KG_PER_NM3 + air_nm3_per_h


def flue_gas_nm3_per_h(primary: float, secondary: float, seal: float, oxygen_percent: float) -> float:
    """Dry flue gas flow from the air flows in Nm3/h (Regulation 2018/2066, Annex IV 16 B.3)."""
    return (primary + secondary + seal) * (1 - OXYGEN_IN_DRY_AIR) / (1 - oxygen_percent / 100)


def n2o_kg_per_h(concentration_mg_per_nm3: float, flow_nm3_per_h: float) -> float:
    return concentration_mg_per_nm3 * flow_nm3_per_h / 1e6


def acid_t_per_h(flow_m3_per_h: float, density_kg_per_m3: float, strength_percent: float) -> float:
    """Return the production as 100 % HNO3, from the solution's flow, density and strength by mass."""
    return flow_m3_per_h * density_kg_per_m3 / 1000 * strength_percent / 100


def mean(*values: float) -> float:
    """Return the mean of several instruments that measure the same quantity, such as thermocouples."""
    total = 0.0
    for value in values:  # not `sum`, whose rounding depends on the version of Python
        total += value
    return total / len(values)


def totaliser_increase(previous: float, total: float, rollover: float) -> float | None:
    """Return the increase between two readings of a totaliser, or None if it was reset.

    A fall counts as a roll-over only if it goes from near `rollover` to near zero.
    """
    if total >= previous:
        return total - previous
    wrapped = total + rollover - previous
    return wrapped if 0 < wrapped <= _ROLLOVER_BAND * rollover else None


EQUATIONS: dict[str, Callable[..., float]] = {
    "ppm_to_mg_nm3": mg_per_nm3,
    "pitot_flow": pitot_m3_per_h,
    "standard_flow": standard_nm3_per_h,
    "dry_concentration": dry_concentration,
    "dry_flow": dry_nm3_per_h,
    "absolute_pressure": absolute_pa,
    "ammonia_air_ratio": ammonia_air_percent,
    "reactor_gas_flow": reactor_gas_nm3_per_h,
    "flue_gas_flow": flue_gas_nm3_per_h,
    "n2o_mass_flow": n2o_kg_per_h,
    "acid_100_percent": acid_t_per_h,
    "dual_range": float,  # passes on the value of the range that was chosen
    "mean": mean,
}
