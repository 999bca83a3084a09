"""Defines alarm episodes, and builds those for a gateway's own alarms and for its silence.

Episodes are recalculated from the store each time, so records that arrive late give the same episodes as
records that arrive on time.
"""

from collections.abc import Iterator

from msgspec import Struct

from central.alarms.settings import AlarmLimits, Kind
from central.collecting.alarm_reader import AlarmPeriod
from central.collecting.gateway_alarms import read_alarms
from central.plant.names import HOUR_S
from central.summary.stored import StoredGateway

LOOK_BACK_S = 60 * 86_400  # episodes that ended this long before a gateway's last record are ignored
UNREADABLE_HOURS_KEY = "hours"  # the key of the episode that says why the hours cannot be evaluated
KINDS_FROM_HOURS: tuple[Kind, ...] = (
    "level",
    "cross_check",
    "outage",
)  # the kinds that central finds in the hours
_CHECK_TITLES = {"check": "has not passed its check", "qal3": "is out of control"}


class Episode(Struct, frozen=True):
    """One occurrence of a problem, from its start to its end, in seconds since the epoch.

    Episodes are saved in the alarm state file and matched by `key`, so the format of the keys must not
    change.
    """

    kind: Kind
    key: str  # the same problem has the same key each time it occurs
    title: str
    text: str
    start_s: float
    end_s: float | None = None  # None while the episode is open
    state: str = "active"  # a gateway's alarm may also be acknowledged, shelved or suppressed
    next_level: str | None = None  # the new level, if it ended only because the gateway's alarm changed level

    @property
    def alarm_key(self) -> str | None:
        """The identity of the gateway's alarm behind this episode, or None if central found the problem."""
        kind, _, key = self.key.partition(":")
        return key if key and kind not in KINDS_FROM_HOURS else None


def silence_episodes(
    gateway: StoredGateway, offline_since_s: float | None, limits: AlarmLimits, now_s: float
) -> list[Episode]:
    """Return one episode if the gateway's records are overdue or it is offline, and otherwise an empty list.

    Either must have lasted for `limits.silent_minutes`. `offline_since_s` is None unless the broker reports
    the gateway as offline.
    """
    enrolled_s = [key.since_s for key in gateway.known.keys.values() if key.revoked_s is None]
    # Each symptom has its start, the number of seconds for which it is normal, and its description.
    symptoms: list[tuple[float, float, str]] = []
    if record := gateway.last_record:
        start_s, end_s = record.start.timestamp(), record.end.timestamp()
        symptoms.append((end_s, end_s - start_s, "Its records have stopped coming."))
    elif enrolled_s:
        symptoms.append((min(enrolled_s), HOUR_S, "It is enrolled, but no hourly record has come."))
    if offline_since_s is not None:
        symptoms.append((offline_since_s, 0, "It is not connected to the MQTT broker."))
    for since_s, normal_s, description in symptoms:
        if now_s > since_s + normal_s + 60 * (limits.silent_minutes or 0):
            text = f"{description} Check its power and its link."
            return [Episode("silent", "silent", "the gateway is silent", text, since_s)]
    return []


def reported_episodes(gateway: StoredGateway, last_s: float) -> Iterator[Episode]:
    """Yield the gateway's own alarms: the open ones, and those that ended in the 60 days before `last_s`."""
    with gateway.store.reading() as db:
        periods = read_alarms(db, gateway.known, last_s - LOOK_BACK_S).periods
    return map(_episode, periods)


def reported_until_s(gateway: StoredGateway) -> float:
    """Return the time up to which the stored records give the gateway's complete alarm history."""
    with gateway.store.reading() as db:
        return read_alarms(db, gateway.known).complete_until_s


def _episode(period: AlarmPeriod) -> Episode:
    alarm = period.alarm
    area, _, name = alarm.key.partition(".")
    kind: Kind = "failure" if alarm.level == "failure" else "warning"
    title = f"{kind} of {area} {name}".replace("data_gap", "data capture").strip()
    if area in _CHECK_TITLES:
        kind = "check"
        title = f"{name} {_CHECK_TITLES[area]}"
    elif area == "certificate":
        kind = "certificate"
        title = f"the {name} certificate must be renewed"
    text = alarm.description if period.end_s is None else alarm.text
    key = f"{kind}:{alarm.identity}"
    return Episode(kind, key, title, text, period.start_s, period.end_s, alarm.state, period.next_level)
