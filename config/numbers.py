"""Numbers as people read them. Reports, pages, messages and the terminal all write them through here."""

import math
from decimal import ROUND_HALF_UP, Context, Decimal

_SIGNIFICANT_DIGITS = 4


def rounded(value: float, decimals: int) -> float:
    """Round as a spreadsheet does: halves go away from zero, judged on 15 digits."""
    step = Decimal(1).scaleb(-decimals)
    return float(Decimal(f"{value:.15g}").quantize(step, ROUND_HALF_UP, Context(prec=400)))


def format_number(
    value: float | None, decimals: int | None = None, *, signed: bool = False, missing: str = "n/a"
) -> str:
    """Return a number with commas between its thousands, and never as "-0".

    Without `decimals` it has four significant digits, or all the digits before its point.
    """
    if value is None or not math.isfinite(value):
        return missing
    sign = "+" if signed else ""
    if decimals is None:
        if value and not 1e-4 <= abs(value) < 1e12:
            return f"{value:{sign}.3e}"
        decimals = max(0, _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{rounded(value, decimals):{sign}z,.{decimals}f}"


def format_reading(value: float) -> str:
    """Return a reading within a sentence: as `format_number`, without zeros at the end of its decimals."""
    text = format_number(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def format_tonnes(n2o_t: float | None, *, signed: bool = False) -> str:
    """Return tonnes of N2O to three decimals, as Regulation 2018/2066 reports them."""
    return format_number(n2o_t, 3, signed=signed)


def format_availability(share: float | None) -> str:
    """Return a share in per cent. It is rounded down, so that 100 % means that nothing is missing."""
    return "n/a" if share is None else f"{math.floor(share * 1000 + 1e-6) / 10:g} %"
