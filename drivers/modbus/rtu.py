"""Modbus RTU through minimalmodbus, on a serial port or a TCP connection."""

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

_QUIET_SECONDS = 0.02  # longer than a USB adapter holds bytes back
_LONGEST_TURN_SECONDS = 1.0


class _FramedPort:
    """The port that minimalmodbus sees. It knows where a frame ends and whose it is, which a plain port does not."""

    is_open = True

    def __init__(self, link: Link) -> None:
        self._link = link
        self._request = self._received = b""
        self._lull_seconds = max(_QUIET_SECONDS, link.bus.silence_seconds)
        self._quiet_seconds, self._heard_at = link.bus.quiet_seconds, time.monotonic()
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
        self.open()
        try:
            self._await_turn()
        except BusError as error:
            if not error.may_repeat:
                raise
            self.open()  # the other end had closed an idle connection
        self._request = request
        self._link.send(request)
        self.neighbours.we_ask(self.awaited)

    def read(self, size: int) -> bytes:
        deadline, self._received = time.monotonic() + self.timeout, b""
        try:
            self._take_echo(deadline)
            reply = self._await_reply(deadline)
        except BusError:
            self.neighbours.we_give_up(self.awaited)
            raise
        if reply[1] & 0x80:
            raise BusError.refusal(reply[2])
        return reply

    def damaged(self, otherwise: str) -> BusError:
        seen = self._received + self._drain()
        self.neighbours.overhear(seen.removeprefix(self._request))  # a collision may have spared a request
        if seen.startswith(self._request) and not self._link.bus.local_echo:
            otherwise = (
                "the reply repeats the request, so the adapter echoes; set local_echo = true for the bus"
            )
        elif seen.startswith(b"\0"):
            otherwise = "a stray 0x00 leads the reply; check the line's biasing resistors"
        return BusError(
            Quality.BAD_FRAME, f"{otherwise} (sent {hex_bytes(self._request)}, got {hex_bytes(seen)})"
        )

    def _await_turn(self) -> None:
        """Until the line has been quiet for long enough, and another master has had its reply."""
        neighbours, unfinished = self.neighbours, b""
        give_up_at = time.monotonic() + self._quiet_seconds + min(self.timeout, _LONGEST_TURN_SECONDS)
        wait_seconds = self._heard_at + self._quiet_seconds - time.monotonic()
        while data := self._hear(wait_seconds):
            unfinished = neighbours.overhear(unfinished + data)
            if (left_seconds := give_up_at - time.monotonic()) <= 0:  # noise may never end
                break
            lull_seconds = left_seconds if neighbours.has_turn else self._lull_seconds * bool(unfinished)
            wait_seconds = max(self._quiet_seconds, lull_seconds)

    def _take_echo(self, deadline: float) -> None:
        if self._link.bus.local_echo:
            while len(self._received) < len(self._request) and self._receive(deadline):
                pass
            if not self._received.startswith(self._request):
                raise self.damaged("local_echo is set, but the request did not come back; remove it")
            self._received = self._received[len(self._request) :]

    def _await_reply(self, deadline: float) -> bytes:
        """Steps over what is meant for others, or came too late: it should not cost this request its sample."""
        neighbours, awaited, misfit = self.neighbours, self.awaited, b""
        while found := self._next_frame(deadline):
            frame, is_request = found
            look = ReplySignature.of(frame)
            if is_request and frame == self._request:
                raise self.damaged("the request came back twice; check the adapter")
            is_ours = not is_request and look.answers(awaited)
            if is_ours and not neighbours.claim(frame):
                neighbours.overhear(self._received[len(frame) :])
                text = "the reply may be meant for the line's second master"
                raise BusError(Quality.SECOND_MASTER, text, frame[2] if look.function & 0x80 else 0)
            if is_ours:
                self._check_what_follows(len(frame))
                if misfit:
                    neighbours.note(misfit, False)
                return frame
            if not is_request and look.address == awaited.address and not neighbours.is_expected(look):
                misfit = frame  # if nothing else comes, this was the device's answer
            else:
                neighbours.note(frame, is_request)
            self._received = self._received[len(frame) :].removeprefix(b"\0")
        if self._received:
            raise self.damaged("the reply is damaged; check termination, shielding, baudrate and parity")
        if misfit:
            raise BusError.misfit(misfit, ReplySignature.of(misfit).data_bytes, awaited.data_bytes)
        text = f"no reply in {self.timeout:.2f} s; check power, wiring, address, baudrate and parity"
        raise BusError(Quality.TIMEOUT, text)

    def _next_frame(self, deadline: float) -> tuple[bytes, bool] | None:
        whole_bytes = 5 + (self.awaited.data_bytes or 3)
        while not (found := self.neighbours.first_frame(self._received, self.awaited))[0]:
            is_long_enough = len(self._received) >= whole_bytes
            until = min(deadline, time.monotonic() + self._lull_seconds) if is_long_enough else deadline
            if len(self._received) > LONGEST_FRAME_BYTES or not self._receive(until):
                return None
        return self._received[: found[0]], found[1]

    def _check_what_follows(self, size: int) -> None:
        """A lone 0x00 is only the line being let go, and a request is the other master's turn."""
        if self._received[size:] not in (b"", b"\0"):
            self._received += self._drain()
            rest = self._received[size:].removeprefix(b"\0")
            rest_size, is_request = self.neighbours.first_frame(rest)
            if not (is_request or (rest_size and not ReplySignature.of(rest).answers(self.awaited))):
                raise self.damaged("the reply has the wrong length; check for two devices at one address")
            self.neighbours.overhear(rest)

    def _hear(self, wait_seconds: float) -> bytes:
        if data := self._link.receive(wait_seconds):
            self._heard_at = time.monotonic()
        return data

    def _receive(self, until: float) -> bool:
        # Past its time a wait still takes what has come, but not without end.
        left_seconds = until - time.monotonic()
        data = self._hear(left_seconds) if left_seconds > 0 or not self._received else b""
        self._received += data
        return bool(data)

    def _drain(self) -> bytes:
        """Waits for silence, but no longer than a frame can last: noise may never end."""
        deadline = time.monotonic() + LONGEST_FRAME_BYTES * self._link.bus.character_seconds
        drained = b""
        while data := self._hear(self._lull_seconds):
            drained = (drained + data)[:LONGEST_FRAME_BYTES]
            if time.monotonic() > deadline:
                break
        return drained


class RtuClient:
    matches_replies = False

    def __init__(self, link: Link) -> None:
        self._link, self._port = link, _FramedPort(link)
        self.neighbours = self._port.neighbours
        self._is_open = False
        self._instrument = minimalmodbus.Instrument(cast("serial.Serial", self._port), 1)
        self._instrument.clear_buffers_before_each_transaction = False  # the port drains for itself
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
            self.neighbours.wide.add(address)
        size = data_bytes(table, count, register_bytes)
        reply = self._exchange(address, read_request(table, start, count), size, timeout_seconds)
        return unpack_data(table, count, reply[1:])

    def write(self, address: int, table: Table, register: int, value: int, timeout_seconds: float) -> None:
        request = write_request(table, register, value)
        if self._exchange(address, request, 0, timeout_seconds) != request[1:]:
            raise self._port.damaged("the reply answers another request; raise timeout_seconds")

    def listen(self, seconds: float) -> None:
        """Opens a closed serial port, and lets an exchange end whose request was sent before that."""
        if self._link.bus.is_serial and not self._is_open:
            with contextlib.suppress(BusError):  # the next request will say so
                self._link.ensure_open(seconds)
                self._is_open = True
                time.sleep(seconds)

    def close(self) -> None:
        self._port.close()

    def _exchange(self, address: int, request: bytes, reply_bytes: int, timeout_seconds: float) -> bytes:
        self._instrument.address, self._port.timeout = address, timeout_seconds
        self._port.awaited = ReplySignature(address, request[0], reply_bytes)
        try:
            # minimalmodbus's documented way to extend it. Its own readers know only 16-bit registers.
            return bytes(self._instrument._perform_command(request[0], request[1:]))
        except BusError as error:
            self._is_open &= error.quality != Quality.NO_PORT
            raise
