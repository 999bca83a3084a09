"""The checks of `n2ogw doctor` for the MQTT broker and the TLS certificates."""

import contextlib
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from config.mqtt import Mqtt
from config.text import counted
from gateway.uplink.certificates import RENEW_DAYS, file_expiry_seconds
from gateway.uplink.link import ClientIdentity, describe_broker_limits
from gateway.uplink.session import LinkError, open_session
from tools.doctor.result import CheckResult

_ACKNOWLEDGEMENT_TIMEOUT_SECONDS = 10.0


def examine_broker(mqtt: Mqtt, gateway: str, status: dict[str, Any] | None) -> Iterator[CheckResult]:
    """Check the certificates, and whether the broker accepts the gateway with the id `gateway`.

    `status` is the daemon's status, or None if it is not running. While it runs, no second connection is
    made, because the broker might then drop the daemon's.
    """
    yield from _examine_credential_files(mqtt)
    if status is None:
        yield _connect_as_daemon(mqtt, ClientIdentity.of(mqtt, gateway))
        return
    uplink = status.get("uplink") or {}
    faults = [problem for problem in status["problems"] if problem["key"].startswith("uplink.")]
    for problem in faults:
        if problem["key"] == "uplink.broker":
            yield CheckResult("broker", "failed", problem["text"])
        else:
            yield CheckResult("broker", "warning", problem["text"])
    if uplink.get("connected") and not any(problem["key"] == "uplink.broker" for problem in faults):
        yield _accepted(mqtt, uplink.get("terms", []))
    elif not faults:
        yield CheckResult(
            "broker", "warning", "the running gateway does not use these settings yet; run `n2ogw reload`"
        )


def _connect_as_daemon(mqtt: Mqtt, identity: ClientIdentity) -> CheckResult:
    """Connect with the daemon's client id and last will, and publish the status "offline".

    That status is true, since the daemon is not running, and publishing it tests the broker's access rules.
    """
    topic, offline = identity.will
    try:
        with contextlib.closing(open_session(mqtt, identity.client_id, identity.will)) as session:
            session.publish(topic, offline, qos=1, retain=True)
            deadline = time.monotonic() + _ACKNOWLEDGEMENT_TIMEOUT_SECONDS
            while not session.acknowledged and time.monotonic() < deadline:
                session.pump(0.5)
            session.close(politely=True)
    except LinkError as error:
        return CheckResult("broker", "failed", str(error))
    if not session.acknowledged or session.acknowledged[0][1].is_failure:
        why = session.acknowledged[0][1] if session.acknowledged else "no answer"
        return CheckResult(
            "broker",
            "failed",
            f"the broker refused {topic} ({why}); check its access rules, and topic_prefix",
        )
    return _accepted(mqtt, describe_broker_limits(mqtt, session, session.max_packet_bytes))


def _accepted(mqtt: Mqtt, terms: list[str]) -> CheckResult:
    """Return the result for a working connection. `terms` describe the broker's limits and features."""
    transport = "over TLS" if mqtt.uses_tls else "without TLS"
    if mqtt.transport == "websockets":
        transport += ", by WebSockets"
    text = f"{mqtt.host}:{mqtt.tcp_port} accepts us {transport}"
    return CheckResult("broker", "ok", "; ".join([text, *terms]))


def _examine_credential_files(mqtt: Mqtt) -> Iterator[CheckResult]:
    """Check when the certificates expire, and that the key and the password are not readable by everyone."""
    for setting in ("ca_file", "cert_file"):
        if path := getattr(mqtt, setting):
            yield _examine_certificate(setting, path)
    for setting in ("key_file", "password_file"):
        path = getattr(mqtt, setting)
        if path and os.access(path, os.R_OK) and Path(path).stat().st_mode & 0o004:
            yield CheckResult(setting, "warning", f"every user can read {path}; run: chmod o-r {path}")


def _examine_certificate(setting: str, path: str) -> CheckResult:
    try:
        expiry = datetime.fromtimestamp(file_expiry_seconds(Path(path), setting == "ca_file"), UTC)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or "it holds no PEM certificate"
        return CheckResult(setting, "failed", f"{path} cannot be read ({why}); check path and owner")
    days_left = (expiry - datetime.now(UTC)).days
    if days_left < 0:
        return CheckResult(setting, "failed", f"{path} has expired ({expiry:%Y-%m-%d}); renew it")
    if days_left < RENEW_DAYS:
        text = f"{path} expires in {counted(days_left, 'day')} ({expiry:%Y-%m-%d}); renew it"
        return CheckResult(setting, "warning", text)
    return CheckResult(setting, "ok", f"valid until {expiry:%Y-%m-%d}")
