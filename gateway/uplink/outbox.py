"""What to send next. The journal is the outbox: sending moves a cursor and deletes nothing."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import msgspec

from buffer.records import RawMessage, Receipt
from buffer.store import JournalRow, Store
from config.mqtt import Mqtt
from gateway.uplink.parts import PacketLimit, cut, packet_bytes
from gateway.uplink.receipts import BATCH_RECORDS, ResendPolicy

MAX_RECEIPT_BYTES = 1024
_WINDOW_BYTES = 1 << 19
_TRIES_BEFORE_ASIDE = 4
_MAX_ASIDE = 100
_ASIDE_RETRY_SECONDS = 900.0


@dataclass(slots=True, eq=False)
class OutgoingMessage:
    position: int
    topic: str
    payload: bytes
    moves_cursor: bool  # the last message of a record that is sent for the first time
    done: bool = False
    part_of: str | None = None  # the kind of the message that it is a part of
    record_is_cut: bool = False

    @property
    def is_raw(self) -> bool:
        return self.topic.endswith("/raw") or self.part_of == "raw"


class Outbox:
    """Does no network I/O. One thread uses it; others only read `sent`, `aside` and `receipt`."""

    def __init__(self, store: Store, mqtt: Mqtt, gateway: str) -> None:
        self.store = store
        self.sent: int = min(store.state("sent", 0), store.last_position())
        self.aside: tuple[int, ...] = tuple(store.state("aside", ()))  # records that the broker will not take
        self.receipt: dict[str, Any] | None = store.state("receipt")
        self._forked: str | None = store.state("forked")  # the journal of which central holds other records
        self.central_is_ahead = any(head.id == self._forked for head in store.journals()[-1:])
        self.central_lacks_parts = False
        self.limit = PacketLimit(mqtt.max_packet_bytes)
        self._has_cut_blocks = False
        self._mqtt, self._gateway = mqtt, gateway
        self._saved = self._progress()
        self._taken = self._settled = self.sent
        self._sent_marks: deque[tuple[float, int]] = deque()
        self._in_flight: deque[OutgoingMessage] = deque()
        self._in_flight_bytes = 0
        self._again: dict[int, None] = {}
        self._gaps: dict[str, ResendPolicy] = {}
        self._trouble, self._tries = 0, 0
        self.paused_until = self._retry_aside_at = -math.inf

    @property
    def is_waiting(self) -> bool:
        return bool(self._in_flight)

    def take(self, now: float) -> list[OutgoingMessage]:
        """The next messages that fit the window. New records go before those asked for again."""
        if self.aside and now >= self._retry_aside_at:
            self._again |= dict.fromkeys(self.aside)
            self._retry_aside_at = now + _ASIDE_RETRY_SECONDS
        # Refilling only a half-empty window keeps the reads large. After trouble, one record at a time.
        window = 1 if self._tries else self._mqtt.window
        if now < self.paused_until or len(self._in_flight) > window // 2:
            return []
        messages: list[OutgoingMessage] = []
        for row in self.store.rows_after(self._taken, window - len(self._in_flight)):
            if not self._has_room(window):
                return messages
            messages += self._launch(row, first_time=True)
            self._taken = row.position
        while self._again and self._has_room(window):
            position = next(iter(self._again))
            del self._again[position]
            for row in self.store.rows("position = ?", position):
                messages += self._launch(row, first_time=False)
        return messages

    def accepted(self, message: OutgoingMessage, now: float) -> None:
        message.done = True
        while self._in_flight and self._in_flight[0].done:
            first = self._in_flight.popleft()
            self._in_flight_bytes -= len(first.payload)
            if first.moves_cursor:
                self._advance(first.position, now)
            if not (self._in_flight and self._in_flight[0].position == first.position):
                self._tries = 0
                if (
                    first.record_is_cut
                ):  # no plain subscriber has it, so it counts as refused until a receipt comes
                    self._set_aside(first.position, now)
                elif first.position in self.aside:
                    self.aside = tuple(position for position in self.aside if position != first.position)

    def failed(self, now: float, blame: bool) -> None:
        """All in flight is sent again. `blame`: the link works, so the oldest message is the likely cause."""
        oldest = self._in_flight[0].position if self._in_flight else None
        only_raw = bool(self._in_flight) and self._in_flight[0].is_raw
        resent = [
            m.position for m in self._in_flight if m.position <= self.sent and m.position not in self.aside
        ]
        self._again = dict.fromkeys(resent) | self._again
        self._forget_flight()
        if blame and oldest is not None and oldest not in self.aside:
            self._trouble, self._tries = oldest, self._tries + 1 if oldest == self._trouble else 1
            if self._tries >= _TRIES_BEFORE_ASIDE and (only_raw or len(self.aside) < _MAX_ASIDE):
                self._tries = 0
                self._set_aside(oldest, now)
                self._again.pop(oldest, None)
                self._advance(max(oldest, self.sent), now)
                self._taken = self.sent

    def retry_aside(self) -> None:
        self._retry_aside_at = -math.inf

    def rewind(self, position: int) -> None:
        """Sends everything from `position` again."""
        self.sent = min(self.sent, position - 1)
        self._settled = min(self._settled, self.sent)
        self._sent_marks.clear()
        self._forget_flight()

    def take_receipt(self, payload: bytes, now: float, time_seconds: float) -> None:
        try:
            receipt = msgspec.json.decode(payload[:MAX_RECEIPT_BYTES], type=Receipt)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return
        journals = self.store.journals()
        head = next((head for head in journals if head.id == receipt.journal), None)
        if head is None:
            return
        if head is journals[-1]:
            # This card's journal grows past central's in time, but the two never agree again.
            if receipt.conflict or receipt.have > head.last_seq:
                self._forked = head.id
            else:
                self.receipt = {"have": receipt.have, "seconds": time_seconds}
            self.central_is_ahead = self._forked == head.id
        have = receipt.have
        if self._mqtt.raw and receipt.raw_have is not None:
            # To a central that cannot join parts, sending blocks again would only use up the link.
            are_cut = self._has_cut_blocks and self.limit.part_bytes is not None
            self.central_lacks_parts = are_cut and receipt.raw_have < have and not receipt.parts
            have = have if self.central_lacks_parts else min(have, receipt.raw_have)
        if self.aside:
            rows = (row for position in self.aside for row in self.store.rows("position = ?", position))
            self.aside = tuple(row.position for row in rows if row.journal != head.id or row.seq > have)
        gap = self._gaps.setdefault(head.id, ResendPolicy(self._mqtt.resend_after_seconds))
        seqs = gap.to_resend(have, self._settled_seq(head.id, now), now)
        if seqs and len(self._again) < 2 * BATCH_RECORDS:
            sql = "SELECT position FROM records WHERE journal = ? AND seq BETWEEN ? AND ? ORDER BY seq"
            self._again |= dict.fromkeys(p for (p,) in self.store.query(sql, head.id, seqs[0], seqs[-1]))

    def save(self) -> None:
        """Inside the sampling thread's transaction. A cursor that lags only repeats messages."""
        if (progress := self._progress()) != self._saved:
            for key, value in (("sent", progress[0]), ("aside", progress[1]), ("receipt", self.receipt)):
                self.store.set_state(key, value)
            if self._forked:
                self.store.set_state("forked", self._forked)
            self._saved = progress

    def _progress(self) -> tuple[int, tuple[int, ...], int | None, str | None]:
        return self.sent, self.aside, self.receipt["have"] if self.receipt else None, self._forked

    def _set_aside(self, position: int, now: float) -> None:
        if position not in self.aside:
            self.aside = (*self.aside, position)[:_MAX_ASIDE]
            self._retry_aside_at = now + _ASIDE_RETRY_SECONDS

    def _has_room(self, window: int) -> bool:
        return len(self._in_flight) < window and self._in_flight_bytes < _WINDOW_BYTES

    def _forget_flight(self) -> None:
        self._in_flight.clear()
        self._in_flight_bytes, self._taken = 0, self.sent

    def _launch(self, row: JournalRow, first_time: bool) -> list[OutgoingMessage]:
        messages = self._messages(row.position, row.kind, row.payload)
        if self._mqtt.raw and row.kind == "hourly":
            raw = RawMessage(1, self._gateway, row.journal, row.seq, self.store.block(row.position))
            messages += self._messages(row.position, "raw", msgspec.json.encode(raw))
            self._has_cut_blocks |= messages[-1].part_of is not None
        messages[-1].moves_cursor = first_time
        messages[-1].record_is_cut = messages[0].part_of is not None
        self._in_flight += messages
        self._in_flight_bytes += sum(len(message.payload) for message in messages)
        return messages

    def _messages(self, position: int, kind: str, payload: bytes) -> list[OutgoingMessage]:
        topic = self._mqtt.topic(self._gateway, kind)
        if (most_bytes := self.limit.part_bytes) and not self.limit.allows(
            packet_bytes(topic, payload), kind == "raw"
        ):
            part_topic = self._mqtt.topic(self._gateway, "part")
            if parts := cut(kind, payload, part_topic, most_bytes):
                return [OutgoingMessage(position, part_topic, part, False, part_of=kind) for part in parts]
        return [OutgoingMessage(position, topic, payload, False)]

    def _advance(self, position: int, now: float) -> None:
        self.sent = position
        if self._sent_marks and self._sent_marks[-1][0] > now:
            self._sent_marks[-1] = (self._sent_marks[-1][0], position)
        else:
            self._settle(now)
            self._sent_marks.append((now + self._mqtt.resend_after_seconds / 10, position))

    def _settle(self, now: float) -> None:
        while self._sent_marks and now - self._sent_marks[0][0] >= self._mqtt.resend_after_seconds:
            self._settled = self._sent_marks.popleft()[1]

    def _settled_seq(self, journal: str, now: float) -> int:
        self._settle(now)
        sql = "SELECT seq FROM records WHERE journal = ? AND +position <= ? ORDER BY seq DESC LIMIT 1"
        return next((int(seq) for (seq,) in self.store.query(sql, journal, self._settled)), 0)
