"""Logbook entries. The same members go into the journal, as records of kind `qal3`."""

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


class PointResult(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    reference: float
    measured: float
    s_ams: float
    sd: float | None = None
    count: int | None = None
    chart: ChartPoint | None = None  # as it stood when the entry was made


class Entry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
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
    # calibration, in force from `time`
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

    def __post_init__(self) -> None:
        epoch_seconds(self.time)  # a ValueError here makes msgspec refuse the entry
        epoch_seconds(self.expires or self.time)

    @property
    def identity(self) -> str | None:
        return self.id or self.channel

    @property
    def begins_anew(self) -> bool:
        """From here on the channel's numbers are not those that were charted and calibrated."""
        return self.type == "redefinition" or (self.type, self.part) == ("replacement", "analyser")

    def ends(self, calibration: "Entry") -> bool:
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


def in_effect(entries: list[Entry]) -> list[Entry]:
    """In order of time, without those that a correction has withdrawn."""
    withdrawn: set[int | None] = set()
    for entry in sorted(entries, key=lambda entry: -entry.entry):
        if entry.type == "correction" and entry.entry not in withdrawn:
            withdrawn.add(entry.corrects)
    return sorted((e for e in entries if e.entry not in withdrawn), key=lambda e: (e.seconds, e.entry))
