"""Finds the units in a heading or tag, both those that `config.units` can convert and those that it cannot.

An unknown unit must be found too, so that its column is refused and not read as if it had no unit.
"""

import re

from config.unit_spellings import END, START
from config.units import WrittenUnit, listed_unit, take_known_units

# Text that is clearly a unit, although `config.units` does not know it.
_UNKNOWN_UNIT = re.compile(
    rf"{START}(?:[a-zμ0-9]+/(?:h|hr|min|s|d|a|yr|n?m3|l|d?scf|ft3|mmbtu|kg|t|mol|mwh|gj)"
    rf"|(?:lbs?|gr|[mμuk]g)(?: [\w-]+)?/\w+|mm?scf[dh]|[gl]p[mh]|ppt|pphm|ppmw|torr|(?<=.)(?-i:m[AV])$"
    rf"|pp[mb]\w+|k?[ns]?(?-i:m3)(?:/\w+)?|(?-i:[mμk]g)(?![-_ ]?\d)){END}"
    r"|(?-i:(?:(?<=[A-Z]\dO/)|(?<=O2/)|(?<= in ))(?!stack|outlet|inlet|flue|tail|value|avg|mean|dry"
    r"|wet)[a-z]{3,}$)",
    re.IGNORECASE,
)


def take_units(text: str) -> tuple[list[WrittenUnit], str]:
    """Return the units in a plain text, and the text with a NUL in the place of each."""
    known, text = take_known_units(text)
    unknown = [listed_unit(match[0]) for match in _UNKNOWN_UNIT.finditer(text)]
    return known + unknown[::-1], _UNKNOWN_UNIT.sub("\0", text)
