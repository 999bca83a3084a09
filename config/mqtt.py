"""The settings for the connection to the MQTT broker, which both the gateway and central use."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from config.value_types import Duration, Mistakes, Seconds, Text

SMALLEST_PACKET_BYTES = 512


class Mqtt(Struct, frozen=True, kw_only=True):
    """The `[mqtt]` table. docs/reference/mqtt.md explains each key."""

    host: Text
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    live_seconds: Seconds = 10.0  # interval between live values; 0 turns them off
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    plaintext: bool = False  # allow a connection to another host without TLS
    tls: bool = False
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    username: Text | None = None
    password_file: Text | None = None
    client_id: Text | None = None
    raw: bool = True  # send each period's raw block as well as its record
    keepalive_seconds: Annotated[int, Meta(ge=1, le=3600)] = 60
    window: Annotated[int, Meta(ge=1, le=500)] = 100  # most messages in flight at one time
    resend_after_seconds: Duration = 10.0  # how long receipts must show a gap before records are resent
    topic_prefix: Text = "n2o"
    transport: Literal["tcp", "websockets"] = "tcp"
    websocket_path: Text = "/mqtt"
    max_packet_bytes: Annotated[int, Meta(ge=SMALLEST_PACKET_BYTES)] | None = None

    @property
    def uses_tls(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file)

    @property
    def tcp_port(self) -> int:
        """The configured port, or else the standard port for the transport, with or without TLS."""
        if self.port:
            return self.port
        if self.transport == "websockets":
            return 443 if self.uses_tls else 80
        return 8883 if self.uses_tls else 1883

    def topic(self, gateway: str, kind: str) -> str:
        """Return the topic for one kind of message from a gateway, such as "n2o/plant1/hourly"."""
        return f"{self.topic_prefix}/{gateway}/{kind}"


def mqtt_mistakes(mqtt: Mqtt) -> Mistakes:
    """Yield a message for each mistake in the `[mqtt]` table."""
    loopback = re.fullmatch(r"localhost|::1|127(\.\d{1,3}){3}", mqtt.host)
    if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*", mqtt.host):
        yield f'host "{mqtt.host}" is not a host name or address; give the port in "port", and no scheme'
    elif not (loopback or mqtt.uses_tls or mqtt.plaintext):
        yield f'"{mqtt.host}" needs TLS; set ca_file or tls = true, or else plaintext = true'
    if mqtt.uses_tls and mqtt.plaintext:
        yield "plaintext = true contradicts the TLS settings; remove one"
    if mqtt.key_file and not mqtt.cert_file:
        yield "key_file needs cert_file"
    if mqtt.password_file and not mqtt.username:
        yield "password_file needs username"
    prefix = mqtt.topic_prefix
    has_topic_form = re.fullmatch(r"(?!\$)[^+#]{0,127}[^+#/]", prefix)
    if not has_topic_form or not prefix.isprintable() or prefix != prefix.strip():
        yield (
            f'topic_prefix {prefix!r} cannot begin a topic; write it like "site/emissions": up to 128 '
            "characters, with no + or #, no $ at the start and no / at the end"
        )
    if not re.fullmatch(r"/[!-~]*", mqtt.websocket_path):
        yield 'websocket_path must begin with / and hold no spaces, like "/mqtt"'
