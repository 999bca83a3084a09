"""Produces all the samples of one period from its record and its raw block.

The settings can change within a period, so each group of frames is evaluated under its own settings and the
results are joined. A block may begin with lead frames from before the period. They only give the totalisers
an earlier reading, and are not samples of the period.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array, FrameGroup, frame_groups_of
from central.recalculation.site import Json, Site
from central.recalculation.traces import (
    CAPPED_LOW,
    EXCLUDED,
    Adjust,
    Adjustment,
    ChannelTrace,
    top_of_range,
    traces_of,
)

NEWEST_RULES = 2  # the highest version of the averaging rules that this code knows
_MAINTENANCE, _SETTINGS_CHANGED = 68, 88  # qualities
_DECLARED_SHUTDOWN = 128  # a bit of a frame's flags
SIGNALS = ("abatement_bypass", "start_up", "shut_down")
# The name of each quality code. A higher code is a worse quality.
QUALITIES = {
    0: "good", 4: "maintenance_required", 8: "capped_low", 9: "capped_high", 32: "under_range",
    33: "over_range", 40: "frozen", 42: "implausible", 44: "reset", 48: "calibrating",
    50: "device_maintenance", 56: "loop_failure", 58: "device_failure", 64: "other_stream", 68: "maintenance",
    72: "purge", 76: "check", 80: "switch_failed", 84: "clock", 88: "settings_changed", 128: "not_a_number",
    130: "no_value", 132: "missing", 136: "overrun", 140: "refused", 144: "bad_frame", 146: "second_master",
    148: "timeout", 152: "no_port",
}  # fmt: skip


class Samples(NamedTuple):
    """The samples of one period. Each array has one item for each frame in the period.

    The channels are those of the last settings in the period.
    """

    config: str  # the digest of the last settings
    slots: int  # the number of frames that the period should have
    settings_changed: bool
    times_ms: Array
    flags: Array
    stopped: Array  # whether the plant was stopped
    signals: dict[str, Array]  # whether each of SIGNALS was on
    plain: dict[str, ChannelTrace]  # as measured
    adjusted: dict[str, ChannelTrace]  # after calibration functions and corrections


def milliseconds(text: str) -> int:
    """Convert an ISO 8601 time to milliseconds since 1970."""
    return round(datetime.fromisoformat(text).timestamp() * 1000)


@np.errstate(all="ignore")
def samples_of(
    record: Json,
    block: bytes,
    sites: Mapping[str, Site],
    rules: int | None = None,
    adjust: Adjust | None = None,
    lifted: str | None = None,
) -> Samples:
    """Return the samples of a record's period.

    By default they are evaluated as when the record was sealed: by its version of the averaging rules, and
    with its calibration functions. `rules` replaces the version, and `adjust` replaces the functions.
    `lifted` is "maintenance" or "declared_shutdown", and gives the samples as if that mode had not been set.
    """
    start_ms, end_ms = milliseconds(record["start"]), milliseconds(record["end"])
    rules = rules or record.get("rules", 1)
    if rules not in range(1, NEWEST_RULES + 1):
        raise ValueError(f"it was sealed by averaging rules {rules}, which this version does not know")
    groups = [_without_mode(group, lifted) for group in frame_groups_of(block, sites)]
    config = groups[-1].config if groups else record["config"]
    last_site = sites[config]
    times_ms = _times_in_period(groups, start_ms, end_ms)
    count = len(times_ms)

    flags = np.zeros(count, np.uint8)
    stopped = np.zeros(count, bool)
    signals = {name: np.zeros(count, bool) for name in SIGNALS}
    plain: dict[str, ChannelTrace] = {}
    adjusted: dict[str, ChannelTrace] = {}
    # When each sampling interval came into use. The first item only matters in a period without frames.
    interval_starts_ms = [start_ms]
    intervals_ms = [_sample_interval_ms(last_site)]
    for group in groups:
        if group.times_ms[-1] < start_ms:
            continue
        site = sites[group.config]
        # `in_period` selects the group's frames after the lead. `rows` is their position in the period.
        in_period = slice(int(np.searchsorted(group.times_ms, start_ms)), None)
        rows = slice(*np.searchsorted(times_ms, [group.times_ms[0], group.times_ms[-1] + 1]))
        interval_starts_ms.append(int(group.times_ms[0]) if rows.start else start_ms)
        intervals_ms.append(_sample_interval_ms(site))
        group_plain, group_adjusted = traces_of(
            group, site, start_ms, rules, adjust or _sealed_calibrations(record, last_site)
        )
        flags[rows] = group.flags[in_period]
        stopped[rows] = _is_plant_stopped(site, group_plain, group.flags, rules)[in_period]
        for name, signal in site.table.get("signals", {}).items():
            values, qualities, _, _ = group_plain[signal["channel"]]
            is_on = (qualities < EXCLUDED) & ((values > signal["above"]) != signal["invert"])
            signals[name][rows] = is_on[in_period]
        names = _same_channels(last_site, site, rules)
        _insert_traces(plain, group_plain, names, in_period, rows, count)
        _insert_traces(adjusted, group_adjusted, names, in_period, rows, count)

    slots = _count_slots(interval_starts_ms, intervals_ms, end_ms)
    settings_changed = len(interval_starts_ms) > 2
    plain = {name: plain.get(name) or _blank_trace(count) for name in last_site.channels}
    adjusted = {name: adjusted.get(name) or _blank_trace(count) for name in last_site.channels}
    return Samples(config, slots, settings_changed, times_ms, flags, stopped, signals, plain, adjusted)


def _without_mode(group: FrameGroup, mode: str | None) -> FrameGroup:
    if mode == "maintenance":
        return group._replace(qualities=group.qualities * (group.qualities != _MAINTENANCE))
    if mode == "declared_shutdown":
        return group._replace(flags=group.flags & ~np.uint8(_DECLARED_SHUTDOWN))
    return group


def _times_in_period(groups: list[FrameGroup], start_ms: int, end_ms: int) -> Array:
    """Return the times of the frames after the lead. Raise ValueError if a frame is misplaced."""
    times_ms = np.concatenate([np.zeros(0, np.int64), *(group.times_ms for group in groups)])
    lead_count = int(np.searchsorted(times_ms, start_ms))
    if (
        (np.diff(times_ms[lead_count:]) <= 0).any()
        or (times_ms[:lead_count] >= start_ms).any()
        or (times_ms >= end_ms).any()
    ):
        raise ValueError("a frame is outside its period or out of order")
    return times_ms[lead_count:]


def _insert_traces(
    period_traces: dict[str, ChannelTrace],
    group_traces: dict[str, ChannelTrace],
    names: dict[str, str],
    in_period: slice,
    rows: slice,
    count: int,
) -> None:
    """Copy the part `in_period` of a group's traces to `rows` of the period's traces, of length `count`.

    `names` maps each channel's name in the period to its name in the group.
    """
    fills_period = rows.stop - rows.start == count
    for name, name_in_group in names.items():
        trace = group_traces[name_in_group]
        if not fills_period:
            period_trace = period_traces.setdefault(name, _blank_trace(count))
            for period_array, group_array in zip(period_trace, trace, strict=True):
                period_array[rows] = group_array[in_period]
        elif in_period.start:
            period_traces[name] = ChannelTrace(*(array[in_period] for array in trace))
        else:
            period_traces[name] = trace


def _count_slots(interval_starts_ms: list[int], intervals_ms: list[int], end_ms: int) -> int:
    """Return how many frames were due: the multiples of each sampling interval while it was in use."""
    parts = zip(interval_starts_ms, [*interval_starts_ms[1:], end_ms], intervals_ms, strict=True)
    return sum((until - 1) // interval - (since - 1) // interval for since, until, interval in parts)


def _sample_interval_ms(site: Site) -> int:
    return round(float(site.table["gateway"]["sample_seconds"]) * 1000)


def _blank_trace(count: int) -> ChannelTrace:
    """Return a trace in which every sample is excluded because the settings changed."""
    qualities = np.full(count, _SETTINGS_CHANGED, np.uint8)
    return ChannelTrace(np.full(count, np.nan), qualities, np.full(count, np.nan), np.zeros(count, bool))


def _same_channels(last_site: Site, site: Site, rules: int) -> dict[str, str]:
    """Map each channel's name in the last settings to the name of the same channel in `site`."""
    if site is last_site:
        return {name: name for name in last_site.channels}
    names = {}
    for name in last_site.channels:
        for earlier_name in site.channels:
            if last_site.continuity_key(name, rules) == site.continuity_key(earlier_name, rules):
                names[name] = earlier_name
    return names


def _sealed_calibrations(record: Json, last_site: Site) -> Adjust:
    """Return an `Adjust` function that applies the calibration functions stated in the record."""
    by_identity = {
        last_site.ids[name]: Adjustment(function["b"], function["a"])
        for name, function in record.get("calibrations", {}).items()
    }
    return lambda site, name, times_ms: by_identity.get(site.ids[name])


def _is_plant_stopped(site: Site, traces: dict[str, ChannelTrace], flags: Array, rules: int) -> Array:
    """Return for each frame whether the plant was stopped.

    The plant is stopped if an operating signal shows it stopped or a shutdown is declared, and no operating
    signal shows it running.
    """
    running = np.zeros(len(flags), bool)
    stopped = (flags & _DECLARED_SHUTDOWN) > 0
    thresholds = {}
    if operating := site.table.get("operating"):
        thresholds = {operating["channel"]: operating["above"]} | operating.get("also", {})
    for name, threshold in thresholds.items():
        values, qualities, bounds, _ = traces[name]
        is_low = (qualities < EXCLUDED) & (values <= threshold)
        running |= ~is_low & ((qualities < EXCLUDED) | (bounds > threshold))
        if rules > 1:
            is_low &= qualities < CAPPED_LOW
            if top_of_range(site.channels[name]) == np.inf:
                # The channel has no range, so a value far below zero is taken as a fault of the meter.
                is_low &= values > min(threshold, 0) - max(abs(threshold), 1)
        stopped |= is_low
    return np.asarray(stopped & ~running)
