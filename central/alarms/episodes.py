"""What is or was wrong at a gateway, as episodes with a start and an end.

They are worked out afresh from the store each time, so a backlog gives the same ones as records that came on time.
"""

from collections.abc import Iterator

from msgspec import Struct

from central.alarms.settings import AlarmLimits, Kind
from central.collecting.alarm_reader import AlarmPeriod
from central.collecting.gateway_alarms import read_alarms
from central.plant.names import HOUR_S
from central.summary.stored import StoredGateway

LOOK_BACK_S = 60 * 86_400
NO_HOURS = "hours"  # the key of the episode that says why the hours cannot be judged
FROM_HOURS: tuple[Kind, ...] = ("level", "cross_check", "outage")
_CHECK_AREAS = {"check": "has not passed its check", "qal3": "is out of control"}


class Episode(Struct, frozen=True):
    kind: Kind
    key: str  # the same trouble has the same key each time
    title: str
    text: str
    start_s: float
    end_s: float | None = None  # None while it lasts
    state: str = "active"  # of a gateway's alarm: or acknowledged, shelved or suppressed
    next_level: str | None = None  # where it ended only because the gateway's alarm changed its level

    @property
    def alarm_key(self) -> str | None:
        """The gateway's key for it, or None if it was central that found it."""
        kind, _, key = self.key.partition(":")
        return key if key and kind not in FROM_HOURS else None


def silence(
    gateway: StoredGateway, offline_since_s: float | None, limits: AlarmLimits, now_s: float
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
    """Yield the gateway's own alarms: all that last, and those that ended in the 60 days before `last_s`."""
    with gateway.store.reading() as db:
        periods = read_alarms(db, gateway.known, last_s - LOOK_BACK_S).periods
    return map(_episode, periods)


def reported_until_s(gateway: StoredGateway) -> float:
    """Return the time up to which the store has the gateway's signed word on all of its alarms."""
    with gateway.store.reading() as db:
        return read_alarms(db, gateway.known).complete_until_s


def _episode(period: AlarmPeriod) -> Episode:
    alarm = period.alarm
    area, _, name = alarm.key.partition(".")
    kind: Kind = "failure" if alarm.level == "failure" else "warning"
    title = f"{kind} of {area} {name}".replace("data_gap", "data capture").strip()
    if area in _CHECK_AREAS:
        kind, title = "check", f"{name} {_CHECK_AREAS[area]}"
    elif area == "certificate":
        kind, title = "certificate", f"the {name} certificate must be renewed"
    text = alarm.description if period.end_s is None else alarm.text
    key = f"{kind}:{alarm.identity}"
    return Episode(kind, key, title, text, period.start_s, period.end_s, alarm.state, period.next_level)
