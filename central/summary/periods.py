"""A calculation's hours, added up by period. No tonne is worked out here, so the periods add up to the result."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from msgspec import Struct

from central.calculating.fates import Fate
from central.calculating.result import Calculation, Combined, sources_of
from central.calculating.timeline import Timeline
from central.calculating.tonnes import HourlyTonnes, Measure
from central.findings import Finding
from central.plant.names import Floats, Mask
from central.summary.calendar import By, edges, iso_local, year_of

_NEED_NO_TONNES = (Fate.STOPPED, Fate.OUTSIDE, Fate.HISTORY)


class Period(Struct, frozen=True, kw_only=True):
    """Not rounded. None is "cannot be given"."""

    start: str
    end: str
    n2o_t: float | None
    tco2e: float | None
    substituted_n2o_t: float
    acid_t: float | None
    kg_per_t_acid: float | None
    operating_hours: float
    unaccounted_hours: int  # in which the plant may have run, and which have no tonnes
    availability: dict[str, float | None]  # the share of the running time that has a valid value
    year_to_date_n2o_t: float
    year_to_date_tco2e: float


class Figures(Struct, frozen=True, kw_only=True):
    plant: str
    method: str
    measure: Measure  # what `tco2e` counts
    time_zone: str
    synthetic: bool
    by: By
    periods: list[Period]
    years: list[Period]
    findings: list[Finding]


def figures_of(calculation: Calculation | Combined, by: By) -> Figures:
    result = calculation.result
    return Figures(
        plant=result.plant,
        method=result.method,
        measure=calculation.tonnes.measure,
        time_zone=calculation.plant.general.time_zone,
        synthetic=result.synthetic,
        by=by,
        periods=list(_periods(calculation, by)),
        years=list(_periods(calculation, "year")),
        findings=list(result.findings),
    )


def _periods(calculation: Calculation | Combined, by: By) -> Iterator[Period]:
    tonnes, zone = calculation.tonnes, calculation.plant.zone
    if not len(tonnes.starts):
        return
    sources = sources_of(calculation)
    timelines = {name: own.timeline for name, own in sources.items()}
    gaps = {source: {name: own.gap(name) for name in own.values} for source, own in timelines.items()}

    def hours_where(holds: Callable[[Calculation], Mask]) -> Mask:
        found = [own.timeline.starts[holds(own) & own.timeline.reported] for own in sources.values()]
        return np.isin(tonnes.starts, np.concatenate(found))

    counts = hours_where(
        lambda own: np.isin(own.timeline.starts, own.timeline.hours.starts) | (own.tonnes.n2o_t > 0)
    )
    may_have_run = hours_where(lambda own: ~own.timeline.stopped)
    unaccounted = hours_where(lambda own: np.isnan(own.tonnes.n2o_t) & ~np.isin(own.fates, _NEED_NO_TONNES))
    year, to_date_t, to_date_tco2e = 0, 0.0, 0.0
    for start_s, end_s in pairwise(edges(by, tonnes.starts[0], tonnes.starts[-1], zone)):
        rows = slice(*np.searchsorted(tonnes.starts, (start_s, end_s)))
        if not counts[rows].any():
            continue
        if year != year_of(start_s, zone):
            year, to_date_t, to_date_tco2e = year_of(start_s, zone), 0.0, 0.0
        totals = tonnes.totals(start_s, end_s)
        to_date_t, to_date_tco2e = to_date_t + totals.n2o_t, to_date_tco2e + totals.tco2e
        is_unknown = may_have_run[rows].any() and np.isnan(tonnes.n2o_t[rows]).all()
        yield Period(
            start=iso_local(start_s, zone),
            end=iso_local(end_s, zone),
            n2o_t=None if is_unknown else totals.n2o_t,
            tco2e=None if is_unknown else totals.tco2e,
            substituted_n2o_t=totals.substituted_n2o_t,
            acid_t=totals.acid_t or None,
            kg_per_t_acid=_kg_per_t_acid(tonnes, rows),
            operating_hours=totals.operating_hours,
            unaccounted_hours=int(unaccounted[rows].sum()),
            availability={
                f"{source}: {name}" if len(timelines) > 1 else name: share
                for source, timeline in timelines.items()
                for name, share in _availability(timeline, gaps[source], timeline.between(start_s, end_s))
            },
            year_to_date_n2o_t=to_date_t,
            year_to_date_tco2e=to_date_tco2e,
        )


def _kg_per_t_acid(tonnes: HourlyTonnes, rows: slice) -> float | None:
    """Over the hours that have both, as the annual result has it."""
    n2o_t, acid_t = tonnes.n2o_t[rows], tonnes.acid_t[rows]
    both = ~np.isnan(n2o_t + acid_t)
    return 1000 * float(n2o_t[both].sum()) / total if (total := float(acid_t[both].sum())) > 0 else None


def _availability(
    timeline: Timeline, gaps: dict[str, Mask], span: slice
) -> Iterator[tuple[str, float | None]]:
    """An hour with no record counts as running, or a dead gateway would look perfect."""
    running: Floats = np.nan_to_num(timeline.operating[span], nan=1.0)
    total = float(running.sum())
    for name in timeline.values:
        yield name, float(running[~gaps[name][span]].sum()) / total if total else None
