"""Reconstructs a gateway's alarms from its records: which are still raised, and which have ended. No I/O.

Events report each change of an alarm, and each hourly record lists all raised alarms. An alarm ends when an
event clears it, or when an hourly record no longer lists it.

The exception is a "forgotten" alarm. A gateway loses its alarm state with a new SD card or a restored backup,
and a gateway of an earlier release loses it at every start. The fault may still exist, so the alarm stays
open until the gateway raises it again or its records show that the fault has gone (see `fault_evidence`). For
an earlier release, the alarm ends if it is not raised again within `RAISED_AGAIN_S`.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from central.collecting.fault_evidence import PeriodReadings, RecoveryEvidence
from central.collecting.messages import Alarm, AlarmHandling
from config.site import Site
from gateway.validation.entries import LogbookEntry

# A gateway of an earlier release raises the alarms of persisting faults again within this time after a start.
RAISED_AGAIN_S = 600
# The minimum time that a gateway is given to detect a fault again after a new card, a restore or an upgrade.
DETECTED_AGAIN_S = 1200


class AlarmPeriod(Struct, frozen=True):
    """A period during which an alarm was raised at one level. Times are in seconds since the epoch."""

    alarm: Alarm
    start_s: float
    end_s: float | None = None  # None while the alarm is open
    next_level: str | None = None  # the new level, if the period ended only because the level changed
    forgotten_s: float | None = None  # when the gateway lost its alarm state; it may raise the alarm again


class _HourlyAlarms(Struct):
    """The members of an hourly record that concern alarms. Earlier releases send no `alarms`."""

    end: datetime
    operating: float
    alarms: list[Alarm] | None = None


class _AlarmEvent(Struct):
    """The members of an event record that concern alarms."""

    event: str
    key: str = ""
    keeps_alarms: bool = False
    why: str | None = None


class AlarmRecord(NamedTuple):
    """A stored record that may affect alarms: an hourly record, an event or a logbook entry."""

    seq: int
    time_ms: int
    kind: str
    payload: bytes

    @property
    def lists_alarms(self) -> bool:
        """Whether this hourly record lists the alarms, which those of earlier releases do not."""
        with contextlib.suppress(msgspec.DecodeError):
            return msgspec.json.decode(self.payload, type=_HourlyAlarms).alarms is not None
        return False


class AlarmReader:
    """Reads one gateway's records in order, and collects its open and ended alarms.

    Alarms are tracked by `Alarm.identity`, which stays the same when a channel or device is renamed.
    """

    def __init__(self, is_whole: bool, site_of: Callable[[str], Site]) -> None:
        """Start with no alarms.

        `is_whole` says that no record is missing, so that the events alone give the complete alarm history.
        `site_of` returns the site settings for the hash in a record's `config` member.
        """
        self.ended: list[AlarmPeriod] = []
        self.open_alarms: dict[str, AlarmPeriod] = {}  # the open alarms, by identity
        self.gateway_lists_alarms = (
            False  # whether the gateway keeps its alarms through restarts, and lists them hourly
        )
        self.time_s = -math.inf  # the time of the latest event or hourly record
        self.complete_until_s = -math.inf  # the alarm history is known to be complete up to this time
        self._new_journal_s = -math.inf
        self._has_all_records = is_whole
        self._site_of = site_of
        self._period_may_be_from_backup = False  # a journal's first period may have been open in the backup
        self._evidence: dict[str, RecoveryEvidence] = {}  # for each open alarm that the gateway has forgotten

    @property
    def awaits_evidence(self) -> bool:
        """Whether any open alarm has been forgotten by the gateway."""
        return bool(self._evidence)

    def take(self, rows: Iterable[AlarmRecord]) -> None:
        """Process the next records, which must be in order. Unreadable records are skipped."""
        for row in rows:
            with contextlib.suppress(msgspec.DecodeError):  # `verify` reports such a record
                self._take(row)

    def keep_only_forgotten(self) -> None:
        """Keep only the forgotten alarms, before skipping to an hourly record that lists the others."""
        if not self.gateway_lists_alarms:
            self._evidence = {}
        self.ended = []
        self.open_alarms = {identity: self.open_alarms[identity] for identity in self._evidence}

    def _take(self, row: AlarmRecord) -> None:
        if row.kind == "qal3":
            for evidence in self._evidence.values():
                evidence.take_entry(msgspec.json.decode(row.payload, type=LogbookEntry))
            return
        if row.kind == "event":
            self._advance(row.time_ms / 1000)
            self._follow_clock_step_back()
            self._take_event(row.payload)
            return
        hourly = msgspec.json.decode(row.payload, type=_HourlyAlarms)
        self.gateway_lists_alarms = hourly.alarms is not None
        self._advance(hourly.end.timestamp())
        if hourly.alarms is not None:
            self._take_alarm_list(hourly.alarms, hourly.operating, row.payload)
        self._period_may_be_from_backup = False
        had_time_to_detect_faults = self.time_s >= self._new_journal_s + DETECTED_AGAIN_S
        if had_time_to_detect_faults and (self.gateway_lists_alarms or self._has_all_records):
            self.complete_until_s = self.time_s

    def _advance(self, time_s: float) -> None:
        """Move to `time_s`, and end the forgotten alarms that an earlier release has not raised again."""
        self.time_s = time_s
        if self.gateway_lists_alarms:
            return
        for identity, period in list(self.open_alarms.items()):
            if period.forgotten_s is not None and time_s > period.forgotten_s + RAISED_AGAIN_S:
                self._end(identity, period.forgotten_s)

    def _follow_clock_step_back(self) -> None:
        """Move remembered times that lie in the future back to the time of the current event.

        Only events are used for this, because they carry the gateway's present time. An hourly record may
        not: the last period of a restored backup is sealed late.
        """
        self._new_journal_s = min(self._new_journal_s, self.time_s)
        self._forget(
            [
                identity
                for identity, period in self.open_alarms.items()
                if (period.forgotten_s or -math.inf) > self.time_s
            ]
        )

    def _take_alarm_list(self, alarms: list[Alarm], operating: float, payload: bytes) -> None:
        """Raise the alarms that an hourly record lists, and end the others unless their fault may persist."""
        for alarm in alarms:
            self._raise(alarm)
        listed = {alarm.identity for alarm in alarms}
        # While the plant is down, a gateway does not raise its forgotten alarms again.
        can_show_faults = operating == 1 and not self._period_may_be_from_backup
        for identity, period in list(self.open_alarms.items()):
            if identity in listed:
                continue
            if period.forgotten_s is None:
                self._end(identity, self.time_s)
            elif can_show_faults and self.time_s >= period.forgotten_s + DETECTED_AGAIN_S:
                hour = msgspec.json.decode(payload, type=PeriodReadings)
                if self._evidence[identity].shows_gone(hour, self._site_of(hour.config)):
                    self._end(identity, self.time_s)

    def _take_event(self, payload: bytes) -> None:
        event = msgspec.json.decode(payload, type=_AlarmEvent)
        identity = next(
            (name for name, period in self.open_alarms.items() if period.alarm.key == event.key), None
        )
        if event.event in ("problem", "suppressed"):
            self._raise(msgspec.json.decode(payload, type=Alarm))
        elif event.event == "journal_started":
            self._forget(list(self.open_alarms))
            self._new_journal_s = self.time_s
            self._period_may_be_from_backup = True
        elif event.event == "started":
            kept = [
                name for name, period in self.open_alarms.items() if event.keeps_alarms and period.alarm.since
            ]
            self._forget([name for name in self.open_alarms if name not in kept])
            self.gateway_lists_alarms = event.keeps_alarms
        elif identity and event.event == "cleared":
            if event.why is None:  # otherwise only its key has changed
                self._end(identity, self.time_s)
        elif identity:  # it was acknowledged, shelved or restored
            period = self.open_alarms[identity]
            self.open_alarms[identity] = replace(
                period, alarm=_with_handling(period.alarm, event.event, payload)
            )

    def _raise(self, alarm: Alarm) -> None:
        """Open a period for an alarm, or update its open period. A change of level starts a new period."""
        self._evidence.pop(alarm.identity, None)
        # A gateway that forgot an alarm also forgot its first key, so it may return with a new identity.
        for identity in [name for name in self._evidence if self.open_alarms[name].alarm.key == alarm.key]:
            self._end(identity, self.time_s, alarm.level)
        period = self.open_alarms.get(alarm.identity)
        if period is None:
            start_s = alarm.since.timestamp() if alarm.since else self.time_s
        elif period.alarm.level != alarm.level:
            self._end(alarm.identity, self.time_s, alarm.level)
            start_s = self.time_s
        else:
            start_s = period.start_s
        self.open_alarms[alarm.identity] = AlarmPeriod(alarm, start_s)

    def _forget(self, identities: list[str]) -> None:
        """Mark open alarms as forgotten by the gateway, and start collecting evidence of their recovery."""
        for identity in identities:
            period = self.open_alarms[identity] = replace(self.open_alarms[identity], forgotten_s=self.time_s)
            self._evidence[identity] = RecoveryEvidence(period.alarm.key, period.start_s, self.time_s)

    def _end(self, identity: str, end_s: float, next_level: str | None = None) -> None:
        period = self.open_alarms.pop(identity)
        self._evidence.pop(identity, None)
        end_s = max(end_s, period.start_s)  # the gateway's clock may have stepped back
        self.ended.append(replace(period, end_s=end_s, next_level=next_level))


def _with_handling(alarm: Alarm, event: str, payload: bytes) -> Alarm:
    """Return the alarm as it is after an `acknowledged`, `shelved` or `alarm_restored` event."""
    if event == "alarm_restored":
        state = "active"
        handling = None
    else:
        state = event
        handling = msgspec.json.decode(payload, type=AlarmHandling)
    if alarm.is_suppressed:
        state = alarm.state
    return replace(alarm, state=state, known=handling)
