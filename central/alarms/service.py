"""The alarm service: looks at the store, tells people what is new, and tries again where it could not."""

import fcntl
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Self

import msgspec
from sqlalchemy import URL

from central.alarms.episodes import FROM_HOURS, NO_HOURS, Episode, reported_until_s, silence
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
_CENTRAL = "(central)"  # no gateway can have this name
_STORE_AWAY_S = 300
_MOST_AT_ONCE = 10  # more news of one gateway go into one message
_MOST_WAITING = 1000
_REFUSALS_IN_DOUBT = 10
_MOST_LINES = 200
_LONGEST_TEXT = 1000


class AlarmService:
    def __init__(
        self,
        url: URL,
        plants: PlantFiles,
        settings: AlarmSettings,
        services: list[NotificationService],
        state_file: Path,
    ) -> None:
        self._url, self._plants, self._settings, self._services = url, plants, settings, services
        self._state_file, self._unchecked_names = state_file, plants.gateways | settings.gateway.keys()
        state = load_state(state_file)
        self._state, self._is_first_look = state or NotificationState(), state is None
        self._saved = b"" if state is None else msgspec.json.encode(state)
        self._judged: dict[str, tuple[object, StoredGateway, list[Episode], float]] = {}
        self._store_away_s: float | None = None
        self._refusals = Counter[str]()  # in a row, by service
        self._adopt_waiting()

    def __enter__(self) -> Self:
        """Two services on one state would send everything twice."""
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
        """The store was read, and no message waits."""
        return self._store_away_s is None and not self._state.waiting

    def turn(self, now_s: float, alive: Callable[[], None] = lambda: None) -> None:
        """News are saved before they are sent, so a crash can repeat one message but lose none."""
        alive()
        try:
            with CentralStore(self._url, create=False, read_only=True) as store:
                self._look(store, now_s, alive)
            self._store_away_s, self._is_first_look = None, False
            self._tell(_CENTRAL, [], now_s, UTC)
        except InputError as error:
            if self._store_away_s is None:
                self._store_away_s = now_s
                log.warning("%s", error)
            if now_s - self._store_away_s >= _STORE_AWAY_S:
                away = Episode("failure", "store", "the store cannot be read", str(error), self._store_away_s)
                self._tell(_CENTRAL, [away], now_s, UTC)
        self._save()
        for service in self._services:
            self._send(service, alive)

    def _look(self, store: CentralStore, now_s: float, alive: Callable[[], None]) -> None:
        found = heartbeats(store, self._plants)
        warn_of_unknown(self._unchecked_names, found)
        self._unchecked_names = set()
        for name, pulse in found.items():
            if not pulse.is_trusted:
                continue
            limits, stamp = self._settings.limits_of(name), (pulse.stamp, now_s // HOUR_S)
            try:
                if name not in self._judged or self._judged[name][0] != stamp:
                    gateway = stored_gateway(store, self._plants, name, now_s)
                    until_s = reported_until_s(gateway)  # first, since records may come in meanwhile
                    self._judged[name] = stamp, gateway, stored_episodes(gateway, limits, now_s), until_s
            except StoreError:
                raise
            except Exception:  # one gateway's odd records must not silence the alarms of the others
                log.exception("%s cannot be judged", name)
                continue
            _, gateway, episodes, until_s = self._judged[name]
            silent = silence(gateway, pulse.offline_since_s, limits, now_s)
            self._tell(name, episodes + silent, now_s, gateway.plant.zone, until_s)
            alive()

    def _tell(
        self, gateway: str, found: list[Episode], now_s: float, zone: tzinfo, until_s: float = math.inf
    ) -> None:
        unjudged = FROM_HOURS if any(own.key == NO_HOURS for own in found) else ()
        told, news = reconcile(self._state.told.get(gateway, []), found, now_s, unjudged, until_s)
        self._state.told[gateway] = told
        if self._is_first_look:  # what was over before there were alarms is no news
            news = [own for own in told if own.end_s is None]
        news = [own for own in news if own.kind not in (self._settings.limits_of(gateway).ignore or ())]
        for message in self._messages(gateway, news, zone):
            log.info("%s", message.title)
            message.owed_to = [service.digest for service in self._services]
            self._state.waiting.append(message)
        if (excess := len(self._state.waiting) - _MOST_WAITING) > 0:
            log.warning("%s dropped: too many wait", counted(excess, "old message", "is", "are"))
            del self._state.waiting[:excess]

    def _messages(self, gateway: str, news: list[Episode], zone: tzinfo) -> Iterator[Notification]:
        view = self._settings.view_url
        link = f"\n{view.rstrip('/')}/gateway/{gateway}" if view and gateway != _CENTRAL else ""
        messages = [_message(gateway, episode, zone) for episode in news]
        if len(messages) > _MOST_AT_ONCE:
            lines = [f"{own.title}. {own.body}".replace("\n", " ") for own in messages[-_MOST_LINES:]]
            title = f"ALARMS {gateway}: {len(messages):,} beginnings and ends"
            messages = [Notification(title, "\n".join(lines), is_good_news=False)]
        for message in messages:
            message.body += link
            yield message

    def _send(self, service: NotificationService, alive: Callable[[], None]) -> None:
        """In order, but a message that the service will never take must not block all later ones."""
        queue = [own for own in self._state.waiting if service.digest in own.owed_to]
        while queue:
            alive()
            if service.send(queue[0]):
                self._settle(service, queue.pop(0))
                continue
            self._refusals[service.digest] += 1
            if self._refusals[service.digest] == 1:
                log.warning("%s does not take messages; they wait, and are tried again", service.name)
            if (
                self._refusals[service.digest] < _REFUSALS_IN_DOUBT
                or len(queue) < 2
                or not service.send(queue[1])
            ):
                return
            self._settle(service, queue.pop(1))
            if not service.send(queue[0]):
                log.warning(
                    "%s takes other messages, but not this, which is dropped: %s",
                    service.name,
                    queue[0].title,
                )
            self._settle(service, queue.pop(0))

    def _settle(self, service: NotificationService, message: Notification) -> None:
        del self._refusals[service.digest]
        message.owed_to.remove(service.digest)
        self._state.waiting = [own for own in self._state.waiting if own.owed_to]
        self._save()

    def _adopt_waiting(self) -> None:
        """A URL that was mended, as for a new password, takes over what the old one was owed."""
        digests = [service.digest for service in self._services]
        new = [digest for digest in digests if digest not in self._state.services]
        for message in self._state.waiting:
            kept = [digest for digest in message.owed_to if digest in digests]
            message.owed_to = kept + (new if len(kept) < len(message.owed_to) else [])
        self._state.waiting = [message for message in self._state.waiting if message.owed_to]
        self._state.services = digests

    def _save(self) -> None:
        if self._is_first_look or (encoded := msgspec.json.encode(self._state)) == self._saved:
            return
        try:
            save_state(self._state_file, self._state)
            self._saved = encoded
        except OSError as error:  # a full disk is no reason to keep quiet
            log.warning(
                "%s: cannot be written (%s); a restart would repeat messages",
                self._state_file,
                error.strerror,
            )


def _message(gateway: str, episode: Episode, zone: tzinfo) -> Notification:
    def time(seconds: float) -> str:
        return local_text(seconds, zone, "%Y-%m-%d %H:%M %Z")

    title, text = (printable(own)[:_LONGEST_TEXT] for own in (episode.title, episode.text))
    if episode.end_s is None:
        return Notification(f"ALARM {gateway}: {title}", f"Since {time(episode.start_s)}.\n{text}", False)
    body = f"From {time(episode.start_s)} to {time(episode.end_s)}.\nThe alarm was: {text}"
    if episode.next_level:
        return Notification(
            f"CHANGED {gateway}: {title}", f"It goes on as a {printable(episode.next_level)}.\n{body}", False
        )
    return Notification(f"OVER {gateway}: {title}", body, True)
