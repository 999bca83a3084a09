"""paho's client, less what a gateway cannot afford or is not allowed."""

import socket
import sys
import types
from typing import Any

# paho imports urllib.request, and with it http and email, only to look for a SOCKS proxy. We use none.
_stand_in = types.ModuleType("urllib.request")
sys.modules.setdefault(_stand_in.__name__, _stand_in)
try:
    from paho.mqtt.client import MQTT_LOG_ERR, Client
finally:
    if sys.modules[_stand_in.__name__] is _stand_in:
        del sys.modules[_stand_in.__name__]

__all__ = ["MQTT_LOG_ERR", "PahoClient"]


class PahoClient(Client):
    def keep_to(self, properties: Any) -> None:
        """Takes up the keep-alive that an MQTT 5 broker imposes, as not every release of paho does."""
        self._keepalive = getattr(properties, "ServerKeepAlive", 0) or self._keepalive

    def _create_socket_connection(self) -> socket.socket:
        """paho binds to port 0 first, which a sandbox that forbids listening takes for a server."""
        connection = socket.create_connection((self.host, self.port), self.connect_timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _sock_send(self, buf: Any) -> int:
        """A WebSocket that has written part of a frame returns 0, upon which paho would lose the packet."""
        if sent_bytes := super()._sock_send(buf):
            return sent_bytes
        raise BlockingIOError
