"""Access control for the web view: host names, the proxy and logins, and a limit on concurrent requests."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flask import request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import BadRequest, Forbidden, ServiceUnavailable, TooManyRequests, Unauthorized

from central.web.settings import WebSettings, address_of, is_loopback
from central.web.users import Logins, TooSoonError
from config.errors import InputError

log = logging.getLogger(__name__)
# An IPv6 address in brackets (group 1) or a name or IPv4 address (group 2), with an optional port.
_HOST_HEADER = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?")
_LONGEST_WAIT_S = 60


class AccessControl:
    """Decides whether a request may be answered, by the `[web]` settings."""

    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self._host_names = {name.lower() for name in settings.names}
        self._logins = Logins(Path(settings.users_file)) if settings.users_file else None

    def check(self) -> None:
        """Raise an HTTP error unless the current request is allowed. Flask calls this before every view."""
        if not self._is_allowed_host():
            raise BadRequest("The web view does not answer to this name. Add it to names under [web].")
        address = self._client_address()
        if self._logins is None:
            return
        credentials = request.authorization
        try:
            if credentials and credentials.type == "basic":
                if self._logins.admits(address, credentials.username or "", credentials.password or ""):
                    return
                log.warning("a wrong login from %s", address)
        except TooSoonError as error:
            text = f"Too many wrong passwords. Try again in {error.wait_s} seconds."
            raise TooManyRequests(text, retry_after=error.wait_s) from None
        except InputError as error:
            log.error("%s", error)
            raise ServiceUnavailable("Logins cannot be checked. The server's log says why.") from None
        challenge = WWWAuthenticate("basic", {"realm": "n2ogw", "charset": "UTF-8"})
        raise Unauthorized("Give your name and password.", www_authenticate=challenge)

    def _is_allowed_host(self) -> bool:
        """Check the Host header, so that another site's page cannot read this one by DNS rebinding."""
        match = _HOST_HEADER.fullmatch(request.headers.get("Host", "").lower())
        if not match:
            return False
        host = match[1] or match[2]
        return is_loopback(host) or host in self._host_names

    def _client_address(self) -> str:
        """Return the client's IP address. Raise Forbidden if the request does not fit the proxy setting."""
        peer = request.remote_addr or ""
        headers = request.headers
        if not self._settings.proxy:
            if self._logins is None and ("X-Forwarded-For" in headers or "Forwarded" in headers):
                raise Forbidden("This came through a proxy. Declare it under [web], with a login.")
            return peer
        if (
            address_of(peer) != address_of(self._settings.proxy)
            or headers.get("X-Forwarded-Proto") != "https"
        ):
            raise Forbidden("Connect by https through the proxy, which must set X-Forwarded-Proto.")
        # The proxy adds the last address. The client could have forged the others.
        return str(address_of(headers.get("X-Forwarded-For", "").rpartition(",")[2].strip()) or peer)


class ConcurrencyLimit:
    """Limits how many slow requests run, and how many wait for their turn.

    Further requests are rejected, so that threads stay free for quick ones.
    """

    def __init__(self, running: int, waiting: int) -> None:
        self._running = threading.Semaphore(running)
        self._running_or_waiting = threading.Semaphore(running + waiting)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Wait for a turn to run. Raise ServiceUnavailable if the queue is full or the wait times out."""
        with _acquired(self._running_or_waiting, 0), _acquired(self._running, _LONGEST_WAIT_S):
            yield


@contextmanager
def _acquired(semaphore: threading.Semaphore, wait_s: float) -> Iterator[None]:
    if not semaphore.acquire(timeout=wait_s):
        raise ServiceUnavailable("The server is busy with other requests. Try again shortly.", retry_after=10)
    try:
        yield
    finally:
        semaphore.release()
