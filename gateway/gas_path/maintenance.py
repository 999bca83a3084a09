"""Maintenance mode: set by command or by a key switch, and kept across restarts."""

import logging

import msgspec

from buffer.store import Store
from config.site import Maintenance
from drivers.gpio import GpioError, KeySwitch
from gateway.recording.keeper import Keeper

log = logging.getLogger(__name__)
KEY_SWITCH = "key switch"


class MaintenanceState(msgspec.Struct, frozen=True):
    since_seconds: float
    who: str
    why: str
    channels: list[str]  # empty: all


class MaintenanceMode:
    def __init__(self, keeper: Keeper) -> None:
        self.state: MaintenanceState | None = None
        self.key_fault: str | None = None
        self._keeper = keeper
        self._settings = Maintenance()
        self._key: KeySwitch | None = None
        self._by_command: MaintenanceState | None = None
        self._by_key: MaintenanceState | None = None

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
        self.state = self._by_command = self._by_command or msgspec.convert(
            store.state("maintenance"), MaintenanceState | None
        )

    def set(self, time_seconds: float, on: bool, who: str, why: str, channels: list[str]) -> None:
        self._by_command = self._journal(time_seconds, on, who, why, channels)
        self._keeper.set_state("maintenance", self._by_command)
        self.update(time_seconds)

    def update(self, time_seconds: float) -> MaintenanceState | None:
        turned = self._key is not None and self._key.is_on()
        if turned != (self._by_key is not None):
            self._by_key = self._journal(time_seconds, turned, KEY_SWITCH, "the key switch was turned", [])
        self.state = self._by_command or self._by_key
        if self._by_command and self._by_key:
            both = (self._by_command.channels, self._by_key.channels)
            self.state = msgspec.structs.replace(
                self._by_command, channels=both[0] + both[1] if all(both) else []
            )
        return self.state

    def close(self) -> None:
        if self._key:
            self._key.close()
            self._key = None

    def _journal(
        self, time_seconds: float, on: bool, who: str, why: str, channels: list[str]
    ) -> MaintenanceState | None:
        channels = channels or self._settings.channels
        details = {"on": on, "who": who, "why": why, "channels": channels}
        self._keeper.add_event(round(time_seconds * 1000), "maintenance", details)
        log.info("maintenance %s", "on" if on else "off")
        return MaintenanceState(time_seconds, who, why, channels) if on else None
