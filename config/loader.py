"""Loads the site file, and gives the settings the form in which they are journalled."""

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
_NAMED_TABLES = ("bus", "device", "channel", "derived", "validation", "rotation")
_STAND_IN_GATEWAY = {"id": "unknown", "data_dir": ".", "sample_seconds": 0.1, "period_seconds": 1}
S = TypeVar("S", bound=msgspec.Struct)


def load_site(path: Path) -> Site:
    """The checked settings with absolute paths, or an InputError with every mistake."""
    table = read_toml(path)
    folder = path.absolute().parent
    mistakes, broken = [], set()
    for where, mistake in apply_profiles(table, folder):
        mistakes.append(f"{where}: {mistake}")
        broken.add(where)
    # Mistyped tables are left out, so that the rules can still be checked on all the others.
    sound: dict[str, Any] = {"gateway": _STAND_IN_GATEWAY}
    if "gateway" not in table:
        mistakes.append("[gateway] is missing; `n2ogw init` writes an example")
    for key, section in table.items():
        named = key in _NAMED_TABLES and isinstance(section, dict)
        for name, part in section.items() if named else [(None, section)]:
            where = f"{key}.{name}"
            if where in broken:
                continue
            found = type_mistakes({"gateway": _STAND_IN_GATEWAY, key: {name: part} if named else part}, Site)
            mistakes += found
            if found:
                broken.add(where)
            elif named:
                sound.setdefault(key, {})[name] = part
            else:
                sound[key] = part
    site = msgspec.convert(sound, Site)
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


def load_gateway_table(path: Path) -> Site:
    """Only `[gateway]`: enough to reach a running daemon while the rest of the file is being mended."""
    table = {"gateway": read_toml(path).get("gateway", {})}
    if mistakes := type_mistakes(table, Site):
        raise InputError(*(f"{path}: {mistake}" for mistake in mistakes))
    gateway = msgspec.convert(table, Site).gateway
    return Site(gateway=with_absolute_paths(gateway, _GATEWAY_PATHS, path.absolute().parent))


def with_absolute_paths(settings: S, keys: tuple[str, ...], folder: Path) -> S:
    paths = {key: getattr(settings, key) for key in keys}
    return replace(settings, **{key: str(folder / p) for key, p in paths.items() if isinstance(p, str)})


def settings_table(site: Site) -> dict[str, Any]:
    """Every setting in force, defaults too. Settings name the files of secrets and hold none."""
    table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(site))
    return _without_nulls(table)


def settings_digest(table: dict[str, Any]) -> str:
    """A record's `config`. Key order counts, since it is the order of the channels in a frame."""
    return hashlib.sha256(msgspec.json.encode(table)).hexdigest()


def site_from_table(table: dict[str, Any]) -> Site:
    return msgspec.convert(table, Site)


def _without_nulls(table: dict[str, Any]) -> dict[str, Any]:
    return {k: _without_nulls(v) if isinstance(v, dict) else v for k, v in table.items() if v is not None}
