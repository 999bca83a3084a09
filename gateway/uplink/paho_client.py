"""paho's MQTT client, adapted to the gateway's memory limit and sandbox, with two workarounds."""

import socket
import sys
import types
from typing import Any

# paho imports urllib.request, and with it http and email, only to look for a SOCKS proxy. The gateway
# uses no proxy, so an empty module takes its place during the import and saves that memory.
_placeholder = types.ModuleType("urllib.request")
sys.modules.setdefault(_placeholder.__name__, _placeholder)
try:
    from paho.mqtt.client import MQTT_LOG_ERR, Client
finally:
    if sys.modules[_placeholder.__name__] is _placeholder:
        del sys.modules[_placeholder.__name__]

__all__ = ["MQTT_LOG_ERR", "PahoClient"]


class PahoClient(Client):
    """The paho client that all of n2ogw's MQTT connections use."""

    def adopt_broker_keepalive(self, properties: Any) -> None:
        """Adopt the keep-alive that an MQTT 5 broker imposes. Not every release of paho does this."""
        self._keepalive = getattr(properties, "ServerKeepAlive", 0) or self._keepalive

    def _create_socket_connection(self) -> socket.socket:
        """Connect without binding to a port first.

        paho binds to port 0, which a sandbox that forbids listening treats as the start of a server.
        """
        connection = socket.create_connection((self.host, self.port), self.connect_timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _sock_send(self, buf: Any) -> int:
        """Make paho retry when a WebSocket has written only part of a frame.

        The WebSocket returns 0 in that case, and paho would then drop the packet.
        """
        if sent_bytes := super()._sock_send(buf):
            return sent_bytes
        raise BlockingIOError
