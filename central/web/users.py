"""Logins: a file of `name:hash` lines, and a brake on guessing."""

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
_SHORTEST_PASSWORD = 10
_FREE_TRIES = 3
_LONGEST_WAIT_S = 300
_FORGET_AFTER_S = 3600
_MOST_REMEMBERED = 10_000


class TooSoonError(Exception):
    def __init__(self, wait_s: float) -> None:
        self.wait_s = math.ceil(wait_s)


def read_users(path: Path) -> dict[str, str]:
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
    """None removes the user."""
    users = read_users(path) if path.exists() else {}
    if not _NAME.fullmatch(name):
        raise InputError("a user's name has up to 64 letters, digits and . _ @ -")
    if password is None:
        if users.pop(name, None) is None:
            raise InputError(f'{path}: there is no user "{name}"')
    elif len(password) < _SHORTEST_PASSWORD:
        raise InputError(f"the password is too short; give at least {_SHORTEST_PASSWORD} characters")
    else:
        users[name] = generate_password_hash(password, "scrypt")
    write_atomically(path, "".join(f"{own}:{digest}\n" for own, digest in users.items()).encode(), mode=0o640)


class Logins:
    """Each wrong password doubles the wait, for its address and for its name. A browser that is in stays in."""

    def __init__(self, path: Path, clock: Callable[[], float] = time.monotonic) -> None:
        if not read_users(path):
            raise InputError(f"{path}: has no user; add one with `n2ogw central password NAME`")
        self._path, self._clock = path, clock
        self._secret = secrets.token_bytes(32)
        self._decoy = generate_password_hash(self._secret.hex(), "scrypt")  # an unknown name takes as long
        self._admitted: set[bytes] = set()
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}  # how many, and the last one's time
        self._hashing = threading.Lock()

    def admits(self, address: str, name: str, password: str) -> bool:
        """Raises TooSoonError. The file is read each time, so a removed user is out at once."""
        by_address, by_name = ("address", address), ("name", name[:64])
        self._refuse_early(by_address)
        digest = read_users(self._path).get(name, self._decoy)
        token = hmac.digest(self._secret, repr((address, name, password, digest)).encode(), "sha256")
        if token in self._admitted:
            return True
        with self._hashing:
            self._refuse_early(by_address)
            if wait_s := self._wait_s(by_name):
                self._count(by_address)  # or a guess could be tried against those admitted, for free
                raise TooSoonError(wait_s)
            if not check_password_hash(digest, password):
                self._count(by_address, by_name)
                return False
            if len(self._admitted) >= _MOST_REMEMBERED:
                self._admitted.clear()
            self._admitted.add(token)
            return True

    def _refuse_early(self, key: tuple[str, str]) -> None:
        if wait_s := self._wait_s(key):
            raise TooSoonError(wait_s)

    def _wait_s(self, key: tuple[str, str]) -> float:
        count, last_s = self._failures.get(key, (0, 0.0))
        if count < _FREE_TRIES:
            return 0
        return max(last_s + min(2.0 ** min(count - _FREE_TRIES + 1, 20), _LONGEST_WAIT_S) - self._clock(), 0)

    def _count(self, *keys: tuple[str, str]) -> None:
        for key in keys:
            count, last_s = self._failures.pop(key, (0, 0.0))
            self._failures[key] = (
                (count + 1 if self._clock() - last_s < _FORGET_AFTER_S else 1),
                self._clock(),
            )
        while len(self._failures) > _MOST_REMEMBERED:
            del self._failures[next(iter(self._failures))]
