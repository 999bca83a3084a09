"""Database URLs, and how to speak of one without its password."""

import re
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from config.errors import InputError

_DRIVERS = {"sqlite": "sqlite", "sqlite+pysqlite": "sqlite"} | dict.fromkeys(
    ("postgres", "postgresql", "postgresql+psycopg"), "postgresql+psycopg"
)
# The text is never repeated: where it cannot be parsed, nobody knows which part is the password.
_MALFORMED = (
    "the database URL is not understood; give a file's path, sqlite:///PATH or "
    "postgresql://USER@HOST/NAME, with any @ in a password written as %40"
)


def parse_url(text: str, folder: Path = Path()) -> URL:
    """A bare path is an SQLite file. A relative one starts from `folder`."""
    if not text or "\0" in text:
        raise InputError(_MALFORMED)
    if not re.search(r"://|:.*@|password\s*=", text):
        return URL.create("sqlite", database=str(folder / text))
    try:
        url = make_url(text)
        url = url.set(drivername=_DRIVERS[url.drivername])
    except (ArgumentError, ValueError, KeyError):
        raise InputError(_MALFORMED) from None
    if url.drivername != "sqlite":
        if "@" in f"{url.host}{url.database}":
            raise InputError(_MALFORMED)
        return url
    if url.host or url.username or url.query:
        raise InputError(_MALFORMED)
    return (
        url if url.database in (None, "", ":memory:") else url.set(database=str(folder / str(url.database)))
    )


def shown(url: URL) -> str:
    if url.drivername == "sqlite":
        return url.database or ":memory:"
    return URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()


def without_password(text: str, url: URL) -> str:
    in_query = [
        value for key, values in url.normalized_query.items() if "password" in key for value in values
    ]
    for secret in filter(None, [url.password, *in_query]):
        text = text.replace(secret, "***")
    return text
