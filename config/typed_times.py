"""Parses a single time that a user has typed, in the same formats that are accepted in logged files.

In a file, the other rows of a column can settle an ambiguity such as the order of day and month. A single
text has no other rows, so an ambiguous one is refused. The message of each ValueError completes a sentence
that starts with the user's text. `config.times` adds the time zone, and words such as `now`.
"""

import re
import unicodedata
from datetime import MAXYEAR, MINYEAR, UTC, datetime, timedelta, timezone

from config import dates

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WALL_EPOCH = _EPOCH.replace(tzinfo=None)
_ANY_YEAR = range(MINYEAR, MAXYEAR + 1)
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
# The rest of ISO 8601, such as week dates and 2026-03-01T1130. Only seconds may have a fraction, since
# `fromisoformat` reads "11.5" as half a second after 11:00.
_ISO_DAY = r"\d{4}-?(?:\d\d-?\d\d|W\d\d(?:-?\d)?)"
_ISO_CLOCK = r"\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?"
_ISO = re.compile(rf"{_ISO_DAY}(?:[^\d.+-]{_ISO_CLOCK} ?(?:Z|[-+]{_ISO_CLOCK})?)?")
# "13.03.2026 10:00-11:00" may be a range of times, or a time with a UTC offset.
_RANGE_OR_OFFSET = re.compile(r".{6,}[ 日]\d\d?(?:(?:[:.]\d\d)?-\d\d?(?:[:.]\d\d)?|\.\d\d-\d{4})")
_FRACTION = re.compile(r".{6,}[ T_]\d\d?(?::?\d\d)?[.,]\d+(?![\d.,]).*")  # "2026-03-01 11.5"


def read_moment(text: str) -> datetime:
    """Return the date and time in a text. The result has no time zone unless the text states one."""
    text = unicodedata.normalize("NFKC", text).strip()
    if _RANGE_OR_OFFSET.fullmatch(text) and not _ISO.fullmatch(text):
        raise ValueError(
            "is ambiguous: it may be a range, or end in an offset; write one time, as 2026-03-01T10:00"
        )
    moment = _parse_table_format(text) or _parse_iso(text) or _parse_number(text)
    if moment:
        return moment
    if _FRACTION.fullmatch(text):
        raise ValueError("is not a time; write no fraction of an hour or minute, but 11:30 or 11:30:30")
    raise ValueError("is not a time; write 2026-03-01, 2026-03-01T10:00, yesterday or -24h")


def read_time_of_day(text: str) -> timedelta:
    """Parse a time of day, in any format that may follow a date, as the time since midnight."""
    refusal = ValueError("is not a time of day; write it like 06:00")
    # A bare "8" is refused, because it could also be a duration, such as the length of a shift.
    if not text.strip()[:1].isdecimal() or re.fullmatch(r"\d\d?", text.strip()):
        raise refusal
    try:
        moment = read_moment(f"{_WALL_EPOCH.date()} {text.strip()}")
    except ValueError:
        raise refusal from None
    if moment.tzinfo:
        raise ValueError("has a zone, but this time follows the plant's wall clock; write it like 06:00")
    if moment.date() != _WALL_EPOCH.date():
        raise ValueError("does not make clear which day is meant; write 00:00")
    return moment - _WALL_EPOCH


def _parse_table_format(text: str) -> datetime | None:
    day_text, clock_text = dates.split_stamp(text)
    clock = dates.read_clock(clock_text or "0:00")
    orders = dates.possible_orders([day_text], _ANY_YEAR)
    day_s = dates.read_date(day_text, orders[0], _ANY_YEAR)
    if clock is None or day_s is None:
        return None
    if dates.is_ambiguous(day_text, orders, _ANY_YEAR):
        raise ValueError(
            "is not a time that can be read safely: the order of day, month and year is ambiguous; "
            "write it like 2026-03-01"
        )
    moment = _WALL_EPOCH + timedelta(seconds=day_s) + timedelta(seconds=clock.seconds)
    if clock.offset_seconds is None:
        return moment
    return moment.replace(tzinfo=timezone(timedelta(seconds=clock.offset_seconds)))


def _parse_iso(text: str) -> datetime | None:
    if not _ISO.fullmatch(text.upper()):
        return None
    try:
        return datetime.fromisoformat(text.upper())
    except ValueError:
        return None


def _parse_number(text: str) -> datetime | None:
    """Read Unix time in seconds or milliseconds, or a spreadsheet's count of days."""
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    kind = dates.number_range(value)
    if kind == dates.UNIX_MILLISECONDS:
        return _EPOCH + timedelta(milliseconds=value)
    if kind == dates.UNIX_SECONDS:
        if dates.could_be_date_and_hour(value):
            raise ValueError(
                "is ambiguous: it may be a Unix time, or a date and an hour; write 2026-03-01T10:00"
            )
        return _EPOCH + timedelta(seconds=value)
    if kind == dates.SERIAL_DAYS:
        if value.is_integer():
            raise ValueError("is ambiguous: it may count a spreadsheet's days, or seconds; write 2026-03-01")
        return _WALL_EPOCH + timedelta(seconds=dates.serial_day_seconds(value))
    return None
