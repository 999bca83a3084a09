"""What is or was wrong at a gateway, as episodes with a start and an end.

They are worked out afresh from the store each time, so a backlog gives the same ones as records that came on time.
"""

import contextlib
from collections.abc import Iterator

import msgspec
from msgspec import Struct
from sqlalchemy import select

from central.alarms.settings import Kind, Limits
from central.collecting.journal_reading import oldest_first
from central.collecting.messages import Alarm
from central.plant.names import HOUR_S
from central.store.schema import records
from central.summary.stored import StoredGateway
from config.moved import old_names

LOOK_BACK_S = 60 * 86_400
NO_HOURS = "hours"  # the key of the episode that says why the hours cannot be judged
FROM_HOURS: tuple[Kind, ...] = ("level", "cross_check", "outage")
_MOST_EVENTS = 2000
_RAISED_AGAIN_S = 600  # a gateway forgets its problems when it starts, and raises anew those that last
_CHECK_AREAS = {"check": "has not passed its check", "qal3": "is out of control"}

__getattr__ = old_names(__name__)


class Episode(Struct, frozen=True):
    kind: Kind
    key: str  # the same trouble has the same key each time
    title: str
    text: str
    start_s: float
    end_s: float | None = None  # None while it lasts


def silence(
    gateway: StoredGateway, offline_since_s: float | None, limits: Limits, now_s: float
) -> list[Episode]:
    enrolled = [key.since_s for key in gateway.known.keys.values() if key.revoked_s is None]
    signs: list[tuple[float, float, str]] = []  # since when, for how long that is usual, and what it means
    if record := gateway.last_record:
        start_s, end_s = record.start.timestamp(), record.end.timestamp()
        signs.append((end_s, end_s - start_s, "Its records have stopped coming."))
    elif enrolled:
        signs.append((min(enrolled), HOUR_S, "It is enrolled, but no hourly record has come."))
    if offline_since_s is not None:
        signs.append((offline_since_s, 0, "The broker says that it is offline."))
    return [
        Episode("silent", "silent", "the gateway is silent", f"{text} Check its power and its link.", since_s)
        for since_s, usual_s, text in signs
        if now_s > since_s + usual_s + 60 * (limits.silent_minutes or 0)
    ][:1]


def reported_episodes(gateway: StoredGateway, last_s: float) -> Iterator[Episode]:
    """The gateway's own problems, from its signed events."""
    lasting: dict[str, Episode] = {}
    restarted_s: dict[str, float] = {}
    for time_s, event, payload in _events(gateway):
        for key in [key for key, at_s in restarted_s.items() if time_s > at_s + _RAISED_AGAIN_S]:
            yield _ended(lasting.pop(key), restarted_s.pop(key))
        members = msgspec.json.decode(payload)
        key = str(members.get("key"))
        if event == "started":
            restarted_s = dict.fromkeys(lasting, time_s)
        elif event == "cleared" and key in lasting:
            restarted_s.pop(key, None)
            yield _ended(lasting.pop(key), time_s)
        elif event == "problem":
            with contextlib.suppress(msgspec.ValidationError):
                episode = _problem(msgspec.convert(members, Alarm), time_s)
                restarted_s.pop(key, None)
                if key in lasting and lasting[key].kind != episode.kind:
                    yield _ended(lasting.pop(key), time_s)
                lasting.setdefault(key, episode)
    for key, episode in lasting.items():
        is_over = key in restarted_s and last_s > restarted_s[key] + _RAISED_AGAIN_S
        yield _ended(episode, restarted_s[key]) if is_over else episode


def _events(gateway: StoredGateway) -> list[tuple[float, str, bytes]]:
    found = []
    with gateway.store.reading() as db:
        for state in oldest_first(gateway.known):
            query = select(records.c.time_ms, records.c.event, records.c.payload).where(
                records.c.journal == state.number, records.c.event.in_(("started", "problem", "cleared"))
            )
            rows = db.execute(query.order_by(records.c.seq.desc()).limit(_MOST_EVENTS)).all()
            found += [(time_ms / 1000, event, payload) for time_ms, event, payload in reversed(rows)]
    return found


def _problem(alarm: Alarm, time_s: float) -> Episode:
    area, _, name = alarm.key.partition(".")
    if area in _CHECK_AREAS:
        return Episode("check", f"check:{alarm.key}", f"{name} {_CHECK_AREAS[area]}", alarm.text, time_s)
    kind: Kind = "failure" if alarm.level == "failure" else "warning"
    return Episode(kind, f"{kind}:{alarm.key}", f"{kind} of {area} {name}".strip(), alarm.text, time_s)


def _ended(episode: Episode, end_s: float) -> Episode:
    return msgspec.structs.replace(
        episode, end_s=max(end_s, episode.start_s)
    )  # its clock may have stepped back
