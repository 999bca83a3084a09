"""Parses dates and times of day in the many formats that logged files and users write them in.

`split_stamp` cuts a text into its date and its time of day, which `read_date` and `read_clock` then parse.
The table reader calls them for a whole column, and `config.typed_times` for a single text. Fractions of an
hour or a minute are never accepted: after a date, "11.30" means 11:30.
"""

import re
from collections.abc import Collection
from datetime import date
from typing import NamedTuple

DAY_SECONDS = 86_400
FIRST_YEAR, LAST_YEAR = 1970, 2099
# The ranges, from 1990 to 2100, in which a plain number is taken as a time. They do not overlap, and they
# exclude small numbers such as elapsed seconds.
SERIAL_DAYS = (32_874, 73_051)  # as a spreadsheet counts them
UNIX_SECONDS = (631_152_000, 4_102_444_800)
UNIX_MILLISECONDS = (631_152_000_000, 4_102_444_800_000)
_SERIAL_OF_1970 = 25_569  # a spreadsheet's day number for 1970-01-01
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_LIKELY_YEARS = range(FIRST_YEAR, LAST_YEAR + 1)

_MONTH_NAMES = (
    "january januar", "february februar", "march märz mrz", "april", "may mai", "june juni", "july juli",
    "august", "september sept", "october oktober", "november", "december dezember",
)  # fmt: skip
_MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
# Only abbreviations that mean the same everywhere.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}

_MONTH, _YEAR = r"(?P<month>[^\W\d]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
_UNAMBIGUOUS_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<day>\d\d?)",
    )
]
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)")  # "01/02/2026", which needs a stated order
# The first "11:30" in a text, unless it is a UTC offset as in "11.30-05:00".
_CLOCK_START = re.compile(r"(?<![\d:+])\d\d?:\d\d(?<![ T]\d\d\.\d\d-\d\d:\d\d)")
# A date and a time with dots: "2026-03-01 11.30".
_DOTTED_CLOCK = re.compile(r"(.{6,}?)[ T_]+(\d\d?\.\d\d(?:\.\d\d)?)(?![\d.,:])(.*)")
# A date and an hour alone: "01.03.2026 11 Uhr".
_WHOLE_HOUR = re.compile(
    r"(\d{4}[-/.年]\d\d?[-/.月]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?:日 ?|[ T])(\d\d?) ?(?:[时点h]|Uhr)?"
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ ]?(\d\d)(\d\d)(\d\d)?(Z?)")  # "20260301T1130"
# The groups are hour, minute, second, A or P, and zone: "2:30:15 PM CET".
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([AP])\.?M\.?)? ?(.*)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?")  # "+01:00" or "UTC-5"


class TimeOfDay(NamedTuple):
    """A parsed time of day, with its UTC offset if the text states one."""

    seconds: float  # since midnight
    offset_seconds: int | None


def split_stamp(cell: str) -> tuple[str, str]:
    """Split a timestamp into the text of its date and of its time of day. Either may be empty."""
    if match := _CLOCK_START.search(cell):
        start = match.start()
        return cell[:start].rstrip(" T_,-"), cell[start:]
    if match := _COMPACT.fullmatch(cell):
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}{match[5]}"
    if match := _DOTTED_CLOCK.fullmatch(cell):
        return match[1], match[2].replace(".", ":") + match[3]
    if match := _WHOLE_HOUR.fullmatch(cell):
        return match[1], f"{match[2]}:00"
    return cell, ""


def looks_like_time(cell: str) -> bool:
    """Return whether a text has the form of a date, a time of day, or both."""
    day, clock = split_stamp(cell)
    if clock and read_clock(clock) is None:
        return False
    if not day:
        return bool(clock)
    return bool(_YEAR_LAST.fullmatch(day) or _unambiguous_parts(day))


def zone_offset_seconds(text: str) -> int | None:
    """Return the UTC offset for a text such as "CET" or "+01:00", or None if it is not recognised."""
    text = text.upper()
    if text in _ZONE_HOURS:
        return _ZONE_HOURS[text] * 3600
    match = _OFFSET.fullmatch(text)
    if match is None or int(match[2]) > 14:
        return None
    seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
    return -seconds if match[1] == "-" else seconds


def read_clock(text: str) -> TimeOfDay | None:
    """Parse a time of day such as "14:30", "2:30 PM" or "14:30:15+01:00". Return None if it is not one."""
    match = _CLOCK.fullmatch(text.replace("\u202f", " ").removesuffix("Uhr"))
    if match is None:
        return None
    hour, half_of_day, zone = int(match[1]), match[4], match[5]
    if half_of_day:
        if hour > 12:
            return None
        hour %= 12
        if half_of_day in "Pp":
            hour += 12
    seconds = hour * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
    offset = zone_offset_seconds(zone) if zone else None
    if seconds > DAY_SECONDS or (zone and offset is None):  # 24:00 is allowed, as the end of the day
        return None
    return TimeOfDay(seconds, offset)


def read_date(text: str, order: str, years: range = _LIKELY_YEARS) -> int | None:
    """Return the seconds from 1970 to the start of a date, or None if it is not a valid date in `years`.

    `order` is "dmy", "mdy" or "ymd". It is used only for dates such as "01/02/26", whose form does not show
    it.
    """
    parts = _unambiguous_parts(text)
    if match := _YEAR_LAST.fullmatch(text):
        by_letter = dict(zip(order, match.groups(), strict=True))
        parts = _full_year(by_letter["y"]), int(by_letter["m"]), int(by_letter["d"])
    if parts is None or parts[0] not in years:
        return None
    try:
        return (date(*parts).toordinal() - _EPOCH_DAY) * DAY_SECONDS
    except ValueError:
        return None


def dates_needing_an_order(block: str) -> set[str]:
    """Return the dates such as "01/02/2026" that start a line of `block`."""
    return set(re.findall(r"(?m)^\s*(\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))(?!\d)", block))


def possible_orders(texts: Collection[str], years: range = _LIKELY_YEARS) -> list[str]:
    """Return the orders of day, month and year under which the most texts are valid dates."""
    counts = {
        order: sum(read_date(text, order, years) is not None for text in texts)
        for order in ("dmy", "mdy", "ymd")
    }
    return [order for order, count in counts.items() if count == max(counts.values())]


def is_ambiguous(text: str, orders: Collection[str], years: range = _LIKELY_YEARS) -> bool:
    """Return whether the possible orders give different dates for a text.

    A date that is valid only with a two-digit year first also counts as ambiguous.
    """
    return list(orders) == ["ymd"] or len({read_date(text, order, years) for order in orders}) > 1


def number_range(value: float) -> tuple[int, int] | None:
    """Return the range that contains a number: SERIAL_DAYS, UNIX_SECONDS, UNIX_MILLISECONDS or None."""
    ranges = (SERIAL_DAYS, UNIX_SECONDS, UNIX_MILLISECONDS)
    return next(((low, high) for low, high in ranges if low <= value < high), None)


def could_be_date_and_hour(value: float) -> bool:
    """Return whether a number reads as YYYYMMDDHH, like 2026030110, which is also a Unix time in 2034."""
    return value % 100 <= 24 and read_date(f"{value // 100:.0f}", "ymd") is not None


def serial_day_seconds(value: float) -> float:
    """Convert a spreadsheet's day number to wall-clock seconds from 1970.

    The result is rounded to a whole second, because such numbers are rarely more precise.
    """
    return float(round((value - _SERIAL_OF_1970) * DAY_SECONDS))


def _unambiguous_parts(text: str) -> tuple[int, int, int] | None:
    """Return (year, month, day) of a date whose form shows their order, or None."""
    for pattern in _UNAMBIGUOUS_DATES:
        if match := pattern.fullmatch(text):
            month = int(match["month"]) if match["month"].isdecimal() else _MONTHS.get(match["month"].lower())
            if month is None:
                return None
            return _full_year(match["year"]), month, int(match["day"])
    return None


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    century = 1900 if year >= 70 else 2000
    return century + year
