"""Follows all traffic on an RTU line, to recognise late replies and the traffic of a second master.

An RTU reply does not say which request it answers. It shows only an address, a function and a length: its
signature. The monitor therefore keeps a list of every master's unanswered requests, and matches each reply
against that list. A reply is accepted as ours only if no other master is waiting for a reply with the same
signature. A second master is detected by its requests, or by repeated replies that nobody was heard to
request.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from config.bus import Bus
from drivers.modbus.protocol import READ_TABLE, crc16

LONGEST_FRAME_BYTES = 256
_REMEMBER_SECONDS = 600.0  # how long a sign of a second master counts
_ABANDONED_SECONDS = 60.0  # the least time for which an abandoned request explains a stray reply
_MAX_REMEMBERED = 256
_WRITE_FUNCTIONS = (5, 6, 15, 16)


class ReplySignature(NamedTuple):
    """Everything that a reply shows about its request. Parameters named `look` hold a signature."""

    address: int
    function: int
    data_bytes: int  # 0 for a write, and for an exception

    @classmethod
    def of(cls, reply: bytes) -> "ReplySignature":
        return cls(reply[0], reply[1], reply[2] if reply[1] in READ_TABLE else 0)

    def answers(self, asked: "ReplySignature") -> bool:
        """Return whether this is the reply that `asked` describes, or an exception reply in its place."""
        return self == asked or (self.address, self.function) == (asked.address, asked.function | 0x80)


class _SeenRequest(NamedTuple):
    """A request that was sent on the line, by this gateway or by another master."""

    signature: ReplySignature  # of the reply that it will get
    seconds: float  # on the monotonic clock
    is_ours: bool


class LineMonitor:
    """The record of who has requested what on one RTU line. It does no I/O."""

    def __init__(self, bus: Bus, now: Callable[[], float]) -> None:
        self._now = now
        self.other_master_has_turn = False  # the last frame was another master's request, so its reply is due
        self.addresses_with_32_bit_registers: set[int] = (
            set()
        )  # the addresses of devices with 32-bit registers
        self._late_seconds = bus.late_reply_seconds
        # The unanswered requests of every master, oldest first.
        self._unanswered: deque[_SeenRequest] = deque(maxlen=_MAX_REMEMBERED)
        # Our requests that got no reply. Each of them explains one stray reply.
        self._abandoned: deque[_SeenRequest] = deque(maxlen=_MAX_REMEMBERED)
        # When another master last requested a reply with each signature.
        self._other_requests_at: dict[ReplySignature, float] = {}
        # The times of the last two replies with each signature that nobody was heard to request.
        self._unrequested_at: dict[ReplySignature, tuple[float, float]] = {}
        self._last_claimed_reply = b""  # a device or a converter may send it twice
        self._evidence: tuple[float, str] | None = None  # the latest sign of a second master: time and text

    @property
    def second_master(self) -> str | None:
        """A description of the latest sign of a second master, or None if there was none recently."""
        if self._evidence and self._is_recent(self._evidence[0]):
            return self._evidence[1]
        return None

    def is_contested(self, look: ReplySignature) -> bool:
        """Return whether another master also gets replies with this signature."""
        return bool(self._evidence) and (
            self._is_recent(self._other_requests_at.get(look, -math.inf))
            or self.has_unrequested_replies(look)
        )

    def has_unrequested_replies(self, look: ReplySignature) -> bool:
        """Return whether replies with this signature keep arriving although no request for them is heard.

        This happens on a four-wire line or behind a serial device server, which hide the other master.
        """
        came_twice = look in self._unrequested_at and self._is_recent(self._unrequested_at[look][0])
        return came_twice and not self._is_recent(self._other_requests_at.get(look, -math.inf))

    def is_expected(self, look: ReplySignature) -> bool:
        """Return whether an unanswered or abandoned request explains a reply with this signature."""
        return any(look.answers(asked.signature) for asked in (*self._unanswered, *self._abandoned))

    def record_our_request(self, look: ReplySignature) -> None:
        """Record that this gateway has sent a request, and forget the requests that are too old."""
        now = self._now()
        self.other_master_has_turn = False
        while self._unanswered and now - self._unanswered[0].seconds > self._late_seconds:
            self._unanswered.popleft()
        max_age_seconds = max(_ABANDONED_SECONDS, self._late_seconds)
        while self._abandoned and now - self._abandoned[0].seconds > max_age_seconds:
            self._abandoned.popleft()
        self._unanswered.append(_SeenRequest(look, now, True))

    def abandon_our_request(self, look: ReplySignature) -> None:
        """Record that this gateway has stopped waiting for a reply, which may still arrive later."""
        self._abandoned.append(_SeenRequest(look, self._now(), True))

    def claim(self, reply: bytes) -> bool:
        """Record a reply that fits our request. Return False if it could be meant for another master."""
        signature = ReplySignature.of(reply)
        self._last_claimed_reply = reply
        is_shared = any(
            not asked.is_ours and signature.answers(asked.signature) for asked in self._unanswered
        )
        self._mark_answered(signature)
        return not (is_shared or self.has_unrequested_replies(signature))

    def first_frame(self, data: bytes, awaited: ReplySignature | None = None) -> tuple[int, bool]:
        """Return the size of the valid frame at the start of `data`, or 0, and whether it is a request.

        A frame's CRC stays valid when 0x00 is appended, so the same bytes can be read as a request and as a
        reply. They are read as a reply if such a reply is expected.
        """
        if len(data) < 5:
            return 0, False
        function = data[1]
        signature = ReplySignature.of(data)
        if function & 0x80:  # an exception reply
            reply_bytes, request_bytes = 5, 0
        elif function in READ_TABLE:
            reply_bytes, request_bytes = 5 + data[2], 8
        elif function in (15, 16) and len(data) > 6:  # a write of several values
            reply_bytes, request_bytes = 8, 9 + data[6]
        elif function in _WRITE_FUNCTIONS:
            reply_bytes, request_bytes = 8, 8
        else:
            reply_bytes, request_bytes = 0, 0
        candidates = [(reply_bytes, False), (request_bytes, True)]
        if signature != awaited and not self.is_expected(signature):
            candidates.reverse()
        for size, is_request in candidates:
            # Modbus allows a read request to ask for 1 to 2,000 values.
            plausible = (
                not is_request or function in _WRITE_FUNCTIONS or 0 < int.from_bytes(data[4:6]) <= 2000
            )
            if plausible and 0 < size <= len(data) and not crc16(data[:size]):
                return size, is_request
        return 0, False

    def record_frames(self, data: bytes) -> bytes:
        """Record each valid frame in `data`. Return the bytes after the last: noise, or a frame's start."""
        start = last_frame_end = 0
        while start < len(data):
            size, is_request = self.first_frame(data[start : start + LONGEST_FRAME_BYTES])
            if size:
                self.note(data[start : start + size], is_request)
                last_frame_end = start + size
            start += size or 1
        return data[last_frame_end:][-LONGEST_FRAME_BYTES:]

    def note(self, frame: bytes, is_request: bool) -> None:
        """Record a frame that is not the reply to our current request."""
        now = self._now()
        signature = ReplySignature.of(frame)
        is_request &= frame != self._last_claimed_reply  # a write's reply looks like its request
        self.other_master_has_turn = is_request and frame[0] != 0  # nobody answers a broadcast
        if is_request:
            self._note_request(frame, now)
            return
        was_requested = self._mark_answered(signature)
        abandoned = next((asked for asked in self._abandoned if signature.answers(asked.signature)), None)
        if abandoned:
            self._abandoned.remove(abandoned)
        elif signature.data_bytes and not was_requested and frame != self._last_claimed_reply:
            previous_at = self._unrequested_at.pop(signature, (-math.inf, -math.inf))[1]
            self._unrequested_at[signature] = previous_at, now
            _trim(self._unrequested_at)
            if self.has_unrequested_replies(signature):
                text = f"address {signature.address} sends replies that this gateway did not ask for"
                self._evidence = now, f"{text}; or two devices have that address"

    def _mark_answered(self, signature: ReplySignature) -> bool:
        """Remove the oldest request that this reply could answer, and return whether there was one.

        A device answers in order, so the earlier requests to the same device are removed as well.
        """
        index = next(
            (n for n, asked in enumerate(self._unanswered) if signature.answers(asked.signature)), None
        )
        if index is not None:
            kept = [
                asked
                for n, asked in enumerate(self._unanswered)
                if n > index or asked.signature.address != signature.address
            ]
            self._unanswered = deque(kept, _MAX_REMEMBERED)
        return index is not None

    def _is_recent(self, seconds: float) -> bool:
        return self._now() - seconds < _REMEMBER_SECONDS

    def _note_request(self, frame: bytes, now: float) -> None:
        """Record another master's request, with every signature that its reply could have."""
        address, function = frame[:2]
        start = int.from_bytes(frame[2:4])
        count = int.from_bytes(frame[4:6])
        if function in _WRITE_FUNCTIONS:
            reply_sizes = [0]
            activity = f"writes to address {address}"
        else:
            if function <= 2:  # coils or discrete inputs
                reply_sizes = [(count + 7) // 8]
            elif address in self.addresses_with_32_bit_registers:
                reply_sizes = [4 * count, 2 * count]
            else:
                reply_sizes = [2 * count]
            activity = f"reads {READ_TABLE[function]} {start} of address {address}"
        for size in reply_sizes:
            signature = ReplySignature(address, function, size)
            self._other_requests_at.pop(signature, None)  # so that the newest entry comes last
            self._other_requests_at[signature] = now
            self._unanswered.append(_SeenRequest(signature, now, False))
            _trim(self._other_requests_at)
        self._evidence = now, f"it {activity}"


def _trim(oldest_first: dict[ReplySignature, float] | dict[ReplySignature, tuple[float, float]]) -> None:
    """Drop the oldest entry if there are too many."""
    if len(oldest_first) > _MAX_REMEMBERED:
        del oldest_first[next(iter(oldest_first))]
