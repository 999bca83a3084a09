"""Maintenance mode, in which the samples of some or all channels are left out of the means.

Each `n2ogw maintenance on` command, and the key switch, places a "hold" on a set of channels. A channel is in
maintenance while at least one hold covers it.
"""

import logging
from collections.abc import Mapping, Sequence

import msgspec
from msgspec.structs import replace

from buffer.store import Store
from config.site import Maintenance
from drivers.gpio import GpioError, KeySwitch
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.gateway_clock import seconds_ahead

log = logging.getLogger(__name__)
KEY_SWITCH = "key switch"


class MaintenanceState(msgspec.Struct, frozen=True):
    """One hold, or all holds combined: since when (UTC), by whom, why, and on which channels."""

    since_seconds: float
    who: str
    why: str
    channels: list[str]  # an empty list means all channels


class _Holds(msgspec.Struct, frozen=True):
    """The holds in force. The value is immutable: each change returns a new one."""

    by_command: list[MaintenanceState] = []
    by_key: list[MaintenanceState] = []  # has one entry while the key is turned

    def joined(self) -> MaintenanceState | None:
        """Return all holds combined into one state, or None if there is no hold."""
        holds = self.by_command + self.by_key
        if not holds:
            return None
        channels = []
        if all(hold.channels for hold in holds):
            channels = list(dict.fromkeys(name for hold in holds for name in hold.channels))
        return MaintenanceState(
            min(hold.since_seconds for hold in holds),
            ", ".join(dict.fromkeys(hold.who for hold in holds)),
            "; ".join(dict.fromkeys(hold.why for hold in holds)),
            channels,
        )

    def adding(self, new: MaintenanceState) -> "_Holds":
        """Return the holds with one added. Repeating a command does not restart the time limit."""
        same_channels = [hold for hold in self.by_command if hold.channels == new.channels]
        new = replace(new, since_seconds=min(hold.since_seconds for hold in (new, *same_channels)))
        return replace(
            self, by_command=[*(hold for hold in self.by_command if hold not in same_channels), new]
        )

    def ending(self, channels: Sequence[str], measured: Sequence[str]) -> "_Holds":
        """Return the holds with `channels` released, or all channels if it is empty.

        `measured` lists all measured channels. No command releases the hold of the key switch.
        """
        if not channels:
            return replace(self, by_command=[])
        kept = []
        for hold in self.by_command:
            if remaining := [name for name in hold.channels or measured if name not in channels]:
                kept.append(replace(hold, channels=remaining))
        return replace(self, by_command=kept)

    def adjusted(self, renames: Mapping[str, str], latest_seconds: float) -> "_Holds":
        """Return the holds with their channels renamed, and none beginning after `latest_seconds`."""

        def adjust(hold: MaintenanceState) -> MaintenanceState:
            channels = [renames.get(name, name) for name in hold.channels]
            return replace(hold, channels=channels, since_seconds=min(hold.since_seconds, latest_seconds))

        return _Holds([*map(adjust, self.by_command)], [*map(adjust, self.by_key)])


class MaintenanceMode:
    """Keeps the holds, reads the key switch, and stores and journals every change.

    `state` is None while maintenance mode is off. `keeper` is the store writer.
    """

    def __init__(self, keeper: StoreWriter) -> None:
        self.state: MaintenanceState | None = None
        self.key_fault: str | None = None
        self._writer = keeper
        self._settings = Maintenance()
        self._key: KeySwitch | None = None
        self._holds = _Holds()

    def configure(self, settings: Maintenance) -> None:
        """Apply settings, and open the key switch's pin if it has changed. Errors go to `key_fault`."""
        pin_changed = settings.key_switch_gpio != self._settings.key_switch_gpio
        self._settings = settings
        if not pin_changed:
            return
        self.close()
        self.key_fault = None
        if settings.key_switch_gpio is not None:
            try:
                self._key = KeySwitch(settings.key_switch_gpio)
            except GpioError as error:
                self.key_fault = str(error)

    def resume(self, store: Store) -> None:
        """Restore the previous run's holds, and keep any that this run already has."""
        stored = msgspec.convert(store.state("maintenance_holds", {}), _Holds)
        if single_hold := store.state("maintenance"):  # the format of earlier releases
            stored = stored.adding(msgspec.convert(single_hold, MaintenanceState))
        self._holds = _Holds(stored.by_command + self._holds.by_command, stored.by_key or self._holds.by_key)
        self.state = self._holds.joined()

    def rename(self, renames: Mapping[str, str], time_seconds: float) -> None:
        """Move the holds to renamed channels. `renames` maps each old name to the new one."""
        if self.state and renames:
            self._store_holds(self._holds.adjusted(renames, time_seconds), time_seconds)

    def set(self, time_seconds: float, on: bool, who: str, why: str, channels: list[str]) -> None:
        """Turn maintenance on or off by command.

        With no `channels`, "on" covers the default channels in the settings, and "off" covers all.
        """
        hold = MaintenanceState(time_seconds, who, why, list(channels or self._settings.channels))
        if on:
            holds = self._holds.adding(hold)
        else:
            holds = self._holds.ending(channels, list(self._writer.settings.site.channel))
        self._store_holds(holds, time_seconds, _event_details(on, hold))
        self.update(time_seconds)

    def update(self, time_seconds: float) -> MaintenanceState | None:
        """Read the key switch and return the current state. Call this once in each scan cycle."""
        is_turned = self._key is not None and self._key.is_on()
        if is_turned != bool(self._holds.by_key):
            hold = MaintenanceState(
                time_seconds, KEY_SWITCH, "the key switch was turned", self._settings.channels
            )
            key_holds = [hold] if is_turned else []
            holds = replace(self._holds, by_key=key_holds)
            self._store_holds(holds, time_seconds, _event_details(is_turned, hold))
        if self.state and seconds_ahead(self.state.since_seconds, time_seconds):  # the clock was set back
            self._store_holds(self._holds.adjusted({}, time_seconds), time_seconds)
        return self.state

    def close(self) -> None:
        """Release the key switch's GPIO pin."""
        if self._key:
            self._key.close()
            self._key = None

    def _store_holds(
        self, holds: _Holds, time_seconds: float, details: dict[str, object] | None = None
    ) -> None:
        """Put `holds` in force and store them. With `details`, also journal a maintenance event."""
        self._holds, self.state = holds, holds.joined()
        events = []
        if details:
            new_state = "on" if details["on"] else "off"
            log.info("maintenance %s", new_state)
            events.append(("maintenance", details | {"in_maintenance": self._covered_channels()}))
        states: dict[str, object] = {"maintenance_holds": holds, "maintenance": None}
        self._writer.change_state(round(time_seconds * 1000), events, states)

    def _covered_channels(self) -> list[str]:
        if self.state is None:
            return []
        return self.state.channels or list(self._writer.settings.site.channel)


def _event_details(on: bool, hold: MaintenanceState) -> dict[str, object]:
    return {"on": on, "who": hold.who, "why": hold.why, "channels": hold.channels}
