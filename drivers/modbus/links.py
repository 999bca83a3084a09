"""Byte streams to the devices: a serial port or a TCP connection, which is reopened whenever it is lost."""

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
# A TCP connection is reopened when this many requests in a row have had no reply for this long.
_MUTE_REQUESTS = 3
_MUTE_SECONDS = 3.0  # longer than a converter takes to give up on one device
# For Linux's `struct serial_rs485`: the get and set ioctls, the "enabled" flag, and the size in 32-bit words.
_TIOCGRS485 = 0x542E
_TIOCSRS485 = 0x542F
_RS485_ENABLED = 1
_RS485_WORDS = 8
_OPEN_ADVICE = {
    errno.EPERM: "is refused by the service's sandbox; `sudo n2ogw doctor` gives the DeviceAllow line to add",
    errno.ENOENT: "does not exist; plug the adapter in, or correct the port",
    errno.EACCES: "may not be opened; add the user to the group dialout",
    errno.EAGAIN: "is held by another program; stop it, or use another port",
    errno.EBUSY: "is held by another program; stop it, or use another port",
}


def is_held_by_another(bus: Bus) -> bool:
    """Return whether another program has locked the serial port, in the way that pyserial locks it."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(str(bus.port), os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


class Link(ABC):
    """A byte stream to one bus. If an operation fails, the link closes and raises BusError."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self._descriptor = -1
        self._poll = select.poll()

    @abstractmethod
    def _open(self, wait_seconds: float) -> int:
        """Open the port or connection, and return its file descriptor."""

    @abstractmethod
    def _release(self) -> None:
        """Close the port or connection that `_open` opened."""

    def ensure_open(self, wait_seconds: float) -> None:
        """Open the link if it is closed. `wait_seconds` limits the wait for a TCP connection."""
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
                raise OSError(errno.EIO, "it accepts no more data")
        except OSError as error:
            raise self._close_as_lost(error.strerror) from None

    def receive(self, wait_seconds: float) -> bytes:
        """Return the bytes that have arrived, or empty bytes if none arrive within `wait_seconds`."""
        try:
            if not self._poll.poll(max(wait_seconds, 0) * 1000):
                return b""
            data = os.read(self._descriptor, 4096)
        except OSError as error:
            raise self._close_as_lost(error.strerror) from None
        if not data:
            raise self._close_as_lost("closed at the other end")
        return data

    def _close_as_lost(self, reason: str | None) -> BusError:
        """Close the link, and return the error for the caller to raise."""
        self.close()
        return BusError(
            Quality.NO_PORT, f"{self.bus.endpoint} was lost ({reason}); check its cable and power"
        )


class SerialLink(Link):
    """A serial port, with optional control of the RS-485 transmitter.

    pyserial configures and locks the port. The file descriptor is then read directly, which saves one wake-up
    for each frame.
    """

    def send(self, data: bytes) -> None:
        if self.bus.direction.startswith("rts"):
            self._send_under_rts(data)
        else:
            super().send(data)

    def _send_under_rts(self, data: bytes) -> None:
        """Switch the RS-485 transmitter on with the RTS line, send, and switch it off after the last bit."""
        try:
            self._port.rts = self._sending_level
            super().send(data)
            # One more character, for the time that the bytes take to reach the adapter.
            sent_at = time.monotonic() + (len(data) + 1) * self.bus.character_seconds
            self._port.flush()  # some USB drivers, such as the CH340's, return before the last bit has left
            time.sleep(max(sent_at - time.monotonic(), 0))
            self._port.rts = not self._sending_level
        except (OSError, termios.error) as error:
            raise self._close_as_lost(str(error)) from None

    @property
    def _sending_level(self) -> bool:
        """The level of the RTS line that switches the transmitter on."""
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
        """Set up who switches the RS-485 transmitter: the adapter, the kernel, or this link with RTS."""
        level = self._sending_level
        self._had_kernel_mode = self.bus.direction != "auto" and self._has_kernel_mode()
        if self.bus.direction.startswith("kernel"):
            from serial.rs485 import RS485Settings

            self._port.rs485_mode = RS485Settings(level, not level, loopback=self.bus.local_echo)
        elif self.bus.direction.startswith("rts"):
            if self._had_kernel_mode:  # the kernel would go on driving RTS, and ignore us
                self._end_kernel_mode()
            self._port.rts = not level

    def _has_kernel_mode(self) -> bool:
        """Return whether the kernel's RS-485 mode is on for this port."""
        settings = array("i", [0] * _RS485_WORDS)
        with contextlib.suppress(OSError):  # most adapters have no such mode
            fcntl.ioctl(self._port.fileno(), _TIOCGRS485, settings)
        return bool(settings[0] & _RS485_ENABLED)

    def _end_kernel_mode(self) -> None:
        """Switch the kernel's RS-485 mode off.

        The mode stays on after the port is closed, and pyserial has no public way to end it (its issue 482).
        """
        fcntl.ioctl(self._port.fileno(), _TIOCSRS485, array("i", [0] * _RS485_WORDS))

    def _release(self) -> None:
        if self.bus.direction.startswith("kernel") and not self._had_kernel_mode:
            with contextlib.suppress(OSError):  # the adapter may be gone
                self._end_kernel_mode()
        self._port.close()


class TcpLink(Link):
    """A TCP connection. It connects in a background thread, because a DNS look-up has no timeout."""

    def __init__(self, bus: Bus) -> None:
        super().__init__(bus)
        self._connect_thread: threading.Thread | None = None
        self._socket_or_error: socket.socket | str = ""
        self._has_worked = False  # data has been received on this connection
        self._unanswered_requests = 0
        self._mute_since = 0.0

    def ensure_open(self, wait_seconds: float) -> None:
        """Connect if necessary, and replace a connection that has stopped answering.

        A connection can stay open after the program at the other end has hung.
        """
        if (
            self._unanswered_requests >= _MUTE_REQUESTS
            and time.monotonic() - self._mute_since > _MUTE_SECONDS
        ):
            self.close()
        super().ensure_open(wait_seconds)

    def send(self, data: bytes) -> None:
        if not self._unanswered_requests:
            self._mute_since = time.monotonic()
        self._unanswered_requests += 1
        super().send(data)

    def receive(self, wait_seconds: float) -> bytes:
        if data := super().receive(wait_seconds):
            self._has_worked = True
            self._unanswered_requests = 0
        return data

    def _close_as_lost(self, reason: str | None) -> BusError:
        has_worked = self._has_worked  # closing resets it
        error = super()._close_as_lost(reason)
        error.may_repeat = has_worked
        return error

    def _open(self, wait_seconds: float) -> int:
        if self._connect_thread is None:
            self._connect_thread = threading.Thread(target=self._connect, daemon=True)
            self._connect_thread.start()
        self._connect_thread.join(wait_seconds)
        outcome = "no answer yet" if self._connect_thread.is_alive() else self._socket_or_error
        if outcome is self._socket_or_error:  # the attempt has ended
            self._connect_thread = None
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
            self._socket_or_error = connection
        except (OSError, UnicodeError) as error:
            self._socket_or_error = getattr(error, "strerror", None) or str(error)

    def _release(self) -> None:
        self._socket.close()
        self._has_worked = False
        self._unanswered_requests = 0
