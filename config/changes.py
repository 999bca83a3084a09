"""Describes the differences between two versions of the site settings, using the site file's keys.

The lines are shown to the user at a reload, and are stored in the journal.
"""

from collections.abc import Iterator
from typing import Any

import msgspec

from config.loader import settings_table
from config.site import Site

_CHANNEL_TABLES = ("channel", "derived", "validation")


def settings_changes(old: Site, new: Site) -> list[str]:
    """Return one line for each difference. A renamed channel is compared with its earlier settings."""
    new_names = {new.id_of(name): name for name in new.all_channels}
    renamed = {}
    for name in old.all_channels:
        new_name = new_names.get(old.id_of(name), name)
        if new_name != name:
            renamed[name] = new_name
    before, after = settings_table(old), settings_table(new)
    for section in _CHANNEL_TABLES:  # ids are blanked here, because they get separate lines below
        before[section] = {
            renamed.get(name, name): table | {"id": None} for name, table in before[section].items()
        }
        after[section] = {name: table | {"id": None} for name, table in after[section].items()}
    lines = [f"{name} is renamed {new_name}" for name, new_name in renamed.items()]
    lines += [
        f'{name} has the new identity "{new.id_of(name)}"'
        for name in new.all_channels
        if name in old.all_channels and name not in renamed and new.id_of(name) != old.id_of(name)
    ]
    lines += _differences(before, after, "")
    if not lines and list(old.all_channels) != list(new.all_channels):
        lines.append("the channels are in another order")
    return lines


def _differences(before: Any, after: Any, where: str) -> Iterator[str]:
    """Compare two values, and the tables inside them. `where` is their dotted key."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            dotted_key = f"{where}.{key}" if where else key
            yield from _differences(before.get(key), after.get(key), dotted_key)
    elif isinstance(before, dict) or isinstance(after, dict):
        action = "added" if before is None else "removed"
        yield f"[{where}] is {action}"
    elif before != after:
        yield f"{where}: {_format_value(before)} → {_format_value(after)}"


def _format_value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None:
        return "not set"
    return msgspec.json.encode(value).decode()
