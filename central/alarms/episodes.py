"""What is or was wrong at a gateway, as episodes with a start and an end.

They are worked out afresh from the store each time, so a backlog gives the same ones as records that came on time.
"""

import contextlib
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec import Struct
from sqlalchemy import select

from central.alarms.settings import Kind, Limits
from central.calculating.arithmetic import outages
from central.calculating.timeline import Timeline, lay_out
from central.collecting.journal_reading import oldest_first
from central.collecting.messages import Alarm
from central.crosscheck.check import cross_check
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.plant.model import Plant
from central.plant.names import HOUR_S
from central.store.database import StoreError
from central.store.schema import records
from central.summary.plants import names_behind_tonnes
from central.summary.stored import StoredGateway
from config.errors import InputError

LOOK_BACK_S = 60 * 86_400
NO_HOURS = "hours"  # the key of the episode that says why the hours cannot be judged
FROM_HOURS: tuple[Kind, ...] = ("level", "cross_check", "outage")
_MOST_EVENTS = 2000
_RAISED_AGAIN_S = 600  # a gateway forgets its problems when it starts, and raises anew those that last
_CHECK_AREAS = {"check": "has not passed its check", "qal3": "is out of control"}
_LEVEL_ENDS_AT = 0.95  # of the level, so that a value which hovers there is one episode
_SPELL_OVER_HOURS = 6
_NOTIFIABLE = "An outage of more than five days must be notified to the authority."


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


def stored_episodes(gateway: StoredGateway, limits: Limits, now_s: float) -> list[Episode]:
    """All but silence: those that last, and those that ended in the 60 days before the last record."""
    last_s = gateway.last_record.end.timestamp() if gateway.last_record else now_s
    found = list(_reported(gateway, last_s))
    if gateway.last_record:
        try:
            timeline = lay_out(gateway.plant, gateway.hours(last_s - LOOK_BACK_S, last_s))
            found += _from_hours(timeline, gateway.plant, limits, now_s)
        except StoreError:
            raise
        except InputError as error:
            found.append(Episode("failure", NO_HOURS, "its hours cannot be judged", str(error), last_s))
    return [own for own in found if own.end_s is None or own.end_s > last_s - LOOK_BACK_S]


def _reported(gateway: StoredGateway, last_s: float) -> Iterator[Episode]:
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


def _from_hours(timeline: Timeline, plant: Plant, limits: Limits, now_s: float) -> Iterator[Episode]:
    for finding in timeline.hours.findings:
        if finding.code.endswith("_altered"):
            yield Episode("failure", finding.code, "the store was altered", finding.message, now_s)
    if not len(timeline):
        return
    if limits.n2o_above_mg_nm3:
        yield from _high_n2o(timeline, limits.n2o_above_mg_nm3)
    yield from _long_outages(timeline, plant, limits.outage_hours or 0, now_s)
    for spell in cross_check(timeline.hours, plant):
        answers = timeline.hours.answers(spell.instrument, spell.start_s, spell.end_s)
        is_over = answers or timeline.running[timeline.starts >= spell.end_s].sum() >= _SPELL_OVER_HOURS
        title, key = f"{spell.instrument} disagrees with the rest", f"cross_check:{spell.instrument}"
        yield Episode(
            "cross_check", key, title, f"{spell.text}.", spell.start_s, spell.end_s if is_over else None
        )


def _high_n2o(timeline: Timeline, level: float) -> Iterator[Episode]:
    """An hour above the analyser's range has no mean, but counts with what the analyser proved."""
    n2o = timeline.column("n2o")
    highest = np.where(timeline.stopped, np.nan, np.fmax(n2o, timeline.bound("n2o")))
    is_high = highest > level
    is_low = ~np.isnan(n2o) & (highest <= _LEVEL_ENDS_AT * level)
    lows = np.flatnonzero(is_low)
    for start, end in zip(*outages(~is_low, ~is_high), strict=True):
        text = f"Its hourly mean has reached {np.nanmax(highest[start:end]):,.0f} mg/Nm3."
        end_s = next((float(timeline.starts[low]) for low in lows[lows >= end]), None)
        title = f"N2O is above {level:,g} mg/Nm3"
        yield Episode("level", "level", title, text, float(timeline.starts[start]), end_s)


def _long_outages(timeline: Timeline, plant: Plant, least_hours: int, now_s: float) -> Iterator[Episode]:
    """The hours since the last record count as lost, unless the plant was stopped then."""
    first_s = float(timeline.starts[0])
    unheard = 0 if timeline.stopped[-1] else max(int((now_s - first_s) // HOUR_S) - len(timeline), 0)
    stopped = np.append(timeline.stopped, np.zeros(unheard, dtype=bool))
    measured = names_behind_tonnes(plant, timeline.values)
    for what, names in (("N2O", {"n2o"} & set(measured)), ("the flow", set(measured) - {"n2o"})):
        if not names:
            continue
        absent = np.append(
            np.any([timeline.gap(name) for name in names], axis=0), np.ones(unheard, dtype=bool)
        )
        for start, end in zip(*outages(absent, stopped), strict=True):
            if end - start >= least_hours:
                lost = sorted(name for name in names if timeline.gap(name)[start:end].any())
                text = f"There is no value of {', '.join(lost or sorted(names))} for {(end - start) / 24:.1f} days."
                end_s = None if absent[end:].all() else first_s + int(end) * HOUR_S
                title = f"the outage of {what} {'has passed' if end - start > NOTIFIABLE_HOURS else 'nears'} five days"
                yield Episode(
                    "outage",
                    f"outage:{what}",
                    title,
                    f"{text} {_NOTIFIABLE}",
                    first_s + int(start) * HOUR_S,
                    end_s,
                )
