"""The entries of the logbook, and the order in which they apply.

Each entry is also written to the journal, with the same members, as a record of kind `qal3`. An entry is
never changed. A later entry of type `correction` can withdraw it.
"""

import math
from typing import Any, Literal

import msgspec

from config.times import epoch_seconds
from gateway.validation.charts import ChartPoint

POINTS = ("zero", "span")
EntryType = Literal[
    "check", "adjustment", "reference", "note", "correction", "calibration", "annual_test", "qal2_week",
    "redefinition", "equipment", "replacement", "meter_calibration", "inspection", "sign_off",
]  # fmt: skip
Part = Literal["analyser", "cell"]
Outcome = Literal["steady", "unsteady", "interrupted"]
Trigger = Literal["schedule", "command", "analyser", "bottled_gas"]
# These entries apply from their stated date, whenever they were made. They do not affect the control charts.
_ORDERED_BY_DATE = ("calibration", "annual_test", "qal2_week")
_LONGEST_CHECK_SECONDS = 3600


class PointResult(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The result of a check at one point, zero or span, in the channel's unit."""

    reference: float
    measured: float
    s_ams: float  # the standard deviation expected of the measuring system (EN 14181)
    sd: float | None = None  # of the readings whose mean is `measured`
    count: int | None = None  # of those readings
    chart: ChartPoint | None = None  # the control charts when the entry was made


class LogbookEntry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One entry of the logbook. Its `type` decides which of the optional fields it uses."""

    entry: int = 0  # its number, from 1; `LogbookSync.add` assigns it
    time: str
    type: EntryType
    channel: str | None = None
    who: str | None = None
    why: str | None = None
    # For a check.
    trigger: Trigger | None = None
    outcome: Outcome | None = None
    unit: str | None = None
    zero: PointResult | None = None
    span: PointResult | None = None
    # For an adjustment, a new reference value and a new gas cell. An adjustment with no point is of both.
    point: Literal["zero", "span"] | None = None
    value: float | None = None
    setting: float | None = None  # the site file's reference, which `value` replaces
    # For a correction: the number of the entry that it withdraws.
    corrects: int | None = None
    # For a calibration: y = a + b·x, in force from `time`. A qal2_week states the function that applied.
    a: float | None = None
    b: float | None = None
    valid_range: tuple[float, float] | None = None
    # For a qal2_week, which ends at `time`: its valid hours, and those outside the calibration range.
    valid_hours: float | None = None
    outside_hours: float | None = None
    # The channel's identity, if that is not its name.
    id: str | None = None
    # For equipment and its replacement.
    part: Part | None = None
    serial: str | None = None
    certificate: str | None = None
    expires: str | None = None
    # When the entry was made, by the gateway's clock at that moment. `time` may be earlier.
    logged: str | None = None
    # For a meter_calibration, with `serial`, `certificate` and `expires`: the `[instrument]` and its error.
    instrument: str | None = None
    error_percent: float | None = None
    # For an inspection: the `[inspection]`, and what was found wrong.
    inspection: str | None = None
    fault: str | None = None
    by: str | None = None  # for both: the laboratory or firm that did the work
    # For a sign_off: the numbers of the entries that `who` has checked.
    signs: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        epoch_seconds(self.time)  # a ValueError here makes msgspec refuse the entry
        for stated in filter(None, (self.expires, self.logged)):
            epoch_seconds(stated)

    @property
    def identity(self) -> str | None:
        """The identity of the entry's channel, which stays the same when the channel is renamed."""
        return self.id or self.channel

    @property
    def is_automatic_check(self) -> bool:
        """Whether the gateway measured this check itself, so that nobody can have backdated it."""
        return self.trigger not in (None, "bottled_gas")

    @property
    def restarts_channel(self) -> bool:
        """Whether the analyser was replaced or the channel redefined, so earlier charts and functions end."""
        return self.type == "redefinition" or (self.type, self.part) == ("replacement", "analyser")

    def ends(self, calibration: "LogbookEntry") -> bool:
        """Return whether this entry ends a calibration function.

        A function that was entered after this entry is for the new analyser or meaning, whatever its date.
        """
        was_in_force = calibration.seconds <= self.seconds or self.type == "redefinition"
        is_same_channel = self.identity == calibration.identity
        return self.restarts_channel and is_same_channel and calibration.entry < self.entry and was_in_force

    @property
    def restarted_points(self) -> tuple[str, ...]:
        """The points, of zero and span, whose control charts start again with this entry."""
        if self.type not in ("adjustment", "redefinition", "replacement"):
            return ()
        return (self.point,) if self.point else POINTS

    @property
    def signals(self) -> list[str]:
        """The charts that were out of control when the check was logged, such as "span shewhart"."""
        charts = {point: result.chart for point, result in self.results.items() if result.chart}
        return [f"{point} {signal}" for point, chart in charts.items() for signal in chart.signals]

    @property
    def has_passed(self) -> bool:
        """Whether a check was steady and left every chart in control."""
        return self.outcome == "steady" and not self.signals

    @property
    def failed_points(self) -> list[str]:
        """The points that were beyond the Shewhart alarm limit when the check was logged."""
        return [
            point
            for point, result in self.results.items()
            if result.chart and result.chart.shewhart == "alarm"
        ]

    @property
    def passed_points(self) -> list[str]:
        """The points that were within the Shewhart alarm limit when the check was logged."""
        return [
            point
            for point, result in self.results.items()
            if result.chart and result.chart.shewhart != "alarm"
        ]

    @property
    def seconds(self) -> float:
        """The entry's `time` in seconds since 1970."""
        return epoch_seconds(self.time)

    @property
    def results(self) -> dict[str, PointResult]:
        """The results that a check has, by point."""
        results = {}
        if self.zero:
            results["zero"] = self.zero
        if self.span:
            results["span"] = self.span
        return results

    def members(self) -> dict[str, Any]:
        """Return the entry as a JSON object, without the fields that have their default value."""
        table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return table


def in_effect(entries: list[LogbookEntry]) -> list[LogbookEntry]:
    """Return the entries in order of their stated time, without those that a correction has withdrawn."""
    withdrawn: set[int | None] = set()
    # The latest entry comes first, because a correction can itself be withdrawn.
    for entry in sorted(entries, key=lambda entry: -entry.entry):
        if entry.type == "correction" and entry.entry not in withdrawn:
            withdrawn.add(entry.corrects)
    remaining = [entry for entry in entries if entry.entry not in withdrawn]
    return sorted(remaining, key=lambda entry: (entry.seconds, entry.entry))


def signed_off_by(entries: list[LogbookEntry]) -> dict[int, str]:
    """Return who signed off each entry that has a sign-off in effect, by the entry's number."""
    sign_offs = [entry for entry in in_effect(entries) if entry.signs]
    return {number: entry.who or "unnamed" for entry in sign_offs for number in entry.signs or ()}


def awaiting_sign_off(entries: list[LogbookEntry]) -> list[LogbookEntry]:
    """Return the calibrations of meters and the inspections that nobody has signed off, oldest first."""
    if not any(entry.instrument or entry.inspection for entry in entries):
        return []
    signed = signed_off_by(entries)
    return [
        entry
        for entry in in_effect(entries)
        if (entry.instrument or entry.inspection) and entry.entry not in signed
    ]


def in_order_made(entries: list[LogbookEntry]) -> list[LogbookEntry]:
    """Return the entries in effect in the order in which they happened, even if the clock was wrong."""
    by_number = sorted(in_effect(entries), key=lambda entry: entry.entry)
    # Each entry gets a sort key of a time and an entry number.
    keyed = [((entry.seconds, entry.entry), entry) for entry in by_number if entry.type in _ORDERED_BY_DATE]
    in_sequence = _in_sequence([entry for entry in by_number if entry.type not in _ORDERED_BY_DATE])
    # An entry that a wrong clock dated in the future takes the key of the entry that followed it.
    sort_key = (math.inf, 0)
    for seconds, entry in reversed(in_sequence):
        sort_key = min(sort_key, (seconds, entry.entry))
        keyed.append((sort_key, entry))
    keyed.reverse()  # the sort is stable, so entries with the same key keep their order
    return [entry for _, entry in sorted(keyed, key=lambda pair: pair[0])]


def _in_sequence(entries: list[LogbookEntry]) -> list[tuple[float, LogbookEntry]]:
    """Return the entries, which are given in order of number, in their true order and with their times.

    The numbers show the true order, whatever the clock said. Only a backdated entry moves ahead of others.
    """
    ordered: list[tuple[float, LogbookEntry]] = []
    for entry in entries:
        seconds = entry.seconds
        position = len(ordered)
        while position:
            other_seconds, other = ordered[position - 1]
            if not seconds < other_seconds <= _latest_true_seconds(other, entry):
                break
            position -= 1
        ordered.insert(position, (seconds, entry))
    return ordered


def _latest_true_seconds(entry: LogbookEntry, logged_later: LogbookEntry) -> float:
    """Return the latest time that `entry` can truly have, given that it was logged before `logged_later`."""
    if not logged_later.is_automatic_check:
        return epoch_seconds(logged_later.logged) if logged_later.logged else math.inf
    if entry.is_automatic_check:
        return logged_later.seconds
    # A check has the time of its start, but is logged at its end.
    return logged_later.seconds + _LONGEST_CHECK_SECONDS
