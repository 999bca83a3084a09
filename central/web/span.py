"""The time range that a page shows: how it is read from the URL, and the ticks of its time axis."""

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
_MAX_TICKS = 8
_CLOCK_STEPS_S = (2, 10, 30, 60, 300, 600, 1800, HOUR_S, 3 * HOUR_S, 6 * HOUR_S, 12 * HOUR_S)
# The interval between ticks, the longest time range for which it is used, and the format of its labels.
_CALENDAR_STEPS: tuple[tuple[By, int, str], ...] = (
    ("day", 16 * DAY_S, "%-d %b"),
    ("week", 110 * DAY_S, "%-d %b"),
    ("month", 1100 * DAY_S, "%b %Y"),
    ("year", 2 * LONGEST_S, "%Y"),
)


class Span(NamedTuple):
    """A time range [start_s, end_s) in UTC seconds."""

    start_s: float
    end_s: float

    @property
    def seconds(self) -> float:
        return self.end_s - self.start_s

    @property
    def query(self) -> dict[str, str]:
        """The range as the URL parameters `from` and `to`."""
        return {"from": iso_utc(int(self.start_s)), "to": iso_utc(int(self.end_s))}

    def moved(self, share: float) -> "Span":
        """Return the range shifted by a share of its length. A negative share moves it back in time."""
        return Span(self.start_s + share * self.seconds, self.end_s + share * self.seconds)

    def scaled(self, factor: float) -> "Span":
        """Return the range zoomed about its middle, within the shortest and longest allowed lengths."""
        middle_s = sum(self) / 2
        half_s = min(max(self.seconds * factor, _SHORTEST_S), LONGEST_S) / 2
        return Span(middle_s - half_s, middle_s + half_s)


def span_from(query: Mapping[str, str], zone: tzinfo, usual: Span) -> Span:
    """Return the time range given by the URL parameters `from` and `to`.

    `usual` is the default. If only one end is given, the range is as long as `usual`.
    """
    start_s = parse_time(query["from"], zone, "from") if query.get("from") else None
    end_s = parse_time(query["to"], zone, "to") if query.get("to") else None
    if end_s is None:
        end_s = usual.end_s if start_s is None else start_s + usual.seconds
    if start_s is None:
        start_s = end_s - usual.seconds
    span = Span(start_s, end_s)
    if span.seconds <= 0:
        raise InputError('"to" is not after "from"; swap them')
    if span.seconds > LONGEST_S or span.start_s < LIKELY_YEARS_S[0] or span.end_s > LIKELY_YEARS_S[1]:
        raise InputError("that is too long or too far off; choose at most 21 years, from 1990 to 2099")
    return span


def ticks(span: Span, zone: tzinfo) -> tuple[list[float], list[str]]:
    """Return the positions and the labels of the ticks on a time axis.

    The labels are in local time. The positions are in UTC seconds, so no hour overlaps another when the
    clocks go back.
    """
    for step_s in _CLOCK_STEPS_S:
        if span.seconds <= step_s * _MAX_TICKS:
            return _clock_ticks(span, zone, step_s)
    by, _, pattern = next(step for step in _CALENDAR_STEPS if span.seconds <= step[1])
    times = edges(by, *span, zone)
    times = times[:: math.ceil(len(times) / (_MAX_TICKS + 2))]
    return times, [local_text(time_s, zone, pattern) for time_s in times]


def _clock_ticks(span: Span, zone: tzinfo, step_s: int) -> tuple[list[float], list[str]]:
    """Return ticks less than a day apart. A tick at midnight is labelled with the date."""
    midnights = edges("day", *span, zone)
    first_s = span.start_s - (span.start_s - midnights[0]) % step_s
    times = [first_s + step_s * n for n in range(math.ceil(span.seconds / step_s) + 2)]
    clock_pattern = "%H:%M:%S" if step_s < 60 else "%H:%M"
    labels = []
    for time_s in times:
        pattern = "%-d %b" if time_s in midnights else clock_pattern
        labels.append(local_text(time_s, zone, pattern))
    return times, labels
