"""AM0051's procedures for an hour's baseline and project emissions.

- Procedure A: an hour within the permitted ranges uses its own measurements.
- Procedure B: an hour outside them uses its production, and the totals of its pairing's in-range hours.
- Procedure C: a regulation caps the baseline.

A pairing is one gauze campaign within one secondary campaign. The functions work on any selection of hours,
so that gap filling can try out substitute values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from central.calculating.arithmetic import quotient
from central.calculating.ranges import PermittedRange, out_of_range_and_incomplete
from central.hours.prepared import PreparedHours
from central.methods.am0051 import equations
from central.plant.model import Regulation
from central.plant.names import Floats, Integers, Mask
from central.plant.value_types import CONDITIONS
from config.units import AMMONIA_KG_PER_NM3

PARAMETERS = ("n2o_primary", "n2o", "reactor_gas_flow", "acid_production", *CONDITIONS)


class HourlyTerms(NamedTuple):
    """The quantities of some hours that depend only on each hour's own values."""

    pairing: Integers  # the index of each hour's pairing
    in_range: Mask
    flow_nm3_per_h: Floats  # Q_RG, the reactor gas flow
    acid_t: Floats
    primary_n2o_t: Floats  # Q_PC, under the gauzes
    secondary_n2o_t: Floats  # Q_SC, after the secondary catalyst
    allowed_n2o_t: Floats  # by the strictest regulation; infinite if none applies

    def select(self, which: Mask | Integers) -> "HourlyTerms":
        """Return the terms of the hours that a mask or a list of indices selects."""
        return HourlyTerms._make(column[which] for column in self)


class ProcedureTotals(NamedTuple):
    """The sums over in-range hours that procedure B needs (equations 8 and 14)."""

    primary_n2o_t: Floats
    secondary_n2o_t: Floats
    acid_t: Floats


def reactor_flow(values: Mapping[str, Floats]) -> Floats:
    """Return the reactor gas flow in Nm3/h: as measured, or else by equation 6.

    In `values`, the ammonia flow is in t/h and the ammonia-to-air ratio in percent by volume.
    """
    measured, ratio_percent = values["reactor_gas_flow"], values["ammonia_air_ratio"]
    ammonia_nm3_per_h = values["ammonia_flow"] * 1000 / AMMONIA_KG_PER_NM3
    air_per_ammonia = quotient(np.full_like(ratio_percent, 100), ratio_percent)
    return np.where(
        np.isnan(measured), equations.reactor_gas_nm3_per_h(ammonia_nm3_per_h, air_per_ammonia), measured
    )


def totals_by(terms: HourlyTerms, keys: Integers, count: int) -> ProcedureTotals:
    """Add up the in-range hours in `count` groups. `keys` has the group of each hour."""
    columns = (terms.primary_n2o_t, terms.secondary_n2o_t, terms.acid_t)
    return ProcedureTotals._make(
        np.bincount(keys[terms.in_range], column[terms.in_range], count).astype(float) for column in columns
    )


@dataclass(frozen=True)
class Procedures:
    """Applies procedures A, B and C with one plant's ranges, regulations and uncertainties."""

    timeline: PreparedHours
    permitted: Mapping[str, PermittedRange]
    regulations: tuple[Regulation, ...]
    capacity_t: float  # t of acid a year
    u_flow: float  # relative uncertainty, as a fraction
    u_n2o: float  # relative uncertainty, as a fraction
    pairing: Integers  # the index of each hour's pairing; -1 for an hour in none
    ndf: Floats  # by pairing: the NDF in force
    gauze_matches: Mask  # by pairing: the gauze composition is a historical one

    def terms(self, hours: Integers, values: Mapping[str, Floats]) -> HourlyTerms:
        """Return the terms of the rows `hours`. `values` has every parameter, for just those rows."""
        share, pairing = self.timeline.share[hours], self.pairing[hours]
        flow, acid_t = reactor_flow(values), values["acid_production"] * share
        allowed_t = np.full(len(hours), np.inf)
        for rule in self.regulations:
            if rule.limit_mg_nm3 is not None:
                limit_t = equations.secondary_n2o_t(flow, np.full_like(flow, rule.limit_mg_nm3), share)
            else:
                limit_t_per_t = rule.limit_t_per_t or (rule.limit_t_per_year or 0) / self.capacity_t
                limit_t = equations.regulated_baseline_t(limit_t_per_t, acid_t)
            in_force = self.timeline.starts[hours] >= rule.start.timestamp()
            allowed_t = np.where(in_force, np.minimum(allowed_t, limit_t), allowed_t)
        outside, _ = out_of_range_and_incomplete(self.permitted, values)
        return HourlyTerms(
            pairing,
            ~outside & self.gauze_matches[pairing],
            flow,
            acid_t,
            equations.primary_n2o_t(flow, values["n2o_primary"], share, self.u_flow, self.u_n2o),
            equations.secondary_n2o_t(flow, values["n2o"], share),
            allowed_t,
        )

    def emissions(self, terms: HourlyTerms, totals: ProcedureTotals) -> tuple[Floats, Floats]:
        """Return each hour's baseline before regulation, and its project emissions, in t N2O.

        `totals` has the totals of each hour's pairing. Both results are NaN for an out-of-range hour whose
        pairing has no in-range hours.
        """
        ndf = self.ndf[terms.pairing]
        slip = equations.slip_share(totals.secondary_n2o_t, totals.primary_n2o_t)
        ef_plant = equations.plant_factor(ndf, totals.primary_n2o_t, totals.acid_t)
        baseline_by_b_t = np.where(
            np.isnan(slip), np.nan, equations.baseline_out_of_range_t(terms.acid_t, ef_plant)
        )
        baseline_t = np.where(
            terms.in_range, equations.baseline_in_range_t(terms.primary_n2o_t, ndf), baseline_by_b_t
        )
        project_t = np.where(
            terms.in_range,
            equations.project_in_range_t(terms.secondary_n2o_t, self.u_flow, self.u_n2o),
            equations.project_out_of_range_t(baseline_by_b_t, slip),
        )
        return baseline_t, project_t

    def reductions_t(self, terms: HourlyTerms, totals: ProcedureTotals) -> Floats:
        """Return each hour's reductions after regulation, in t N2O; 0 for an hour with no result."""
        baseline_t, project_t = self.emissions(terms, totals)
        return np.nan_to_num(np.minimum(baseline_t, terms.allowed_n2o_t) - project_t)
