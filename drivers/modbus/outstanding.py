"""Tracks the replies that one device may still send after their requests have timed out.

A reply shows only its table and its length, and an exception reply only its table. But a device answers in
order. So a reply settles the oldest request that it could answer, and also all requests before that one.
"""

from typing import NamedTuple

from config.bus import Table


class ReplyShape(NamedTuple):
    """The part of a reply that shows which of a device's requests it could answer."""

    table: Table
    data_bytes: int


class OutstandingReplies:
    """The unanswered requests to one device. The object is false when there are none."""

    def __init__(self) -> None:
        self._requests: list[tuple[ReplyShape, float]] = []  # reply shape and request time, oldest first

    def __bool__(self) -> bool:
        return bool(self._requests)

    def add(self, shape: ReplyShape, now_seconds: float) -> None:
        self._requests.append((shape, now_seconds))

    def forget_before(self, seconds: float) -> None:
        """Drop the requests that were made up to this time on the monotonic clock."""
        self._requests = [entry for entry in self._requests if entry[1] > seconds]

    def up_to(self, shape: ReplyShape) -> set[ReplyShape]:
        """Return the outstanding shapes up to and including the last `shape`; empty if it is not outstanding.

        These requests must be settled before a reply of this shape can be accepted.
        """
        shapes = [outstanding for outstanding, _ in self._requests]
        while shapes and shapes[-1] != shape:
            shapes.pop()
        return set(shapes)

    def settle(self, shape: ReplyShape, refused: bool) -> None:
        """Record the reply to a request of this shape, which must have been added before.

        `refused` means that it was an exception reply, which fits any request for the same table.
        """
        if refused:
            could_answer = [outstanding.table == shape.table for outstanding, _ in self._requests]
        else:
            could_answer = [outstanding == shape for outstanding, _ in self._requests]
        del self._requests[: could_answer.index(True) + 1]
