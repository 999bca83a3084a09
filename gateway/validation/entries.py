"""Logbook entries. The same members go into the journal, as records of kind `qal3`."""

import math
from typing import Any, Literal

import msgspec

from config.times import epoch_seconds
from gateway.validation.charts import ChartPoint

POINTS = ("zero", "span")
EntryType = Literal[
    "check", "adjustment", "reference", "note", "correction", "calibration", "annual_test", "qal2_week",
    "redefinition", "equipment", "replacement",
]  # fmt: skip
Part = Literal["analyser", "cell"]
Outcome = Literal["steady", "unsteady", "interrupted"]
Trigger = Literal["schedule", "command", "analyser", "bottled_gas"]
_ORDERED_BY_DATE = (
    "calibration",
    "annual_test",
    "qal2_week",
)  # they belong to the calendar, not to the charts
_LONGEST_CHECK_SECONDS = 3600


class PointResult(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    reference: float
    measured: float
    s_ams: float
    sd: float | None = None
    count: int | None = None
    chart: ChartPoint | None = None  # as it stood when the entry was made


class LogbookEntry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    entry: int = 0  # from 1, given by the registry
    time: str
    type: EntryType
    channel: str | None = None
    who: str | None = None
    why: str | None = None
    # check
    trigger: Trigger | None = None
    outcome: Outcome | None = None
    unit: str | None = None
    zero: PointResult | None = None
    span: PointResult | None = None
    # adjustment (no point: both), reference, and a new cell
    point: Literal["zero", "span"] | None = None
    value: float | None = None
    setting: float | None = None  # the site file's reference, which `value` stands in for
    # correction: that entry no longer counts
    corrects: int | None = None
    # calibration, in force from `time`; a qal2_week names the function that it was counted under
    a: float | None = None
    b: float | None = None
    valid_range: tuple[float, float] | None = None
    # qal2_week, which ends at `time`
    valid_hours: float | None = None
    outside_hours: float | None = None
    # the channel's identity, where that is not its name
    id: str | None = None
    # equipment, and its replacement
    part: Part | None = None
    serial: str | None = None
    certificate: str | None = None
    expires: str | None = None
    # when it was entered, by the clock of that moment; `time` may be earlier
    logged: str | None = None

    def __post_init__(self) -> None:
        epoch_seconds(self.time)  # a ValueError here makes msgspec refuse the entry
        for stated in filter(None, (self.expires, self.logged)):
            epoch_seconds(stated)

    @property
    def identity(self) -> str | None:
        return self.id or self.channel

    @property
    def is_automatic_check(self) -> bool:
        """Whether the gateway measured it, so that nobody can have dated it back."""
        return self.trigger not in (None, "bottled_gas")

    @property
    def begins_anew(self) -> bool:
        """From here on the channel's numbers are not those that were charted and calibrated."""
        return self.type == "redefinition" or (self.type, self.part) == ("replacement", "analyser")

    def ends(self, calibration: "LogbookEntry") -> bool:
        """A function that is entered afterwards is for the new analyser or meaning, whatever its date."""
        was_in_force = calibration.seconds <= self.seconds or self.type == "redefinition"
        is_own = self.identity == calibration.identity
        return self.begins_anew and is_own and calibration.entry < self.entry and was_in_force

    @property
    def restarted_points(self) -> tuple[str, ...]:
        """Those whose charts begin again."""
        if self.type not in ("adjustment", "redefinition", "replacement"):
            return ()
        return (self.point,) if self.point else POINTS

    @property
    def signals(self) -> list[str]:
        """The chart signals of a check, as they stood when it was logged."""
        charts = {point: result.chart for point, result in self.results.items() if result.chart}
        return [f"{point} {signal}" for point, chart in charts.items() for signal in chart.signals]

    @property
    def has_passed(self) -> bool:
        """Whether a check was steady and left every chart in control."""
        return self.outcome == "steady" and not self.signals

    @property
    def failed_points(self) -> list[str]:
        """Those beyond the Shewhart alarm limit that held when the check was logged."""
        return [point for point, r in self.results.items() if r.chart and r.chart.shewhart == "alarm"]

    @property
    def passed_points(self) -> list[str]:
        return [point for point, r in self.results.items() if r.chart and r.chart.shewhart != "alarm"]

    @property
    def seconds(self) -> float:
        return epoch_seconds(self.time)

    @property
    def results(self) -> dict[str, PointResult]:
        return {name: result for name in POINTS if (result := getattr(self, name))}

    def members(self) -> dict[str, Any]:
        table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return table


def in_effect(entries: list[LogbookEntry]) -> list[LogbookEntry]:
    """Return the entries in order of their stated time, without those that a correction has withdrawn."""
    withdrawn: set[int | None] = set()
    for entry in sorted(entries, key=lambda entry: -entry.entry):
        if entry.type == "correction" and entry.entry not in withdrawn:
            withdrawn.add(entry.corrects)
    return sorted((e for e in entries if e.entry not in withdrawn), key=lambda e: (e.seconds, e.entry))


def in_order_made(entries: list[LogbookEntry]) -> list[LogbookEntry]:
    """Return the entries in effect in the order in which they really happened, even if the clock was wrong."""
    counting = sorted(in_effect(entries), key=lambda entry: entry.entry)
    by_date = [(entry.seconds, entry) for entry in counting if entry.type in _ORDERED_BY_DATE]
    by_sequence = _in_sequence([entry for entry in counting if entry.type not in _ORDERED_BY_DATE])
    keyed = [(seconds, entry.entry, entry) for seconds, entry in by_date]
    # An entry that a wrong clock dated ahead takes the place of the one that followed it.
    place = (math.inf, 0)
    for seconds, entry in reversed(by_sequence):
        place = min(place, (seconds, entry.entry))
        keyed.append((*place, entry))
    keyed.reverse()  # those that share a place keep their order
    return [entry for *_, entry in sorted(keyed, key=lambda item: item[:2])]


def _in_sequence(entries: list[LogbookEntry]) -> list[tuple[float, LogbookEntry]]:
    """Order entries, given by number, with their times.

    Numbers show the true order whatever the clock said. Only an entry that was dated back moves ahead of others.
    """
    ordered: list[tuple[float, LogbookEntry]] = []
    for entry in entries:
        seconds, position = entry.seconds, len(ordered)
        while position and seconds < ordered[position - 1][0] <= _logged_by(entry, ordered[position - 1][1]):
            position -= 1
        ordered.insert(position, (seconds, entry))
    return ordered


def _logged_by(entry: LogbookEntry, other: LogbookEntry) -> float:
    """Return the latest time that `other` can truly have, given that it was logged before `entry`."""
    if not entry.is_automatic_check:
        return epoch_seconds(entry.logged) if entry.logged else math.inf
    if other.is_automatic_check:
        return entry.seconds
    return (
        entry.seconds + _LONGEST_CHECK_SECONDS
    )  # a check bears the time of its start, and is logged at its end
