"""Writes the times of a result, which are in UTC, in the plant's local time."""

import re
from datetime import tzinfo

from config.times import epoch_seconds, local_text

_UTC_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")
_MIDNIGHT = " 00:00"


def local_time(iso: str, zone: tzinfo) -> str:
    """Return an ISO 8601 time as the local date and minute: "2026-03-01 18:30"."""
    return local_text(epoch_seconds(iso), zone)


def with_local_times(text: str, zone: tzinfo) -> str:
    """Return a text with each of its UTC times in local time."""
    return _UTC_TIME.sub(lambda match: local_time(match[0], zone), text)


def local_period(start_s: float, end_s: float, zone: tzinfo) -> str:
    """Describe [start, end). Whole days are given by the first and the last: "2026-01-01 to 2026-12-31"."""
    start, end = local_text(start_s, zone), local_text(end_s, zone)
    if start.endswith(_MIDNIGHT) and end.endswith(_MIDNIGHT):
        return f"{start.removesuffix(_MIDNIGHT)} to {local_text(end_s - 1, zone, '%Y-%m-%d')}"
    return f"{start} to {end}"
