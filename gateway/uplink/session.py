"""One connection to the MQTT broker.

paho runs without its own thread. Its callbacks only record what has happened, and the caller does the work
after each call of `Session.pump`.
"""

import contextlib
import select
import time
from typing import Any

from msgspec.structs import replace
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from config.mqtt import Mqtt
from gateway.uplink.client import Handshake, SetupError, explain_error, explain_refusal, make_client

_CONNECT_TIMEOUT_SECONDS = 10.0
_MAX_INCOMING_BYTES = 4096
_MIN_KEEPALIVE_SECONDS = 10
_HUNG_UP = "hung up"  # the `LinkError.reason` when the broker closes the connection without an answer
_CONNECTION_LOST = "the connection to the MQTT broker was lost"


class LinkError(Exception):
    """The connection failed or ended. The text says why and what to do."""

    def __init__(self, text: str, try_other_protocol: bool = False, reason: str = "") -> None:
        super().__init__(text)
        self.reason = reason.lower()  # the broker's reason for refusing the connection, if any
        self.try_other_protocol = try_other_protocol


class Session:
    """A connection that the broker has accepted. The constructor connects, or raises LinkError.

    Each session has a new paho client, so that no messages queue up inside paho while the gateway is offline.
    `will` is the topic and payload of the last will, and `retains` is whether to use retained messages.
    """

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        version_5: bool,
        will: tuple[str, bytes] | None,
        retains: bool = True,
    ) -> None:
        self.version_5 = version_5
        self.retains = retains
        self.broker_window: int | None = None  # the broker's limit on unacknowledged messages, if stated
        self.max_packet_bytes: int | None = None  # the broker's limit on a packet's size, if stated
        # The caller empties these two lists.
        self.acknowledged: list[tuple[int, ReasonCode]] = []  # message id and the broker's result
        self.received: list[bytes] = []  # payloads from subscribed topics
        self._connect_result: ReasonCode | None = None
        self._disconnect_message: str | None = None
        try:
            self._connect(mqtt, client_id, version_5, will)
        except (OSError, SetupError, UnicodeError) as error:
            raise LinkError(explain_error(error)) from None
        try:
            self._await_acceptance()
        except LinkError:
            self.close()
            raise

    @property
    def keepalive_seconds(self) -> int:
        return self._client.keepalive

    @property
    def broker_certificate(self) -> bytes | None:
        """The certificate that the broker showed, in DER; None without TLS."""
        stream = self._client.socket()
        stream = getattr(stream, "_socket", stream)  # paho wraps the stream for WebSockets
        get_certificate = getattr(stream, "getpeercert", None)
        if get_certificate is None:
            return None
        certificate: bytes | None = get_certificate(binary_form=True)
        return certificate

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> int:
        """Publish a message, and return the message id that its acknowledgement will carry."""
        return self._client.publish(topic, payload, qos, retain and self.retains).mid

    def subscribe(self, topic: str) -> None:
        self._client.subscribe(topic, qos=1)

    def pump(self, wait_seconds: float, wake_descriptor: int | None = None) -> bool:
        """Wait for network activity or a wake-up, and let paho read and write.

        Return whether `wake_descriptor` is readable. Raise LinkError if the connection has ended.
        """
        client = self._client
        stream = client.socket()
        if stream is None or self._disconnect_message:
            raise LinkError(self._disconnect_message or _CONNECTION_LOST)
        poll = select.poll()
        wanted_events = select.POLLIN
        if client.want_write():
            wanted_events |= select.POLLOUT
        poll.register(stream.fileno(), wanted_events)
        if wake_descriptor is not None:
            poll.register(wake_descriptor, select.POLLIN)
        # TLS may hold bytes that `poll` cannot see. A plain socket has no `pending`, and `int()` is 0.
        buffered_bytes = getattr(stream, "pending", int)()
        timeout_ms = 0 if buffered_bytes else wait_seconds * 1000
        ready = dict(poll.poll(timeout_ms))
        events = ready.get(stream.fileno(), 0)
        if buffered_bytes or events & ~select.POLLOUT:
            client.loop_read()
        if events & select.POLLOUT:
            client.loop_write()
        client.loop_misc()
        return wake_descriptor in ready

    def close(self, politely: bool = False) -> None:
        """Close the connection. Unless `politely` sends DISCONNECT, the broker publishes the last will."""
        if politely:
            self._client.disconnect()
        if stream := self._client.socket():
            with contextlib.suppress(OSError):
                stream.close()

    def _connect(self, mqtt: Mqtt, client_id: str, version_5: bool, will: tuple[str, bytes] | None) -> None:
        client = self._client = make_client(mqtt, client_id, version_5)
        client.max_inflight_messages = mqtt.window + 4
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        self._handshake = Handshake(client)
        if will:
            client.will_set(*will, qos=1, retain=self.retains)
        properties = None
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = _MAX_INCOMING_BYTES
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, properties=properties)

    def _await_acceptance(self) -> None:
        """Wait for the broker's answer to CONNECT. Raise LinkError if it refuses or does not answer."""
        deadline = time.monotonic() + _CONNECT_TIMEOUT_SECONDS
        while self._connect_result is None and not self._disconnect_message and time.monotonic() < deadline:
            self.pump(0.5)
        if self._connect_result is None:
            # A broker that knows only MQTT 3.1.1 may simply close the connection.
            fault = self._handshake.fault or "it does not answer as an MQTT broker"
            has_hung_up = bool(self._disconnect_message) and "alert" not in fault.lower()
            reason = _HUNG_UP if has_hung_up else ""
            raise LinkError(explain_error(fault), try_other_protocol=True, reason=reason)
        if self._connect_result.is_failure:
            reason = str(self._connect_result)
            raise LinkError(explain_refusal(reason), "protocol" in reason.lower(), reason)
        self._handshake.finish()

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._connect_result = reason
        # MQTT 5 lets the broker state its limits, and drop a client that exceeds them.
        self.broker_window = getattr(properties, "ReceiveMaximum", None)
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)
        self.retains &= bool(getattr(properties, "RetainAvailable", True))
        self._client.adopt_broker_keepalive(properties)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._disconnect_message = _CONNECTION_LOST
        if str(reason) != "Unspecified error":  # paho's text when the broker gave no reason
            self._disconnect_message += f" ({reason})"

    def _on_publish(self, client: Any, data: Any, mid: int, reason: ReasonCode, properties: Any) -> None:
        self.acknowledged.append((mid, reason))

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        self.received.append(bytes(message.payload))


def open_session(mqtt: Mqtt, client_id: str, will: tuple[str, bytes] | None, retains: bool = True) -> Session:
    """Connect to the broker, and ask for fewer features each time that it refuses.

    MQTT 5 is tried first, because only that version can report a refused message. Depending on the refusal,
    the next try uses MQTT 3.1.1, no retained messages, or a shorter keep-alive. Raise LinkError if none of
    these can help.
    """
    version_5 = mqtt.protocol != "3.1.1"
    while True:
        try:
            return Session(mqtt, client_id, version_5, will, retains)
        except LinkError as error:
            if version_5 and mqtt.protocol == "auto" and error.try_other_protocol:
                version_5 = False
            elif will and retains and error.reason in ("retain not supported", _HUNG_UP):
                retains = False
            else:
                mqtt = with_shorter_keepalive(mqtt, error)


def with_shorter_keepalive(mqtt: Mqtt, error: LinkError) -> Mqtt:
    """Return the settings with half the keep-alive if that may cure the error; otherwise raise `error`.

    Under MQTT 3.1.1, Mosquitto refuses a keep-alive that is too long by reporting an invalid client id.
    """
    if "identifier" not in error.reason or mqtt.keepalive_seconds <= _MIN_KEEPALIVE_SECONDS:
        raise error
    return replace(mqtt, keepalive_seconds=max(mqtt.keepalive_seconds // 2, _MIN_KEEPALIVE_SECONDS))
