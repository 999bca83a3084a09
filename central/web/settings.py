"""The `[web]` table of central's settings. docs/reference/central.md explains each key."""

import ipaddress
from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct

from config.value_types import Text

FILES = ("users_file", "cert_file", "key_file")  # the keys whose values are paths


class WebSettings(Struct, frozen=True, kw_only=True):
    """The address on which the web view listens, and how access to it is protected."""

    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 8080
    names: tuple[Text, ...] = ()  # the host names that it answers to, besides loopback
    users_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    proxy: Text | None = None  # the IP address of a reverse proxy that adds TLS

    def mistakes(self) -> Iterator[str]:
        """Yield a message for each setting that is wrong or unsafe."""
        if bool(self.cert_file) != bool(self.key_file):
            yield "web: give both cert_file and key_file"
        if self.proxy and address_of(self.proxy) is None:
            yield f'web.proxy: "{self.proxy}" is not an IP address; give the one that the proxy connects from'
        for name in self.names:
            if "/" in name or "*" in name or (":" in name and address_of(name) is None):
                yield f'web.names: "{name}" is not a host name; give it whole, with no scheme or port'
        if self.proxy or not is_loopback(self.host):
            yield from self._missing_protection()

    def _missing_protection(self) -> Iterator[str]:
        """Yield a message for each protection that a view on the network needs and does not have."""
        where = "behind a proxy" if self.proxy else f"on {self.host}"
        if not self.users_file:
            advice = "set users_file, then run `n2ogw central password NAME`"
            yield f"web: {where} the web view needs a login; {advice}"
        if not (self.cert_file or self.proxy):
            advice = "set cert_file and key_file, or name the proxy that adds it"
            yield f"web: {where} the web view needs TLS; {advice}"
        if not self.names:
            yield f'web: {where} the web view must know its names; set names = ["n2o.example.org"]'


def address_of(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Parse an IP address, or return None. An IPv4-mapped IPv6 address is returned as IPv4."""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(host: str) -> bool:
    address = address_of(host)
    return address.is_loopback if address else host == "localhost"
