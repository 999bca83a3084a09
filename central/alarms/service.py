"""The alarm service: checks the store, and notifies people of the alarms that have begun or ended.

Each call of `AlarmService.check_and_send` finds every gateway's episodes, queues a notification for each change, saves
the queue in the state file, and then sends it. A notification stays queued until each notification service
has accepted it, so failed deliveries are retried at the next call.
"""

import fcntl
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple, Self

import msgspec
from sqlalchemy import URL

from central.alarms.episodes import (
    KINDS_FROM_HOURS,
    UNREADABLE_HOURS_KEY,
    Episode,
    reported_until_s,
    silence_episodes,
)
from central.alarms.from_hours import stored_episodes
from central.alarms.sending import NotificationService
from central.alarms.settings import AlarmSettings
from central.alarms.state import Notification, NotificationState, load_state, reconcile, save_state
from central.plant.names import HOUR_S
from central.store.database import CentralStore, StoreError
from central.summary.heartbeat import heartbeats, warn_of_unknown
from central.summary.plants import PlantFiles
from central.summary.stored import StoredGateway, stored_gateway
from config.errors import InputError
from config.text import counted, printable
from config.times import local_text

log = logging.getLogger(__name__)
_CENTRAL = "(central)"  # replaces the gateway's id in alarms about central itself; it is not a valid id
_STORE_ALARM_DELAY_S = 300  # how long the store must be unreadable before that becomes an alarm
_MAX_SEPARATE_MESSAGES = 10  # more changes than this at one gateway are combined into one message
_MAX_COMBINED_LINES = 200
_MAX_WAITING = 1000
_REFUSALS_BEFORE_TRYING_NEXT = 10  # after this many, the message itself may be what the service refuses
_MAX_TEXT_CHARACTERS = 1000


class _Evaluation(NamedTuple):
    """A gateway's episodes, cached until its data change or a new hour begins."""

    stamp: object
    gateway: StoredGateway
    episodes: list[Episode]
    reported_until_s: float


class AlarmService:
    """Checks the store and sends notifications. Use it as a context manager, and call `check_and_send` periodically."""

    def __init__(
        self,
        url: URL,
        plants: PlantFiles,
        settings: AlarmSettings,
        services: list[NotificationService],
        state_file: Path,
    ) -> None:
        self._url = url
        self._plants = plants
        self._settings = settings
        self._services = services
        self._state_file = state_file
        # The gateways named in the settings. The first check warns of those that are not in the store.
        self._unchecked_names = plants.gateways | settings.gateway.keys()
        state = load_state(state_file)
        self._state = state or NotificationState()
        self._is_first_check = state is None
        self._saved = (
            b"" if state is None else msgspec.json.encode(state)
        )  # to skip writes that change nothing
        self._evaluations: dict[str, _Evaluation] = {}
        self._store_failed_since_s: float | None = None
        self._refusals = Counter[str]()  # consecutive failed deliveries, by the service's digest
        self._reassign_waiting()

    def __enter__(self) -> Self:
        """Lock the state file, because two processes that shared it would send everything twice."""
        self._lock = self._state_file.with_suffix(".lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(
                f"{self._state_file}: another n2ogw is sending these alarms; stop it first"
            ) from None
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.close()

    @property
    def is_done(self) -> bool:
        """Whether the last `check_and_send` could read the store, and no message is waiting to be sent."""
        return self._store_failed_since_s is None and not self._state.waiting

    def check_and_send(self, now_s: float, alive: Callable[[], None] = lambda: None) -> None:
        """Check all gateways once, and send the waiting notifications. `alive` is called between slow steps.

        Notifications are saved before they are sent, so a crash can repeat one message but cannot lose any.
        """
        alive()
        try:
            with CentralStore(self._url, create=False, read_only=True) as store:
                self._check_gateways(store, now_s, alive)
            self._store_failed_since_s = None
            self._is_first_check = False
            self._queue_changes(_CENTRAL, [], now_s, UTC)  # ends any alarm about the store
        except InputError as error:
            if self._store_failed_since_s is None:
                self._store_failed_since_s = now_s
                log.warning("%s", error)
            if now_s - self._store_failed_since_s >= _STORE_ALARM_DELAY_S:
                store_failure = Episode(
                    "failure", "store", "the store cannot be read", str(error), self._store_failed_since_s
                )
                self._queue_changes(_CENTRAL, [store_failure], now_s, UTC)
        self._save()
        for service in self._services:
            self._send(service, alive)

    def _check_gateways(self, store: CentralStore, now_s: float, alive: Callable[[], None]) -> None:
        """Find each trusted gateway's episodes, and queue notifications of the changes."""
        heartbeat_by_gateway = heartbeats(store, self._plants)
        warn_of_unknown(self._unchecked_names, heartbeat_by_gateway)
        self._unchecked_names = set()
        for name, heartbeat in heartbeat_by_gateway.items():
            if not heartbeat.is_trusted:
                continue
            limits = self._settings.limits_of(name)
            stamp = (heartbeat.stamp, now_s // HOUR_S)
            try:
                if name not in self._evaluations or self._evaluations[name].stamp != stamp:
                    gateway = stored_gateway(store, self._plants, name, now_s)
                    until_s = reported_until_s(gateway)  # read first, because records may arrive meanwhile
                    episodes = stored_episodes(gateway, limits, now_s)
                    self._evaluations[name] = _Evaluation(stamp, gateway, episodes, until_s)
            except StoreError:
                raise
            except Exception:  # one gateway's faulty records must not stop the alarms of the others
                log.exception("%s cannot be evaluated", name)
                continue
            _, gateway, episodes, until_s = self._evaluations[name]
            silent = silence_episodes(gateway, heartbeat.offline_since_s, limits, now_s)
            self._queue_changes(name, episodes + silent, now_s, gateway.plant.zone, until_s)
            alive()

    def _queue_changes(
        self, gateway: str, episodes: list[Episode], now_s: float, zone: tzinfo, until_s: float = math.inf
    ) -> None:
        """Queue a notification for each episode that has begun or ended since the last check."""
        are_hours_unreadable = any(episode.key == UNREADABLE_HOURS_KEY for episode in episodes)
        unknown_kinds = KINDS_FROM_HOURS if are_hours_unreadable else ()
        notified, changes = reconcile(
            self._state.told.get(gateway, []), episodes, now_s, unknown_kinds, until_s
        )
        self._state.told[gateway] = notified
        if self._is_first_check:  # episodes that ended before the service first ran are not sent
            changes = [episode for episode in notified if episode.end_s is None]
        ignored_kinds = self._settings.limits_of(gateway).ignore or ()
        changes = [episode for episode in changes if episode.kind not in ignored_kinds]
        for message in self._messages(gateway, changes, zone):
            log.info("%s", message.title)
            message.owed_to = [service.digest for service in self._services]
            self._state.waiting.append(message)
        excess = len(self._state.waiting) - _MAX_WAITING
        if excess > 0:
            log.warning("%s dropped: too many are waiting", counted(excess, "old message", "is", "are"))
            del self._state.waiting[:excess]

    def _messages(self, gateway: str, changes: list[Episode], zone: tzinfo) -> Iterator[Notification]:
        """Yield one notification for each change, or a single combined one if there are many."""
        view_url = self._settings.view_url
        link = ""
        if view_url and gateway != _CENTRAL:
            link = f"\n{view_url.rstrip('/')}/gateway/{gateway}"
        messages = [_message(gateway, episode, zone) for episode in changes]
        if len(messages) > _MAX_SEPARATE_MESSAGES:
            newest = messages[-_MAX_COMBINED_LINES:]
            lines = [f"{message.title}. {message.body}".replace("\n", " ") for message in newest]
            title = f"ALARMS {gateway}: {len(messages):,} beginnings and ends"
            messages = [Notification(title, "\n".join(lines), is_good_news=False)]
        for message in messages:
            message.body += link
            yield message

    def _send(self, service: NotificationService, alive: Callable[[], None]) -> None:
        """Send a service's waiting messages in order, and stop at a failure.

        One message that the service always refuses must not block the later ones. So after many refusals the
        second message is tried. If the service accepts it, the first gets one last try and is then dropped.
        """
        queue = [message for message in self._state.waiting if service.digest in message.owed_to]
        while queue:
            alive()
            if service.send(queue[0]):
                self._remove_from_queue(service, queue.pop(0))
                continue
            self._refusals[service.digest] += 1
            refusals = self._refusals[service.digest]
            if refusals == 1:
                log.warning("%s does not take messages; they wait, and are tried again", service.name)
            if refusals < _REFUSALS_BEFORE_TRYING_NEXT or len(queue) < 2:
                return
            if not service.send(queue[1]):
                return
            self._remove_from_queue(service, queue.pop(1))
            if not service.send(queue[0]):
                log.warning(
                    "%s accepts other messages but refuses this one, which is dropped: %s",
                    service.name,
                    queue[0].title,
                )
            self._remove_from_queue(service, queue.pop(0))

    def _remove_from_queue(self, service: NotificationService, message: Notification) -> None:
        """Record that a message no longer needs sending to this service, and save the state."""
        del self._refusals[service.digest]
        message.owed_to.remove(service.digest)
        self._state.waiting = [queued for queued in self._state.waiting if queued.owed_to]
        self._save()

    def _reassign_waiting(self) -> None:
        """Give the messages that were waiting for a removed URL to the URLs that are new since the last run.

        A URL that was corrected, for example with a new password, thus receives the messages that the old one
        missed.
        """
        digests = [service.digest for service in self._services]
        new_digests = [digest for digest in digests if digest not in self._state.services]
        for message in self._state.waiting:
            kept = [digest for digest in message.owed_to if digest in digests]
            if len(kept) < len(message.owed_to):
                message.owed_to = kept + new_digests
        self._state.waiting = [message for message in self._state.waiting if message.owed_to]
        self._state.services = digests

    def _save(self) -> None:
        """Write the state file if the state has changed, but not before the store has been read once."""
        if self._is_first_check:
            return
        encoded = msgspec.json.encode(self._state)
        if encoded == self._saved:
            return
        try:
            save_state(self._state_file, self._state)
            self._saved = encoded
        except OSError as error:  # alarms must still be sent when the disk is full
            log.warning(
                "%s: cannot be written (%s); a restart would repeat messages",
                self._state_file,
                error.strerror,
            )


def _message(gateway: str, episode: Episode, zone: tzinfo) -> Notification:
    """Return the notification that an episode has begun, has changed level or is over."""

    def local_time(seconds: float) -> str:
        return local_text(seconds, zone, "%Y-%m-%d %H:%M %Z")

    title, text = (printable(part)[:_MAX_TEXT_CHARACTERS] for part in (episode.title, episode.text))
    if episode.end_s is None:
        body = f"Since {local_time(episode.start_s)}.\n{text}"
        return Notification(f"ALARM {gateway}: {title}", body, is_good_news=False)
    body = f"From {local_time(episode.start_s)} to {local_time(episode.end_s)}.\nThe alarm was: {text}"
    if episode.next_level:
        body = f"It goes on as a {printable(episode.next_level)}.\n{body}"
        return Notification(f"CHANGED {gateway}: {title}", body, is_good_news=False)
    return Notification(f"OVER {gateway}: {title}", body, is_good_news=True)
