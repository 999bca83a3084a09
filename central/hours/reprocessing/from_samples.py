"""Applies changes to a period's samples, and averages them again."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from central.collecting.contents import ChannelContent, HourlyContent, SampleSubset
from central.hours.flags import INVALIDATED, LOST_TO_CHECK
from central.hours.reprocessing.changes import Change, Changes
from central.plant.names import Floats, Integers, Mask
from central.recalculation.record_values import mean_of
from central.recalculation.samples import QUALITIES, Samples, samples_of
from central.recalculation.site import Site, SiteCache
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, Adjustment, ChannelTrace

# The quality code for each reason to invalidate a sample. No gateway uses 92 or 96.
_QUALITY_OF_REASON = {"": 0, LOST_TO_CHECK: 92, INVALIDATED: 96}
_REASON_OF_QUALITY = QUALITIES | {
    CAPPED_LOW: "under_range",
    CAPPED_HIGH: "over_range",
    92: LOST_TO_CHECK,
    96: INVALIDATED,
}


class RecalculatedPeriod(NamedTuple):
    """A period as it was averaged again from its samples."""

    operating: float  # the share of the period
    channels: dict[str, ChannelContent]
    samples: dict[str, Floats]  # NaN where one is not good, or the plant was stopped


def rework(
    record: HourlyContent,
    block: bytes,
    sites: SiteCache,
    rules: int,
    changes: Changes,
    channels: Collection[str],
) -> RecalculatedPeriod | None:
    """Apply changes to a raw block's samples, and average `channels` under that version of the `rules`.

    Return None if the block cannot be read, as when the settings of some frames have not arrived.
    """
    by_identity = {
        record.channels[name].id or name: changes[name] for name in changes if name in record.channels
    }

    def adjust(site: Site, name: str, times_ms: Integers) -> Adjustment | None:
        if channel_changes := by_identity.get(site.ids[name]):
            return _adjustment(channel_changes, times_ms)
        return None

    try:
        samples = samples_of(record.place, block, sites, rules, adjust)
        traces = {name: samples.adjusted[name] for name in channels}
    except (ValueError, KeyError):
        return None
    expected = samples.slots - int(samples.stopped.sum())
    figures, values = {}, {}
    for name, trace in traces.items():
        good = (trace.qualities < CAPPED_LOW) & ~samples.stopped
        figures[name] = _figures(record.channels[name], trace, good, samples, expected)
        values[name] = np.where(good, trace.values, np.nan)
    return RecalculatedPeriod(expected / samples.slots if samples.slots else 1.0, figures, values)


def _adjustment(changes: list[Change], times_ms: Integers) -> Adjustment:
    """Combine a channel's changes into one factor, offset and quality for each sample."""
    count = len(times_ms)
    factor, offset, quality = np.ones(count), np.zeros(count), np.zeros(count, np.uint8)
    for change in changes:
        rows = (times_ms >= change.start_ms) & (times_ms < change.end_ms)
        factor[rows] *= change.factor
        offset[rows] = offset[rows] * change.factor + change.offset
        quality[rows] = np.maximum(quality[rows], _QUALITY_OF_REASON[change.lost])
    return Adjustment(factor, offset, quality)


@np.errstate(all="ignore")
def _figures(
    sealed: ChannelContent, trace: ChannelTrace, good: Mask, samples: Samples, expected: int
) -> ChannelContent:
    running, values = _part(trace, ~samples.stopped, good), trace.values[good]
    figures = ChannelContent(
        sealed.unit, running.mean, running.count, expected, {}, sealed.basis, id=sealed.id
    )
    figures.at_least, figures.at_least_count = running.at_least, running.at_least_count
    if running.mean is not None:
        figures.min, figures.max = float(values.min()), float(values.max())
        figures.sd = math.sqrt(np.square(values - running.mean).sum() / max(len(values) - 1, 1))
    invalid = trace.qualities[~samples.stopped & ~good]
    if len(invalid):
        for quality, count in zip(*np.unique(invalid, return_counts=True), strict=True):
            why = _REASON_OF_QUALITY.get(int(quality), "unknown")
            figures.excluded[why] = figures.excluded.get(why, 0) + int(count)
    if missing := expected - running.count - len(invalid):
        figures.excluded["missing"] = figures.excluded.get("missing", 0) + missing
    if samples.stopped.any():  # a meter that is capped at its lower end then only idles
        stopped = _part(trace, samples.stopped, samples.stopped & (trace.qualities < CAPPED_HIGH))
        figures.stopped = stopped if stopped.count or stopped.at_least_count else None
    return figures


def _part(trace: ChannelTrace, rows: Mask, good: Mask) -> SampleSubset:
    part = SampleSubset(mean_of(trace.values[good]), int(good.sum()))
    if (bounded := rows & ~np.isnan(trace.bounds)).any():
        counted = bounded | (rows & (trace.qualities < EXCLUDED))
        floors = np.where(bounded, trace.bounds, trace.values)[counted]
        part.at_least, part.at_least_count = mean_of(floors), len(floors)
    return part
