"""The Modbus RTU client, for a serial port or a TCP connection to a converter.

The minimalmodbus library builds each request and checks the reply. It reads through `_FramedPort`, which
waits for a free line, removes the adapter's echo, skips frames that are not the awaited reply, and explains
damaged replies.
"""

import contextlib
import time
from typing import TYPE_CHECKING, cast

import minimalmodbus

from config.bus import Table
from drivers.modbus.line_monitor import LONGEST_FRAME_BYTES, LineMonitor, ReplySignature
from drivers.modbus.links import Link
from drivers.modbus.protocol import (
    BusError,
    data_bytes,
    hex_bytes,
    read_request,
    unpack_data,
    write_request,
)
from drivers.quality import Quality

if TYPE_CHECKING:
    import serial

_FRAME_END_SECONDS = 0.02  # longer than a USB adapter holds bytes back
_MAX_WAIT_FOR_LINE_SECONDS = 1.0


class _FramedPort:
    """The serial port object that minimalmodbus uses. Its `read` returns exactly the awaited reply frame.

    Unlike a plain port, it finds where each frame ends and which master the frame is meant for.
    """

    is_open = True

    def __init__(self, link: Link) -> None:
        self._link = link
        self._request = self._received = b""
        self._frame_end_seconds = max(_FRAME_END_SECONDS, link.bus.silence_seconds)
        self._quiet_seconds = link.bus.quiet_seconds
        self._heard_at = time.monotonic()
        self.neighbours = LineMonitor(link.bus, time.monotonic)
        self.port = link.bus.endpoint
        self.baudrate = link.bus.baudrate
        self.timeout = 0.0
        self.awaited = ReplySignature(0, 0, 0)

    def open(self) -> None:
        self._link.ensure_open(self.timeout)

    def close(self) -> None:
        self._link.close()

    def write(self, request: bytes) -> None:
        """Wait until the line is free, and send the request."""
        self.open()
        try:
            self._await_free_line()
        except BusError as error:
            if not error.may_repeat:
                raise
            self.open()  # the other end had closed an idle connection
        self._request = request
        self._link.send(request)
        self.neighbours.record_our_request(self.awaited)

    def read(self, size: int) -> bytes:
        """Return the reply to the last request, whatever `size` is. An exception reply raises BusError."""
        deadline = time.monotonic() + self.timeout
        self._received = b""
        try:
            self._remove_echo(deadline)
            reply = self._await_reply(deadline)
        except BusError:
            self.neighbours.abandon_our_request(self.awaited)
            raise
        if reply[1] & 0x80:
            raise BusError.refusal(reply[2])
        return reply

    def damaged(self, explanation: str) -> BusError:
        """Read until the line is silent, and return the error for a damaged reply.

        The error gives `explanation`, unless the received bytes show an echo or a stray zero.
        """
        received = self._received + self._drain()
        # Another master's request may have survived the collision.
        self.neighbours.record_frames(received.removeprefix(self._request))
        if received.startswith(self._request) and not self._link.bus.local_echo:
            explanation = (
                "the reply repeats the request, so the adapter echoes; set local_echo = true for the bus"
            )
        elif received.startswith(b"\0"):
            explanation = "a stray 0x00 leads the reply; check the line's biasing resistors"
        return BusError(
            Quality.BAD_FRAME, f"{explanation} (sent {hex_bytes(self._request)}, got {hex_bytes(received)})"
        )

    def _await_free_line(self) -> None:
        """Wait until the line has been silent for long enough, and any other master has had its reply."""
        monitor = self.neighbours
        unfinished = b""
        give_up_at = time.monotonic() + self._quiet_seconds + min(self.timeout, _MAX_WAIT_FOR_LINE_SECONDS)
        wait_seconds = self._heard_at + self._quiet_seconds - time.monotonic()
        while data := self._read_link(wait_seconds):
            unfinished = monitor.record_frames(unfinished + data)
            left_seconds = give_up_at - time.monotonic()
            if left_seconds <= 0:  # noise may never end
                break
            if monitor.other_master_has_turn:
                wait_seconds = max(self._quiet_seconds, left_seconds)
            elif unfinished:
                wait_seconds = max(self._quiet_seconds, self._frame_end_seconds)
            else:
                wait_seconds = self._quiet_seconds

    def _remove_echo(self, deadline: float) -> None:
        """If `local_echo` is set, read and discard the adapter's copy of our request."""
        if self._link.bus.local_echo:
            while len(self._received) < len(self._request) and self._receive_more(deadline):
                pass
            if not self._received.startswith(self._request):
                raise self.damaged("local_echo is set, but the request did not come back; remove it")
            self._received = self._received[len(self._request) :]

    def _await_reply(self, deadline: float) -> bytes:
        """Return the awaited reply, or raise BusError.

        Late replies and another master's frames are skipped, so that they do not make this request fail.
        """
        monitor = self.neighbours
        awaited = self.awaited
        mismatched_reply = b""
        while next_frame := self._next_frame(deadline):
            frame, is_request = next_frame
            signature = ReplySignature.of(frame)
            if is_request and frame == self._request:
                raise self.damaged("the request came back twice; check the adapter")
            is_ours = not is_request and signature.answers(awaited)
            if is_ours and not monitor.claim(frame):
                monitor.record_frames(self._received[len(frame) :])
                text = "the reply may be meant for the line's second master"
                exception_code = frame[2] if signature.function & 0x80 else 0
                raise BusError(Quality.SECOND_MASTER, text, exception_code)
            if is_ours:
                self._check_what_follows(len(frame))
                if mismatched_reply:
                    monitor.note(mismatched_reply, False)
                return frame
            if not is_request and signature.address == awaited.address and not monitor.is_expected(signature):
                mismatched_reply = frame  # if nothing else comes, this was the device's answer
            else:
                monitor.note(frame, is_request)
            self._received = self._received[len(frame) :].removeprefix(b"\0")
        if self._received:
            raise self.damaged("the reply is damaged; check termination, shielding, baudrate and parity")
        if mismatched_reply:
            raise BusError.wrong_length(
                mismatched_reply, ReplySignature.of(mismatched_reply).data_bytes, awaited.data_bytes
            )
        text = f"no reply in {self.timeout:.2f} s; check power, wiring, address, baudrate and parity"
        raise BusError(Quality.TIMEOUT, text)

    def _next_frame(self, deadline: float) -> tuple[bytes, bool] | None:
        """Receive until the buffer begins with a valid frame, and return it and whether it is a request.

        Return None if no valid frame arrives in time.
        """
        expected_bytes = 5 + (self.awaited.data_bytes or 3)  # a write's reply has 8 bytes
        while True:
            size, is_request = self.neighbours.first_frame(self._received, self.awaited)
            if size:
                return self._received[:size], is_request
            until = deadline
            if len(self._received) >= expected_bytes:  # probably damaged, so do not wait for the full timeout
                until = min(deadline, time.monotonic() + self._frame_end_seconds)
            if len(self._received) > LONGEST_FRAME_BYTES or not self._receive_more(until):
                return None

    def _check_what_follows(self, size: int) -> None:
        """Raise BusError if the reply, which has `size` bytes, is followed by noise or by a similar reply.

        A single 0x00 is harmless: it appears when the device releases the line. A request from another
        master, or an unrelated reply, is harmless too.
        """
        if self._received[size:] not in (b"", b"\0"):
            self._received += self._drain()
            rest = self._received[size:].removeprefix(b"\0")
            rest_size, is_request = self.neighbours.first_frame(rest)
            if not (is_request or (rest_size and not ReplySignature.of(rest).answers(self.awaited))):
                raise self.damaged("the reply has the wrong length; check for two devices at one address")
            self.neighbours.record_frames(rest)

    def _read_link(self, wait_seconds: float) -> bytes:
        if data := self._link.receive(wait_seconds):
            self._heard_at = time.monotonic()
        return data

    def _receive_more(self, until: float) -> bool:
        """Append newly arrived bytes to the buffer, waiting until `until`. Return whether there were any."""
        # After the deadline, bytes are taken only into an empty buffer, so that reading always ends.
        left_seconds = until - time.monotonic()
        data = b""
        if left_seconds > 0 or not self._received:
            data = self._read_link(left_seconds)
        self._received += data
        return bool(data)

    def _drain(self) -> bytes:
        """Return what arrives until the line is silent, or for as long as the longest frame lasts."""
        deadline = time.monotonic() + LONGEST_FRAME_BYTES * self._link.bus.character_seconds
        drained = b""
        while data := self._read_link(self._frame_end_seconds):
            drained = (drained + data)[:LONGEST_FRAME_BYTES]
            if time.monotonic() > deadline:  # noise may never end
                break
        return drained


class RtuClient:
    """The `Client` for Modbus RTU, and for Modbus ASCII through a converting link."""

    matches_replies = False

    def __init__(self, link: Link) -> None:
        self._link = link
        self._port = _FramedPort(link)
        self.neighbours = self._port.neighbours  # the line monitor; `Master` looks it up by this name
        self._is_open = False
        self._instrument = minimalmodbus.Instrument(cast("serial.Serial", self._port), 1)
        self._instrument.clear_buffers_before_each_transaction = False  # `_FramedPort` does this
        self._instrument.precalculate_read_size = False

    def read(
        self,
        address: int,
        table: Table,
        start: int,
        count: int,
        timeout_seconds: float,
        register_bytes: int = 2,
    ) -> bytes:
        if register_bytes == 4:
            self.neighbours.addresses_with_32_bit_registers.add(address)
        size = data_bytes(table, count, register_bytes)
        reply = self._exchange(address, read_request(table, start, count), size, timeout_seconds)
        return unpack_data(table, count, reply[1:])

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        request = write_request(table, register, value)
        if self._exchange(address, request, 0, timeout_seconds) != request[1:]:
            raise self._port.damaged("the reply answers another request; raise timeout_seconds")

    def listen(self, seconds: float) -> None:
        """If the serial port is closed, open it and wait, so that another master's exchange can end."""
        if self._link.bus.is_serial and not self._is_open:
            with contextlib.suppress(BusError):  # the next request reports the fault
                self._link.ensure_open(seconds)
                self._is_open = True
                time.sleep(seconds)

    def close(self) -> None:
        self._port.close()

    def _exchange(self, address: int, request: bytes, reply_bytes: int, timeout_seconds: float) -> bytes:
        """Send a request, and return its reply without address, function code and CRC."""
        self._instrument.address = address
        self._port.timeout = timeout_seconds
        self._port.awaited = ReplySignature(address, request[0], reply_bytes)
        try:
            # This is the documented way to extend minimalmodbus, whose read methods assume 16-bit registers.
            return bytes(self._instrument._perform_command(request[0], request[1:]))
        except BusError as error:
            if error.quality == Quality.NO_PORT:
                self._is_open = False
            raise
