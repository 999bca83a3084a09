"""A gateway's measured hours with every correction applied, and as they would be without some."""

from collections import defaultdict
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from central.corrections.entries import CORRECTING, Correction
from central.hours.reprocessing.reprocessor import RecordReprocessor
from central.hours.stored.measured import MeasuredHours, PackedHours
from central.hours.stored.records import StoredRecord
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS
from config.site import Site


class PackedScenarios(msgspec.Struct, array_like=True):
    """The hours of a `CorrectionScenarios` as plain data, for the cache."""

    corrected: PackedHours
    uncorrected: PackedHours
    with_others: dict[int, PackedHours]
    touched: dict[int, list[int]]
    channels: dict[int, set[str]]


class CorrectionScenarios:
    """The hours with all corrections, with none, and with all but one. Only corrected hours are kept twice."""

    def __init__(
        self,
        gateway: str,
        plant: Plant,
        method: Method,
        sites: dict[str, Site],
        mender: RecordReprocessor,
        entries: list[Correction],
    ) -> None:
        self.corrected = MeasuredHours(gateway, plant, method, sites)
        self._uncorrected = MeasuredHours(gateway, plant, method, sites, lenient=True)
        # By a correction's number: the hours that it shares with others, with just those others applied.
        self._with_others: defaultdict[int, MeasuredHours] = defaultdict(
            lambda: MeasuredHours(gateway, plant, method, sites, lenient=True)
        )
        self._touched: defaultdict[int, list[int]] = defaultdict(list)
        self._channels: defaultdict[int, set[str]] = defaultdict(set)  # that each entry bears on
        self._looked_at: set[tuple[int, str]] = set()  # an entry's number, and a record's settings
        self._spans = [(entry.start_s, entry.end_s, entry) for entry in entries]
        self._plant, self._reprocessor = plant, mender

    def add_hour(self, start_s: int, periods: list[StoredRecord]) -> None:
        """Reprocess an hour's records once for each scenario that they differ in."""
        near = [
            entry for first_s, end_s, entry in self._spans if first_s < start_s + HOUR_S and start_s < end_s
        ]
        touching = [entry for entry in near if entry.kind in CORRECTING]
        self._add(self.corrected, start_s, periods, touching)
        if touching:
            self._add(self._uncorrected, start_s, periods, [])
        for entry in touching:
            self._touched[entry.number].append(start_s)
            if others := [other for other in touching if other is not entry]:
                self._add(self._with_others[entry.number], start_s, periods, others)
        for entry in near:
            for record in (period.record for period in periods):
                if (entry.number, record.config) not in self._looked_at:
                    self._looked_at.add((entry.number, record.config))
                    self._channels[entry.number] |= self._reprocessor.following(entry, record, touching)

    def packed(self) -> PackedScenarios:
        with_others = {number: hours.packed() for number, hours in self._with_others.items()}
        return PackedScenarios(
            self.corrected.packed(), self._uncorrected.packed(), with_others, self._touched, self._channels
        )

    def add_packed(self, packed: PackedScenarios) -> None:
        self.corrected.add_packed(packed.corrected)
        self._uncorrected.add_packed(packed.uncorrected)
        for number, hours in packed.with_others.items():
            self._with_others[number].add_packed(hours)
        for number, starts in packed.touched.items():
            self._touched[number] += starts
        for number, channels in packed.channels.items():
            self._channels[number] |= channels

    def patches(self, numbers: set[int]) -> list[tuple[MeasuredHours, list[int]]]:
        """Return what to lay over `corrected`, and on which hours, to leave out one correction or all."""
        found = [(self._uncorrected, [hour for number in numbers for hour in self._touched[number]])]
        if len(numbers) == 1 and (others := self._with_others.get(min(numbers))):
            found.append((others, others.ratios.starts.tolist()))
        return found

    def entries(self) -> tuple[Correction, ...]:
        """Return the entries, each with the names of the instruments that it bears on."""
        return tuple(replace(entry, names=self._names(entry)) for _, _, entry in self._spans)

    def _names(self, entry: Correction) -> tuple[str, ...]:
        names = {name for name in UNITS if self._plant.source_name(name) in self._channels[entry.number]}
        if entry.kind == "explain":
            names.add(entry.channel or "")
        elif entry.kind == "operating":
            names |= {"operating", "ammonia_flow"} if entry.share else {"operating"}
        return tuple(name for name in UNITS if name in names)

    def _add(
        self,
        scenario: MeasuredHours,
        start_s: int,
        periods: list[StoredRecord],
        entries: Sequence[Correction],
    ) -> None:
        reprocessed = [self._reprocessor.reprocess(period, _changing(period, entries)) for period in periods]
        shares = [entry.share for entry in entries if entry.share is not None]
        scenario.add_hour(start_s, reprocessed, shares[-1] if shares else None)


def _changing(period: StoredRecord, entries: Sequence[Correction]) -> list[Correction]:
    """Return the entries that change values within a record's period."""
    return [
        entry
        for entry in entries
        if entry.share is None
        and entry.start_s * 1000 < period.end_ms
        and period.start_ms < entry.end_s * 1000
    ]
