"""Notifies systemd that the service is ready, alive or stopping (the sd_notify protocol)."""

import contextlib
import os
import socket


class Notifier:
    """Sends status messages to systemd. It does nothing if systemd did not start the process."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        # A leading "@" means a socket in Linux's abstract namespace.
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def send(self, message: str) -> None:
        """Send a message such as "READY=1". This never blocks, and a failure is ignored."""
        if self._address:
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sender:
                sender.sendto(message.encode(), self._address)
