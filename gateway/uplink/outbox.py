"""Chooses the records to send next. The journal is the outbox: sending moves a cursor and deletes nothing.

The cursor, `sent`, is a position in the store. It advances when the broker has acknowledged all messages of a
record. Records behind the cursor are sent again if central's receipts show that they did not arrive. A record
that fails repeatedly on a working connection is marked as rejected and retried later, so that it does not
block the records after it.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import msgspec

from buffer.records import RawMessage, Receipt
from buffer.store import JournalRow, Store
from config.mqtt import Mqtt
from gateway.uplink.parts import PacketLimit, packet_bytes, split_into_parts
from gateway.uplink.receipts import BATCH_RECORDS, ResendPolicy

MAX_RECEIPT_BYTES = 1024
_WINDOW_BYTES = 1 << 19  # no further record is taken while this much is unacknowledged
_TRIES_BEFORE_REJECTED = 4
_MAX_REJECTED = 100
_REJECTED_RETRY_SECONDS = 900.0


@dataclass(slots=True, eq=False)
class OutgoingMessage:
    """One MQTT message: a record, its raw block, or a part of either."""

    position: int  # of the record in the store
    topic: str
    payload: bytes
    moves_cursor: bool  # this is the last message of a record that is sent for the first time
    done: bool = False  # the broker has acknowledged it
    part_of: str | None = None  # for a part: the kind of the whole message
    record_is_cut: bool = False  # set on a record's last message if the record itself was split into parts

    @property
    def is_raw(self) -> bool:
        """Whether the message carries a raw block, or a part of one."""
        return self.topic.endswith("/raw") or self.part_of == "raw"


class Outbox:
    """The state of sending the journal. It does no network I/O.

    One thread uses it. Other threads only read `sent`, `aside`, `receipt` and `corrections_hash`, and call
    `save`. All times named `now` are on the monotonic clock.
    """

    def __init__(self, store: Store, mqtt: Mqtt, gateway: str) -> None:
        self.store = store
        self.sent: int = min(store.state("sent", 0), store.last_position())  # the cursor
        self.rejected: tuple[int, ...] = tuple(store.state("aside", ()))  # the positions of rejected records
        self.receipt: dict[str, Any] | None = store.state("receipt")  # the latest: "have" and "seconds"
        # The id of a journal for which central holds different records than this store does.
        self._forked_journal: str | None = store.state("forked")
        self.central_is_ahead = any(head.id == self._forked_journal for head in store.journals()[-1:])
        self.corrections_hash: str | None = None  # of central's corrections log, from the latest receipt
        self.central_lacks_parts = False  # raw blocks are sent in parts, but central cannot join them
        self.limit = PacketLimit(mqtt.max_packet_bytes)
        self._has_split_blocks = False
        self._mqtt = mqtt
        self._gateway = gateway
        self._saved_progress = self._progress()
        self._last_taken = self.sent  # the last position that `take` has returned as new
        self._last_settled = self.sent  # the last position sent long enough ago to have reached central
        self._sent_marks: deque[tuple[float, int]] = deque()  # (time, cursor), to advance `_last_settled`
        self._in_flight: deque[OutgoingMessage] = deque()
        self._in_flight_bytes = 0
        self._to_resend: dict[int, None] = {}  # an ordered set of positions
        self._resend_policies: dict[str, ResendPolicy] = {}  # by journal id
        self._failing_position = 0
        self._failed_tries = 0
        self.paused_until = self._retry_rejected_at = -math.inf

    @property
    def is_waiting(self) -> bool:
        """Whether any message is waiting for the broker's acknowledgement."""
        return bool(self._in_flight)

    def take(self, now: float) -> list[OutgoingMessage]:
        """Return the next messages that fit into the window. New records come before those sent again."""
        if self.rejected and now >= self._retry_rejected_at:
            self._to_resend |= dict.fromkeys(self.rejected)
            self._retry_rejected_at = now + _REJECTED_RETRY_SECONDS
        # After a failure, records go one at a time. Refilling only a half-empty window keeps the reads large.
        window = 1 if self._failed_tries else self._mqtt.window
        if now < self.paused_until or len(self._in_flight) > window // 2:
            return []
        messages: list[OutgoingMessage] = []
        for row in self.store.rows_after(self._last_taken, window - len(self._in_flight)):
            if not self._window_has_space(window):
                return messages
            messages += self._add_to_in_flight(row, first_time=True)
            self._last_taken = row.position
        while self._to_resend and self._window_has_space(window):
            position = next(iter(self._to_resend))
            del self._to_resend[position]
            for row in self.store.rows("position = ?", position):
                messages += self._add_to_in_flight(row, first_time=False)
        return messages

    def accepted(self, message: OutgoingMessage, now: float) -> None:
        """Record an acknowledgement, and move the cursor past the records that are now complete."""
        message.done = True
        while self._in_flight and self._in_flight[0].done:
            oldest = self._in_flight.popleft()
            self._in_flight_bytes -= len(oldest.payload)
            if oldest.moves_cursor:
                self._advance_cursor(oldest.position, now)
            record_continues = self._in_flight and self._in_flight[0].position == oldest.position
            if record_continues:
                continue
            self._failed_tries = 0
            if oldest.record_is_cut:
                # Only central can use a record in parts, so it counts as rejected until a receipt comes.
                self._mark_rejected(oldest.position, now)
            elif oldest.position in self.rejected:
                self.rejected = tuple(position for position in self.rejected if position != oldest.position)

    def failed(self, now: float, blame: bool) -> None:
        """Arrange for all unacknowledged messages to be sent again.

        `blame` means that the connection itself worked, so the oldest message is the likely cause. Its record
        is marked as rejected after several such failures.
        """
        oldest_position = self._in_flight[0].position if self._in_flight else None
        oldest_is_raw = bool(self._in_flight) and self._in_flight[0].is_raw
        behind_cursor = [
            message.position
            for message in self._in_flight
            if message.position <= self.sent and message.position not in self.rejected
        ]
        self._to_resend = dict.fromkeys(behind_cursor) | self._to_resend
        self._clear_in_flight()
        if blame and oldest_position is not None and oldest_position not in self.rejected:
            if oldest_position != self._failing_position:
                self._failing_position = oldest_position
                self._failed_tries = 0
            self._failed_tries += 1
            if self._failed_tries >= _TRIES_BEFORE_REJECTED and (
                oldest_is_raw or len(self.rejected) < _MAX_REJECTED
            ):
                self._failed_tries = 0
                self._mark_rejected(oldest_position, now)
                self._to_resend.pop(oldest_position, None)
                self._advance_cursor(max(oldest_position, self.sent), now)
                self._last_taken = self.sent

    def retry_rejected(self) -> None:
        """Make the next call of `take` send the rejected records again."""
        self._retry_rejected_at = -math.inf

    def rewind(self, position: int) -> None:
        """Move the cursor back, so that everything from `position` onwards is sent again."""
        self.sent = min(self.sent, position - 1)
        self._last_settled = min(self._last_settled, self.sent)
        self._sent_marks.clear()
        self._clear_in_flight()

    def take_receipt(self, payload: bytes, now: float, time_seconds: float) -> None:
        """Process a receipt from central, and queue the records that it shows to be missing.

        A receipt that is malformed or names an unknown journal is ignored. `time_seconds` is the Unix time.
        """
        try:
            receipt = msgspec.json.decode(payload[:MAX_RECEIPT_BYTES], type=Receipt)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return
        journals = self.store.journals()
        head = next((head for head in journals if head.id == receipt.journal), None)
        if head is None:
            return
        self.corrections_hash = receipt.corrections_hash
        if head is journals[-1]:
            # A fork is remembered: this journal will grow past central's copy, but they never agree again.
            if receipt.conflict or receipt.have > head.last_seq:
                self._forked_journal = head.id
            else:
                self.receipt = {"have": receipt.have, "seconds": time_seconds}
            self.central_is_ahead = self._forked_journal == head.id
        confirmed_seq = receipt.have
        if self._mqtt.raw and receipt.raw_have is not None:
            blocks_are_split = self._has_split_blocks and self.limit.part_bytes is not None
            self.central_lacks_parts = (
                blocks_are_split and receipt.raw_have < receipt.have and not receipt.parts
            )
            # If central cannot join parts, sending the raw blocks again would only waste bandwidth.
            if not self.central_lacks_parts:
                confirmed_seq = min(receipt.have, receipt.raw_have)
        if self.rejected:
            self._drop_confirmed_from_rejected(head.id, confirmed_seq)
        self._queue_missing(head.id, confirmed_seq, now)

    def save(self) -> None:
        """Store the cursor and the related state, if they have changed.

        The sampling thread calls this inside its transaction. A stored cursor that lags behind only causes
        messages to be repeated.
        """
        progress = self._progress()
        if progress != self._saved_progress:
            for key, value in (("sent", progress[0]), ("aside", progress[1]), ("receipt", self.receipt)):
                self.store.set_state(key, value)
            if self._forked_journal:
                self.store.set_state("forked", self._forked_journal)
            self._saved_progress = progress

    def _drop_confirmed_from_rejected(self, journal: str, confirmed_seq: int) -> None:
        still_rejected = []
        for position in self.rejected:
            for row in self.store.rows("position = ?", position):
                if row.journal != journal or row.seq > confirmed_seq:
                    still_rejected.append(row.position)
        self.rejected = tuple(still_rejected)

    def _queue_missing(self, journal: str, confirmed_seq: int, now: float) -> None:
        """Queue the unconfirmed records that the journal's `ResendPolicy` wants to send again now."""
        policy = self._resend_policies.setdefault(journal, ResendPolicy(self._mqtt.resend_after_seconds))
        seqs = policy.to_resend(confirmed_seq, self._settled_seq(journal, now), now)
        if seqs and len(self._to_resend) < 2 * BATCH_RECORDS:
            sql = "SELECT position FROM records WHERE journal = ? AND seq BETWEEN ? AND ? ORDER BY seq"
            rows = self.store.query(sql, journal, seqs[0], seqs[-1])
            self._to_resend |= dict.fromkeys(position for (position,) in rows)

    def _progress(self) -> tuple[int, tuple[int, ...], int | None, str | None]:
        """Return the values whose change makes `save` write to the store."""
        confirmed_seq = self.receipt["have"] if self.receipt else None
        return self.sent, self.rejected, confirmed_seq, self._forked_journal

    def _mark_rejected(self, position: int, now: float) -> None:
        if position not in self.rejected:
            self.rejected = (*self.rejected, position)[:_MAX_REJECTED]
            self._retry_rejected_at = now + _REJECTED_RETRY_SECONDS

    def _window_has_space(self, window: int) -> bool:
        return len(self._in_flight) < window and self._in_flight_bytes < _WINDOW_BYTES

    def _clear_in_flight(self) -> None:
        self._in_flight.clear()
        self._in_flight_bytes = 0
        self._last_taken = self.sent

    def _add_to_in_flight(self, row: JournalRow, first_time: bool) -> list[OutgoingMessage]:
        """Return the messages for a record and its raw block, and count them as unacknowledged."""
        messages = self._messages(row.position, row.kind, row.payload)
        if self._mqtt.raw and row.kind == "hourly":
            raw = RawMessage(1, self._gateway, row.journal, row.seq, self.store.block(row.position))
            messages += self._messages(row.position, "raw", msgspec.json.encode(raw))
            self._has_split_blocks |= messages[-1].part_of is not None
        messages[-1].moves_cursor = first_time
        messages[-1].record_is_cut = messages[0].part_of is not None
        self._in_flight += messages
        self._in_flight_bytes += sum(len(message.payload) for message in messages)
        return messages

    def _messages(self, position: int, kind: str, payload: bytes) -> list[OutgoingMessage]:
        """Return the message for one payload, or its parts if it is too large for the broker."""
        topic = self._mqtt.topic(self._gateway, kind)
        part_bytes = self.limit.part_bytes
        if part_bytes and not self.limit.allows(packet_bytes(topic, payload), kind == "raw"):
            part_topic = self._mqtt.topic(self._gateway, "part")
            if parts := split_into_parts(kind, payload, part_topic, part_bytes):
                return [OutgoingMessage(position, part_topic, part, False, part_of=kind) for part in parts]
        return [OutgoingMessage(position, topic, payload, False)]

    def _advance_cursor(self, position: int, now: float) -> None:
        """Move the cursor and record when, with one mark for each tenth of `resend_after_seconds`."""
        self.sent = position
        if self._sent_marks and self._sent_marks[-1][0] > now:
            self._sent_marks[-1] = (self._sent_marks[-1][0], position)
        else:
            self._update_settled(now)
            self._sent_marks.append((now + self._mqtt.resend_after_seconds / 10, position))

    def _update_settled(self, now: float) -> None:
        while self._sent_marks and now - self._sent_marks[0][0] >= self._mqtt.resend_after_seconds:
            self._last_settled = self._sent_marks.popleft()[1]

    def _settled_seq(self, journal: str, now: float) -> int:
        """Return the journal's last sequence number that should have reached central by now, or 0."""
        self._update_settled(now)
        sql = "SELECT seq FROM records WHERE journal = ? AND +position <= ? ORDER BY seq DESC LIMIT 1"
        return next((int(seq) for (seq,) in self.store.query(sql, journal, self._last_settled)), 0)
