"""An RS-485 line on a pseudo-terminal, with wire timing and faults."""

import os
import random
import select
import threading
import time
import tty
from pathlib import Path
from typing import NamedTuple

from config.errors import InputError
from drivers.modbus.ascii import to_frames, to_line
from drivers.modbus.protocol import crc16, with_crc
from tools.simulator.devices import SimulatedDevices

LINE_FAULTS = ("silent", "garble", "late", "refuse", "stray-zero", "echo")
_FRAME_GAP_SECONDS = 0.05


class LineFault(NamedTuple):
    kind: str
    share: float = 1.0  # of requests
    device: str | None = None


def framed(address: int, body: bytes) -> bytes:
    return with_crc(bytes((address,)) + body)


class SimulatedLine:
    """Serves one bus until closed. `link`, if given, becomes a symbolic link to the terminal."""

    def __init__(
        self, devices: SimulatedDevices, bus: str, link: Path | None = None, wire_timing: bool = True
    ) -> None:
        self.faults: list[LineFault] = []
        self.late_seconds = 0.6
        self._devices, self._bus, self._link, self._wire_timing = devices, bus, link, wire_timing
        self._random = random.Random(0)
        self._is_ascii = devices.site.bus[bus].is_ascii
        if link and os.path.lexists(link) and not (link.is_symlink() and link.readlink().match("/dev/pts/*")):
            raise InputError(f"{link} exists, and is no simulator's link; choose another port")
        self._master, self._slave = os.openpty()  # the slave stays open, or the master would see hang-ups
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)
        self._closing, self._close_signal = os.pipe()
        if link:
            link.unlink(missing_ok=True)
            link.symlink_to(self.path)
        self._thread = threading.Thread(target=self._serve, name=f"simulated {bus}", daemon=True)
        self._thread.start()

    def close(self) -> None:
        os.write(self._close_signal, b"x")
        self._thread.join()
        for descriptor in (self._master, self._slave, self._closing, self._close_signal):
            os.close(descriptor)
        if self._link:
            self._link.unlink(missing_ok=True)

    def _serve(self) -> None:
        request = unfinished = b""
        while True:
            ready = select.select(
                [self._master, self._closing], [], [], _FRAME_GAP_SECONDS if request else None
            )[0]
            if self._closing in ready:
                return
            data = os.read(self._master, 512) if ready else b""
            if self._is_ascii:
                data, unfinished = to_frames(unfinished + data)
            request = request + data if ready else b""
            while len(request) >= 8 and not crc16(request[:8]):
                self.reply_to(request[:8])
                request = request[8:]
            if len(request) >= 4 and not crc16(request):
                self.reply_to(request)
                request = b""

    def reply_to(self, request: bytes) -> None:
        heard_at = time.monotonic()
        device = self._devices.device_at(self._bus, request[0])
        kinds = {
            f.kind for f in self.faults if f.device in (None, device) and self._random.random() < f.share
        }
        spell = to_line if self._is_ascii else bytes
        if "echo" in kinds:
            os.write(self._master, spell(request))
        if device is None or "silent" in kinds:
            return
        body = (
            bytes((request[1] | 0x80, 4))
            if "refuse" in kinds
            else self._devices.answer(device, request[1:-2])
        )
        reply = bytearray(spell(framed(request[0], body)))
        if "garble" in kinds:
            reply[self._random.randrange(len(reply))] ^= 1 << self._random.randrange(8)
        if "stray-zero" in kinds:
            reply.insert(0, 0)
        bus = self._devices.site.bus[self._bus]
        wire_seconds = (len(spell(request)) + len(reply)) * bus.character_seconds + bus.silence_seconds
        due_at = heard_at + wire_seconds * self._wire_timing + self.late_seconds * ("late" in kinds)
        if (left_seconds := due_at - time.monotonic()) > 0:
            time.sleep(left_seconds)
        os.write(self._master, reply)
