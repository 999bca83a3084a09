"""A plant file for commands that were given none, from what a gateway's own settings show."""

import contextlib
from typing import Any

from sqlalchemy import Connection

from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import journalled_sites, last_hourly, latest_site
from central.plant.file import plant_from_table
from central.plant.model import Plant
from central.plant.names import UNITS
from config.units import conversion

ASSUMED_METHOD = "eu-ets"  # the one that needs no campaigns


def assumed_plant(db: Connection, known: KnownGateway) -> Plant:
    """A channel stands for N2O or the flow only where no other could."""
    record, site = last_hourly(db, known), latest_site(journalled_sites(db, known))
    units = {name: figures.unit for name, figures in record.channels.items()} if record else {}
    by_air = {"air_primary", "o2"} <= units.keys()
    columns: dict[str, Any] = {}
    for name, word in (("n2o", "n2o"), *(() if by_air else [("stack_flow", "")])):
        fitting = [own for own, unit in units.items() if word in own.casefold() and _converts(unit, name)]
        if name not in units and len(others := [own for own in fitting if own not in UNITS]) == 1:
            columns[name] = {"name": others[0]}
    general = {"name": site.gateway.id, "time_zone": site.gateway.timezone}
    return plant_from_table(
        {"plant": general, "eu_ets": {"flow": "air" if by_air else "stack"}, "column": columns}
    )


def _converts(unit: str, name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(conversion(unit, UNITS[name]))
    return False
