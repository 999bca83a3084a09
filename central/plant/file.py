"""Reads a plant file and checks it.

Dates are converted to UTC first, and the type of each value is checked next. If the types are right, the
settings are checked against each other: periods, columns and limits. An emission source with a `[source.ID]`
table is checked in the same way, as the shared tables with that source's keys applied.
"""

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
from central.plant.model import (
    Campaign,
    ColumnSource,
    NdfMeasurement,
    Plant,
    PlantTables,
    SecondaryCampaign,
    StatedRange,
)
from central.plant.names import MAY_BE_WET, UNITS
from central.plant.value_types import CONDITIONS, DateRange
from config.errors import InputError, suggest
from config.times import iso_utc, parse_time, time_zone
from config.toml_file import read_toml, type_mistakes
from config.units import conversion

_EARLIEST_TIME_S = -2.3e9  # the year 1897
_LATEST_TIME_S = 2e10  # the year 2603


def load_plant(path: Path) -> Plant:
    """Read and check a plant file. Raises `InputError` if it cannot be read or has mistakes."""
    table = read_toml(path)
    return plant_from_table(table, str(path), file_sha256(path))


def file_sha256(path: Path) -> str:
    """Return a file's SHA-256 in hexadecimal. Raises `InputError` if the path is not a regular file."""
    if not path.is_file():  # a pipe has been read already, so its hash would be that of an empty file
        raise InputError(f"{path}: is not a plain file, so its SHA-256 cannot be recorded; save it first")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def plant_from_table(table: dict[str, Any], path: str = "plant file", sha256: str = "") -> Plant:
    """Return the plant from a parsed plant file. Raises `InputError` with one line for each mistake."""
    shared = {key: value for key, value in table.items() if key != "source"}
    plant = _checked_plant(shared, path, sha256)
    by_gateway = table.get("source", {})
    if not (isinstance(by_gateway, dict) and all(isinstance(value, dict) for value in by_gateway.values())):
        raise InputError(
            f"{path}: source: give each gateway a table of its own, such as [source.line2.eu_ets]"
        )
    sources = {}
    for gateway, overrides in by_gateway.items():
        source = _checked_plant(_with_overrides(shared, overrides), f"{path}: source.{gateway}", sha256)
        if (source.general.gwp, source.zone) != (plant.general.gwp, plant.zone):
            raise InputError(
                f"{source.path}: gwp and time_zone apply to the whole installation; remove them here"
            )
        sources[gateway] = source
    return replace(plant, sources=sources)


def _with_overrides(shared: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the shared tables, with an emission source's keys replacing the same keys in each table."""
    merged = dict(shared)
    for key, value in overrides.items():
        if isinstance(value, dict) and isinstance(shared.get(key), dict):
            merged[key] = shared[key] | value
        else:
            merged[key] = value
    return merged


def _checked_plant(table: dict[str, Any], path: str, sha256: str) -> Plant:
    """Check the tables, and return them with periods in order of time and limits in central's units."""
    table = _with_utc_times(table, _plant_zone(table, path), f"{path}: ")
    mistakes = type_mistakes(table, PlantTables)
    if not mistakes:
        plant = msgspec.convert(table | {"path": path, "sha256": sha256}, Plant)
        plant = _with_ndf_channel(plant)
        mistakes = [
            *_period_mistakes(plant),
            *_ndf_channel_mistakes(plant),
            *_column_mistakes(plant),
            *_limit_mistakes(plant),
        ]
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


def _with_ndf_channel(plant: Plant) -> Plant:
    """Return the plant with the channel that its NDF measurements name as the source of `n2o_ndf`."""
    campaigns, columns = [], dict(plant.columns)
    for campaign in plant.secondary_campaigns:
        window = campaign.ndf
        if isinstance(window, NdfMeasurement) and window.channel == plant.source_name("n2o"):
            campaign = replace(campaign, ndf=replace(window, channel=None))
        elif isinstance(window, NdfMeasurement) and window.channel:
            source = columns.get("n2o_ndf", ColumnSource())
            columns["n2o_ndf"] = replace(source, name=source.name or window.channel)
        campaigns.append(campaign)
    return replace(plant, secondary_campaigns=tuple(campaigns), columns=columns)


def _ndf_channel_mistakes(plant: Plant) -> Iterator[str]:
    """Check that all NDF measurements with a probe of their own name the same channel."""
    channel = plant.source_name("n2o_ndf")
    for campaign in plant.secondary_campaigns:
        if isinstance(campaign.ndf, NdfMeasurement) and campaign.ndf.channel not in (
            None,
            "n2o_ndf",
            channel,
        ):
            yield (
                f'secondary_campaign "{campaign.name}": ndf: the tail gas probe is already named "{channel}"; '
                "use one name for it"
            )


def _plant_zone(table: dict[str, Any], path: str) -> tzinfo:
    """Return the plant's time zone. The types are not checked yet, so a value of the wrong type gives UTC."""
    general = table.get("plant")
    if not isinstance(general, dict) or not isinstance(general.get("time_zone"), str):
        return UTC
    try:
        return time_zone(general["time_zone"])
    except ValueError as error:
        raise InputError(f"{path}: plant.time_zone: {error}") from None


def _with_utc_times(value: Any, zone: tzinfo, where: str) -> Any:
    """Return a copy in which every `start` and `end` is a time in UTC. A date means midnight at the plant.

    `where` is the path of keys that leads to `value`, for error messages.
    """
    if isinstance(value, list):
        return [_with_utc_times(item, zone, f"{where[:-1]}[{n}].") for n, item in enumerate(value, 1)]
    if not isinstance(value, dict):
        return value
    converted = {}
    for key, item in value.items():
        if key in ("start", "end") and isinstance(item, str | date):
            converted[key] = _parse_utc_time(str(item), zone, where + key)
        else:
            converted[key] = _with_utc_times(item, zone, f"{where}{key}.")
    return converted


def _parse_utc_time(text: str, zone: tzinfo, where: str) -> datetime:
    seconds = parse_time(text, zone, where)
    if not _EARLIEST_TIME_S < seconds < _LATEST_TIME_S:
        raise InputError(f'{where}: "{text}" is not a likely time; check its year')
    return datetime.fromtimestamp(seconds, UTC)


def _period_mistakes(plant: Plant) -> Iterator[str]:
    """Yield an error message for each mistake in the years, periods and campaigns."""
    for year in plant.general.acid_outside_data_t:
        if not re.fullmatch("[12][0-9]{3}", year):
            yield f'plant.acid_outside_data_t: "{year}" is not a year; write it as {{ 2009 = 65700 }}'
    yield from _ndf_mistakes(plant.secondary_campaigns)
    for where, period in _all_periods(plant):
        if period.end_s <= period.start_s:
            yield f"{where}: its end is not after its start, {iso_utc(period.start_s)}; correct the dates"
    yield from _duplicates_and_overlaps("campaign", plant.campaigns)
    yield from _duplicates_and_overlaps("secondary_campaign", plant.secondary_campaigns)
    for campaign in plant.campaigns:
        if campaign.abnormal and campaign.role != "historical":
            yield f'campaign "{campaign.name}": only a historical campaign can be abnormal; remove that key'


def _all_periods(plant: Plant) -> Iterator[tuple[str, DateRange]]:
    """Yield every period in the plant file, each after the text that locates it in an error message."""
    for campaign in plant.campaigns:
        yield f'campaign "{campaign.name}"', campaign
    for secondary in plant.secondary_campaigns:
        yield f'secondary_campaign "{secondary.name}"', secondary
    for settings in plant.method_settings().values():
        yield from settings.periods()
    for period in plant.general.abatement_out:
        yield "plant.abatement_out", period
    yield from (("answer", answer) for answer in plant.answers)
    if plant.project.crediting_period:
        yield "project.crediting_period", plant.project.crediting_period
    for secondary in plant.secondary_campaigns:
        if isinstance(secondary.ndf, NdfMeasurement):
            yield f'secondary_campaign "{secondary.name}": ndf', secondary.ndf


def _ndf_mistakes(campaigns: Sequence[SecondaryCampaign]) -> Iterator[str]:
    """Check that each N2O decomposition factor (NDF) was measured with no secondary catalyst installed."""
    for campaign in campaigns:
        if not isinstance(campaign.ndf, NdfMeasurement):
            continue
        where = f'secondary_campaign "{campaign.name}": ndf'
        if campaign.ndf.end_s > campaign.start_s:
            yield f"{where}: it must be measured before the catalyst goes in; end it by the campaign's start"
        for other in campaigns:
            if other is not campaign and _overlap(campaign.ndf, other):
                yield (
                    f'{where}: catalyst "{other.name}" was still installed; '
                    "end that campaign before the measurement"
                )


def _overlap(one: DateRange, other: DateRange) -> bool:
    return max(one.start_s, other.start_s) < min(one.end_s, other.end_s)


def _duplicates_and_overlaps(key: str, campaigns: Sequence[Campaign | SecondaryCampaign]) -> Iterator[str]:
    """Yield an error message for each name that is used twice, and each pair of campaigns that overlap."""
    for name, count in Counter(campaign.name for campaign in campaigns).items():
        if count > 1:
            yield f'{key} "{name}" is given {count} times; give each its own name'
    spans = sorted((campaign.start_s, campaign.end_s, campaign.name) for campaign in campaigns)
    for (_, end_s, earlier), (start_s, _, later) in combinations(spans, 2):
        if start_s < end_s:
            yield f'{key} "{earlier}" overlaps "{later}", which starts at {iso_utc(start_s)}; end it by then'


def _column_mistakes(plant: Plant) -> Iterator[str]:
    """Yield an error message for each mistake in the `[column.NAME]` tables."""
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
    """Yield an error message for each mistake in ranges, legal limits, methodologies and cross-checks."""
    yield from _range_mistakes("permitted", plant.permitted)
    yield from _range_mistakes("specification", plant.specification)
    for number, rule in enumerate(plant.regulations, 1):
        limits = (rule.limit_t_per_t, rule.limit_t_per_year, rule.limit_mg_nm3)
        if sum(limit is not None for limit in limits) != 1:
            yield f"regulation[{number}]: give one of limit_t_per_t, limit_t_per_year and limit_mg_nm3"
    for settings in plant.method_settings().values():
        yield from settings.mistakes()
    yield from plant.cross_checks.mistakes()


def _range_mistakes(key: str, ranges: dict[str, StatedRange]) -> Iterator[str]:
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


def _in_central_unit(name: str, stated: StatedRange) -> StatedRange:
    convert = conversion(stated.unit or UNITS[name], UNITS[name]).apply
    low = None if stated.min is None else convert(stated.min)
    high = None if stated.max is None else convert(stated.max)
    return StatedRange(min=low, max=high)
