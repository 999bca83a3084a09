"""One connection to the broker. paho's callbacks only take notes, and the caller's thread does the work."""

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

_ANSWER_SECONDS = 10.0
_MAX_INCOMING_BYTES = 4096
_LEAST_KEEPALIVE_SECONDS = 10
_HUNG_UP = "hung up"


class LinkError(Exception):
    """The connection failed or ended. The text says why and what to do."""

    def __init__(self, text: str, try_other_protocol: bool = False, reason: str = "") -> None:
        super().__init__(text)
        self.reason = reason.lower()  # the broker's own, for refusing the connection
        self.try_other_protocol = try_other_protocol


class Session:
    """A new paho client for each connection, so that nothing queues up in paho while offline."""

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        version_5: bool,
        will: tuple[str, bytes] | None,
        retains: bool = True,
    ) -> None:
        self.version_5, self.retains = version_5, retains
        self.broker_window: int | None = None
        self.max_packet_bytes: int | None = None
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

    @property
    def keepalive_seconds(self) -> int:
        return self._client.keepalive

    @property
    def broker_certificate(self) -> bytes | None:
        """The certificate that the broker showed, in DER; None without TLS."""
        stream = self._client.socket()
        stream = getattr(stream, "_socket", stream)  # paho wraps the stream for WebSockets
        read = getattr(stream, "getpeercert", None)
        return read(binary_form=True) if read else None

    def publish(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> int:
        return self._client.publish(topic, payload, qos, retain and self.retains).mid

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
            client.will_set(*will, qos=1, retain=self.retains)
        properties = None
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = _MAX_INCOMING_BYTES
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, properties=properties)

    def _await_acceptance(self) -> None:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while self._accepted is None and not self._ended and time.monotonic() < deadline:
            self.pump(0.5)
        if self._accepted is None:
            # A broker that knows only MQTT 3.1.1 may simply hang up.
            why = self._handshake.fault or "it does not answer as an MQTT broker"
            has_hung_up = bool(self._ended) and "alert" not in why.lower()
            raise LinkError(explain_error(why), True, _HUNG_UP * has_hung_up)
        if self._accepted.is_failure:
            reason = str(self._accepted)
            raise LinkError(explain_refusal(reason), "protocol" in reason.lower(), reason)
        self._handshake.finish()

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._accepted = reason
        # MQTT 5 lets the broker state its limits, and drop a client that exceeds them.
        self.broker_window = getattr(properties, "ReceiveMaximum", None)
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)
        self.retains &= bool(getattr(properties, "RetainAvailable", True))
        self._client.keep_to(properties)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._ended = f"the connection was lost ({reason})"

    def _on_publish(self, client: Any, data: Any, mid: int, reason: ReasonCode, properties: Any) -> None:
        self.acknowledged.append((mid, reason))

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        self.received.append(bytes(message.payload))


def open_session(mqtt: Mqtt, client_id: str, will: tuple[str, bytes] | None, retains: bool = True) -> Session:
    """Asks for less each time that it is refused. MQTT 5 comes first: only it can say that a message was refused."""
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
    """Raises `error` unless that may help. Under MQTT 3.1.1, Mosquitto blames the client id for a long keep-alive."""
    if "identifier" not in error.reason or mqtt.keepalive_seconds <= _LEAST_KEEPALIVE_SECONDS:
        raise error
    return replace(mqtt, keepalive_seconds=max(mqtt.keepalive_seconds // 2, _LEAST_KEEPALIVE_SECONDS))
