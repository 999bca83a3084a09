"""Modbus ASCII, implemented as a link that converts between ASCII lines and RTU frames.

The RTU client runs on top of this link. So Modbus ASCII gets the same protection as RTU against late replies,
echoes and a second master.
"""

import contextlib
import re
import time

from drivers.modbus.links import Link, SerialLink, TcpLink
from drivers.modbus.protocol import with_crc

_LINE = re.compile(rb":([0-9A-Fa-f]*)\r?\n")
_UNFINISHED_LINE = re.compile(rb":[0-9A-Fa-f]{0,512}\r?\Z")
_CHARACTER_GAP_SECONDS = 0.05  # the least wait for the rest of a line that has begun


def to_line(frame: bytes) -> bytes:
    """Return the ASCII line for an RTU frame. An LRC checksum replaces the frame's CRC."""
    body = frame[:-2]
    return b":%b%02X\r\n" % (body.hex().upper().encode(), -sum(body) & 0xFF)


def to_frames(text: bytes) -> tuple[bytes, bytes]:
    """Convert the valid ASCII lines in `text` to RTU frames, and leave all other bytes unchanged.

    Return the converted bytes, and the start of a last line that has not ended yet.
    """
    unfinished = _UNFINISHED_LINE.search(text)
    end = unfinished.start() if unfinished else len(text)
    return _LINE.sub(_to_frame, text[:end]), text[end:]


def _to_frame(line: re.Match[bytes]) -> bytes:
    """Return the RTU frame for an ASCII line, or the line itself if it is damaged."""
    with contextlib.suppress(ValueError):
        body = bytes.fromhex(line[1].decode())
        if len(body) > 2 and not sum(body) & 0xFF:
            return with_crc(body[:-1])
    return line[0]


class _AsciiLink(Link):
    """A mixin for a link: it sends RTU frames as ASCII lines, and returns received lines as RTU frames."""

    _unfinished = b""

    def send(self, data: bytes) -> None:
        self._unfinished = b""
        super().send(to_line(data))

    def receive(self, wait_seconds: float) -> bytes:
        deadline = time.monotonic() + wait_seconds
        frames = b""
        while not frames and (text := super().receive(wait_seconds)):
            frames, self._unfinished = to_frames(self._unfinished + text)
            wait_seconds = max(deadline - time.monotonic(), _CHARACTER_GAP_SECONDS)
        return frames


class AsciiSerialLink(_AsciiLink, SerialLink):
    """Modbus ASCII on a serial port."""


class AsciiTcpLink(_AsciiLink, TcpLink):
    """Modbus ASCII through a serial-to-TCP converter."""
