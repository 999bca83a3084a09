"""What the logbook and the corrections do to a period's samples."""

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

_LOST = 96  # a quality that does not count
_ENVELOPE = ("v", "gateway", "journal", "seq", "kind", "prev", "sig")


class SampleChange(NamedTuple):
    """Of one channel's samples within [start, end)."""

    identity: str
    start_ms: float
    end_ms: float
    factor: float = 1.0
    offset: float = 0.0
    quality: int = 0


class SampleCorrections:
    def __init__(self, signed: SignedRecords, ledger: list[Json]) -> None:
        every = _numbered(signed.logbook)
        withdrawn = set()
        for entry in reversed(every):
            if entry["type"] == "correction" and entry["entry"] not in withdrawn:
                withdrawn.add(entry["corrects"])
        entries = sorted((e for e in every if e["entry"] not in withdrawn), key=lambda e: e["time_ms"])
        self.functions = [_function(entry, entries) for entry in entries if entry["type"] == "calibration"]
        self.failures = _failures(entries)
        self._entered = {(e["id"], e["b"], e["a"]) for e in every if e["type"] == "calibration"}
        self._ledger = [(milliseconds(own["start"]), milliseconds(own["end"]), own) for own in ledger]
        self._identities = defaultdict[str, list[str]](list)  # that a name has had, the latest first
        for table in reversed(signed.settings.values()):
            for name, channel in (table["channel"] | table.get("derived", {})).items():
                self._identities[name].append(channel.get("id", name))

    def corrections(self, start_ms: int, end_ms: int, *kinds: str) -> list[Json]:
        return [
            own
            for since, to, own in self._ledger
            if since < end_ms and start_ms < to and own["kind"] in kinds
        ]

    def channel(self, name: str, site: Site, renames: dict[str, str], wanted: Collection[str]) -> str | None:
        """Which of these settings' channels goes by a name that the plant file or a correction uses."""
        moved = {new: old for new, old in renames.items() if old in site.channels}
        if name in moved or name in site.channels:
            return moved.get(name, None if name in moved.values() and name in wanted else name)
        free = {identity: other for other, identity in site.ids.items() if other not in wanted}
        return next((free[identity] for identity in self._identities[name] if identity in free), None)

    def changes(
        self, record: Json, site: Site, renames: dict[str, str], wanted: Collection[str]
    ) -> list[SampleChange]:
        """In the order in which they apply: failed checks, corrections, and last the QAL2 functions."""
        start_ms, end_ms = milliseconds(record["start"]), milliseconds(record["end"])
        changes = [
            failure._replace(identity=site.ids[twin])
            for failure in self.failures
            if failure.start_ms < end_ms and start_ms < failure.end_ms
            for twin in _twins(site, failure.identity)
        ]
        for own in self.corrections(start_ms, end_ms, "rescale", "invalidate"):
            if name := self.channel(own["channel"], site, renames, wanted):
                span = milliseconds(own["start"]), milliseconds(own["end"])
                lost = _LOST * (own["kind"] == "invalidate")
                changes.append(
                    SampleChange(site.ids[name], *span, own.get("factor", 1), own.get("offset", 0), lost)
                )
        held = {
            own.identity: own for own in self.functions if own.start_ms <= start_ms and end_ms <= own.end_ms
        }
        later_names = {old: new for new, old in renames.items() if new not in site.channels}
        sealed = {own.identity: own for own in sealed_changes(record, site)}
        for name, identity in site.ids.items():
            function = sealed.get(identity)  # it stays if its logbook entry has not come
            if function is None or (identity, function.factor, function.offset) in self._entered:
                function = held.get(identity) or held.get(later_names.get(name, ""))
            if function:
                changes.append(function._replace(identity=identity, start_ms=-math.inf, end_ms=math.inf))
        return changes


def sealed_changes(record: Json, site: Site) -> list[SampleChange]:
    functions = record.get("calibrations", {})
    return [
        SampleChange(site.ids[n], -math.inf, math.inf, f["b"], f["a"])
        for n in site.ids
        if (f := functions.get(n))
    ]


def adjusting(changes: list[SampleChange]) -> Adjust:
    def adjust(site: Site, name: str, times_ms: Array) -> Adjustment | None:
        found = None
        for change in (change for change in changes if change.identity == site.ids[name]):
            factor, offset, quality = found or Adjustment()
            rows = (times_ms >= change.start_ms) & (times_ms < change.end_ms)
            found = Adjustment(
                np.where(rows, factor * change.factor, factor),
                np.where(rows, offset * change.factor + change.offset, offset),
                np.maximum(quality, rows * change.quality).astype(np.uint8),
            )
        return found

    return adjust


def _numbered(logbook: list[Json]) -> list[Json]:
    """Afresh: a new journal may repeat entries, and a new card uses their numbers again."""
    entries: dict[str, Json] = {}
    numbers: dict[int | None, int] = {}
    for record in logbook:
        own = record | {"entry": len(entries) + 1, "corrects": numbers.get(record.get("corrects"))}
        own |= {"id": record.get("id", record.get("channel")), "time_ms": milliseconds(record["time"])}
        content = repr(sorted((key, value) for key, value in record.items() if key not in _ENVELOPE))
        numbers[record["entry"]] = entries.setdefault(content, own)["entry"]
    return list(entries.values())


def _function(own: Json, entries: list[Json]) -> SampleChange:
    """It ends with its analyser, or with the meaning of its channel."""
    ends_ms = [
        other["time_ms"]
        for other in entries
        if other["type"] == "redefinition"
        or (other["type"], other.get("part")) == ("replacement", "analyser")
        if other["id"] == own["id"] and other["entry"] > own["entry"] and other["time_ms"] >= own["time_ms"]
    ]
    return SampleChange(own["id"], own["time_ms"], min(ends_ms, default=math.inf), own["b"], own["a"])


def _failures(entries: list[Json]) -> list[SampleChange]:
    """A channel is out of control from a failed check until each point that failed has passed again."""
    failing, since_ms, found = defaultdict[str, dict[str, bool]](dict), dict[str, float](), []
    for entry in (entry for entry in entries if entry.get("outcome") == "steady"):
        identity = entry["id"]
        for point, own in ((point, entry[point]) for point in ("zero", "span") if point in entry):
            is_far = abs(own["measured"] - own["reference"]) > 3 * own["s_ams"]
            failing[identity][point] = own["chart"]["shewhart"] == "alarm" if "chart" in own else is_far
        if any(failing[identity].values()):
            since_ms.setdefault(identity, entry["time_ms"])
        elif identity in since_ms:
            found.append(SampleChange(identity, since_ms.pop(identity), entry["time_ms"], quality=_LOST))
    return found + [SampleChange(identity, ms, math.inf, quality=_LOST) for identity, ms in since_ms.items()]


def _twins(site: Site, identity: str) -> list[str]:
    """The channel, and those that read the same register: one analyser may serve two streams."""
    places = {name: (own["device"], own["table"], own["register"]) for name, own in site.measured.items()}
    checked = [name for name, own in site.ids.items() if own == identity]
    return [name for name, place in places.items() if place in map(places.get, checked)] or checked
