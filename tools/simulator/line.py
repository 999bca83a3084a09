"""Simulates an RS-485 line on a pseudo-terminal, with realistic timing and optional faults.

A thread reads Modbus RTU or ASCII requests, passes them to the simulated devices, and delays each reply by
the time that it would take at the bus's baud rate.
"""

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
_FRAME_GAP_SECONDS = 0.05  # an incomplete request is discarded after this much silence
_USUAL_REQUEST_BYTES = 8  # every read and single write has this length, with address and CRC
_MIN_REQUEST_BYTES = 4


class LineFault(NamedTuple):
    """A fault to inject. `kind` is one of `LINE_FAULTS`."""

    kind: str
    share: float = 1.0  # the share of requests that it affects
    device: str | None = None  # None means every device


def framed(address: int, body: bytes) -> bytes:
    """Return a Modbus RTU frame: the address, the body and the CRC."""
    return with_crc(bytes((address,)) + body)


class SimulatedLine:
    """Serves one bus from its creation until `close`. Open `path` as the serial port.

    If `link` is given, it becomes a symbolic link to that path. Without `wire_timing`, replies are not
    delayed for the baud rate.
    """

    def __init__(
        self, devices: SimulatedDevices, bus: str, link: Path | None = None, wire_timing: bool = True
    ) -> None:
        self.faults: list[LineFault] = []
        self.late_seconds = 0.6  # the extra delay of the "late" fault
        self._devices = devices
        self._bus = bus
        self._link = link
        self._wire_timing = wire_timing
        self._random = random.Random(0)
        self._is_ascii = devices.site.bus[bus].is_ascii
        if link and os.path.lexists(link) and not (link.is_symlink() and link.readlink().match("/dev/pts/*")):
            raise InputError(f"{link} exists, and is not a simulator's link; choose another port")
        self._master, self._slave = os.openpty()  # the slave stays open, or the master would see hang-ups
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)
        self._closing, self._close_signal = os.pipe()  # lets `close` wake the thread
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
        """Answer requests until the line is closed. A request is complete when its CRC is correct."""
        request = b""
        unfinished_line = b""  # used only for Modbus ASCII
        while True:
            timeout_seconds = _FRAME_GAP_SECONDS if request else None
            ready, _, _ = select.select([self._master, self._closing], [], [], timeout_seconds)
            if self._closing in ready:
                return
            data = os.read(self._master, 512) if ready else b""
            if self._is_ascii:
                data, unfinished_line = to_frames(unfinished_line + data)
            request = request + data if ready else b""
            while len(request) >= _USUAL_REQUEST_BYTES and crc16(request[:_USUAL_REQUEST_BYTES]) == 0:
                self.reply_to(request[:_USUAL_REQUEST_BYTES])
                request = request[_USUAL_REQUEST_BYTES:]
            if len(request) >= _MIN_REQUEST_BYTES and crc16(request) == 0:
                self.reply_to(request)
                request = b""

    def reply_to(self, request: bytes) -> None:
        """Send the reply to one request, given as an RTU frame, with any injected faults and delay."""
        received_at = time.monotonic()
        device = self._devices.device_at(self._bus, request[0])
        fault_kinds = {
            fault.kind
            for fault in self.faults
            if fault.device in (None, device) and self._random.random() < fault.share
        }
        to_wire = to_line if self._is_ascii else bytes
        if "echo" in fault_kinds:
            os.write(self._master, to_wire(request))
        if device is None or "silent" in fault_kinds:
            return
        body = self._reply_body(device, request, is_refused="refuse" in fault_kinds)
        reply = bytearray(to_wire(framed(request[0], body)))
        if "garble" in fault_kinds:
            reply[self._random.randrange(len(reply))] ^= 1 << self._random.randrange(8)
        if "stray-zero" in fault_kinds:
            reply.insert(0, 0)
        bus = self._devices.site.bus[self._bus]
        wire_seconds = (len(to_wire(request)) + len(reply)) * bus.character_seconds + bus.silence_seconds
        due_at = received_at
        if self._wire_timing:
            due_at += wire_seconds
        if "late" in fault_kinds:
            due_at += self.late_seconds
        remaining_seconds = due_at - time.monotonic()
        if remaining_seconds > 0:
            time.sleep(remaining_seconds)
        os.write(self._master, reply)

    def _reply_body(self, device: str, request: bytes, is_refused: bool) -> bytes:
        """Return the reply without its address and CRC."""
        if is_refused:
            return bytes((request[1] | 0x80, 4))  # Modbus exception 4, "server device failure"
        return self._devices.answer(device, request[1:-2])
