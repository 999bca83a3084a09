"""Device profiles: register maps that are written once and used by name in site files.

A profile is a TOML file. Its `[device]` table gives defaults for a device, and each `[point.NAME]` table
gives defaults for a channel that names that point.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from config.bus import Device
from config.errors import InputError, suggest
from config.site import Channel
from config.toml_file import read_toml, type_mistakes

SHIPPED = Path(__file__).with_name("device_profiles")  # the profiles that come with n2ogw


def profile_paths(site_folder: Path) -> dict[str, Path]:
    """Return each profile's file, by name. One in `profiles/` beside the site file overrides a shipped one."""
    folders = (SHIPPED, site_folder / "profiles")
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}


def apply_profiles(site: dict[str, Any], site_folder: Path) -> Iterator[tuple[str, str]]:
    """Merge the profiles into a parsed site file, in place, and yield (table, message) for each mistake.

    A key in the site file overrides the same key in a profile.
    """
    points_by_device: dict[str, dict[str, Any] | None] = {}  # None where the profile has a mistake
    for name, device in _named_tables(site, "device"):
        if isinstance(device.get("profile"), str):
            try:
                profile = _load_profile(device["profile"], site_folder)
            except InputError as error:
                points_by_device[name] = None
                yield from ((f"device.{name}", line) for line in error.lines)
            else:
                site["device"][name] = profile.get("device", {}) | device
                points_by_device[name] = profile.get("point", {})
    for name, channel in _named_tables(site, "channel"):
        point, device_name = channel.get("point"), channel.get("device")
        if not isinstance(point, str) or not isinstance(device_name, str):
            continue
        points = points_by_device.get(device_name, {})
        if points is None:
            yield f"channel.{name}", "its device's profile must be corrected first"
        elif device_name not in points_by_device:
            yield f"channel.{name}", f'"point" needs a "profile" under [device.{device_name}]'
        elif point not in points:
            yield f"channel.{name}", f'unknown point "{point}"; {suggest(point, points)}'
        elif "loop_range" in channel and "unit" not in channel:
            yield f"channel.{name}", '"unit" is missing; give the unit of loop_range'
        else:
            site["channel"][name] = points[point] | channel


def _named_tables(parent: dict[str, Any], key: str) -> list[tuple[str, dict[str, Any]]]:
    """Return (name, table) for each `[key.NAME]`. Other values are skipped: the type check reports them."""
    section = parent.get(key)
    if not isinstance(section, dict):
        return []
    return [(name, table) for name, table in section.items() if isinstance(table, dict)]


def _load_profile(name: str, site_folder: Path) -> dict[str, Any]:
    paths = profile_paths(site_folder)
    if name not in paths:
        raise InputError(f'unknown profile "{name}"; {suggest(name, paths)}')
    profile = read_toml(paths[name])
    mistakes = [
        f'unknown key "{key}"; use [device] and [point.NAME]' for key in profile.keys() - {"device", "point"}
    ]
    mistakes += type_mistakes(profile.get("device", {}), dict[str, Any], "device")
    mistakes += type_mistakes(profile.get("point", {}), dict[str, dict[str, Any]], "point")
    if not mistakes:
        # Placeholders fill the required keys that only the site file can give.
        mistakes = type_mistakes({"bus": "-", "address": 1} | profile.get("device", {}), Device, "device")
        for point, table in _named_tables(profile, "point"):
            mistakes += type_mistakes({"device": "-"} | table, Channel, f"point.{point}")
    if mistakes:
        raise InputError(*(f"{paths[name]}: {mistake}" for mistake in mistakes))
    return profile
