"""Formats times for records, and parses the times and durations that users type.

Inside the program, a time is always UTC seconds or milliseconds since 1970.
"""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo

from config.errors import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DAYS_AHEAD = {"yesterday": -1, "today": 0, "tomorrow": 1}


def iso_utc(seconds: float) -> str:
    """Format a time as "2026-03-01T10:00:00Z". Milliseconds are shown only if they are not zero."""
    milliseconds = round(seconds * 1000)
    moment = _EPOCH + timedelta(milliseconds=milliseconds)
    precision = "milliseconds" if milliseconds % 1000 else "seconds"
    return moment.isoformat(timespec=precision)[:-6] + "Z"  # "Z" replaces "+00:00"


def epoch_seconds(iso: str) -> float:
    """Return the seconds since 1970 for a text that `iso_utc` wrote."""
    return datetime.fromisoformat(iso).timestamp()


def local_text(seconds: float, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M") -> str:
    """Format a time in a time zone, by a `strftime` pattern."""
    return datetime.fromtimestamp(seconds, zone).strftime(pattern)


def duration_seconds(text: str) -> float | None:
    """Parse a duration such as "90min", "24h", "7d" or "2w". Return None for any other text."""
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+)", text.strip())
    if match is None or match[2] not in _SECONDS_PER_UNIT:
        return None
    return float(match[1]) * _SECONDS_PER_UNIT[match[2]]


def parse_time(text: str, zone: tzinfo, where: str, now_seconds: float | None = None) -> float:
    """Return a user's time as UTC seconds, or raise an InputError that starts with `where`.

    The text may be in ISO 8601 or in any format accepted in logged files. It is in `zone` unless it states an
    offset. It may also be relative: `now`, `-24h`, `yesterday` or `today 06:00`.
    """
    from config.typed_times import read_moment  # imported late, because the daemon starts without it

    if now_seconds is None:
        now_seconds = time.time()
    now = datetime.fromtimestamp(now_seconds, zone)
    typed = " ".join(text.replace("−", "-").split())
    if typed.lower() == "now":
        return now.timestamp()
    try:
        seconds = duration_seconds(typed[1:].lower())
        if typed.startswith(("-", "+")) and seconds is not None:
            sign = -1 if typed[0] == "-" else 1
            return (now.astimezone(UTC) + timedelta(seconds=sign * seconds)).timestamp()
        first_word, _, clock = typed.partition(" ")
        if first_word.lower() in _DAYS_AHEAD:
            typed = f"{now.date() + timedelta(_DAYS_AHEAD[first_word.lower()])} {clock}"
        moment = read_moment(typed)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            # A local time that is skipped or repeated by daylight saving has two possible offsets.
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise InputError(f'{where}: the clocks change at "{text}"; add its offset, such as +01:00')
        return moment.timestamp()
    except OverflowError:
        raise InputError(f'{where}: "{text}" is not a time; keep to the years from 1 to 9999') from None
    except ValueError as error:
        raise InputError(f'{where}: "{text}" {error}') from None


def time_of_day(text: str) -> timedelta:
    """Parse a time of day such as "06:00", "6.30" or "2:30 PM" as wall-clock time since midnight.

    Raise ValueError with a message for users if the text is not one.
    """
    from config.typed_times import read_time_of_day  # the daemon needs it only for a daily check

    try:
        return read_time_of_day(text)
    except ValueError as error:
        raise ValueError(f'"{text}" {error}') from None


def time_zone(name: str) -> tzinfo:
    """Return the time zone with this IANA name, or raise ValueError with a message for users."""
    if name == "UTC":
        return UTC
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'unknown time zone "{name}"; give an IANA name such as "Europe/Berlin"') from None
