"""What differs between two sets of settings, in the site file's own terms."""

from collections.abc import Iterator
from typing import Any

import msgspec

from config.loader import settings_table
from config.site import Site

_CHANNEL_TABLES = ("channel", "derived", "validation")


def settings_changes(old: Site, new: Site) -> list[str]:
    """A line for each. A renamed channel is compared with its former self."""
    new_names = {new.id_of(name): name for name in new.all_channels}
    renamed = {
        name: now for name in old.all_channels if (now := new_names.get(old.id_of(name), name)) != name
    }
    before, after = settings_table(old), settings_table(new)
    for kind in _CHANNEL_TABLES:
        before[kind] = {renamed.get(name, name): table | {"id": None} for name, table in before[kind].items()}
        after[kind] = {name: table | {"id": None} for name, table in after[kind].items()}
    lines = [f"{name} is renamed {now}" for name, now in renamed.items()]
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
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _differences(before.get(key), after.get(key), f"{where}.{key}" if where else key)
    elif isinstance(before, dict) or isinstance(after, dict):
        yield f"[{where}] is {'added' if before is None else 'removed'}"
    elif before != after:
        yield f"{where}: {_shown(before)} → {_shown(after)}"


def _shown(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    return "not set" if value is None else msgspec.json.encode(value).decode()
