"""Device profiles: a register map written once, and used by name from site files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from config.bus import Device
from config.errors import InputError, suggest
from config.site import Channel
from config.toml_file import read_toml, type_mistakes

SHIPPED = Path(__file__).with_name("device_profiles")


def profile_paths(site_folder: Path) -> dict[str, Path]:
    """By name. One in `profiles/` beside the site file wins over a shipped one."""
    folders = (SHIPPED, site_folder / "profiles")
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}


def apply_profiles(site: dict[str, Any], site_folder: Path) -> Iterator[tuple[str, str]]:
    """Fills the site's devices and channels in place; its own keys win. Yields (table, mistake)."""
    points: dict[str, dict[str, Any] | None] = {}
    for name, device in _tables(site, "device"):
        if isinstance(device.get("profile"), str):
            try:
                profile = _load(device["profile"], site_folder)
            except InputError as error:
                points[name] = None
                yield from ((f"device.{name}", line) for line in error.lines)
            else:
                site["device"][name] = profile.get("device", {}) | device
                points[name] = profile.get("point", {})
    for name, channel in _tables(site, "channel"):
        point, device_name = channel.get("point"), channel.get("device")
        if not isinstance(point, str) or not isinstance(device_name, str):
            continue
        known = points.get(device_name, {})
        if known is None:
            yield f"channel.{name}", "its device's profile must be mended first"
        elif device_name not in points:
            yield f"channel.{name}", f'"point" needs a "profile" under [device.{device_name}]'
        elif point not in known:
            yield f"channel.{name}", f'unknown point "{point}"; {suggest(point, known)}'
        elif "loop_range" in channel and "unit" not in channel:
            yield f"channel.{name}", '"unit" is missing; give the unit of loop_range'
        else:
            site["channel"][name] = known[point] | channel


def _tables(parent: dict[str, Any], key: str) -> list[tuple[str, dict[str, Any]]]:
    section = parent.get(key)
    return [(n, t) for n, t in section.items() if isinstance(t, dict)] if isinstance(section, dict) else []


def _load(name: str, site_folder: Path) -> dict[str, Any]:
    paths = profile_paths(site_folder)
    if name not in paths:
        raise InputError(f'unknown profile "{name}"; {suggest(name, paths)}')
    profile = read_toml(paths[name])
    mistakes = [
        f'unknown key "{k}"; use [device] and [point.NAME]' for k in profile.keys() - {"device", "point"}
    ]
    mistakes += type_mistakes(profile.get("device", {}), dict[str, Any], "device")
    mistakes += type_mistakes(profile.get("point", {}), dict[str, dict[str, Any]], "point")
    if not mistakes:
        mistakes = type_mistakes({"bus": "-", "address": 1} | profile.get("device", {}), Device, "device")
        for point, table in _tables(profile, "point"):
            mistakes += type_mistakes({"device": "-"} | table, Channel, f"point.{point}")
    if mistakes:
        raise InputError(*(f"{paths[name]}: {mistake}" for mistake in mistakes))
    return profile
