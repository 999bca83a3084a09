"""Creates a paho MQTT client from the settings, and explains connection errors to the user."""

import socket
import ssl
from pathlib import Path
from typing import Any

from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from config.mqtt import Mqtt
from gateway.uplink.paho_client import MQTT_LOG_ERR, PahoClient

# The numbers are OpenSSL's codes for a failed verification of a certificate.
_CERTIFICATE_FAULTS = {
    9: "the broker's certificate is not valid yet; check this machine's clock",
    10: "the broker's certificate has expired; renew it, or check this machine's clock",
    62: "the broker's certificate is for another host name; use that name as host",
    64: "the broker's certificate is for another address; use its host name as host",
}
_UNKNOWN_ISSUER_CODES = (2, 7, 18, 19, 20, 21)
# Each key is a piece of an error's text, in lower case.
_CONNECTION_FAULTS = {
    "websocket handshake": "the broker's port does not speak WebSockets; check port, websocket_path and tls",
    "certificate expired": "our client certificate has expired; renew cert_file",
    "unknown ca": "the broker does not trust our client certificate's CA; check cert_file",
    "certificate required": "the broker requires a client certificate; set cert_file and key_file",
    "wrong version number": "the broker's port does not speak TLS; check the port",
}


class SetupError(Exception):
    """A certificate, key or password file named in the settings cannot be used."""


class Handshake:
    """Records why a connection fails before the broker has accepted it, because paho raises no error then."""

    def __init__(self, client: PahoClient) -> None:
        self._client = client
        self._logged_error = ""
        self._tls_alert = ""
        client.on_log = self._on_log
        client.on_socket_close = self._on_socket_close

    @property
    def fault(self) -> str:
        """The text of the error that ended the handshake; empty if none was seen."""
        return self._tls_alert or self._logged_error

    def finish(self) -> None:
        """Stop recording errors, once the broker has accepted the connection."""
        self._client.on_log = self._client.on_socket_close = None

    def _on_log(self, client: Any, data: Any, level: int, text: str) -> None:
        if level == MQTT_LOG_ERR:
            self._logged_error = text

    def _on_socket_close(self, client: Any, data: Any, stream: Any) -> None:
        """Read a TLS alert that is still waiting on the socket.

        TLS 1.3 refuses a client certificate after the handshake, so a write may fail before the reason is
        read.
        """
        try:
            stream.recv(1)
        except OSError as error:
            if "ALERT" in str(error):
                self._tls_alert = str(error)


def make_client(mqtt: Mqtt, client_id: str, version_5: bool, persistent: bool = False) -> PahoClient:
    """Return a client that is not connected yet. Raise SetupError if a file cannot be used.

    The files are read on each call, so a renewed certificate or password needs no restart. `persistent` asks
    an MQTT 3.1.1 broker to keep the session; under MQTT 5 the caller asks for that when it connects.
    """
    if version_5:
        protocol, clean_session = MQTTProtocolVersion.MQTTv5, None
    else:
        protocol, clean_session = MQTTProtocolVersion.MQTTv311, not persistent
    client = PahoClient(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=clean_session,
        protocol=protocol,
        transport=mqtt.transport,
        reconnect_on_failure=False,
    )
    client.ws_set_options(mqtt.websocket_path)
    for key in ("ca_file", "cert_file", "key_file", "password_file"):
        try:
            if path := getattr(mqtt, key):
                Path(path).open("rb").close()
        except OSError as error:
            raise SetupError(
                f"{key} {path} cannot be read ({error.strerror}); check path and owner"
            ) from None
    if mqtt.username:
        client.username_pw_set(mqtt.username, mqtt.password_file and _read_password(Path(mqtt.password_file)))
    if mqtt.uses_tls:
        try:
            context = ssl.create_default_context(cafile=mqtt.ca_file)
            if mqtt.ca_file:
                # Python 3.13 would refuse a CA that states no key usage, such as mosquitto-tls(7) makes.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if mqtt.cert_file:
                context.load_cert_chain(mqtt.cert_file, mqtt.key_file, password=b"")
        except ssl.SSLError as error:
            advice = "they must be PEM files, and the key must be unencrypted and belong to the certificate"
            raise SetupError(
                f"ca_file, cert_file or key_file is unusable ({error.reason}); {advice}"
            ) from None
        client.tls_set_context(context)
    return client


def explain_error(error: BaseException | str) -> str:
    """Return a message with advice for an exception while connecting, or for paho's log text of one."""
    if isinstance(error, SetupError):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _UNKNOWN_ISSUER_CODES:
            return f"the broker's certificate is not signed by our CA ({error.verify_message}); check ca_file"
        fallback = f"the certificate of the broker or its CA is invalid ({error.verify_message}); replace it"
        return _CERTIFICATE_FAULTS.get(error.verify_code, fallback)
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the broker's name is not known; check host and the network"
    text = str(error).lower().replace("_", " ")
    for alert, explanation in _CONNECTION_FAULTS.items():
        if alert in text:
            return explanation
    reason = getattr(error, "strerror", None) or error
    return f"the broker is unreachable ({reason}); check the network, host, port, transport and TLS settings"


def explain_refusal(reason: str) -> str:
    """Return a message with advice for the reason that the broker gave for refusing a connection."""
    if reason.lower() in ("bad user name or password", "not authorized"):
        return f"the broker refused the password or user ({reason}); check username and password_file"
    if reason.lower() == "qos not supported":
        return "the broker allows only QoS 0, and records need QoS 1; raise its max_qos"
    return f"the broker refused the connection ({reason}); look at its log"


def _read_password(path: Path) -> str:
    """Return the password in a file, which may be UTF-8 or, as some Windows tools write it, UTF-16."""
    data = path.read_bytes()[:4096]
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return data.decode(encoding).rstrip("\r\n")
    except UnicodeDecodeError:
        raise SetupError(f"password_file {path} is not UTF-8 text; save it as UTF-8") from None
