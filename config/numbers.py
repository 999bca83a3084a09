"""Formats numbers for people. Reports, web pages, messages and the terminal all use these functions."""

import math
from decimal import ROUND_HALF_UP, Context, Decimal

_SIGNIFICANT_DIGITS = 4


def rounded(value: float, decimals: int) -> float:
    """Round as a spreadsheet does: first to 15 significant digits, and then with halves away from zero."""
    step = Decimal(1).scaleb(-decimals)
    return float(Decimal(f"{value:.15g}").quantize(step, ROUND_HALF_UP, Context(prec=400)))


def format_number(
    value: float | None, decimals: int | None = None, *, signed: bool = False, missing: str = "n/a"
) -> str:
    """Return a number with commas between its thousands, and never as "-0".

    Without `decimals` it has four significant digits, or all the digits before its point. None, NaN and
    infinity give `missing`.
    """
    if value is None or not math.isfinite(value):
        return missing
    sign = "+" if signed else ""
    if decimals is None:
        if value == 0:
            decimals = 0
        elif 1e-4 <= abs(value) < 1e12:
            decimals = max(0, _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value))))
        else:
            return f"{value:{sign}.3e}"
    return f"{rounded(value, decimals):{sign}z,.{decimals}f}"


def format_reading(value: float) -> str:
    """Format a reading for use in a sentence: like `format_number`, but without trailing zeros."""
    text = format_number(value)
    if "." in text and "e" not in text:
        return text.rstrip("0").rstrip(".")
    return text


def format_tonnes(n2o_t: float | None, *, signed: bool = False) -> str:
    """Return tonnes of N2O to three decimals, as Regulation 2018/2066 reports them."""
    return format_number(n2o_t, 3, signed=signed)


def format_availability(share: float | None) -> str:
    """Format a fraction as a percentage. It is rounded down, so 100 % means that nothing is missing."""
    if share is None:
        return "n/a"
    return f"{math.floor(share * 1000 + 1e-6) / 10:g} %"
