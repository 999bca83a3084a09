"""Adds up the hours of a calculation by day, month or year.

No tonnes are calculated here, so the periods always add up to the calculation's result.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from msgspec import Struct

from central.calculating.hour_status import HourStatus
from central.calculating.result import Calculation, CombinedCalculation, sources_of
from central.calculating.tonnes import HourlyTonnes, Measure
from central.findings import Finding
from central.plant.names import Mask
from central.summary.calendar import By, edges, iso_local, year_of
from config.version import PROGRAM

_STATUSES_WITHOUT_TONNES = (HourStatus.STOPPED, HourStatus.OUTSIDE, HourStatus.HISTORY)


class PeriodTotals(Struct, frozen=True, kw_only=True):
    """The totals of one day, month or year, not rounded. None means that the data cannot give a value."""

    start: str
    end: str
    n2o_t: float | None
    tco2e: float | None
    substituted_n2o_t: float
    acid_t: float | None
    kg_per_t_acid: float | None
    operating_hours: float
    unaccounted_hours: int  # hours in which the plant may have run, but for which there is no result
    availability: dict[str, float | None]  # the share of the running time that has a valid value
    year_to_date_n2o_t: float
    year_to_date_tco2e: float


class ResultsByPeriod(Struct, frozen=True, kw_only=True):
    """A calculation's totals by period and by year, as `n2ogw summary` and the web view show them."""

    plant: str
    method: str
    measure: Measure  # what `tco2e` counts
    time_zone: str
    synthetic: bool
    by: By
    periods: list[PeriodTotals]
    years: list[PeriodTotals]
    findings: list[Finding]
    made_by: str = PROGRAM


def results_by_period(calculation: Calculation | CombinedCalculation, by: By) -> ResultsByPeriod:
    """Return a calculation's totals by day, month or year, and always by year too."""
    result = calculation.result
    return ResultsByPeriod(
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


def _periods(calculation: Calculation | CombinedCalculation, by: By) -> Iterator[PeriodTotals]:
    """Yield the calendar periods that have a record, each cut to the period that is reported on."""
    tonnes = calculation.tonnes
    zone = calculation.plant.zone
    sources = sources_of(calculation)
    if not len(tonnes.starts):
        return
    first_s, last_s = next(iter(sources.values())).timeline.period

    def in_any_source(hours_of: Callable[[Calculation], Mask]) -> Mask:
        starts = [source.timeline.starts[hours_of(source)] for source in sources.values()]
        return np.isin(tonnes.starts, np.concatenate(starts))

    has_record = in_any_source(_has_record)
    may_have_run = in_any_source(lambda source: ~source.timeline.stopped)
    unaccounted = in_any_source(_lacks_tonnes)
    availability = _Availability(sources)
    year = 0
    to_date_t = to_date_tco2e = 0.0
    for start_s, end_s in pairwise(edges(by, tonnes.starts[0], tonnes.starts[-1], zone)):
        start_s, end_s = max(start_s, first_s), min(end_s, last_s)
        rows = slice(*np.searchsorted(tonnes.starts, (start_s, end_s)))
        if not has_record[rows].any():
            continue
        if year != year_of(start_s, zone):
            year = year_of(start_s, zone)
            to_date_t = to_date_tco2e = 0.0
        totals = tonnes.totals(start_s, end_s)
        to_date_t += totals.n2o_t
        to_date_tco2e += totals.tco2e
        is_unknown = may_have_run[rows].any() and np.isnan(tonnes.n2o_t[rows]).all()
        yield PeriodTotals(
            start=iso_local(start_s, zone),
            end=iso_local(end_s, zone),
            n2o_t=None if is_unknown else totals.n2o_t,
            tco2e=None if is_unknown else totals.tco2e,
            substituted_n2o_t=totals.substituted_n2o_t,
            acid_t=totals.acid_t or None,
            kg_per_t_acid=_kg_per_t_acid(tonnes, rows),
            operating_hours=totals.operating_hours,
            unaccounted_hours=int(unaccounted[rows].sum()),
            availability=availability.between(start_s, end_s),
            year_to_date_n2o_t=to_date_t,
            year_to_date_tco2e=to_date_tco2e,
        )


def _has_record(source: Calculation) -> Mask:
    """Return the hours that have a record, or substituted tonnes in place of one."""
    return np.isin(source.timeline.starts, source.timeline.hours.starts) | (source.tonnes.n2o_t > 0)


def _lacks_tonnes(source: Calculation) -> Mask:
    """Return the hours that should have tonnes, but have none."""
    return np.isnan(source.tonnes.n2o_t) & ~np.isin(source.fates, _STATUSES_WITHOUT_TONNES)


def _kg_per_t_acid(tonnes: HourlyTonnes, rows: slice) -> float | None:
    """Return the N2O per tonne of acid over the hours that have both, as the annual result has it."""
    n2o_t, acid_t = tonnes.n2o_t[rows], tonnes.acid_t[rows]
    both = ~np.isnan(n2o_t + acid_t)
    total_acid_t = float(acid_t[both].sum())
    if total_acid_t > 0:
        return 1000 * float(n2o_t[both].sum()) / total_acid_t
    return None


class _Availability:
    """The share of the running time in which each instrument gave a valid value."""

    def __init__(self, sources: dict[str, Calculation]) -> None:
        self._tables = {name: source.timeline for name, source in sources.items()}
        self._gaps = {
            source: {name: table.gap(name) for name in table.values} for source, table in self._tables.items()
        }

    def between(self, start_s: float, end_s: float) -> dict[str, float | None]:
        """Return each instrument's availability in [start, end), or None if the plant did not run."""
        shares = {}
        for source, table in self._tables.items():
            span = table.between(start_s, end_s)
            # An hour with no record counts as running, or a dead gateway would look perfect.
            running = np.nan_to_num(table.operating[span], nan=1.0)
            running_hours = float(running.sum())
            for name, gap in self._gaps[source].items():
                label = f"{source}: {name}" if len(self._tables) > 1 else name
                shares[label] = float(running[~gap[span]].sum()) / running_hours if running_hours else None
        return shares
