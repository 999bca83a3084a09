"""Formats numbers, durations and keys for the pages. These functions are also template filters."""

from config.numbers import format_number
from config.text import counted

_UNITS_S = (("day", 86_400), ("hour", 3600), ("minute", 60))


def number(value: object, decimals: int | None = None) -> str:
    """Return a number for a page, and a dash for anything else that a record may hold in its place."""
    numeric_value = value if isinstance(value, int | float) else None
    return format_number(numeric_value, decimals, missing="–")


def duration(seconds: float) -> str:
    """Return a rounded duration, such as "3 days", in the largest unit that fits at least twice."""
    if seconds == 3600:
        return "1 hour"
    for unit, unit_s in _UNITS_S:
        if seconds >= 2 * unit_s:
            return counted(round(seconds / unit_s), unit)
    return counted(max(round(seconds), 0), "second")


def key_as_text(key: object) -> str:
    """Return a key such as "over_range" with spaces in place of its underscores."""
    return str(key).replace("_", " ")
