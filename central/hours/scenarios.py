"""Keeps a gateway's measured hours with every correction applied, and as they would be without some.

Reports show the effect of each correction, which needs the hours without it. Most hours have no correction,
so only the hours that a correction affects are reprocessed and kept more than once.
"""

from collections import defaultdict
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from central.corrections.entries import CORRECTING_KINDS, Correction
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
    # The rest is by a correction's number.
    with_others: dict[int, PackedHours]  # its hours with only the other corrections applied
    touched: dict[int, list[int]]  # the starts of the hours that it affects
    channels: dict[int, set[str]]  # the channels that it affects


class CorrectionScenarios:
    """The measured hours with all corrections, with none, and with all but one.

    `mender` reprocesses the records, and `entries` are the entries of the corrections log in force.
    """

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
        # By an entry's number: the starts of the hours, and the channels, that it affects.
        self._affected_hours: defaultdict[int, list[int]] = defaultdict(list)
        self._affected_channels: defaultdict[int, set[str]] = defaultdict(set)
        self._channels_known_for: set[tuple[int, str]] = set()  # (entry number, settings hash)
        self._entry_spans = [(entry.start_s, entry.end_s, entry) for entry in entries]
        self._plant = plant
        self._reprocessor = mender

    def add_hour(self, start_s: int, periods: list[StoredRecord]) -> None:
        """Reprocess an hour's records, once for each scenario in which the result can differ."""
        overlapping = [
            entry
            for first_s, end_s, entry in self._entry_spans
            if first_s < start_s + HOUR_S and start_s < end_s
        ]
        corrections = [entry for entry in overlapping if entry.kind in CORRECTING_KINDS]
        self._reprocess_into(self.corrected, start_s, periods, corrections)
        if corrections:
            self._reprocess_into(self._uncorrected, start_s, periods, [])
        for entry in corrections:
            self._affected_hours[entry.number].append(start_s)
            if others := [other for other in corrections if other is not entry]:
                self._reprocess_into(self._with_others[entry.number], start_s, periods, others)
        for entry in overlapping:
            for period in periods:
                record = period.record
                if (entry.number, record.config) not in self._channels_known_for:
                    self._channels_known_for.add((entry.number, record.config))
                    self._affected_channels[entry.number] |= self._reprocessor.affected_names(
                        entry, record, corrections
                    )

    def packed(self) -> PackedScenarios:
        """Return the hours of all scenarios as plain data, for the cache."""
        with_others = {number: hours.packed() for number, hours in self._with_others.items()}
        return PackedScenarios(
            self.corrected.packed(),
            self._uncorrected.packed(),
            with_others,
            self._affected_hours,
            self._affected_channels,
        )

    def add_packed(self, packed: PackedScenarios) -> None:
        """Add hours that came from the cache."""
        self.corrected.add_packed(packed.corrected)
        self._uncorrected.add_packed(packed.uncorrected)
        for number, hours in packed.with_others.items():
            self._with_others[number].add_packed(hours)
        for number, starts in packed.touched.items():
            self._affected_hours[number] += starts
        for number, channels in packed.channels.items():
            self._affected_channels[number] |= channels

    def scenarios_without(self, numbers: set[int]) -> list[tuple[MeasuredHours, list[int]]]:
        """Return the scenarios that overwrite `corrected` to leave out one correction, or all of them.

        Each comes with the starts of the hours to overwrite. They must be applied in order.
        """
        affected_starts = [start_s for number in numbers for start_s in self._affected_hours[number]]
        patches = [(self._uncorrected, affected_starts)]
        if len(numbers) == 1:
            with_others = self._with_others.get(min(numbers))
            if with_others:
                patches.append((with_others, with_others.ratios.starts.tolist()))
        return patches

    def entries(self) -> tuple[Correction, ...]:
        """Return the entries, each with the names of the instruments that it affects."""
        return tuple(
            replace(entry, names=self._affected_instruments(entry)) for _, _, entry in self._entry_spans
        )

    def _affected_instruments(self, entry: Correction) -> tuple[str, ...]:
        names = {
            name for name in UNITS if self._plant.source_name(name) in self._affected_channels[entry.number]
        }
        if entry.kind == "explain":
            names.add(entry.channel or "")
        elif entry.kind == "operating":
            names.add("operating")
            if entry.share:
                names.add("ammonia_flow")
        return tuple(name for name in UNITS if name in names)

    def _reprocess_into(
        self,
        scenario: MeasuredHours,
        start_s: int,
        periods: list[StoredRecord],
        entries: Sequence[Correction],
    ) -> None:
        reprocessed = [
            self._reprocessor.reprocess(period, _value_corrections(period, entries)) for period in periods
        ]
        shares = [entry.share for entry in entries if entry.share is not None]
        latest_share = shares[-1] if shares else None
        scenario.add_hour(start_s, reprocessed, latest_share)


def _value_corrections(period: StoredRecord, entries: Sequence[Correction]) -> list[Correction]:
    """Return the entries that change values within a record's period."""
    return [
        entry
        for entry in entries
        if entry.share is None
        and entry.start_s * 1000 < period.end_ms
        and period.start_ms < entry.end_s * 1000
    ]
