"""Reads a gateway's alarms from its signed records, for both `central status` and the alarm service.

This module selects the records, and `alarm_reader` interprets them. Each hourly record lists the raised
alarms, and events report the changes in between. So reading can start at a recent hourly record, however long
the history is, and the next hourly record makes up for a lost event. A gateway of an earlier release sends
only events, and forgets its alarms when it starts. For such a gateway, reading begins at a `started` event.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from central.collecting.alarm_reader import (
    DETECTED_AGAIN_S,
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
# A journal with more records than this is not new, even if a wrong clock dated its start in the future.
_NEW_JOURNAL_MAX_RECORDS = 2000
_ALARM_EVENTS = (
    *("journal_started", "started", "clock_step", "problem", "suppressed", "cleared"),
    *("acknowledged", "shelved", "alarm_restored"),
)


class AlarmHistory(NamedTuple):
    """A gateway's ended and open alarms."""

    periods: list[AlarmPeriod]
    complete_until_s: float  # an alarm that began before this time and is not open in `periods` has ended

    @property
    def present(self) -> list[Alarm]:
        """The alarms that the gateway shows now. Those that it has forgotten are left out."""
        return [
            period.alarm for period in self.periods if period.end_s is None and period.forgotten_s is None
        ]


def read_alarms(db: Connection, known: KnownGateway, since_s: float | None = None) -> AlarmHistory:
    """Return a gateway's open alarms and, with `since_s`, at least those that ended after that time."""
    journals = oldest_first(known)
    known_ends = known.ended
    sites = cache(lambda: journalled_sites(db, known))  # loaded only if a forgotten alarm needs the settings
    has_all_records = all(
        journal.have >= max(journal.last_seq, known_ends.get(journal.id, 0)) for journal in journals
    )
    reader = AlarmReader(has_all_records, lambda config: sites().get(config, DEFAULT_SITE))
    rows: list[AlarmRecord] = []
    # Go back from the newest journal until one has a record from which reading can start.
    for index, journal in reversed(list(enumerate(journals))):
        journal_rows, has_starting_point = _rows_since(db, journal, since_s)
        rows[:0] = journal_rows
        if has_starting_point:
            if since_s is not None and index > 0:
                _follow_forgotten(db, reader, journals[: index + 1], journal_rows[0].seq)
            break
    reader.take(rows)
    return AlarmHistory([*reader.ended, *reader.open_alarms.values()], reader.complete_until_s)


def _follow_forgotten(db: Connection, reader: AlarmReader, journals: list[JournalState], to_seq: int) -> None:
    """Give the reader the alarms that were forgotten at a change of journal, and are still open at `to_seq`.

    `to_seq` is a sequence number in the last of `journals`. No hourly record lists forgotten alarms, so each
    journal is read from its beginning, but only for as long as such an alarm is open.
    """
    for journal in journals:
        tail: list[AlarmRecord] = []  # the journal's last records, which give the alarms open at its end
        end_seq = to_seq
        if journal is not journals[-1]:
            tail, _ = _rows_since(db, journal, None)
            end_seq = min((row.seq for row in tail), default=0)
        for seq in range(0, end_seq, _BATCH_RECORDS):
            if not reader.open_alarms or (seq and not reader.awaits_evidence):
                break
            batch = records.c.seq >= seq, records.c.seq < min(seq + _BATCH_RECORDS, end_seq)
            is_wanted = (records.c.kind != "event") | records.c.event.in_(_ALARM_EVENTS)
            reader.take(sorted(_select(db, journal, is_wanted, *batch)))
        reader.take(tail)
    reader.keep_only_forgotten()


def _rows_since(
    db: Connection, journal: JournalState, since_s: float | None
) -> tuple[list[AlarmRecord], bool]:
    """Return the records that give a journal's alarms since `since_s`, or its latest alarms if that is None.

    The second result is True if reading can start at these records, so that no earlier journal is needed.
    """
    is_hourly = records.c.kind == "hourly"
    newest = first = _newest(db, journal, is_hourly)
    if since_s is not None:
        first = _newest(db, journal, is_hourly, records.c.time_ms <= int(since_s * 1000), by_time=True)
    hours = [newest] if newest else []
    if newest and first is not newest and newest.lists_alarms:
        first_seq = first.seq if first else 0
        hours = list(_select(db, journal, is_hourly, records.c.seq >= first_seq))
    from_seq = _starting_seq(db, journal, first) if first else None
    is_in_range = records.c.seq >= (from_seq or 0)
    events: list[AlarmRecord] = []
    for name in _ALARM_EVENTS:  # one query for each name, so that the database uses its index of events
        events += _select(db, journal, records.c.event == name, is_in_range)
    entries = _select(db, journal, records.c.kind == "qal3", is_in_range)
    return sorted([*hours, *events, *entries]), from_seq is not None


def _starting_seq(db: Connection, journal: JournalState, hour: AlarmRecord) -> int | None:
    """Return the sequence number from which to read in order to know the alarms at this hourly record.

    None means that the whole journal and the end of the previous one are needed.
    """
    if not hour.lists_alarms:
        return _last_start_before(db, journal, hour)
    had_time_to_detect_faults = hour.time_ms >= (journal.began_ms or 0) + DETECTED_AGAIN_S * 1000
    if had_time_to_detect_faults or hour.seq > _NEW_JOURNAL_MAX_RECORDS:
        return hour.seq
    return None


def _last_start_before(db: Connection, journal: JournalState, hour: AlarmRecord) -> int | None:
    """Return the sequence number of the last start that left time to raise the alarms again before `hour`."""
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
    """Return the matching record with the highest sequence number, or with `by_time` the latest time."""
    order = records.c.time_ms if by_time else records.c.seq
    query = _query(journal, records.c.time_ms.is_not(None), *conditions).order_by(order.desc()).limit(1)
    row = db.execute(query).first()
    return AlarmRecord(*row) if row else None
