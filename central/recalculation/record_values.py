"""Recalculates the values of an hourly record from its samples, and compares them with the signed record.

Each channel has its mean, minimum, maximum, standard deviation and counts of samples. They cover the samples
that are not excluded and that were taken while the plant was not stopped.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.samples import QUALITIES, Samples, samples_of
from central.recalculation.site import Json, Site
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, ChannelTrace

# The names of the bits in a frame's byte of flags, from the lowest bit.
_FLAG_BITS = (
    "clock_unsynced", "clock_doubtful", "clock_step", "qal3_out_of_control", "check_overdue", "maintenance",
    "qal2_due", "declared_shutdown",
)  # fmt: skip
_MAINTENANCE_REQUIRED = 4  # the quality of a sample whose instrument asks for maintenance
_CAPPED_LABELS = {CAPPED_LOW: "under_range", CAPPED_HIGH: "over_range"}
# The errors that a malformed record, block or set of settings can raise.
MALFORMED_DATA_ERRORS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
# Relative to a channel's largest sample. Sums that are added in another order differ in their last digits.
TOLERANCE = 1e-9


def difference_from_block(record: Json, block: bytes, sites: Mapping[str, Site]) -> str | None:
    """Describe the first value of a record that its raw block does not give. Return None if all match.

    Raises one of `MALFORMED_DATA_ERRORS` if the record cannot be recalculated at all.
    """
    return difference_from_samples(record, samples_of(record, block, sites), sites)


def difference_from_samples(record: Json, samples: Samples, sites: Mapping[str, Site]) -> str | None:
    """Describe the first value of a record that its samples do not give. Return None if all match."""
    recalculated = recalculated_members(record, samples, sites)
    return _first_difference({key: record.get(key) for key in recalculated}, recalculated, "", 1e-3)


@np.errstate(all="ignore")
def recalculated_members(record: Json, samples: Samples, sites: Mapping[str, Site]) -> Json:
    """Return the members that the record should have according to its samples. None means absent."""
    site = sites[samples.config]
    slots = samples.slots
    frame_count = len(samples.times_ms)
    expected = slots - int(samples.stopped.sum())
    channels, needs_maintenance = _all_channel_members(record, samples, site, expected)

    flag_bits = int(np.bitwise_or.reduce(samples.flags))
    frames_with_signal = {name: int(is_on.sum()) for name, is_on in samples.signals.items()}
    flags = {name: flag_bits >> bit & 1 for bit, name in enumerate(_FLAG_BITS)}
    flags |= {"maintenance_required": needs_maintenance, "settings_changed": samples.settings_changed}
    flags |= {"no_samples": not frame_count} | frames_with_signal
    frames_with_signal["declared_shutdown"] = int((samples.flags >> 7).sum())
    shares = {name: count / max(slots, frame_count) for name, count in frames_with_signal.items() if count}
    return {
        "config": samples.config,
        "operating": expected / slots if slots else 1.0,
        "channels": channels,
        "in_range": _all_in_permitted_range(channels, site),
        "flags": [name for name, is_set in flags.items() if is_set],
        "shares": shares or None,
    }


def _all_channel_members(
    record: Json, samples: Samples, site: Site, expected: int
) -> tuple[dict[str, Json], bool]:
    """Return each channel's part of the record, and whether any instrument asked for maintenance."""
    functions = record.get("calibrations", {})
    calibrated_names = _calibrated_names(site, functions)
    channels = {}
    needs_maintenance = False
    for name, trace in samples.plain.items():
        is_all_good = expected == samples.slots and not np.count_nonzero(trace.qualities)
        counted: slice | Array
        if is_all_good:  # a short cut for most hours
            counted = slice(None)
            quality_counts = []
        else:
            counted = (trace.qualities < EXCLUDED) & ~samples.stopped
            quality_counts = np.bincount(trace.qualities[~samples.stopped]).tolist()
            if len(quality_counts) > _MAINTENANCE_REQUIRED and quality_counts[_MAINTENANCE_REQUIRED]:
                needs_maintenance = True
        members = _channel_members(site, name, trace.values[counted], quality_counts, expected)
        calibrated = None
        if name in calibrated_names:
            calibrated = samples.adjusted[name].values
            members["calibrated_mean"] = mean_of(calibrated[counted])
            if name in functions:
                valid_mean = members["calibrated_mean"] if members["valid"] else None
                members["in_calibration_range"] = _is_within(valid_mean, *functions[name]["valid_range"])
        if record.get("rules", 1) > 1:
            if not is_all_good or name in site.derived:
                members |= _members_added_by_rules_2(trace, calibrated, samples.stopped)
            members["id"] = site.ids[name] if site.ids[name] != name else None
        channels[name] = members
    return channels, needs_maintenance


def _calibrated_names(site: Site, functions: Json) -> set[str]:
    """Return the channels that have a calibration function, or that are derived from one that has."""
    names = set(functions)
    for name, derived in site.derived.items():
        for source in derived.inputs:
            if source.channel in names:
                names.add(name)
    return names


def _all_in_permitted_range(channels: dict[str, Json], site: Site) -> bool | None:
    """Return whether every channel that has a permitted range is within it, or None if that is not known."""
    results = [
        members["in_range"] for name, members in channels.items() if "permitted" in site.channels[name]
    ]
    if False in results:
        return False
    if None in results or not results:
        return None
    return True


def mean_of(values: Array) -> float | None:
    """Return the mean, or None if there are no values or the mean is not finite.

    The differences from the first value are summed, so that the mean of a constant value is exact.
    """
    if not len(values):
        return None
    mean = float(values[0] + np.add.reduce(values - values[0]) / len(values))
    return mean if math.isfinite(mean) else None


def _is_within(value: float | None, low: float = -math.inf, high: float = math.inf) -> bool | None:
    """Return whether a value is within the limits, allowing for rounding. No value gives None."""
    if value is None:
        return None
    return low - abs(value) * 1e-12 <= value <= high + abs(value) * 1e-12


def _channel_members(site: Site, name: str, values: Array, quality_counts: list[int], expected: int) -> Json:
    """Return one channel's statistics from the `values` that count.

    Item q of `quality_counts` is the number of samples that have the quality q.
    """
    count = len(values)
    mean = mean_of(values)
    valid = count > 0 and count >= site.min_coverage_of(name) * expected * (1 - 1e-12)
    minimum = maximum = standard_deviation = in_range = None
    if count:
        minimum = float(values[values.argmin()])
        maximum = float(values[values.argmax()])
    if count > 1:
        deviations = values - (mean or 0)
        standard_deviation = math.sqrt(deviations.dot(deviations) / (count - 1))
    permitted = site.channels[name].get("permitted")
    if valid and permitted:
        in_range = _is_within(mean, permitted.get("min", -math.inf), permitted.get("max", math.inf))
    excluded: dict[str, int] = {}
    capped: dict[str, int] = {}
    for quality, sample_count in enumerate(quality_counts):
        if sample_count and quality >= EXCLUDED:
            excluded[QUALITIES.get(quality, "unknown")] = sample_count
        elif sample_count and quality in _CAPPED_LABELS:
            capped[_CAPPED_LABELS[quality]] = sample_count
    if missing := expected - count - sum(excluded.values()):
        excluded["missing"] = excluded.get("missing", 0) + missing
    return {
        "unit": site.units[name],
        "basis": site.bases[name],
        "count": count,
        "mean": mean,
        "min": minimum,
        "max": maximum,
        "sd": standard_deviation,
        "expected": expected,
        "valid": valid,
        "in_range": in_range,
        "excluded": excluded,
        "capped": capped or None,
    }


def _lower_bound_members(trace: ChannelTrace, rows: Array) -> Json:
    """Return the mean of `rows` with the over-range samples taken at their lower bound, if there are any."""
    has_bound = ~np.isnan(trace.bounds) & rows
    if not has_bound.any():
        return {}
    included = has_bound | (rows & (trace.qualities < EXCLUDED))
    values = np.where(has_bound, trace.bounds, trace.values)[included]
    return {"at_least": mean_of(values), "at_least_count": len(values)}


def _members_added_by_rules_2(trace: ChannelTrace, calibrated: Array | None, stopped: Array) -> Json:
    """Return a channel's lower bound, its mean on the high range, and its mean while the plant stopped."""
    members = _lower_bound_members(trace, ~stopped)
    counted = (trace.qualities < EXCLUDED) & ~stopped
    if trace.on_high.any():
        high_range_values = trace.values[trace.on_high & counted]
        if len(high_range_values):
            members["high_range"] = {"count": len(high_range_values), "mean": mean_of(high_range_values)}
    if stopped.any():
        rows = stopped & (trace.qualities < EXCLUDED)
        lower_bound = _lower_bound_members(trace, stopped)
        if rows.any() or lower_bound:
            members["stopped"] = {"mean": mean_of(trace.values[rows]), "count": int(rows.sum())} | lower_bound
            members["stopped"]["calibrated_mean"] = None if calibrated is None else mean_of(calibrated[rows])
    return members


def _first_difference(stated: Any, recalculated: Any, path: str, magnitude: float) -> str | None:
    """Describe the first difference between two nested values, or return None.

    `path` names their position in the record. The tolerance for floats is relative to `magnitude`, or to the
    value itself if that is larger.
    """
    if isinstance(stated, dict) and isinstance(recalculated, dict):
        if "unit" in recalculated:  # these are the members of a channel
            magnitude = max(magnitude, abs(recalculated.get("min") or 0), abs(recalculated.get("max") or 0))
        for key in recalculated | stated:
            stated_member, recalculated_member = stated.get(key), recalculated.get(key)
            if stated_member != recalculated_member:
                difference = _first_difference(stated_member, recalculated_member, f"{path}.{key}", magnitude)
                if difference:
                    return difference
        return None
    are_floats = {type(stated), type(recalculated)} == {float}
    if are_floats and abs(stated - recalculated) <= TOLERANCE * max(magnitude, abs(recalculated)):
        return None
    return f"{path[1:]} is {stated}, but the samples give {recalculated}"
