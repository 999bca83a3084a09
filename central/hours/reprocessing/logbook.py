"""Reads from the logbook which QAL2 function applied, and when an analyser was out of control."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from central.collecting.contents import CalibrationFunction
from central.hours.evidence import Qal2Function
from config.site import ChartConstants
from config.times import iso_utc
from gateway.validation.entries import LogbookEntry, PointResult, in_effect


class CalibrationInterval(NamedTuple):
    """A channel's QAL2 function, which applies to the periods that lie within [start, end]."""

    identity: str
    start_ms: float
    end_ms: float
    function: CalibrationFunction
    entry: LogbookEntry
    meant_since_ms: float  # the channel's last redefinition; the function applies to no period before it

    def stated(self) -> Qal2Function:
        """Return the function and its dates in the form that reports give."""
        function, entry = self.function, self.entry
        start = iso_utc(max(self.start_ms, self.meant_since_ms) / 1000)
        end = None if math.isinf(self.end_ms) else iso_utc(self.end_ms / 1000)
        return Qal2Function(
            entry.channel or "",
            function.a,
            function.b,
            function.valid_range,
            start,
            end,
            entry.who,
            entry.why,
        )


class OutOfControlInterval(NamedTuple):
    """The time from an analyser's failed check until it passed again. `last_good_ms` is the pass before."""

    identity: str
    last_good_ms: float
    start_ms: float
    end_ms: float


class LogbookIntervals:
    """The QAL2 functions and out-of-control intervals that follow from a gateway's logbook entries."""

    def __init__(self, entries: list[LogbookEntry]) -> None:
        counting = in_effect(entries)
        self.held = list(_functions(counting))
        self.failures = list(_failures(counting))
        self.first_check_ms = min(
            (e.seconds * 1000 for e in entries if e.outcome == "steady"), default=math.inf
        )
        self._ever = {(entry.identity, entry.a, entry.b) for entry in entries if entry.type == "calibration"}

    def functions(self, start_ms: int, end_ms: int) -> dict[str, CalibrationFunction]:
        """Return a period's QAL2 functions by channel identity. Of several, the latest to start applies."""
        return {
            interval.identity: interval.function
            for interval in self.held
            if interval.start_ms <= start_ms and interval.meant_since_ms < end_ms <= interval.end_ms
        }

    def knows(self, identity: str, function: CalibrationFunction) -> bool:
        """Return whether the entry for a function has arrived, even if it was withdrawn since."""
        return (identity, function.a, function.b) in self._ever

    def facts_between(self, start_s: float, end_s: float) -> object:
        """Return, as plain data, all that the logbook says of a period. A routine check changes nothing in it."""
        failures = [f for f in self.failures if f.last_good_ms < end_s * 1000 and start_s * 1000 < f.end_ms]
        return self.held, failures, self.first_check_ms, sorted(self._ever, key=repr)

    def stated(self) -> Iterator[Qal2Function]:
        """Yield each QAL2 function with the time for which it applied, up to the start of the next."""
        for index, interval in enumerate(self.held):
            others = (other for other in self.held[index + 1 :] if other.identity == interval.identity)
            later = (max(other.start_ms, other.meant_since_ms) for other in others)
            if (end_ms := min([interval.end_ms, *later])) > max(interval.start_ms, interval.meant_since_ms):
                yield interval._replace(end_ms=end_ms).stated()


def _functions(entries: list[LogbookEntry]) -> Iterator[CalibrationInterval]:
    beginnings = [entry for entry in entries if entry.begins_anew]
    for entry in entries:
        if (
            entry.type == "calibration"
            and entry.identity
            and entry.a is not None
            and entry.b
            and entry.valid_range
        ):
            end_s = min((other.seconds for other in beginnings if other.ends(entry)), default=math.inf)
            earlier = (e for e in beginnings if e.identity == entry.identity and e.entry < entry.entry)
            redefined_s = max((e.seconds for e in earlier if e.type == "redefinition"), default=-math.inf)
            function = CalibrationFunction(entry.a, entry.b, entry.valid_range)
            yield CalibrationInterval(
                entry.identity, entry.seconds * 1000, end_s * 1000, function, entry, redefined_s * 1000
            )


def _failures(entries: list[LogbookEntry]) -> Iterator[OutOfControlInterval]:
    """Yield the intervals from a failed check until each failed point passes. An adjustment ends none."""
    failing: defaultdict[str, set[str]] = defaultdict(set)
    last_good_ms: dict[str, float] = {}
    since_ms: dict[str, float] = {}
    for entry in entries:
        if entry.outcome != "steady" or not (identity := entry.identity):
            continue
        time_ms = entry.seconds * 1000
        failed = {point for point, result in entry.results.items() if _fails(result)}
        failing[identity] = failing[identity] - entry.results.keys() | failed
        if failing[identity]:
            since_ms.setdefault(identity, time_ms)
            continue
        if identity in since_ms:
            yield OutOfControlInterval(
                identity, last_good_ms.get(identity, -math.inf), since_ms.pop(identity), time_ms
            )
        last_good_ms[identity] = time_ms
    for identity, start_ms in since_ms.items():
        yield OutOfControlInterval(identity, last_good_ms.get(identity, -math.inf), start_ms, math.inf)


def _fails(result: PointResult) -> bool:
    """Return whether a point failed, by the limit that was set when the check was made."""
    if result.chart:
        return result.chart.shewhart == "alarm"
    return abs(result.measured - result.reference) > ChartConstants().shewhart_alarm * result.s_ams
