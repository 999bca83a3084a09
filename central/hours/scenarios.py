"""Keeps a gateway's measured hours with every change applied, and as they would be without some.

Reports show the effect of each correction, logbook entry and mode, which needs the hours without it. Most
hours have none of these, so only the affected hours are reprocessed and kept more than once.
"""

from collections import defaultdict
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from central.corrections.entries import CORRECTING_KINDS, Correction
from central.hours.reprocessing.findings import RECALIBRATED
from central.hours.reprocessing.logbook_steps import ReplayedStep
from central.hours.reprocessing.reprocessor import RecordReprocessor
from central.hours.stored.measured import MeasuredHours, PackedHours
from central.hours.stored.records import StoredRecord
from central.hours.trail import MODES, HoursState
from central.hours.values import OUT_OF_CONTROL
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS
from config.site import Site

_DEFAULT_CHANNELS = "default channels"


class PackedScenarios(msgspec.Struct, array_like=True):
    """The hours of a `CorrectionScenarios` as plain data, for the cache."""

    corrected: PackedHours
    uncorrected: PackedHours
    # The rest is by a correction's number.
    with_others: dict[int, PackedHours]  # its hours with only the other corrections applied
    touched: dict[int, list[int]]  # the starts of the hours that it affects
    channels: dict[int, set[str]]  # the channels that it affects
    others: dict[str, PackedHours] = {}  # the further scenarios, by name
    uncalibrated: dict[str, list[tuple[int, float]]] = {}


Patch = tuple[MeasuredHours, list[int]]  # a scenario, and the starts of the hours that are taken from it


class CorrectionScenarios:
    """The measured hours with all corrections, with none, and with all but one.

    `mender` reprocesses the records, and `entries` are the entries of the corrections log in force.
    `withdrawn` are the corrections that are not, and `steps` the logbook's steps. `default_plant` is the plant
    with the channels of the default names, if that differs.
    """

    def __init__(
        self,
        gateway: str,
        plant: Plant,
        method: Method,
        sites: dict[str, Site],
        mender: RecordReprocessor,
        entries: list[Correction],
        withdrawn: Sequence[Correction] = (),
        steps: Sequence[ReplayedStep] = (),
        default_plant: Plant | None = None,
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
        self._withdrawn_spans = [(entry.start_s, entry.end_s, entry) for entry in withdrawn]
        self._steps = [replayed.step for replayed in steps]
        self._before_step = [mender.variant(replayed.before) for replayed in steps]
        self._as_sealed = self._before_step[0] if steps else mender
        self._others: defaultdict[str, MeasuredHours] = defaultdict(
            lambda: MeasuredHours(gateway, plant, method, sites, lenient=True)
        )
        self._by_default_names = None
        if default_plant:
            self._others[_DEFAULT_CHANNELS] = MeasuredHours(
                gateway, default_plant, method, sites, lenient=True
            )
            self._by_default_names = self._as_sealed.variant(wanted=[*map(default_plant.source_name, UNITS)])
        self._name_of_channel = {plant.source_name(name): name for name in UNITS}
        # By name: each hour that was sealed with a QAL2 function, and its mean without it over that with it.
        self.uncalibrated: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)

    def add_hour(self, start_s: int, periods: list[StoredRecord]) -> None:
        """Reprocess an hour's records, once for each scenario in which the result can differ."""
        overlapping = [
            entry
            for first_s, end_s, entry in self._entry_spans
            if first_s < start_s + HOUR_S and start_s < end_s
        ]
        corrections = [entry for entry in overlapping if entry.kind in CORRECTING_KINDS]
        reprocessed = self._reprocess_into(self.corrected, start_s, periods, corrections)
        if corrections:
            self._reprocess_into(self._uncorrected, start_s, periods, [])
        self._add_earlier_states(start_s, periods, corrections, reprocessed)
        self._add_cabinet_states(start_s, periods, corrections, reprocessed)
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

    def _add_earlier_states(
        self,
        start_s: int,
        periods: list[StoredRecord],
        corrections: list[Correction],
        reprocessed: list[StoredRecord],
    ) -> None:
        """Keep the hour as it was before each correction and each step of the logbook that affects it."""
        for index, entry in enumerate(corrections[1:], 1):
            self._reprocess_into(
                self._others[f"before {entry.number}"], start_s, periods, corrections[:index]
            )
        for first_s, end_s, entry in self._withdrawn_spans:
            if first_s < start_s + HOUR_S and start_s < end_s:
                earlier = [other for other in corrections if other.number < entry.number]
                self._reprocess_into(
                    self._others[f"with {entry.number}"], start_s, periods, [*earlier, entry]
                )
        is_recalibrated = any(
            RECALIBRATED in marks for period in reprocessed for marks in period.marks.values()
        )
        for order, index in enumerate(self._steps_affecting(start_s, is_recalibrated)):
            reprocessor = self._before_step[index] if order else self._as_sealed
            self._reprocess_into(self._others[f"before step {index}"], start_s, periods, [], reprocessor)
        if self._by_default_names:
            self._reprocess_into(
                self._others[_DEFAULT_CHANNELS], start_s, periods, [], self._by_default_names
            )
        if not is_recalibrated and periods[0].record.calibrations:
            for channel, content in periods[0].record.channels.items():
                if content.calibrated_mean and content.mean and channel in self._name_of_channel:
                    ratio = content.mean / content.calibrated_mean
                    self.uncalibrated[self._name_of_channel[channel]].append((start_s, ratio))

    def _steps_affecting(self, start_s: int, is_recalibrated: bool) -> list[int]:
        """Return the indexes of the logbook's steps that can change an hour."""
        indexes = [
            index
            for index, step in enumerate(self._steps)
            if step.span_s[0] < start_s + HOUR_S and start_s < step.span_s[1]
        ]
        if is_recalibrated and not any(self._steps[index].is_about_function for index in indexes):
            # The gateway did not know of an earlier entry, as after a change of its card.
            of_functions = [index for index, step in enumerate(self._steps) if step.is_about_function]
            earlier = [index for index in of_functions if self._steps[index].span_s[0] <= start_s]
            indexes[:0] = (earlier or of_functions)[-1:]
        return indexes

    def _add_cabinet_states(
        self,
        start_s: int,
        periods: list[StoredRecord],
        corrections: list[Correction],
        reprocessed: list[StoredRecord],
    ) -> None:
        """Keep the hour as it would be without each mode that excluded samples, with and without its corrections."""
        modes: set[str] = {flag for period in periods for flag in period.record.flags if flag in MODES}
        if any(OUT_OF_CONTROL in marks for period in reprocessed for marks in period.marks.values()):
            modes.add(OUT_OF_CONTROL)
        for mode in sorted(modes):
            reprocessor = self._reprocessor.variant(lifted=mode)
            lifted = list(map(_running_if_unread, periods)) if mode == "declared_shutdown" else periods
            self._reprocess_into(self._others[mode], start_s, lifted, corrections, reprocessor)
            if corrections:
                self._reprocess_into(self._others[f"{mode}, uncorrected"], start_s, lifted, [], reprocessor)

    def patches_for(self, state: HoursState) -> list[Patch]:
        """Return the scenarios that overwrite `corrected` to give a state. They must be applied in order."""
        patches = []
        for _, _, entry in reversed(self._entry_spans):
            if entry.kind in CORRECTING_KINDS and entry.number >= state.corrections_before:
                patches.append((self._uncorrected, self._affected_hours[entry.number]))
                patches += self._whole_patch(f"before {entry.number}")
        patches += self._whole_patch(f"with {state.withdrawn}")
        for index in reversed(range(len(self._steps))):
            if index >= state.logbook_steps:
                patches += self._whole_patch(f"before step {index}")
        if state.default_channels:
            patches += self._whole_patch(_DEFAULT_CHANNELS)
        patches += self._whole_patch(state.lifted or "")
        if not state.corrections_before:
            patches += self._whole_patch(f"{state.lifted}, uncorrected")
        return patches

    def _whole_patch(self, name: str) -> list[Patch]:
        scenario = self._others.get(name)
        return [(scenario, scenario.ratios.starts.tolist())] if scenario else []

    def packed(self) -> PackedScenarios:
        """Return the hours of all scenarios as plain data, for the cache."""
        with_others = {number: hours.packed() for number, hours in self._with_others.items()}
        return PackedScenarios(
            self.corrected.packed(),
            self._uncorrected.packed(),
            with_others,
            self._affected_hours,
            self._affected_channels,
            {name: hours.packed() for name, hours in self._others.items()},
            self.uncalibrated,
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
        for name, hours in packed.others.items():
            self._others[name].add_packed(hours)
        for name, ratios in packed.uncalibrated.items():
            self.uncalibrated[name] += ratios

    def scenarios_without(self, numbers: set[int]) -> list[Patch]:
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
        reprocessor: RecordReprocessor | None = None,
    ) -> list[StoredRecord]:
        reprocessor = reprocessor or self._reprocessor
        reprocessed = [
            reprocessor.reprocess(period, _value_corrections(period, entries)) for period in periods
        ]
        shares = [entry.share for entry in entries if entry.share is not None]
        latest_share = shares[-1] if shares else None
        scenario.add_hour(start_s, reprocessed, latest_share)
        return reprocessed


def _running_if_unread(period: StoredRecord) -> StoredRecord:
    """Return a period in which no instrument was read as one of operation. This needs no raw block."""
    if any(content.count or content.stopped for content in period.record.channels.values()):
        return period
    return period._replace(record=replace(period.record, operating=1.0))


def _value_corrections(period: StoredRecord, entries: Sequence[Correction]) -> list[Correction]:
    """Return the entries that change values within a record's period."""
    return [
        entry
        for entry in entries
        if entry.share is None
        and entry.start_s * 1000 < period.end_ms
        and period.start_ms < entry.end_s * 1000
    ]
