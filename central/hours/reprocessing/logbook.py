"""What the logbook now says of the past: which QAL2 function held, and when an analyser was out of control."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from central.collecting.contents import Function
from central.hours.evidence import Qal2Function
from config.site import ChartConstants
from config.times import iso_utc
from gateway.validation.entries import Entry, PointResult, in_effect


class CalibrationInterval(NamedTuple):
    """A function holds for the periods that lie within [start, end]."""

    identity: str
    start_ms: float
    end_ms: float
    function: Function
    entry: Entry
    meant_since_ms: float  # it never holds for a period that ended under an earlier meaning of the channel

    def stated(self) -> Qal2Function:
        own, end = self.function, None if math.isinf(self.end_ms) else iso_utc(self.end_ms / 1000)
        period = iso_utc(max(self.start_ms, self.meant_since_ms) / 1000), end
        return Qal2Function(
            self.entry.channel or "", own.a, own.b, own.valid_range, *period, self.entry.who, self.entry.why
        )


class OutOfControlInterval(NamedTuple):
    identity: str
    last_good_ms: float
    start_ms: float
    end_ms: float


class Logbook:
    def __init__(self, entries: list[Entry]) -> None:
        counting = in_effect(entries)
        self.held = list(_functions(counting))
        self.failures = list(_failures(counting))
        self.first_check_ms = min(
            (e.seconds * 1000 for e in entries if e.outcome == "steady"), default=math.inf
        )
        self._ever = {(entry.identity, entry.a, entry.b) for entry in entries if entry.type == "calibration"}

    def functions(self, start_ms: int, end_ms: int) -> dict[str, Function]:
        """For a period, by identity. Of several, the latest to start."""
        return {
            own.identity: own.function
            for own in self.held
            if own.start_ms <= start_ms and own.meant_since_ms < end_ms <= own.end_ms
        }

    def knows(self, identity: str, function: Function) -> bool:
        """Whether its entry has come, withdrawn or not."""
        return (identity, function.a, function.b) in self._ever

    def facts_between(self, start_s: float, end_s: float) -> object:
        """Return, as plain data, all that the logbook says of a period. A routine check changes nothing in it."""
        failures = [f for f in self.failures if f.last_good_ms < end_s * 1000 and start_s * 1000 < f.end_ms]
        return self.held, failures, self.first_check_ms, sorted(self._ever, key=repr)

    def stated(self) -> Iterator[Qal2Function]:
        """Each with the time for which it held."""
        for index, own in enumerate(self.held):
            others = (other for other in self.held[index + 1 :] if other.identity == own.identity)
            later = (max(other.start_ms, other.meant_since_ms) for other in others)
            if (end_ms := min([own.end_ms, *later])) > max(own.start_ms, own.meant_since_ms):
                yield own._replace(end_ms=end_ms).stated()


def _functions(entries: list[Entry]) -> Iterator[CalibrationInterval]:
    beginnings = [entry for entry in entries if entry.begins_anew]
    for own in entries:
        if own.type == "calibration" and own.identity and own.a is not None and own.b and own.valid_range:
            end_s = min((other.seconds for other in beginnings if other.ends(own)), default=math.inf)
            earlier = (e for e in beginnings if e.identity == own.identity and e.entry < own.entry)
            meant_s = max((e.seconds for e in earlier if e.type == "redefinition"), default=-math.inf)
            function = Function(own.a, own.b, own.valid_range)
            yield CalibrationInterval(
                own.identity, own.seconds * 1000, end_s * 1000, function, own, meant_s * 1000
            )


def _failures(entries: list[Entry]) -> Iterator[OutOfControlInterval]:
    """From a failed check until each point that failed has passed again. An adjustment ends nothing."""
    failing: defaultdict[str, set[str]] = defaultdict(set)
    last_good_ms: dict[str, float] = {}
    since_ms: dict[str, float] = {}
    for entry in entries:
        if entry.outcome != "steady" or not (identity := entry.identity):
            continue
        time_ms, failed = entry.seconds * 1000, {point for point, own in entry.results.items() if _fails(own)}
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
    """By the limit that was set when the check was made."""
    if result.chart:
        return result.chart.shewhart == "alarm"
    return abs(result.measured - result.reference) > ChartConstants().shewhart_alarm * result.s_ams
