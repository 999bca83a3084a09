"""Loads and checks the site file, and converts the settings to and from the form stored in the journal."""

import hashlib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from config.consistency import site_mistakes
from config.errors import InputError
from config.profiles import apply_profiles
from config.site import Site
from config.toml_file import read_toml, type_mistakes

MQTT_FILES = ("ca_file", "cert_file", "key_file", "password_file")
_GATEWAY_PATHS = ("data_dir", "control_socket")
# The tables that are written with a name, as in [bus.NAME].
_NAMED_TABLES = ("bus", "device", "channel", "derived", "validation", "rotation", "instrument", "inspection")
# A valid [gateway] table, which lets the other tables be checked when the real one is missing or wrong.
_PLACEHOLDER_GATEWAY = {"id": "unknown", "data_dir": ".", "sample_seconds": 0.1, "period_seconds": 1}
S = TypeVar("S", bound=msgspec.Struct)


def load_site(path: Path) -> Site:
    """Return the checked settings, with absolute paths. Raise an InputError that lists every mistake."""
    table = read_toml(path)
    folder = path.absolute().parent
    mistakes = []
    broken = set()
    for where, mistake in apply_profiles(table, folder):
        mistakes.append(f"{where}: {mistake}")
        broken.add(where)
    if "gateway" not in table:
        mistakes.append("[gateway] is missing; `n2ogw init` writes an example")
    valid_tables, wrong_types = _check_types(table, broken)
    mistakes += wrong_types
    site = msgspec.convert(valid_tables, Site)
    mistakes += site_mistakes(site, broken)
    if mistakes:
        raise InputError(*(f"{path}: {mistake}" for mistake in mistakes))
    return replace(
        site,
        gateway=with_absolute_paths(site.gateway, _GATEWAY_PATHS, folder),
        mqtt=site.mqtt and with_absolute_paths(site.mqtt, MQTT_FILES, folder),
        modbus_output=site.modbus_output and with_absolute_paths(site.modbus_output, ("port",), folder),
        bus={name: with_absolute_paths(bus, ("port",), folder) for name, bus in site.bus.items()},
    )


def _check_types(document: dict[str, Any], broken: set[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the site file's tables whose types are valid, and the mistakes in the others.

    Each table is checked separately, so that the valid ones can still be checked for consistency. The tables
    in `broken` are skipped, and those with a mistake are added to it.
    """
    valid_tables: dict[str, Any] = {"gateway": _PLACEHOLDER_GATEWAY}
    all_mistakes = []
    for key, section in document.items():
        is_named = key in _NAMED_TABLES and isinstance(section, dict)
        tables = section if is_named else {None: section}
        for name, table in tables.items():
            where = f"{key}.{name}"
            if where in broken:
                continue
            single_table = {name: table} if is_named else table
            mistakes = type_mistakes({"gateway": _PLACEHOLDER_GATEWAY, key: single_table}, Site)
            if mistakes:
                all_mistakes += mistakes
                broken.add(where)
            elif is_named:
                valid_tables.setdefault(key, {})[name] = table
            else:
                valid_tables[key] = table
    return valid_tables, all_mistakes


def load_gateway_table(path: Path) -> Site:
    """Load only `[gateway]`. That is enough to reach a running daemon while the other tables have mistakes."""
    table = {"gateway": read_toml(path).get("gateway", {})}
    if mistakes := type_mistakes(table, Site):
        raise InputError(*(f"{path}: {mistake}" for mistake in mistakes))
    gateway = msgspec.convert(table, Site).gateway
    return Site(gateway=with_absolute_paths(gateway, _GATEWAY_PATHS, path.absolute().parent))


def with_absolute_paths(settings: S, keys: tuple[str, ...], folder: Path) -> S:
    """Return a copy of the settings in which relative paths under `keys` start from `folder`."""
    paths = {key: getattr(settings, key) for key in keys}
    return replace(
        settings, **{key: str(folder / path) for key, path in paths.items() if isinstance(path, str)}
    )


def settings_table(site: Site) -> dict[str, Any]:
    """Return all settings, including defaults, as the JSON object that is stored in the journal.

    It contains no secrets, because the settings only name the files that hold them.
    """
    table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(site))
    return _without_nulls(table)


def settings_digest(table: dict[str, Any]) -> str:
    """Return the SHA-256 of a settings table, which records give as `config`.

    The order of the keys matters, because it is the order of the channels in a frame.
    """
    return hashlib.sha256(msgspec.json.encode(table)).hexdigest()


def site_from_table(table: dict[str, Any]) -> Site:
    """Convert the result of `settings_table` back to settings. Consistency is not checked again."""
    return msgspec.convert(table, Site)


def _without_nulls(table: dict[str, Any]) -> dict[str, Any]:
    cleaned = {}
    for key, value in table.items():
        if isinstance(value, dict):
            cleaned[key] = _without_nulls(value)
        elif value is not None:
            cleaned[key] = value
    return cleaned
