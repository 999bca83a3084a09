"""Parses database URLs, and keeps their passwords out of messages."""

import re
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from config.errors import InputError

_DRIVERS = {"sqlite": "sqlite", "sqlite+pysqlite": "sqlite"} | dict.fromkeys(
    ("postgres", "postgresql", "postgresql+psycopg"), "postgresql+psycopg"
)
# This message never quotes the URL, because any part of a malformed URL might be the password.
_MALFORMED = (
    "the database URL is not understood; give a file's path, sqlite:///PATH or "
    "postgresql://USER@HOST/NAME, with any @ in a password written as %40"
)


def parse_url(text: str, folder: Path = Path()) -> URL:
    """Parse a database URL. A bare path means an SQLite file, and a relative path starts from `folder`."""
    if not text or "\0" in text:
        raise InputError(_MALFORMED)
    looks_like_url = re.search(r"://|:.*@|password\s*=", text)
    if not looks_like_url:
        return URL.create("sqlite", database=str(folder / text))
    try:
        url = make_url(text)
        url = url.set(drivername=_DRIVERS[url.drivername])
    except (ArgumentError, ValueError, KeyError):
        raise InputError(_MALFORMED) from None
    if url.drivername != "sqlite":
        if "@" in f"{url.host}{url.database}":  # part of a password with an unescaped @
            raise InputError(_MALFORMED)
        return url
    if url.host or url.username or url.query:
        raise InputError(_MALFORMED)
    if url.database in (None, "", ":memory:"):
        return url
    return url.set(database=str(folder / str(url.database)))


def display_name(url: URL) -> str:
    """Return the database's name for messages: a file's path, or a URL without password and options."""
    if url.drivername == "sqlite":
        return url.database or ":memory:"
    return URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()


def without_password(text: str, url: URL) -> str:
    """Return the text with each password that the URL contains replaced by asterisks."""
    passwords = [url.password]
    for key, values in url.normalized_query.items():
        if "password" in key:
            passwords.extend(values)
    for password in passwords:
        if password:
            text = text.replace(password, "***")
    return text
