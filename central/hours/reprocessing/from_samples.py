"""Applies changes to a period's samples, and averages them again."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from central.collecting.contents import ChannelFigures, Hourly, Part
from central.hours.flags import INVALIDATED, LOST_TO_CHECK
from central.hours.reprocessing.changes import Changes
from central.plant.names import Floats, Integers, Mask
from central.recount.figures import mean_of
from central.recount.samples import QUALITIES, Samples, samples_of
from central.recount.site import Site, Sites
from central.recount.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, Adjustment, Trace

_LOST = {"": 0, LOST_TO_CHECK: 92, INVALIDATED: 96}  # qualities that no gateway gives
_WHY = QUALITIES | {CAPPED_LOW: "under_range", CAPPED_HIGH: "over_range", 92: LOST_TO_CHECK, 96: INVALIDATED}


class Reworked(NamedTuple):
    operating: float
    channels: dict[str, ChannelFigures]
    samples: dict[str, Floats]  # NaN where one is not good, or the plant was stopped


def rework(
    record: Hourly, block: bytes, sites: Sites, rules: int, changes: Changes, channels: Collection[str]
) -> Reworked | None:
    """None if the block cannot be read, as when the settings of some frames have not come."""
    by_identity = {
        record.channels[name].id or name: own for name, own in changes.items() if name in record.channels
    }

    def adjust(site: Site, name: str, times_ms: Integers) -> Adjustment | None:
        if not (own := by_identity.get(site.ids[name])):
            return None
        factor, offset, quality = (
            np.ones(len(times_ms)),
            np.zeros(len(times_ms)),
            np.zeros(len(times_ms), np.uint8),
        )
        for change in own:
            rows = (times_ms >= change.start_ms) & (times_ms < change.end_ms)
            factor[rows] *= change.factor
            offset[rows] = offset[rows] * change.factor + change.offset
            quality[rows] = np.maximum(quality[rows], _LOST[change.lost])
        return Adjustment(factor, offset, quality)

    try:
        samples = samples_of(record.place, block, sites, rules, adjust)
        traces = {name: samples.adjusted[name] for name in channels}
    except (ValueError, KeyError):
        return None
    expected = samples.slots - int(samples.stopped.sum())
    good = {name: (trace.qualities < CAPPED_LOW) & ~samples.stopped for name, trace in traces.items()}
    return Reworked(
        expected / samples.slots if samples.slots else 1.0,
        {
            name: _figures(record.channels[name], own, good[name], samples, expected)
            for name, own in traces.items()
        },
        {name: np.where(good[name], trace.values, np.nan) for name, trace in traces.items()},
    )


@np.errstate(all="ignore")
def _figures(
    sealed: ChannelFigures, trace: Trace, good: Mask, samples: Samples, expected: int
) -> ChannelFigures:
    running, values = _part(trace, ~samples.stopped, good), trace.values[good]
    figures = ChannelFigures(
        sealed.unit, running.mean, running.count, expected, {}, sealed.basis, id=sealed.id
    )
    figures.at_least, figures.at_least_count = running.at_least, running.at_least_count
    if running.mean is not None:
        figures.min, figures.max = float(values.min()), float(values.max())
        figures.sd = math.sqrt(np.square(values - running.mean).sum() / max(len(values) - 1, 1))
    lost = trace.qualities[~samples.stopped & ~good]
    for quality, count in zip(*np.unique(lost, return_counts=True), strict=True) if len(lost) else ():
        why = _WHY.get(int(quality), "unknown")
        figures.excluded[why] = figures.excluded.get(why, 0) + int(count)
    if missing := expected - running.count - len(lost):
        figures.excluded["missing"] = figures.excluded.get("missing", 0) + missing
    if samples.stopped.any():  # a meter that is capped at its lower end then only idles
        stopped = _part(trace, samples.stopped, samples.stopped & (trace.qualities < CAPPED_HIGH))
        figures.stopped = stopped if stopped.count or stopped.at_least_count else None
    return figures


def _part(trace: Trace, rows: Mask, good: Mask) -> Part:
    part = Part(mean_of(trace.values[good]), int(good.sum()))
    if (bounded := rows & ~np.isnan(trace.bounds)).any():
        floors = np.where(bounded, trace.bounds, trace.values)[
            bounded | (rows & (trace.qualities < EXCLUDED))
        ]
        part.at_least, part.at_least_count = mean_of(floors), len(floors)
    return part
