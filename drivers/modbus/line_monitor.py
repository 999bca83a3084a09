"""What else is said on an RTU line: late replies to us, and the traffic of a second master.

A reply does not name its request. So whoever shares a line must follow all that is asked on it.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from config.bus import Bus
from drivers.modbus.protocol import READ_TABLE, crc16

LONGEST_FRAME_BYTES = 256
_REMEMBER_SECONDS = 600.0
_EXCUSE_SECONDS = 60.0
_MOST_REMEMBERED = 256
_WRITES = (5, 6, 15, 16)


class ReplySignature(NamedTuple):
    """All that a reply shows of its request."""

    address: int
    function: int
    data_bytes: int  # 0 for a write, and for an exception

    @classmethod
    def of(cls, reply: bytes) -> "ReplySignature":
        return cls(reply[0], reply[1], reply[2] if reply[1] in READ_TABLE else 0)

    def answers(self, asked: "ReplySignature") -> bool:
        return self == asked or (self.address, self.function) == (asked.address, asked.function | 0x80)


class _Asked(NamedTuple):
    look: ReplySignature
    seconds: float
    is_ours: bool


class LineMonitor:
    def __init__(self, bus: Bus, now: Callable[[], float]) -> None:
        self._now = now
        self.has_turn = False  # the last frame was another master's request, so its reply is due
        self.wide: set[int] = set()  # the addresses of devices with 32-bit registers
        self._late_seconds = bus.late_reply_seconds
        self._open: deque[_Asked] = deque(
            maxlen=_MOST_REMEMBERED
        )  # every master's unanswered requests, in order
        self._given_up: deque[_Asked] = deque(
            maxlen=_MOST_REMEMBERED
        )  # of ours; each explains one stray reply
        self._asked: dict[ReplySignature, float] = {}
        self._unasked: dict[
            ReplySignature, tuple[float, float]
        ] = {}  # the last two replies that nobody was heard to ask for
        self._claimed = b""  # our last reply, which a device or a converter may send twice
        self._evidence: tuple[float, str] | None = None

    @property
    def second_master(self) -> str | None:
        if self._evidence and self._is_recent(self._evidence[0]):
            return self._evidence[1]
        return None

    def contest(self, look: ReplySignature) -> bool:
        """Whether another master also gets replies that look like this."""
        return bool(self._evidence) and (
            self._is_recent(self._asked.get(look, -math.inf)) or self.is_blind_to(look)
        )

    def is_blind_to(self, look: ReplySignature) -> bool:
        """Such replies come although we hear no request, as on four wires or through a device server."""
        comes = look in self._unasked and self._is_recent(self._unasked[look][0])
        return comes and not self._is_recent(self._asked.get(look, -math.inf))

    def is_expected(self, look: ReplySignature) -> bool:
        return any(look.answers(asked.look) for asked in (*self._open, *self._given_up))

    def we_ask(self, look: ReplySignature) -> None:
        now, self.has_turn = self._now(), False
        while self._open and now - self._open[0].seconds > self._late_seconds:
            self._open.popleft()
        while self._given_up and now - self._given_up[0].seconds > max(_EXCUSE_SECONDS, self._late_seconds):
            self._given_up.popleft()
        self._open.append(_Asked(look, now, True))

    def we_give_up(self, look: ReplySignature) -> None:
        self._given_up.append(_Asked(look, self._now(), True))

    def claim(self, reply: bytes) -> bool:
        """For a reply that fits our request: whether it cannot be another master's."""
        look, self._claimed = ReplySignature.of(reply), reply
        is_shared = any(not asked.is_ours and look.answers(asked.look) for asked in self._open)
        self._settle(look)
        return not (is_shared or self.is_blind_to(look))

    def first_frame(self, data: bytes, awaited: ReplySignature | None = None) -> tuple[int, bool]:
        """The size of the sound frame that `data` begins with, or 0, and whether it is a request.

        A frame stays sound when 0x00 is added, so one can pass for both. What is expected decides.
        """
        if len(data) < 5:
            return 0, False
        function, look = data[1], ReplySignature.of(data)
        is_known = function in READ_TABLE or function in _WRITES
        reply = 5 if function & 0x80 else 5 + data[2] if function in READ_TABLE else 8 * is_known
        request = 9 + data[6] if function in (15, 16) and len(data) > 6 else 8 * is_known
        options = [(reply, False), (request, True)]
        if look != awaited and not self.is_expected(look):
            options.reverse()
        for size, is_request in options:
            plausible = not is_request or function in _WRITES or 0 < int.from_bytes(data[4:6]) <= 2000
            if plausible and 0 < size <= len(data) and not crc16(data[:size]):
                return size, is_request
        return 0, False

    def overhear(self, data: bytes) -> bytes:
        """Notes each sound frame, and returns what follows the last: a frame's beginning, or noise."""
        start = done = 0
        while start < len(data):
            size, is_request = self.first_frame(data[start : start + LONGEST_FRAME_BYTES])
            if size:
                self.note(data[start : start + size], is_request)
                done = start + size
            start += size or 1
        return data[done:][-LONGEST_FRAME_BYTES:]

    def note(self, frame: bytes, is_request: bool) -> None:
        now, look = self._now(), ReplySignature.of(frame)
        is_request &= frame != self._claimed  # a write's reply looks like its request
        self.has_turn = is_request and frame[0] != 0  # nobody answers a broadcast
        if is_request:
            self._note_request(frame, now)
            return
        was_open = self._settle(look)
        if own := next((asked for asked in self._given_up if look.answers(asked.look)), None):
            self._given_up.remove(own)
        elif look.data_bytes and not was_open and frame != self._claimed:
            before = self._unasked.pop(look, (-math.inf, -math.inf))[1]
            self._unasked[look] = before, now
            _trim(self._unasked)
            if self.is_blind_to(look):
                unasked = f"address {look.address} sends replies that this gateway did not ask for"
                self._evidence = now, f"{unasked}; or two devices have that address"

    def _settle(self, look: ReplySignature) -> bool:
        """A device answers in order, so a reply settles the oldest request that it could answer, and those before."""
        index = next((n for n, asked in enumerate(self._open) if look.answers(asked.look)), None)
        if index is not None:
            kept = [
                asked for n, asked in enumerate(self._open) if n > index or asked.look.address != look.address
            ]
            self._open = deque(kept, _MOST_REMEMBERED)
        return index is not None

    def _is_recent(self, seconds: float) -> bool:
        return self._now() - seconds < _REMEMBER_SECONDS

    def _note_request(self, frame: bytes, now: float) -> None:
        address, function, start, count = *frame[:2], int.from_bytes(frame[2:4]), int.from_bytes(frame[4:6])
        if function in _WRITES:
            sizes, doing = [0], f"writes to address {address}"
        else:
            sizes = (
                [(count + 7) // 8] if function <= 2 else [*[4 * count] * (address in self.wide), 2 * count]
            )
            doing = f"reads {READ_TABLE[function]} {start} of address {address}"
        for look in (ReplySignature(address, function, size) for size in sizes):
            self._asked.pop(look, None)
            self._asked[look] = now
            self._open.append(_Asked(look, now, False))
            _trim(self._asked)
        self._evidence = now, f"it {doing}"


def _trim(oldest_first: dict[ReplySignature, float] | dict[ReplySignature, tuple[float, float]]) -> None:
    if len(oldest_first) > _MOST_REMEMBERED:
        del oldest_first[next(iter(oldest_first))]
