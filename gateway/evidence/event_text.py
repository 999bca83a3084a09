"""The journal's events and logbook entries in words."""

import contextlib
from datetime import UTC, tzinfo
from typing import Any

import msgspec

from config.times import epoch_seconds, local_text
from gateway.validation.entries import LogbookEntry
from gateway.validation.entry_text import describe_entry

_ENVELOPE = ("v", "gateway", "journal", "seq", "kind", "time", "event", "prev", "sig")
_ENDS = {
    "crash": "a CRASH: the program was killed or failed",
    "power_cut": "a POWER CUT or a crash of the machine",
    "crash_or_power_cut": "a CRASH or a power cut",
}


def describe_record(record: dict[str, Any], zone: tzinfo = UTC) -> list[str]:
    """Of kind `event` or `qal3`: what happened and who did it, then a line for each setting that changed."""
    with contextlib.suppress(msgspec.ValidationError, KeyError, TypeError, ValueError):
        if record["kind"] == "qal3":
            return [f"logbook {record['entry']}: {describe_entry(msgspec.convert(record, LogbookEntry))}"]
        if what := _what(record, zone):
            remark = ": ".join(filter(None, (record.get("who"), record.get("why"))))
            return [what + (f" ({remark})" if remark else ""), *map(str, record.get("changes", ()))]
    name = str(record.get("event", "")).replace("_", " ")
    details = ", ".join(
        f"{key} {value}" for key, value in record.items() if key not in _ENVELOPE and value != []
    )
    return [f"{name}: {details}" if details else name]


def _what(event: dict[str, Any], zone: tzinfo) -> str | None:
    def local(key: str) -> str:
        return local_text(epoch_seconds(event[key]), zone, "%Y-%m-%d %H:%M:%S")

    match event["event"]:
        case "started" if event.get("after") in _ENDS:
            last_sample = (
                f"; the last sample before it is from {local('last_sample')}"
                if "last_sample" in event
                else ""
            )
            return f"started after {_ENDS[event['after']]}{last_sample}"
        case "started":
            return f"started, version {event['version']}"
        case "stopped":
            return f"CRASHED: {event['crash']}" if "crash" in event else "stopped cleanly"
        case "settings" if "changes" in event:
            return "settings changed" if event["changes"] else "the same settings, with an upgrade's new keys"
        case "settings":
            return f"settings {event['config'][:12]} are in force"
        case "journal_started":
            return f"journal started: {event['reason']}"
        case "problem":
            return f"{event['level']} {event['key']}: {event['text']}"
        case "cleared":
            return f"cleared: {event['key']}"
        case "suppressed":
            return f"{event['key']} is suppressed while the plant is down"
        case "acknowledged":
            return f"{event['key']} acknowledged"
        case "shelved":
            return f"{event['key']} shelved until {local('until')}"
        case "alarm_restored":
            return f"{event['key']} is no longer acknowledged or shelved"
        case "maintenance" if not event["on"] and event.get("in_maintenance"):
            return f"maintenance off, but still on for {', '.join(event['in_maintenance'])}"
        case "maintenance":
            return (
                f"maintenance on for {', '.join(event['channels']) or 'all channels'}"
                if event["on"]
                else "maintenance off"
            )
        case "shutdown" if event["on"]:
            return "plant shutdown declared" + (f", until {local('until')}" if event["until"] else "")
        case "shutdown":
            return "plant shutdown ended"
        case "clock_step":
            verdict = "accepted" if "by" in event else "followed" if event["followed"] else "not believed"
            return f"the clock stepped by {event['seconds']:+,.1f} s, and was {verdict}"
    return None
