"""Calendar days, weeks, months and years in the plant's local time."""

from datetime import date, datetime, time, timedelta, tzinfo
from typing import Literal

By = Literal["day", "week", "month", "year"]
_LONGEST_DAYS = {"day": 1, "week": 7, "month": 31, "year": 366}


def edges(by: By, first_s: float, last_s: float, zone: tzinfo) -> list[float]:
    """Return the start of each period from `first_s` to `last_s`, and the last one's end, in UTC seconds."""
    day = _first_day(by, datetime.fromtimestamp(first_s, zone).date())
    edges_s: list[float] = []
    while not edges_s or edges_s[-1] <= last_s:
        edges_s.append(datetime.combine(day, time(), zone).timestamp())
        day = _first_day(by, day + timedelta(_LONGEST_DAYS[by]))
    return edges_s


def year_span(year: int, zone: tzinfo) -> tuple[float, float]:
    """Return the start and the end of a local calendar year, in UTC seconds."""
    return datetime(year, 1, 1, tzinfo=zone).timestamp(), datetime(year + 1, 1, 1, tzinfo=zone).timestamp()


def year_of(seconds: float, zone: tzinfo) -> int:
    """Return the local calendar year of a time in UTC seconds."""
    return datetime.fromtimestamp(seconds, zone).year


def iso_local(seconds: float, zone: tzinfo) -> str:
    """Format a time as 2026-03-01T00:00:00+01:00: the plant's date for people, and exact for programs."""
    return datetime.fromtimestamp(seconds, zone).isoformat(timespec="seconds").replace("+00:00", "Z")


def _first_day(by: By, day: date) -> date:
    """Return the first day of the period that contains `day`. A week starts on Monday."""
    if by == "week":
        return day - timedelta(day.weekday())
    if by == "day":
        return day
    if by == "month":
        return date(day.year, day.month, 1)
    return date(day.year, 1, 1)
