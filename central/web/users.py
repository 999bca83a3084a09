"""Logins for the web view: a file of `name:hash` lines, and a delay that slows down password guessing."""

import hmac
import math
import re
import secrets
import threading
import time
from collections.abc import Callable
from pathlib import Path

from werkzeug.security import check_password_hash, generate_password_hash

from buffer.data_folder import write_atomically
from config.errors import InputError

_NAME = re.compile(r"[\w.@-]{1,64}")
_LINE = re.compile(rf"({_NAME.pattern}):(scrypt:\d+:\d+:\d+\$\w+\$[0-9a-f]+)")
_MIN_PASSWORD_LENGTH = 10
_FAILURES_BEFORE_DELAY = 3
_LONGEST_WAIT_S = 300
_FORGET_AFTER_S = 3600
_MAX_REMEMBERED = 10_000


class TooSoonError(Exception):
    """A login was tried too soon after wrong passwords. The client must wait `wait_s` seconds."""

    def __init__(self, wait_s: float) -> None:
        self.wait_s = math.ceil(wait_s)


def read_users(path: Path) -> dict[str, str]:
    """Return the password hashes in a users file, by user name."""
    try:
        lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        advice = "check path and owner, or add a user with `n2ogw central password NAME`"
        raise InputError(f"{path}: cannot be read ({error.strerror}); {advice}") from None
    users = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if match := _LINE.fullmatch(line):
            users[match[1]] = match[2]
        elif line and not line.startswith("#"):
            raise InputError(f"{path}: line {number} was not written by `n2ogw central password`; remove it")
    return users


def set_password(path: Path, name: str, password: str | None) -> None:
    """Add a user or change the password in a users file. A password of None removes the user."""
    users = read_users(path) if path.exists() else {}
    if not _NAME.fullmatch(name):
        raise InputError("a user's name has up to 64 letters, digits and . _ @ -")
    if password is None:
        if users.pop(name, None) is None:
            raise InputError(f'{path}: there is no user "{name}"')
    elif len(password) < _MIN_PASSWORD_LENGTH:
        raise InputError(f"the password is too short; give at least {_MIN_PASSWORD_LENGTH} characters")
    else:
        users[name] = generate_password_hash(password, "scrypt")
    text = "".join(f"{user}:{digest}\n" for user, digest in users.items())
    write_atomically(path, text.encode(), mode=0o640)


class Logins:
    """Checks passwords, and slows down guessing.

    After the first few, each wrong password doubles the wait, both for the client's address and for the user
    name. A browser that has logged in is not locked out by guesses at that name from other addresses.
    """

    def __init__(self, path: Path, clock: Callable[[], float] = time.monotonic) -> None:
        if not read_users(path):
            raise InputError(f"{path}: has no user; add one with `n2ogw central password NAME`")
        self._path = path
        self._clock = clock
        self._secret = secrets.token_bytes(32)
        # An unknown name is checked against this hash, so that it takes as long as a known name.
        self._dummy_hash = generate_password_hash(self._secret.hex(), "scrypt")
        self._admitted: set[bytes] = set()  # tokens of correct logins, which need no slow hash again
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}  # the count, and the time of the last
        self._hashing_lock = threading.Lock()

    def admits(self, address: str, name: str, password: str) -> bool:
        """Return whether a name and password are correct. Raise TooSoonError if the client must wait.

        The file is read each time, so a removed user loses access at once.
        """
        by_address, by_name = ("address", address), ("name", name[:64])
        self._raise_if_delayed(by_address)
        digest = read_users(self._path).get(name, self._dummy_hash)
        token = hmac.digest(self._secret, repr((address, name, password, digest)).encode(), "sha256")
        if token in self._admitted:
            return True
        with self._hashing_lock:
            self._raise_if_delayed(by_address)
            if wait_s := self._wait_s(by_name):
                # Otherwise guesses could be tested against the admitted tokens without any delay.
                self._count_failure(by_address)
                raise TooSoonError(wait_s)
            if not check_password_hash(digest, password):
                self._count_failure(by_address, by_name)
                return False
            if len(self._admitted) >= _MAX_REMEMBERED:
                self._admitted.clear()
            self._admitted.add(token)
            return True

    def _raise_if_delayed(self, key: tuple[str, str]) -> None:
        if wait_s := self._wait_s(key):
            raise TooSoonError(wait_s)

    def _wait_s(self, key: tuple[str, str]) -> float:
        count, last_s = self._failures.get(key, (0, 0.0))
        if count < _FAILURES_BEFORE_DELAY:
            return 0
        delay_s = min(2.0 ** min(count - _FAILURES_BEFORE_DELAY + 1, 20), _LONGEST_WAIT_S)
        return max(last_s + delay_s - self._clock(), 0)

    def _count_failure(self, *keys: tuple[str, str]) -> None:
        for key in keys:
            count, last_s = self._failures.pop(key, (0, 0.0))
            if self._clock() - last_s >= _FORGET_AFTER_S:
                count = 0
            self._failures[key] = count + 1, self._clock()
        while len(self._failures) > _MAX_REMEMBERED:
            del self._failures[next(iter(self._failures))]
