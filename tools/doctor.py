"""Examines everything that the gateway depends on, whether or not it is running."""

import contextlib
import math
import os
import re
import sqlite3
import ssl
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from buffer.files import FolderLock
from buffer.salvage import salvage
from buffer.store import DamageError
from config.errors import InputError
from config.mqtt import Mqtt
from config.site import Site
from config.words import counted
from drivers.modbus.plan import plan_requests
from drivers.modbus.protocol import BusError
from gateway.control.socket import NotRunningError, ask
from gateway.sampling.settings_check import site_warnings
from gateway.uplink.session import LinkError, open_session
from tools.bus_access import read_registers
from tools.doctor_machine import (
    examine_clock,
    examine_disk,
    examine_gpio,
    examine_service,
    examine_system,
    read_buffer,
)
from tools.doctor_result import Result

_RENEW_DAYS = 30
_READING_SECONDS = 20.0


def examine(site: Site, may_salvage: bool = False) -> Iterator[Result]:
    yield from [Result("settings", "warning", text) for text in site_warnings(site)] or [
        Result("settings", "ok", "sound")
    ]
    try:
        ask(site, "status")
        running = True
        yield Result("gateway", "ok", "running, so its buses are read through it")
    except NotRunningError as error:
        running = False
        yield Result("gateway", "warning", str(error))
    except InputError as error:
        yield Result("gateway", "failed", str(error))
        return
    for name in site.bus:
        yield from _bus(site, name, running)
    if site.mqtt:
        yield from _certificates(site.mqtt)
        yield _broker(site.mqtt, site.gateway.id, running)
    yield from examine_gpio(site, running)
    yield from examine_service(site)
    yield from examine_system()
    yield from examine_clock(site)
    yield from examine_disk(Path(site.gateway.data_dir), running)
    yield from _buffer(site, running, may_salvage)


def _bus(site: Site, name: str, running: bool) -> Iterator[Result]:
    bus = site.bus[name]
    if bus.kind == "rtu":
        port = Path(str(bus.port))
        if not port.exists():
            others = ", ".join(map(str, Path("/dev/serial/by-id").glob("*"))) or "none"
            yield Result(
                f"bus {name}", "failed", f"{port} does not exist; plug the adapter in (found: {others})"
            )
            return
        if not (running or os.access(port, os.R_OK | os.W_OK)):
            yield Result(f"bus {name}", "failed", f"{port} may not be used; join the group {port.group()}")
            return
        if re.fullmatch(r"tty(USB|ACM)\d+", port.name):
            yield Result(
                f"bus {name}", "warning", f"{port} may get another number; use its link in /dev/serial/by-id"
            )
        else:
            yield Result(f"bus {name}", "ok", f"{port} is there")
    for device_name, device in site.device.items():
        requests = [request for request in plan_requests(site, name) if request.device == device_name]
        faults = []
        for request in requests:
            try:
                read_registers(site, name, device.address, request.table, request.start, request.size)
            except BusError as error:
                faults.append(f"{request}: {error}")
                break
            time.sleep(device.pause_seconds)
        if requests:
            text = faults[0] if faults else f"answers {', '.join(map(str, requests))}"
            yield Result(f"device {device_name}", "failed" if faults else "ok", text)


def _certificates(mqtt: Mqtt) -> Iterator[Result]:
    for key in ("ca_file", "cert_file"):
        if path := getattr(mqtt, key):
            try:
                found = re.findall(f"{ssl.PEM_HEADER}.+?{ssl.PEM_FOOTER}", Path(path).read_text(), re.DOTALL)
                ends = [_not_after(ssl.PEM_cert_to_DER_cert(pem)) for pem in found]
                end = max(ends) if key == "ca_file" else min(ends)  # a bundle may hold a retired CA too
            except (OSError, ValueError, IndexError) as error:
                why = getattr(error, "strerror", None) or "it holds no PEM certificate"
                yield Result(key, "failed", f"{path} cannot be read ({why}); check path and owner")
                continue
            days = (end - datetime.now(UTC)).days
            if days < _RENEW_DAYS:
                state = "has expired" if days < 0 else f"expires in {counted(days, 'day')}"
                yield Result(
                    key, "failed" if days < 0 else "warning", f"{path} {state} ({end:%Y-%m-%d}); renew it"
                )
            else:
                yield Result(key, "ok", f"valid until {end:%Y-%m-%d}")
    for key in ("key_file", "password_file"):
        if (path := getattr(mqtt, key)) and os.access(path, os.R_OK) and Path(path).stat().st_mode & 0o004:
            yield Result(key, "warning", f"every user can read {path}; run: chmod o-r {path}")


def _not_after(certificate: bytes) -> datetime:
    """The standard library shows only a peer's dates, and this one field does not justify a dependency."""

    def elements(der: bytes) -> Iterator[tuple[int, bytes]]:
        while der:
            extra = der[1] & 0x7F if der[1] & 0x80 else 0
            size = int.from_bytes(der[2 : 2 + extra]) if extra else der[1]
            yield der[0], der[2 + extra : 2 + extra + size]
            der = der[2 + extra + size :]

    def sequences(der: bytes) -> list[bytes]:
        return [content for tag, content in elements(der) if tag == 0x30]

    validity = sequences(sequences(sequences(certificate)[0])[0])[2]  # after the algorithm and the issuer
    stamp = list(elements(validity))[1][1].decode()
    century = "" if len(stamp) > 13 else "20" if stamp < "50" else "19"
    return datetime.strptime(century + stamp, "%Y%m%d%H%M%S%z")


def _broker(mqtt: Mqtt, gateway: str, running: bool) -> Result:
    try:
        # Its own client id, or the broker would throw the running gateway off.
        session = open_session(mqtt, f"{mqtt.client_id or f'n2ogw-{gateway}'}{'-doctor' * running}", None)
    except LinkError as error:
        return Result("broker", "failed", str(error))
    session.close(politely=True)
    return Result(
        "broker", "ok", f"{mqtt.host}:{mqtt.tcp_port} accepts us {'over' if mqtt.uses_tls else 'without'} TLS"
    )


def _buffer(site: Site, running: bool, may_salvage: bool) -> Iterator[Result]:
    folder = Path(site.gateway.data_dir)
    try:
        yield from read_buffer(folder, math.inf if may_salvage else _READING_SECONDS)
    except DamageError as error:
        if not may_salvage:
            outcome = "`sudo n2ogw doctor --salvage` keeps the file and copies what still reads"
        elif running:
            ask(site, "salvage", why=str(error))
            outcome = "the gateway now keeps the file and copies what still reads; see `n2ogw status`"
        else:
            with contextlib.closing(FolderLock(folder)):
                try:
                    salvage(folder, str(error))
                except sqlite3.OperationalError as fault:
                    raise InputError(
                        f"{folder}: cannot be written ({fault}); make room, and use sudo"
                    ) from None
            outcome = "the file is kept, and what still read was copied; `n2ogw verify` names what is missing"
        yield Result("buffer", "failed", f"{error}; {outcome}")
