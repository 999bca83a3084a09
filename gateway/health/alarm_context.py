"""Decides which faults cannot be observed at the moment, and which are normal while the plant is down."""

import math

from config.site import Site
from drivers.quality import FIRST_WITHOUT_VALUE, Quality
from gateway.health.areas import area_of
from gateway.health.condition import Condition
from gateway.health.diagnosis import RECEIPT_HOURS, is_excused
from gateway.health.problems import Problem

# Under any other quality, a fault of the channel would be hidden.
_QUALITIES_THAT_SHOW_FAULTS = {
    *(quality for quality in Quality if quality <= Quality.FROZEN),
    *(Quality.LOOP_FAILURE, Quality.DEVICE_FAILURE, Quality.NOT_A_NUMBER, Quality.NO_VALUE),
}
_IN_A_CHECK = (Quality.PURGE, Quality.CHECK, Quality.SWITCH_FAILED)
_LOGBOOK_AREAS = ("qal3", "check", "overdue", "qal2", "due")
_LISTENING_SECONDS = 600.0  # the time needed to rule out a second Modbus master, which may poll rarely


class CurrentAlarmContext:
    """The `AlarmContext` of a running gateway, for one set of settings.

    Call `update` in each scan cycle before using anything else.
    """

    def __init__(self, site: Site) -> None:
        self._positions = {name: position for position, name in enumerate(site.channel)}
        # For each channel that was frozen: its first value since it could be observed again.
        self._first_values: dict[str, float] = {}

    def update(self, condition: Condition, running_seconds: float, has_logbook: bool) -> None:
        """Store this cycle's state. `running_seconds` is the time since the start or the last reload.

        `has_logbook` is true once the logbook has been evaluated under the settings in force.
        """
        self._condition, self._running_seconds, self._has_logbook = condition, running_seconds, has_logbook

    @property
    def is_shut_down(self) -> bool:
        """Whether a shutdown is declared."""
        return self._condition.gas_path.shutdown is not None

    @property
    def has_sample(self) -> bool:
        """Whether a sample has been taken since the start or the last reload."""
        return self._condition.sample is not None

    def excuses(self, problem: Problem) -> bool:
        """Return whether this fault is normal, because the plant is stopped or shut down."""
        return is_excused(problem, self._condition)

    def hides(self, problem: Problem) -> bool:
        """Return whether this fault could be present without showing, as during a check."""
        condition = self._condition
        area, _, name = problem.key.partition(".")
        if area in _LOGBOOK_AREAS:
            return not self._has_logbook
        if condition.sample is None:
            return area_of(problem.key).led == "bus" or area == "step"
        match area, name:
            case "channel", _ if name in self._positions:
                position = self._positions[name]
                value, quality = condition.sample.values[position], condition.sample.qualities[position]
                is_still_frozen = problem.cause == "frozen" and self._is_still_frozen(name, value, quality)
                return is_still_frozen or quality not in _QUALITIES_THAT_SHOW_FAULTS
            case "step", _ if name in self._positions:
                quality = condition.sample.qualities[self._positions[name]]
                return quality in _IN_A_CHECK or quality >= FIRST_WITHOUT_VALUE
            case "bus", _:
                return name in condition.site.bus and self._running_seconds < _LISTENING_SECONDS
            case "uplink", "receipts" if condition.uplink and condition.uplink.receipt:
                return (
                    condition.time_seconds - float(condition.uplink.receipt["seconds"]) > RECEIPT_HOURS * 3600
                )
            case "certificate", "broker" if condition.uplink:
                return not condition.uplink.connected
        return False

    def _is_still_frozen(self, name: str, value: float, quality: int) -> bool:
        """Return whether a frozen channel has not yet been seen to move.

        Test gas or a restart changes a frozen value once, so only a change between process readings counts.
        """
        if quality >= Quality.FROZEN or math.isnan(value):
            self._first_values.pop(name, None)
            return True
        return self._first_values.setdefault(name, value) == value
