"""Reads a gateway's alarms from its signed records. `central status` and the alarm service both ask here.

Each hourly record states the alarms that are raised, and events report the changes in between. So reading starts
at one hourly record, however long the history is, and a lost event is made good within a period. A gateway of an
earlier release sends only events, and forgets its alarms when it starts: there, reading starts at a start.
"""

import contextlib
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import ColumnElement, Connection, select

from central.collecting.chain import JournalState
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import oldest_first
from central.collecting.messages import Alarm, Handling
from central.store.schema import records

_RAISED_AGAIN_S = (
    600  # the time in which an earlier release raises again, after a start, the alarms that last
)
_FOUND_AGAIN_S = 1200  # the same for a new card or an upgrade; a contradiction takes 15 minutes to find
_YOUNG_RECORDS = 2000  # beyond them a journal is not new, even if a wrong clock dated its beginning ahead
_EVENTS = (
    *("journal_started", "started", "clock_step", "problem", "suppressed", "cleared"),
    *("acknowledged", "shelved", "alarm_restored"),
)


class AlarmPeriod(Struct, frozen=True):
    """The time for which an alarm had one level."""

    alarm: Alarm
    start_s: float
    end_s: float | None = None
    next_level: str | None = None  # where it ended only by a change of level
    forgotten_s: float | None = None  # when the gateway lost its memory of it; it may yet be raised again


class AlarmHistory(NamedTuple):
    periods: list[AlarmPeriod]
    complete_until_s: float  # an alarm from before this time, which is not among those that last, has gone

    @property
    def present(self) -> list[Alarm]:
        """The alarms that the gateway shows now."""
        return [p.alarm for p in self.periods if p.end_s is None and p.forgotten_s is None]


class _Hourly(Struct):
    end: datetime
    operating: float
    alarms: list[Alarm] | None = None


class _Event(Struct):
    event: str
    key: str = ""
    keeps_alarms: bool = False


class _Row(NamedTuple):
    seq: int
    time_ms: int
    event: str | None
    payload: bytes


def read_alarms(db: Connection, known: KnownGateway, since_s: float | None = None) -> AlarmHistory:
    """Return the alarms that last, and at least those that ended after `since_s`."""
    journals, rows = oldest_first(known), list[_Row]()
    for journal in reversed(journals):
        found, is_enough = _rows_since(db, journal, since_s)
        rows[:0] = found
        if is_enough:
            break
    ends = known.ended
    reader = _Reader(is_whole=all(j.have >= max(j.last_seq, ends.get(j.id, 0)) for j in journals))
    for row in rows:
        with contextlib.suppress(msgspec.DecodeError):  # `verify` names it
            reader.take(row)
    return AlarmHistory([*reader.ended, *reader.lasting.values()], reader.complete_until_s)


def _rows_since(db: Connection, journal: JournalState, since_s: float | None) -> tuple[list[_Row], bool]:
    """Return a journal's records about alarms, and whether nothing before them is needed."""
    is_hourly = records.c.kind == "hourly"
    newest = first = _newest(db, journal, is_hourly)
    if since_s is not None:
        first = _newest(db, journal, is_hourly, records.c.time_ms <= int(since_s * 1000), by_time=True)
    hours = [newest] if newest else []
    if newest and first is not newest and _states_alarms(newest):
        hours = list(_select(db, journal, is_hourly, records.c.seq >= (first.seq if first else 0)))
    from_seq = None
    if first and _states_alarms(first):
        is_settled = first.time_ms >= (journal.began_ms or 0) + _FOUND_AGAIN_S * 1000
        from_seq = first.seq if is_settled or first.seq > _YOUNG_RECORDS else None
    elif first:
        from_seq = _last_forgetful_start(db, journal, first)
    events = [
        row
        for name in _EVENTS  # one by one, so that each query walks the index of events
        for row in _select(db, journal, records.c.event == name, records.c.seq >= (from_seq or 0))
    ]
    return sorted(hours + events), from_seq is not None


def _last_forgetful_start(db: Connection, journal: JournalState, hour: _Row) -> int | None:
    earlier = records.c.seq < hour.seq, records.c.time_ms < hour.time_ms - _RAISED_AGAIN_S * 1000
    start = _newest(db, journal, records.c.event == "started", *earlier)
    return start.seq if start else None


def _states_alarms(hour: _Row) -> bool:
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(hour.payload, type=_Hourly).alarms is not None
    return False


def _query(journal: JournalState, *conditions: ColumnElement[bool]) -> Any:
    columns = records.c.seq, records.c.time_ms, records.c.event, records.c.payload
    return select(*columns).where(records.c.journal == journal.number, *conditions)


def _select(db: Connection, journal: JournalState, *conditions: ColumnElement[bool]) -> Iterator[_Row]:
    return (_Row(*row) for row in db.execute(_query(journal, *conditions)) if row.time_ms is not None)


def _newest(
    db: Connection, journal: JournalState, *conditions: ColumnElement[bool], by_time: bool = False
) -> _Row | None:
    order = records.c.time_ms if by_time else records.c.seq
    query = _query(journal, records.c.time_ms.is_not(None), *conditions).order_by(order.desc()).limit(1)
    row = db.execute(query).first()
    return _Row(*row) if row else None


class _Reader:
    """Follows the records in order. An alarm goes by the key that it was raised under."""

    def __init__(self, is_whole: bool) -> None:
        """`is_whole`: no record is missing, so that events alone tell the whole story."""
        self.ended: list[AlarmPeriod] = []
        self.lasting: dict[str, AlarmPeriod] = {}
        self.is_stated = False  # the gateway keeps its alarms through restarts, and states them each hour
        self.time_s = self.complete_until_s = self._new_journal_s = -math.inf
        self._is_whole = is_whole

    def take(self, row: _Row) -> None:
        if row.event is not None:
            self._advance(row.time_ms / 1000)
            self._follow_clock()
            self._take_event(row.payload)
            return
        hourly = msgspec.json.decode(row.payload, type=_Hourly)
        self.is_stated = hourly.alarms is not None
        self._advance(hourly.end.timestamp())
        if hourly.alarms is not None:
            self._take_statement(hourly.alarms, hourly.operating)
        is_settled = self.time_s >= self._new_journal_s + _FOUND_AGAIN_S
        if is_settled and (self.is_stated or self._is_whole):
            self.complete_until_s = self.time_s

    def _advance(self, time_s: float) -> None:
        self.time_s = time_s
        for identity, period in list(self.lasting.items()) if not self.is_stated else ():
            if period.forgotten_s is not None and time_s > period.forgotten_s + _RAISED_AGAIN_S:
                self._end(identity, period.forgotten_s)

    def _follow_clock(self) -> None:
        """An event bears the gateway's present time. An hourly record need not: a backup's last one is sealed late."""
        self._new_journal_s = min(self._new_journal_s, self.time_s)
        self._forget([name for name, p in self.lasting.items() if (p.forgotten_s or -math.inf) > self.time_s])

    def _take_statement(self, alarms: list[Alarm], operating: float) -> None:
        stated = {alarm.identity for alarm in alarms}
        for identity, period in list(self.lasting.items()):
            if identity in stated:
                continue
            # While the plant is down, a gateway does not raise again what it has forgotten.
            if period.forgotten_s is None or (
                operating == 1 and self.time_s >= period.forgotten_s + _FOUND_AGAIN_S
            ):
                self._end(identity, self.time_s)
        for alarm in alarms:
            self._raise(alarm)

    def _take_event(self, payload: bytes) -> None:
        event = msgspec.json.decode(payload, type=_Event)
        identity = next((name for name, p in self.lasting.items() if p.alarm.key == event.key), None)
        if event.event in ("problem", "suppressed"):
            self._raise(msgspec.json.decode(payload, type=Alarm))
        elif event.event == "journal_started":
            self._forget(list(self.lasting))
            self._new_journal_s = self.time_s
        elif event.event == "started":
            kept = [name for name, p in self.lasting.items() if event.keeps_alarms and p.alarm.since]
            self._forget([name for name in self.lasting if name not in kept])
            self.is_stated = event.keeps_alarms
        elif identity and event.event == "cleared":
            self._end(identity, self.time_s)
        elif identity:
            period = self.lasting[identity]
            self.lasting[identity] = replace(period, alarm=_handled(period.alarm, event.event, payload))

    def _raise(self, alarm: Alarm) -> None:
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
            self.lasting[identity] = replace(self.lasting[identity], forgotten_s=self.time_s)

    def _end(self, identity: str, end_s: float, next_level: str | None = None) -> None:
        period = self.lasting.pop(identity)
        end_s = max(end_s, period.start_s)  # the gateway's clock may have stepped back
        self.ended.append(replace(period, end_s=end_s, next_level=next_level))


def _handled(alarm: Alarm, event: str, payload: bytes) -> Alarm:
    """Return the alarm after a person acknowledged or shelved it, or after that ended."""
    state, known = "active", None
    if event != "alarm_restored":
        state, known = event, msgspec.json.decode(payload, type=Handling)
    return replace(alarm, state=alarm.state if alarm.is_suppressed else state, known=known)
