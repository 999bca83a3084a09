"""The options that the `n2ogw central` commands share, and how they find their settings and database."""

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

_INSTALLED_SETTINGS_FILE = Path("/etc/n2ogw-central/central.toml")
_LATEST_TIME_S = 2e10  # the year 2603
FILE = click.Path(dir_okay=False, path_type=Path)


@dataclass(frozen=True)
class StoreLocation:
    """Central's settings and the address of its database. Commands receive this as the argument `place`."""

    settings: CentralSettings
    url: URL
    settings_file: Path | None = None  # None if only --db was given

    def open(self, create: bool = False, read_only: bool = False) -> CentralStore:
        """Open the database. With `create`, it is created if it does not exist."""
        return CentralStore(self.url, create, read_only)

    def plant_file(self, gateway: str) -> Path | None:
        """Return the plant file that the settings name for a gateway, or None if they name none."""
        name = self.settings.plants.get(gateway) or self.settings.plants.get("*")
        if name and self.settings_file:
            return self.settings_file.parent / name
        return None

    def required_plant_file(self, gateway: str) -> Path:
        """Return the plant file that the settings name for a gateway, or raise `InputError`."""
        if path := self.plant_file(gateway):
            return path
        raise InputError(
            f"no plant file is set for {gateway}; give --plant, or name one under [plants] in central.toml"
        )


def plant_and_method(
    place: StoreLocation,
    store: CentralStore,
    gateway: str,
    plant_file: Path | None = None,
    method: Method | None = None,
) -> tuple[Plant, Method]:
    """Return a gateway's plant, and `method` or else that plant's first methodology.

    The plant is read from `plant_file`, or else from the file that the settings name. Without either, a plant
    is assumed from the gateway's records; its `sha256` is then empty.
    """
    # Imported here, so that the collector does not load the calculations.
    from central.summary.plants import PlantFiles
    from central.summary.stored import stored_gateway

    with store.reading() as db:
        chosen_gateways(db, gateway)  # refuses an unknown name
    plant_file = plant_file or place.plant_file(gateway)
    if not plant_file:
        return stored_gateway(store, PlantFiles({}), gateway, time.time()).plant, method or DAILY_METHOD
    plant = load_plant(plant_file).for_source(gateway)
    return plant, method or configured_methods(plant)[0]


def configured_methods(plant: Plant) -> list[Method]:
    """Return the methodologies that a plant file sets up, or else EU ETS, which needs no table."""
    stated = [method for method in plant.stated_methods if plant.campaigns or not methodology(method).credits]
    return stated or [DAILY_METHOD]


def period_s(plant: Plant, from_text: str, to_text: str) -> tuple[float, float]:
    """Return --from and --to as Unix seconds. A time without an offset is in the plant's time zone."""
    start_s, end_s = parse_time(from_text, plant.zone, "--from"), parse_time(to_text, plant.zone, "--to")
    if not 0 <= start_s < end_s < _LATEST_TIME_S:
        raise InputError("--to must lie after --from, and both from 1970 to 2600; --to is not included")
    return start_s, end_s


def _default_settings_file() -> Path | None:
    return next((path for path in (Path("central.toml"), _INSTALLED_SETTINGS_FILE) if path.exists()), None)


def has_default_settings() -> bool:
    """Return whether there is a central.toml in this folder, or an installed one."""
    return _default_settings_file() is not None


def find_store(
    settings_file: Path | None, database: str | None, reads_default: bool = False
) -> StoreLocation:
    """Return the settings and database that -c and --db name.

    With --db alone, no settings file is read, unless `reads_default` is set.
    """
    if settings_file is None and database is not None and not reads_default:
        return StoreLocation(CentralSettings(), parse_url(database))
    path = settings_file or _default_settings_file()
    if path is None:
        raise InputError("there is no central.toml here; give -c or --db, or run `n2ogw central init`")
    settings, url = load_settings(path)
    if database is not None:
        url = parse_url(database)
    return StoreLocation(settings, url, path)


def store_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add -c and --db to a command, which receives them as one `StoreLocation` named `place`."""

    @click.option(
        "-c",
        "--config",
        "settings_file",
        type=FILE,
        help=f"Central's settings file. [default: central.toml here, else {_INSTALLED_SETTINGS_FILE}]",
    )
    @click.option(
        "--db",
        metavar="URL",
        help="The database to use in place of the one in the settings: an SQLite file or a PostgreSQL URL.",
    )
    @wraps(command)
    def with_store_location(settings_file: Path | None, db: str | None, **others: Any) -> None:
        command(place=find_store(settings_file, db), **others)

    return with_store_location


gateway_filter = click.option("--gateway", metavar="ID", help="Only the gateway with this id. [default: all]")
gateway_option = click.option("--gateway", metavar="ID", required=True, help="The gateway's id.")
from_option = click.option(
    "--from",
    "from_text",
    metavar="TIME",
    required=True,
    help="The start of the period, such as 2026-03-01T10:00. It is in the plant file's time zone, or "
    "else in the gateway's.",
)
to_option = click.option(
    "--to", "to_text", metavar="TIME", required=True, help="The end of the period. This time is not included."
)
