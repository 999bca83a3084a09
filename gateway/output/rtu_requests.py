"""Finds the requests for one slave in the traffic of a shared RTU line. No I/O.

An adapter joins and splits frames as it likes, so pauses do not show where a frame ends. The traffic is
therefore read frame by frame. Bytes inside another device's frame are never taken for a request.
"""

from drivers.modbus.protocol import crc16

_LONGEST_FRAME_BYTES = 256
_BROADCASTS = (b"\0", *(bytes([0, function]) for function in (5, 6, 15, 16)))  # how they begin
_READ_BYTES = 8
_READS = (1, 2, 3, 4)
# By function: a frame's size, or its size without data and the position of its count of data bytes.
_Shape = tuple[int, int | None]
_REQUESTS: dict[int, _Shape] = {
    **dict.fromkeys((*_READS, 5, 6, 8), (8, None)),
    **dict.fromkeys((7, 11, 12, 17), (4, None)),
    **dict.fromkeys((15, 16), (9, 6)),
    **dict.fromkeys((20, 21), (5, 2)),
    22: (10, None),
    23: (13, 10),
}
_REPLIES: dict[int, _Shape] = {
    **dict.fromkeys((*_READS, 12, 17, 20, 21, 23), (5, 2)),
    **dict.fromkeys((5, 6, 8, 11, 15, 16), (8, None)),
    **dict.fromkeys((7, *range(0x81, 0x98)), (5, None)),
    22: (10, None),
}


class RequestFinder:
    def __init__(self, address: int) -> None:
        self._address = address
        self._heard = b""  # from the start of a frame that is not complete yet
        self._echo = b""
        self._awaited = b""  # how the reply to another slave's read will begin
        self._is_in_step = True  # `_heard` begins where a frame ended, and not after noise

    def hear(self, data: bytes) -> bytes | None:
        """Take more bytes. Returns the request for this slave that they end with, if there is one."""
        self._heard += data
        request = None
        while self._heard:
            if request and self._heard == b"\0":  # the line was let go
                self._heard = b""
                break
            size, is_request = self._first_frame()
            if size > len(self._heard):
                return None
            frame, self._heard = self._heard[:size], self._heard[size:]
            request = frame if is_request and frame[0] == self._address else None
            self._awaited = _reply_start(frame) if is_request else b""
        return request

    def expect_echo(self, reply: bytes) -> None:
        self._echo = reply

    def note_silence(self) -> None:
        """After a long pause, the next byte begins a frame."""
        self._heard, self._echo, self._is_in_step = b"", b"", True

    def _first_frame(self) -> tuple[int, bool]:
        """Return the size of what comes first, which may not all be here yet, and whether it is a request."""
        heard = self._heard
        if self._echo and heard.startswith(self._echo):
            size, self._echo = len(self._echo), b""
            return size, False
        if heard[0] == 0 and heard[:2] not in _BROADCASTS:
            return 1, False  # a stray zero, as a line without bias gives between frames
        if len(heard) < 4 or self._echo.startswith(heard):
            return len(heard) + 1, False
        sizes = self._possible_sizes()
        for size, is_request in sizes:
            if size <= len(heard) and not crc16(heard[:size]):
                self._is_in_step = True
                return size, is_request
        if self._is_stray_byte_and_request():
            return 1, False
        if any(size > len(heard) for size, _ in sizes):
            return len(heard) + 1, False
        if sizes:  # damaged, so all of it is passed over
            return self._skip(max(size for size, _ in sizes) if self._is_in_step else 1)
        if self._is_in_step and not crc16(heard):  # of a function that is not in the tables
            return len(heard), heard[1] < 0x80
        return self._skip(1)

    def _possible_sizes(self) -> list[tuple[int, bool]]:
        """Return the size that the first frame has as a request, and as a reply."""
        heard = self._heard
        request = [(size, True) for size in _size(_REQUESTS.get(heard[1]), heard)]
        reply = [(size, False) for size in _size(_REPLIES.get(heard[1]), heard)]
        if heard[0] == self._address:
            return request or reply
        return reply if self._is_awaited() else request + reply

    def _is_stray_byte_and_request(self) -> bool:
        rest = self._heard[1:]
        is_our_read = len(rest) == _READ_BYTES and rest[0] == self._address and rest[1] in _READS
        return is_our_read and not crc16(rest) and not self._is_awaited()

    def _is_awaited(self) -> bool:
        return bool(self._awaited) and self._heard.startswith(self._awaited)

    def _skip(self, size: int) -> tuple[int, bool]:
        self._is_in_step = False
        return size, False


def _size(shape: _Shape | None, heard: bytes) -> list[int]:
    """Return the one size that a frame of this shape can have, or none."""
    if shape is None:
        return []
    size, count_position = shape
    if count_position is not None and count_position < len(heard):
        size += heard[count_position]
    return [size] if size <= _LONGEST_FRAME_BYTES else []


def _reply_start(request: bytes) -> bytes:
    """Return the address, function and byte count of the reply to a read of registers."""
    count = int.from_bytes(request[4:6])
    if request[1] in (3, 4) and count <= 125:
        return request[:2] + bytes([2 * count])
    return b""
