"""What anyone who reaches the broker can make central keep, and so is kept only within bounds."""

import hashlib
from collections.abc import Collection, Iterable
from typing import Any, Literal, NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, Table, select, true

from central.store.database import CentralStore
from central.store.schema import keys, rejected, sightings, statuses
from config.times import iso_utc

MAX_HEAD_BYTES = 16_384
MAX_REJECTED, MAX_REJECTED_A_GATEWAY = 2_000, 200
MAX_SIGHTINGS, MAX_SIGHTINGS_A_GATEWAY = 5_000, 16
MAX_STRANGERS_STATUSES = 1_000

Reason = Literal["malformed", "oversized", "wrong_topic", "key", "forged", "conflict"]


class Rejection(NamedTuple):
    gateway: str  # empty where the topic names none
    topic: str
    payload: bytes
    reason: Reason
    detail: str


def plain_text(text: str, limit: int) -> str:
    """PostgreSQL refuses NUL, and neither database takes half a surrogate pair."""
    return "".join(character if character.isprintable() else "\ufffd" for character in text[:limit])


def save_rejections(db: Connection, rejections: list[Rejection], now_seconds: float) -> None:
    """A message that comes again is kept once, with the time of its latest coming."""
    rows = {row["digest"]: row for row in (_row(one, now_seconds) for one in rejections[-MAX_REJECTED:])}
    if rows:
        db.execute(rejected.delete().where(rejected.c.digest.in_(rows)))
        db.execute(rejected.insert(), list(rows.values()))
        _trim(db, rejected, (row["gateway"] for row in rows.values()), MAX_REJECTED_A_GATEWAY, MAX_REJECTED)


def save_sightings(db: Connection, rows: list[dict[str, Any]]) -> None:
    if rows := rows[-MAX_SIGHTINGS:]:
        for row in rows:
            same = [sightings.c[name] == value for name, value in row.items() if name != "seen_s"]
            db.execute(sightings.delete().where(*same))
        db.execute(sightings.insert(), rows)
        _trim(db, sightings, (row["gateway"] for row in rows), MAX_SIGHTINGS_A_GATEWAY, MAX_SIGHTINGS)


def save_statuses(
    db: Connection, payloads: dict[str, bytes], now_seconds: float, came_online: Collection[str] = ()
) -> None:
    """The broker repeats a retained status at each connection, which must not move "offline since"."""
    for gateway, payload in payloads.items():
        stored = select(statuses.c.payload).where(statuses.c.gateway == gateway)
        if gateway not in came_online and db.scalar(stored) == payload:
            continue
        db.execute(statuses.delete().where(statuses.c.gateway == gateway))
        db.execute(statuses.insert(), {"gateway": gateway, "seen_s": now_seconds, "payload": payload})
    if payloads:
        _keep_newest(db, statuses, _is_stranger(statuses), MAX_STRANGERS_STATUSES)


class QuarantinedMessage(msgspec.Struct):
    number: int
    time: str
    topic: str
    reason: str
    detail: str
    size_bytes: int
    payload: str  # its first 16 KiB, with bytes that are not UTF-8 as escapes


def set_aside(store: CentralStore, gateway: str | None, clear: bool = False) -> list[QuarantinedMessage]:
    """Oldest first. `clear` removes those returned, and forgets untrusted keys and gateways until they send again."""
    among = _of(rejected, gateway)
    with store.writing() if clear else store.reading() as db:
        rows = db.execute(select(rejected).where(among).order_by(rejected.c.number)).all()
        if clear:
            db.execute(rejected.delete().where(among))
            untrusted = sightings.c.public_key.is_not(None) & sightings.c.public_key.not_in(
                select(keys.c.public_key)
            )
            db.execute(sightings.delete().where(_of(sightings, gateway), untrusted | _is_stranger(sightings)))
            db.execute(statuses.delete().where(_of(statuses, gateway), _is_stranger(statuses)))
    return [
        QuarantinedMessage(
            *(row.number, iso_utc(int(row.seen_s)), row.topic, row.reason, row.detail, row.size_bytes),
            row.head.decode(errors="backslashreplace"),
        )
        for row in rows
    ]


def _of(table: Table, gateway: str | None) -> ColumnElement[bool]:
    return true() if gateway is None else table.c.gateway == plain_text(gateway, 200)


def _is_stranger(table: Table) -> ColumnElement[bool]:
    return table.c.gateway.not_in(select(keys.c.gateway))


def _row(rejection: Rejection, now_seconds: float) -> dict[str, Any]:
    topic = plain_text(rejection.topic, 200)
    digest = hashlib.sha256(topic.encode() + b"\0")
    digest.update(rejection.payload)
    return {
        "gateway": rejection.gateway,
        "digest": digest.hexdigest(),
        "topic": topic,
        "reason": rejection.reason,
        "detail": plain_text(rejection.detail, 400),
        "size_bytes": len(rejection.payload),
        "seen_s": now_seconds,
        "head": rejection.payload[:MAX_HEAD_BYTES],
    }


def _trim(db: Connection, table: Table, gateways: Iterable[str], most_each: int, most: int) -> None:
    """Each gateway's own limit comes first, so that one noisy sender does not push out the others."""
    for gateway in set(gateways):
        _keep_newest(db, table, table.c.gateway == gateway, most_each)
    _keep_newest(db, table, true(), most)


def _keep_newest(db: Connection, table: Table, among: ColumnElement[bool], count: int) -> None:
    cut = db.scalar(
        select(table.c.number).where(among).order_by(table.c.number.desc()).offset(count).limit(1)
    )
    if cut is not None:
        db.execute(table.delete().where(among, table.c.number <= cut))
