"""Central's connection to the broker. paho's callbacks only take notes."""

import contextlib
import socket
import time
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from buffer.records import MAX_RAW_MESSAGE_BYTES
from central.collecting.collector import Message
from central.collecting.messages import SUBSCRIPTIONS
from config.mqtt import Mqtt
from gateway.uplink.client import Handshake, SetupError, explain_error, explain_refusal, make_client
from gateway.uplink.session import LinkError

_ANSWER_SECONDS = 10.0
_BATCH_MESSAGES, _BATCH_BYTES, _BATCH_SECONDS = 1000, 16 << 20, 1.0
_LULL_SECONDS = 0.02
_MAX_UNSENT = 20_000  # receipts past it are dropped; they come again
_SESSION_SECONDS = 7 * 86_400


class Subscriber:
    """The session persists, so the broker queues while central is away. Raises LinkError."""

    def __init__(self, mqtt: Mqtt) -> None:
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        self._refusal: str | None = None
        self._subscribed = False
        try:
            self._connect(mqtt)
        except (OSError, SetupError, UnicodeError) as error:
            raise LinkError(explain_error(error)) from None
        try:
            deadline = time.monotonic() + _ANSWER_SECONDS
            # A broker may send its whole queue before it answers the subscription.
            while not (self._subscribed or self._inbox):
                self._pump(0.2)
                if time.monotonic() > deadline:
                    raise LinkError(explain_error("it does not answer as an MQTT broker"))
        except LinkError:
            self.close()
            raise

    def gather(self, wait_seconds: float) -> list[Message]:
        """One batch. Nothing is read while it is stored, so a backlog waits at the broker, not in memory."""
        try:
            self._pump(0 if self._inbox else wait_seconds)
            began = heard = time.monotonic()
            while 0 < (count := len(self._inbox)) < _BATCH_MESSAGES and self._inbox_bytes < _BATCH_BYTES:
                self._pump(_LULL_SECONDS)
                now = time.monotonic()
                heard = now if len(self._inbox) > count else heard
                if now - heard >= _LULL_SECONDS or now - began >= _BATCH_SECONDS:
                    break
        except LinkError:
            if not self._inbox:  # else the next call meets the same fault
                raise
        messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
        return messages

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._client.publish(topic, payload, qos=1, retain=retain)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.disconnect()
            if stream := self._client.socket():
                stream.close()

    def _connect(self, mqtt: Mqtt) -> None:
        # Central needs nothing of MQTT 5, so "auto" is the version that every broker speaks.
        version_5 = mqtt.protocol == "5"
        client = self._client = make_client(
            mqtt, mqtt.client_id or "n2ogw-central", version_5, persistent=True
        )
        client.max_queued_messages = _MAX_UNSENT
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        self._handshake = Handshake(client)
        options: dict[str, Any] = {}
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_SECONDS
            properties.MaximumPacketSize = 2 * MAX_RAW_MESSAGE_BYTES
            options = {"clean_start": False, "properties": properties}
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, **options)
        if isinstance(stream := client.socket(), socket.socket):
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _pump(self, wait_seconds: float) -> None:
        failed = self._client.loop(wait_seconds)
        if self._refusal:
            raise LinkError(self._refusal)
        if failed:
            lost = "the connection was lost; check the broker, and that no other collector has our client id"
            raise LinkError(explain_error(self._handshake.fault) if self._handshake.fault else lost)

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = explain_refusal(str(reason))
        else:
            self._handshake.finish()
            self._client.subscribe([(topic, 1) for topic in SUBSCRIPTIONS])

    def _on_subscribe(
        self, client: Any, data: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        self._subscribed = True
        for topic, reason in zip(SUBSCRIPTIONS, reasons, strict=False):
            if reason.is_failure and topic.startswith("n2o/"):  # central can do without its bookmarks
                self._refusal = f"the broker refused our subscription to {topic}; check its access rules"

    def _on_message(self, client: Any, data: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "(not UTF-8)"
        self._inbox.append((topic, bytes(message.payload)))
        self._inbox_bytes += len(message.payload)
