"""The figures that a carbon manager looks at each morning: yesterday, the year against the last, and the limits."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from central.calculating.calculate import bare_calculation
from central.calculating.tonnes import HourlyTonnes
from central.methodologies import DAILY_METHOD, crediting_methods
from central.methods.eu_ets.years import gwp_in_use
from central.plant.model import Plant
from central.plant.names import HOUR_S
from central.store.database import StoreError
from central.summary.calendar import year_span
from central.summary.periods import PeriodTotals
from central.summary.stored import StoredGateway
from central.web.years import YearView
from config.errors import InputError
from config.times import epoch_seconds

_LEAST_DAYS_FOR_FORECAST = 7
_LEAST_SHARE_TO_COMPARE = 0.95  # of last year's hours must have a result


class Limit(NamedTuple):
    """A limit on N2O, and the value that is held against it."""

    name: str
    limit: float
    unit: str
    value: float | None
    value_name: str

    @property
    def is_exceeded(self) -> bool:
        return self.value is not None and self.value > self.limit


class Reductions(NamedTuple):
    """A crediting methodology's reductions in the year so far."""

    method: str
    tco2e: float | None
    remark: str = ""  # why there are none, or why they cannot be claimed


@dataclass(frozen=True)
class YearOutlook:
    """The year of a gateway's last record, with what it is compared to. None means that the data give no value."""

    gwp: float
    last_year_n2o_t: float | None  # up to the same date
    forecast_n2o_t: float | None  # for the whole year; None if it is over
    reductions: list[Reductions]


def year_outlook(gateway: StoredGateway, year: YearView) -> YearOutlook | None:
    """Return the outlook of a calculated year; None if it has no result."""
    if not year.months or not year.months.years or not len(year.starts):
        return None
    plant, total = gateway.plant, year.months.years[0]
    start_s, end_s = year_span(year.number, plant.zone)
    present_s = int(year.starts[-1]) + HOUR_S
    # The hours with no result, and those still to come, are taken at the mean of the hours that have one.
    known_hours = len(year.starts) - total.unaccounted_hours
    forecast_t = None
    if total.n2o_t is not None and known_hours >= 24 * _LEAST_DAYS_FOR_FORECAST and present_s < end_s:
        forecast_t = total.n2o_t / known_hours * (end_s - start_s) / HOUR_S
    table = gateway.assessment(*gateway.span_needed_for_year(year.number)).table
    last_year_s = year_span(year.number - 1, plant.zone)
    last_year = bare_calculation(DAILY_METHOD, plant, table, last_year_s).tonnes
    same_date_s = min(last_year_s[0] + present_s - start_s, last_year_s[1])
    methods = [method for method in plant.stated_methods if method in crediting_methods()]
    return YearOutlook(
        gwp=gwp_in_use(plant, year.number),
        last_year_n2o_t=_nearly_complete_t(last_year, last_year_s[0], same_date_s),
        forecast_n2o_t=forecast_t,
        reductions=[_reductions(gateway, method, (start_s, end_s)) for method in methods],
    )


def _nearly_complete_t(tonnes: HourlyTonnes, start_s: float, end_s: float) -> float | None:
    """Return a period's tonnes of N2O, or None if too many of its hours are missing for a comparison."""
    rows = slice(*np.searchsorted(tonnes.starts, (start_s, end_s)))
    known_hours = (~np.isnan(tonnes.n2o_t[rows]) | (tonnes.operating[rows] == 0)).sum()
    if known_hours * HOUR_S < _LEAST_SHARE_TO_COMPARE * (end_s - start_s):
        return None
    return tonnes.totals(start_s, end_s).n2o_t


def _reductions(gateway: StoredGateway, method: str, year_s: tuple[float, float]) -> Reductions:
    try:
        calculation = bare_calculation(
            method, gateway.plant, gateway.assessment(*year_s, method).table, year_s
        )
    except StoreError:
        raise
    except InputError as error:
        return Reductions(method, None, str(error))
    has_errors = any(finding.severity == "error" for finding in calculation.result.findings)
    remark = "cannot be claimed; see the report" if has_errors else ""
    has_result = not np.isnan(calculation.tonnes.tco2e).all()
    return Reductions(method, calculation.tonnes.totals().tco2e if has_result else None, remark)


def yesterday_span(plant: Plant, now_s: float) -> tuple[float, float]:
    """Return the start and the end of the day before today at the plant, in UTC seconds."""
    today = datetime.fromtimestamp(now_s, plant.zone).replace(hour=0, minute=0, second=0, microsecond=0)
    return (today - timedelta(days=1)).timestamp(), today.timestamp()


def day_starting(days: list[PeriodTotals], start_s: float) -> PeriodTotals | None:
    """Return the day that starts at this time; None if it has no record."""
    return next((day for day in days if epoch_seconds(day.start) == start_s), None)


def limits_in_force(
    plant: Plant,
    alarm_mg_nm3: float | None,
    year: PeriodTotals | None,
    highest_mg_nm3: float | None,
    now_s: float,
) -> list[Limit]:
    """Return the strictest legal limit of each kind, and the alarm's. `highest_mg_nm3` is yesterday's highest hour."""
    rules = [rule for rule in plant.regulations if rule.start.timestamp() <= now_s]
    hourly = "mg/Nm3", highest_mg_nm3, "yesterday's highest hour"
    limits = []
    if stated := [rule.limit_mg_nm3 for rule in rules if rule.limit_mg_nm3 is not None]:
        limits.append(Limit("Legal limit", min(stated), *hourly))
    if stated := [1000 * rule.limit_t_per_t for rule in rules if rule.limit_t_per_t is not None]:
        limits.append(
            Limit("Legal limit", min(stated), "kg/t", year.kg_per_t_acid if year else None, "the year so far")
        )
    if stated := [rule.limit_t_per_year for rule in rules if rule.limit_t_per_year is not None]:
        limits.append(
            Limit("Legal limit", min(stated), "t a year", year.n2o_t if year else None, "the year so far")
        )
    if alarm_mg_nm3:
        limits.append(Limit("Alarm limit", alarm_mg_nm3, *hourly))
    return limits
