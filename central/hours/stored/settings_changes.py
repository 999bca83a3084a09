"""Finds the changes of a gateway's settings for measuring, and what they did to the hourly values.

Reading every later raw block would be too slow. So some hours are evaluated under the earlier settings and under
the new ones, and a straight line through their means gives the other hours. If the change can exclude samples,
the hours that have no value are evaluated too.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from central.hours.stored.cabinet_events import who_and_why
from central.hours.stored.records import StoredRecord
from central.hours.trail import SETTINGS_SHOWN_FOR_S, EarlierValues, SettingsChange
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Floats, Integers, Span
from central.recalculation.record_values import MALFORMED_DATA_ERRORS
from central.recalculation.samples import samples_of
from central.recalculation.site import Json, Site
from central.recalculation.traces import CAPPED_LOW
from config.times import epoch_seconds

_MEASURING_TABLES = ("channel", "derived", "device", "operating", "rotation", "signals", "validation")
# The keys of a channel that decide its value, those that can exclude its samples, and those that say where it
# is read. A raw block does not show what another register held.
_EXCLUDING_KEYS = ("measuring_range", "beyond_range", "no_value", "loop_range")
_VALUE_KEYS = ("unit", "scale", "offset", "formula", "inputs", *_EXCLUDING_KEYS)
_SOURCE_KEYS = ("table", "register", "type", "order", "bit", "exponent_register", "basis", "frozen_seconds")
_FITTED_HOURS = 12
_MOST_GAP_HOURS = 200
_FITTED_SPAN_S = SETTINGS_SHOWN_FOR_S + 366 * 24 * HOUR_S
_LONGEST_TEXT = 300

# Given the start of an hour, returns its records of a running plant, each with its raw block and its settings.
BlocksOf = Callable[[int], Iterable[tuple[StoredRecord, bytes, Json]]]


class _Comparison(NamedTuple):
    """The settings before a change and after it, and where their effect is looked for."""

    old: Json
    new: Json
    plant: Plant
    hours: Hours
    blocks_of: BlocksOf


def settings_changes(
    events: Iterable[Json], plant: Plant, hours: Hours, reported_s: Span, blocks_of: BlocksOf
) -> Iterator[SettingsChange]:
    """Yield each change of the settings for measuring that can concern `reported_s`, from the events "settings"."""
    versions = [event for event in events if isinstance(event.get("settings"), dict)]
    for index, (earlier, event) in enumerate(pairwise(versions), 2):
        old, new, time_s = earlier["settings"], event["settings"], epoch_seconds(event["time"])
        changed_tables = [name for name in _MEASURING_TABLES if old.get(name) != new.get(name)]
        if not changed_tables or event.get("changes") == []:  # an upgrade adds keys, and changes nothing
            continue
        if not reported_s[0] - SETTINGS_SHOWN_FOR_S <= time_s < reported_s[1]:
            continue
        effects: dict[str, EarlierValues | None] = {}
        for name in UNITS:
            channel = plant.source_name(name)
            # A channel may have been removed, and then added again with other settings.
            with_channel = [
                one["settings"] for one in versions[: index - 1] if _has(one["settings"], channel)
            ]
            old = with_channel[-1] if with_channel else new
            if name in hours.columns and _differs(old, new, channel, (*_VALUE_KEYS, *_SOURCE_KEYS)):
                span_s = time_s, _restored_s(old, versions[index:], channel)
                effects[name] = _earlier_values(_Comparison(old, new, plant, hours, blocks_of), name, span_s)
        changes = "; ".join(map(str, event.get("changes") or [f"other {', '.join(changed_tables)} tables"]))
        yield SettingsChange(time_s, *who_and_why(event), changes[:_LONGEST_TEXT], effects)


def _has(settings: Json, channel: str) -> bool:
    return channel in settings["channel"] or channel in settings.get("derived", {})


def _definition(settings: Json, channel: str, keys: tuple[str, ...]) -> list[object] | None:
    """Return the values of some keys for a channel and for all its inputs. None if there is no such channel."""
    table = (settings["channel"] | settings.get("derived", {})).get(channel)
    if table is None:
        return None
    inputs = [source for source in table.get("inputs", {}).values() if isinstance(source, str)]
    stated: list[object] = [table.get(key) for key in keys]
    if "register" in keys and "device" in table:
        stated.append(settings["device"][table["device"]]["address"])
    return stated + [_definition(settings, source, keys) for source in inputs]


def _differs(old: Json, new: Json, channel: str, keys: tuple[str, ...]) -> bool:
    """Return whether both versions have a channel, and define it differently."""
    before, after = _definition(old, channel, keys), _definition(new, channel, keys)
    return before is not None and after is not None and before != after


def _restored_s(old: Json, later_events: list[Json], channel: str) -> float:
    """Return when a channel got its earlier settings back; infinity if it never did."""
    for event in later_events:
        later = event["settings"]
        if _has(later, channel) and not _differs(old, later, channel, (*_VALUE_KEYS, *_SOURCE_KEYS)):
            return epoch_seconds(event["time"])
    return math.inf


def _earlier_values(comparison: _Comparison, name: str, span_s: Span) -> EarlierValues | None:
    """Return a name's values under the earlier settings. None if the raw blocks cannot show them."""
    old, new, plant, hours, _ = comparison
    channel = plant.source_name(name)
    end_s = min(span_s[1], span_s[0] + _FITTED_SPAN_S)
    is_running = hours.columns.get("operating", np.ones(len(hours))) > 0
    in_span = is_running & (hours.starts + HOUR_S > span_s[0]) & (hours.starts < end_s)
    values = hours.columns[name]
    measured_rows, gap_rows = (np.flatnonzero(in_span & (np.isnan(values) == gap)) for gap in (False, True))
    if not _differs(old, new, channel, _EXCLUDING_KEYS):
        gap_rows = gap_rows[:0]
    if not len(measured_rows) and not len(gap_rows):
        return EarlierValues(span_s)
    if _differs(old, new, channel, _SOURCE_KEYS):
        return None

    # 1. Fit the line. The lowest and the highest hour fix its slope.
    rows = _spread(measured_rows, _FITTED_HOURS)
    if len(rows):
        rows = np.union1d(
            rows, measured_rows[[values[measured_rows].argmin(), values[measured_rows].argmax()]]
        )
    before, after = _means_in(comparison, name, hours.starts[rows])
    known = np.isfinite(before) & (after > 0)
    if len(rows) and not known.any():
        return None
    stated = values[rows][known]  # the stated value may be dried or corrected, so only the ratio is taken
    factor, offset = _line(stated, stated * before[known] / after[known])

    # 2. Find the hours that only the new settings leave without a value.
    rows = _spread(gap_rows, _MOST_GAP_HOURS)
    before, after = _means_in(comparison, name, hours.starts[rows])
    restored = np.where(np.isnan(after), before, np.nan)
    if len(rows) and np.isnan(before).all() and not known.any():
        return None
    nearest = np.searchsorted(rows, gap_rows, "right") - 1
    return EarlierValues(span_s, factor, offset, hours.starts[gap_rows], restored[nearest])


def _spread(rows: Integers, most: int) -> Integers:
    """Return at most this many of the rows, evenly spaced."""
    chosen: Integers = np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))
    return rows[chosen]


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """Return the factor and offset of the least-squares line. If x hardly varies, the line goes through zero."""
    if not x.any():
        return 1.0, 0.0
    if np.ptp(x) <= 1e-3 * np.abs(x).max():
        return float(y.sum() / x.sum()), 0.0
    factor, offset = np.polyfit(x, y, 1)
    return float(factor), float(offset)


def _means_in(comparison: _Comparison, name: str, starts: Integers) -> Floats:
    """Return two rows with each hour's mean: under the earlier settings, and under the new. NaN if it has none."""
    means = np.full((2, len(starts)), np.nan)
    for column, start_s in enumerate(starts.tolist()):
        blocks = list(comparison.blocks_of(start_s))
        for row, settings in enumerate((comparison.old, comparison.new)):
            try:
                means[row, column] = _hourly_mean(blocks, settings, comparison.plant, name)
            except MALFORMED_DATA_ERRORS:  # these frames lack the channel, or its unit is not understood
                continue
    return means


def _hourly_mean(
    blocks: list[tuple[StoredRecord, bytes, Json]], settings: Json, plant: Plant, name: str
) -> float:
    """Return the mean of an hour's samples under some settings, in central's unit; NaN if too few are valid."""
    channel = plant.source_name(name)
    valid, running_count, least_coverage = [np.zeros(0)], 0, 0.0
    for period, block, sealed_with in blocks:
        site = Site(_with_values_of(sealed_with, settings))
        samples = samples_of(period.record.block_context, block, {period.record.config: site})
        trace = samples.adjusted[channel]
        factor, offset = plant.conversion(name, site.units[channel])
        valid.append(trace.values[(trace.qualities < CAPPED_LOW) & ~samples.stopped] * factor + offset)
        running_count += int((~samples.stopped).sum())
        least_coverage = site.min_coverage_of(channel)
    values = np.concatenate(valid)
    return float(values.mean()) if len(values) >= max(1, least_coverage * running_count) else math.nan


def _with_values_of(sealed_with: Json, settings: Json) -> Json:
    """Return a block's settings, which fix the layout of its frames, with the value keys of another version."""

    def merged(kind: str) -> Mapping[str, Json]:
        tables = dict(sealed_with.get(kind, {}))
        for name in tables.keys() & settings.get(kind, {}).keys():
            kept = {key: value for key, value in tables[name].items() if key not in _VALUE_KEYS}
            tables[name] = kept | {
                key: value for key, value in settings[kind][name].items() if key in _VALUE_KEYS
            }
        return tables

    return sealed_with | {"channel": merged("channel"), "derived": merged("derived")}
