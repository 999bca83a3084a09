"""The stretch of time that a page shows, as its address gives it."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from typing import NamedTuple

from central.plant.names import HOUR_S, LIKELY_YEARS_S
from central.summary.calendar import By, edges
from config.errors import InputError
from config.times import iso_utc, local_text, parse_time

DAY_S = 86_400
LONGEST_S = 21 * 366 * DAY_S  # three crediting periods
_SHORTEST_S = 10
_MOST_TICKS = 8
_CLOCK_STEPS_S = (2, 10, 30, 60, 300, 600, 1800, HOUR_S, 3 * HOUR_S, 6 * HOUR_S, 12 * HOUR_S)
_CALENDAR_STEPS: tuple[tuple[By, int, str], ...] = (
    ("day", 16 * DAY_S, "%-d %b"),
    ("week", 110 * DAY_S, "%-d %b"),
    ("month", 1100 * DAY_S, "%b %Y"),
    ("year", 2 * LONGEST_S, "%Y"),
)


class Span(NamedTuple):
    start_s: float
    end_s: float

    @property
    def seconds(self) -> float:
        return self.end_s - self.start_s

    @property
    def query(self) -> dict[str, str]:
        return {"from": iso_utc(int(self.start_s)), "to": iso_utc(int(self.end_s))}

    def moved(self, share: float) -> "Span":
        return Span(self.start_s + share * self.seconds, self.end_s + share * self.seconds)

    def scaled(self, factor: float) -> "Span":
        middle_s, half_s = sum(self) / 2, min(max(self.seconds * factor, _SHORTEST_S), LONGEST_S) / 2
        return Span(middle_s - half_s, middle_s + half_s)


def span_from(query: Mapping[str, str], zone: tzinfo, usual: Span) -> Span:
    """With only one end given, it is as long as `usual`."""
    start_s, end_s = (parse_time(query[key], zone, key) if query.get(key) else None for key in ("from", "to"))
    if end_s is None:
        end_s = usual.end_s if start_s is None else start_s + usual.seconds
    span = Span(end_s - usual.seconds if start_s is None else start_s, end_s)
    if span.seconds <= 0:
        raise InputError('"to" is not after "from"; swap them')
    if span.seconds > LONGEST_S or span.start_s < LIKELY_YEARS_S[0] or span.end_s > LIKELY_YEARS_S[1]:
        raise InputError("that is too long or too far off; choose at most 21 years, from 1990 to 2099")
    return span


def ticks(span: Span, zone: tzinfo) -> tuple[list[float], list[str]]:
    """On the plant's wall clock. The axis itself is in UTC seconds, so a change of the clocks folds nothing."""
    for step_s in _CLOCK_STEPS_S:
        if span.seconds <= step_s * _MOST_TICKS:
            days = edges("day", *span, zone)
            first = span.start_s - (span.start_s - days[0]) % step_s
            times = [first + step_s * n for n in range(math.ceil(span.seconds / step_s) + 2)]
            pattern = "%H:%M:%S" if step_s < 60 else "%H:%M"
            return times, [local_text(at, zone, "%-d %b" if at in days else pattern) for at in times]
    by, _, pattern = next(step for step in _CALENDAR_STEPS if span.seconds <= step[1])
    times = edges(by, *span, zone)
    times = times[:: math.ceil(len(times) / (_MOST_TICKS + 2))]
    return times, [local_text(at, zone, pattern) for at in times]
