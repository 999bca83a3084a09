"""Maintenance mode. Each command, and the key switch, is a hold on some channels; the mode is all holds together."""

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
    since_seconds: float
    who: str
    why: str
    channels: list[str]  # empty: all


class _Holds(msgspec.Struct, frozen=True):
    """Who holds maintenance on. No I/O: each change gives a new value."""

    by_command: list[MaintenanceState] = []
    by_key: list[MaintenanceState] = []  # one, while the key is turned

    def joined(self) -> MaintenanceState | None:
        holds = self.by_command + self.by_key
        if not holds:
            return None
        channels = list(dict.fromkeys(name for hold in holds for name in hold.channels))
        return MaintenanceState(
            min(hold.since_seconds for hold in holds),
            ", ".join(dict.fromkeys(hold.who for hold in holds)),
            "; ".join(dict.fromkeys(hold.why for hold in holds)),
            channels if all(hold.channels for hold in holds) else [],
        )

    def adding(self, new: MaintenanceState) -> "_Holds":
        """Saying it again does not restart the time limit."""
        same = [hold for hold in self.by_command if hold.channels == new.channels]
        new = replace(new, since_seconds=min(hold.since_seconds for hold in (new, *same)))
        return replace(self, by_command=[*(hold for hold in self.by_command if hold not in same), new])

    def ending(self, channels: Sequence[str], measured: Sequence[str]) -> "_Holds":
        """With no `channels`, every command's hold ends. Only the key ends the key's."""
        kept = []
        for hold in self.by_command if channels else ():
            if left := [name for name in hold.channels or measured if name not in channels]:
                kept.append(replace(hold, channels=left))
        return replace(self, by_command=kept)

    def adjusted(self, renames: Mapping[str, str], latest_seconds: float) -> "_Holds":
        """With channels under their new names, and no hold that begins in the future."""

        def adjust(hold: MaintenanceState) -> MaintenanceState:
            channels = [renames.get(name, name) for name in hold.channels]
            return replace(hold, channels=channels, since_seconds=min(hold.since_seconds, latest_seconds))

        return _Holds([*map(adjust, self.by_command)], [*map(adjust, self.by_key)])


class MaintenanceMode:
    """Reads the key, and stores and journals the holds."""

    def __init__(self, keeper: StoreWriter) -> None:
        self.state: MaintenanceState | None = None
        self.key_fault: str | None = None
        self._keeper = keeper
        self._settings = Maintenance()
        self._key: KeySwitch | None = None
        self._holds = _Holds()

    def configure(self, settings: Maintenance) -> None:
        changed, self._settings = settings.key_switch_gpio != self._settings.key_switch_gpio, settings
        if changed:
            self.close()
            try:
                self.key_fault = None
                self._key = None if settings.key_switch_gpio is None else KeySwitch(settings.key_switch_gpio)
            except GpioError as error:
                self.key_fault = str(error)

    def resume(self, store: Store) -> None:
        stored = msgspec.convert(store.state("maintenance_holds", {}), _Holds)
        if single := store.state("maintenance"):  # as earlier releases kept it
            stored = stored.adding(msgspec.convert(single, MaintenanceState))
        self._holds = _Holds(stored.by_command + self._holds.by_command, stored.by_key or self._holds.by_key)
        self.state = self._holds.joined()

    def rename(self, renames: Mapping[str, str], time_seconds: float) -> None:
        if self.state and renames:
            self._change(self._holds.adjusted(renames, time_seconds), time_seconds)

    def set(self, time_seconds: float, on: bool, who: str, why: str, channels: list[str]) -> None:
        hold = MaintenanceState(time_seconds, who, why, list(channels or self._settings.channels))
        if on:
            holds = self._holds.adding(hold)
        else:
            holds = self._holds.ending(channels, list(self._keeper.settings.site.channel))
        self._change(holds, time_seconds, _details(on, hold))
        self.update(time_seconds)

    def update(self, time_seconds: float) -> MaintenanceState | None:
        is_turned = self._key is not None and self._key.is_on()
        if is_turned != bool(self._holds.by_key):
            hold = MaintenanceState(
                time_seconds, KEY_SWITCH, "the key switch was turned", self._settings.channels
            )
            self._change(
                replace(self._holds, by_key=[hold] * is_turned), time_seconds, _details(is_turned, hold)
            )
        if self.state and seconds_ahead(self.state.since_seconds, time_seconds):
            self._change(self._holds.adjusted({}, time_seconds), time_seconds)
        return self.state

    def close(self) -> None:
        if self._key:
            self._key.close()
            self._key = None

    def _change(self, holds: _Holds, time_seconds: float, details: dict[str, object] | None = None) -> None:
        self._holds, self.state = holds, holds.joined()
        events = []
        if details:
            log.info("maintenance %s", "on" if details["on"] else "off")
            events.append(("maintenance", details | {"in_maintenance": self._covered()}))
        states: dict[str, object] = {"maintenance_holds": holds, "maintenance": None}
        self._keeper.change_state(round(time_seconds * 1000), events, states)

    def _covered(self) -> list[str]:
        if self.state is None:
            return []
        return self.state.channels or list(self._keeper.settings.site.channel)


def _details(on: bool, hold: MaintenanceState) -> dict[str, object]:
    return {"on": on, "who": hold.who, "why": hold.why, "channels": hold.channels}
