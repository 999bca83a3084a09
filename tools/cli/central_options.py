"""How the commands under `n2ogw central` find their settings and their store."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click
from sqlalchemy import URL

from central.collecting.gateways import chosen_gateways
from central.collecting.settings import CentralSettings, load_settings
from central.methodologies import DAILY_METHOD, Method, methodology
from central.plant.file import load_plant
from central.plant.model import Plant
from central.store.database import CentralStore
from central.store.url import parse_url
from config.errors import InputError
from config.times import parse_time

_INSTALLED = Path("/etc/n2ogw-central/central.toml")
_LATEST_S = 2e10  # the year 2603
FILE = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class StoreLocation:
    settings: CentralSettings
    url: URL
    settings_file: Path | None = None

    def open(self, create: bool = False, read_only: bool = False) -> CentralStore:
        return CentralStore(self.url, create, read_only)

    def plant_file(self, gateway: str) -> Path | None:
        name = self.settings.plants.get(gateway) or self.settings.plants.get("*")
        return self.settings_file.parent / name if name and self.settings_file else None


def plant_and_method(
    place: StoreLocation,
    store: CentralStore,
    gateway: str,
    plant_file: Path | None = None,
    method: Method | None = None,
) -> tuple[Plant, Method]:
    """The plant file that is given, else the one that the settings name. A plant that is assumed has no hash."""
    from central.summary.plants import (
        PlantFiles,  # here, so that the collector does not carry the calculations
    )
    from central.summary.stored import stored_gateway

    with store.reading() as db:
        chosen_gateways(db, gateway)  # refuses an unknown name
    if not (plant_file := plant_file or place.plant_file(gateway)):
        return stored_gateway(store, PlantFiles({}), gateway, time.time()).plant, method or DAILY_METHOD
    plant = load_plant(plant_file).for_source(gateway)
    return plant, method or configured_methods(plant)[0]


def configured_methods(plant: Plant) -> list[Method]:
    """Return the methodologies that a plant file sets up, or else the one that needs no table."""
    stated = [method for method in plant.stated_methods if plant.campaigns or not methodology(method).credits]
    return stated or [DAILY_METHOD]


def period_s(plant: Plant, from_text: str, to_text: str) -> tuple[float, float]:
    start_s, end_s = parse_time(from_text, plant.zone, "--from"), parse_time(to_text, plant.zone, "--to")
    if not 0 <= start_s < end_s < _LATEST_S:
        raise InputError("--to must lie after --from, and both from 1970 to 2600; --to is not included")
    return start_s, end_s


def _find(settings_file: Path | None, database: str | None) -> StoreLocation:
    if settings_file is None and database is not None:
        return StoreLocation(CentralSettings(), parse_url(database))
    path = settings_file or next((path for path in (Path("central.toml"), _INSTALLED) if path.exists()), None)
    if path is None:
        raise InputError("there is no central.toml here; give -c or --db, or run `n2ogw central init`")
    settings, url = load_settings(path)
    return StoreLocation(settings, url if database is None else parse_url(database), path)


def place_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds -c and --db, and hands them to the command as `place`."""

    @click.option(
        "-c",
        "--config",
        "settings_file",
        type=FILE,
        help=f"Central's settings. [default: central.toml here, else {_INSTALLED}]",
    )
    @click.option("--db", metavar="URL", help="The store, in place of the one in the settings.")
    @wraps(command)
    def gathered(settings_file: Path | None, db: str | None, **others: Any) -> None:
        command(place=_find(settings_file, db), **others)

    return gathered


gateway_filter = click.option("--gateway", metavar="ID", help="Just this gateway.")
gateway_option = click.option("--gateway", metavar="ID", required=True, help="Whose records.")
from_option = click.option(
    "--from",
    "from_text",
    metavar="TIME",
    required=True,
    help="Such as 2026-03-01T10:00, in the plant file's zone, or else the gateway's.",
)
to_option = click.option("--to", "to_text", metavar="TIME", required=True, help="Up to, and not including.")
