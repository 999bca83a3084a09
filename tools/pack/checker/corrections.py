"""Decides how the logbook and the corrections log change the samples of a period.

Three things change samples, in this order. A failed zero or span check excludes them until a check passes.
A correction rescales or excludes them. Last, the QAL2 calibration function y = a + b·x is applied. The
logbook is taken as it is now, so a function that was entered later also applies to hours that were sealed.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.samples import milliseconds
from central.recalculation.site import Json, Site
from central.recalculation.traces import Adjust, Adjustment
from tools.pack.checker.chains import SignedRecords

_INVALIDATED = 96  # a quality code that excludes a sample
# The members that belong to a record as such, and not to the logbook entry in it.
_ENVELOPE = ("v", "gateway", "journal", "seq", "kind", "prev", "sig")


class SampleChange(NamedTuple):
    """A change of one channel's samples within [start, end), to value × factor + offset."""

    identity: str  # of the channel; it stays the same when the channel is renamed
    start_ms: float
    end_ms: float
    factor: float = 1.0
    offset: float = 0.0
    quality: int = 0  # the samples' quality becomes no better than this


class SampleCorrections:
    """All the changes to one gateway's samples. `ledger` holds the corrections log's entries in force."""

    def __init__(self, signed: SignedRecords, ledger: list[Json]) -> None:
        all_entries = _renumbered_entries(signed.logbook)
        entries = _entries_in_force(all_entries)
        self.functions = [
            _calibration_change(entry, entries) for entry in entries if entry["type"] == "calibration"
        ]
        # A function applies to no period from before the channel was last redefined.
        self._meant_since_ms = [
            _last_redefinition_ms(entry, entries) for entry in entries if entry["type"] == "calibration"
        ]
        self.failures = _out_of_control_periods(entries)
        self._logged_functions = {
            (entry["id"], entry["b"], entry["a"]) for entry in all_entries if entry["type"] == "calibration"
        }
        self._corrections = [
            (milliseconds(correction["start"]), milliseconds(correction["end"]), correction)
            for correction in ledger
        ]
        self._identities = defaultdict[str, list[str]](list)  # that each name has had, the latest first
        for table in reversed(signed.settings.values()):
            for name, channel in (table["channel"] | table.get("derived", {})).items():
                self._identities[name].append(channel.get("id", name))

    def corrections(self, start_ms: int, end_ms: int, *kinds: str) -> list[Json]:
        """Return the corrections of the given kinds that overlap [start, end)."""
        return [
            correction
            for from_ms, to_ms, correction in self._corrections
            if from_ms < end_ms and start_ms < to_ms and correction["kind"] in kinds
        ]

    def find_channel(
        self, name: str, site: Site, renames: dict[str, str], wanted: Collection[str]
    ) -> str | None:
        """Return the channel of `site` that the plant file or a correction means by `name`, or None.

        `renames` maps new names to old ones, as the corrections log states them. `wanted` are all the channel
        names that the plant file uses.
        """
        old_names = {new: old for new, old in renames.items() if old in site.channels}
        if name in old_names:
            return old_names[name]
        if name in site.channels:
            is_read_under_new_name = name in old_names.values() and name in wanted
            return None if is_read_under_new_name else name
        # These settings do not have the name. Look for the same channel under another name, by its identity.
        unused_names: dict[str, str] = {
            identity: other for other, identity in site.ids.items() if other not in wanted
        }
        for identity in self._identities[name]:
            if identity in unused_names:
                return unused_names[identity]
        return None

    def changes(
        self, record: Json, site: Site, renames: dict[str, str], wanted: Collection[str]
    ) -> list[SampleChange]:
        """Return the changes to a record's samples, in order: failed checks, corrections, QAL2 functions."""
        start_ms, end_ms = milliseconds(record["start"]), milliseconds(record["end"])
        changes = []
        for failure in self.failures:
            if failure.start_ms < end_ms and start_ms < failure.end_ms:
                for checked_name in _channels_of_analyser(site, failure.identity):
                    changes.append(failure._replace(identity=site.ids[checked_name]))
        for correction in self.corrections(start_ms, end_ms, "rescale", "invalidate"):
            if name := self.find_channel(correction["channel"], site, renames, wanted):
                from_ms, to_ms = milliseconds(correction["start"]), milliseconds(correction["end"])
                factor, offset = correction.get("factor", 1), correction.get("offset", 0)
                quality = _INVALIDATED if correction["kind"] == "invalidate" else 0
                changes.append(SampleChange(site.ids[name], from_ms, to_ms, factor, offset, quality))
        return changes + self._calibration_changes(record, site, renames, start_ms, end_ms)

    def _calibration_changes(
        self, record: Json, site: Site, renames: dict[str, str], start_ms: int, end_ms: int
    ) -> list[SampleChange]:
        """Return each channel's latest QAL2 function that was in force for the whole of [start, end)."""
        in_force = {
            function.identity: function
            for function, since_ms in zip(self.functions, self._meant_since_ms, strict=True)
            if function.start_ms <= start_ms and since_ms < end_ms <= function.end_ms
        }
        later_names = {old: new for new, old in renames.items() if new not in site.channels}
        sealed = {change.identity: change for change in sealed_changes(record, site)}
        changes = []
        for name, identity in site.ids.items():
            # The logbook decides, unless the record states a function whose logbook entry has not arrived.
            function = sealed.get(identity)
            if function is None or (identity, function.factor, function.offset) in self._logged_functions:
                function = in_force.get(identity) or in_force.get(later_names.get(name, ""))
            if function:
                changes.append(function._replace(identity=identity, start_ms=-math.inf, end_ms=math.inf))
        return changes


def as_sealed(signed: SignedRecords) -> SampleCorrections:
    """Return the changes that no person made: the sealed QAL2 functions, and the gateway's automatic checks."""
    automatic = [entry for entry in signed.logbook if entry.get("trigger") not in (None, "bottled_gas")]
    return SampleCorrections(signed._replace(logbook=automatic), [])


def sealed_changes(record: Json, site: Site) -> list[SampleChange]:
    """Return the QAL2 functions that the gateway applied when it sealed the record."""
    functions = record.get("calibrations", {})
    changes = []
    for name, identity in site.ids.items():
        if function := functions.get(name):
            changes.append(SampleChange(identity, -math.inf, math.inf, function["b"], function["a"]))
    return changes


def adjuster_for(changes: list[SampleChange]) -> Adjust:
    """Return an `Adjust` function that applies the changes one after another."""

    def adjust(site: Site, name: str, times_ms: Array) -> Adjustment | None:
        combined = None
        for change in changes:
            if change.identity != site.ids[name]:
                continue
            factor, offset, quality = combined or Adjustment()
            rows = (times_ms >= change.start_ms) & (times_ms < change.end_ms)
            combined = Adjustment(
                np.where(rows, factor * change.factor, factor),
                np.where(rows, offset * change.factor + change.offset, offset),
                np.maximum(quality, np.where(rows, change.quality, 0)).astype(np.uint8),
            )
        return combined

    return adjust


def _renumbered_entries(logbook: list[Json]) -> list[Json]:
    """Return the logbook's entries without duplicates, newly numbered, and each with `id` and `time_ms`.

    A new journal may repeat earlier entries, and a gateway with a new memory card uses their numbers again.
    """
    entries_by_content: dict[str, Json] = {}
    new_numbers: dict[int | None, int] = {}
    for record in logbook:
        entry = record | {
            "entry": len(entries_by_content) + 1,
            "corrects": new_numbers.get(record.get("corrects")),
            "id": record.get("id", record.get("channel")),
            "time_ms": milliseconds(record["time"]),
        }
        content = repr(sorted((key, value) for key, value in record.items() if key not in _ENVELOPE))
        new_numbers[record["entry"]] = entries_by_content.setdefault(content, entry)["entry"]
    return list(entries_by_content.values())


def _entries_in_force(entries: list[Json]) -> list[Json]:
    """Return the logbook entries that have not been withdrawn, in order of time."""
    withdrawn = set()
    for entry in reversed(entries):  # the latest first, because a withdrawal can itself be withdrawn
        if entry["type"] == "correction" and entry["entry"] not in withdrawn:
            withdrawn.add(entry["corrects"])
    in_force = [entry for entry in entries if entry["entry"] not in withdrawn]
    return sorted(in_force, key=lambda entry: entry["time_ms"])


def _calibration_change(calibration: Json, entries: list[Json]) -> SampleChange:
    """Return a QAL2 function as a change. It ends when the analyser is replaced or the channel redefined."""
    end_ms = math.inf
    for entry in entries:
        is_new_analyser = (entry["type"], entry.get("part")) == ("replacement", "analyser")
        if (
            (entry["type"] == "redefinition" or is_new_analyser)
            and entry["id"] == calibration["id"]
            and entry["entry"] > calibration["entry"]
            and (entry["time_ms"] >= calibration["time_ms"] or not is_new_analyser)
        ):
            end_ms = min(end_ms, entry["time_ms"])
    return SampleChange(calibration["id"], calibration["time_ms"], end_ms, calibration["b"], calibration["a"])


def _last_redefinition_ms(calibration: Json, entries: list[Json]) -> float:
    earlier = (
        entry
        for entry in entries
        if entry["id"] == calibration["id"] and entry["entry"] < calibration["entry"]
    )
    return float(
        max((entry["time_ms"] for entry in earlier if entry["type"] == "redefinition"), default=-math.inf)
    )


def _out_of_control_periods(entries: list[Json]) -> list[SampleChange]:
    """Return changes that exclude a channel from a failed check until each failed point has passed again."""
    has_failed = defaultdict[str, dict[str, bool]](dict)  # by channel identity, and then "zero" or "span"
    failed_since_ms: dict[str, float] = {}
    periods = []
    for entry in entries:
        if entry.get("outcome") != "steady":
            continue
        identity = entry["id"]
        for point in ("zero", "span"):
            if point in entry:
                has_failed[identity][point] = _is_beyond_alarm_limit(entry[point])
        if any(has_failed[identity].values()):
            failed_since_ms.setdefault(identity, entry["time_ms"])
        elif identity in failed_since_ms:
            start_ms = failed_since_ms.pop(identity)
            periods.append(SampleChange(identity, start_ms, entry["time_ms"], quality=_INVALIDATED))
    for identity, start_ms in failed_since_ms.items():
        periods.append(SampleChange(identity, start_ms, math.inf, quality=_INVALIDATED))
    return periods


def _is_beyond_alarm_limit(result: Json) -> bool:
    """Return whether a zero or span result failed: by its logged Shewhart chart, or else by 3 × s_AMS."""
    exceeds_3_s_ams = abs(result["measured"] - result["reference"]) > 3 * result["s_ams"]
    if "chart" in result:
        return bool(result["chart"]["shewhart"] == "alarm")
    return bool(exceeds_3_s_ams)


def _channels_of_analyser(site: Site, identity: str) -> list[str]:
    """Return a channel and all others that read the same register. One analyser may serve two gas streams."""
    registers = {
        name: (channel["device"], channel["table"], channel["register"])
        for name, channel in site.measured.items()
    }
    checked_names = [name for name, channel_id in site.ids.items() if channel_id == identity]
    checked_registers = [registers.get(name) for name in checked_names]
    return [name for name, register in registers.items() if register in checked_registers] or checked_names
