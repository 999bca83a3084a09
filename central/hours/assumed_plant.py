"""The default plant for a gateway that has no plant file. All commands, pages and alarms use this one."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection

from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import journalled_sites, last_hourly, latest_site
from central.methodologies import DAILY_METHOD, FOLDERS, methodology
from central.plant.file import plant_from_table
from central.plant.model import Plant
from central.plant.names import UNITS
from config.site import Site
from config.units import conversion


def default_plant(name: str, site: Site, units: Mapping[str, str]) -> Plant:
    """Return the plant of a gateway with no plant file, from its settings and the units of its channels.

    If no channel has central's name for N2O or for the stack flow, another channel is used for it, but only
    if exactly one channel fits by its unit (and, for N2O, by its name).
    """
    columns: dict[str, Any] = {}
    name_must_contain = {"n2o": "n2o"}
    if not _has_air_balance(units):
        name_must_contain["stack_flow"] = ""  # any name will do
    for central_name, text in name_must_contain.items():
        candidates = [
            channel
            for channel, unit in units.items()
            if channel not in UNITS and text in channel.casefold() and _is_convertible(unit, central_name)
        ]
        if central_name not in units and len(candidates) == 1:
            columns[central_name] = {"name": candidates[0]}
    return plant_from_table({"plant": {"name": name, "time_zone": site.gateway.timezone}, "column": columns})


def with_usable_flow(plant: Plant, names: Collection[str]) -> Plant:
    """Return the plant, switched to the measured stack flow if `names` lack the air balance's inputs."""
    needs_air = "air_primary" in methodology(DAILY_METHOD).columns(plant)[0]
    if not needs_air or _has_air_balance(names) or "stack_flow" not in names:
        return plant
    settings = replace(plant.method_settings()[DAILY_METHOD], flow="stack")
    return replace(plant, **{FOLDERS[DAILY_METHOD]: settings})


def assumed_plant(db: Connection, known: KnownGateway) -> Plant:
    """Return `default_plant` with a usable flow, based on the channels of the gateway's last record."""
    record = last_hourly(db, known)
    site = latest_site(journalled_sites(db, known))
    units: dict[str, str] = {}
    if record:
        units = {name: content.unit for name, content in record.channels.items()}
    plant = default_plant(site.gateway.id, site, units)
    return with_usable_flow(plant, [name for name in UNITS if plant.source_name(name) in units])


def _has_air_balance(names: Collection[str]) -> bool:
    return "air_primary" in names and "o2" in names


def _is_convertible(unit: str, name: str) -> bool:
    """Return whether a unit can be converted to central's unit for this name."""
    with contextlib.suppress(ValueError):
        return bool(conversion(unit, UNITS[name]))
    return False
