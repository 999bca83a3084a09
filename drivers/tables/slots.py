"""Places the rows of a log in a gateway's sampling slots, so that the log can be replayed.

A slot is the time of one scan cycle. `SlotFiller.add` rounds each row's time down to a slot, and keeps the
rows by averaging period. `SlotFiller.take` then joins the channels of each finished period into frames. For
values that were logged on change (--hold-minutes), each value also fills the following slots.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from operator import lt
from typing import NamedTuple

from config.errors import InputError
from config.site import Site
from config.times import iso_utc
from drivers.quality import FIRST_WITHOUT_VALUE, LABELS, Quality
from drivers.tables.log import MeasurementLog
from drivers.tables.series import Series

_QUALITIES = {label: quality for quality, label in LABELS.items()} | {"out_of_range": Quality.IMPLAUSIBLE}
_NO_ROW = 255  # replaces the quality in a slot where a channel has no row, so that its held value continues
_Samples = tuple["array[float]", bytearray]  # values and their qualities


class OutOfOrderError(Exception):
    """A row belongs to a period that `SlotFiller.take` has already returned."""


class PeriodFrames(NamedTuple):
    """The filled slots of one averaging period, with a value and a quality for each channel in each slot."""

    start_ms: int
    slots_ms: Sequence[int]
    values: list["array[float]"]  # one array for each channel, in the order of the site file
    qualities: list[bytearray]
    # The file and rows that the period came from, for messages.
    source: str = ""
    first_row: int = 0
    last_row: int = 0


class _Segment(NamedTuple):
    """The samples of channels that share their times, within one period and in ascending slots."""

    slots_ms: "array[int]"
    channels: dict[int, _Samples]  # by the channel's position in the site file
    source: str
    first_row: int
    last_row: int


class SlotFiller:
    """Collects rows into periods. A slot takes its first row, or its last row if values are held."""

    def __init__(self, site: Site) -> None:
        self._names = list(site.channel)
        self._sample_ms = site.gateway.sample_ms
        self._period_ms = site.gateway.period_ms
        self._segments_by_period: dict[int, list[_Segment]] = {}
        self._taken_until_ms = -math.inf
        self._hold_ms = 0
        # The last change of each channel, by position: its slot in ms, its value and its quality.
        self._held: dict[int, tuple[int, float, int]] = {}

    def add(self, log: MeasurementLog, series: Mapping[str, Series]) -> float:
        """Add series by channel name, and return their earliest slot in ms.

        Raise OutOfOrderError if a row belongs to a period that was already taken.
        """
        self._hold_ms = round((log.options.hold_seconds or 0) * 1000)
        groups: dict[int, dict[int, Series]] = {}  # series that share their list of times are added together
        for name, channel_series in series.items():
            if self._hold_ms:
                channel_series = _changes_only(channel_series, log.timing.stops())
            groups.setdefault(id(channel_series.starts), {})[self._names.index(name)] = channel_series
        return min((self._add_group(log, group) for group in groups.values()), default=-math.inf)

    def take(self, until_ms: float) -> Iterator[PeriodFrames]:
        """Yield and remove the periods that end at or before `until_ms`, oldest first."""
        finished = sorted(start for start in self._segments_by_period if start + self._period_ms <= until_ms)
        for start_ms in finished:
            if self._held:  # held values also fill the periods that have no rows
                held_until_ms = max(since_ms + self._hold_ms for since_ms, _, _ in self._held.values())
                for empty_ms in range(
                    int(self._taken_until_ms), min(start_ms, held_until_ms), self._period_ms
                ):
                    yield self._fill_held_values(self._build_frames(empty_ms, []))
            frames = self._build_frames(start_ms, self._segments_by_period.pop(start_ms))
            self._taken_until_ms = start_ms + self._period_ms
            if self._hold_ms:
                frames = self._fill_held_values(frames)
            yield frames

    def _add_group(self, log: MeasurementLog, group: dict[int, Series]) -> float:
        """Store series that share their times, as one segment for each period. Return their earliest slot."""
        first = next(iter(group.values()))
        if not first.starts:
            return math.inf
        step_ms = self._sample_ms
        # Add 0.01 ms, because a float may hold a time such as 0.3 s as slightly less.
        slots = [int(seconds * 1000 + 0.01) // step_ms * step_ms for seconds in first.starts]
        channels = {position: _to_samples(series) for position, series in group.items()}
        rows = first.rows
        if not all(map(lt, slots, slots[1:])):  # the rows are out of order, or some share a slot
            index_by_slot = self._choose_rows(slots, first.starts)
            _report_dropped_rows(log, group, slots, index_by_slot)
            slots = sorted(index_by_slot)
            kept = list(map(index_by_slot.__getitem__, slots))
            rows = list(map(rows.__getitem__, kept))
            channels = {position: _select(samples, kept) for position, samples in channels.items()}
        if slots[0] < self._taken_until_ms:
            raise OutOfOrderError
        begin = 0
        while begin < len(slots):
            start_ms = slots[begin] - slots[begin] % self._period_ms
            end = bisect_left(slots, start_ms + self._period_ms, begin)
            in_period = {
                position: (values[begin:end], qualities[begin:end])
                for position, (values, qualities) in channels.items()
            }
            segment = _Segment(
                array("q", slots[begin:end]), in_period, first.column.source, rows[begin], rows[end - 1]
            )
            self._segments_by_period.setdefault(start_ms, []).append(segment)
            begin = end
        return slots[0]

    def _choose_rows(self, slots: list[int], starts: list[float]) -> dict[int, int]:
        """Return the index of the row that each slot takes: the latest if values are held, else the first."""
        indexes = range(len(slots))
        # In a dict, the last entry for a slot replaces the earlier ones.
        order = sorted(indexes, key=starts.__getitem__) if self._hold_ms else indexes[::-1]
        return dict(zip(map(slots.__getitem__, order), order, strict=True))

    def _build_frames(self, start_ms: int, segments: list[_Segment]) -> PeriodFrames:
        """Join the segments of one period, so that all channels have the same slots."""
        channels = [
            self._join_channel(position, [segment for segment in segments if position in segment.channels])
            for position in range(len(self._names))
        ]
        slots = _union_of_slots([channel_slots for channel_slots, _ in channels if channel_slots])
        gap_quality = _NO_ROW if self._hold_ms else Quality.MISSING
        values, qualities = [], []
        for channel_slots, (channel_values, channel_qualities) in channels:
            if len(channel_slots) < len(slots):
                # A slot without a row gets the index -1, which selects the gap that is appended here.
                channel_values.append(math.nan)
                channel_qualities.append(gap_quality)
                index_by_slot = dict(zip(channel_slots, range(len(channel_slots)), strict=True))
                indexes = [index_by_slot.get(slot, -1) for slot in slots]
                channel_values, channel_qualities = _select((channel_values, channel_qualities), indexes)
            values.append(channel_values)
            qualities.append(channel_qualities)
        if not segments:
            return PeriodFrames(start_ms, slots, values, qualities)
        first = min(segments, key=lambda segment: segment.slots_ms[0])
        last = max(segments, key=lambda segment: segment.slots_ms[-1])
        return PeriodFrames(start_ms, slots, values, qualities, first.source, first.first_row, last.last_row)

    def _join_channel(self, position: int, segments: list[_Segment]) -> tuple["array[int]", _Samples]:
        """Return one channel's slots and samples. Raise InputError if overlapping files disagree."""
        slots, values, qualities = array("q"), array("d"), bytearray()
        if all(earlier.slots_ms[-1] < later.slots_ms[0] for earlier, later in pairwise(segments)):
            for segment in segments:
                slots += segment.slots_ms
                values += segment.channels[position][0]
                qualities += segment.channels[position][1]
            return slots, (values, qualities)
        by_slot: dict[int, tuple[float, int, str]] = {}
        if self._hold_ms:  # the last row of a slot counts
            segments = segments[::-1]
        for segment in segments:
            for slot, value, quality in zip(segment.slots_ms, *segment.channels[position], strict=True):
                kept_value, _, source = by_slot.setdefault(slot, (value, quality, segment.source))
                # One file may end, and the next begin, within the same slot.
                is_file_boundary = slot == segment.slots_ms[0] != segment.slots_ms[-1]
                if (
                    source != segment.source
                    and abs(kept_value - value) > 1e-9 * abs(value)
                    and not is_file_boundary
                ):
                    raise InputError(
                        f"{segment.source}: {self._names[position]} is {value:.10g} at "
                        f"{iso_utc(slot / 1000)}, "
                        f"but {kept_value:.10g} in {source}; replay them apart"
                    )
        slots.extend(sorted(by_slot))
        return slots, (
            array("d", (by_slot[slot][0] for slot in slots)),
            bytearray(by_slot[slot][1] for slot in slots),
        )

    def _fill_held_values(self, frames: PeriodFrames) -> PeriodFrames:
        """Return frames for every slot. A value lasts until the next change, at most for the hold time."""
        slots = range(frames.start_ms, frames.start_ms + self._period_ms, self._sample_ms)
        filled = frames._replace(slots_ms=slots, values=[], qualities=[])
        for position, (logged_values, logged_qualities) in enumerate(
            zip(frames.values, frames.qualities, strict=True)
        ):
            values = array("d", [math.nan]) * len(slots)
            qualities = bytearray([Quality.MISSING]) * len(slots)
            logged = zip(frames.slots_ms, logged_values, logged_qualities, strict=True)
            changes = [change for change in logged if change[2] != _NO_ROW]
            if position in self._held:
                changes.insert(0, self._held[position])
            for (since_ms, value, quality), (until_ms, _, _) in pairwise([*changes, (slots.stop, 0.0, 0)]):
                begin = bisect_left(slots, since_ms)
                end = bisect_left(slots, min(until_ms, since_ms + self._hold_ms))
                values[begin:end] = array("d", [value]) * (end - begin)
                qualities[begin:end] = bytes([quality]) * (end - begin)
                self._held[position] = since_ms, value, quality
            filled.values.append(values)
            filled.qualities.append(qualities)
        return filled


def _union_of_slots(slot_arrays: list["array[int]"]) -> "array[int]":
    if slot_arrays and slot_arrays.count(slot_arrays[0]) == len(slot_arrays):
        return slot_arrays[0]  # usually all channels have the same slots
    return array("q", sorted(set().union(*slot_arrays)))


def _select(samples: _Samples, indexes: list[int]) -> _Samples:
    values, qualities = samples
    return array("d", map(values.__getitem__, indexes)), bytearray(map(qualities.__getitem__, indexes))


def _to_samples(series: Series) -> _Samples:
    """Return a series' values, and the gateway's quality code for each of them."""
    values = array("d", series.values)
    qualities = bytearray(len(values))
    if math.isnan(sum(series.values)):
        qualities = bytearray(map(math.isnan, series.values)).replace(b"\1", bytes([Quality.MISSING]))
    for index, reason in series.reasons.items():
        qualities[index] = _QUALITIES.get(reason, Quality.MISSING)
        if qualities[index] < FIRST_WITHOUT_VALUE:
            values[index] = 0.0  # the quality excludes the sample anyway, and NaN would hide the reason
    return values, qualities


def _changes_only(series: Series, stops: list[float]) -> Series:
    """Prepare a series that was logged on change.

    Empty cells mean "no change", and are removed. A missing value is added at each time when the historian
    stopped, to end the held value.
    """
    kept = [
        index for index, value in enumerate(series.values) if index in series.reasons or not math.isnan(value)
    ]
    reasons = {
        new_index: series.reasons[index] for new_index, index in enumerate(kept) if index in series.reasons
    }
    rows = [series.rows[index] for index in kept] + [series.rows[-1]] * len(stops)
    return Series(
        replace(series.column, row_numbers=rows),
        [series.starts[index] for index in kept] + stops,
        None,
        [series.values[index] for index in kept] + [math.nan] * len(stops),
        reasons,
    )


def _report_dropped_rows(
    log: MeasurementLog, group: dict[int, Series], slots: list[int], index_by_slot: dict[int, int]
) -> None:
    """Count the rows that were dropped because their slot took another row.

    Warn if rows with exactly the same time differ by over 10 %: they may be of different tags, stacks or
    zones.
    """
    if len(index_by_slot) == len(slots):
        return
    log.count_skipped_rows("in a slot that has a row", len(slots) - len(index_by_slot))
    starts = next(iter(group.values())).starts
    repeats = [
        (index_by_slot[slot], index)
        for index, slot in enumerate(slots)
        if index_by_slot[slot] != index and starts[index_by_slot[slot]] == starts[index]
    ]
    for series in group.values():
        for kept, dropped in repeats:
            if abs(series.values[kept] - series.values[dropped]) > 0.1 * abs(series.values[kept]):
                advice = (
                    "If the rows are of different tags, give --tag-column; "
                    "else check --time-column and --timezone"
                )
                log.warn(
                    series.column,
                    "rows of the same time have very different values, and only one counts; "
                    f"see also row {series.rows[kept]}. {advice}",
                    series.rows[dropped],
                )
                break
