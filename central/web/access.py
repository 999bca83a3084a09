"""Who may ask, under which name, and how much at once."""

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
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?")
_LONGEST_WAIT_S = 60


class AccessControl:
    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self._names = {name.lower() for name in settings.names}
        self._logins = Logins(Path(settings.users_file)) if settings.users_file else None

    def check(self) -> None:
        """Before every request. The Host check keeps another site's page from reading this one through DNS."""
        match = _HOST.fullmatch(request.headers.get("Host", "").lower())
        if not match or not (is_loopback(host := match[1] or match[2]) or host in self._names):
            raise BadRequest("The view does not answer to this name. Add it to names under [web].")
        address = self._client_address()
        if self._logins is None:
            return
        given = request.authorization
        try:
            if given and given.type == "basic":
                if self._logins.admits(address, given.username or "", given.password or ""):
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

    def _client_address(self) -> str:
        peer, headers = request.remote_addr or "", request.headers
        if not self._settings.proxy:
            if self._logins is None and ("X-Forwarded-For" in headers or "Forwarded" in headers):
                raise Forbidden("This came through a proxy. Declare it under [web], with a login.")
            return peer
        if (
            address_of(peer) != address_of(self._settings.proxy)
            or headers.get("X-Forwarded-Proto") != "https"
        ):
            raise Forbidden("Come by https through the proxy, which must set X-Forwarded-Proto.")
        # Only the last is the proxy's own word.
        return str(address_of(headers.get("X-Forwarded-For", "").rpartition(",")[2].strip()) or peer)


class ConcurrencyLimit:
    """Lets some heavy requests run and a few wait. More are turned away, so threads stay free for light ones."""

    def __init__(self, running: int, waiting: int) -> None:
        self._running, self._inside = threading.Semaphore(running), threading.Semaphore(running + waiting)

    @contextmanager
    def passed(self) -> Iterator[None]:
        with _taken(self._inside, 0), _taken(self._running, _LONGEST_WAIT_S):
            yield


@contextmanager
def _taken(places: threading.Semaphore, wait_s: float) -> Iterator[None]:
    if not places.acquire(timeout=wait_s):
        raise ServiceUnavailable("The server is busy with other requests. Try again shortly.", retry_after=10)
    try:
        yield
    finally:
        places.release()
