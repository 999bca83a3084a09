"""The doctor's checks of the broker and of the certificates for it."""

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
from gateway.uplink.link import ClientIdentity, describe_terms
from gateway.uplink.session import LinkError, open_session
from tools.doctor.result import CheckResult

_ANSWER_SECONDS = 10.0


def examine_broker(mqtt: Mqtt, gateway: str, status: dict[str, Any] | None) -> Iterator[CheckResult]:
    """`status` is the daemon's, if it runs. A broker may take any second connection for the daemon's, and drop that."""
    yield from _certificates(mqtt)
    if status is None:
        yield _connect_as_daemon(mqtt, ClientIdentity.of(mqtt, gateway))
        return
    uplink = status.get("uplink") or {}
    faults = [problem for problem in status["problems"] if problem["key"].startswith("uplink.")]
    for problem in faults:
        yield CheckResult(
            "broker", "failed" if problem["key"] == "uplink.broker" else "warning", problem["text"]
        )
    if uplink.get("connected") and not any(problem["key"] == "uplink.broker" for problem in faults):
        yield _accepted(mqtt, uplink.get("terms", []))
    elif not faults:
        yield CheckResult(
            "broker", "warning", "the running gateway does not use these settings yet; run `n2ogw reload`"
        )


def _connect_as_daemon(mqtt: Mqtt, identity: ClientIdentity) -> CheckResult:
    """With its id and last will. The status that it then sends, offline, is true, and tries the access rules."""
    topic, offline = identity.will
    try:
        with contextlib.closing(open_session(mqtt, identity.client_id, identity.will)) as session:
            session.publish(topic, offline, qos=1, retain=True)
            deadline = time.monotonic() + _ANSWER_SECONDS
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
    return _accepted(mqtt, describe_terms(mqtt, session, session.max_packet_bytes))


def _accepted(mqtt: Mqtt, terms: list[str]) -> CheckResult:
    way = (
        f"{'over' if mqtt.uses_tls else 'without'} TLS{', by WebSockets' * (mqtt.transport == 'websockets')}"
    )
    return CheckResult("broker", "ok", "; ".join([f"{mqtt.host}:{mqtt.tcp_port} accepts us {way}", *terms]))


def _certificates(mqtt: Mqtt) -> Iterator[CheckResult]:
    for key in ("ca_file", "cert_file"):
        if path := getattr(mqtt, key):
            try:
                end = datetime.fromtimestamp(file_expiry_seconds(Path(path), key == "ca_file"), UTC)
            except (OSError, ValueError) as error:
                why = getattr(error, "strerror", None) or "it holds no PEM certificate"
                yield CheckResult(key, "failed", f"{path} cannot be read ({why}); check path and owner")
                continue
            days = (end - datetime.now(UTC)).days
            if days < RENEW_DAYS:
                state = "has expired" if days < 0 else f"expires in {counted(days, 'day')}"
                yield CheckResult(
                    key, "failed" if days < 0 else "warning", f"{path} {state} ({end:%Y-%m-%d}); renew it"
                )
            else:
                yield CheckResult(key, "ok", f"valid until {end:%Y-%m-%d}")
    for key in ("key_file", "password_file"):
        if (path := getattr(mqtt, key)) and os.access(path, os.R_OK) and Path(path).stat().st_mode & 0o004:
            yield CheckResult(key, "warning", f"every user can read {path}; run: chmod o-r {path}")
