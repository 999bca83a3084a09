"""Stores unverified input: rejected MQTT messages (the quarantine), journal sightings and status messages.

Anyone with access to the broker can fill these tables, so their sizes are capped and the oldest rows are
deleted first.
"""

import hashlib
from collections.abc import Collection, Iterable
from typing import Any, Literal, NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, Table, select, true

from central.store.database import CentralStore
from central.store.schema import keys, rejected, sightings, statuses
from config.times import iso_utc

MAX_HEAD_BYTES = 16_384  # how much of a rejected payload is kept
MAX_REJECTED = 2_000
MAX_REJECTED_PER_GATEWAY = 200
MAX_SIGHTINGS = 5_000
MAX_SIGHTINGS_PER_GATEWAY = 16
MAX_STRANGERS_STATUSES = 1_000  # status messages of gateways that have no key

# Why a message was rejected. These codes are stored; docs/reference/central.md explains each.
Reason = Literal["malformed", "oversized", "wrong_topic", "key", "forged", "conflict"]


class Rejection(NamedTuple):
    """A rejected message on its way to the quarantine. `detail` explains the `reason` to a person."""

    gateway: str  # empty if the topic names no gateway
    topic: str
    payload: bytes
    reason: Reason
    detail: str


def plain_text(text: str, limit: int) -> str:
    """Cut text to `limit` characters and replace the unprintable ones, so that it can be stored and logged.

    PostgreSQL refuses NUL, and neither database accepts half of a Unicode surrogate pair.
    """
    return "".join(character if character.isprintable() else "\ufffd" for character in text[:limit])


def save_rejections(db: Connection, rejections: list[Rejection], now_seconds: float) -> None:
    """Quarantine rejected messages. A repeated message is kept once, with the time of its latest arrival."""
    rows = {}
    for rejection in rejections[-MAX_REJECTED:]:
        row = _rejected_row(rejection, now_seconds)
        rows[row["digest"]] = row
    if rows:
        db.execute(rejected.delete().where(rejected.c.digest.in_(rows)))
        db.execute(rejected.insert(), list(rows.values()))
        _trim(db, rejected, (row["gateway"] for row in rows.values()), MAX_REJECTED_PER_GATEWAY, MAX_REJECTED)


def save_sightings(db: Connection, rows: list[dict[str, Any]]) -> None:
    """Store rows of the `sightings` table. A repeated sighting replaces the earlier row."""
    if rows := rows[-MAX_SIGHTINGS:]:
        for row in rows:
            same = [sightings.c[name] == value for name, value in row.items() if name != "seen_s"]
            db.execute(sightings.delete().where(*same))
        db.execute(sightings.insert(), rows)
        _trim(db, sightings, (row["gateway"] for row in rows), MAX_SIGHTINGS_PER_GATEWAY, MAX_SIGHTINGS)


def save_statuses(
    db: Connection, payloads: dict[str, bytes], now_seconds: float, came_online: Collection[str] = ()
) -> None:
    """Store each gateway's latest status message.

    The broker repeats a retained status at each connection. An unchanged "offline" status is therefore
    skipped, so that its stored time still says when the gateway went offline.
    """
    for gateway, payload in payloads.items():
        stored = select(statuses.c.payload).where(statuses.c.gateway == gateway)
        if gateway not in came_online and db.scalar(stored) == payload:
            continue
        db.execute(statuses.delete().where(statuses.c.gateway == gateway))
        db.execute(statuses.insert(), {"gateway": gateway, "seen_s": now_seconds, "payload": payload})
    if payloads:
        _keep_newest(db, statuses, _has_no_key(statuses), MAX_STRANGERS_STATUSES)


class QuarantinedMessage(msgspec.Struct):
    """A quarantined message, as `n2ogw central rejected` lists it."""

    number: int
    time: str
    topic: str
    reason: str
    detail: str
    size_bytes: int
    payload: str  # its first 16 KiB, with bytes that are not UTF-8 as escapes


def quarantined_messages(
    store: CentralStore, gateway: str | None, clear: bool = False
) -> list[QuarantinedMessage]:
    """Return the quarantined messages of one gateway, or of all if `gateway` is None, oldest first.

    `clear` deletes the returned messages. It also removes untrusted keys and gateways, until they send again.
    """
    selection = _belongs_to(rejected, gateway)
    transaction = store.writing() if clear else store.reading()
    with transaction as db:
        rows = db.execute(select(rejected).where(selection).order_by(rejected.c.number)).all()
        if clear:
            db.execute(rejected.delete().where(selection))
            untrusted = sightings.c.public_key.is_not(None) & sightings.c.public_key.not_in(
                select(keys.c.public_key)
            )
            db.execute(
                sightings.delete().where(_belongs_to(sightings, gateway), untrusted | _has_no_key(sightings))
            )
            db.execute(statuses.delete().where(_belongs_to(statuses, gateway), _has_no_key(statuses)))
    return [
        QuarantinedMessage(
            *(row.number, iso_utc(int(row.seen_s)), row.topic, row.reason, row.detail, row.size_bytes),
            row.head.decode(errors="backslashreplace"),
        )
        for row in rows
    ]


def _belongs_to(table: Table, gateway: str | None) -> ColumnElement[bool]:
    """Return the SQL condition that a row belongs to this gateway. None matches every row."""
    if gateway is None:
        return true()
    return table.c.gateway == plain_text(gateway, 200)


def _has_no_key(table: Table) -> ColumnElement[bool]:
    """Return the SQL condition that a row's gateway has never had a trusted key."""
    return table.c.gateway.not_in(select(keys.c.gateway))


def _rejected_row(rejection: Rejection, now_seconds: float) -> dict[str, Any]:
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


def _trim(
    db: Connection, table: Table, gateways: Iterable[str], max_per_gateway: int, max_total: int
) -> None:
    """Delete the oldest rows above the limits.

    The limit per gateway is applied first, so that one noisy sender does not displace the others' rows.
    """
    for gateway in set(gateways):
        _keep_newest(db, table, table.c.gateway == gateway, max_per_gateway)
    _keep_newest(db, table, true(), max_total)


def _keep_newest(db: Connection, table: Table, selection: ColumnElement[bool], count: int) -> None:
    newest_to_delete = db.scalar(
        select(table.c.number).where(selection).order_by(table.c.number.desc()).offset(count).limit(1)
    )
    if newest_to_delete is not None:
        db.execute(table.delete().where(selection, table.c.number <= newest_to_delete))
