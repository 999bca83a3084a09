"""Procedures A, B and C, for any selection of hours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from central.calculating.arithmetic import quotient
from central.calculating.ranges import PermittedRange, outside_and_unproven
from central.hours.prepared import PreparedHours
from central.methods.am0051 import equations
from central.plant.model import Regulation
from central.plant.names import Floats, Integers, Mask
from central.plant.value_types import CONDITIONS
from config.units import AMMONIA_KG_PER_NM3

PARAMETERS = ("n2o_primary", "n2o", "reactor_gas_flow", "acid_production", *CONDITIONS)


class HourlyTerms(NamedTuple):
    """What each hour gives by itself."""

    pairing: Integers
    in_range: Mask
    flow_nm3_per_h: Floats
    acid_t: Floats
    primary_n2o_t: Floats
    secondary_n2o_t: Floats
    allowed_n2o_t: Floats  # by the strictest regulation; infinite with none

    def select(self, which: Mask | Integers) -> "HourlyTerms":
        return HourlyTerms._make(column[which] for column in self)


class ProcedureTotals(NamedTuple):
    """Sums over hours in range."""

    primary_n2o_t: Floats
    secondary_n2o_t: Floats
    acid_t: Floats


def reactor_flow(values: Mapping[str, Floats]) -> Floats:
    measured, ratio_percent = values["reactor_gas_flow"], values["ammonia_air_ratio"]
    ammonia_nm3_per_h = values["ammonia_flow"] * 1000 / AMMONIA_KG_PER_NM3
    air_per_ammonia = quotient(np.full_like(ratio_percent, 100), ratio_percent)
    return np.where(
        np.isnan(measured), equations.reactor_gas_nm3_per_h(ammonia_nm3_per_h, air_per_ammonia), measured
    )


def totals_by(terms: HourlyTerms, keys: Integers, count: int) -> ProcedureTotals:
    columns = (terms.primary_n2o_t, terms.secondary_n2o_t, terms.acid_t)
    return ProcedureTotals._make(
        np.bincount(keys[terms.in_range], column[terms.in_range], count).astype(float) for column in columns
    )


@dataclass(frozen=True)
class Procedures:
    timeline: PreparedHours
    permitted: Mapping[str, PermittedRange]
    regulations: tuple[Regulation, ...]
    capacity_t: float
    u_flow: float
    u_n2o: float
    pairing: Integers  # of each hour; -1 outside them all
    ndf: Floats  # of each pairing
    gauze_matches: Mask  # of each pairing

    def terms(self, hours: Integers, values: Mapping[str, Floats]) -> HourlyTerms:
        """`values` holds every parameter of just those hours."""
        share, pairing = self.timeline.share[hours], self.pairing[hours]
        flow, acid_t = reactor_flow(values), values["acid_production"] * share
        allowed_t = np.full(len(hours), np.inf)
        for rule in self.regulations:
            if rule.limit_mg_nm3 is not None:
                limit_t = equations.secondary_n2o_t(flow, np.full_like(flow, rule.limit_mg_nm3), share)
            else:
                per_tonne = rule.limit_t_per_t or (rule.limit_t_per_year or 0) / self.capacity_t
                limit_t = equations.regulated_baseline_t(per_tonne, acid_t)
            in_force = self.timeline.starts[hours] >= rule.start.timestamp()
            allowed_t = np.where(in_force, np.minimum(allowed_t, limit_t), allowed_t)
        return HourlyTerms(
            pairing,
            ~outside_and_unproven(self.permitted, values)[0] & self.gauze_matches[pairing],
            flow,
            acid_t,
            equations.primary_n2o_t(flow, values["n2o_primary"], share, self.u_flow, self.u_n2o),
            equations.secondary_n2o_t(flow, values["n2o"], share),
            allowed_t,
        )

    def emissions(self, terms: HourlyTerms, totals: ProcedureTotals) -> tuple[Floats, Floats]:
        """Baseline before regulation, and project, in t N2O, given the totals that go with each hour.

        Both are NaN for an hour out of range that has no hours in range to draw on.
        """
        ndf = self.ndf[terms.pairing]
        slip = equations.slip_share(totals.secondary_n2o_t, totals.primary_n2o_t)
        ef_plant = equations.plant_factor(ndf, totals.primary_n2o_t, totals.acid_t)
        by_b = np.where(np.isnan(slip), np.nan, equations.baseline_out_of_range_t(terms.acid_t, ef_plant))
        baseline_t = np.where(terms.in_range, equations.baseline_in_range_t(terms.primary_n2o_t, ndf), by_b)
        project_t = np.where(
            terms.in_range,
            equations.project_in_range_t(terms.secondary_n2o_t, self.u_flow, self.u_n2o),
            equations.project_out_of_range_t(by_b, slip),
        )
        return baseline_t, project_t

    def reductions_t(self, terms: HourlyTerms, totals: ProcedureTotals) -> Floats:
        baseline_t, project_t = self.emissions(terms, totals)
        return np.nan_to_num(np.minimum(baseline_t, terms.allowed_n2o_t) - project_t)
