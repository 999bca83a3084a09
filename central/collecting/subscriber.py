"""Central's MQTT connection to the broker, which delivers the gateways' messages in batches.

The paho client runs in the caller's thread. Its callbacks only queue messages and note errors, and `_pump`
raises those errors afterwards.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from buffer.records import MAX_RAW_MESSAGE_BYTES
from central.collecting.collector import Message
from central.collecting.messages import BOOKMARK_ROOT, SUBSCRIPTIONS
from config.mqtt import Mqtt
from gateway.uplink.client import Handshake, SetupError, explain_error, explain_refusal, make_client
from gateway.uplink.session import LinkError, with_shorter_keepalive

_ANSWER_SECONDS = 10.0
_BATCH_MESSAGES = 1000
_BATCH_BYTES = 16 << 20
_BATCH_SECONDS = 1.0
_QUIET_SECONDS = 0.02  # a pause of this length between messages ends a batch
_MAX_UNSENT = 20_000  # further receipts are dropped, which is harmless because they are repeated
_SESSION_SECONDS = 7 * 86_400
_LIVE_TOPIC = "n2o/+/live"
_OPTIONAL_TOPICS = ("n2o/+/part", f"{BOOKMARK_ROOT}/+/+")  # older access rules may not allow them


class Subscriber:
    """A connection to the broker. Creating it connects and subscribes. A failure raises `LinkError`.

    The MQTT session is persistent, so the broker queues messages while central is offline. Callers always use
    the default topic prefix, `n2o`. This class translates to and from the configured `topic_prefix`.
    """

    def __init__(self, mqtt: Mqtt) -> None:
        self.retains = True  # False if the broker announces that it does not support retained messages
        self.retained_unanswered: set[int] = set()  # the ids of retained messages not yet acknowledged
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        prefix = mqtt.topic_prefix
        self._broker_prefixes: dict[str, str] = {}  # internal prefix -> prefix at the broker
        if prefix != "n2o":
            # The broker may allow only this prefix, so bookmarks go under it. No gateway id begins with "_".
            self._broker_prefixes = {f"{BOOKMARK_ROOT}/": f"{prefix}/_central/", "n2o/": f"{prefix}/"}
        while True:
            try:
                self._open(mqtt)
                break
            except LinkError as error:
                mqtt = with_shorter_keepalive(mqtt, error)  # raises the error again if that cannot help

    def _open(self, mqtt: Mqtt) -> None:
        """Connect, and wait until the broker confirms the subscription or delivers a message."""
        self._refusal: LinkError | None = None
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

    def gather(self, wait_seconds: float, is_busy: Callable[[], bool] = bool) -> list[Message]:
        """Return the next batch of messages. Wait up to `wait_seconds` for the first one.

        The batch ends at a pause in the messages, unless `is_busy()` says that the caller cannot take it yet.
        (The default, `bool`, always returns False.) It also ends at its limits of size and time, and further
        messages wait at the broker.
        """
        try:
            if self._inbox:
                self._pump(0)
            elif is_busy():
                self._pump(_QUIET_SECONDS)
            else:
                self._pump(wait_seconds)
            began = last_message_at = time.monotonic()
            count = len(self._inbox)
            while 0 < count < _BATCH_MESSAGES and self._inbox_bytes < _BATCH_BYTES:
                self._pump(_QUIET_SECONDS)
                now = time.monotonic()
                if len(self._inbox) > count:
                    count = len(self._inbox)
                    last_message_at = now
                if (
                    now - last_message_at >= _QUIET_SECONDS and not is_busy()
                ) or now - began >= _BATCH_SECONDS:
                    break
        except LinkError:
            if not self._inbox:  # otherwise deliver the messages first; the next call raises the error
                raise
        messages = self._inbox
        self._inbox = []
        self._inbox_bytes = 0
        return messages

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Publish a message at QoS 1, without waiting for the broker's acknowledgement."""
        message_id = self._client.publish(self._at_broker(topic), payload, qos=1, retain=retain).mid
        if retain:
            self.retained_unanswered.add(message_id)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.disconnect()
            if stream := self._client.socket():
                stream.close()

    def _at_broker(self, topic: str) -> str:
        """Translate an internal topic to the topic used at the broker."""
        for internal_prefix, broker_prefix in self._broker_prefixes.items():
            if topic.startswith(internal_prefix):
                return broker_prefix + topic[len(internal_prefix) :]
        return topic

    def _connect(self, mqtt: Mqtt) -> None:
        # Central needs nothing of MQTT 5, so "auto" means 3.1.1, which every broker supports.
        version_5 = mqtt.protocol == "5"
        client = self._client = make_client(
            mqtt, mqtt.client_id or "n2ogw-central", version_5, persistent=True
        )
        client.max_queued_messages = _MAX_UNSENT
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        self._handshake = Handshake(client)
        options: dict[str, Any] = {}
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_SECONDS
            properties.MaximumPacketSize = 2 * MAX_RAW_MESSAGE_BYTES
            options = {"clean_start": False, "properties": properties}
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, **options)

    def _pump(self, wait_seconds: float) -> None:
        """Run paho's network loop once. Raise `LinkError` if the broker refused or the connection failed."""
        failed = self._client.loop(wait_seconds)
        if self._refusal:
            raise self._refusal
        if not failed:
            return
        if self._handshake.fault:
            raise LinkError(explain_error(self._handshake.fault))
        raise LinkError(
            "the connection was lost; check the broker, and that no other collector has our client id"
        )

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = LinkError(explain_refusal(str(reason)), reason=str(reason))
        else:
            self._handshake.finish()
            self._client.adopt_broker_keepalive(properties)
            self.retains = bool(getattr(properties, "RetainAvailable", True))
            topics_and_qos = [(self._at_broker(topic), 1) for topic in SUBSCRIPTIONS]
            topics_and_qos.append((self._at_broker(_LIVE_TOPIC), 0))
            self._client.subscribe(topics_and_qos)

    def _on_subscribe(
        self, client: Any, data: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        self._subscribed = True
        for topic, reason in zip(SUBSCRIPTIONS, reasons, strict=False):
            if reason.is_failure and topic not in _OPTIONAL_TOPICS:
                advice = "check its access rules, and topic_prefix"
                self._refusal = LinkError(
                    f"the broker refused our subscription to {self._at_broker(topic)}; {advice}"
                )

    def _on_publish(self, client: Any, data: Any, mid: int, reason: ReasonCode, properties: Any) -> None:
        self.retained_unanswered.discard(mid)

    def _on_message(self, client: Any, data: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "(not UTF-8)"
        for internal_prefix, broker_prefix in self._broker_prefixes.items():
            if topic.startswith(broker_prefix):
                topic = internal_prefix + topic[len(broker_prefix) :]
                break
        self._inbox.append((topic, bytes(message.payload)))
        self._inbox_bytes += len(message.payload)
