"""Numbers and times as the pages write them."""

from config.numbers import format_number
from config.text import counted

_UNITS_S = (("day", 86_400), ("hour", 3600), ("minute", 60))


def number(value: object, decimals: int | None = None) -> str:
    """Return a number for a page, and a dash for anything else that a record may hold in its place."""
    return format_number(value if isinstance(value, int | float) else None, decimals, missing="–")


def duration(seconds: float) -> str:
    unit, size = next((own for own in _UNITS_S if seconds >= 2 * own[1]), ("second", 1))
    return "1 hour" if seconds == 3600 else counted(max(round(seconds / size), 0), unit)


def words(key: object) -> str:
    return str(key).replace("_", " ")
