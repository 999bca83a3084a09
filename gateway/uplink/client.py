"""Makes a paho client from the settings, and names what went wrong with a connection."""

import socket
import ssl
from pathlib import Path
from typing import Any

from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from config.mqtt import Mqtt
from gateway.uplink.paho_client import MQTT_LOG_ERR, PahoClient

_CERTIFICATE_FAULTS = {
    9: "the broker's certificate is not valid yet; check this machine's clock",
    10: "the broker's certificate has expired; renew it, or check this machine's clock",
    62: "the broker's certificate is for another host name; use that name as host",
    64: "the broker's certificate is for another address; use its host name as host",
}
_UNKNOWN_ISSUER_CODES = (2, 7, 18, 19, 20, 21)
_CONNECTION_FAULTS = {
    "websocket handshake": "the broker's port does not speak WebSockets; check port, websocket_path and tls",
    "certificate expired": "our client certificate has expired; renew cert_file",
    "unknown ca": "the broker does not trust our client certificate's CA; check cert_file",
    "certificate required": "the broker requires a client certificate; set cert_file and key_file",
    "wrong version number": "the broker's port does not speak TLS; check the port",
}


class SetupError(Exception):
    """A file that the settings name cannot be used."""


class Handshake:
    """Notes why a connection fails before the broker accepts it, which paho does not raise."""

    def __init__(self, client: PahoClient) -> None:
        self._client, self._logged, self._tls_alert = client, "", ""
        client.on_log, client.on_socket_close = self._on_log, self._on_socket_close

    @property
    def fault(self) -> str:
        return self._tls_alert or self._logged

    def finish(self) -> None:
        self._client.on_log = self._client.on_socket_close = None

    def _on_log(self, client: Any, data: Any, level: int, text: str) -> None:
        if level == MQTT_LOG_ERR:
            self._logged = text

    def _on_socket_close(self, client: Any, data: Any, stream: Any) -> None:
        """TLS 1.3 refuses our certificate after the handshake, so a write may fail with the reason unread."""
        try:
            stream.recv(1)
        except OSError as error:
            if "ALERT" in str(error):
                self._tls_alert = str(error)


def make_client(mqtt: Mqtt, client_id: str, version_5: bool, persistent: bool = False) -> PahoClient:
    """Reads the files anew each time, so a renewed certificate or password needs no restart."""
    client = PahoClient(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if version_5 else not persistent,
        protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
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
                # Python 3.13 would refuse a CA that states no key usage, as one made by mosquitto-tls(7).
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if mqtt.cert_file:
                context.load_cert_chain(mqtt.cert_file, mqtt.key_file, password=b"")
        except ssl.SSLError as error:
            advice = "they must be PEM files, and the key unencrypted and the certificate's own"
            raise SetupError(
                f"ca_file, cert_file or key_file is unusable ({error.reason}); {advice}"
            ) from None
        client.tls_set_context(context)
    return client


def explain_error(error: BaseException | str) -> str:
    """For an exception while connecting, or the text of paho's log of one."""
    if isinstance(error, SetupError):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _UNKNOWN_ISSUER_CODES:
            return f"the broker's certificate is not signed by our CA ({error.verify_message}); check ca_file"
        unfit = f"the broker's certificate or its CA's is unfit ({error.verify_message}); have it made anew"
        return _CERTIFICATE_FAULTS.get(error.verify_code, unfit)
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the broker's name is not known; check host and the network"
    text = str(error).lower().replace("_", " ")
    known = next((meaning for alert, meaning in _CONNECTION_FAULTS.items() if alert in text), None)
    why = getattr(error, "strerror", None) or error
    return (
        known
        or f"the broker is unreachable ({why}); check the network, host, port, transport and TLS settings"
    )


def explain_refusal(reason: str) -> str:
    if reason.lower() in ("bad user name or password", "not authorized"):
        return f"the broker refused the password or user ({reason}); check username and password_file"
    if reason.lower() == "qos not supported":
        return "the broker allows only QoS 0, and records need QoS 1; raise its max_qos"
    return f"the broker refused the connection ({reason}); look at its log"


def _read_password(path: Path) -> str:
    data = path.read_bytes()[:4096]
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return data.decode(encoding).rstrip("\r\n")
    except UnicodeDecodeError:
        raise SetupError(f"password_file {path} is not UTF-8 text; save it as UTF-8") from None
