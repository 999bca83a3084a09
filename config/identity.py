"""Follows each channel from one version of the site settings to the next.

A channel's *identity* (`id`) stays the same when the channel is renamed, so it keeps its samples, control
charts and calibration function. Its *meaning* is the set of settings that determine its numbers: the unit,
register, scale and so on. Values with different meanings are never combined in one mean, control chart or
calibration function.
"""

from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from config.formulas import Derivation
from config.site import Site
from config.units import canonical_unit

_MEANING_KEYS = (
    "table",
    "register",
    "type",
    "order",
    "bit",
    "exponent_register",
    "scale",
    "offset",
    "loop_range",
)


def meanings(site: Site) -> dict[str, dict[str, Any]]:
    """Return each channel's meaning, by name. A derived channel's includes the meanings of its inputs."""
    by_name: dict[str, dict[str, Any]] = {
        name: {"unit": canonical_unit(channel.unit), "address": site.device[channel.device].address}
        | {key: getattr(channel, key) for key in _MEANING_KEYS}
        for name, channel in site.channel.items()
    }
    derivation = Derivation(site)
    for step in derivation.steps:
        meaning: dict[str, Any] = {
            "unit": canonical_unit(derivation.units[step.name]),
            "formula": step.formula,
        }
        for key, source in site.derived[step.name].inputs.items():
            if isinstance(source, str):
                meaning[key] = (site.id_of(source), by_name[source])
            else:
                meaning[key] = source
        by_name[step.name] = meaning
    return by_name


def redefinitions(old: Site, new: Site) -> dict[str, str]:
    """Return a description of the change for each channel whose meaning or bus has changed, by new name."""
    earlier = {old.id_of(name): (name, meaning) for name, meaning in meanings(old).items()}
    descriptions = {}
    for name, after in meanings(new).items():
        old_name, before = earlier.get(new.id_of(name), ("", after))
        changes = [
            _describe_change(key, before.get(key), after.get(key))
            for key in before | after
            if before.get(key) != after.get(key)
        ]
        if old_name in old.channel and name in new.channel:
            old_bus = old.device[old.channel[old_name].device].bus
            new_bus = new.device[new.channel[name].device].bus
            # A bus counts as the same if it keeps either its name or its port.
            if new_bus != old_bus and new.bus[new_bus].endpoint != old.bus[old_bus].endpoint:
                changes.append(_describe_change("bus", old_bus, new_bus))
        if changes:
            descriptions[name] = ", ".join(changes)
    return descriptions


def renamed_channels(old: Site, new: Site) -> dict[str, str]:
    """Return old name -> new name for each renamed channel. `new` must come from `with_identities`."""
    new_names = {new.id_of(name): name for name in new.all_channels}
    pairs = {name: new_names.get(old.id_of(name), name) for name in old.all_channels}
    return {name: new_name for name, new_name in pairs.items() if new_name != name}


def renamed_devices(old: Site, new: Site) -> dict[str, str]:
    """Return old name -> new name for each renamed device. A device is recognised by its channels."""
    device_by_channel_id = {new.id_of(name): channel.device for name, channel in new.channel.items()}
    renamed = {}
    for name, channel in old.channel.items():
        new_device = device_by_channel_id.get(old.id_of(name))
        if new_device and channel.device not in new.device and new_device not in old.device:
            renamed[channel.device] = new_device
    return renamed


def with_identities(site: Site, earlier: Site | None) -> Site:
    """Return the settings with each channel's `id` carried over from the `earlier` settings.

    An `id` in the site file is kept. A new channel gets an id that is not in use.
    """
    if earlier is None:
        return site
    ids = {name: channel.id for name, channel in site.all_channels.items() if channel.id}
    for name, old_name in _candidate_matches(site, earlier):
        old_id = earlier.id_of(old_name)
        if name not in ids and old_id not in ids.values():
            ids[name] = old_id
    for name in site.all_channels:
        if name not in ids:
            ids[name] = _unused_id(name, {*ids.values(), *map(earlier.id_of, earlier.all_channels)})

    # An id that equals the channel's name is the default, and is left unset.
    stated = {name: channel_id for name, channel_id in ids.items() if channel_id != name}
    return replace(
        site,
        channel={name: replace(channel, id=stated.get(name)) for name, channel in site.channel.items()},
        derived={name: replace(derived, id=stated.get(name)) for name, derived in site.derived.items()},
    )


def _candidate_matches(site: Site, earlier: Site) -> list[tuple[str, str]]:
    """Return the pairs (new name, old name) that may be the same channel, the most certain first."""
    old_origins = {name: _value_origin(earlier, name) for name in earlier.all_channels}
    unchanged, renamed, moved = [], [], []
    for name in site.all_channels:
        origin = _value_origin(site, name)
        if name not in old_origins:
            renamed += [(name, old_name) for old_name in old_origins if old_origins[old_name] == origin]
        elif old_origins[name] == origin:
            unchanged.append((name, name))
        else:
            moved.append((name, name))
    return unchanged + renamed + moved


def _value_origin(site: Site, name: str) -> object:
    """Return the register or formula that a channel's values come from, without any user-chosen name."""
    if channel := site.channel.get(name):
        return site.device[channel.device].address, channel.table, channel.register, channel.bit
    derived = site.derived[name]
    return derived.formula, {
        key: _value_origin(site, source) for key, source in derived.inputs.items() if isinstance(source, str)
    }


def _unused_id(name: str, taken: Collection[str]) -> str:
    """Return the first of "name", "name.2", "name.3" and so on that is not taken."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}.{number}"
    return candidate


def _describe_change(key: str, before: object, after: object) -> str:
    if any(isinstance(side, tuple) and isinstance(side[1], dict) for side in (before, after)):
        return f'input "{key}"'  # an input channel's whole meaning would be too long to show
    return f"{key} from {before} to {after}".replace("None", "none")
