"""Decides whether a gateway's records show that a fault has gone, after the gateway has forgotten its alarm.

A gateway on a new SD card, or restored from a backup, does not list an alarm until it has detected the fault
again. It cannot detect it while the instrument is in maintenance, before a frozen value has been constant for
long enough, or if the failed check is missing from its logbook. So the absence of the alarm counts only
together with readings or logbook entries that show a healthy instrument.
"""

import re
from collections.abc import Mapping
from datetime import datetime

from msgspec import Struct

from config.site import Plausibility, Site
from config.units import conversion
from gateway.averaging.operation import O2_NAMES
from gateway.validation.entries import POINTS, LogbookEntry

# An alarm's key is "area.name". In these areas, the name is that of a channel.
_CHECK_AREAS = ("qal3", "check", "overdue")
_CHANNEL_AREAS = ("channel", "no_value", "coverage", "step", "valve")


class ChannelReadings(Struct):
    """The members of a channel in an hourly record that are needed here."""

    unit: str = ""
    mean: float | None = None
    min: float | None = None
    max: float | None = None
    count: int = 0
    valid: bool = False
    id: str | None = None


class PeriodReadings(Struct):
    """The members of an hourly record that are needed here."""

    start: datetime
    config: str
    flags: list[str]
    channels: dict[str, ChannelReadings]


class RecoveryEvidence:
    """Collects the evidence that the fault behind one forgotten alarm has gone.

    `fault_s` is when the alarm began and `forgotten_s` is when the gateway forgot it, in seconds since the
    epoch.
    """

    def __init__(self, key: str, fault_s: float, forgotten_s: float) -> None:
        self._area, _, self._name = key.partition(".")
        self._fault_s = fault_s
        self._forgotten_s = forgotten_s
        self._passed_points: set[str] = set()
        self._has_new_function = False

    def take_entry(self, entry: LogbookEntry) -> None:
        """Note a passed check or a new calibration function, journalled after the alarm was forgotten."""
        if self._name not in (entry.channel, entry.id) or entry.type not in ("check", "calibration"):
            return
        if entry.type == "calibration":
            self._has_new_function = True
        elif entry.has_passed and entry.seconds > min(self._fault_s, self._forgotten_s):
            self._passed_points.update(entry.results)

    def shows_gone(self, hour: PeriodReadings, site: Site) -> bool:
        """Return whether the fault has gone, given a fully operating period that does not list the alarm."""
        name = next((key for key, channel in hour.channels.items() if self._name in (key, channel.id)), None)
        is_new = hour.start.timestamp() >= self._forgotten_s  # an earlier period may hold a backup's samples
        match self._area, self._name:
            case "plant", "air":
                return is_new and _shows_process_gas(hour.channels, site)
            case "plant", "flowing":
                return is_new and _shows_operation(hour.channels, site)
            case "clock", "unsynced":
                return "clock_unsynced" not in hour.flags or not site.gateway.expect_time_sync
            case area, _ if name and area in _CHECK_AREAS:
                return self._passed_points.issuperset(POINTS)
            case "qal2", _ if name:
                return self._has_new_function
            case area, _ if name and area in _CHANNEL_AREAS:
                return is_new and self._shows_readings(name, hour.channels[name], site)
        return True  # the fault would show within minutes, or its channel has been removed

    def _shows_readings(self, name: str, channel: ChannelReadings, site: Site) -> bool:
        """Whether the channel has valid readings again. Where a frozen value is a fault, they must vary."""
        if self._area == "coverage":
            return channel.valid
        if self._area == "channel" and name in site.channel and site.channel[name].frozen_seconds:
            return channel.min != channel.max
        return channel.count > 0


def _shows_process_gas(channels: Mapping[str, ChannelReadings], site: Site) -> bool:
    """Whether the O2 channel that the gateway monitors has a valid mean below the O2 content of air."""
    air_percent = (site.plausibility or Plausibility()).air_o2_percent
    for name, channel in channels.items():
        if re.fullmatch(O2_NAMES, name.casefold()):
            try:
                air_in_channel_unit = conversion("%", channel.unit).apply(air_percent)
            except ValueError:
                continue  # the unit shows that this channel is not a concentration
            return channel.valid and channel.mean is not None and channel.mean < air_in_channel_unit
    return True


def _shows_operation(channels: Mapping[str, ChannelReadings], site: Site) -> bool:
    """Whether an operating signal shows the plant running.

    The record's operating share is not enough, because a period also counts as operating if no signal could
    be read.
    """
    if site.operating is None:
        return True
    return any(
        channel.mean is not None and channel.mean > threshold
        for name, threshold in site.operating.signal_thresholds.items()
        if (channel := channels.get(name))
    )
