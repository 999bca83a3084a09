"""Which faults cannot be observed just now, and which are normal because the plant is down."""

import math

from config.site import Site
from drivers.quality import FIRST_WITHOUT_VALUE, Quality
from gateway.health.areas import area_of
from gateway.health.condition import Condition
from gateway.health.diagnosis import RECEIPT_HOURS, is_excused
from gateway.health.problems import Problem

# Under any other quality, a fault of the channel would be covered up.
_SHOWS_FAULTS = {
    *(quality for quality in Quality if quality <= Quality.FROZEN),
    *(Quality.LOOP_FAILURE, Quality.DEVICE_FAILURE, Quality.NOT_A_NUMBER, Quality.NO_VALUE),
}
_IN_A_CHECK = (Quality.PURGE, Quality.CHECK, Quality.SWITCH_FAILED)
_FROM_THE_LOGBOOK = ("qal3", "check", "overdue", "qal2", "due")
_LISTENING_SECONDS = 600.0  # for a second master, which may ask seldom


class CurrentAlarmContext:
    def __init__(self, site: Site) -> None:
        """It serves one set of settings. Call `update` once a cycle, before anything else."""
        self._positions = {name: position for position, name in enumerate(site.channel)}
        self._first_values: dict[
            str, float
        ] = {}  # of channels that were frozen, since they came back in view

    def update(self, condition: Condition, running_seconds: float, has_logbook: bool) -> None:
        """`running_seconds` count from the start or the last reload."""
        self._condition, self._running_seconds, self._has_logbook = condition, running_seconds, has_logbook

    @property
    def is_shut_down(self) -> bool:
        return self._condition.gas_path.shutdown is not None

    @property
    def has_sample(self) -> bool:
        return self._condition.sample is not None

    def excuses(self, problem: Problem) -> bool:
        return is_excused(problem, self._condition)

    def hides(self, problem: Problem) -> bool:
        now, (area, _, name) = self._condition, problem.key.partition(".")
        if area in _FROM_THE_LOGBOOK:
            return not self._has_logbook
        if now.sample is None:
            return area_of(problem.key).led == "bus" or area == "step"
        match area, name:
            case "channel", _ if name in self._positions:
                position = self._positions[name]
                value, quality = now.sample.values[position], now.sample.qualities[position]
                is_unmoved = problem.cause == "frozen" and self._is_unmoved(name, value, quality)
                return is_unmoved or quality not in _SHOWS_FAULTS
            case "step", _ if name in self._positions:
                quality = now.sample.qualities[self._positions[name]]
                return quality in _IN_A_CHECK or quality >= FIRST_WITHOUT_VALUE
            case "bus", _:
                return name in now.site.bus and self._running_seconds < _LISTENING_SECONDS
            case "uplink", "receipts" if now.uplink and now.uplink.receipt:
                return now.time_seconds - float(now.uplink.receipt["seconds"]) > RECEIPT_HOURS * 3600
            case "certificate", "broker" if now.uplink:
                return not now.uplink.connected
        return False

    def _is_unmoved(self, name: str, value: float, quality: int) -> bool:
        """Test gas or a restart moves a frozen value once. Only a change in the process's own readings counts."""
        if quality >= Quality.FROZEN or math.isnan(value):
            self._first_values.pop(name, None)
            return True
        return self._first_values.setdefault(name, value) == value
