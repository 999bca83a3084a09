"""Byte streams to the devices: a serial port or a TCP connection, opened again whenever it is lost."""

import contextlib
import errno
import fcntl
import os
import select
import socket
import termios
import threading
import time
from abc import ABC, abstractmethod
from array import array

import serial

from config.bus import Bus
from drivers.modbus.protocol import BusError
from drivers.quality import Quality

_CONNECT_SECONDS = 5.0
_MUTE_REQUESTS, _MUTE_SECONDS = 3, 3.0  # longer than a converter takes to give up on one device
_TIOCGRS485, _TIOCSRS485, _RS485_ENABLED, _RS485_WORDS = 0x542E, 0x542F, 1, 8  # Linux's struct serial_rs485
_OPEN_ADVICE = {
    errno.EPERM: "is refused by the service's sandbox; `sudo n2ogw doctor` gives the DeviceAllow line to add",
    errno.ENOENT: "does not exist; plug the adapter in, or correct the port",
    errno.EACCES: "may not be opened; add the user to the group dialout",
    errno.EAGAIN: "is held by another program; stop it, or use another port",
    errno.EBUSY: "is held by another program; stop it, or use another port",
}


def is_held_by_another(bus: Bus) -> bool:
    """Whether another program has locked the serial port, as pyserial does for us."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(str(bus.port), os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


class Link(ABC):
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self._descriptor = -1
        self._poll = select.poll()

    @abstractmethod
    def _open(self, wait_seconds: float) -> int: ...

    @abstractmethod
    def _release(self) -> None: ...

    def ensure_open(self, wait_seconds: float) -> None:
        if self._descriptor < 0:
            self._descriptor = self._open(wait_seconds)
            self._poll.register(self._descriptor, select.POLLIN)

    def close(self) -> None:
        if self._descriptor >= 0:
            self._poll.unregister(self._descriptor)
            self._descriptor = -1
            self._release()

    def send(self, data: bytes) -> None:
        try:
            if os.write(self._descriptor, data) < len(data):
                raise OSError(errno.EIO, "it takes no more data")
        except OSError as error:
            raise self._lost(error.strerror) from None

    def receive(self, wait_seconds: float) -> bytes:
        """Whatever has come, or nothing once the time is up."""
        try:
            if not self._poll.poll(max(wait_seconds, 0) * 1000):
                return b""
            data = os.read(self._descriptor, 4096)
        except OSError as error:
            raise self._lost(error.strerror) from None
        if not data:
            raise self._lost("closed at the other end")
        return data

    def _lost(self, why: str | None) -> BusError:
        self.close()
        return BusError(Quality.NO_PORT, f"{self.bus.endpoint} was lost ({why}); check its cable and power")


class SerialLink(Link):
    """pyserial sets the port up and locks it. Reading its descriptor directly spares a wake-up a frame."""

    def send(self, data: bytes) -> None:
        if self.bus.direction.startswith("rts"):
            self._send_under_rts(data)
        else:
            super().send(data)

    def _send_under_rts(self, data: bytes) -> None:
        try:
            self._port.rts = self._sending_level
            super().send(data)
            # One more character, for the time that the bytes take to reach the adapter.
            sent_at = time.monotonic() + (len(data) + 1) * self.bus.character_seconds
            self._port.flush()  # some USB drivers, such as the CH340's, return before the last bit has left
            time.sleep(max(sent_at - time.monotonic(), 0))
            self._port.rts = not self._sending_level
        except (OSError, termios.error) as error:
            raise self._lost(str(error)) from None

    @property
    def _sending_level(self) -> bool:
        return not self.bus.direction.endswith("inverted")

    def _open(self, wait_seconds: float) -> int:
        bus = self.bus
        try:
            self._port = serial.Serial(
                str(bus.port), bus.baudrate, bus.databits, bus.parity, bus.stopbits, exclusive=True
            )
        except (OSError, termios.error, ValueError) as error:  # termios.error is no OSError
            fallback = f"cannot be set up ({error}); check the port, baudrate, databits and parity"
            advice = _OPEN_ADVICE.get(getattr(error, "errno", 0), fallback)
            raise BusError(Quality.NO_PORT, f"{bus.port} {advice}") from None
        try:
            self._set_direction()
        except (OSError, ValueError) as error:
            self._port.close()
            advice = "try another direction, or remove it if the adapter switches by itself"
            text = f'{bus.port} cannot do direction = "{bus.direction}" ({error}); {advice}'
            raise BusError(Quality.NO_PORT, text) from None
        return self._port.fileno()

    def _set_direction(self) -> None:
        level = self._sending_level
        self._found_kernel_mode = self.bus.direction != "auto" and self._has_kernel_mode()
        if self.bus.direction.startswith("kernel"):
            from serial.rs485 import RS485Settings

            self._port.rs485_mode = RS485Settings(level, not level, loopback=self.bus.local_echo)
        elif self.bus.direction.startswith("rts"):
            if self._found_kernel_mode:  # the kernel would go on driving RTS, and ignore us
                self._end_kernel_mode()
            self._port.rts = not level

    def _has_kernel_mode(self) -> bool:
        settings = array("i", [0] * _RS485_WORDS)
        with contextlib.suppress(OSError):  # most adapters have no such mode
            fcntl.ioctl(self._port.fileno(), _TIOCGRS485, settings)
        return bool(settings[0] & _RS485_ENABLED)

    def _end_kernel_mode(self) -> None:
        """The mode outlasts the port's closing, and pyserial has no public way to end it (its issue 482)."""
        fcntl.ioctl(self._port.fileno(), _TIOCSRS485, array("i", [0] * _RS485_WORDS))

    def _release(self) -> None:
        if self.bus.direction.startswith("kernel") and not self._found_kernel_mode:
            with contextlib.suppress(OSError):  # the adapter may be gone
                self._end_kernel_mode()
        self._port.close()


class TcpLink(Link):
    """Connects in the background, since looking up a name has no time-out."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus)
        self._attempt: threading.Thread | None = None
        self._outcome: socket.socket | str = ""
        self._has_worked = False
        self._unanswered, self._mute_since = 0, 0.0

    def ensure_open(self, wait_seconds: float) -> None:
        """A connection can stay open after the program behind it has hung."""
        if self._unanswered >= _MUTE_REQUESTS and time.monotonic() - self._mute_since > _MUTE_SECONDS:
            self.close()
        super().ensure_open(wait_seconds)

    def send(self, data: bytes) -> None:
        if not self._unanswered:
            self._mute_since = time.monotonic()
        self._unanswered += 1
        super().send(data)

    def receive(self, wait_seconds: float) -> bytes:
        if data := super().receive(wait_seconds):
            self._has_worked, self._unanswered = True, 0
        return data

    def _lost(self, why: str | None) -> BusError:
        has_worked, error = self._has_worked, super()._lost(why)
        error.may_repeat = has_worked
        return error

    def _open(self, wait_seconds: float) -> int:
        if self._attempt is None:
            self._attempt = threading.Thread(target=self._connect, daemon=True)
            self._attempt.start()
        self._attempt.join(wait_seconds)
        outcome = "no answer yet" if self._attempt.is_alive() else self._outcome
        if outcome is self._outcome:
            self._attempt = None
        if isinstance(outcome, str):
            advice = "check the host, the port and the network"
            raise BusError(Quality.NO_PORT, f"cannot connect to {self.bus.endpoint} ({outcome}); {advice}")
        self._socket = outcome
        return outcome.fileno()

    def _connect(self) -> None:
        try:
            connection = socket.create_connection((self.bus.host, int(self.bus.port)), _CONNECT_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # A half-open connection then fails by itself, once a request has gone unacknowledged.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 10_000)
            self._outcome = connection
        except (OSError, UnicodeError) as error:
            self._outcome = getattr(error, "strerror", None) or str(error)

    def _release(self) -> None:
        self._socket.close()
        self._has_worked, self._unanswered = False, 0
