"""Finds out how the daemon's last run ended, for the journal's `started` event."""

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
    """Return the details of the `started` event. A detail that is not known is left out.

    `boot` identifies this boot of the machine, and `last_sample` is the last recorded time. `after` says how
    the last run ended: "stop", "crash", "power_cut" (which includes any other sudden end of the machine), or
    "crash_or_power_cut".
    """
    details: dict[str, Any] = {}
    with contextlib.suppress(OSError):
        details["boot"] = _BOOT_ID.read_text()[:8]
    for row in store.rows(_LAST_START_OR_STOP):
        if row.journal != store.journals()[-1].id:
            break  # an older journal: a backup is made during a run, so it does not show how the run ended
        with contextlib.suppress(RecordError):
            last_event = parse_record(row.payload).members
            if last_event["event"] == "stopped":
                details["after"] = "crash" if "crash" in last_event else "stop"
            elif "boot" in last_event and "boot" in details:
                details["after"] = "crash" if last_event["boot"] == details["boot"] else "power_cut"
            else:
                details["after"] = "crash_or_power_cut"
            if last_sample_ms:
                details["last_sample"] = iso_utc(last_sample_ms / 1000)
    return details
