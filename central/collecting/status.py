"""Builds the report of `n2ogw central status`: each gateway's last hour, gaps, alarms, QAL3 state and keys.

Everything is read from the store. The field names of these structs are the keys of the command's JSON output.
"""

from collections.abc import Iterator

import msgspec
from msgspec import Struct
from sqlalchemy import Connection, and_, func, select

from central.collecting.chain import JournalState
from central.collecting.contents import HourlyContent
from central.collecting.gateway_alarms import read_alarms
from central.collecting.gateways import KnownGateway, chosen_gateways
from central.collecting.journal_reading import (
    journalled_sites,
    last_hourly,
    latest_site,
    logbook,
    oldest_first,
)
from central.collecting.messages import Alarm, Status
from central.store.database import CentralStore
from central.store.schema import blocks, imports, records, rejected, statuses
from config.text import counted
from config.times import iso_utc
from gateway.validation.qa_state import qa_state_of

_LATE_SECONDS = 2 * 3600  # it is a problem if the last hourly record ended longer ago than this
_MAX_GAPS = 20


class JournalStatus(Struct):
    """How much of one journal has arrived. `JournalState` explains the first six fields."""

    id: str
    public_key: str
    have: int
    raw_have: int
    last_seq: int
    last_hash: str | None
    gaps: list[tuple[int, int]]  # the first twenty ranges of missing sequence numbers, both ends included
    blocks_awaited: int


class LastHour(Struct):
    """The period, operating share and flags of a gateway's most recent hourly record."""

    start: str
    end: str
    operating: float
    flags: list[str]


class Qal3State(Struct):
    """One channel's quality assurance state (EN 14181), according to the logbook."""

    last_steady_check: str | None  # the time of the last zero and span check with steady readings
    signals: list[str]  # the signals on its control charts
    qal2_due: bool
    # The check points beyond the alarm limit. These make the hours invalid; other signals are only advisory.
    failed: list[str] = []


class KeyStatus(Struct):
    """One of a gateway's keys: how and when it became trusted, and when it was revoked, if it was."""

    public_key: str
    how: str
    since: str
    revoked: str | None


class AnomalyStatus(Struct):
    """An anomaly that the cross-checks found in a gateway's hours."""

    instrument: str
    kind: str
    start: str
    end: str
    text: str
    answered_by: list[int]  # the numbers of the entries in the corrections log that correct or explain it


class GatewayStatus(Struct):
    """Everything that `n2ogw central status` reports about one gateway."""

    gateway: str
    online: bool | None  # from the status topic, which is unsigned
    last_hour: LastHour | None
    journals: list[JournalStatus]
    absent_journals: list[str]  # earlier journals that have not arrived
    alarms: list[Alarm]  # raised in the journal, and not cleared
    unsigned_alarms: list[Alarm]  # only on the status topic
    qal3: dict[str, Qal3State]
    keys: list[KeyStatus]
    waiting_keys: list[str]  # offered by the gateway, and not yet trusted
    set_aside: dict[str, int]  # the number of rejected messages, by reason
    imports: int  # the number of imports in force
    problems: list[str] = []  # one line for each thing that needs attention
    spells: list[AnomalyStatus] = []  # the anomalies; the caller adds them, because they need prepared hours
    unchecked: str | None = None  # why the cross-checks could not run
    suppressed_alarms: list[Alarm] = []  # not cleared, but normal while the plant is down


def gateway_statuses(store: CentralStore, gateway: str | None, now_seconds: float) -> list[GatewayStatus]:
    """Return the status of the named gateway, or of every gateway if `gateway` is None."""
    with store.reading() as db:
        reports = [_status(db, name, known) for name, known in chosen_gateways(db, gateway).items()]
    for status in reports:
        status.problems = list(_problems(status, now_seconds))
    return reports


def _status(db: Connection, gateway: str, known: KnownGateway) -> GatewayStatus:
    journals = oldest_first(known)
    known_ends = known.ended
    site = latest_site(journalled_sites(db, known))
    payload = db.scalar(select(statuses.c.payload).where(statuses.c.gateway == gateway))
    online = None
    status_topic_alarms = []
    if payload:
        status_message = msgspec.json.decode(payload, type=Status)
        online = status_message.online
        status_topic_alarms = status_message.problems
    alarms = {alarm.key: alarm for alarm in read_alarms(db, known).present}
    by_reason = select(rejected.c.reason, func.count()).where(rejected.c.gateway == gateway)
    in_force = select(func.count()).where(imports.c.gateway == gateway, imports.c.withdrawn_s.is_(None))
    wants_blocks = site.mqtt is None or site.mqtt.raw
    return GatewayStatus(
        gateway=gateway,
        online=online,
        last_hour=_last_hour(last_hourly(db, known)),
        journals=[
            _journal_status(db, state, known_ends.get(state.id, 0), wants_blocks) for state in journals
        ],
        absent_journals=known.absent_journals,
        alarms=[alarm for alarm in alarms.values() if not alarm.is_suppressed],
        unsigned_alarms=[alarm for alarm in status_topic_alarms if alarm.key not in alarms],
        qal3={
            name: Qal3State(
                _iso_or_none(channel.last_steady_seconds), channel.signals, channel.qal2_due, channel.failed
            )
            for name, channel in qa_state_of(logbook(db, known), site).channels.items()
        },
        keys=[
            KeyStatus(key.public_key, key.how, iso_utc(int(key.since_s)), _iso_or_none(key.revoked_s))
            for key in known.keys.values()
        ],
        waiting_keys=known.waiting_keys,
        set_aside=dict(db.execute(by_reason.group_by(rejected.c.reason)).all()),
        imports=db.scalar(in_force) or 0,
        suppressed_alarms=[alarm for alarm in alarms.values() if alarm.is_suppressed],
    )


def _iso_or_none(seconds: float | None) -> str | None:
    return None if seconds is None else iso_utc(int(seconds))


def _last_hour(hourly: HourlyContent | None) -> LastHour | None:
    if hourly is None:
        return None
    start, end = (iso_utc(time_ms / 1000) for time_ms in hourly.span_ms)
    return LastHour(start, end, hourly.operating, hourly.flags)


def _journal_status(db: Connection, state: JournalState, known_end: int, wants_blocks: bool) -> JournalStatus:
    """Return a journal's progress. Missing raw blocks are counted only if the site is set to send them."""
    gaps = _missing_records(db, state, known_end)
    blocks_awaited = _count_missing_blocks(db, state) if wants_blocks else 0
    progress = state.have, state.raw_have, state.last_seq, state.last_hash
    return JournalStatus(state.id, state.public_key, *progress, gaps, blocks_awaited)


def _missing_records(db: Connection, state: JournalState, known_end: int) -> list[tuple[int, int]]:
    """Return ranges of missing records. `known_end` is this journal's end according to the next journal."""
    in_journal = records.c.journal == state.number
    before = func.lag(records.c.seq, 1, state.have).over(order_by=records.c.seq).label("before")
    pairs = select(before, records.c.seq).where(in_journal, records.c.seq > state.have).subquery()
    jumps = select(pairs).where(pairs.c.seq > pairs.c.before + 1).order_by(pairs.c.seq).limit(_MAX_GAPS)
    gaps = [(earlier + 1, later - 1) for earlier, later in db.execute(jumps)]
    if known_end > state.last_seq:
        gaps.append((state.last_seq + 1, known_end))
    return gaps


def _count_missing_blocks(db: Connection, state: JournalState) -> int:
    in_journal = records.c.journal == state.number
    query = (
        select(func.count())
        .select_from(records)
        .outerjoin(blocks, and_(blocks.c.journal == records.c.journal, blocks.c.seq == records.c.seq))
        .where(in_journal, records.c.seq > state.raw_have, records.c.raw.is_not(None), blocks.c.seq.is_(None))
    )
    return db.scalar(query) or 0


def _problems(status: GatewayStatus, now_seconds: float) -> Iterator[str]:
    """Yield one line of text for each thing about a gateway that needs attention."""
    command = "accept-key" if status.keys else "enrol"
    for key in status.waiting_keys:
        yield (
            "the gateway offers a key that is not trusted; "
            "if `n2ogw status --json` at the gateway shows the same, "
            f"run: n2ogw central {command} {status.gateway} {key}"
        )
    if status.last_hour is None:
        yield "no hourly record has arrived yet"
    elif status.last_hour.end < iso_utc(int(now_seconds) - _LATE_SECONDS):
        yield f"no hourly record has arrived since {status.last_hour.end}"
    if status.online is False:
        yield "the gateway is not connected to the MQTT broker; check its power and network"
    yield from _missing_data_problems(status)
    for alarm in status.alarms:
        yield f"{alarm.level}: {alarm.description}"
    for alarm in status.unsigned_alarms:
        yield f"{alarm.level} (unsigned): {alarm.description}"
    yield from _qal3_problems(status.qal3)
    # Messages rejected for their key are resent once it is trusted, and the key has its own line above.
    rejected_count = sum(count for reason, count in status.set_aside.items() if reason != "key")
    if rejected_count:
        messages = counted(rejected_count, "message")
        yield f"{messages} rejected; look at `n2ogw central rejected`, then add --clear"


def _missing_data_problems(status: GatewayStatus) -> Iterator[str]:
    resend = "central asks the gateway to resend"
    for journal in status.journals:
        if journal.gaps:
            ranges = ", ".join(_range_text(first, last) for first, last in journal.gaps)
            yield f"journal {journal.id[:8]} lacks records {ranges}; {resend} them"
        if journal.blocks_awaited:
            yield f"journal {journal.id[:8]} lacks {journal.blocks_awaited:,} raw blocks; {resend} them"
    for journal_id in status.absent_journals:
        yield f"the earlier journal {journal_id[:8]} has not arrived; {resend} it"


def _range_text(first: int, last: int) -> str:
    return f"{first} to {last}" if first < last else str(first)


def _qal3_problems(channels: dict[str, Qal3State]) -> Iterator[str]:
    for name, state in channels.items():
        signals = ", ".join(state.signals)
        if state.failed:
            yield f"{name} is out of control: {signals}; its hours are invalid until a check passes"
        elif state.signals:
            yield f"{name} has a signal on its QAL3 charts: {signals}"
        if state.qal2_due:
            yield f"{name} needs a new QAL2"
