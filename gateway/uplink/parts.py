"""Messages that are too large for the broker: how large that is, and cutting them into parts."""

import hashlib
import math
from typing import Annotated, Literal

import msgspec

from config.mqtt import SMALLEST_PACKET_BYTES

MAX_PARTS = 500_000
_PACKET_HEAD_BYTES = 10  # type, length, topic length, packet id, properties
_LEAST_TEXT_BYTES = 32
_FORGET_SECONDS = 86_400.0
_Number = Annotated[int, msgspec.Meta(ge=1, le=MAX_PARTS)]


class MessagePart(msgspec.Struct):
    """The `part` topic. The texts, joined in order, are the payload that belongs on the topic `kind`."""

    v: Literal[1]
    kind: Literal["hourly", "qal3", "event", "raw"]
    sha256: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")]  # of that payload
    part: _Number
    parts: _Number
    text: str


def packet_bytes(topic: str, payload: bytes) -> int:
    return _PACKET_HEAD_BYTES + len(topic.encode()) + len(payload)


def cut(kind: str, payload: bytes, topic: str, most_bytes: int) -> list[bytes]:
    """Payloads for `topic` whose packets fit `most_bytes`. Empty if that leaves no room."""
    head = {"v": 1, "kind": kind, "sha256": hashlib.sha256(payload).hexdigest()}
    empty = msgspec.json.encode(head | {"part": MAX_PARTS, "parts": MAX_PARTS, "text": ""})
    room_bytes = most_bytes - packet_bytes(topic, empty)
    if room_bytes < _LEAST_TEXT_BYTES:
        return []
    text, texts, start = payload.decode(), [], 0
    while start < len(text):
        length = room_bytes
        while (size := len(msgspec.json.encode(text[start : start + length])) - 2) > room_bytes:
            length = length * room_bytes // size
        texts.append(text[start : start + length])
        start += length
    return [
        msgspec.json.encode(head | {"part": number, "parts": len(texts), "text": own})
        for number, own in enumerate(texts, 1)
    ]


class PacketLimit:
    """What the broker or the settings state; or else what it shows by twice hanging up on a large packet."""

    def __init__(self, stated_bytes: int | None = None) -> None:
        self.stated_bytes = stated_bytes
        self._passed_bytes = SMALLEST_PACKET_BYTES
        self._failed_bytes = math.inf
        self._is_suspected = False
        self._learnt_at = 0.0

    @property
    def part_bytes(self) -> int | None:
        """None while no limit is known."""
        learnt = self._passed_bytes if self._failed_bytes < math.inf else None
        return min(filter(None, (self.stated_bytes, learnt)), default=None)

    def allows(self, size_bytes: int, is_raw: bool = False) -> bool:
        """A record gets the benefit of the doubt, since a plain subscriber cannot use its parts."""
        most_bytes = self.part_bytes if is_raw else self.stated_bytes
        return size_bytes <= (most_bytes or math.inf) and size_bytes < self._failed_bytes

    def passed(self, size_bytes: int, now: float) -> None:
        if size_bytes > self._passed_bytes:
            self._passed_bytes, self._is_suspected = size_bytes, False
        if now - self._learnt_at > _FORGET_SECONDS:  # it may have been a bad link, or have been raised
            self._failed_bytes = math.inf

    def failed(self, size_bytes: int, now: float) -> None:
        if size_bytes > self._passed_bytes:
            if self._is_suspected:
                self._failed_bytes, self._learnt_at = min(self._failed_bytes, size_bytes), now
            self._is_suspected = not self._is_suspected
