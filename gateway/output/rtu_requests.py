"""Finds the requests for one slave in the traffic of a shared RTU line. This module does no I/O.

An adapter may join or split frames, so pauses do not show where a frame ends. The traffic is therefore parsed
frame by frame: the function code gives the possible sizes of a frame, and the CRC shows which is right. Bytes
inside another device's frame are never mistaken for a request.
"""

from drivers.modbus.protocol import crc16

_LONGEST_FRAME_BYTES = 256
_BROADCAST_STARTS = (b"\0", *(bytes([0, function]) for function in (5, 6, 15, 16)))
_READ_REQUEST_BYTES = 8
_READ_FUNCTIONS = (1, 2, 3, 4)
# A frame's size without its variable data, and the position of the byte that counts that data (None if the
# size is fixed). The two tables give this layout for each function code.
_FrameLayout = tuple[int, int | None]
_REQUEST_LAYOUTS: dict[int, _FrameLayout] = {
    **dict.fromkeys((*_READ_FUNCTIONS, 5, 6, 8), (8, None)),
    **dict.fromkeys((7, 11, 12, 17), (4, None)),
    **dict.fromkeys((15, 16), (9, 6)),
    **dict.fromkeys((20, 21), (5, 2)),
    22: (10, None),
    23: (13, 10),
}
_REPLY_LAYOUTS: dict[int, _FrameLayout] = {
    **dict.fromkeys((*_READ_FUNCTIONS, 12, 17, 20, 21, 23), (5, 2)),
    **dict.fromkeys((5, 6, 8, 11, 15, 16), (8, None)),
    **dict.fromkeys((7, *range(0x81, 0x98)), (5, None)),
    22: (10, None),
}


class RequestFinder:
    """Parses the bytes received on a line, and returns the requests for the slave at `address`."""

    def __init__(self, address: int) -> None:
        self._address = address
        self._received = b""  # from the start of a frame that is not complete yet
        self._echo = b""  # our last reply, which the adapter may echo
        self._awaited_reply_start = b""  # how the reply to another slave's read will begin
        self._is_at_frame_start = True  # `_received` begins where a frame ended, and not after noise

    def hear(self, data: bytes) -> bytes | None:
        """Add received bytes. If they end with a request for this slave, return that request."""
        self._received += data
        request = None
        while self._received:
            if request and self._received == b"\0":  # a stray zero, from the master releasing the line
                self._received = b""
                break
            size, is_request = self._first_frame()
            if size > len(self._received):
                return None
            frame, self._received = self._received[:size], self._received[size:]
            request = frame if is_request and frame[0] == self._address else None
            self._awaited_reply_start = _reply_start(frame) if is_request else b""
        return request

    def expect_echo(self, reply: bytes) -> None:
        """Remember the reply that is being sent, so that its echo is not mistaken for a request."""
        self._echo = reply

    def note_silence(self) -> None:
        """Start again after a long pause: the next byte begins a frame."""
        self._received = b""
        self._echo = b""
        self._is_at_frame_start = True

    def _first_frame(self) -> tuple[int, bool]:
        """Return the size of the first frame or piece of noise, and whether it is a request.

        A size above the number of received bytes means that more bytes are needed.
        """
        received = self._received
        if self._echo and received.startswith(self._echo):
            size = len(self._echo)
            self._echo = b""
            return size, False
        if received[0] == 0 and received[:2] not in _BROADCAST_STARTS:
            return 1, False  # a stray zero, as a line without bias gives between frames
        if len(received) < 4 or self._echo.startswith(received):
            return len(received) + 1, False
        sizes = self._possible_sizes()
        for size, is_request in sizes:
            if size <= len(received) and not crc16(received[:size]):
                self._is_at_frame_start = True
                return size, is_request
        return self._first_unrecognised(sizes)

    def _first_unrecognised(self, sizes: list[tuple[int, bool]]) -> tuple[int, bool]:
        """Return the result of `_first_frame` when none of the possible sizes gives a valid CRC."""
        received = self._received
        if self._is_stray_byte_and_request():
            return 1, False
        if any(size > len(received) for size, _ in sizes):
            return len(received) + 1, False
        if sizes and self._is_at_frame_start:  # a damaged frame, which is skipped whole
            return self._skip(max(size for size, _ in sizes))
        if self._is_at_frame_start and not crc16(received):  # a function that is not in the tables
            return len(received), received[1] < 0x80
        return self._skip(1)

    def _possible_sizes(self) -> list[tuple[int, bool]]:
        """Return the sizes that the first frame can have, each with whether it would be a request."""
        received = self._received
        request = [(size, True) for size in _frame_sizes(_REQUEST_LAYOUTS.get(received[1]), received)]
        reply = [(size, False) for size in _frame_sizes(_REPLY_LAYOUTS.get(received[1]), received)]
        if received[0] == self._address:
            return request or reply
        if self._is_awaited_reply():
            return reply
        return request + reply

    def _is_stray_byte_and_request(self) -> bool:
        """Return whether the received bytes are one byte of noise followed by a valid read for this slave."""
        rest = self._received[1:]
        is_our_read = (
            len(rest) == _READ_REQUEST_BYTES and rest[0] == self._address and rest[1] in _READ_FUNCTIONS
        )
        return is_our_read and not crc16(rest) and not self._is_awaited_reply()

    def _is_awaited_reply(self) -> bool:
        return bool(self._awaited_reply_start) and self._received.startswith(self._awaited_reply_start)

    def _skip(self, size: int) -> tuple[int, bool]:
        self._is_at_frame_start = False
        return size, False


def _frame_sizes(layout: _FrameLayout | None, received: bytes) -> list[int]:
    """Return a list with the size of a frame of this layout, or an empty list if it is impossible."""
    if layout is None:
        return []
    size, count_position = layout
    if count_position is not None and count_position < len(received):
        size += received[count_position]
    return [size] if size <= _LONGEST_FRAME_BYTES else []


def _reply_start(request: bytes) -> bytes:
    """Return the address, function and byte count of the reply to a read of registers."""
    count = int.from_bytes(request[4:6])
    if request[1] in (3, 4) and count <= 125:
        return request[:2] + bytes([2 * count])
    return b""
