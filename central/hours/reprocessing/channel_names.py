"""Which of a record's channels goes by a name that the plant file or a correction uses."""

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
        self._found: dict[object, dict[str, str]] = {}

    def wanted_in(self, record: HourlyContent, renames: Mapping[str, str]) -> dict[str, str]:
        """Return the record's channel for each wanted name that has one."""
        key = record.config, *record.channels, *renames.items()
        if key not in self._found:
            found = {name: self.find(name, record, renames) for name in self.wanted}
            self._found[key] = {name: channel for name, channel in found.items() if channel}
        return self._found[key]

    def find(self, name: str, record: HourlyContent, renames: Mapping[str, str]) -> str | None:
        """Return the record's channel for a name, if any. `renames` maps corrected names to the old ones."""
        moved = {new: old for new, old in renames.items() if old in record.channels}
        if name in moved:
            return moved[name]
        if name in record.channels:
            return None if name in moved.values() and name in self.wanted else name
        # It was renamed at the gateway, before or since. A channel that serves another name stays there.
        free = {
            figures.id or channel: channel
            for channel, figures in record.channels.items()
            if channel not in self.wanted
        }
        return next((free[identity] for identity in self._identities.get(name, ()) if identity in free), None)
