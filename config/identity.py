"""A channel's identity, which outlasts its name, and its meaning, which says what its numbers are."""

from collections.abc import Collection
from itertools import count
from typing import Any

from msgspec.structs import replace

from config.formulas import Derivation
from config.site import Site
from config.units import canonical_unit

_READING_KEYS = (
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
    """By name. Two meanings never share a mean, a chart or a calibration function."""
    found: dict[str, dict[str, Any]] = {
        name: {"unit": canonical_unit(channel.unit), "address": site.device[channel.device].address}
        | {key: getattr(channel, key) for key in _READING_KEYS}
        for name, channel in site.channel.items()
    }
    derivation = Derivation(site)
    for step in derivation.steps:
        found[step.name] = {"unit": canonical_unit(derivation.units[step.name]), "formula": step.formula} | {
            key: (site.id_of(given), found[given]) if isinstance(given, str) else given
            for key, given in site.derived[step.name].inputs.items()
        }
    return found


def redefinitions(old: Site, new: Site) -> dict[str, str]:
    """By its new name, each channel whose meaning has changed, and how."""
    earlier = {old.id_of(name): (name, meaning) for name, meaning in meanings(old).items()}
    found = {}
    for name, now in meanings(new).items():
        old_name, was = earlier.get(new.id_of(name), ("", now))
        changes = [
            _change(key, was.get(key), now.get(key)) for key in was | now if was.get(key) != now.get(key)
        ]
        if old_name in old.channel and name in new.channel:
            # A bus is the same while it keeps its name or its port.
            old_bus, bus = (
                old.device[old.channel[old_name].device].bus,
                new.device[new.channel[name].device].bus,
            )
            if bus != old_bus and new.bus[bus].endpoint != old.bus[old_bus].endpoint:
                changes.append(_change("bus", old_bus, bus))
        if changes:
            found[name] = ", ".join(changes)
    return found


def renamed_channels(old: Site, new: Site) -> dict[str, str]:
    """Return the new name of each channel that has one, by its old name. `new` has its identities."""
    new_names = {new.id_of(name): name for name in new.all_channels}
    pairs = {name: new_names.get(old.id_of(name), name) for name in old.all_channels}
    return {name: new_name for name, new_name in pairs.items() if new_name != name}


def renamed_devices(old: Site, new: Site) -> dict[str, str]:
    """Return the new name of each device that has one, by its old name. A device is known by its channels."""
    devices = {new.id_of(name): channel.device for name, channel in new.channel.items()}
    return {
        channel.device: device
        for name, channel in old.channel.items()
        if channel.device not in new.device
        and (device := devices.get(old.id_of(name)))
        and device not in old.device
    }


def with_identities(site: Site, earlier: Site | None) -> Site:
    """Gives each channel that states no `id` the one that it had under the `earlier` settings."""
    if earlier is None:
        return site
    ids = {name: channel.id for name, channel in site.all_channels.items() if channel.id}

    def inherit(name: str, old_name: str) -> None:
        if name not in ids and earlier.id_of(old_name) not in ids.values():
            ids[name] = earlier.id_of(old_name)

    new_names, old_names = site.all_channels, earlier.all_channels
    old_places = {name: _place(earlier, name) for name in old_names}
    for name in new_names:
        if old_places.get(name) == _place(site, name):
            inherit(name, name)
    for name in (name for name in new_names if name not in old_names):
        for old_name, place in old_places.items():
            if place == _place(site, name):
                inherit(name, old_name)
    for name in (name for name in new_names if name in old_names):
        inherit(name, name)
    for name in new_names:
        ids[name] = ids.get(name) or _unused(name, {*ids.values(), *map(earlier.id_of, old_names)})
    stated = {name: None if own == name else own for name, own in ids.items()}
    return replace(
        site,
        channel={name: replace(channel, id=stated[name]) for name, channel in site.channel.items()},
        derived={name: replace(derived, id=stated[name]) for name, derived in site.derived.items()},
    )


def _place(site: Site, name: str) -> object:
    """Where its values come from, without any name that a user could change."""
    if channel := site.channel.get(name):
        return site.device[channel.device].address, channel.table, channel.register, channel.bit
    derived = site.derived[name]
    return derived.formula, {k: _place(site, v) for k, v in derived.inputs.items() if isinstance(v, str)}


def _unused(name: str, taken: Collection[str]) -> str:
    return next(own for n in count(1) if (own := name if n == 1 else f"{name}.{n}") not in taken)


def _change(key: str, was: object, now: object) -> str:
    if any(isinstance(side, tuple) and isinstance(side[1], dict) for side in (was, now)):
        return f'input "{key}"'
    return f"{key} from {was} to {now}".replace("None", "none")
