"""Reads a gateway's alarms from its signed records. `central status` and the alarm service both ask here.

Each hourly record states the alarms that are raised, and events report the changes in between. So reading starts
at one hourly record, however long the history is, and a lost event is made good within a period. A gateway of an
earlier release sends only events, and forgets its alarms when it starts: there, reading starts at a start.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from central.collecting.alarm_reader import (
    FOUND_AGAIN_S,
    RAISED_AGAIN_S,
    AlarmPeriod,
    AlarmReader,
    AlarmRecord,
)
from central.collecting.chain import JournalState
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import DEFAULT_SITE, journalled_sites, oldest_first
from central.collecting.messages import Alarm
from central.store.schema import records

_BATCH_RECORDS = 50
_YOUNG_RECORDS = 2000  # beyond them a journal is not new, even if a wrong clock dated its beginning ahead
_EVENTS = (
    *("journal_started", "started", "clock_step", "problem", "suppressed", "cleared"),
    *("acknowledged", "shelved", "alarm_restored"),
)


class AlarmHistory(NamedTuple):
    periods: list[AlarmPeriod]
    complete_until_s: float  # an alarm from before this time, which is not among those that last, has gone

    @property
    def present(self) -> list[Alarm]:
        """The alarms that the gateway shows now."""
        return [p.alarm for p in self.periods if p.end_s is None and p.forgotten_s is None]


def read_alarms(db: Connection, known: KnownGateway, since_s: float | None = None) -> AlarmHistory:
    """Return the alarms that last, and at least those that ended after `since_s`."""
    journals, rows, ends = oldest_first(known), list[AlarmRecord](), known.ended
    sites = cache(lambda: journalled_sites(db, known))
    is_whole = all(j.have >= max(j.last_seq, ends.get(j.id, 0)) for j in journals)
    reader = AlarmReader(is_whole, lambda config: sites().get(config, DEFAULT_SITE))
    for place, journal in reversed(list(enumerate(journals))):
        found, is_enough = _rows_since(db, journal, since_s)
        rows[:0] = found
        if is_enough:
            if since_s is not None and place:
                _follow_forgotten(db, reader, journals[: place + 1], found[0].seq)
            break
    reader.take(rows)
    return AlarmHistory([*reader.ended, *reader.lasting.values()], reader.complete_until_s)


def _follow_forgotten(db: Connection, reader: AlarmReader, journals: list[JournalState], to_seq: int) -> None:
    """Leave the reader with the alarms that a new journal forgot, and that still last at `to_seq` of the last one.

    No record states them, so a journal is read from its beginning, but only for as long as one of them lasts.
    """
    for journal in journals:
        tail = [] if journal is journals[-1] else _rows_since(db, journal, None)[0]
        end_seq = to_seq if journal is journals[-1] else min((row.seq for row in tail), default=0)
        for seq in range(0, end_seq, _BATCH_RECORDS):
            if not reader.lasting or (seq and not reader.awaits_evidence):
                break
            batch = records.c.seq >= seq, records.c.seq < min(seq + _BATCH_RECORDS, end_seq)
            is_wanted = (records.c.kind != "event") | records.c.event.in_(_EVENTS)
            reader.take(sorted(_select(db, journal, is_wanted, *batch)))
        reader.take(tail)
    reader.keep_only_forgotten()


def _rows_since(
    db: Connection, journal: JournalState, since_s: float | None
) -> tuple[list[AlarmRecord], bool]:
    """Return a journal's records about alarms, and whether nothing before them is needed."""
    is_hourly = records.c.kind == "hourly"
    newest = first = _newest(db, journal, is_hourly)
    if since_s is not None:
        first = _newest(db, journal, is_hourly, records.c.time_ms <= int(since_s * 1000), by_time=True)
    hours = [newest] if newest else []
    if newest and first is not newest and newest.states_alarms:
        hours = list(_select(db, journal, is_hourly, records.c.seq >= (first.seq if first else 0)))
    from_seq = None
    if first and first.states_alarms:
        is_settled = first.time_ms >= (journal.began_ms or 0) + FOUND_AGAIN_S * 1000
        from_seq = first.seq if is_settled or first.seq > _YOUNG_RECORDS else None
    elif first:
        from_seq = _last_forgetful_start(db, journal, first)
    events = [
        row
        for name in _EVENTS  # one by one, so that each query walks the index of events
        for row in _select(db, journal, records.c.event == name, records.c.seq >= (from_seq or 0))
    ]
    entries = _select(db, journal, records.c.kind == "qal3", records.c.seq >= (from_seq or 0))
    return sorted([*hours, *events, *entries]), from_seq is not None


def _last_forgetful_start(db: Connection, journal: JournalState, hour: AlarmRecord) -> int | None:
    earlier = records.c.seq < hour.seq, records.c.time_ms < hour.time_ms - RAISED_AGAIN_S * 1000
    start = _newest(db, journal, records.c.event == "started", *earlier)
    return start.seq if start else None


def _query(journal: JournalState, *conditions: ColumnElement[bool]) -> Any:
    columns = records.c.seq, records.c.time_ms, records.c.kind, records.c.payload
    return select(*columns).where(records.c.journal == journal.number, *conditions)


def _select(db: Connection, journal: JournalState, *conditions: ColumnElement[bool]) -> Iterator[AlarmRecord]:
    return (AlarmRecord(*row) for row in db.execute(_query(journal, *conditions)) if row.time_ms is not None)


def _newest(
    db: Connection, journal: JournalState, *conditions: ColumnElement[bool], by_time: bool = False
) -> AlarmRecord | None:
    order = records.c.time_ms if by_time else records.c.seq
    query = _query(journal, records.c.time_ms.is_not(None), *conditions).order_by(order.desc()).limit(1)
    row = db.execute(query).first()
    return AlarmRecord(*row) if row else None
