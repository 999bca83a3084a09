"""Applies changes to the samples in a record's raw block, and averages the samples again."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from central.collecting.contents import ChannelContent, HourlyContent, SampleSubset
from central.hours.flags import INVALIDATED, OUT_OF_CONTROL_REASON
from central.hours.reprocessing.changes import Change, Changes
from central.plant.names import Floats, Integers, Mask
from central.recalculation.record_values import mean_of
from central.recalculation.samples import QUALITIES, Samples, samples_of
from central.recalculation.site import Site, SiteCache
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, Adjustment, ChannelTrace

# The quality code for each reason to invalidate a sample. No gateway uses 92 or 96.
_QUALITY_OF_REASON = {"": 0, OUT_OF_CONTROL_REASON: 92, INVALIDATED: 96}
_REASON_OF_QUALITY = QUALITIES | {
    CAPPED_LOW: "under_range",
    CAPPED_HIGH: "over_range",
    92: OUT_OF_CONTROL_REASON,
    96: INVALIDATED,
}


class RecalculatedPeriod(NamedTuple):
    """The result of averaging a period again from its samples."""

    operating: float  # the share of the period in which the plant ran
    channels: dict[str, ChannelContent]
    samples: dict[str, Floats]  # by channel; NaN where a sample is invalid or the plant was stopped


def recalculate_from_samples(
    record: HourlyContent,
    block: bytes,
    sites: SiteCache,
    rules: int,
    changes: Changes,
    channels: Collection[str],
    lifted: str | None = None,
) -> RecalculatedPeriod | None:
    """Apply changes to a raw block's samples, and average `channels` under that version of the `rules`.

    Return None if the block cannot be read, as when the settings of some frames have not arrived.
    `lifted` names a mode of the gateway that is to be disregarded.
    """
    changes_by_identity = {
        record.channels[name].id or name: changes[name] for name in changes if name in record.channels
    }

    def adjust(site: Site, name: str, times_ms: Integers) -> Adjustment | None:
        if channel_changes := changes_by_identity.get(site.ids[name]):
            return _adjustment(channel_changes, times_ms)
        return None

    try:
        samples = samples_of(record.block_context, block, sites, rules, adjust, lifted)
        traces = {name: samples.adjusted[name] for name in channels}
    except (ValueError, KeyError):
        return None
    expected = samples.slots - int(samples.stopped.sum())
    contents = {}
    values = {}
    for name, trace in traces.items():
        valid = (trace.qualities < CAPPED_LOW) & ~samples.stopped
        contents[name] = _channel_content(record.channels[name], trace, valid, samples, expected)
        values[name] = np.where(valid, trace.values, np.nan)
    operating = expected / samples.slots if samples.slots else 1.0
    return RecalculatedPeriod(operating, contents, values)


def _adjustment(changes: list[Change], times_ms: Integers) -> Adjustment:
    """Combine a channel's changes into one factor, offset and quality for each sample."""
    count = len(times_ms)
    factor = np.ones(count)
    offset = np.zeros(count)
    quality = np.zeros(count, np.uint8)
    for change in changes:
        rows = (times_ms >= change.start_ms) & (times_ms < change.end_ms)
        factor[rows] *= change.factor
        offset[rows] = offset[rows] * change.factor + change.offset
        quality[rows] = np.maximum(quality[rows], _QUALITY_OF_REASON[change.lost])
    return Adjustment(factor, offset, quality)


@np.errstate(all="ignore")
def _channel_content(
    sealed: ChannelContent, trace: ChannelTrace, valid: Mask, samples: Samples, expected: int
) -> ChannelContent:
    """Return a channel's mean, counts and other values for the record, calculated from its samples.

    `valid` marks the valid samples of the running plant, and `expected` is how many samples were due then.
    """
    running = _subset_means(trace, ~samples.stopped, valid)
    values = trace.values[valid]
    content = ChannelContent(
        sealed.unit, running.mean, running.count, expected, {}, sealed.basis, id=sealed.id
    )
    content.at_least, content.at_least_count = running.at_least, running.at_least_count
    if running.mean is not None:
        content.min, content.max = float(values.min()), float(values.max())
        content.sd = math.sqrt(np.square(values - running.mean).sum() / max(len(values) - 1, 1))
    invalid = trace.qualities[~samples.stopped & ~valid]
    if len(invalid):
        for quality, count in zip(*np.unique(invalid, return_counts=True), strict=True):
            reason = _REASON_OF_QUALITY.get(int(quality), "unknown")
            content.excluded[reason] = content.excluded.get(reason, 0) + int(count)
    if missing := expected - running.count - len(invalid):
        content.excluded["missing"] = content.excluded.get("missing", 0) + missing
    if samples.stopped.any():
        # During a stop, a sample that is capped at the lower end of the range is valid: the meter is idle.
        stopped = _subset_means(trace, samples.stopped, samples.stopped & (trace.qualities < CAPPED_HIGH))
        content.stopped = stopped if stopped.count or stopped.at_least_count else None
    return content


def _subset_means(trace: ChannelTrace, rows: Mask, valid: Mask) -> SampleSubset:
    """Return the mean of the `valid` samples, and the lower bound of the mean of `rows` if there is one."""
    subset = SampleSubset(mean_of(trace.values[valid]), int(valid.sum()))
    bounded = rows & ~np.isnan(trace.bounds)
    if bounded.any():
        counted = bounded | (rows & (trace.qualities < EXCLUDED))
        lower_bounds = np.where(bounded, trace.bounds, trace.values)[counted]
        subset.at_least, subset.at_least_count = mean_of(lower_bounds), len(lower_bounds)
    return subset
