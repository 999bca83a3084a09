"""Times as they are written in records and typed by users. Inside, time is UTC seconds or milliseconds."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo

from config.errors import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DAYS_AHEAD = {"yesterday": -1, "today": 0, "tomorrow": 1}


def iso_utc(seconds: float) -> str:
    """2026-03-01T10:00:00Z, with milliseconds only where there are any."""
    milliseconds = round(seconds * 1000)
    moment = _EPOCH + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds" if milliseconds % 1000 else "seconds")[:-6] + "Z"


def epoch_seconds(iso: str) -> float:
    """The inverse of `iso_utc`."""
    return datetime.fromisoformat(iso).timestamp()


def local_text(seconds: float, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M") -> str:
    return datetime.fromtimestamp(seconds, zone).strftime(pattern)


def duration_seconds(text: str) -> float | None:
    """Of "90min", "24h", "7d" or "2w"; None for anything else."""
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+)", text.strip())
    return float(found[1]) * _SECONDS[found[2]] if found and found[2] in _SECONDS else None


def parse_time(text: str, zone: tzinfo, where: str, now_seconds: float | None = None) -> float:
    """Return a user's time as UTC seconds, or raise an InputError that starts with `where`.

    It may be spelt as in a table or in ISO 8601, and is in `zone` unless it has an offset. It may also be `now`,
    `-24h`, `yesterday` or `today 06:00`.
    """
    from config.typed_times import read_moment  # the daemon starts without it

    now = datetime.fromtimestamp(time.time() if now_seconds is None else now_seconds, zone)
    typed = " ".join(text.replace("−", "-").split())
    if typed.lower() == "now":
        return now.timestamp()
    try:
        if typed.startswith(("-", "+")) and (seconds := duration_seconds(typed[1:].lower())) is not None:
            sign = -1 if typed[0] == "-" else 1
            return (now.astimezone(UTC) + timedelta(seconds=sign * seconds)).timestamp()
        first_word, _, clock = typed.partition(" ")
        if first_word.lower() in _DAYS_AHEAD:
            typed = f"{now.date() + timedelta(_DAYS_AHEAD[first_word.lower()])} {clock}"
        moment = read_moment(typed)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise InputError(f'{where}: the clocks change at "{text}"; add its offset, such as +01:00')
        return moment.timestamp()
    except OverflowError:
        raise InputError(f'{where}: "{text}" is not a time; keep to the years from 1 to 9999') from None
    except ValueError as error:
        raise InputError(f'{where}: "{text}" {error}') from None


def time_of_day(text: str) -> timedelta:
    """Return a user's time of day, such as "06:00", "6.30" or "2:30 PM", as wall-clock time since midnight.

    Raises ValueError with a message for users.
    """
    from config.typed_times import read_time_of_day  # the daemon needs it only for a daily check

    try:
        return read_time_of_day(text)
    except ValueError as error:
        raise ValueError(f'"{text}" {error}') from None


def time_zone(name: str) -> tzinfo:
    """Raises ValueError, with a message for users, for an unknown name."""
    if name == "UTC":
        return UTC
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'unknown time zone "{name}"; give an IANA name such as "Europe/Berlin"') from None
