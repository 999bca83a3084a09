"""How the last run ended, for the `started` event."""

import contextlib
from pathlib import Path
from typing import Any

from buffer.records import RecordError, parse_record
from buffer.store import Store
from config.times import iso_utc

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_LAST_START_OR_STOP = """kind = 'event' AND end_ms IS NULL
    AND (instr(CAST(payload AS TEXT), '"event":"started"') OR instr(CAST(payload AS TEXT), '"event":"stopped"'))
    ORDER BY position DESC LIMIT 1"""


def start_circumstances(store: Store, last_sample_ms: int | None) -> dict[str, Any]:
    """`after` is "stop", "crash", "power_cut" (or any other end of the machine), or "crash_or_power_cut"."""
    found: dict[str, Any] = {}
    with contextlib.suppress(OSError):
        found["boot"] = _BOOT_ID.read_text()[:8]
    for row in store.rows(_LAST_START_OR_STOP):
        if row.journal != store.journals()[-1].id:
            break  # a backup is made in mid-run
        with contextlib.suppress(RecordError):
            last = parse_record(row.payload).members
            if last["event"] == "stopped":
                found["after"] = "crash" if "crash" in last else "stop"
            elif "boot" in last and "boot" in found:
                found["after"] = "crash" if last["boot"] == found["boot"] else "power_cut"
            else:
                found["after"] = "crash_or_power_cut"
            if last_sample_ms:
                found["last_sample"] = iso_utc(last_sample_ms / 1000)
    return found
