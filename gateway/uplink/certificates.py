"""When the uplink's TLS certificates expire. It loads no TLS library."""

import base64
import re
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from pathlib import Path

RENEW_DAYS = 30  # with fewer left, `doctor` and the gateway warn
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.+?)-----END CERTIFICATE-----", re.DOTALL)
_SEQUENCE = 0x30


def file_expiry_seconds(path: Path, is_authority: bool) -> float:
    """Return when a PEM file stops being usable. Raises OSError, or ValueError if it holds no certificate."""
    ends = _ends_in_file(path, path.stat().st_mtime_ns)
    return max(ends) if is_authority else min(ends)  # a bundle may hold a retired CA too


def expiry_seconds(certificate: bytes) -> float:
    """Return `notAfter` of a certificate in DER (RFC 5280, 4.1), or raise ValueError.

    The standard library shows only a peer's dates, and this one field does not justify a dependency.
    """
    try:
        validity = _sequences(_sequences(_sequences(certificate)[0])[0])[
            2
        ]  # after the algorithm and the issuer
        stamp = list(_elements(validity))[1][1].decode()
    except IndexError:
        raise ValueError("it is not a certificate") from None
    if len(stamp) <= len("YYMMDDHHMMSSZ"):
        stamp = ("20" if stamp < "50" else "19") + stamp
    return datetime.fromisoformat(f"{stamp[:8]}T{stamp[8:]}").timestamp()


@lru_cache(maxsize=4)
def _ends_in_file(path: Path, modified_ns: int) -> list[float]:
    """Cached until the file changes, since a bundle of authorities is long."""
    return [expiry_seconds(base64.b64decode(text)) for text in _PEM.findall(path.read_bytes())]


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and the content of each element."""
    while der:
        start, size = 2, der[1]
        if size & 0x80:  # the size follows, in that many bytes
            start += size & 0x7F
            size = int.from_bytes(der[2:start])
        yield der[0], der[start : start + size]
        der = der[start + size :]


def _sequences(der: bytes) -> list[bytes]:
    return [content for tag, content in _elements(der) if tag == _SEQUENCE]
