"""Reads from a gateway's journal what people did at the cabinet: modes that they set, and changes of settings.

The effect of new settings is measured on the first hour of operation after them. Its raw samples are
evaluated under the earlier settings and under the new ones.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, pairwise
from typing import Any

import numpy as np

from central.hours.stored.records import StoredRecord
from central.hours.trail import Declaration, Mode, SettingsChange
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Floats, Span
from central.recalculation.record_values import MALFORMED_DATA_ERRORS
from central.recalculation.samples import Samples, samples_of
from central.recalculation.site import Json, Site, SiteCache
from central.recalculation.traces import EXCLUDED
from config.times import epoch_seconds

MODE_EVENTS: dict[str, Mode] = {"maintenance": "maintenance", "shutdown": "declared_shutdown"}
# The tables of the site file that give a sample its value, and those that decide whether it counts.
_VALUE_TABLES = ("channel", "derived")
_MEASURING_TABLES = (*_VALUE_TABLES, "device", "operating", "rotation", "signals", "validation")
_SEARCH_S = 60 * 24 * HOUR_S  # for an hour of operation after a change
_MOST_BLOCKS_TRIED = 24
_LONGEST_TEXT = 300

BlocksIn = Callable[[Span], Iterable[tuple[StoredRecord, bytes]]]


def declarations(events: Iterable[Json]) -> list[Declaration]:
    """Return each start of maintenance mode or of a declared shutdown, in order of time."""
    started = [
        Declaration(MODE_EVENTS[event["event"]], epoch_seconds(event["time"]), *_who_and_why(event))
        for event in events
        if event.get("on")
    ]
    return sorted(started, key=lambda declaration: declaration.time_s)


def settings_changes(events: Iterable[Json], plant: Plant, blocks_in: BlocksIn) -> Iterator[SettingsChange]:
    """Yield each change of the settings for measuring, from the gateway's events "settings".

    `blocks_in` gives the records of a running plant in a span of time, each with its raw block.
    """
    with_tables = (event for event in events if isinstance(event.get("settings"), dict))
    for earlier, event in pairwise(with_tables):
        old, new = earlier["settings"], event["settings"]
        changed_tables = [name for name in _MEASURING_TABLES if old.get(name) != new.get(name)]
        if not changed_tables or event.get("changes") == []:  # an upgrade adds keys, and changes nothing
            continue
        time_s = epoch_seconds(event["time"])
        ratios: dict[str, float] = {}
        if set(changed_tables) & set(_VALUE_TABLES):
            ratios = _value_ratios(old, new, plant, blocks_in((time_s, time_s + _SEARCH_S)))
        changes = "; ".join(map(str, event.get("changes") or [f"other {', '.join(changed_tables)} tables"]))
        yield SettingsChange(time_s, *_who_and_why(event), changes[:_LONGEST_TEXT], ratios)


def _who_and_why(event: Mapping[str, Any]) -> tuple[str, str]:
    return str(event.get("who") or "unnamed"), str(event.get("why") or "")


def _value_ratios(
    old: Json, new: Json, plant: Plant, blocks: Iterable[tuple[StoredRecord, bytes]]
) -> dict[str, float]:
    """Return, for each value that changed, its mean under the old settings divided by that under the new."""
    ratios: dict[str, float] = {}
    for period, block in islice(blocks, _MOST_BLOCKS_TRIED):
        try:
            old_site, new_site = (SiteCache({"": table})[""] for table in (old, new))
            before, after = (_evaluated_under(site, period, block) for site in (old_site, new_site))
        except MALFORMED_DATA_ERRORS:  # the frames have another layout, so the settings cannot be compared
            continue
        names = [
            name for name in UNITS if plant.source_name(name) in before.plain.keys() & after.plain.keys()
        ]
        for name in set(names) - ratios.keys():
            channel = plant.source_name(name)
            rows = (after.plain[channel].qualities < EXCLUDED) & ~np.isnan(before.plain[channel].values)
            old_sum = _sum_in_central_unit(before.plain[channel].values[rows], old_site, plant, name)
            new_sum = _sum_in_central_unit(after.plain[channel].values[rows], new_site, plant, name)
            if new_sum > 0 and old_sum >= 0:
                ratios[name] = old_sum / new_sum
        if len(ratios) == len(names):
            break
    return {name: ratios[name] for name in UNITS if abs(ratios.get(name, 1) - 1) > 1e-9}


def _evaluated_under(site: Site, period: StoredRecord, block: bytes) -> Samples:
    return samples_of(period.record.block_context, block, {period.record.config: site})


def _sum_in_central_unit(values: Floats, site: Site, plant: Plant, name: str) -> float:
    """Return the sum of a channel's samples; NaN if its unit is not understood."""
    try:
        factor, offset = plant.conversion(name, site.units[plant.source_name(name)])
    except ValueError:
        return np.nan
    return float((values * factor + offset).sum())
