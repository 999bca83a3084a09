"""A log's rows put into a gateway's sampling slots, and handed on one period at a time."""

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
_NO_ROW = 255  # in place of a quality
_Samples = tuple["array[float]", bytearray]  # values and their qualities


class OutOfOrderError(Exception):
    """A row belongs to a period that has been handed on."""


class PeriodFrames(NamedTuple):
    """One period's slots that have a row, and for each channel a value and a quality in each."""

    start_ms: int
    slots_ms: Sequence[int]
    values: list["array[float]"]
    qualities: list[bytearray]
    source: str = ""
    first_row: int = 0
    last_row: int = 0


class _Run(NamedTuple):
    """Some channels' samples in ascending slots of one period."""

    slots_ms: "array[int]"
    channels: dict[int, _Samples]  # by position
    source: str
    first_row: int
    last_row: int


class SlotFiller:
    """A slot takes the first row that falls in it. Where values are held, it takes the last."""

    def __init__(self, site: Site) -> None:
        self._names = list(site.channel)
        self._sample_ms, self._period_ms = site.gateway.sample_ms, site.gateway.period_ms
        self._waiting: dict[int, list[_Run]] = {}
        self._taken_ms = -math.inf
        self._hold_ms = 0
        self._held: dict[int, tuple[int, float, int]] = {}  # by position: since when, value and quality

    def add(self, log: MeasurementLog, series: Mapping[str, Series]) -> float:
        """Gives the earliest time among them."""
        self._hold_ms = round((log.options.hold_seconds or 0) * 1000)
        groups: dict[int, dict[int, Series]] = {}
        for name, own in series.items():
            if self._hold_ms:
                own = _changes(own, log.timing.stops())
            groups.setdefault(id(own.starts), {})[self._names.index(name)] = own
        return min((self._add(log, group) for group in groups.values()), default=-math.inf)

    def take(self, until_ms: float) -> Iterator[PeriodFrames]:
        """The periods that end by then."""
        for start_ms in sorted(start for start in self._waiting if start + self._period_ms <= until_ms):
            held_until_ms = max((since + self._hold_ms for since, _, _ in self._held.values()), default=0)
            for empty_ms in (
                range(int(self._taken_ms), min(start_ms, held_until_ms), self._period_ms)
                if self._held
                else ()
            ):
                yield self._with_held(self._frames(empty_ms, []))
            frames = self._frames(start_ms, self._waiting.pop(start_ms))
            self._taken_ms = start_ms + self._period_ms
            yield self._with_held(frames) if self._hold_ms else frames

    def _add(self, log: MeasurementLog, group: dict[int, Series]) -> float:
        first, step = next(iter(group.values())), self._sample_ms
        if not first.starts:
            return math.inf
        # A float holds 0.3 s only to a fraction of a microsecond.
        slots = [int(seconds * 1000 + 0.01) // step * step for seconds in first.starts]
        channels, rows = {position: _samples(own) for position, own in group.items()}, first.rows
        if not all(map(lt, slots, slots[1:])):
            indexes = range(len(slots))
            order = sorted(indexes, key=first.starts.__getitem__) if self._hold_ms else indexes[::-1]
            taken = dict(zip(map(slots.__getitem__, order), order, strict=True))
            _report_others(log, group, slots, taken)
            slots = sorted(taken)
            kept = list(map(taken.__getitem__, slots))
            rows = list(map(rows.__getitem__, kept))
            channels = {
                position: (
                    array("d", map(values.__getitem__, kept)),
                    bytearray(map(qualities.__getitem__, kept)),
                )
                for position, (values, qualities) in channels.items()
            }
        if slots[0] < self._taken_ms:
            raise OutOfOrderError
        begin = 0
        while begin < len(slots):
            start_ms = slots[begin] - slots[begin] % self._period_ms
            end = bisect_left(slots, start_ms + self._period_ms, begin)
            some = {position: (own[0][begin:end], own[1][begin:end]) for position, own in channels.items()}
            run = _Run(array("q", slots[begin:end]), some, first.column.source, rows[begin], rows[end - 1])
            self._waiting.setdefault(start_ms, []).append(run)
            begin = end
        return slots[0]

    def _frames(self, start_ms: int, runs: list[_Run]) -> PeriodFrames:
        by_position = [
            self._joined(p, [run for run in runs if p in run.channels]) for p in range(len(self._names))
        ]
        grids = [own for own, _ in by_position if own]
        slots = (
            grids[0]
            if grids and grids.count(grids[0]) == len(grids)
            else array("q", sorted(set().union(*grids)))
        )
        values, qualities = [], []
        for own_slots, (own_values, own_qualities) in by_position:
            if len(own_slots) < len(slots):
                places = dict(zip(own_slots, range(len(own_slots)), strict=True))
                indexes = [places.get(slot, -1) for slot in slots]
                own_values.append(math.nan)
                own_qualities.append(_NO_ROW if self._hold_ms else Quality.MISSING)
                own_values = array("d", map(own_values.__getitem__, indexes))
                own_qualities = bytearray(map(own_qualities.__getitem__, indexes))
            values.append(own_values)
            qualities.append(own_qualities)
        if not runs:
            return PeriodFrames(start_ms, slots, values, qualities)
        first, last = min(runs, key=lambda run: run.slots_ms[0]), max(runs, key=lambda run: run.slots_ms[-1])
        return PeriodFrames(start_ms, slots, values, qualities, first.source, first.first_row, last.last_row)

    def _joined(self, position: int, runs: list[_Run]) -> tuple["array[int]", _Samples]:
        slots, values, qualities = array("q"), array("d"), bytearray()
        if all(earlier.slots_ms[-1] < later.slots_ms[0] for earlier, later in pairwise(runs)):
            for run in runs:
                slots += run.slots_ms
                values += run.channels[position][0]
                qualities += run.channels[position][1]
            return slots, (values, qualities)
        taken: dict[int, tuple[float, int, str]] = {}
        for run in runs[::-1] if self._hold_ms else runs:
            for slot, value, quality in zip(run.slots_ms, *run.channels[position], strict=True):
                known, _, source = taken.setdefault(slot, (value, quality, run.source))
                is_seam = slot == run.slots_ms[0] != run.slots_ms[-1]  # a file may end within a slot
                if source != run.source and abs(known - value) > 1e-9 * abs(value) and not is_seam:
                    raise InputError(
                        f"{run.source}: {self._names[position]} is {value:.10g} at {iso_utc(slot / 1000)}, "
                        f"but {known:.10g} in {source}; replay them apart"
                    )
        slots.extend(sorted(taken))
        return slots, (
            array("d", (taken[slot][0] for slot in slots)),
            bytearray(taken[slot][1] for slot in slots),
        )

    def _with_held(self, frames: PeriodFrames) -> PeriodFrames:
        slots = range(frames.start_ms, frames.start_ms + self._period_ms, self._sample_ms)
        held = frames._replace(slots_ms=slots, values=[], qualities=[])
        for position, (own_values, own_qualities) in enumerate(
            zip(frames.values, frames.qualities, strict=True)
        ):
            values, qualities = array("d", [math.nan]) * len(slots), bytearray([Quality.MISSING]) * len(slots)
            changes = [
                own
                for own in zip(frames.slots_ms, own_values, own_qualities, strict=True)
                if own[2] != _NO_ROW
            ]
            changes = [self._held[position], *changes] if position in self._held else changes
            for (since, value, quality), (until, _, _) in pairwise([*changes, (slots.stop, 0.0, 0)]):
                begin, end = bisect_left(slots, since), bisect_left(slots, min(until, since + self._hold_ms))
                values[begin:end] = array("d", [value]) * (end - begin)
                qualities[begin:end] = bytes([quality]) * (end - begin)
                self._held[position] = since, value, quality
            held.values.append(values)
            held.qualities.append(qualities)
        return held


def _samples(series: Series) -> _Samples:
    values = array("d", series.values)
    qualities = bytearray(len(values))
    if math.isnan(sum(series.values)):
        qualities = bytearray(map(math.isnan, series.values)).replace(b"\1", bytes([Quality.MISSING]))
    for index, reason in series.reasons.items():
        qualities[index] = _QUALITIES.get(reason, Quality.MISSING)
        if qualities[index] < FIRST_WITHOUT_VALUE:
            values[index] = 0.0  # it is left out anyway, and NaN would hide the reason
    return values, qualities


def _changes(series: Series, stops: list[float]) -> Series:
    """Without the empty cells, which then mean "no change", and with no value from each stop of the historian."""
    kept = [
        index for index, value in enumerate(series.values) if index in series.reasons or not math.isnan(value)
    ]
    reasons = {place: series.reasons[index] for place, index in enumerate(kept) if index in series.reasons}
    rows = [series.rows[index] for index in kept] + [series.rows[-1]] * len(stops)
    return Series(
        replace(series.column, row_numbers=rows),
        [series.starts[index] for index in kept] + stops,
        None,
        [series.values[index] for index in kept] + [math.nan] * len(stops),
        reasons,
    )


def _report_others(
    log: MeasurementLog, group: dict[int, Series], slots: list[int], taken: dict[int, int]
) -> None:
    """Rows of the very same time with other values may be of another tag, stack or zone."""
    if len(taken) == len(slots):
        return
    log.pass_over("in a slot that has a row", len(slots) - len(taken))
    starts = next(iter(group.values())).starts
    repeats = [
        (taken[slot], i)
        for i, slot in enumerate(slots)
        if taken[slot] != i and starts[taken[slot]] == starts[i]
    ]
    for series in group.values():
        for kept, other in repeats:
            if abs(series.values[kept] - series.values[other]) > 0.1 * abs(series.values[kept]):
                advice = "If the rows are of different tags, give --tag-column; else check --time-column and --timezone"
                log.warn(
                    series.column,
                    "rows of the same time have very different values, and only one counts; "
                    f"see also row {series.rows[kept]}. {advice}",
                    series.rows[other],
                )
                break
