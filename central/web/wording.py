"""Numbers and times as the pages write them."""

import math

from config.words import counted

_UNITS_S = (("day", 86_400), ("hour", 3600), ("minute", 60))


def number(value: object, decimals: int | None = None) -> str:
    """Without `decimals`, four significant figures, or all before the point."""
    if not isinstance(value, int | float) or not math.isfinite(value):
        return "–"
    if decimals is None:
        if value and not 1e-4 <= abs(value) < 1e12:
            return f"{value:.3e}"
        decimals = max(0, 3 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:z,.{decimals}f}"


def duration(seconds: float) -> str:
    unit, size = next((own for own in _UNITS_S if seconds >= 2 * own[1]), ("second", 1))
    return "1 hour" if seconds == 3600 else counted(max(round(seconds / size), 0), unit)


def words(key: object) -> str:
    return str(key).replace("_", " ")
