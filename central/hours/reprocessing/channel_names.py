"""Finds the channel of a record that a name in the plant file, or in a correction, refers to.

The names can differ, because a channel may be renamed at the gateway or by a correction. A channel keeps its
identity when it is renamed at the gateway, so the identity is used to follow it.
"""

from collections.abc import Collection, Iterable, Mapping

from central.collecting.contents import HourlyContent
from config.site import Site


class ChannelNames:
    """Follows channels through renames. `wanted` are the names that the plant file reads."""

    def __init__(self, sites: Iterable[Site], wanted: Collection[str]) -> None:
        self.wanted = wanted
        # A name -> the identities that it has had, the latest first.
        self._identities: dict[str, list[str]] = {}
        for site in sites:
            for name in site.all_channels:
                earlier = self._identities.get(name, [])
                self._identities[name] = list(dict.fromkeys([site.id_of(name), *earlier]))
        self._channels_cache: dict[object, dict[str, str]] = {}

    def wanted_in(self, record: HourlyContent, renames: Mapping[str, str]) -> dict[str, str]:
        """Return the record's channel for each wanted name that has one."""
        key = record.config, *record.channels, *renames.items()
        if key not in self._channels_cache:
            channels = {name: self.find(name, record, renames) for name in self.wanted}
            self._channels_cache[key] = {name: channel for name, channel in channels.items() if channel}
        return self._channels_cache[key]

    def find(self, name: str, record: HourlyContent, renames: Mapping[str, str]) -> str | None:
        """Return the record's channel for a name, if any. `renames` maps corrected names to the old ones."""
        old_names = {new: old for new, old in renames.items() if old in record.channels}
        if name in old_names:
            return old_names[name]
        if name in record.channels:
            if name in old_names.values() and name in self.wanted:
                return None  # a correction has given this channel another name
            return name
        # The channel may have been renamed at the gateway. Skip the channels whose own name is wanted.
        unused_by_identity = {
            content.id or channel: channel
            for channel, content in record.channels.items()
            if channel not in self.wanted
        }
        for identity in self._identities.get(name, ()):
            if identity in unused_by_identity:
                return unused_by_identity[identity]
        return None
