"""One run of frames as each channel's values and qualities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from central.recalculation.blocks import Array, FrameGroup
from central.recalculation.formulas import FORMULAS
from central.recalculation.site import DerivedChannel, FormulaInput, Json, Site
from central.recalculation.totalisers import rates_per_h

# Below EXCLUDED a sample counts, and from NOT_A_NUMBER on it has no value.
CAPPED_LOW, CAPPED_HIGH, EXCLUDED, NOT_A_NUMBER = 8, 9, 32, 128
UNDER_RANGE, OVER_RANGE, FROZEN, LOOP_FAILURE, NO_VALUE = 32, 33, 40, 56, 130
_LARGEST = 1e100


class ChannelTrace(NamedTuple):
    values: Array
    qualities: Array
    bounds: Array  # the least that an over-range value can have been; else NaN
    on_high: Array  # whether a dual range took its high one


class Adjustment(NamedTuple):
    """value × factor + offset, and no better than `quality`. Each is a number, or one for each sample."""

    factor: Any = 1.0
    offset: Any = 0.0
    quality: Any = 0


Adjust = Callable[[Site, str, Array], Adjustment | None]  # for a channel, at these times


def top_of(channel: Json) -> float:
    return float(
        min((max(channel[k]) for k in ("loop_range", "measuring_range") if k in channel), default=np.inf)
    )


def traces_of(
    run: FrameGroup, site: Site, start_ms: int, rules: int, adjust: Adjust
) -> tuple[dict[str, ChannelTrace], ...]:
    """As measured, and as adjusted. Ranges and totalisers are judged on the first."""
    plain: dict[str, ChannelTrace] = {}
    adjusted: dict[str, ChannelTrace] = {}
    gains: dict[str, Any] = {}
    for row, name in enumerate([*site.measured, *site.derived]):
        if (step := site.derived.get(name)) is None:
            own = plain[name] = _measured(site, run, name, run.qualities[row], rules)
        elif step.formula == "totaliser_rate":
            own = plain[name] = _rate(step, plain, run.times_ms, start_ms, rules)
            if (total := str(step.inputs[0].channel)) in gains:
                own = own._replace(values=own.values * gains[total])
                own = own._replace(qualities=np.maximum(own.qualities, adjusted[total].qualities))
        else:
            own = plain[name] = _derived(site, step, plain, plain)
            if any(source and adjusted[source] is not plain[source] for source, _, _ in step.inputs):
                own = _derived(site, step, adjusted, plain)
        if change := adjust(site, name, run.times_ms):
            gains[name], offset = change.factor, change.offset
            bounds = np.where(change.quality, np.nan, own.bounds * change.factor + offset)
            qualities = np.maximum(own.qualities, change.quality)
            own = ChannelTrace(own.values * change.factor + offset, qualities, bounds, own.on_high)
        adjusted[name] = own
    return plain, adjusted


def _measured(site: Site, run: FrameGroup, name: str, stated: Array, rules: int) -> ChannelTrace:
    channel = site.measured[name]
    values = raw = run.raw[name]
    if (exponents := run.exponents.get(name)) is not None:
        powers = 10.0 ** np.minimum(np.abs(exponents), 300)
        values = np.where(exponents < 0, raw / powers, raw * powers)
    values = scaled = values * channel["scale"] + channel["offset"]
    if loop := channel.get("loop_range"):
        values = loop[0] + (scaled - 4) / 16 * (loop[1] - loop[0])
    low, high, slack, top = -np.inf, np.inf, 0.0, top_of(channel)
    for start, end in filter(None, (loop, channel.get("measuring_range"))):
        ends = sorted((start - 0.0125 * (end - start), end + 0.03125 * (end - start)))
        low, high, slack = max(low, ends[0]), min(high, ends[1]), 1e-7 * (ends[1] - ends[0])
    least, most = float(raw[raw.argmin()]), float(raw[raw.argmax()])  # NaN if any is
    codes = [code for code in site.no_values(name, rules) if not (code < least or code > most)]
    own, bounds = np.zeros(len(raw), np.uint8), np.full(len(raw), np.nan)
    on_high = np.zeros(len(raw), bool)
    if not (loop or codes or exponents is not None or np.count_nonzero(stated)):
        ends = [end * channel["scale"] + channel["offset"] for end in (least, most)]
        if all(max(low, -_LARGEST) < end < min(high, _LARGEST) for end in ends):  # as in most hours
            return ChannelTrace(values, own, bounds, on_high)
    own[values < low - slack], own[values > high + slack] = UNDER_RANGE, OVER_RANGE
    if loop:
        own[(scaled.round(5) <= 3.6) | (scaled.round(5) >= 21)] = LOOP_FAILURE
    own[~(np.abs(scaled) < _LARGEST)] = NOT_A_NUMBER
    for code in codes:
        own[raw == code] = NO_VALUE
    if channel["beyond_range"] == "cap":
        for beyond, capped, limit in ((UNDER_RANGE, CAPPED_LOW, low), (OVER_RANGE, CAPPED_HIGH, high)):
            rows = (own == beyond) & (stated < EXCLUDED)
            values[rows], own[rows] = limit, capped
    qualities = np.where(stated >= NOT_A_NUMBER, stated, np.maximum(stated, own))
    if rules > 1:  # an instrument at its stop stands still
        qualities[(stated == FROZEN) & (own <= OVER_RANGE) & (values >= top)] = OVER_RANGE
    values[qualities >= NOT_A_NUMBER] = np.nan
    bounds[(qualities == OVER_RANGE) | (qualities == CAPPED_HIGH)] = top
    return ChannelTrace(values, qualities, bounds, on_high)


def _given(source: FormulaInput, traces: dict[str, ChannelTrace]) -> ChannelTrace:
    if source.channel is None:
        like = next(iter(traces.values()))
        values = np.full_like(like.values, source.offset)
        return ChannelTrace(values, np.zeros_like(like.qualities), values * np.nan, like.on_high)
    own, (_, factor, offset) = traces[source.channel], source
    return own._replace(values=own.values * factor + offset, bounds=own.bounds * factor + offset)


def _derived(
    site: Site, step: DerivedChannel, traces: dict[str, ChannelTrace], plain: dict[str, ChannelTrace]
) -> ChannelTrace:
    first, *others = (_given(source, traces) for source in step.inputs)
    if step.formula == "dual_range":
        low, [high] = str(step.inputs[0].channel), others
        top, high_values = top_of(site.measured[low]), _given(step.inputs[1], plain).values
        fits = (first.qualities < EXCLUDED) & (plain[low].values < top)
        is_belied = (first.qualities <= OVER_RANGE) & (plain[low].values >= top) & (high_values < 0.9 * top)
        on_high = ~fits & ~is_belied & ((high.qualities < EXCLUDED) | (high.qualities == OVER_RANGE))
        values, qualities, bounds = (np.where(on_high, high[part], first[part]) for part in range(3))
        return _in_its_unit(step, ChannelTrace(values, qualities, bounds, on_high))
    equation, rest = FORMULAS[step.formula].equation, [other.values for other in others]
    worst = np.maximum.reduce([np.zeros_like(first.qualities), *(other.qualities for other in others)])
    bounds = np.where(worst < EXCLUDED, equation(first.bounds, *rest), np.nan)
    qualities = np.maximum(worst, first.qualities)
    return _in_its_unit(
        step, ChannelTrace(equation(first.values, *rest), qualities, bounds, np.zeros(len(worst), bool))
    )


def _rate(
    step: DerivedChannel, traces: dict[str, ChannelTrace], times_ms: Array, start_ms: int, rules: int
) -> ChannelTrace:
    total, rollover = (_given(source, traces) for source in step.inputs)
    values, qualities = np.full(len(times_ms), np.nan), np.maximum(total.qualities, rollover.qualities)
    read = np.flatnonzero(qualities < EXCLUDED)
    top = float(rollover.values[read[0]]) if len(read) else 0.0
    values[read], added = rates_per_h(times_ms[read], total.values[read], top, start_ms, rules)
    qualities[read] = np.maximum(qualities[read], added)
    return _in_its_unit(step, ChannelTrace(values, qualities, values * np.nan, np.zeros(len(values), bool)))


def _in_its_unit(step: DerivedChannel, own: ChannelTrace) -> ChannelTrace:
    values, bounds = (array * step.to_unit[0] + step.to_unit[1] for array in (own.values, own.bounds))
    is_void = (own.qualities >= NOT_A_NUMBER) | ~(np.abs(values) < _LARGEST)
    values[is_void], bounds[~(np.abs(bounds) < _LARGEST)] = np.nan, np.nan
    own.qualities[is_void & (own.qualities < EXCLUDED)] = NOT_A_NUMBER
    return ChannelTrace(values, own.qualities, bounds, own.on_high)
