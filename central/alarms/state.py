"""The alarm service's saved state: the episodes already notified, and the messages waiting to be sent.

Both are in one JSON file, so that they always change together. The field names of these structs are that
file's keys. `reconcile` compares the notified episodes with those now in the store, to find what has begun or
ended.
"""

import math
from collections.abc import Collection, Iterable
from pathlib import Path

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from buffer.data_folder import write_atomically
from central.alarms.episodes import LOOK_BACK_S, Episode
from config.errors import InputError

FORMAT = 1  # the version of the state file's format


class Notification(Struct):
    """One message to people. `is_good_news` is True if it reports that an alarm is over."""

    title: str
    body: str
    is_good_news: bool
    owed_to: list[str] = []  # the digests of the services to which it must still be sent


class _Format(Struct):
    format: int


class NotificationState(Struct):
    """The contents of the state file."""

    format: int = FORMAT
    told: dict[str, list[Episode]] = field(default_factory=dict)  # the notified episodes, by gateway
    waiting: list[Notification] = field(default_factory=list)
    services: list[str] = field(default_factory=list)  # the digests of the services at the last run


def load_state(path: Path) -> NotificationState | None:
    """Read the state file. Return None if it does not exist, as before the first run."""
    try:
        data = path.read_bytes()
        version = msgspec.json.decode(data, type=_Format).format
        if version > FORMAT:
            raise InputError(f"{path}: format {version} was written by a newer n2ogw; upgrade this one")
        return msgspec.json.decode(data, type=NotificationState)
    except FileNotFoundError:
        return None
    except msgspec.DecodeError as error:
        advice = "remove it, and the active alarms are sent once more"
        raise InputError(f"{path}: is not a valid alarm state file ({error}); {advice}") from None


def save_state(path: Path, state: NotificationState) -> None:
    write_atomically(path, msgspec.json.encode(state), mode=0o640)


def reconcile(
    told: list[Episode],
    found: Iterable[Episode],
    now_s: float,
    unjudged: Collection[str] = (),
    reported_until_s: float = math.inf,
) -> tuple[list[Episode], list[Episode]]:
    """Compare the episodes already notified (`told`) with those now in the store (`found`).

    Return the new list of notified episodes, and the changes to send. Among the changes, an episode without
    an end has begun, and one with an end is over. Late records and corrections can move an episode's start
    and end, so episodes are matched by their key and by overlap in time.

    A notified episode that is no longer found is over, with two exceptions. Its kind may be in `unjudged`,
    the kinds that could not be evaluated this time. Or it may be a gateway's alarm that began after
    `reported_until_s`, the time up to which the store has the gateway's complete alarm history. That happens
    when the store was restored from a backup.
    """
    notified = list(told)
    episodes = sorted(found, key=_sending_order)
    changes, open_keys = _match_episodes(notified, episodes, reported_until_s)

    open_alarm_kinds = {episode.alarm_key: episode.kind for episode in episodes if _is_open_alarm(episode)}
    for index, sent in enumerate(notified):
        is_unknown = sent.kind in unjudged or (sent.alarm_key and reported_until_s <= sent.start_s)
        if sent.end_s is None and sent.key not in open_keys and not is_unknown:
            next_level = open_alarm_kinds.get(sent.alarm_key or "")  # the alarm may go on at another level
            notified[index] = replace(sent, end_s=max(now_s, sent.start_s), next_level=next_level)
            changes.append(notified[index])

    newest_start_s = max((episode.start_s for episode in episodes), default=-math.inf)
    keep_after_s = min(newest_start_s, now_s) - 2 * LOOK_BACK_S
    return [sent for sent in notified if sent.end_s is None or sent.end_s > keep_after_s], changes


def _match_episodes(
    notified: list[Episode], episodes: list[Episode], reported_until_s: float
) -> tuple[list[Episode], set[str]]:
    """Add new episodes to `notified`, and record in it the ends that `episodes` show.

    Return the changes to send, and the keys of the episodes that are open.
    """
    changes = []
    open_keys = set()
    open_alarms = {(episode.key, episode.start_s) for episode in episodes if _is_open_alarm(episode)}
    ended_in_store = {(episode.key, episode.start_s) for episode in episodes if episode.end_s is not None}
    for episode in episodes:
        index = _index_of_match(notified, episode, open_alarms)
        if index is None:
            may_have_lost_end = (episode.key, episode.start_s) not in ended_in_store
            if may_have_lost_end and _has_ended_since(episode, notified, reported_until_s):
                continue
            index = len(notified)
            notified.append(replace(episode, end_s=None))  # its beginning is sent even if it is already over
            changes.append(notified[index])
        if episode.end_s is None:
            open_keys.add(episode.key)
        elif notified[index].end_s is None:
            notified[index] = episode
            changes.append(episode)
    return changes, open_keys


def _index_of_match(
    notified: list[Episode], episode: Episode, open_alarms: set[tuple[str, float]]
) -> int | None:
    """Return the index of the first notified episode that is the same occurrence as `episode`, or None.

    `open_alarms` holds the key and start of each gateway alarm that the store shows as open.
    """
    for index, sent in enumerate(notified):
        if sent.key != episode.key or not _is_same(sent, episode):
            continue
        # An ended episode that a wrong clock dated in the future must not end an alarm that is still open.
        is_still_open = not sent.end_s and (sent.key, sent.start_s) in open_alarms
        if episode.end_s is None or not is_still_open:
            return index
    return None


def _is_open_alarm(episode: Episode) -> bool:
    """Whether the episode is one of the gateway's own alarms, and has not ended."""
    return episode.alarm_key is not None and episode.end_s is None


def _sending_order(episode: Episode) -> tuple[bool, float, bool]:
    """Sort by start time, but put a gateway's open alarms last.

    The last message about an alarm then gives its present state, even if the gateway's clock was wrong.
    """
    return _is_open_alarm(episode), episode.start_s, episode.end_s is None


def _has_ended_since(episode: Episode, notified: list[Episode], reported_until_s: float) -> bool:
    """Whether an alarm only seems to be open, because the store has lost the record of its notified end."""
    ends_s = [
        sent.end_s
        for sent in notified
        if (sent.key, sent.start_s) == (episode.key, episode.start_s) and sent.end_s
    ]
    return bool(episode.alarm_key) and any(end_s > reported_until_s for end_s in ends_s)


def _is_same(sent: Episode, episode: Episode) -> bool:
    """Whether two episodes with the same key are one occurrence of the problem."""
    if episode.end_s is None:
        return sent.end_s is None
    overlaps = sent.start_s < episode.end_s and (sent.end_s is None or episode.start_s < sent.end_s)
    return overlaps or sent.start_s == episode.start_s
