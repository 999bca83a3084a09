"""Describes the journal's events and logbook entries in plain text."""

import contextlib
from datetime import UTC, tzinfo
from typing import Any

import msgspec

from config.times import epoch_seconds, local_text
from gateway.validation.entries import LogbookEntry
from gateway.validation.entry_text import describe_entry

# The members that every event has. The others are its details.
_ENVELOPE = ("v", "gateway", "journal", "seq", "kind", "time", "event", "prev", "sig")
# How the previous run of the program ended, by the member `after` of a `started` event.
_UNCLEAN_STOPS = {
    "crash": "a CRASH: the program was killed or failed",
    "power_cut": "a POWER CUT or a crash of the machine",
    "crash_or_power_cut": "a CRASH or a power cut",
}


def describe_record(record: dict[str, Any], zone: tzinfo = UTC) -> list[str]:
    """Describe a record of kind `event` or `qal3`.

    The first line says what happened and who did it. A line follows for each setting that changed. An unknown
    or malformed event is shown as a list of its members.
    """
    with contextlib.suppress(msgspec.ValidationError, KeyError, TypeError, ValueError):
        if record["kind"] == "qal3":
            return [f"logbook {record['entry']}: {describe_entry(msgspec.convert(record, LogbookEntry))}"]
        if description := _describe_event(record, zone):
            if remark := ": ".join(filter(None, (record.get("who"), record.get("why")))):
                description += f" ({remark})"
            return [description, *map(str, record.get("changes", ()))]
    name = str(record.get("event", "")).replace("_", " ")
    details = ", ".join(
        f"{key} {value}" for key, value in record.items() if key not in _ENVELOPE and value != []
    )
    if not details:
        return [name]
    return [f"{name}: {details}"]


def _describe_event(event: dict[str, Any], zone: tzinfo) -> str | None:
    """Return one line for a known event, and None for any other."""
    match event["event"]:
        case "started":
            return _describe_start(event, zone)
        case "stopped" if "crash" in event:
            return f"CRASHED: {event['crash']}"
        case "stopped":
            return "stopped cleanly"
        case "settings":
            return _describe_settings(event)
        case "journal_started":
            return f"journal started: {event['reason']}"
        case "maintenance":
            return _describe_maintenance(event)
        case "shutdown":
            return _describe_shutdown(event, zone)
        case "corrections_log":
            return f"central's corrections log ends with the hash {event['hash']}"
        case "clock_step":
            return _describe_clock_step(event)
    return _describe_alarm_event(event, zone)


def _describe_alarm_event(event: dict[str, Any], zone: tzinfo) -> str | None:
    match event["event"]:
        case "problem":
            return f"{event['level']} {event['key']}: {event['text']}"
        case "cleared":
            return f"cleared: {event['key']}"
        case "suppressed":
            return f"{event['key']} is suppressed while the plant is down"
        case "acknowledged":
            return f"{event['key']} acknowledged"
        case "shelved":
            return f"{event['key']} shelved until {_local_time(event['until'], zone)}"
        case "alarm_restored":
            return f"{event['key']} is no longer acknowledged or shelved"
    return None


def _describe_start(event: dict[str, Any], zone: tzinfo) -> str:
    if event.get("after") not in _UNCLEAN_STOPS:
        return f"started, version {event['version']}"
    text = f"started after {_UNCLEAN_STOPS[event['after']]}"
    if "last_sample" in event:
        text += f"; the last sample before it is from {_local_time(event['last_sample'], zone)}"
    return text


def _describe_settings(event: dict[str, Any]) -> str:
    if "changes" not in event:
        return f"settings {event['config'][:12]} are in force"
    if event["changes"]:
        return "settings changed"
    return "the same settings, with an upgrade's new keys"


def _describe_maintenance(event: dict[str, Any]) -> str:
    if event["on"]:
        return f"maintenance on for {', '.join(event['channels']) or 'all channels'}"
    if event.get("in_maintenance"):
        return f"maintenance off, but still on for {', '.join(event['in_maintenance'])}"
    return "maintenance off"


def _describe_shutdown(event: dict[str, Any], zone: tzinfo) -> str:
    if not event["on"]:
        return "plant shutdown ended"
    if event["until"]:
        return f"plant shutdown declared, until {_local_time(event['until'], zone)}"
    return "plant shutdown declared"


def _describe_clock_step(event: dict[str, Any]) -> str:
    if "by" in event:  # a person accepted the new time
        outcome = "accepted"
    elif event["followed"]:
        outcome = "followed"
    else:
        outcome = "rejected"
    return f"the clock stepped by {event['seconds']:+,.1f} s, and was {outcome}"


def _local_time(iso_time: str, zone: tzinfo) -> str:
    return local_text(epoch_seconds(iso_time), zone, "%Y-%m-%d %H:%M:%S")
