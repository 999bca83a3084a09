"""The replies that one RTU device may still send.

A reply shows only its table and length, and an exception only its table. But a device answers in order.
So a reply settles the oldest request that it could answer, and with it all before that one.
"""

from typing import NamedTuple

from config.bus import Table


class ReplyShape(NamedTuple):
    table: Table
    data_bytes: int


class OutstandingReplies:
    def __init__(self) -> None:
        self._owed: list[tuple[ReplyShape, float]] = []  # with the time of its request, the oldest first

    def __bool__(self) -> bool:
        return bool(self._owed)

    def add(self, shape: ReplyShape, now_seconds: float) -> None:
        self._owed.append((shape, now_seconds))

    def forget_before(self, seconds: float) -> None:
        self._owed = [entry for entry in self._owed if entry[1] > seconds]

    def up_to(self, shape: ReplyShape) -> set[ReplyShape]:
        """What must be settled before a reply of this shape can be believed. Empty if nothing must."""
        shapes = [own for own, _ in self._owed]
        while shapes and shapes[-1] != shape:
            shapes.pop()
        return set(shapes)

    def settle(self, shape: ReplyShape, refused: bool) -> None:
        """For a reply that came to a request of this shape, which has been added."""
        could_answer = [own.table == shape.table if refused else own == shape for own, _ in self._owed]
        del self._owed[: could_answer.index(True) + 1]
