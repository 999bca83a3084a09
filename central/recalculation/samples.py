"""A period's samples, from its record and its block."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array, runs_of
from central.recalculation.site import Json, Site
from central.recalculation.traces import (
    CAPPED_LOW,
    EXCLUDED,
    Adjust,
    Adjustment,
    ChannelTrace,
    top_of,
    traces_of,
)

NEWEST_RULES = 2
_SETTINGS_CHANGED, _DECLARED_SHUTDOWN = 88, 128
SIGNALS = ("abatement_bypass", "start_up", "shut_down")
QUALITIES = {
    0: "good", 4: "maintenance_required", 8: "capped_low", 9: "capped_high", 32: "under_range", 33: "over_range",
    40: "frozen", 42: "implausible", 44: "reset", 48: "calibrating", 50: "device_maintenance", 56: "loop_failure",
    58: "device_failure", 64: "other_stream", 68: "maintenance", 72: "purge", 76: "check", 80: "switch_failed",
    84: "clock", 88: "settings_changed", 128: "not_a_number", 130: "no_value", 132: "missing", 136: "overrun",
    140: "refused", 144: "bad_frame", 146: "second_master", 148: "timeout", 152: "no_port",
}  # fmt: skip


class Samples(NamedTuple):
    """Arrays have one item for each frame in the period. The channels are those of the last settings."""

    config: str
    slots: int
    settings_changed: bool
    times_ms: Array
    flags: Array
    stopped: Array
    signals: dict[str, Array]
    plain: dict[str, ChannelTrace]
    adjusted: dict[str, ChannelTrace]


def milliseconds(text: str) -> int:
    return round(datetime.fromisoformat(text).timestamp() * 1000)


@np.errstate(all="ignore")
def samples_of(
    record: Json,
    block: bytes,
    sites: Mapping[str, Site],
    rules: int | None = None,
    adjust: Adjust | None = None,
) -> Samples:
    """By default as the record was sealed: by its own rules, and with its own calibration functions."""
    start_ms, end_ms = milliseconds(record["start"]), milliseconds(record["end"])
    rules = rules or record.get("rules", 1)
    if rules not in range(1, NEWEST_RULES + 1):
        raise ValueError(f"it was sealed by averaging rules {rules}, which are not known here")
    runs = list(runs_of(block, sites))
    config = runs[-1].config if runs else record["config"]
    last = sites[config]
    times_ms = np.concatenate([np.zeros(0, np.int64), *(run.times_ms for run in runs)])
    lead = int(np.searchsorted(times_ms, start_ms))
    if (
        (np.diff(times_ms[lead:]) <= 0).any()
        or (times_ms[:lead] >= start_ms).any()
        or (times_ms >= end_ms).any()
    ):
        raise ValueError("a frame is outside its period or out of order")
    count, edges_ms, grids_ms = len(times_ms) - lead, [start_ms], [_sample_ms(last)]
    flags, stopped = np.zeros(count, np.uint8), np.zeros(count, bool)
    signals = {name: np.zeros(count, bool) for name in SIGNALS}
    passes: list[dict[str, ChannelTrace]] = [{}, {}]
    for run in (run for run in runs if run.times_ms[-1] >= start_ms):
        site, own = sites[run.config], slice(int(np.searchsorted(run.times_ms, start_ms)), None)
        rows = slice(*np.searchsorted(times_ms[lead:], [run.times_ms[0], run.times_ms[-1] + 1]))
        edges_ms.append(int(run.times_ms[0]) if rows.start else start_ms)
        grids_ms.append(_sample_ms(site))
        both = traces_of(run, site, start_ms, rules, adjust or _as_sealed(record, last))
        flags[rows], stopped[rows] = run.flags[own], _stopped(site, both[0], run.flags, rules)[own]
        for name, signal in site.table.get("signals", {}).items():
            values, qualities, _, _ = both[0][signal["channel"]]
            signals[name][rows] = ((qualities < EXCLUDED) & ((values > signal["above"]) != signal["invert"]))[
                own
            ]
        for name, then in _same_channels(last, site, rules).items():
            for joined, traces in zip(passes, both, strict=True):
                if rows.stop - rows.start == count:
                    joined[name] = (
                        ChannelTrace(*(array[own] for array in traces[then])) if own.start else traces[then]
                    )
                    continue
                for whole, array in zip(joined.setdefault(name, _blank(count)), traces[then], strict=True):
                    whole[rows] = array[own]
    spans = zip(edges_ms, [*edges_ms[1:], end_ms], grids_ms, strict=True)
    slots = sum((until - 1) // grid - (since - 1) // grid for since, until, grid in spans)
    plain, adjusted = (
        {name: joined.get(name) or _blank(count) for name in last.channels} for joined in passes
    )
    return Samples(
        config, slots, len(edges_ms) > 2, times_ms[lead:], flags, stopped, signals, plain, adjusted
    )


def _sample_ms(site: Site) -> int:
    return round(float(site.table["gateway"]["sample_seconds"]) * 1000)


def _blank(count: int) -> ChannelTrace:
    qualities = np.full(count, _SETTINGS_CHANGED, np.uint8)
    return ChannelTrace(np.full(count, np.nan), qualities, np.full(count, np.nan), np.zeros(count, bool))


def _same_channels(last: Site, site: Site, rules: int) -> dict[str, str]:
    """The last settings' names, and what the same channels are called in `site`."""
    if site is last:
        return {name: name for name in last.channels}
    pairs = ((name, then) for name in last.channels for then in site.channels)
    return {name: then for name, then in pairs if last.sameness(name, rules) == site.sameness(then, rules)}


def _as_sealed(record: Json, last: Site) -> Adjust:
    functions = {
        last.ids[name]: Adjustment(f["b"], f["a"]) for name, f in record.get("calibrations", {}).items()
    }
    return lambda site, name, times_ms: functions.get(site.ids[name])


def _stopped(site: Site, traces: dict[str, ChannelTrace], flags: Array, rules: int) -> Array:
    """No witness says running, and one says stopped or a shutdown is declared."""
    running, stopped = np.zeros(len(flags), bool), (flags & _DECLARED_SHUTDOWN) > 0
    rule = site.table.get("operating")
    for name, above in ({rule["channel"]: rule["above"]} | rule.get("also", {}) if rule else {}).items():
        values, qualities, bounds, _ = traces[name]
        is_low = (qualities < EXCLUDED) & (values <= above)
        running |= ~is_low & ((qualities < EXCLUDED) | (bounds > above))
        if rules > 1:
            is_low &= qualities < CAPPED_LOW
            if top_of(site.channels[name]) == np.inf:  # far below zero is a fault of the meter
                is_low &= values > min(above, 0) - max(abs(above), 1)
        stopped |= is_low
    return np.asarray(stopped & ~running)
