"""Central's connection to the broker. paho's callbacks only take notes."""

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
_BATCH_MESSAGES, _BATCH_BYTES, _BATCH_SECONDS = 1000, 16 << 20, 1.0
_LULL_SECONDS = 0.02
_MAX_UNSENT = 20_000  # receipts past it are dropped; they come again
_SESSION_SECONDS = 7 * 86_400
_LIVE = "n2o/+/live"
_DISPENSABLE = ("n2o/+/part", f"{BOOKMARK_ROOT}/+/+")  # older access rules may not allow them


class Subscriber:
    """The session persists, so the broker queues while central is away. Raises LinkError.

    To its callers every topic begins with `n2o`, whatever `topic_prefix` makes of that at the broker.
    """

    def __init__(self, mqtt: Mqtt) -> None:
        self.retains = True
        self.retained_unanswered: set[int] = set()
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        prefix = mqtt.topic_prefix
        # No gateway's id begins with "_", so bookmarks can lie under the one prefix that a broker allows.
        self._roots = (
            {} if prefix == "n2o" else {f"{BOOKMARK_ROOT}/": f"{prefix}/_central/", "n2o/": f"{prefix}/"}
        )
        while True:
            try:
                self._open(mqtt)
                break
            except LinkError as error:
                mqtt = with_shorter_keepalive(mqtt, error)

    def _open(self, mqtt: Mqtt) -> None:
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
        """One batch, which grows while the caller `is_busy`. What does not fit waits at the broker."""
        try:
            self._pump(0 if self._inbox else _LULL_SECONDS if is_busy() else wait_seconds)
            began = heard = time.monotonic()
            while 0 < (count := len(self._inbox)) < _BATCH_MESSAGES and self._inbox_bytes < _BATCH_BYTES:
                self._pump(_LULL_SECONDS)
                now = time.monotonic()
                heard = now if len(self._inbox) > count else heard
                if (now - heard >= _LULL_SECONDS and not is_busy()) or now - began >= _BATCH_SECONDS:
                    break
        except LinkError:
            if not self._inbox:  # else the next call meets the same fault
                raise
        messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
        return messages

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        mid = self._client.publish(self._at_broker(topic), payload, qos=1, retain=retain).mid
        if retain:
            self.retained_unanswered.add(mid)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.disconnect()
            if stream := self._client.socket():
                stream.close()

    def _at_broker(self, topic: str) -> str:
        renamed = (
            theirs + topic[len(ours) :] for ours, theirs in self._roots.items() if topic.startswith(ours)
        )
        return next(renamed, topic)

    def _connect(self, mqtt: Mqtt) -> None:
        # Central needs nothing of MQTT 5, so "auto" is the version that every broker speaks.
        version_5 = mqtt.protocol == "5"
        client = self._client = make_client(
            mqtt, mqtt.client_id or "n2ogw-central", version_5, persistent=True
        )
        client.max_queued_messages = _MAX_UNSENT
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_publish = self._on_message, self._on_publish
        self._handshake = Handshake(client)
        options: dict[str, Any] = {}
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_SECONDS
            properties.MaximumPacketSize = 2 * MAX_RAW_MESSAGE_BYTES
            options = {"clean_start": False, "properties": properties}
        client.connect(mqtt.host, mqtt.tcp_port, mqtt.keepalive_seconds, **options)

    def _pump(self, wait_seconds: float) -> None:
        failed = self._client.loop(wait_seconds)
        if self._refusal:
            raise self._refusal
        if failed:
            lost = "the connection was lost; check the broker, and that no other collector has our client id"
            raise LinkError(explain_error(self._handshake.fault) if self._handshake.fault else lost)

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = LinkError(explain_refusal(str(reason)), reason=str(reason))
        else:
            self._handshake.finish()
            self._client.keep_to(properties)
            self.retains = bool(getattr(properties, "RetainAvailable", True))
            self._client.subscribe(
                [(self._at_broker(topic), int(topic != _LIVE)) for topic in (*SUBSCRIPTIONS, _LIVE)]
            )

    def _on_subscribe(
        self, client: Any, data: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        self._subscribed = True
        for topic, reason in zip(SUBSCRIPTIONS, reasons, strict=False):
            if reason.is_failure and topic not in _DISPENSABLE:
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
        for ours, theirs in self._roots.items():
            if topic.startswith(theirs):
                topic = ours + topic[len(theirs) :]
                break
        self._inbox.append((topic, bytes(message.payload)))
        self._inbox_bytes += len(message.payload)
