"""Calculates the reductions of an AM0034 project campaign from its emission factors.

Only acid within the year's design capacity is credited. A regulation caps the baseline factor from its start
date, so a campaign is split into parts in which the same regulations apply.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from central.calculating.capacity import acid_outside_data_t
from central.hours.prepared import PreparedHours
from central.methods.am0034 import equations
from central.methods.am0034.results import Credit, Measurement
from central.plant.model import Plant, Regulation
from central.plant.names import Floats
from config.numbers import rounded


def creditable_acid_t(
    timeline: PreparedHours, capacity_t: float, earlier_t: Mapping[int, float] | None = None
) -> Floats:
    """Return each hour's tonnes of acid that are within design capacity and within the reporting period.

    `earlier_t` gives, by year, the tonnes made outside the data that have already used up part of the
    capacity.
    """
    credited_t = np.zeros(len(timeline))
    for year, span in timeline.years.items():
        remaining_capacity_t = capacity_t - (earlier_t or {}).get(year, 0)
        credited_t[span] = equations.tonnes_within_capacity(timeline.acid_t[span], remaining_capacity_t)
    return np.where(timeline.reported, credited_t, 0)


def acid_made_earlier_t(plant: Plant, timeline: PreparedHours) -> dict[int, float]:
    """Return, by year, the tonnes of acid from outside the data that use up capacity first.

    The plant file's `acid_outside_data_t` counts first, unless the data lack only the end of the year.
    """
    no_production = ~timeline.stopped & np.isnan(timeline.column("acid_production") + timeline.operating)
    earlier_t = {}
    for year, span in timeline.years.items():
        stated_t = acid_outside_data_t(plant, year)
        hours_before_data, _ = timeline.hours_beyond(year)
        if stated_t and (hours_before_data or no_production[span].any()):
            earlier_t[year] = stated_t
    return earlier_t


def parts_by_regulation(
    plant: Plant, timeline: PreparedHours, span: slice
) -> list[tuple[slice, list[Regulation]]]:
    """Split a campaign's rows wherever a regulation starts. Return each part with its regulations."""
    first_rows = [timeline.between(rule.start.timestamp(), math.inf).start for rule in plant.regulations]
    edges = sorted({span.start, span.stop, *(row for row in first_rows if span.start < row < span.stop)})
    parts = []
    for start, stop in pairwise(edges):
        in_force = [rule for rule, row in zip(plant.regulations, first_rows, strict=True) if row <= start]
        parts.append((slice(start, stop), in_force))
    return parts


def regulation_factor(rule: Regulation, project: Measurement, capacity_t: float) -> float:
    """Return a regulation's limit as an emission factor, EF_reg, in t N2O per t of acid.

    A yearly limit is divided by design capacity. A concentration limit is applied to the project campaign's
    flow.
    """
    if rule.limit_t_per_year is not None:
        return rule.limit_t_per_year / capacity_t
    if rule.limit_mg_nm3 is not None:
        allowed_t = equations.project_n2o_t(
            project.flow_nm3_per_h or 0, rule.limit_mg_nm3, project.operating_hours
        )
        return equations.project_factor(allowed_t, project.acid_t)
    return rule.limit_t_per_t or 0.0


def campaign_credits(
    plant: Plant,
    timeline: PreparedHours,
    span: slice,
    project: Measurement,
    *,
    credited_t: Floats,
    ef_baseline: float,
    ef_applied: float,
    gwp: float,
    capacity_t: float,
) -> Iterator[Credit]:
    """Yield the reductions of each part of a project campaign (equations 4 and 10).

    `credited_t` is each hour's creditable acid. The strictest regulation in force caps `ef_baseline`.
    """
    for part, rules in parts_by_regulation(plant, timeline, span):
        limit = min((regulation_factor(rule, project, capacity_t) for rule in rules), default=None)
        ef = ef_baseline if limit is None else equations.regulated_factor(ef_baseline, limit)
        acid_t = float(credited_t[part].sum())
        reductions = equations.reductions_tco2e(ef, ef_applied, acid_t, gwp)
        yield Credit(timeline.time(part.start), timeline.time(part.stop), acid_t, limit, ef, reductions)


def mean_baseline_factor(credits: list[Credit]) -> float:
    """Return the mean baseline factor of a campaign's parts, weighted by their credited acid.

    If no acid is credited, return the lowest factor.
    """
    factors = [credit.ef_baseline for credit in credits]
    acid_t = [credit.credited_acid_t for credit in credits]
    if len(set(factors)) == 1 or not any(acid_t):
        return min(factors)
    return float(np.average(factors, weights=acid_t))


def rounded_factor(ef: float, decimals: int | None) -> float:
    """Return a factor rounded to the setting `factor_decimals`, or unrounded if that is None."""
    return ef if decimals is None else rounded(ef, decimals)
