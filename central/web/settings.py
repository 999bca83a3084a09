"""The `[web]` table of central's settings. docs/central/web.md explains each key."""

import ipaddress
from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct

from config.value_types import Text

FILES = ("users_file", "cert_file", "key_file")


class WebSettings(Struct, frozen=True, kw_only=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 8080
    names: tuple[Text, ...] = ()
    users_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    proxy: Text | None = None

    def mistakes(self) -> Iterator[str]:
        if bool(self.cert_file) != bool(self.key_file):
            yield "web: give both cert_file and key_file"
        if self.proxy and address_of(self.proxy) is None:
            yield f'web.proxy: "{self.proxy}" is not an IP address; give the one that the proxy connects from'
        for name in self.names:
            if "/" in name or "*" in name or (":" in name and address_of(name) is None):
                yield f'web.names: "{name}" is not a host name; give it whole, with no scheme or port'
        if self.proxy or not is_loopback(self.host):
            reach = "behind a proxy" if self.proxy else f"on {self.host}"
            if not self.users_file:
                yield f"web: {reach} the view needs a login; set users_file, then run `n2ogw central password NAME`"
            if not (self.cert_file or self.proxy):
                yield f"web: {reach} the view needs TLS; set cert_file and key_file, or name the proxy that adds it"
            if not self.names:
                yield f'web: {reach} the view must know its names; set names = ["n2o.example.org"]'


def address_of(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(host: str) -> bool:
    address = address_of(host)
    return address.is_loopback if address else host == "localhost"
