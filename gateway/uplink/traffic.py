"""What is in flight on one connection."""

import math
import time
from collections import deque

import msgspec

from gateway.uplink.outbox import Outbox, OutgoingMessage
from gateway.uplink.parts import PacketLimit, packet_bytes
from gateway.uplink.session import Session

REFUSAL_PAUSE_SECONDS = 2.0
_STATUS_REPEAT_SECONDS = 300.0  # where it cannot be retained, for subscribers who come later
_HANG_UP_SECONDS = 2.0  # within which a broker drops whoever sent too large a packet


class InFlightMessages:
    def __init__(self, session: Session, prefix: str, limit: PacketLimit | None = None) -> None:
        self.outbox: Outbox | None = None
        self.progress_at = 0.0
        self._session, self._prefix = session, prefix
        self._flying: dict[int, OutgoingMessage | None] = {}  # None: the status, or a message given up on
        self._sizes: dict[int, int] = {}  # of the packets in flight
        self._limit = limit or PacketLimit()
        self._live_bytes, self._live_at = 0, -math.inf
        self._status_at = -math.inf
        self._queued: deque[OutgoingMessage] = deque()
        self._status, self._status_mid = b"", 0
        self._link_works: bool | None = None  # known once the status has been answered
        self._refusals: dict[str, str] = {}

    @property
    def is_waiting(self) -> bool:
        return bool(self._flying)

    @property
    def awaits_first_status(self) -> bool:
        return self._link_works is None and bool(self._status_mid)

    def begin(self, outbox: Outbox | None) -> None:
        if outbox:
            outbox.limit = self._limit
        self.outbox, self._flying = outbox, dict.fromkeys(self._flying)
        self._queued.clear()

    def fail(self) -> None:
        if self.outbox:
            self.outbox.failed(time.monotonic(), blame=bool(self._link_works))
        self.begin(self.outbox)

    def note_hang_up(self, now: float) -> None:
        """An MQTT 3.1.1 broker has no other way to say that a packet was too large."""
        live_bytes = self._live_bytes if now - self._live_at < _HANG_UP_SECONDS else 0
        self._limit.failed(max([live_bytes, *self._sizes.values()]), now)

    def send_live(self, payload: bytes, now: float) -> bool:
        """False if it is too large for the broker."""
        topic = self._prefix + "live"
        if now - self._live_at >= _HANG_UP_SECONDS:
            self._limit.passed(self._live_bytes, now)
        if is_allowed := self._limit.allows(size_bytes := packet_bytes(topic, payload)):
            self._live_bytes, self._live_at = size_bytes, now
            self._session.publish(topic, payload, qos=0)
        return is_allowed

    def send_status(self, status: bytes, now: float) -> None:
        is_due = not self._session.retains and status and now - self._status_at > _STATUS_REPEAT_SECONDS
        if (status != self._status or is_due) and self._has_room():
            self._status, self._status_at, topic = status, now, self._prefix + "status"
            while not self._limit.allows(packet_bytes(topic, status)) and (
                shorter := _less_one_problem(status)
            ):
                status = shorter
            self._status_mid = self._publish(topic, status, None, now)

    def send_records(self, now: float) -> None:
        if self.outbox and self._link_works is not None:
            self._queued += self.outbox.take(now)
            while self._queued and self._has_room():
                message = self._queued.popleft()
                self._publish(message.topic, message.payload, message, now)

    def take_acknowledgements(self, now: float) -> str | None:
        """Returns the broker's standing refusal, if any."""
        answers, self._session.acknowledged = self._session.acknowledged, []
        for mid, reason in answers:
            if mid not in self._flying:
                continue
            self.progress_at, message = now, self._flying.pop(mid)
            size_bytes = self._sizes.pop(mid)
            if not reason.is_failure:
                self._limit.passed(size_bytes, now)
            elif "too large" in str(reason):
                self._limit.failed(size_bytes, now)
            if mid == self._status_mid:
                self._link_works, self._status_mid = not reason.is_failure, 0
            if message is None or self.outbox is None:
                continue
            if reason.is_failure:
                advice = "check its access rules and limits, and topic_prefix"
                self._refusals[message.topic] = f"the broker refused {message.topic} ({reason}); {advice}"
            else:
                self._refusals.pop(message.topic, None)
            if reason.is_failure and not message.is_raw:  # a second copy must not hold the records up
                self.fail()
                self.outbox.paused_until = now + REFUSAL_PAUSE_SECONDS
            else:
                self.outbox.accepted(message, now)
        return next(iter(self._refusals.values()), None)

    def _has_room(self) -> bool:
        return len(self._flying) < (self._session.broker_window or 65_535)

    def _publish(self, topic: str, payload: bytes, message: OutgoingMessage | None, now: float) -> int:
        if not self._flying:
            self.progress_at = now
        # Safe although `on_publish` may fire first: its notes are read only after this returns.
        mid = self._session.publish(topic, payload, qos=1, retain=message is None)
        self._flying[mid], self._sizes[mid] = message, packet_bytes(topic, payload)
        return mid


def _less_one_problem(status: bytes) -> bytes | None:
    members = msgspec.json.decode(status)
    problems = members.get("problems")
    return msgspec.json.encode(members | {"problems": problems[:-1]}) if problems else None
