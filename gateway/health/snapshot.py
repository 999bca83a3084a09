"""Builds the snapshot that `n2ogw status` shows, from the running gateway or else from the store."""

import contextlib
import sqlite3
from pathlib import Path
from typing import Any

from buffer.data_folder import DATABASE
from buffer.records import RecordError, parse_record
from buffer.store import DamageError, Store
from config.site import Site
from config.times import iso_utc
from gateway.averaging.period import in_permitted
from gateway.health.condition import ClockState, Condition, ObservedGateway, StatusDetails
from gateway.health.diagnosis import Disk, led_patterns_for
from gateway.health.problems import Problem, is_healthy


def running_snapshot(gateway: ObservedGateway) -> dict[str, Any]:
    """Return the status snapshot of a running gateway."""
    return snapshot_of(gateway.condition(), gateway.details(), gateway.problems)


def snapshot_of(now: Condition, details: StatusDetails, problems: list[Problem]) -> dict[str, Any]:
    """Return the status snapshot of a gateway whose current state is `now`."""
    channels = _channel_fields(now.site, details)
    period_start = None if details.period_start_ms is None else iso_utc(details.period_start_ms / 1000)
    signals = now.sample.signals if now.sample else ()
    snapshot = _common_fields(now.site, details.store, problems) | {
        "running": True,
        "time": iso_utc(int(now.time_seconds)),
        "leds": {led: pattern.name.lower() for led, pattern in led_patterns_for(now, problems).items()},
        "operating": not (now.sample and now.sample.stopped),
        "plant": details.plant,
        "maintenance": now.gas_path.maintenance,
        "suppressed": details.suppressed,
        "shutdown": now.gas_path.shutdown,
        "signals": signals,
        "period_start": period_start,
        "channels": channels,
        "checks": details.checks,
        "clock": _clock_label(now.clock),
    }
    snapshot["healthy"] &= now.gas_path.maintenance is None
    if uplink := now.uplink:
        snapshot["uplink"] = _uplink_fields(uplink.connected, uplink.backlog, uplink.receipt)
        snapshot["uplink"]["terms"] = details.broker_terms
    return snapshot


def stored_snapshot(site: Site, why: str) -> dict[str, Any]:
    """Return the status snapshot from the store. `why` says why the daemon could not be asked."""
    folder = Path(site.gateway.data_dir)
    problems = [Problem("daemon", "failure", why), *Disk.of(folder).problems()]
    stored: dict[str, Any] = {"running": False, "last_sample": None, "last_period": None}
    if not (folder / DATABASE).exists():
        return _common_fields(site, None, problems) | stored
    try:
        with contextlib.closing(Store.for_reading(folder)) as store:
            last_ms = max((frame.time_ms for frame in store.open_frames()), default=None)
            stored["last_sample"] = last_ms and iso_utc(last_ms / 1000)
            stored["last_period"] = next(
                (parse_record(row.payload).members for row in store.latest("hourly", 1)), None
            )
            if site.mqtt:
                stored["uplink"] = _uplink_fields(
                    False, store.last_position() - store.state("sent", 0), store.state("receipt")
                )
            return _common_fields(site, store, problems) | stored
    except (DamageError, RecordError, sqlite3.OperationalError) as error:
        problems.append(
            Problem("disk.read", "failure", f"{error}; check permissions, or start the gateway to salvage it")
        )
        return _common_fields(site, None, problems) | stored


def _channel_fields(site: Site, details: StatusDetails) -> dict[str, dict[str, Any]]:
    """Return each channel's live value, with its permitted range and its coverage so far."""
    channels = {}
    for name, live in details.channels.items():
        permitted = (site.channel.get(name) or site.derived[name]).permitted
        good_value = live["value"] if live["quality"] == "good" else None
        channels[name] = live | {
            "in_range": in_permitted(good_value, permitted),
            "permitted": permitted,
            "coverage": details.coverage.get(name),
        }
    return channels


def _clock_label(clock: ClockState) -> str:
    if clock.is_guess or clock.doubt_seconds:
        return "doubtful"
    if clock.unsynced_seconds is None:
        return "synchronised"
    return "not synchronised"


def _common_fields(site: Site, store: Store | None, problems: list[Problem]) -> dict[str, Any]:
    """Return the fields that a snapshot has whether or not the gateway is running."""
    journal, used_bytes = None, 0
    with contextlib.suppress(DamageError, sqlite3.OperationalError):
        if store and (heads := store.journals()):
            journal = {"id": heads[-1].id, "records": heads[-1].last_seq, "public_key": heads[-1].public_key}
            used_bytes = store.used_bytes()
    return {
        "gateway": site.gateway.id,
        "timezone": site.gateway.timezone,
        "healthy": is_healthy(problems),
        "problems": problems,
        "journal": journal,
        "disk": {"used_bytes": used_bytes, "free_bytes": Disk.of(Path(site.gateway.data_dir)).free_bytes},
        "uplink": None,
    }


def _uplink_fields(connected: bool, backlog: int, receipt: dict[str, Any] | None) -> dict[str, Any]:
    last_receipt = receipt and {"have": receipt["have"], "time": iso_utc(int(receipt["seconds"]))}
    return {"connected": connected, "backlog": backlog, "last_receipt": last_receipt}
