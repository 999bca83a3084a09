"""Turns a group of frames into traces: each channel's values and qualities over time.

A measured channel is scaled and checked against its range. A derived channel is calculated from other
channels, and takes the worst quality of its inputs. Every trace exists twice: as measured, and adjusted by
calibration functions and corrections. An adjusted trace also has the higher lower bounds of `over_range`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from central.recalculation.blocks import Array, FrameGroup
from central.recalculation.formulas import FORMULAS
from central.recalculation.over_range import believable_readings
from central.recalculation.site import DerivedChannel, FormulaInput, Json, Site
from central.recalculation.totalisers import rates_per_h

# Quality codes. A sample counts if its code is below EXCLUDED, and has no value from NOT_A_NUMBER upwards.
CAPPED_LOW, CAPPED_HIGH, EXCLUDED, NOT_A_NUMBER = 8, 9, 32, 128
UNDER_RANGE, OVER_RANGE, FROZEN, LOOP_FAILURE, NO_VALUE = 32, 33, 40, 56, 130
_LARGEST_VALUE = 1e100  # a value of this size or more is treated as not a number


class ChannelTrace(NamedTuple):
    """One channel's samples. Each array has one item for each frame."""

    values: Array
    qualities: Array
    bounds: Array  # the lower bound of an over-range sample; NaN for the other samples
    on_high: Array  # whether a dual-range channel used its high range


class Adjustment(NamedTuple):
    """A change of samples to value × factor + offset, with a quality that is no better than `quality`.

    Each field is one number, or an array with one number for each sample.
    """

    factor: Any = 1.0
    offset: Any = 0.0
    quality: Any = 0


# A function that takes the settings, a channel's name and the frames' times, and returns any adjustment.
Adjust = Callable[[Site, str, Array], Adjustment | None]


def top_of_range(channel: Json) -> float:
    """Return the upper end of a channel's range: the lower one if it has two, and infinity if it has none."""
    tops = (max(channel[key]) for key in ("loop_range", "measuring_range") if key in channel)
    return float(min(tops, default=np.inf))


def traces_of(
    run: FrameGroup, site: Site, start_ms: int, rules: int, adjust: Adjust
) -> tuple[dict[str, ChannelTrace], ...]:
    """Return the traces of a group of frames by channel: first as measured, and then as adjusted.

    Ranges are checked, and totalisers screened, on the values as measured.
    """
    plain: dict[str, ChannelTrace] = {}
    adjusted: dict[str, ChannelTrace] = {}
    factors: dict[str, Any] = {}  # of the channels that have been adjusted
    for row, name in enumerate([*site.measured, *site.derived]):
        derived = site.derived.get(name)
        if derived is None:
            trace = plain[name] = _measured_trace(site, run, name, run.qualities[row], rules)
            if site.counts_readings and np.count_nonzero(trace.qualities):
                trace = _with_believable_bounds(trace, site.measured[name], run, name)
        elif derived.formula == "totaliser_rate":
            trace = plain[name] = _rate_trace(derived, plain, run.times_ms, start_ms, rules)
            total_name = str(derived.inputs[0].channel)
            if total_name in factors:  # the total's factor changes its rate, but its offset does not
                trace = trace._replace(
                    values=trace.values * factors[total_name],
                    qualities=np.maximum(trace.qualities, adjusted[total_name].qualities),
                )
        else:
            trace = plain[name] = _derived_trace(site, derived, plain, plain)
            if any(source and adjusted[source] is not plain[source] for source, _, _ in derived.inputs):
                trace = _derived_trace(site, derived, adjusted, plain)
        if adjustment := adjust(site, name, run.times_ms):
            factor, offset, quality = adjustment
            factors[name] = factor
            bounds = np.where(quality, np.nan, trace.bounds * factor + offset)
            qualities = np.maximum(trace.qualities, quality)
            trace = ChannelTrace(trace.values * factor + offset, qualities, bounds, trace.on_high)
        adjusted[name] = trace
    return plain, adjusted


def _scaled_values(channel: Json, group: FrameGroup, name: str) -> Array:
    values = group.raw[name]
    exponents = group.exponents.get(name)
    if exponents is not None:
        powers = 10.0 ** np.minimum(np.abs(exponents), 300)
        values = np.where(exponents < 0, values / powers, values * powers)
    scaled: Array = values * channel["scale"] + channel["offset"]
    return scaled


def _with_believable_bounds(trace: ChannelTrace, channel: Json, group: FrameGroup, name: str) -> ChannelTrace:
    """Raise the bounds of a measured channel to its believable readings. A 4-20 mA loop gives none."""
    if np.isnan(trace.bounds).all() or "loop_range" in channel:
        return trace
    values = np.where(np.isnan(trace.bounds), np.nan, _scaled_values(channel, group, name))
    readings = believable_readings(channel, top_of_range(channel), group.raw[name], values, group.times_ms)
    return trace._replace(bounds=np.fmax(trace.bounds, readings))


def _measured_trace(
    site: Site, group: FrameGroup, name: str, frame_qualities: Array, rules: int
) -> ChannelTrace:
    """Scale a measured channel's raw values, and check them against its ranges and its no-value codes.

    `frame_qualities` are the qualities that the gateway stored with the raw values. The margins around a
    range and the failure limits of a 4-20 mA loop are those of NAMUR NE 43.
    """
    channel = site.measured[name]
    raw = group.raw[name]
    exponents = group.exponents.get(name)
    values = scaled = _scaled_values(channel, group, name)
    if loop_range := channel.get("loop_range"):  # the scaled value is a current in mA
        values = loop_range[0] + (scaled - 4) / 16 * (loop_range[1] - loop_range[0])

    top = top_of_range(channel)
    low, high, tolerance = -np.inf, np.inf, 0.0
    for start, end in filter(None, (loop_range, channel.get("measuring_range"))):
        widened = sorted((start - 0.0125 * (end - start), end + 0.03125 * (end - start)))
        low, high = max(low, widened[0]), min(high, widened[1])
        tolerance = 1e-7 * (widened[1] - widened[0])

    raw_min, raw_max = float(raw[raw.argmin()]), float(raw[raw.argmax()])  # NaN if any raw value is NaN
    codes = [code for code in site.no_value_codes(name, rules) if not (code < raw_min or code > raw_max)]
    value_qualities = np.zeros(len(raw), np.uint8)  # what the values themselves show
    bounds = np.full(len(raw), np.nan)
    on_high = np.zeros(len(raw), bool)
    # A short cut for most hours: if the two extremes are good, all the samples are.
    if not (loop_range or codes or exponents is not None or np.count_nonzero(frame_qualities)):
        extremes = [extreme * channel["scale"] + channel["offset"] for extreme in (raw_min, raw_max)]
        if all(max(low, -_LARGEST_VALUE) < extreme < min(high, _LARGEST_VALUE) for extreme in extremes):
            return ChannelTrace(values, value_qualities, bounds, on_high)

    value_qualities[values < low - tolerance] = UNDER_RANGE
    value_qualities[values > high + tolerance] = OVER_RANGE
    if loop_range:
        value_qualities[(scaled.round(5) <= 3.6) | (scaled.round(5) >= 21)] = LOOP_FAILURE
    value_qualities[~(np.abs(scaled) < _LARGEST_VALUE)] = NOT_A_NUMBER
    for code in codes:
        value_qualities[raw == code] = NO_VALUE
    if channel["beyond_range"] == "cap":
        for beyond, capped, limit in ((UNDER_RANGE, CAPPED_LOW, low), (OVER_RANGE, CAPPED_HIGH, high)):
            rows = (value_qualities == beyond) & (frame_qualities < EXCLUDED)
            values[rows] = limit
            value_qualities[rows] = capped

    worst = np.maximum(frame_qualities, value_qualities)
    qualities = np.where(frame_qualities >= NOT_A_NUMBER, frame_qualities, worst)
    if rules > 1:  # a constant value at the top of the range means that the instrument is over range
        is_saturated = (frame_qualities == FROZEN) & (value_qualities <= OVER_RANGE) & (values >= top)
        qualities[is_saturated] = OVER_RANGE
    values[qualities >= NOT_A_NUMBER] = np.nan
    bounds[(qualities == OVER_RANGE) | (qualities == CAPPED_HIGH)] = top
    return ChannelTrace(values, qualities, bounds, on_high)


def _input_trace(source: FormulaInput, traces: dict[str, ChannelTrace]) -> ChannelTrace:
    """Return the trace of a formula's input, in the unit that the formula needs."""
    if source.channel is None:
        template = next(iter(traces.values()))  # any trace has the right length
        values = np.full_like(template.values, source.offset)
        return ChannelTrace(values, np.zeros_like(template.qualities), values * np.nan, template.on_high)
    trace = traces[source.channel]
    _, factor, offset = source
    return trace._replace(values=trace.values * factor + offset, bounds=trace.bounds * factor + offset)


def _derived_trace(
    site: Site, derived: DerivedChannel, traces: dict[str, ChannelTrace], plain: dict[str, ChannelTrace]
) -> ChannelTrace:
    """Calculate a derived channel from `traces`. A dual-range channel chooses its range from `plain`."""
    first, *others = (_input_trace(source, traces) for source in derived.inputs)
    if derived.formula == "dual_range":
        low, [high] = first, others
        low_name = str(derived.inputs[0].channel)
        top = top_of_range(site.measured[low_name])
        measured_low = plain[low_name].values
        measured_high = _input_trace(derived.inputs[1], plain).values
        low_is_usable = (low.qualities < EXCLUDED) & (measured_low < top)
        high_is_usable = (high.qualities < EXCLUDED) | (high.qualities == OVER_RANGE)
        # A faulty high range must not give less than the low range has already shown.
        ranges_disagree = (low.qualities <= OVER_RANGE) & (measured_low >= top) & (measured_high < 0.9 * top)
        on_high = ~low_is_usable & ~ranges_disagree & high_is_usable
        values = np.where(on_high, high.values, low.values)
        qualities = np.where(on_high, high.qualities, low.qualities)
        bounds = np.where(on_high, high.bounds, low.bounds)
        return _in_channel_unit(derived, ChannelTrace(values, qualities, bounds, on_high))
    equation = FORMULAS[derived.formula].equation
    other_values = [other.values for other in others]
    other_qualities = [other.qualities for other in others]
    worst_of_others = np.maximum.reduce([np.zeros_like(first.qualities), *other_qualities])
    # Every equation rises with its first input, so that input's lower bound gives the result's.
    bounds = np.where(worst_of_others < EXCLUDED, equation(first.bounds, *other_values), np.nan)
    qualities = np.maximum(worst_of_others, first.qualities)
    values = equation(first.values, *other_values)
    return _in_channel_unit(derived, ChannelTrace(values, qualities, bounds, np.zeros(len(qualities), bool)))


def _rate_trace(
    derived: DerivedChannel, traces: dict[str, ChannelTrace], times_ms: Array, start_ms: int, rules: int
) -> ChannelTrace:
    """Calculate the rate of a totaliser from those of its readings that count."""
    total, rollover = (_input_trace(source, traces) for source in derived.inputs)
    values = np.full(len(times_ms), np.nan)
    qualities = np.maximum(total.qualities, rollover.qualities)
    usable = np.flatnonzero(qualities < EXCLUDED)
    rollover_at = float(rollover.values[usable[0]]) if len(usable) else 0.0
    rates, rate_qualities = rates_per_h(times_ms[usable], total.values[usable], rollover_at, start_ms, rules)
    values[usable] = rates
    qualities[usable] = np.maximum(qualities[usable], rate_qualities)
    trace = ChannelTrace(values, qualities, values * np.nan, np.zeros(len(values), bool))
    return _in_channel_unit(derived, trace)


def _in_channel_unit(derived: DerivedChannel, trace: ChannelTrace) -> ChannelTrace:
    """Convert a formula's result to the channel's unit, and mark the samples that are not numbers."""
    factor, offset = derived.to_unit
    values = trace.values * factor + offset
    bounds = trace.bounds * factor + offset
    has_no_value = (trace.qualities >= NOT_A_NUMBER) | ~(np.abs(values) < _LARGEST_VALUE)
    values[has_no_value] = np.nan
    bounds[~(np.abs(bounds) < _LARGEST_VALUE)] = np.nan
    trace.qualities[has_no_value & (trace.qualities < EXCLUDED)] = NOT_A_NUMBER
    return ChannelTrace(values, trace.qualities, bounds, trace.on_high)
