"""The uplink's thread, which connects to the broker and moves messages between it and the outbox.

After any failure the thread connects again, with exponential back-off. It also draws conclusions from how
connections end: that the broker limits the packet size, that it cannot retain messages, or that another
gateway uses the same client id.
"""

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
_SHORT_SESSIONS_FOR_CLASH = 3  # this many short connections suggest that two gateways share a client id
_HANG_UPS_FOR_NO_RETAIN = 3  # an MQTT 3.1.1 broker can refuse retained messages only by disconnecting
_STOP_SECONDS = 2.0
_NOTABLE_PACKET_BYTES = 1 << 20  # a packet limit below this is reported to the user


class ClientIdentity(NamedTuple):
    """A gateway's MQTT client id, and its last will: the topic and payload of its "offline" status."""

    client_id: str
    will: tuple[str, bytes]

    @classmethod
    def of(cls, mqtt: Mqtt, gateway: str) -> "ClientIdentity":
        offline = msgspec.json.encode({"v": 1, "gateway": gateway, "online": False})
        return cls(mqtt.client_id or f"n2ogw-{gateway}", (mqtt.topic(gateway, "status"), offline))


class Uplink:
    """The connection to the broker, as the rest of the daemon sees it.

    The sampling thread only sets attributes (`outbox`, `status`, `rewind_to`) and calls `wake`, so it never
    waits for the network.
    """

    def __init__(self, mqtt: Mqtt, gateway: str, report_damage: Callable[[str], None]) -> None:
        self.outbox: Outbox | None = None
        self.status = b""  # the payload for the status topic
        self._live_payload: bytes | None = None
        self.rewind_to: int | None = None  # a request to send everything again from this position
        self.connected = False
        self.fault: str | None = None
        self.broker_limits: list[
            str
        ] = []  # descriptions of the broker's limits, and of how the uplink adapts
        self.broker_certificate: bytes | None = None  # as of the last connection
        self._mqtt = mqtt
        self._report_damage = report_damage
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
        """Make the uplink's thread look for new work."""
        os.eventfd_write(self._wake_descriptor, 1)

    def publish_live(self, payload: bytes) -> None:
        """Pass live values to the uplink's thread. They replace any that have not been sent yet."""
        self._live_payload = payload
        self.wake()

    def stop(self, wait_seconds: float = _STOP_SECONDS) -> None:
        """End the thread, giving it `wait_seconds` to finish sending."""
        self._stop_at = time.monotonic() + wait_seconds
        self.wake()
        self._thread.join(wait_seconds + 0.5)
        if not self._thread.is_alive():
            os.close(self._wake_descriptor)

    def _run(self) -> None:
        backoff_seconds = 0.5
        while self._stop_at is None:
            began_at = time.monotonic()
            try:
                self._connect_and_serve()
            except LinkError as error:
                self.fault = self._clash_warning() or str(error)
            except Exception as error:  # this thread must survive any fault, also one in a library
                self.fault = f"the uplink failed ({error!r}); it will start again"
                log.debug("uplink", exc_info=True)
            if time.monotonic() - began_at > _SHORT_SESSION_SECONDS:
                backoff_seconds = 1.0
            else:
                backoff_seconds = min(1.5 * backoff_seconds, _LONGEST_BACKOFF_SECONDS)
            jitter = 0.5 + os.urandom(1)[0] / 510  # 0.5 to 1; importing `random` would cost 0.2 MiB
            self._sleep_unless_stopped(backoff_seconds * jitter)

    def _sleep_unless_stopped(self, seconds: float) -> None:
        resume_at = time.monotonic() + seconds
        while self._stop_at is None:
            left_seconds = resume_at - time.monotonic()
            if left_seconds <= 0:
                return
            if select.select([self._wake_descriptor], [], [], left_seconds)[0]:
                os.eventfd_read(self._wake_descriptor)

    def _connect_and_serve(self) -> None:
        """Run one connection until the uplink is stopped. Raise LinkError if the connection fails."""
        retains = self._unanswered_statuses < _HANG_UPS_FOR_NO_RETAIN
        try:
            session = open_session(self._mqtt, self._client_id, self._will, retains)
        except LinkError:
            self._short_sessions = 0
            raise
        stated_limits = filter(None, (self._mqtt.max_packet_bytes, session.max_packet_bytes))
        self._limit.stated_bytes = min(stated_limits, default=None)
        self.broker_limits = describe_broker_limits(self._mqtt, session, self._limit.part_bytes)
        self.broker_certificate = session.broker_certificate
        in_flight = InFlightMessages(session, self._prefix, self._limit)
        began_at = time.monotonic()
        if self._refusal and self.outbox:
            self.outbox.retry_rejected()  # the broker's access rules may have been corrected
        self._live_payload = None
        self._refusal = None
        self.connected = True
        try:
            session.subscribe(self._prefix + "receipt")
            self._serve(session, in_flight, began_at)
            self._publish_offline_status(session)
        except LinkError as error:
            self._note_lost_connection(error, in_flight, began_at)
            raise
        finally:
            self.connected = False
            in_flight.fail()
            session.close()

    def _note_lost_connection(self, error: LinkError, in_flight: InFlightMessages, began_at: float) -> None:
        """Count the signs of a packet limit, of a broker that cannot retain, and of a shared client id."""
        if not any(cause in str(error) for cause in ("stopped acknowledging", "taken over")):
            in_flight.note_hang_up(time.monotonic())
        if in_flight.awaits_first_status:
            self._unanswered_statuses += 1
        else:
            self._unanswered_statuses = 0
        if time.monotonic() - began_at >= _SHORT_SESSION_SECONDS:
            self._short_sessions = 0
        elif not in_flight.is_waiting:  # no message of ours can have caused the disconnection
            self._short_sessions += 1
        if "taken over" in str(error):  # an MQTT 5 broker reports a shared client id in these words
            self._short_sessions = _SHORT_SESSIONS_FOR_CLASH

    def _serve(self, session: Session, in_flight: InFlightMessages, began_at: float) -> None:
        """Send and receive until the uplink is stopped. Raise LinkError if the connection fails."""
        keepalive_seconds = session.keepalive_seconds
        while True:
            now = time.monotonic()
            in_flight.send_status(self.status, now)
            if (live := self._live_payload) is not None:
                self._live_payload = None
                self._live_fits = in_flight.send_live(live, now)
            try:
                self._forward(session, in_flight, now)
            except DamageError as error:
                self._report_damage(str(error))
            except sqlite3.OperationalError:
                pass  # the store writer raises the disk alarm, and reopens the store
            if now - began_at > _SHORT_SESSION_SECONDS:
                self._short_sessions = 0
            self.fault = self._refusal or self._clash_warning() or self._size_warning()
            if self._stop_at is not None and (now > self._stop_at - 0.2 or not in_flight.is_waiting):
                return
            if in_flight.is_waiting and now - in_flight.progress_at > 2 * self._mqtt.keepalive_seconds:
                raise LinkError("the broker has stopped acknowledging; check the network")
            paused = in_flight.outbox is not None and in_flight.outbox.paused_until > now
            if self._stop_at:
                wait_seconds = 0.1
            elif paused:
                wait_seconds = REFUSAL_PAUSE_SECONDS
            else:
                wait_seconds = keepalive_seconds / 3
            if session.pump(wait_seconds, self._wake_descriptor):
                os.eventfd_read(self._wake_descriptor)

    def _forward(self, session: Session, in_flight: InFlightMessages, now: float) -> None:
        """Pass acknowledgements, receipts and any rewind to the outbox, and send its next records."""
        outbox = self.outbox
        if outbox is not in_flight.outbox:
            in_flight.begin(outbox)
        self._refusal = in_flight.take_acknowledgements(now)
        receipts, session.received = session.received, []
        if outbox is None:
            return
        if (position := self.rewind_to) is not None:
            self.rewind_to = None
            outbox.rewind(position)
            in_flight.begin(outbox)
        for receipt in receipts:
            outbox.take_receipt(receipt, now, time.time())
        in_flight.send_records(now)

    def _publish_offline_status(self, session: Session) -> None:
        """Publish the "offline" status and disconnect. If it is not acknowledged, the last will is used."""
        message_id = session.publish(*self._will, qos=1, retain=True)
        with contextlib.suppress(LinkError):
            session.pump(0.3)
            session.close(
                politely=any(acknowledged == message_id for acknowledged, _ in session.acknowledged)
            )

    def _size_warning(self) -> str | None:
        if self.outbox and self.outbox.central_lacks_parts:
            return (
                "raw blocks exceed the broker's packet limit, and central is too old to join their parts; "
                "upgrade it"
            )
        if not self._live_fits:
            return "live values exceed the broker's packet limit; raise that, or set live_seconds = 0"
        return None

    def _clash_warning(self) -> str | None:
        """Return a warning if another gateway seems to use the same client id, or else None."""
        if self._short_sessions < _SHORT_SESSIONS_FOR_CLASH:
            return None
        cause = f'another gateway may use the client id "{self._client_id}"'
        return f"the broker keeps closing the connection; {cause}; give each its own id"


def describe_broker_limits(mqtt: Mqtt, session: Session, part_bytes: int | None) -> list[str]:
    """Return a short description of each limit of this broker, for `n2ogw doctor` and the status."""
    terms = []
    if not session.version_5:
        terms.append("under MQTT 3.1.1 it cannot report that it refuses a topic")
    if not session.retains:
        terms.append("it retains nothing, so the status is repeated")
    if session.keepalive_seconds != mqtt.keepalive_seconds:
        terms.append(f"it wants a keep-alive of {session.keepalive_seconds} s")
    if part_bytes and part_bytes < _NOTABLE_PACKET_BYTES:
        terms.append(f"what exceeds {part_bytes:,} bytes goes in parts")
    return terms
