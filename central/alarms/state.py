"""What people have been told, and what still waits to be sent. One file, so both change together."""

import math
from collections.abc import Collection, Iterable
from pathlib import Path

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from buffer.data_folder import write_atomically
from central.alarms.episodes import LOOK_BACK_S, Episode
from config.errors import InputError

FORMAT = 1


class Notification(Struct):
    title: str
    body: str
    is_good_news: bool
    owed_to: list[str] = []  # digests of the services that have not taken it yet


class _Format(Struct):
    format: int


class NotificationState(Struct):
    format: int = FORMAT
    told: dict[str, list[Episode]] = field(default_factory=dict)  # by gateway
    waiting: list[Notification] = field(default_factory=list)
    services: list[str] = field(default_factory=list)  # the digests at the last run


def load_state(path: Path) -> NotificationState | None:
    """None before the first run."""
    try:
        data = path.read_bytes()
        if (found := msgspec.json.decode(data, type=_Format).format) > FORMAT:
            raise InputError(f"{path}: format {found} was written by a newer n2ogw; upgrade this one")
        return msgspec.json.decode(data, type=NotificationState)
    except FileNotFoundError:
        return None
    except msgspec.DecodeError as error:
        advice = "remove it, and the alarms that last are sent once more"
        raise InputError(f"{path}: is not the alarms' state ({error}); {advice}") from None


def save_state(path: Path, state: NotificationState) -> None:
    write_atomically(path, msgspec.json.encode(state), mode=0o640)


def reconcile(
    told: list[Episode],
    found: Iterable[Episode],
    now_s: float,
    unjudged: Collection[str] = (),
    reported_until_s: float = math.inf,
) -> tuple[list[Episode], list[Episode]]:
    """What will have been told, and the news: an episode with no end has begun, and one with an end is over.

    Hindsight moves an episode's edges, so it is known again by its key and by overlap in time.
    `unjudged` are the kinds of which nothing could be found out this time. The store has the gateway's word on its
    alarms up to `reported_until_s`. If it was restored from a backup, it knows less than people were sent.
    """
    told, news, lasting = list(told), [], set()
    found = sorted(found, key=_order_of_news)
    going_on = {(episode.key, episode.start_s) for episode in found if _is_lasting_alarm(episode)}
    ends_in_store = {(episode.key, episode.start_s) for episode in found if episode.end_s is not None}
    for episode in found:
        same = [
            place for place, sent in enumerate(told) if sent.key == episode.key and _is_same(sent, episode)
        ]
        if episode.end_s is not None:  # one that a wrong clock dated ahead must not end the one that goes on
            same = [p for p in same if told[p].end_s or (told[p].key, told[p].start_s) not in going_on]
        may_have_lost_end = not same and (episode.key, episode.start_s) not in ends_in_store
        if may_have_lost_end and _has_ended_since(episode, told, reported_until_s):
            continue
        if not same:
            same = [len(told)]
            told.append(replace(episode, end_s=None))
            news.append(told[-1])
        if episode.end_s is None:
            lasting.add(episode.key)
        elif told[same[0]].end_s is None:
            told[same[0]] = episode
            news.append(episode)
    kinds = {episode.alarm_key: episode.kind for episode in found if _is_lasting_alarm(episode)}
    for place, sent in enumerate(told):
        is_unknown = sent.kind in unjudged or (sent.alarm_key and reported_until_s <= sent.start_s)
        if sent.end_s is None and sent.key not in lasting and not is_unknown:
            told[place] = replace(
                sent, end_s=max(now_s, sent.start_s), next_level=kinds.get(sent.alarm_key or "")
            )
            news.append(told[place])
    newest_s = max((own.start_s for own in found), default=-math.inf)
    return [
        own for own in told if own.end_s is None or own.end_s > min(newest_s, now_s) - 2 * LOOK_BACK_S
    ], news


def _is_lasting_alarm(episode: Episode) -> bool:
    return episode.alarm_key is not None and episode.end_s is None


def _order_of_news(episode: Episode) -> tuple[bool, float, bool]:
    """A gateway's alarm that lasts comes last, whatever its clock said, so that the last message is true."""
    return _is_lasting_alarm(episode), episode.start_s, episode.end_s is None


def _has_ended_since(found: Episode, told: list[Episode], reported_until_s: float) -> bool:
    """Whether an alarm only seems to last, because the store has lost the record of its end."""
    ends_s = [
        sent.end_s for sent in told if (sent.key, sent.start_s) == (found.key, found.start_s) and sent.end_s
    ]
    return bool(found.alarm_key) and any(end_s > reported_until_s for end_s in ends_s)


def _is_same(told: Episode, found: Episode) -> bool:
    if found.end_s is None:
        return told.end_s is None
    overlaps = told.start_s < found.end_s and (told.end_s is None or found.start_s < told.end_s)
    return overlaps or told.start_s == found.start_s
