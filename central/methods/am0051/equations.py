"""The equations of AM0051 version 02, numbered as in its text.

Flows are in Nm3/h and concentrations in mg/Nm3, both at 0 °C and 101.325 kPa. "Primary" (PC) is the gas just
under the gauzes, which are the primary catalyst. "Secondary" (SC) is the gas after the secondary catalyst.
`u_flow` and `u_n2o` are relative uncertainties, as fractions.
"""

import math

import numpy as np

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TONNES_PER_MG, Value, quotient
from central.plant.names import Floats

NDF_HOURS = 24  # the in-range hours that a measurement of the NDF needs


def decomposition_factor(
    tail_mg_nm3: float,
    tail_uncertainty_mg_nm3: float,
    primary_mg_nm3: float,
    primary_uncertainty_mg_nm3: float,
) -> float:
    """Return the N2O decomposition factor, NDF, as a fraction (equation 1).

    It is the share of the N2O under the gauzes that reaches the tail gas when there is no secondary catalyst.
    Both uncertainties lower it, which is conservative.
    """
    return (tail_mg_nm3 - tail_uncertainty_mg_nm3) / (primary_mg_nm3 + primary_uncertainty_mg_nm3)


def probe_holes(diameter_mm: float) -> int:
    """Return NH, the number of holes that the sampling probe needs, rounded up (equation 2)."""
    return 5 if diameter_mm < 600 else math.ceil((diameter_mm - 100) / 100)


def baseline_tco2e(baseline_n2o_t: Floats, gwp: float) -> float:
    """Return a year's baseline emissions BE_y in tCO2e, from its hourly tonnes of N2O (equation 3)."""
    return gwp * float(baseline_n2o_t.sum())


def baseline_in_range_t(primary_n2o_t: Value, ndf: Value) -> Value:
    """Return the baseline of an in-range hour, in t N2O (equation 4, procedure A): BE = Q_PC × NDF."""
    return primary_n2o_t * ndf


def primary_n2o_t(
    flow_nm3_per_h: Value, n2o_mg_nm3: Value, hours: Value, u_flow: float, u_n2o: float
) -> Value:
    """Return Q_PC, the tonnes of N2O under the gauzes, with both uncertainties deducted (equation 5)."""
    return flow_nm3_per_h * (1 - u_flow) * n2o_mg_nm3 * (1 - u_n2o) * hours * TONNES_PER_MG


def reactor_gas_nm3_per_h(ammonia_nm3_per_h: Value, air_per_ammonia: Value) -> Value:
    """Return the reactor gas flow Q_RG in Nm3/h, from the ammonia flow and the volume ratio (equation 6)."""
    return ammonia_nm3_per_h * (1 + air_per_ammonia)


def baseline_out_of_range_t(acid_t: Floats, ef_plant: Floats) -> Floats:
    """Return the baseline of an out-of-range hour, in t N2O (equation 7, procedure B).

    It uses the lower of the plant's emission factor and the IPCC default of 0.0045 t N2O per t of acid.
    """
    return acid_t * np.minimum(ef_plant, IPCC_DEFAULT_T_PER_T)


def plant_factor(ndf: Floats, total_primary_n2o_t: Floats, total_acid_t: Floats) -> Floats:
    """Return the plant's baseline emission factor, in t N2O per t of acid (equation 8).

    EF_plant = NDF × Σ Q_PC / Σ P, over the in-range hours. It is NaN if those hours made no acid.
    """
    return quotient(ndf * total_primary_n2o_t, total_acid_t)


def regulated_baseline_t(limit_t_per_t: float, acid_t: Value) -> Value:
    """Return the baseline that a regulation allows, in t N2O (equation 9, procedure C)."""
    return limit_t_per_t * acid_t


def project_tco2e(project_n2o_t: Floats, gwp: float) -> float:
    """Return a year's project emissions PE_y in tCO2e, from its hourly tonnes of N2O (equation 10)."""
    return gwp * float(project_n2o_t.sum())


def project_in_range_t(secondary_n2o_t: Value, u_flow: float, u_n2o: float) -> Value:
    """Return the project emissions of an in-range hour, in t N2O (equation 11).

    PE = Q_SC × (1 + u). The combined uncertainty is taken as u = √(u_flow² + u_n2o²).
    """
    return secondary_n2o_t * (1 + math.hypot(u_flow, u_n2o))


def secondary_n2o_t(flow_nm3_per_h: Value, n2o_mg_nm3: Value, hours: Value) -> Value:
    """Return Q_SC, the tonnes of N2O after the secondary catalyst (equation 12)."""
    return flow_nm3_per_h * n2o_mg_nm3 * hours * TONNES_PER_MG


def project_out_of_range_t(baseline_n2o_t: Value, slip: Value) -> Value:
    """Return the project emissions of an out-of-range hour, in t N2O (equation 13). See `slip_share`."""
    return baseline_n2o_t * slip


def slip_share(total_secondary_n2o_t: Floats, total_primary_n2o_t: Floats) -> Floats:
    """Return DE_SC = Σ Q_SC / Σ Q_PC, the fraction of the N2O that is not destroyed (equation 14).

    The text calls this a destruction efficiency, although it is the opposite. It is NaN if Σ Q_PC is zero.
    """
    return quotient(total_secondary_n2o_t, total_primary_n2o_t)


def reductions_tco2e(baseline: float, project: float) -> float:
    """Return a year's reductions ER_y in tCO2e, for production within design capacity (equation 15)."""
    return baseline - project


def reductions_beyond_capacity_tco2e(
    baseline: float, project: float, capacity_t: float, acid_t: float
) -> float:
    """Return a year's reductions ER_y in tCO2e, scaled down for production beyond capacity (equation 16)."""
    return capacity_t / acid_t * (baseline - project)


def ex_ante_baseline_tco2e(acid_t: float, ef: float, gwp: float) -> float:
    """Return the predicted baseline emissions in tCO2e (equation 17). `ef` is in t N2O per t of acid."""
    return acid_t * ef * gwp


def ex_ante_project_tco2e(acid_t: float, ef: float, slip: float, gwp: float) -> float:
    """Return the predicted project emissions in tCO2e (equation 18). `slip` is the share not destroyed."""
    return acid_t * ef * slip * gwp
