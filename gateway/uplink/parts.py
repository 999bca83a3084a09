"""Splits messages that are too large for the broker into parts, and tracks the broker's packet limit."""

import hashlib
import math
from typing import Annotated, Literal

import msgspec

from config.mqtt import SMALLEST_PACKET_BYTES

MAX_PARTS = 500_000
_PACKET_HEAD_BYTES = 10  # type, length, topic length, packet id, properties
_MIN_TEXT_BYTES = 32
_FORGET_SECONDS = 86_400.0  # a detected limit is tested again after this time
_PartNumber = Annotated[int, msgspec.Meta(ge=1, le=MAX_PARTS)]


class MessagePart(msgspec.Struct):
    """A message on the `part` topic. The texts of all parts, in order, are a payload of the topic `kind`."""

    v: Literal[1]
    kind: Literal["hourly", "qal3", "event", "raw"]
    sha256: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")]  # of the whole payload
    part: _PartNumber  # counted from 1
    parts: _PartNumber  # how many there are
    text: str


def packet_bytes(topic: str, payload: bytes) -> int:
    """Return the size of the MQTT packet that publishes this payload, with the largest header."""
    return _PACKET_HEAD_BYTES + len(topic.encode()) + len(payload)


def split_into_parts(kind: str, payload: bytes, topic: str, most_bytes: int) -> list[bytes]:
    """Split a payload into encoded `MessagePart`s whose packets on `topic` have at most `most_bytes`.

    Return an empty list if that limit leaves too little space for text.
    """
    header = {"v": 1, "kind": kind, "sha256": hashlib.sha256(payload).hexdigest()}
    empty_part = msgspec.json.encode(header | {"part": MAX_PARTS, "parts": MAX_PARTS, "text": ""})
    available_bytes = most_bytes - packet_bytes(topic, empty_part)
    if available_bytes < _MIN_TEXT_BYTES:
        return []
    text = payload.decode()
    pieces = []
    start = 0
    while start < len(text):
        length = available_bytes
        # JSON escaping makes a piece longer, so shorten it until it fits. The 2 is for its quotes.
        while (size := len(msgspec.json.encode(text[start : start + length])) - 2) > available_bytes:
            length = length * available_bytes // size
        pieces.append(text[start : start + length])
        start += length
    return [
        msgspec.json.encode(header | {"part": number, "parts": len(pieces), "text": piece})
        for number, piece in enumerate(pieces, 1)
    ]


class PacketLimit:
    """The largest packet that the broker accepts.

    The broker or the settings may state the limit. It is also detected, when the broker twice disconnects or
    refuses after a packet that is larger than any it has accepted.
    """

    def __init__(self, stated_bytes: int | None = None) -> None:
        self.stated_bytes = stated_bytes
        self._largest_accepted_bytes = SMALLEST_PACKET_BYTES
        self._smallest_refused_bytes = math.inf
        self._has_failed_once = False
        self._detected_at = 0.0

    @property
    def part_bytes(self) -> int | None:
        """The packet size to use for parts, or None while no limit is known."""
        detected_bytes = self._largest_accepted_bytes if self._smallest_refused_bytes < math.inf else None
        return min(filter(None, (self.stated_bytes, detected_bytes)), default=None)

    def allows(self, size_bytes: int, is_raw: bool = False) -> bool:
        """Return whether a packet of this size should be sent whole. `is_raw` means that it is a raw block.

        A record is tried whole unless its size is known to fail, because a subscriber other than central
        cannot use its parts. A raw block is split as soon as it exceeds `part_bytes`.
        """
        max_bytes = self.part_bytes if is_raw else self.stated_bytes
        return size_bytes <= (max_bytes or math.inf) and size_bytes < self._smallest_refused_bytes

    def note_accepted(self, size_bytes: int, now: float) -> None:
        """Record that the broker accepted a packet of this size."""
        if size_bytes > self._largest_accepted_bytes:
            self._largest_accepted_bytes = size_bytes
            self._has_failed_once = False
        # The cause may have been a bad connection, or the broker's limit may have been raised since.
        if now - self._detected_at > _FORGET_SECONDS:
            self._smallest_refused_bytes = math.inf

    def failed(self, size_bytes: int, now: float) -> None:
        """Record that a packet of this size may have been too large. A second failure sets the limit."""
        if size_bytes > self._largest_accepted_bytes:
            if self._has_failed_once:
                self._smallest_refused_bytes = min(self._smallest_refused_bytes, size_bytes)
                self._detected_at = now
            self._has_failed_once = not self._has_failed_once
