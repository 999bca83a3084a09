"""Runs a collector against a broker, through outages of either the broker or the database."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Self

import msgspec
from sqlalchemy import URL

from buffer.records import Receipt
from central.collecting.collector import Collector, Message
from central.collecting.messages import BOOKMARK_ROOT
from central.collecting.subscriber import Subscriber
from central.store.database import CentralStore, StoreError
from config.errors import InputError
from config.mqtt import Mqtt
from gateway.uplink.session import LinkError

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 15.0
_TURN_SECONDS = 0.25
_HANG_UPS_FOR_NO_RETAIN = 2  # an MQTT 3.1.1 broker has no other way to say that it retains nothing


class CollectorService:
    """Call `run`, or use it as a context manager, which runs it in a thread of its own."""

    def __init__(
        self, url: str | URL, mqtt: Mqtt, pin_on_first_sight: bool, receipt_seconds: float = 60.0
    ) -> None:
        self.listening = threading.Event()
        self.fault: str | None = None
        self._url, self._mqtt = url, mqtt
        self._may_pin, self._receipt_seconds = pin_on_first_sight, receipt_seconds
        self._stopping = False
        self._batch: list[Message] = []  # acknowledged to the broker, and not yet committed
        self._bookmarked: set[str] = set()
        self._hang_ups_on_bookmarks = 0
        self._thread = threading.Thread(target=self.run, name="collector", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        self._thread.join()

    def stop(self) -> None:
        """From any thread, or a signal handler."""
        self._stopping = True

    def run(self, each_turn: Callable[[], None] = lambda: None) -> None:
        """Until `stop`. Raises InputError only for a database that waiting will not mend."""
        pause_seconds = _FIRST_PAUSE_SECONDS
        while not self._stopping:
            began = time.monotonic()
            try:
                with CentralStore(self._url) as store:
                    self._serve(Collector(store, self._may_pin), each_turn)
            except (LinkError, StoreError) as error:
                self._report(str(error))
            except InputError as error:
                if self.fault is None:
                    self.fault = str(error)
                    raise
                self._report(str(error))  # a restore may be under way
            except Exception as error:  # the collector must outlive any fault, its libraries' too
                self._batch = []  # it may be the cause, and receipts will bring it again
                self._report(f"the collector failed ({type(error).__name__}); it will start again")
                log.debug("collector", exc_info=True)
            lasted = time.monotonic() - began > _LONGEST_PAUSE_SECONDS
            pause_seconds = _FIRST_PAUSE_SECONDS if lasted else min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)
            for _ in range(math.ceil(pause_seconds / _TURN_SECONDS)):
                if not self._stopping:
                    each_turn()
                    time.sleep(_TURN_SECONDS)

    def _serve(self, collector: Collector, each_turn: Callable[[], None]) -> None:
        """Connects only while the database works, so that the broker keeps what comes meanwhile."""
        collector.take(self._batch, time.time())
        self._batch = []
        with contextlib.closing(Subscriber(self._mqtt)) as subscriber:
            log.info(
                "collecting from %s:%d into %s", self._mqtt.host, self._mqtt.tcp_port, collector.store.name
            )
            self.fault = None
            self._bookmarked.clear()
            self.listening.set()
            try:
                self._collect(collector, subscriber, each_turn)
            except LinkError:
                is_suspect = bool(subscriber.retained_unanswered)
                if self._hang_ups_on_bookmarks < _HANG_UPS_FOR_NO_RETAIN:
                    self._hang_ups_on_bookmarks = self._hang_ups_on_bookmarks + 1 if is_suspect else 0
                raise
            finally:
                self.listening.clear()

    def _collect(self, collector: Collector, subscriber: Subscriber, each_turn: Callable[[], None]) -> None:
        """Reads the next batch while the last is being committed, and never more than that."""
        receipts_at, wait_seconds = -math.inf, min(_TURN_SECONDS, self._receipt_seconds)
        with ThreadPoolExecutor(1, "commit") as committer:
            while self._batch or not self._stopping:
                commit = committer.submit(collector.take, self._batch, time.time())
                following: list[Message] = []
                try:
                    if not self._stopping:
                        is_busy = partial(_is_running, commit) if self._batch else bool
                        following = subscriber.gather(0 if self._batch else wait_seconds, is_busy)
                finally:
                    self._batch = self._batch + following  # kept, should the commit fail
                    receipts = commit.result()
                    self._batch = following
                if time.monotonic() >= receipts_at:
                    receipts_at = time.monotonic() + self._receipt_seconds
                    # The same receipt twice over would look like a lasting gap.
                    receipts = list(dict.fromkeys(receipts + collector.receipts(time.time())))
                self._publish(subscriber, receipts)
                each_turn()

    def _publish(self, subscriber: Subscriber, receipts: list[Message]) -> None:
        retains = subscriber.retains and self._hang_ups_on_bookmarks < _HANG_UPS_FOR_NO_RETAIN
        for topic, payload in receipts:
            subscriber.publish(topic, payload)
            receipt = msgspec.json.decode(payload, type=Receipt)
            bookmark = f"{BOOKMARK_ROOT}/{topic.split('/')[1]}/{receipt.journal}"
            if retains and receipt.have and bookmark not in self._bookmarked:
                self._bookmarked.add(bookmark)
                subscriber.publish(bookmark, b"{}", retain=True)

    def _report(self, fault: str) -> None:
        if fault != self.fault:
            log.error("%s", fault)
        self.fault = fault


def _is_running(commit: Future[list[Message]]) -> bool:
    return not commit.done()
