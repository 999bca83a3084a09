"""The collector service: receives messages from the broker, stores them and publishes the receipts.

One batch is committed in a worker thread while the next is read from the broker. If the broker or the
database fails, the service reconnects, with a pause that doubles after each failed attempt.
"""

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

_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 15.0
_POLL_SECONDS = 0.25
# An MQTT 3.1.1 broker can refuse a retained message only by disconnecting. After this many disconnections in
# a row with a bookmark unacknowledged, no more bookmarks are published.
_MAX_BOOKMARK_DISCONNECTS = 2


class CollectorService:
    """Runs a collector against a broker. Call `run`, or use it as a context manager to run it in a thread."""

    def __init__(
        self, url: str | URL, mqtt: Mqtt, pin_on_first_sight: bool, receipt_seconds: float = 60.0
    ) -> None:
        self.listening = threading.Event()  # set while the service is connected to the broker
        self.fault: str | None = None  # the latest error message; None again once connected
        self._url = url
        self._mqtt = mqtt
        self._may_pin = pin_on_first_sight
        self._receipt_seconds = receipt_seconds
        self._stopping = False
        self._batch: list[Message] = []  # acknowledged to the broker, and not yet committed
        self._bookmarked: set[str] = set()
        self._bookmark_disconnects = 0
        self._thread = threading.Thread(target=self.run, name="collector", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        self._thread.join()

    def stop(self) -> None:
        """Ask `run` to return. This is safe to call from any thread, and from a signal handler."""
        self._stopping = True

    def run(self, each_turn: Callable[[], None] = lambda: None) -> None:
        """Collect until `stop` is called. `each_turn` is called regularly, also while waiting to reconnect.

        Raises `InputError` only for a database problem that waiting will not fix, such as a newer schema.
        """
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
            except Exception as error:  # the collector must survive any fault, even in a library
                self._batch = []  # the batch may be the cause; receipts will make the gateways resend it
                self._report(f"the collector failed ({type(error).__name__}); it will start again")
                log.debug("collector", exc_info=True)
            if time.monotonic() - began > _LONGEST_PAUSE_SECONDS:  # this attempt worked for a while
                pause_seconds = _FIRST_PAUSE_SECONDS
            else:
                pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)
            for _ in range(math.ceil(pause_seconds / _POLL_SECONDS)):
                if not self._stopping:
                    each_turn()
                    time.sleep(_POLL_SECONDS)

    def _serve(self, collector: Collector, each_turn: Callable[[], None]) -> None:
        """Commit any batch left from the previous attempt, then connect to the broker and collect.

        The service is connected only while the database works, so the broker queues the messages during a
        database outage.
        """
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
                if self._bookmark_disconnects < _MAX_BOOKMARK_DISCONNECTS:
                    if subscriber.retained_unanswered:
                        self._bookmark_disconnects += 1
                    else:
                        self._bookmark_disconnects = 0
                raise
            finally:
                self.listening.clear()

    def _collect(self, collector: Collector, subscriber: Subscriber, each_turn: Callable[[], None]) -> None:
        """Read the next batch while the previous one is being committed. At most two are in memory."""
        receipts_at = -math.inf  # when the periodic receipts are next due
        wait_seconds = min(_POLL_SECONDS, self._receipt_seconds)
        with ThreadPoolExecutor(1, "commit") as committer:
            while self._batch or not self._stopping:
                commit = committer.submit(collector.take, self._batch, time.time())
                next_batch: list[Message] = []
                try:
                    if not self._stopping:
                        if self._batch:
                            next_batch = subscriber.gather(0, partial(_is_running, commit))
                        else:
                            next_batch = subscriber.gather(wait_seconds)
                finally:
                    self._batch = self._batch + next_batch  # both are kept if the commit fails
                    receipts = commit.result()
                    self._batch = next_batch
                if time.monotonic() >= receipts_at:
                    receipts_at = time.monotonic() + self._receipt_seconds
                    # Remove duplicates: to the gateway, a repeated receipt looks like a persistent gap.
                    receipts = list(dict.fromkeys(receipts + collector.receipts(time.time())))
                self._publish(subscriber, receipts)
                each_turn()

    def _publish(self, subscriber: Subscriber, receipts: list[Message]) -> None:
        """Publish the receipts, and once per connection a bookmark for each journal that has records."""
        retains = subscriber.retains and self._bookmark_disconnects < _MAX_BOOKMARK_DISCONNECTS
        for topic, payload in receipts:
            subscriber.publish(topic, payload)
            receipt = msgspec.json.decode(payload, type=Receipt)
            bookmark = f"{BOOKMARK_ROOT}/{topic.split('/')[1]}/{receipt.journal}"
            if retains and receipt.have and bookmark not in self._bookmarked:
                self._bookmarked.add(bookmark)
                subscriber.publish(bookmark, b"{}", retain=True)

    def _report(self, fault: str) -> None:
        """Remember a fault, and log it unless it repeats the previous one."""
        if fault != self.fault:
            log.error("%s", fault)
        self.fault = fault


def _is_running(commit: Future[list[Message]]) -> bool:
    return not commit.done()
