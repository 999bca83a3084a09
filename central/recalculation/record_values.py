"""A record's figures from its samples, and where a signed record differs from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.samples import QUALITIES, Samples, samples_of
from central.recalculation.site import Json, Site
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, ChannelTrace

_FLAGS = ("clock_unsynced", "clock_doubtful", "clock_step", "qal3_out_of_control", "check_overdue")
_FLAG_BITS = (*_FLAGS, "maintenance", "qal2_due", "declared_shutdown")
_CAPPED = {CAPPED_LOW: "under_range", CAPPED_HIGH: "over_range"}
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
TOLERANCE = 1e-9  # of a channel's largest sample: sums in another order differ in their last digits


def difference_from_block(record: Json, block: bytes, sites: Mapping[str, Site]) -> str | None:
    """Raises one of UNREADABLE where the record cannot be worked out at all."""
    return difference_from_samples(record, samples_of(record, block, sites), sites)


def difference_from_samples(record: Json, samples: Samples, sites: Mapping[str, Site]) -> str | None:
    figures = figures_of(record, samples, sites)
    return _difference({key: record.get(key) for key in figures}, figures, "", 1e-3)


@np.errstate(all="ignore")
def figures_of(record: Json, samples: Samples, sites: Mapping[str, Site]) -> Json:
    site, slots, frames = sites[samples.config], samples.slots, len(samples.times_ms)
    expected = slots - int(samples.stopped.sum())
    calibrated = set(functions := record.get("calibrations", {}))
    for name, step in site.derived.items():
        calibrated |= {name for source in step.inputs if source.channel in calibrated}
    channels, asks_for_maintenance = {}, False
    for name, trace in samples.plain.items():
        is_whole = expected == slots and not np.count_nonzero(trace.qualities)  # as in most hours
        counted = slice(None) if is_whole else (trace.qualities < EXCLUDED) & ~samples.stopped
        counts = [] if is_whole else np.bincount(trace.qualities[~samples.stopped]).tolist()
        asks_for_maintenance |= any(counts[4:5])
        own = channels[name] = _channel(site, name, trace.values[counted], counts, expected)
        adjusted = samples.adjusted[name].values if name in calibrated else None
        if adjusted is not None:
            mean = own["calibrated_mean"] = mean_of(adjusted[counted])
            if name in functions:
                own["in_calibration_range"] = _within(
                    mean if own["valid"] else None, *functions[name]["valid_range"]
                )
        if record.get("rules", 1) > 1:
            if not is_whole or name in site.derived:
                own |= _since_rules_2(trace, adjusted, samples.stopped)
            own["id"] = site.ids[name] if site.ids[name] != name else None
    bits = int(np.bitwise_or.reduce(samples.flags))
    on = {name: int(mask.sum()) for name, mask in samples.signals.items()}
    flags = {name: bits >> bit & 1 for bit, name in enumerate(_FLAG_BITS)}
    flags |= {"maintenance_required": asks_for_maintenance, "settings_changed": samples.settings_changed}
    flags |= {"no_samples": not frames} | on
    on["declared_shutdown"] = int((samples.flags >> 7).sum())
    answers = [own["in_range"] for name, own in channels.items() if "permitted" in site.channels[name]]
    return {
        "config": samples.config,
        "operating": expected / slots if slots else 1.0,
        "channels": channels,
        "in_range": False if False in answers else None if None in answers or not answers else True,
        "flags": [name for name, holds in flags.items() if holds],
        "shares": {name: count / max(slots, frames) for name, count in on.items() if count} or None,
    }


def mean_of(values: Array) -> float | None:
    """About the first value, so that a steady one comes out exactly."""
    mean = float(values[0] + np.add.reduce(values - values[0]) / len(values)) if len(values) else math.nan
    return mean if math.isfinite(mean) else None


def _within(value: float | None, low: float = -math.inf, high: float = math.inf) -> bool | None:
    return None if value is None else low - abs(value) * 1e-12 <= value <= high + abs(value) * 1e-12


def _channel(site: Site, name: str, values: Array, counts: list[int], expected: int) -> Json:
    count, mean, permitted = len(values), mean_of(values), site.channels[name].get("permitted")
    valid = count > 0 and count >= site.least_coverage(name) * expected * (1 - 1e-12)
    excluded = {QUALITIES.get(q, "unknown"): n for q, n in enumerate(counts[EXCLUDED:], EXCLUDED) if n}
    if missing := expected - count - sum(excluded.values()):
        excluded["missing"] = excluded.get("missing", 0) + missing
    limits = (permitted or {}).get("min", -math.inf), (permitted or {}).get("max", math.inf)
    return {
        "unit": site.units[name],
        "basis": site.bases[name],
        "count": count,
        "mean": mean,
        "min": float(values[values.argmin()]) if count else None,
        "max": float(values[values.argmax()]) if count else None,
        "sd": math.sqrt((deviations := values - (mean or 0)).dot(deviations) / (count - 1))
        if count > 1
        else None,
        "expected": expected,
        "valid": valid,
        "in_range": _within(mean if valid and permitted else None, *limits),
        "excluded": excluded,
        "capped": {_CAPPED[q]: n for q, n in enumerate(counts) if n and q in _CAPPED} or None,
    }


def _at_least(trace: ChannelTrace, rows: Array) -> Json:
    is_bounded = ~np.isnan(trace.bounds) & rows
    if not is_bounded.any():
        return {}
    values = np.where(is_bounded, trace.bounds, trace.values)[
        is_bounded | (rows & (trace.qualities < EXCLUDED))
    ]
    return {"at_least": mean_of(values), "at_least_count": len(values)}


def _since_rules_2(trace: ChannelTrace, adjusted: Array | None, stopped: Array) -> Json:
    own, counted = _at_least(trace, ~stopped), (trace.qualities < EXCLUDED) & ~stopped
    if trace.on_high.any() and len(high := trace.values[trace.on_high & counted]):
        own["high_range"] = {"count": len(high), "mean": mean_of(high)}
    if stopped.any():
        rows, bound = stopped & (trace.qualities < EXCLUDED), _at_least(trace, stopped)
        if rows.any() or bound:
            own["stopped"] = {"mean": mean_of(trace.values[rows]), "count": int(rows.sum())} | bound
            own["stopped"]["calibrated_mean"] = None if adjusted is None else mean_of(adjusted[rows])
    return own


def _difference(stated: Any, found: Any, path: str, size: float) -> str | None:
    if isinstance(stated, dict) and isinstance(found, dict):
        size = max(size, abs(found.get("min") or 0), abs(found.get("max") or 0)) if "unit" in found else size
        for key in found | stated:
            one, other = stated.get(key), found.get(key)
            if one != other and (text := _difference(one, other, f"{path}.{key}", size)):
                return text
        return None
    if {type(stated), type(found)} == {float} and abs(stated - found) <= TOLERANCE * max(size, abs(found)):
        return None
    return f"{path[1:]} is {stated}, but the samples give {found}"
