"""The numbered equations of AM0051 version 02. Uncertainties are fractions unless a unit is named."""

import math

import numpy as np

from central.calculating.arithmetic import IPCC_DEFAULT_T_PER_T, TONNES_PER_MG, Value, quotient
from central.plant.names import Floats

NDF_HOURS = 24


def decomposition_factor(
    tail_mg_nm3: float,
    tail_uncertainty_mg_nm3: float,
    primary_mg_nm3: float,
    primary_uncertainty_mg_nm3: float,
) -> float:
    """Equation 1: NDF."""
    return (tail_mg_nm3 - tail_uncertainty_mg_nm3) / (primary_mg_nm3 + primary_uncertainty_mg_nm3)


def probe_holes(diameter_mm: float) -> int:
    """Equation 2: NH."""
    return 5 if diameter_mm < 600 else math.ceil((diameter_mm - 100) / 100)


def baseline_tco2e(baseline_n2o_t: Floats, gwp: float) -> float:
    """Equation 3: BE_y."""
    return gwp * float(baseline_n2o_t.sum())


def baseline_in_range_t(primary_n2o_t: Value, ndf: Value) -> Value:
    """Equation 4: BE_N2O by procedure A."""
    return primary_n2o_t * ndf


def primary_n2o_t(
    flow_nm3_per_h: Value, n2o_mg_nm3: Value, hours: Value, u_flow: float, u_n2o: float
) -> Value:
    """Equation 5: Q_N2O,PC."""
    return flow_nm3_per_h * (1 - u_flow) * n2o_mg_nm3 * (1 - u_n2o) * hours * TONNES_PER_MG


def reactor_gas_nm3_per_h(ammonia_nm3_per_h: Value, air_per_ammonia: Value) -> Value:
    """Equation 6: Q_RG."""
    return ammonia_nm3_per_h * (1 + air_per_ammonia)


def baseline_out_of_range_t(acid_t: Floats, ef_plant: Floats) -> Floats:
    """Equation 7: BE_N2O by procedure B, at the lower of the plant's factor and the default."""
    return acid_t * np.minimum(ef_plant, IPCC_DEFAULT_T_PER_T)


def plant_factor(ndf: Floats, total_primary_n2o_t: Floats, total_acid_t: Floats) -> Floats:
    """Equation 8: EF_N2O,BL,plant, from the totals of the hours in range."""
    return quotient(ndf * total_primary_n2o_t, total_acid_t)


def regulated_baseline_t(limit_t_per_t: float, acid_t: Value) -> Value:
    """Equation 9: BE_N2O by procedure C."""
    return limit_t_per_t * acid_t


def project_tco2e(project_n2o_t: Floats, gwp: float) -> float:
    """Equation 10: PE_y."""
    return gwp * float(project_n2o_t.sum())


def project_in_range_t(secondary_n2o_t: Value, u_flow: float, u_n2o: float) -> Value:
    """Equation 11: PE_N2O in range."""
    return secondary_n2o_t * (1 + math.hypot(u_flow, u_n2o))


def secondary_n2o_t(flow_nm3_per_h: Value, n2o_mg_nm3: Value, hours: Value) -> Value:
    """Equation 12: Q_N2O,SC."""
    return flow_nm3_per_h * n2o_mg_nm3 * hours * TONNES_PER_MG


def project_out_of_range_t(baseline_n2o_t: Value, slip: Value) -> Value:
    """Equation 13: PE_N2O out of range."""
    return baseline_n2o_t * slip


def slip_share(total_secondary_n2o_t: Floats, total_primary_n2o_t: Floats) -> Floats:
    """Equation 14: DE_SC, which despite its name is the share that is not destroyed."""
    return quotient(total_secondary_n2o_t, total_primary_n2o_t)


def reductions_tco2e(baseline: float, project: float) -> float:
    """Equation 15: ER_y within capacity."""
    return baseline - project


def reductions_beyond_capacity_tco2e(
    baseline: float, project: float, capacity_t: float, acid_t: float
) -> float:
    """Equation 16: ER_y where production exceeds capacity."""
    return capacity_t / acid_t * (baseline - project)


def ex_ante_baseline_tco2e(acid_t: float, ef: float, gwp: float) -> float:
    """Equation 17."""
    return acid_t * ef * gwp


def ex_ante_project_tco2e(acid_t: float, ef: float, slip: float, gwp: float) -> float:
    """Equation 18."""
    return acid_t * ef * slip * gwp
