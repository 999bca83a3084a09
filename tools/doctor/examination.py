"""Runs all checks of `n2ogw doctor` in order, whether or not the gateway is running."""

import contextlib
import math
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from buffer.data_folder import FolderLock
from buffer.salvage import salvage
from buffer.store import DamageError
from config.errors import InputError
from config.site import Site
from gateway.control.socket import NotRunningError, ask
from gateway.sampling.settings_check import site_warnings
from tools.doctor.field import examine_field
from tools.doctor.machine import (
    examine_clock,
    examine_disk,
    examine_gpio,
    examine_service,
    examine_system,
    read_buffer,
)
from tools.doctor.result import CheckResult

_BUFFER_READ_LIMIT_SECONDS = 20.0


def examine(site: Site, may_salvage: bool = False) -> Iterator[CheckResult]:
    """Yield the result of each check as it is made.

    With `may_salvage`, the whole buffer is read, and salvaged if it is damaged.
    """
    warnings = list(site_warnings(site))
    for text in warnings:
        yield CheckResult("settings", "warning", text)
    if not warnings:
        yield CheckResult("settings", "ok", "valid")
    try:
        ask(site, "status")
        running = True
        yield CheckResult("gateway", "ok", "running, so its buses are read through it")
    except NotRunningError as error:
        running = False
        yield CheckResult("gateway", "warning", str(error))
    except InputError as error:
        yield CheckResult("gateway", "failed", str(error))
        return
    yield from examine_field(site, running)
    yield from examine_gpio(site, running)
    yield from examine_service(site)
    yield from examine_system()
    yield from examine_clock(site)
    yield from examine_disk(Path(site.gateway.data_dir), running)
    yield from _examine_buffer(site, running, may_salvage)


def _examine_buffer(site: Site, running: bool, may_salvage: bool) -> Iterator[CheckResult]:
    folder = Path(site.gateway.data_dir)
    limit_seconds = math.inf if may_salvage else _BUFFER_READ_LIMIT_SECONDS
    try:
        yield from read_buffer(folder, limit_seconds)
    except DamageError as error:
        if not may_salvage:
            outcome = "`sudo n2ogw doctor --salvage` keeps the file and copies the readable data"
        elif running:
            ask(site, "salvage", why=str(error))
            outcome = "the gateway now keeps the file and copies the readable data; see `n2ogw status`"
        else:
            with contextlib.closing(FolderLock(folder)):
                try:
                    salvage(folder, str(error))
                except sqlite3.OperationalError as fault:
                    raise InputError(
                        f"{folder}: cannot be written ({fault}); free some space, and use sudo"
                    ) from None
            outcome = "the file is kept, and the readable data copied; `n2ogw verify` names what is missing"
        yield CheckResult("buffer", "failed", f"{error}; {outcome}")
