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

    identity: str  # the channel's identity, which stays the same when the channel is renamed
    start_ms: float
    end_ms: float
    function: CalibrationFunction
    entry: LogbookEntry
    meant_since_ms: float  # the channel's last redefinition; the function applies to no period before it

    def for_report(self) -> Qal2Function:
        """Return the function and its dates in the form that reports give."""
        function = self.function
        entry = self.entry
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
    """The time from an analyser's failed check until it passed a check again.

    `last_good_ms` is the time of the last passed check before the failure.
    """

    identity: str
    last_good_ms: float
    start_ms: float
    end_ms: float


class LogbookIntervals:
    """The QAL2 functions and out-of-control intervals that follow from a gateway's logbook entries."""

    def __init__(self, entries: list[LogbookEntry]) -> None:
        effective_entries = in_effect(entries)
        self.calibration_intervals = list(_calibration_intervals(effective_entries))
        self.failures = list(_out_of_control_intervals(effective_entries))
        self.first_check_ms = min(
            (entry.seconds * 1000 for entry in entries if entry.outcome == "steady"), default=math.inf
        )
        self._functions_ever_entered = {
            (entry.identity, entry.a, entry.b) for entry in entries if entry.type == "calibration"
        }

    def functions(self, start_ms: int, end_ms: int) -> dict[str, CalibrationFunction]:
        """Return a period's QAL2 functions by channel identity. Of several, the last to start is used."""
        return {
            interval.identity: interval.function
            for interval in self.calibration_intervals
            if interval.start_ms <= start_ms and interval.meant_since_ms < end_ms <= interval.end_ms
        }

    def has_entry_for(self, identity: str, function: CalibrationFunction) -> bool:
        """Return whether the entry for a function has arrived, even if it was withdrawn since."""
        return (identity, function.a, function.b) in self._functions_ever_entered

    def facts_between(self, start_s: float, end_s: float) -> object:
        """Return, as plain data for a cache key, everything from the logbook that affects a period.

        A routine check that passes does not change the result.
        """
        failures = [
            failure
            for failure in self.failures
            if failure.last_good_ms < end_s * 1000 and start_s * 1000 < failure.end_ms
        ]
        return (
            self.calibration_intervals,
            failures,
            self.first_check_ms,
            sorted(self._functions_ever_entered, key=repr),
        )

    def functions_for_report(self) -> Iterator[Qal2Function]:
        """Yield each QAL2 function with the time for which it applied, up to the start of the next."""
        for index, interval in enumerate(self.calibration_intervals):
            later_starts_ms = [
                max(later.start_ms, later.meant_since_ms)
                for later in self.calibration_intervals[index + 1 :]
                if later.identity == interval.identity
            ]
            end_ms = min([interval.end_ms, *later_starts_ms])
            if end_ms > max(interval.start_ms, interval.meant_since_ms):
                yield interval._replace(end_ms=end_ms).for_report()


def _calibration_intervals(entries: list[LogbookEntry]) -> Iterator[CalibrationInterval]:
    """Yield each QAL2 function, from its entry until a redefinition or a replacement ends it."""
    restarts = [entry for entry in entries if entry.restarts_channel]
    for entry in entries:
        if entry.type != "calibration" or not entry.identity:
            continue
        if entry.a is None or not entry.b or not entry.valid_range:
            continue
        end_s = min((restart.seconds for restart in restarts if restart.ends(entry)), default=math.inf)
        redefined_s = _last_redefinition_s(entry, restarts)
        function = CalibrationFunction(entry.a, entry.b, entry.valid_range)
        yield CalibrationInterval(
            entry.identity, entry.seconds * 1000, end_s * 1000, function, entry, redefined_s * 1000
        )


def _last_redefinition_s(entry: LogbookEntry, restarts: list[LogbookEntry]) -> float:
    """Return the time of the channel's last redefinition that was logged before `entry`, or −infinity."""
    times_s = (
        restart.seconds
        for restart in restarts
        if restart.identity == entry.identity
        and restart.entry < entry.entry
        and restart.type == "redefinition"
    )
    return max(times_s, default=-math.inf)


def _out_of_control_intervals(entries: list[LogbookEntry]) -> Iterator[OutOfControlInterval]:
    """Yield the intervals from a failed check until every failed point has passed again.

    An adjustment of the analyser does not end an interval.
    """
    failing_points: defaultdict[str, set[str]] = defaultdict(set)
    last_good_ms: dict[str, float] = {}
    failed_since_ms: dict[str, float] = {}
    for entry in entries:
        identity = entry.identity
        if entry.outcome != "steady" or not identity:
            continue
        time_ms = entry.seconds * 1000
        failed = {point for point, result in entry.results.items() if _point_failed(result)}
        failing_points[identity] = (failing_points[identity] - entry.results.keys()) | failed
        if failing_points[identity]:
            failed_since_ms.setdefault(identity, time_ms)
            continue
        if identity in failed_since_ms:
            yield OutOfControlInterval(
                identity, last_good_ms.get(identity, -math.inf), failed_since_ms.pop(identity), time_ms
            )
        last_good_ms[identity] = time_ms
    for identity, start_ms in failed_since_ms.items():
        yield OutOfControlInterval(identity, last_good_ms.get(identity, -math.inf), start_ms, math.inf)


def _point_failed(result: PointResult) -> bool:
    """Return whether a point failed, by the limit that was set when the check was made."""
    if result.chart:
        return result.chart.shewhart == "alarm"
    return abs(result.measured - result.reference) > ChartConstants().shewhart_alarm * result.s_ams
