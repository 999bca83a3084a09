"""Both ends of the control socket. A request and its reply are each one line of JSON.

It is a Unix socket that only its owner and its group may use.
"""

import contextlib
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from config.errors import InputError
from config.site import Site

_MAX_REQUEST_BYTES = 1 << 16
_CLIENT_TIMEOUT_SECONDS = 2.0
_MAX_CLIENTS = 8
Reply = Callable[[dict[str, Any]], None]  # sends the reply to one request


class NotRunningError(InputError):
    """No daemon listens on the socket."""


def socket_path(site: Site) -> Path:
    return Path(site.gateway.control_socket or Path(site.gateway.data_dir, "control.sock"))


@contextlib.contextmanager
def _short_address(path: Path) -> Iterator[str]:
    """Yield a short alias of the path, because a socket's address is limited to 107 bytes."""
    folder_descriptor = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder_descriptor}/{path.name}"
    finally:
        os.close(folder_descriptor)


def ask(site: Site, command: str, *, patience_seconds: float = 15, **arguments: object) -> Any:
    """Send a command to the running daemon, and return its result.

    The timeout is `patience_seconds` plus two sample intervals. Raise NotRunningError if no daemon listens,
    and InputError with the daemon's message if it refuses the command.
    """
    path = socket_path(site)
    try:
        with socket.socket(socket.AF_UNIX) as connection, _short_address(path) as address:
            connection.settimeout(patience_seconds + 2 * site.gateway.sample_seconds)
            connection.connect(address)
            connection.sendall(msgspec.json.encode({"command": command, **arguments}) + b"\n")
            reply = msgspec.json.decode(connection.makefile("rb").readline())
    except (FileNotFoundError, ConnectionError, msgspec.DecodeError):
        raise NotRunningError("the gateway is not running; start it: sudo systemctl start n2ogw") from None
    except PermissionError:
        raise InputError(
            f"{path}: permission denied; join the service's group (n2ogw), or use sudo"
        ) from None
    except (TimeoutError, BlockingIOError):
        raise InputError("the gateway does not answer; restart it: sudo systemctl restart n2ogw") from None
    if "error" in reply:
        raise InputError(*reply["error"])
    return reply["result"]


class ControlServer:
    """The daemon's end of the socket. It waits for clients in its own threads, so sampling never waits.

    Each complete request is passed to `hand_over`, together with a function that sends the reply.
    """

    def __init__(self, path: Path, hand_over: Callable[[dict[str, Any], Reply], None]) -> None:
        self._path = path
        self._hand_over = hand_over
        self._client_slots = threading.Semaphore(_MAX_CLIENTS)
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            path.unlink(missing_ok=True)
            with _short_address(path) as address:
                self._listener.bind(address)
            path.chmod(0o660)  # before listening, so nobody else can have connected
            self._listener.listen()
        except OSError:
            self._listener.close()
            raise
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
            self._path.unlink()
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while self._client_slots.acquire():
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        """Read one request from a client, hand it over, and send the reply when it is ready."""
        replies: list[dict[str, Any]] = []
        answered = threading.Event()

        def reply(message: dict[str, Any]) -> None:
            replies.append(message)
            answered.set()

        with connection, contextlib.suppress(OSError):
            connection.settimeout(_CLIENT_TIMEOUT_SECONDS)
            try:
                line = connection.makefile("rb").readline(_MAX_REQUEST_BYTES)
                self._hand_over(msgspec.json.decode(line, type=dict[str, Any]), reply)
            except (msgspec.DecodeError, ValueError, RecursionError):
                reply({"error": ["the request is not one line of JSON, of at most 64 KiB"]})
            answered.wait()
            connection.sendall(msgspec.json.encode(replies[0]) + b"\n")
        self._client_slots.release()
