"""Loads central's settings file, central.toml. config/examples/central.toml explains each key."""

from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace
from sqlalchemy import URL

from central.store.url import parse_url
from config.errors import InputError
from config.loader import MQTT_FILES, with_absolute_paths
from config.mqtt import Mqtt, mqtt_mistakes
from config.toml_file import read_toml, type_mistakes
from config.value_types import Text

_ONLY_FOR_GATEWAYS = ("live_seconds", "raw", "window", "resend_after_seconds", "max_packet_bytes")


class GeneralSettings(Struct, frozen=True, kw_only=True):
    """The `[central]` table of the settings file."""

    database: str = "central.db"
    database_password_file: Text | None = None
    pin_on_first_sight: bool = False
    receipt_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 60.0


class CentralSettings(Struct, frozen=True, kw_only=True):
    """The whole settings file, with one field for each table."""

    central: GeneralSettings = msgspec.field(default_factory=GeneralSettings)
    mqtt: Mqtt | None = None  # a central that only imports bundles has no broker
    plants: dict[str, Text] = {}  # the plant file of each gateway
    # `central.web` and `central.alarms` validate these two tables, because this package may not import them.
    web: dict[str, Any] = {}
    alarms: dict[str, Any] = {}


def load_settings(path: Path) -> tuple[CentralSettings, URL]:
    """Return the validated settings, with absolute paths for MQTT's files, and the database URL.

    Raises `InputError` with the mistakes that it finds in the file.
    """
    table = read_toml(path)
    folder = path.absolute().parent
    if "gateway" in table:
        raise InputError(f"{path}: these are a gateway's settings; `n2ogw central init` writes central's")
    mistakes = type_mistakes(table, CentralSettings)
    if not mistakes:
        settings = msgspec.convert(table, CentralSettings)
        if settings.mqtt:
            mistakes += [f"mqtt: {mistake}" for mistake in mqtt_mistakes(settings.mqtt)]
            unused = [key for key in _ONLY_FOR_GATEWAYS if key in table["mqtt"]]
            mistakes += [f'mqtt: "{key}" is a gateway\'s setting; remove it' for key in unused]
    if mistakes:
        raise InputError(*(f"{path}: {mistake}" for mistake in mistakes))
    try:
        url = parse_url(settings.central.database, folder)
    except InputError as error:
        raise InputError(f"{path}: central.database: {error}") from None
    if password_file := settings.central.database_password_file:
        if url.drivername == "sqlite":
            raise InputError(f"{path}: central: SQLite has no password; remove database_password_file")
        url = url.set(password=_read_password(folder / password_file))
    if settings.mqtt:
        settings = replace(settings, mqtt=with_absolute_paths(settings.mqtt, MQTT_FILES, folder))
    return settings, url


def _read_password(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check path and owner") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text; save it as UTF-8") from None
