"""Reads the expiry dates of the uplink's TLS certificates, without loading a TLS library."""

import base64
import re
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from pathlib import Path

RENEW_DAYS = 30  # `doctor` and the gateway warn when a certificate has fewer days left
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.+?)-----END CERTIFICATE-----", re.DOTALL)
_SEQUENCE_TAG = 0x30


def file_expiry_seconds(path: Path, is_authority: bool) -> float:
    """Return the Unix time at which a PEM file stops being usable.

    That is the earliest expiry in a certificate chain. For a file of certificate authorities (CAs) it is the
    latest, because such a file may also hold a retired CA. Raise OSError if the file cannot be read, and
    ValueError if it holds no certificate.
    """
    expiries = _expiries_in_file(path, path.stat().st_mtime_ns)
    return max(expiries) if is_authority else min(expiries)


def expiry_seconds(certificate: bytes) -> float:
    """Return `notAfter` of a certificate in DER (RFC 5280, 4.1), or raise ValueError.

    The standard library shows only a peer's dates, and this one field does not justify a dependency.
    """
    try:
        signed_part = _sequences(_sequences(certificate)[0])[0]  # `tbsCertificate`
        validity = _sequences(signed_part)[2]  # after the algorithm and the issuer
        not_after = list(_elements(validity))[1][1].decode()
    except IndexError:
        raise ValueError("it is not a certificate") from None
    if len(not_after) <= len("YYMMDDHHMMSSZ"):
        century = "20" if not_after < "50" else "19"  # the rule for two-digit years in RFC 5280
        not_after = century + not_after
    return datetime.fromisoformat(f"{not_after[:8]}T{not_after[8:]}").timestamp()


@lru_cache(maxsize=4)
def _expiries_in_file(path: Path, modified_ns: int) -> list[float]:
    """Return each certificate's expiry. The result is cached until the file changes: CA files are long."""
    return [expiry_seconds(base64.b64decode(text)) for text in _PEM.findall(path.read_bytes())]


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and the content of each top-level element of DER data."""
    while der:
        start, size = 2, der[1]
        if size & 0x80:  # the size follows, in that many bytes
            start += size & 0x7F
            size = int.from_bytes(der[2:start])
        yield der[0], der[start : start + size]
        der = der[start + size :]


def _sequences(der: bytes) -> list[bytes]:
    return [content for tag, content in _elements(der) if tag == _SEQUENCE_TAG]
