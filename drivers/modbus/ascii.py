"""Modbus ASCII, as a link that RTU frames pass through, so that it shares all of RTU's defences."""

import contextlib
import re
import time

from drivers.modbus.links import Link, SerialLink, TcpLink
from drivers.modbus.protocol import with_crc

_LINE = re.compile(rb":([0-9A-Fa-f]*)\r?\n")
_BEGINNING = re.compile(rb":[0-9A-Fa-f]{0,512}\r?\Z")
_CHARACTER_GAP_SECONDS = 0.05  # a line that has begun is heard out


def to_line(frame: bytes) -> bytes:
    body = frame[:-2]
    return b":%b%02X\r\n" % (body.hex().upper().encode(), -sum(body) & 0xFF)


def to_frames(text: bytes) -> tuple[bytes, bytes]:
    """Sound lines as RTU frames, with all else as it came; and a line that has not ended yet."""
    beginning = _BEGINNING.search(text)
    end = beginning.start() if beginning else len(text)
    return _LINE.sub(_to_frame, text[:end]), text[end:]


def _to_frame(line: re.Match[bytes]) -> bytes:
    with contextlib.suppress(ValueError):
        body = bytes.fromhex(line[1].decode())
        if len(body) > 2 and not sum(body) & 0xFF:
            return with_crc(body[:-1])
    return line[0]


class _AsciiLink(Link):
    _unfinished = b""

    def send(self, data: bytes) -> None:
        self._unfinished = b""
        super().send(to_line(data))

    def receive(self, wait_seconds: float) -> bytes:
        deadline, frames = time.monotonic() + wait_seconds, b""
        while not frames and (text := super().receive(wait_seconds)):
            frames, self._unfinished = to_frames(self._unfinished + text)
            wait_seconds = max(deadline - time.monotonic(), _CHARACTER_GAP_SECONDS)
        return frames


class AsciiSerialLink(_AsciiLink, SerialLink):
    pass


class AsciiTcpLink(_AsciiLink, TcpLink):
    pass
