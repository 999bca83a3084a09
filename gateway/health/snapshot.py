"""The state of the gateway as `status` shows it: from the running daemon, or from what is stored."""

import contextlib
import sqlite3
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buffer.files import DATABASE
from buffer.records import RecordError, parse_record
from buffer.store import DamageError, Store
from config.site import Site
from config.times import iso_utc
from gateway.averaging.period import in_permitted
from gateway.health.diagnosis import Disk, lamp_patterns
from gateway.health.problems import Problem, is_healthy

if TYPE_CHECKING:
    from gateway.core import Gateway


def running_snapshot(gateway: "Gateway") -> dict[str, Any]:
    site, timeline, outbox, uplink = gateway.site, gateway.timeline, gateway.outbox, gateway.uplink
    period = gateway.keeper.recorder.period if gateway.keeper.recorder else None
    coverage = period.coverage_so_far() if period else {}
    channels = gateway.live_values()
    for name, channel in channels.items():
        permitted = (site.channel.get(name) or site.derived[name]).permitted
        channel["in_range"] = in_permitted(
            channel["value"] if channel["quality"] == "good" else None, permitted
        )
        channel["permitted"], channel["coverage"] = permitted, coverage.get(name)
    clock = "synchronised" if timeline.synchronised else "not synchronised"
    snapshot = _common(site, gateway.keeper.store, gateway.problems) | {
        "running": True,
        "time": iso_utc(int(timeline.now())),
        "leds": {lamp: pattern.name.lower() for lamp, pattern in lamp_patterns(gateway).items()},
        "operating": not (gateway.sample and gateway.sample.stopped),
        "period_start": period and iso_utc(period.start_ms / 1000),
        "channels": channels,
        "checks": {
            name: gateway.cabinet.describe(name, gateway.clock.monotonic()) for name in site.validation
        },
        "clock": "doubtful" if timeline.is_guess or timeline.doubt_seconds else clock,
    }
    snapshot["healthy"] &= gateway.cabinet.maintenance.state is None
    if outbox:
        snapshot["uplink"] = _uplink(bool(uplink and uplink.connected), gateway.backlog, outbox.receipt)
    return snapshot


def stored_snapshot(site: Site, why: str) -> dict[str, Any]:
    folder = Path(site.gateway.data_dir)
    problems = [Problem("daemon", "failure", why), *Disk.of(folder).problems()]
    stored: dict[str, Any] = {"running": False, "last_sample": None, "last_period": None}
    if not (folder / DATABASE).exists():
        return _common(site, None, problems) | stored
    try:
        with contextlib.closing(Store.for_reading(folder)) as store:
            [(last_ms,)] = store.query("SELECT max(time_ms) FROM frames")
            stored["last_sample"] = last_ms and iso_utc(last_ms / 1000)
            stored["last_period"] = next(
                (parse_record(row.payload).members for row in store.latest("hourly", 1)), None
            )
            if site.mqtt:
                stored["uplink"] = _uplink(
                    False, store.last_position() - store.state("sent", 0), store.state("receipt")
                )
            return _common(site, store, problems) | stored
    except (DamageError, RecordError, sqlite3.OperationalError) as error:
        problems.append(
            Problem("disk.read", "failure", f"{error}; check permissions, or start the gateway to salvage it")
        )
        return _common(site, None, problems) | stored


def _common(site: Site, store: Store | None, problems: list[Problem]) -> dict[str, Any]:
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


def _uplink(connected: bool, backlog: int, receipt: dict[str, Any] | None) -> dict[str, Any]:
    last_receipt = receipt and {"have": receipt["have"], "time": iso_utc(int(receipt["seconds"]))}
    return {"connected": connected, "backlog": backlog, "last_receipt": last_receipt}
