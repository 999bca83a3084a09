"""What is assumed of a plant where no plant file says it. Every command, page and alarm assumes the same."""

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

    A channel under another name is taken for N2O or the stack flow only where no other channel could be.
    """
    columns: dict[str, Any] = {}
    wanted = {"n2o": "n2o"} if _has_air_balance(units) else {"n2o": "n2o", "stack_flow": ""}
    for central_name, word in wanted.items():
        fitting = [
            channel
            for channel, unit in units.items()
            if channel not in UNITS and word in channel.casefold() and _converts(unit, central_name)
        ]
        if central_name not in units and len(fitting) == 1:
            columns[central_name] = {"name": fitting[0]}
    return plant_from_table({"plant": {"name": name, "time_zone": site.gateway.timezone}, "column": columns})


def with_usable_flow(plant: Plant, names: Collection[str]) -> Plant:
    """Return the plant with the stack flow chosen, if it asks for an air balance that `names` cannot give."""
    needs_air = "air_primary" in methodology(DAILY_METHOD).columns(plant)[0]
    if not needs_air or _has_air_balance(names) or "stack_flow" not in names:
        return plant
    settings = replace(plant.method_settings()[DAILY_METHOD], flow="stack")
    return replace(plant, **{FOLDERS[DAILY_METHOD]: settings})


def assumed_plant(db: Connection, known: KnownGateway) -> Plant:
    """Return `default_plant` with a usable flow, judged by the gateway's last record alone."""
    record, site = last_hourly(db, known), latest_site(journalled_sites(db, known))
    units = {name: figures.unit for name, figures in record.channels.items()} if record else {}
    plant = default_plant(site.gateway.id, site, units)
    return with_usable_flow(plant, [name for name in UNITS if plant.source_name(name) in units])


def _has_air_balance(names: Collection[str]) -> bool:
    return "air_primary" in names and "o2" in names


def _converts(unit: str, name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(conversion(unit, UNITS[name]))
    return False
