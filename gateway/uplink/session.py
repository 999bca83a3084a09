"""One connection to the broker. paho's callbacks only take notes, and the caller's thread does the work."""

import contextlib
import select
import socket
import time
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from config.mqtt import Mqtt
from gateway.uplink.client import Handshake, SetupError, explain_error, explain_refusal, make_client

_ANSWER_SECONDS = 10.0
_MAX_INCOMING_BYTES = 4096


class LinkError(Exception):
    """The connection failed or ended. The text says why and what to do."""

    def __init__(self, text: str, try_other_protocol: bool = False) -> None:
        super().__init__(text)
        self.try_other_protocol = try_other_protocol


class Session:
    """A new paho client for each connection, so that nothing queues up in paho while offline."""

    def __init__(self, mqtt: Mqtt, client_id: str, version_5: bool, will: tuple[str, bytes] | None) -> None:
        self.acknowledged: list[tuple[int, ReasonCode]] = []
        self.received: list[bytes] = []
        self._accepted: ReasonCode | None = None
        self._ended: str | None = None
        try:
            self._connect(mqtt, client_id, version_5, will)
        except (OSError, SetupError, UnicodeError) as error:
            raise LinkError(explain_error(error)) from None
        try:
            self._await_acceptance()
        except LinkError:
            self.close()
            raise

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> int:
        return self._client.publish(topic, payload, qos, retain).mid

    def subscribe(self, topic: str) -> None:
        self._client.subscribe(topic, qos=1)

    def pump(self, wait_seconds: float, wake_descriptor: int | None = None) -> bool:
        """Waits for the network or a wake-up, and returns whether it was woken."""
        client, stream = self._client, self._client.socket()
        if stream is None or self._ended:
            raise LinkError(self._ended or "the connection was lost")
        poll = select.poll()
        poll.register(stream.fileno(), select.POLLIN | (select.POLLOUT if client.want_write() else 0))
        if wake_descriptor is not None:
            poll.register(wake_descriptor, select.POLLIN)
        buffered = getattr(stream, "pending", int)()  # TLS may hold bytes that poll cannot see
        ready = dict(poll.poll(0 if buffered else wait_seconds * 1000))
        events = ready.get(stream.fileno(), 0)
        if buffered or events & ~select.POLLOUT:
            client.loop_read()
        if events & select.POLLOUT:
            client.loop_write()
        client.loop_misc()
        return wake_descriptor in ready

    def close(self, politely: bool = False) -> None:
        """Unless polite, the broker publishes the last will."""
        if politely:
            self._client.disconnect()
        if stream := self._client.socket():
            with contextlib.suppress(OSError):
                stream.close()

    def _connect(self, mqtt: Mqtt, client_id: str, version_5: bool, will: tuple[str, bytes] | None) -> None:
        client = self._client = make_client(mqtt, client_id, version_5)
        client.max_inflight_messages = mqtt.window + 4
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_message = self._on_publish, self._on_message
        self._handshake = Handshake(client)
        if will:
            client.will_set(*will, qos=1, retain=True)
        properties = None
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = _MAX_INCOMING_BYTES
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, properties=properties)
        if isinstance(stream := client.socket(), socket.socket):
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _await_acceptance(self) -> None:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while self._accepted is None and not self._ended and time.monotonic() < deadline:
            self.pump(0.5)
        if self._accepted is None:
            # A broker that knows only MQTT 3.1.1 may simply hang up.
            why = self._handshake.fault or "it does not answer as an MQTT broker"
            raise LinkError(explain_error(why), True)
        if self._accepted.is_failure:
            raise LinkError(explain_refusal(str(self._accepted)), "protocol" in str(self._accepted).lower())
        self._handshake.finish()

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._accepted = reason
        # MQTT 5 lets the broker state its own window, and drop a client that exceeds it.
        self.broker_window: int | None = getattr(properties, "ReceiveMaximum", None)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._ended = f"the connection was lost ({reason})"

    def _on_publish(self, client: Any, data: Any, mid: int, reason: ReasonCode, properties: Any) -> None:
        self.acknowledged.append((mid, reason))

    def _on_message(self, client: Any, data: Any, message: MQTTMessage) -> None:
        self.received.append(bytes(message.payload))


def open_session(mqtt: Mqtt, client_id: str, will: tuple[str, bytes] | None) -> Session:
    """MQTT 5 is tried first, because only it can say that a message was refused."""
    try:
        return Session(mqtt, client_id, mqtt.protocol != "3.1.1", will)
    except LinkError as error:
        if mqtt.protocol == "auto" and error.try_other_protocol:
            return Session(mqtt, client_id, False, will)
        raise
