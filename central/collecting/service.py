"""Runs a collector against a broker, through outages of either the broker or the database."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable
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
        self._commit(collector)
        with contextlib.closing(Subscriber(self._mqtt)) as subscriber:
            log.info(
                "collecting from %s:%d into %s", self._mqtt.host, self._mqtt.tcp_port, collector.store.name
            )
            self.fault, receipts_at = None, -math.inf
            self._bookmarked.clear()
            self.listening.set()
            try:
                while not self._stopping:
                    self._batch = subscriber.gather(min(_TURN_SECONDS, self._receipt_seconds))
                    receipts = self._commit(collector)
                    if time.monotonic() >= receipts_at:
                        receipts_at = time.monotonic() + self._receipt_seconds
                        # The same receipt twice over would look like a lasting gap.
                        receipts = list(dict.fromkeys(receipts + collector.receipts(time.time())))
                    self._publish(subscriber, receipts)
                    each_turn()
            finally:
                self.listening.clear()

    def _commit(self, collector: Collector) -> list[Message]:
        receipts = collector.take(self._batch, time.time())
        self._batch = []
        return receipts

    def _publish(self, subscriber: Subscriber, receipts: list[Message]) -> None:
        for topic, payload in receipts:
            subscriber.publish(topic, payload)
            receipt = msgspec.json.decode(payload, type=Receipt)
            bookmark = f"{BOOKMARK_ROOT}/{topic.split('/')[1]}/{receipt.journal}"
            if receipt.have and bookmark not in self._bookmarked:
                self._bookmarked.add(bookmark)
                subscriber.publish(bookmark, b"{}", retain=True)

    def _report(self, fault: str) -> None:
        if fault != self.fault:
            log.error("%s", fault)
        self.fault = fault
