"""Averages a logged file with the daemon's own code."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from buffer.frames import Settings
from buffer.records import RECORD_VERSION
from config.errors import InputError
from config.site import Site
from config.times import iso_utc
from config.units import canonical_unit
from drivers.quality import Quality
from drivers.tables import Table
from gateway.averaging.period import Period
from gateway.averaging.samples import FrozenWatch


def wanted_columns(site: Site) -> list[str]:
    return [channel.column or name for name, channel in site.channel.items()]


def channel_columns(table: Table, site: Site) -> dict[str, str]:
    """A column that is only named after its channel may be absent, but not all may."""
    found = {
        name: table.require(channel.column) if channel.column else table.find(name)
        for name, channel in site.channel.items()
    }
    if not any(found.values()):
        raise InputError(
            f"{table.path}: no column is named like a channel ({', '.join(site.channel)}); "
            f'its columns are {", ".join(table.columns)}; set column = "…" for each channel'
        )
    return {name: column for name, column in found.items() if column}


def column_warnings(table: Table, site: Site) -> Iterator[str]:
    columns = channel_columns(table, site)
    for name, channel in site.channel.items():
        if name not in columns:
            yield f'{table.path}: has no column "{name}", so that channel is missing throughout; set its "column"'
        elif (unit := table.units.get(columns[name])) and canonical_unit(unit) != canonical_unit(
            channel.unit
        ):
            yield (
                f'{table.path}: column "{columns[name]}" is in {unit}, but channel.{name} is in {channel.unit}; '
                "its values are taken as they stand, so check the channel's unit"
            )


def replay(table: Table, site: Site) -> Iterator[dict[str, Any]]:
    """A record for every period from the first row's to the last row's."""
    settings, gateway = Settings.of(site), site.gateway
    columns = channel_columns(table, site)
    series = [table.numbers(columns[name]) if name in columns else None for name in site.channel]
    watches = [FrozenWatch(channel.frozen_seconds or math.inf) for channel in site.channel.values()]
    slots = _first_rows(table, site)
    position = 0
    first_ms, last_ms = slots[0][0] - slots[0][0] % gateway.period_ms, slots[-1][0]
    values: list[float] = []
    qualities: list[int] = []
    for seq, start_ms in enumerate(range(first_ms, last_ms + 1, gateway.period_ms), 1):
        period = Period(start_ms, start_ms + gateway.period_ms, settings, already_scaled=True)
        if position and slots[position - 1][0] >= start_ms - gateway.period_ms:
            period.add(slots[position - 1][0], values, qualities, 0)  # primes a totaliser
        while position < len(slots) and slots[position][0] < period.end_ms:
            slot_ms, row = slots[position]
            values = [numbers[row] if numbers else math.nan for numbers in series]
            qualities = [
                _quality(value, watch, slot_ms) for value, watch in zip(values, watches, strict=True)
            ]
            period.add(slot_ms, values, qualities, 0)
            position += 1
        envelope = {
            "v": RECORD_VERSION,
            "gateway": gateway.id,
            "journal": "replay",
            "seq": seq,
            "kind": "hourly",
        }
        yield envelope | period.record()


def _quality(value: float, watch: FrozenWatch, slot_ms: int) -> int:
    if math.isnan(value):
        return Quality.MISSING
    return Quality.FROZEN if watch.is_frozen(slot_ms / 1000, value) else Quality.GOOD


def _first_rows(table: Table, site: Site) -> list[tuple[int, int]]:
    """(slot, row) in order of time."""
    first_row: dict[int, int] = {}
    for row, seconds in enumerate(table.times()):
        time_ms = math.floor(seconds * 1000 + 0.01)  # a float holds 0.3 s only to a fraction of a microsecond
        first_row.setdefault(time_ms - time_ms % site.gateway.sample_ms, row)
    slots = sorted(first_row.items())
    if not slots:
        raise InputError(f"{table.path}: has no data rows; check the file")
    for (earlier_ms, earlier_row), (later_ms, later_row) in pairwise(slots):
        if later_ms - earlier_ms > site.gateway.max_gap_days * 86_400_000:
            raise InputError(
                f"{table.path}: nothing lies between row {table.row_numbers[earlier_row]} "
                f"({iso_utc(earlier_ms / 1000)}) and row {table.row_numbers[later_row]} ({iso_utc(later_ms / 1000)}); "
                "mend a mistyped date, or raise max_gap_days"
            )
    return slots
