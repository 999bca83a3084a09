"""The uplink's thread: connects, keeps trying, and moves messages between the outbox and the broker."""

import contextlib
import logging
import os
import select
import sqlite3
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from buffer.store import DamageError
from config.mqtt import Mqtt
from gateway.uplink.outbox import Outbox
from gateway.uplink.parts import PacketLimit
from gateway.uplink.session import LinkError, Session, open_session
from gateway.uplink.traffic import REFUSAL_PAUSE_SECONDS, InFlightMessages

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_SECONDS = 30.0
_SHORT_SESSION_SECONDS = 60.0
_SHORT_SESSIONS_FOR_CLASH = 3
_HANG_UPS_FOR_NO_RETAIN = 3  # an MQTT 3.1.1 broker has no other way to say that it retains nothing
_FAREWELL_SECONDS = 2.0
_NOTABLE_PACKET_BYTES = 1 << 20


class ClientIdentity(NamedTuple):
    client_id: str
    will: tuple[str, bytes]

    @classmethod
    def of(cls, mqtt: Mqtt, gateway: str) -> "ClientIdentity":
        offline = msgspec.json.encode({"v": 1, "gateway": gateway, "online": False})
        return cls(mqtt.client_id or f"n2ogw-{gateway}", (mqtt.topic(gateway, "status"), offline))


class Uplink:
    """The sampling thread only sets attributes and calls `wake`, so it never waits for the network."""

    def __init__(self, mqtt: Mqtt, gateway: str, report_damage: Callable[[str], None]) -> None:
        self.outbox: Outbox | None = None
        self.status = b""
        self._live: bytes | None = None
        self.rewind_to: int | None = None
        self.connected = False
        self.fault: str | None = None
        self.terms: list[str] = []  # the broker's limits, and how they are met
        self.broker_certificate: bytes | None = None  # as of the last connection
        self._mqtt, self._report_damage = mqtt, report_damage
        self._prefix = mqtt.topic(gateway, "")
        self._client_id, self._will = ClientIdentity.of(mqtt, gateway)
        self._short_sessions = self._unanswered_statuses = 0
        self._limit = PacketLimit()
        self._live_fits = True
        self._refusal: str | None = None
        self._stop_at: float | None = None
        self._wake_descriptor = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        os.eventfd_write(self._wake_descriptor, 1)

    def publish_live(self, payload: bytes) -> None:
        self._live = payload
        self.wake()

    def stop(self, wait_seconds: float = _FAREWELL_SECONDS) -> None:
        self._stop_at = time.monotonic() + wait_seconds
        self.wake()
        self._thread.join(wait_seconds + 0.5)
        if not self._thread.is_alive():
            os.close(self._wake_descriptor)

    def _run(self) -> None:
        backoff_seconds = 0.5
        while self._stop_at is None:
            began = time.monotonic()
            try:
                self._connect_and_serve()
            except LinkError as error:
                self.fault = self._clash_warning() or str(error)
            except Exception as error:  # this thread must outlive any fault, its libraries' too
                self.fault = f"the uplink failed ({error!r}); it will start again"
                log.debug("uplink", exc_info=True)
            lasted = time.monotonic() - began > _SHORT_SESSION_SECONDS
            backoff_seconds = 1.0 if lasted else min(1.5 * backoff_seconds, _LONGEST_BACKOFF_SECONDS)
            jitter = 0.5 + os.urandom(1)[0] / 510  # 0.5 to 1; importing `random` would cost 0.2 MiB
            resume_at = time.monotonic() + backoff_seconds * jitter
            while self._stop_at is None and (left_seconds := resume_at - time.monotonic()) > 0:
                if select.select([self._wake_descriptor], [], [], left_seconds)[0]:
                    os.eventfd_read(self._wake_descriptor)

    def _connect_and_serve(self) -> None:
        try:
            session = open_session(
                self._mqtt,
                self._client_id,
                self._will,
                self._unanswered_statuses < _HANG_UPS_FOR_NO_RETAIN,
            )
        except LinkError:
            self._short_sessions = 0
            raise
        stated = filter(None, (self._mqtt.max_packet_bytes, session.max_packet_bytes))
        self._limit.stated_bytes = min(stated, default=None)
        self.terms = describe_terms(self._mqtt, session, self._limit.part_bytes)
        self.broker_certificate = session.broker_certificate
        traffic = InFlightMessages(session, self._prefix, self._limit)
        began = time.monotonic()
        if self._refusal and self.outbox:
            self.outbox.retry_aside()  # the broker's access rules may have been mended
        self._live, self._refusal, self.connected = None, None, True
        try:
            session.subscribe(self._prefix + "receipt")
            self._serve(session, traffic, began)
            self._say_goodbye(session)
        except LinkError as error:
            if not any(cause in str(error) for cause in ("stopped acknowledging", "taken over")):
                traffic.note_hang_up(time.monotonic())
            self._unanswered_statuses = self._unanswered_statuses + 1 if traffic.awaits_first_status else 0
            idle = not traffic.is_waiting
            short = time.monotonic() - began < _SHORT_SESSION_SECONDS
            self._short_sessions = self._short_sessions + idle if short else 0
            if "taken over" in str(error):
                self._short_sessions = _SHORT_SESSIONS_FOR_CLASH
            raise
        finally:
            self.connected = False
            traffic.fail()
            session.close()

    def _serve(self, session: Session, traffic: InFlightMessages, began: float) -> None:
        keepalive_seconds = session.keepalive_seconds
        while True:
            now = time.monotonic()
            traffic.send_status(self.status, now)
            if (live := self._live) is not None:
                self._live = None
                self._live_fits = traffic.send_live(live, now)
            try:
                self._forward(session, traffic, now)
            except DamageError as error:
                self._report_damage(str(error))
            except sqlite3.OperationalError:
                pass  # the keeper raises the disk's alarm, and brings a new store
            if now - began > _SHORT_SESSION_SECONDS:
                self._short_sessions = 0
            self.fault = self._refusal or self._clash_warning() or self._size_warning()
            if self._stop_at is not None and (now > self._stop_at - 0.2 or not traffic.is_waiting):
                return
            if traffic.is_waiting and now - traffic.progress_at > 2 * self._mqtt.keepalive_seconds:
                raise LinkError("the broker has stopped acknowledging; check the network")
            paused = traffic.outbox is not None and traffic.outbox.paused_until > now
            wait_seconds = (
                0.1 if self._stop_at else REFUSAL_PAUSE_SECONDS if paused else keepalive_seconds / 3
            )
            if session.pump(wait_seconds, self._wake_descriptor):
                os.eventfd_read(self._wake_descriptor)

    def _forward(self, session: Session, traffic: InFlightMessages, now: float) -> None:
        outbox = self.outbox
        if outbox is not traffic.outbox:
            traffic.begin(outbox)
        self._refusal = traffic.take_acknowledgements(now)
        receipts, session.received = session.received, []
        if outbox is None:
            return
        if (position := self.rewind_to) is not None:
            self.rewind_to = None
            outbox.rewind(position)
            traffic.begin(outbox)
        for receipt in receipts:
            outbox.take_receipt(receipt, now, time.time())
        traffic.send_records(now)

    def _say_goodbye(self, session: Session) -> None:
        mid = session.publish(*self._will, qos=1, retain=True)
        with contextlib.suppress(LinkError):
            session.pump(0.3)
            session.close(politely=any(acknowledged == mid for acknowledged, _ in session.acknowledged))

    def _size_warning(self) -> str | None:
        if self.outbox and self.outbox.central_lacks_parts:
            return "raw blocks exceed the broker's packet limit, and central is too old to join their parts; upgrade it"
        if not self._live_fits:
            return "live values exceed the broker's packet limit; raise that, or set live_seconds = 0"
        return None

    def _clash_warning(self) -> str | None:
        if self._short_sessions < _SHORT_SESSIONS_FOR_CLASH:
            return None
        cause = f'another gateway may use the client id "{self._client_id}"'
        return f"the broker keeps dropping us; {cause}; give each its own id"


def describe_terms(mqtt: Mqtt, session: Session, part_bytes: int | None) -> list[str]:
    terms = [] if session.version_5 else ["under MQTT 3.1.1 it cannot say if it refuses a topic"]
    if not session.retains:
        terms.append("it retains nothing, so the status is repeated")
    if session.keepalive_seconds != mqtt.keepalive_seconds:
        terms.append(f"it wants a keep-alive of {session.keepalive_seconds} s")
    if part_bytes and part_bytes < _NOTABLE_PACKET_BYTES:
        terms.append(f"what exceeds {part_bytes:,} bytes goes in parts")
    return terms
