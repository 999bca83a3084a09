"""Publishes the status, live values and records on one connection, and tracks their acknowledgements."""

import math
import time
from collections import deque

import msgspec

from gateway.uplink.outbox import Outbox, OutgoingMessage
from gateway.uplink.parts import PacketLimit, packet_bytes
from gateway.uplink.session import Session

REFUSAL_PAUSE_SECONDS = 2.0
_STATUS_REPEAT_SECONDS = 300.0  # if the broker cannot retain the status, for later subscribers
_HANG_UP_SECONDS = 2.0  # a broker disconnects within this time after a packet that is too large


class InFlightMessages:
    """The messages that have been published on one connection and are not acknowledged yet.

    The status is sent first. Records follow once the broker has answered it, so that a failure of the whole
    connection is not blamed on a record. All times (`now`) are on the monotonic clock.
    """

    def __init__(self, session: Session, prefix: str, limit: PacketLimit | None = None) -> None:
        self.outbox: Outbox | None = None
        self.progress_at = 0.0  # when the last acknowledgement came, or the wait for one began
        self._session = session
        self._prefix = prefix
        # By message id. The value is None for the status, and for a message that has been abandoned.
        self._in_flight: dict[int, OutgoingMessage | None] = {}
        self._packet_sizes: dict[int, int] = {}  # in bytes, by message id
        self._limit = limit or PacketLimit()
        self._live_bytes = 0  # the size of the last packet of live values
        self._live_at = -math.inf
        self._status_at = -math.inf
        self._queued: deque[OutgoingMessage] = deque()  # taken from the outbox, and not published yet
        self._status = b""
        self._status_message_id = 0
        self._link_works: bool | None = None  # known once the status has been answered
        self._refusals: dict[str, str] = {}  # the error text for each topic that the broker refuses

    @property
    def is_waiting(self) -> bool:
        """Whether any message is waiting for the broker's acknowledgement."""
        return bool(self._in_flight)

    @property
    def awaits_first_status(self) -> bool:
        """Whether the first status has been sent on this connection, and has not been answered."""
        return self._link_works is None and bool(self._status_message_id)

    def begin(self, outbox: Outbox | None) -> None:
        """Start afresh with this outbox. Acknowledgements of earlier messages are not passed on to it."""
        if outbox:
            outbox.limit = self._limit
        self.outbox = outbox
        self._in_flight = dict.fromkeys(self._in_flight)
        self._queued.clear()

    def fail(self) -> None:
        """Report all unacknowledged records to the outbox as failed, so that they are sent again."""
        if self.outbox:
            self.outbox.failed(time.monotonic(), blame=bool(self._link_works))
        self.begin(self.outbox)

    def note_hang_up(self, now: float) -> None:
        """Record that the broker disconnected, which may mean that the largest recent packet was too large.

        An MQTT 3.1.1 broker has no other way to report that.
        """
        live_bytes = self._live_bytes if now - self._live_at < _HANG_UP_SECONDS else 0
        self._limit.failed(max([live_bytes, *self._packet_sizes.values()]), now)

    def send_live(self, payload: bytes, now: float) -> bool:
        """Publish live values, which are not acknowledged. Return False if they are too large to send."""
        topic = self._prefix + "live"
        if now - self._live_at >= _HANG_UP_SECONDS:
            self._limit.note_accepted(self._live_bytes, now)
        size_bytes = packet_bytes(topic, payload)
        is_allowed = self._limit.allows(size_bytes)
        if is_allowed:
            self._live_bytes = size_bytes
            self._live_at = now
            self._session.publish(topic, payload, qos=0)
        return is_allowed

    def send_status(self, status: bytes, now: float) -> None:
        """Publish the status if it has changed or must be repeated. Problems are left out until it fits."""
        is_due = not self._session.retains and status and now - self._status_at > _STATUS_REPEAT_SECONDS
        if (status != self._status or is_due) and self._can_publish():
            self._status = status
            self._status_at = now
            topic = self._prefix + "status"
            while not self._limit.allows(packet_bytes(topic, status)):
                shorter = _without_last_problem(status)
                if not shorter:
                    break
                status = shorter
            self._status_message_id = self._publish(topic, status, None, now)

    def send_records(self, now: float) -> None:
        """Publish the outbox's next messages, as far as the broker's window allows."""
        if self.outbox and self._link_works is not None:
            self._queued += self.outbox.take(now)
            while self._queued and self._can_publish():
                message = self._queued.popleft()
                self._publish(message.topic, message.payload, message, now)

    def take_acknowledgements(self, now: float) -> str | None:
        """Process the broker's acknowledgements. Return an error text while it refuses a topic, or None."""
        acknowledgements, self._session.acknowledged = self._session.acknowledged, []
        for message_id, reason in acknowledgements:
            if message_id not in self._in_flight:
                continue
            self.progress_at = now
            message = self._in_flight.pop(message_id)
            size_bytes = self._packet_sizes.pop(message_id)
            if not reason.is_failure:
                self._limit.note_accepted(size_bytes, now)
            elif "too large" in str(reason):
                self._limit.failed(size_bytes, now)
            if message_id == self._status_message_id:
                self._link_works = not reason.is_failure
                self._status_message_id = 0
            if message is None or self.outbox is None:
                continue
            if reason.is_failure:
                advice = "check its access rules and limits, and topic_prefix"
                self._refusals[message.topic] = f"the broker refused {message.topic} ({reason}); {advice}"
            else:
                self._refusals.pop(message.topic, None)
            if reason.is_failure and not message.is_raw:  # a refused raw block must not delay the records
                self.fail()
                self.outbox.paused_until = now + REFUSAL_PAUSE_SECONDS
            else:
                self.outbox.accepted(message, now)
        return next(iter(self._refusals.values()), None)

    def _can_publish(self) -> bool:
        return len(self._in_flight) < (self._session.broker_window or 65_535)

    def _publish(self, topic: str, payload: bytes, message: OutgoingMessage | None, now: float) -> int:
        if not self._in_flight:
            self.progress_at = now
        # `on_publish` may fire before this call returns. That is safe, because its list is read only later.
        message_id = self._session.publish(topic, payload, qos=1, retain=message is None)
        self._in_flight[message_id] = message
        self._packet_sizes[message_id] = packet_bytes(topic, payload)
        return message_id


def _without_last_problem(status: bytes) -> bytes | None:
    """Return the status message without its last problem, or None if it lists no problems."""
    members = msgspec.json.decode(status)
    problems = members.get("problems")
    if not problems:
        return None
    return msgspec.json.encode(members | {"problems": problems[:-1]})
