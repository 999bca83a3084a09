"""Each gateway's last hour, gaps, alarms and QAL3 state, as far as the store shows them."""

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
from config.times import iso_utc
from gateway.validation.qa_state import standing_of

_LATE_SECONDS = 2 * 3600
_MAX_GAPS = 20


class JournalStatus(Struct):
    id: str
    public_key: str
    have: int
    raw_have: int
    last_seq: int
    last_hash: str | None
    gaps: list[tuple[int, int]]  # the first twenty runs of records that are missing
    blocks_awaited: int


class LastHour(Struct):
    start: str
    end: str
    operating: float
    flags: list[str]


class Qal3State(Struct):
    last_steady_check: str | None
    signals: list[str]
    qal2_due: bool
    failed: list[str] = []  # points beyond the alarm limit, whose hours are lost; other signals only advise


class KeyStatus(Struct):
    public_key: str
    how: str
    since: str
    revoked: str | None


class AnomalyStatus(Struct):
    instrument: str
    kind: str
    start: str
    end: str
    text: str
    answered_by: list[int]  # entries of the ledger


class GatewayStatus(Struct):
    gateway: str
    online: bool | None  # from the status topic, which is unsigned
    last_hour: LastHour | None
    journals: list[JournalStatus]
    absent_journals: list[str]
    alarms: list[Alarm]  # raised in the journal, and not cleared
    unsigned_alarms: list[Alarm]  # only on the status topic
    qal3: dict[str, Qal3State]
    keys: list[KeyStatus]
    waiting_keys: list[str]
    set_aside: dict[str, int]
    imports: int
    problems: list[str] = []
    spells: list[AnomalyStatus] = []  # of the cross-checks, which need hours and so are added later
    unchecked: str | None = None  # why those could not run
    suppressed_alarms: list[Alarm] = []  # not cleared, but normal while the plant is down


def gateway_statuses(store: CentralStore, gateway: str | None, now_seconds: float) -> list[GatewayStatus]:
    with store.reading() as db:
        found = [_status(db, name, known) for name, known in chosen_gateways(db, gateway).items()]
    for status in found:
        status.problems = list(_problems(status, now_seconds))
    return found


def _status(db: Connection, gateway: str, known: KnownGateway) -> GatewayStatus:
    states, ended = oldest_first(known), known.ended
    site = latest_site(journalled_sites(db, known))
    payload = db.scalar(select(statuses.c.payload).where(statuses.c.gateway == gateway))
    reported = msgspec.json.decode(payload, type=Status) if payload else None
    alarms = {alarm.key: alarm for alarm in read_alarms(db, known).present}
    by_reason = select(rejected.c.reason, func.count()).where(rejected.c.gateway == gateway)
    in_force = select(func.count()).where(imports.c.gateway == gateway, imports.c.withdrawn_s.is_(None))
    wants_blocks = site.mqtt is None or site.mqtt.raw
    return GatewayStatus(
        gateway=gateway,
        online=reported.online if reported else None,
        last_hour=_last_hour(last_hourly(db, known)),
        journals=[_journal(db, state, ended.get(state.id, 0), wants_blocks) for state in states],
        absent_journals=known.absent_journals,
        alarms=[alarm for alarm in alarms.values() if not alarm.is_suppressed],
        unsigned_alarms=[
            alarm for alarm in (reported.problems if reported else []) if alarm.key not in alarms
        ],
        qal3={
            name: Qal3State(
                _time(channel.last_steady_seconds), channel.signals, channel.qal2_due, channel.failed
            )
            for name, channel in standing_of(logbook(db, known), site).channels.items()
        },
        keys=[
            KeyStatus(k.public_key, k.how, iso_utc(int(k.since_s)), _time(k.revoked_s))
            for k in known.keys.values()
        ],
        waiting_keys=known.waiting_keys,
        set_aside=dict(db.execute(by_reason.group_by(rejected.c.reason)).all()),
        imports=db.scalar(in_force) or 0,
        suppressed_alarms=[alarm for alarm in alarms.values() if alarm.is_suppressed],
    )


def _time(seconds: float | None) -> str | None:
    return None if seconds is None else iso_utc(int(seconds))


def _last_hour(hourly: HourlyContent | None) -> LastHour | None:
    if hourly is None:
        return None
    start, end = (iso_utc(time_ms / 1000) for time_ms in hourly.span_ms)
    return LastHour(start, end, hourly.operating, hourly.flags)


def _journal(db: Connection, state: JournalState, known_end: int, wants_blocks: bool) -> JournalStatus:
    own = records.c.journal == state.number
    before = func.lag(records.c.seq, 1, state.have).over(order_by=records.c.seq).label("before")
    steps = select(before, records.c.seq).where(own, records.c.seq > state.have).subquery()
    holes = select(steps).where(steps.c.seq > steps.c.before + 1).order_by(steps.c.seq).limit(_MAX_GAPS)
    gaps = [(earlier + 1, later - 1) for earlier, later in db.execute(holes)]
    if known_end > state.last_seq:
        gaps.append((state.last_seq + 1, known_end))
    awaited = (
        select(func.count())
        .select_from(records)
        .outerjoin(blocks, and_(blocks.c.journal == records.c.journal, blocks.c.seq == records.c.seq))
        .where(own, records.c.seq > state.raw_have, records.c.raw.is_not(None), blocks.c.seq.is_(None))
    )
    progress = state.have, state.raw_have, state.last_seq, state.last_hash
    return JournalStatus(
        state.id, state.public_key, *progress, gaps, (wants_blocks and db.scalar(awaited)) or 0
    )


def _problems(status: GatewayStatus, now_seconds: float) -> Iterator[str]:
    command = "accept-key" if status.keys else "enrol"
    for key in status.waiting_keys:
        check = "if `n2ogw status --json` at the gateway shows the same"
        yield f"it offers a key that is not trusted; {check}, run: n2ogw central {command} {status.gateway} {key}"
    if status.last_hour is None:
        yield "no hourly record has come yet"
    elif status.last_hour.end < iso_utc(int(now_seconds) - _LATE_SECONDS):
        yield f"no hour has come since {status.last_hour.end}"
    if status.online is False:
        yield "it is offline, says the broker"
    for journal in status.journals:
        if journal.gaps:
            runs = ", ".join(f"{low} to {high}" if low < high else str(low) for low, high in journal.gaps)
            yield f"journal {journal.id[:8]} lacks records {runs}; receipts ask for them"
        if journal.blocks_awaited:
            yield f"journal {journal.id[:8]} lacks {journal.blocks_awaited:,} raw blocks; receipts ask for them"
    yield from (
        f"the earlier journal {name[:8]} is not here; receipts ask for it" for name in status.absent_journals
    )
    yield from (f"{alarm.level}: {alarm.description}" for alarm in status.alarms)
    yield from (f"{alarm.level} (unsigned): {alarm.description}" for alarm in status.unsigned_alarms)
    for name, state in status.qal3.items():
        if state.failed:
            yield f"{name} is out of control: {', '.join(state.signals)}; its hours are lost until a check passes"
        elif state.signals:
            yield f"{name} has a signal on its QAL3 charts: {', '.join(state.signals)}"
        if state.qal2_due:
            yield f"{name} needs a new QAL2"
    # Those refused for their key come again once it is trusted, so the line about the key says all.
    if count := sum(number for reason, number in status.set_aside.items() if reason != "key"):
        yield f"{count:,} set aside; look at `n2ogw central rejected`, then add --clear"
