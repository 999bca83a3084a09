"""Makes a paho client from the settings, and names what went wrong with a connection."""

import socket
import ssl
from pathlib import Path
from typing import Any

from paho.mqtt.client import MQTT_LOG_ERR, Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from config.mqtt import Mqtt

_CERTIFICATE_FAULTS = {
    9: "the broker's certificate is not valid yet; check this machine's clock",
    10: "the broker's certificate has expired; renew it, or check this machine's clock",
    62: "the broker's certificate is for another host name; use that name as host",
    64: "the broker's certificate is for another address; use its host name as host",
}
_TLS_ALERTS = {
    "certificate expired": "our client certificate has expired; renew cert_file",
    "unknown ca": "the broker does not trust our client certificate's CA; check cert_file",
    "certificate required": "the broker requires a client certificate; set cert_file and key_file",
    "wrong version number": "the broker's port does not speak TLS; check the port",
}


class SetupError(Exception):
    """A file that the settings name cannot be used."""


class Handshake:
    """Notes why a connection fails before the broker accepts it, which paho does not raise."""

    def __init__(self, client: Client) -> None:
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


def make_client(mqtt: Mqtt, client_id: str, version_5: bool, persistent: bool = False) -> Client:
    """Reads the files anew each time, so a renewed certificate or password needs no restart."""
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if version_5 else not persistent,
        protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
        reconnect_on_failure=False,
    )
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
        wrong_ca = f"the broker's certificate is not signed by our CA ({error.verify_message}); check ca_file"
        return _CERTIFICATE_FAULTS.get(error.verify_code, wrong_ca)
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the broker's name is not known; check host and the network"
    text = str(error).lower().replace("_", " ")
    known = next((meaning for alert, meaning in _TLS_ALERTS.items() if alert in text), None)
    why = getattr(error, "strerror", None) or error
    return known or f"the broker is unreachable ({why}); check the network, host, port and TLS settings"


def explain_refusal(reason: str) -> str:
    if reason.lower() in ("bad user name or password", "not authorized"):
        return f"the broker refused the password or user ({reason}); check username and password_file"
    return f"the broker refused the connection ({reason}); look at its log"


def _read_password(path: Path) -> str:
    data = path.read_bytes()[:4096]
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return data.decode(encoding).rstrip("\r\n")
    except UnicodeDecodeError:
        raise SetupError(f"password_file {path} is not UTF-8 text; save it as UTF-8") from None
