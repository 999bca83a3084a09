"""Follows a gateway's records in order, and keeps track of which alarms last and which have ended. No I/O."""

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

RAISED_AGAIN_S = 600  # in this time after a start, an earlier release raises the alarms that last
FOUND_AGAIN_S = 1200  # the least time for that after a new card, a restore or an upgrade


class AlarmPeriod(Struct, frozen=True):
    """The time for which an alarm had one level."""

    alarm: Alarm
    start_s: float
    end_s: float | None = None
    next_level: str | None = None  # where it ended only by a change of level
    forgotten_s: float | None = None  # when the gateway lost its memory of it; it may yet be raised again


class _Hourly(Struct):
    end: datetime
    operating: float
    alarms: list[Alarm] | None = None


class _Event(Struct):
    event: str
    key: str = ""
    keeps_alarms: bool = False
    why: str | None = None


class AlarmRecord(NamedTuple):
    seq: int
    time_ms: int
    kind: str
    payload: bytes

    @property
    def states_alarms(self) -> bool:
        """Whether this hourly record lists the alarms, which those of earlier releases do not."""
        with contextlib.suppress(msgspec.DecodeError):
            return msgspec.json.decode(self.payload, type=_Hourly).alarms is not None
        return False


class AlarmReader:
    """Follows the records in order. An alarm goes by the key that it was raised under."""

    def __init__(self, is_whole: bool, site_of: Callable[[str], Site]) -> None:
        """`is_whole`: no record is missing, so that events alone tell the whole story.

        `site_of` gives the settings that a record names in `config`.
        """
        self.ended: list[AlarmPeriod] = []
        self.lasting: dict[str, AlarmPeriod] = {}
        self.is_stated = False  # the gateway keeps its alarms through restarts, and states them each hour
        self.time_s = self.complete_until_s = self._new_journal_s = -math.inf
        self._is_whole, self._site_of = is_whole, site_of
        self._may_be_backups_period = False  # a journal's first period may have been open in the backup
        self._evidence: dict[
            str, RecoveryEvidence
        ] = {}  # for each lasting alarm that the gateway has forgotten

    @property
    def awaits_evidence(self) -> bool:
        """Whether an alarm lasts that the gateway has forgotten."""
        return bool(self._evidence)

    def take(self, rows: Iterable[AlarmRecord]) -> None:
        for row in rows:
            with contextlib.suppress(msgspec.DecodeError):  # `verify` names it
                self._take(row)

    def keep_only_forgotten(self) -> None:
        """Prepare to skip ahead to a later hourly record, which states the other alarms."""
        self._evidence = self._evidence if self.is_stated else {}
        self.ended, self.lasting = [], {identity: self.lasting[identity] for identity in self._evidence}

    def _take(self, row: AlarmRecord) -> None:
        if row.kind == "qal3":
            for evidence in self._evidence.values():
                evidence.take_entry(msgspec.json.decode(row.payload, type=LogbookEntry))
            return
        if row.kind == "event":
            self._advance(row.time_ms / 1000)
            self._follow_clock()
            self._take_event(row.payload)
            return
        hourly = msgspec.json.decode(row.payload, type=_Hourly)
        self.is_stated = hourly.alarms is not None
        self._advance(hourly.end.timestamp())
        if hourly.alarms is not None:
            self._take_statement(hourly.alarms, hourly.operating, row.payload)
        self._may_be_backups_period = False
        is_settled = self.time_s >= self._new_journal_s + FOUND_AGAIN_S
        if is_settled and (self.is_stated or self._is_whole):
            self.complete_until_s = self.time_s

    def _advance(self, time_s: float) -> None:
        self.time_s = time_s
        for identity, period in list(self.lasting.items()) if not self.is_stated else ():
            if period.forgotten_s is not None and time_s > period.forgotten_s + RAISED_AGAIN_S:
                self._end(identity, period.forgotten_s)

    def _follow_clock(self) -> None:
        """An event bears the gateway's present time. An hourly record need not: a backup's last one is sealed late."""
        self._new_journal_s = min(self._new_journal_s, self.time_s)
        self._forget([name for name, p in self.lasting.items() if (p.forgotten_s or -math.inf) > self.time_s])

    def _take_statement(self, alarms: list[Alarm], operating: float, payload: bytes) -> None:
        for alarm in alarms:
            self._raise(alarm)
        stated = {alarm.identity for alarm in alarms}
        # While the plant is down, a gateway does not raise again what it has forgotten.
        can_show_faults = operating == 1 and not self._may_be_backups_period
        for identity, period in list(self.lasting.items()):
            if identity in stated:
                continue
            if period.forgotten_s is None:
                self._end(identity, self.time_s)
            elif can_show_faults and self.time_s >= period.forgotten_s + FOUND_AGAIN_S:
                hour = msgspec.json.decode(payload, type=PeriodReadings)
                if self._evidence[identity].shows_gone(hour, self._site_of(hour.config)):
                    self._end(identity, self.time_s)

    def _take_event(self, payload: bytes) -> None:
        event = msgspec.json.decode(payload, type=_Event)
        identity = next((name for name, p in self.lasting.items() if p.alarm.key == event.key), None)
        if event.event in ("problem", "suppressed"):
            self._raise(msgspec.json.decode(payload, type=Alarm))
        elif event.event == "journal_started":
            self._forget(list(self.lasting))
            self._new_journal_s, self._may_be_backups_period = self.time_s, True
        elif event.event == "started":
            kept = [name for name, p in self.lasting.items() if event.keeps_alarms and p.alarm.since]
            self._forget([name for name in self.lasting if name not in kept])
            self.is_stated = event.keeps_alarms
        elif identity and event.event == "cleared":
            if event.why is None:  # otherwise only its key has changed
                self._end(identity, self.time_s)
        elif identity:
            period = self.lasting[identity]
            self.lasting[identity] = replace(period, alarm=_handled(period.alarm, event.event, payload))

    def _raise(self, alarm: Alarm) -> None:
        self._evidence.pop(alarm.identity, None)
        for identity in [name for name in self._evidence if self.lasting[name].alarm.key == alarm.key]:
            self._end(identity, self.time_s, alarm.level)  # the gateway has forgotten its first key too
        period = self.lasting.get(alarm.identity)
        if period is None:
            start_s = alarm.since.timestamp() if alarm.since else self.time_s
        elif period.alarm.level != alarm.level:
            self._end(alarm.identity, self.time_s, alarm.level)
            start_s = self.time_s
        else:
            start_s = period.start_s
        self.lasting[alarm.identity] = AlarmPeriod(alarm, start_s)

    def _forget(self, identities: list[str]) -> None:
        for identity in identities:
            period = self.lasting[identity] = replace(self.lasting[identity], forgotten_s=self.time_s)
            self._evidence[identity] = RecoveryEvidence(period.alarm.key, period.start_s, self.time_s)

    def _end(self, identity: str, end_s: float, next_level: str | None = None) -> None:
        period = self.lasting.pop(identity)
        self._evidence.pop(identity, None)
        end_s = max(end_s, period.start_s)  # the gateway's clock may have stepped back
        self.ended.append(replace(period, end_s=end_s, next_level=next_level))


def _handled(alarm: Alarm, event: str, payload: bytes) -> Alarm:
    """Return the alarm after a person acknowledged or shelved it, or after that ended."""
    state, known = "active", None
    if event != "alarm_restored":
        state, known = event, msgspec.json.decode(payload, type=AlarmHandling)
    return replace(alarm, state=alarm.state if alarm.is_suppressed else state, known=known)
