"""A project campaign's reductions, part by part as regulations come into force."""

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
    """`earlier_t` has used up part of a year's capacity."""
    credited_t = np.zeros(len(timeline))
    for year, span in timeline.years.items():
        left_t = capacity_t - (earlier_t or {}).get(year, 0)
        credited_t[span] = equations.tonnes_within_capacity(timeline.acid_t[span], left_t)
    return np.where(timeline.reported, credited_t, 0)


def acid_made_earlier_t(plant: Plant, timeline: PreparedHours) -> dict[int, float]:
    """Acid from outside the data counts first, unless all of it can only have been made after them."""
    unseen = ~timeline.stopped & np.isnan(timeline.column("acid_production") + timeline.operating)
    return {
        year: stated_t
        for year, span in timeline.years.items()
        if (stated_t := acid_outside_data_t(plant, year))
        and (timeline.hours_beyond(year)[0] or unseen[span].any())
    }


def parts_by_regulation(
    plant: Plant, timeline: PreparedHours, span: slice
) -> list[tuple[slice, list[Regulation]]]:
    firsts = [timeline.between(rule.start.timestamp(), math.inf).start for rule in plant.regulations]
    edges = sorted({span.start, span.stop, *(first for first in firsts if span.start < first < span.stop)})
    return [
        (
            slice(start, stop),
            [rule for rule, first in zip(plant.regulations, firsts, strict=True) if first <= start],
        )
        for start, stop in pairwise(edges)
    ]


def regulation_factor(rule: Regulation, project: Measurement, capacity_t: float) -> float:
    """EF_reg."""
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
    for part, rules in parts_by_regulation(plant, timeline, span):
        limit = min((regulation_factor(rule, project, capacity_t) for rule in rules), default=None)
        ef = ef_baseline if limit is None else equations.regulated_factor(ef_baseline, limit)
        acid_t = float(credited_t[part].sum())
        reductions = equations.reductions_tco2e(ef, ef_applied, acid_t, gwp)
        yield Credit(timeline.time(part.start), timeline.time(part.stop), acid_t, limit, ef, reductions)


def mean_baseline_factor(credits: list[Credit]) -> float:
    factors, acid_t = [c.ef_baseline for c in credits], [c.credited_acid_t for c in credits]
    if len(set(factors)) == 1 or not any(acid_t):
        return min(factors)
    return float(np.average(factors, weights=acid_t))


def as_stated(ef: float, decimals: int | None) -> float:
    return ef if decimals is None else rounded(ef, decimals)
