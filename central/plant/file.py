"""Reads a plant file, and refuses one that contradicts itself."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, tzinfo
from itertools import combinations
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from central.methodologies import FOLDERS
from central.plant.model import Campaign, NdfMeasurement, Plant, PlantTables, SecondaryCampaign, StatedRange
from central.plant.names import MAY_BE_WET, UNITS
from central.plant.value_types import CONDITIONS, DateRange
from config.errors import InputError, suggest
from config.times import iso_utc, parse_time, time_zone
from config.toml_file import read_toml, type_mistakes
from config.units import conversion


def load_plant(path: Path) -> Plant:
    table = read_toml(path)
    return plant_from_table(table, str(path), file_sha256(path))


def file_sha256(path: Path) -> str:
    if not path.is_file():  # a pipe would be empty by now, and the hash would name nothing
        raise InputError(f"{path}: is not a plain file, so a result cannot name its hash; save it first")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def plant_from_table(table: dict[str, Any], path: str = "plant file", sha256: str = "") -> Plant:
    """The plant, or an InputError with one line for each mistake."""
    shared = {key: value for key, value in table.items() if key != "source"}
    plant, own_tables = _checked(shared, path, sha256), table.get("source", {})
    if not (isinstance(own_tables, dict) and all(isinstance(own, dict) for own in own_tables.values())):
        raise InputError(
            f"{path}: source: give each gateway a table of its own, such as [source.line2.eu_ets]"
        )
    sources = {}
    for gateway, own in own_tables.items():
        source = sources[gateway] = _checked(_overlaid(shared, own), f"{path}: source.{gateway}", sha256)
        if (source.general.gwp, source.zone) != (plant.general.gwp, plant.zone):
            raise InputError(
                f"{source.path}: gwp and time_zone are the whole installation's; remove them here"
            )
    return replace(plant, sources=sources)


def _overlaid(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A source's keys take the place of the same keys in each shared table."""
    return shared | {
        key: shared[key] | value if isinstance(value, dict) and isinstance(shared.get(key), dict) else value
        for key, value in own.items()
    }


def _checked(table: dict[str, Any], path: str, sha256: str) -> Plant:
    table = _with_zones(table, _zone(table, path), f"{path}: ")
    if not (mistakes := type_mistakes(table, PlantTables)):
        plant = msgspec.convert(table | {"path": path, "sha256": sha256}, Plant)
        mistakes = [*_period_mistakes(plant), *_column_mistakes(plant), *_limit_mistakes(plant)]
    if mistakes:
        raise InputError(*(f"{path}: {mistake}" for mistake in mistakes))
    return replace(
        plant,
        stated_methods=tuple(method for method, key in FOLDERS.items() if key in table),
        campaigns=tuple(sorted(plant.campaigns, key=lambda campaign: campaign.start_s)),
        secondary_campaigns=tuple(sorted(plant.secondary_campaigns, key=lambda campaign: campaign.start_s)),
        regulations=tuple(sorted(plant.regulations, key=lambda regulation: regulation.start)),
        permitted={name: _in_central_unit(name, stated) for name, stated in plant.permitted.items()},
        specification={name: _in_central_unit(name, stated) for name, stated in plant.specification.items()},
    )


def _zone(table: dict[str, Any], path: str) -> tzinfo:
    general = table.get("plant")
    name = general.get("time_zone") if isinstance(general, dict) else None
    try:
        return time_zone(name) if isinstance(name, str) else UTC
    except ValueError as error:
        raise InputError(f"{path}: plant.time_zone: {error}") from None


def _with_zones(value: Any, zone: tzinfo, where: str) -> Any:
    """A copy in which every `start` and `end` is a time in UTC; a bare date is the plant's midnight."""
    if isinstance(value, list):
        return [_with_zones(item, zone, f"{where[:-1]}[{n}].") for n, item in enumerate(value, 1)]
    if not isinstance(value, dict):
        return value
    return {
        key: _moment(str(item), zone, where + key)
        if key in ("start", "end") and isinstance(item, str | date)
        else _with_zones(item, zone, f"{where}{key}.")
        for key, item in value.items()
    }


def _moment(text: str, zone: tzinfo, where: str) -> datetime:
    seconds = parse_time(text, zone, where)
    if not -2.3e9 < seconds < 2e10:
        raise InputError(f'{where}: "{text}" is not a likely time; check its year')
    return datetime.fromtimestamp(seconds, UTC)


def _period_mistakes(plant: Plant) -> Iterator[str]:
    periods: list[tuple[str, DateRange]] = [(f'campaign "{c.name}"', c) for c in plant.campaigns]
    periods += [(f'secondary_campaign "{c.name}"', c) for c in plant.secondary_campaigns]
    periods += [own for settings in plant.method_settings().values() for own in settings.periods()]
    periods += [("plant.abatement_out", period) for period in plant.general.abatement_out]
    for year in plant.general.acid_outside_data_t:
        if not re.fullmatch("[12][0-9]{3}", year):
            yield f'plant.acid_outside_data_t: "{year}" is not a year; write it as {{ 2009 = 65700 }}'
    for campaign in plant.secondary_campaigns:
        if isinstance(campaign.ndf, NdfMeasurement):
            where = f'secondary_campaign "{campaign.name}": ndf'
            periods.append((where, campaign.ndf))
            if campaign.ndf.end_s > campaign.start_s:
                yield f"{where}: it is measured before the catalyst goes in; end it by the campaign's start"
            for other in plant.secondary_campaigns:
                if other is not campaign and _overlap(campaign.ndf, other):
                    yield f'{where}: catalyst "{other.name}" was still in; end that before the measurement'
    for where, period in periods:
        if period.end_s <= period.start_s:
            yield f"{where}: its end is not after its start, {iso_utc(period.start_s)}; mend the dates"
    yield from _clashes("campaign", plant.campaigns)
    yield from _clashes("secondary_campaign", plant.secondary_campaigns)
    for gauzes in plant.campaigns:
        if gauzes.abnormal and gauzes.role != "historical":
            yield f'campaign "{gauzes.name}": only a historical campaign can be abnormal; remove that key'


def _overlap(one: DateRange, other: DateRange) -> bool:
    return max(one.start_s, other.start_s) < min(one.end_s, other.end_s)


def _clashes(key: str, campaigns: Sequence[Campaign | SecondaryCampaign]) -> Iterator[str]:
    for name, count in Counter(campaign.name for campaign in campaigns).items():
        if count > 1:
            yield f'{key} "{name}" is given {count} times; give each its own name'
    spans = sorted((campaign.start_s, campaign.end_s, campaign.name) for campaign in campaigns)
    for (_, end_s, earlier), (start_s, _, later) in combinations(spans, 2):
        if start_s < end_s:
            yield f'{key} "{earlier}" overlaps "{later}", which starts at {iso_utc(start_s)}; end it by then'


def _column_mistakes(plant: Plant) -> Iterator[str]:
    for name, source in plant.columns.items():
        if name not in UNITS and name != "time":
            yield f'column: unknown name "{name}"; {suggest(name, [*UNITS, "time"])}'
        elif source.basis == "wet" and name not in MAY_BE_WET:
            yield f"column.{name}: only {', '.join(MAY_BE_WET)} can be wet; remove `basis`"
        elif name != "time":
            try:
                plant.conversion(name)
            except ValueError as error:
                yield f"column.{name}: {error}"
        for other in UNITS:
            if other != name and source.name == plant.source_name(other):
                yield f'column.{name} and {other} both read "{source.name}"; give each its own column'


def _limit_mistakes(plant: Plant) -> Iterator[str]:
    for key, ranges in (("permitted", plant.permitted), ("specification", plant.specification)):
        for name, stated in ranges.items():
            if name not in CONDITIONS:
                yield f'{key}: unknown name "{name}"; {suggest(name, CONDITIONS)}'
                continue
            if stated.min is None and stated.max is None:
                yield f"{key}.{name}: give min, max or both"
            if stated.min is not None and stated.max is not None and stated.min > stated.max:
                yield f"{key}.{name}: min is above max; swap them"
            try:
                _in_central_unit(name, stated)
            except ValueError as error:
                yield f"{key}.{name}: {error}"
    for number, rule in enumerate(plant.regulations, 1):
        if [rule.limit_t_per_t, rule.limit_t_per_year, rule.limit_mg_nm3].count(None) != 2:
            yield f"regulation[{number}]: give one of limit_t_per_t, limit_t_per_year and limit_mg_nm3"
    for settings in plant.method_settings().values():
        yield from settings.mistakes()
    yield from plant.cross_checks.mistakes()


def _in_central_unit(name: str, stated: StatedRange) -> StatedRange:
    convert = conversion(stated.unit or UNITS[name], UNITS[name]).apply
    low, high = (None if bound is None else convert(bound) for bound in (stated.min, stated.max))
    return StatedRange(min=low, max=high)
