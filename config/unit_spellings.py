"""Recognises units of measurement as plants write them, in English, German and Chinese.

The small tables give the size of each unit of mass, volume and time. Regular expressions are built from them.
These find a unit, and qualifiers such as "dry" or "gauge", in a column heading or in a user's `unit` setting.
`config.units` turns the matches into conversions.

A sealed record may depend on any spelling here, so no spelling may be removed or change its size.
`central.recalculation.units` has a second copy of them.
"""

import functools
import re

KILOGRAMS = {"μg": 1e-9, "ug": 1e-9, "mg": 1e-6, "g": 1e-3, "kg": 1.0, "lb": 0.45359237, "lbs": 0.45359237}
KILOGRAMS |= dict.fromkeys(("t", "te", "mt", "tonne", "tonnes", "tonnen"), 1e3)
CUBIC_METRES = {"m3": 1.0, "cbm": 1.0, "cf": 0.3048**3, "ft3": 0.3048**3}
HOURS = dict.fromkeys(("h", "hr", "hour", "std", "stunde"), 1.0) | dict.fromkeys(("d", "day", "tag"), 24.0)
HOURS |= {"min": 1 / 60, "s": 1 / 3600, "sec": 1 / 3600}
# The gas conditions that the letters before a volume state, as in Nm3, Bm3 and dscf. "open" is unstated.
GAS_STATES = {"n": "normal", "a": "actual", "b": "actual", "s": "standard", "ds": "standard", "": "open"}
# The size in ppm for each prefix of "mol/mol".
PPM = {"m": 1e3, "μ": 1.0, "u": 1.0, "n": 1e-3}
# Patterns for Chinese unit names, and the symbol that replaces each.
_CHINESE = {
    "标准立方米|标立方米|标立方|标方|标m3": "Nm3", "立方米|立方": "m3", "毫克": "mg", "微克": "μg", "千克|公斤": "kg",
    "克(?=[/每])": "g", "吨": "t", "摄氏度": "°C", "千帕": "kPa", "兆帕": "MPa",
    "百帕": "hPa", "帕": "Pa", "百分比": "%",
    "(?<=[gt3])每": "/", "(?<=/)小?时": "h", "(?<=/)[天日]": "d", "(?<=/)分钟?": "min", "(?<=/)秒": "s",
}  # fmt: skip

# Word boundaries that, unlike \b, also match next to an underscore or a Chinese character.
START, END = r"(?<![a-zμ0-9äöü])", r"(?![a-z0-9äöü])"
_MASS, _CUBIC, _TIME = (
    "|".join(sorted(table, key=len, reverse=True)) for table in (KILOGRAMS, CUBIC_METRES, HOURS)
)
_VOLUME = rf"(?P<kilo>k)?(?P<before>[nabs]|ds)?(?P<volume>{_CUBIC})(?: ?(?P<after>n))?"
_PER = r"(?: ?/ ?|[ _](?:per|pro)[ _]|p(?=h)|[_ .·*]?)"
# "gph" is gallons, and "T_H" is a tag, so only kg and t may be joined to their time: kgh, tpd, acid_t_h.
_MASS_PER = (
    r"(?: ?/ ?|[ _](?:per|pro)[ _]|(?<=kg)_?|[ .·](?=\w+-1)"
    r"|(?:(?<=[_ ]t)[_p]|(?<=^t)p|(?<=^mt)p|(?<=[_ ]mt)p)(?=[hd]r?$))"
)
_SPECIES = r"(?:[ _]?(?:N2O|NH3|HNO3))?"
# A number before a unit multiplies it, unless it could be a tag's number.
_THOUSANDS = rf"[万千]|{START}(?:k|tsd\.?|thousand|tausend) "
_POWER = r"(?:^|(?<=[a-z_]{4} )|(?<= in )|[x×*] ?)(?P<times>1[,.]?000|10E?[3-6]|1E[3-6]) ?"
_TIMES = rf"(?:{_POWER}|(?P<word>{_THOUSANDS}))?"
# A suffix such as the g of "barg" is not part of the match. `take_qualifiers` reads it afterwards.
_PRESSURE = r"[hkm]?pa|m?bars?|psi|atm|mm ?(?:h2o|ws|wc|hg)|in ?(?:h2o|wc)"
# The pattern for each kind of unit. They are tried in this order.
UNIT_PATTERNS = {
    "mass by volume": rf"{START}(?P<mass>{_MASS}){_SPECIES}{_PER}{_VOLUME.replace('m3', 'm-?3')}{END}",
    "volume flow": rf"{_TIMES}(?:(?<=000)|{START}){_VOLUME}{_PER}(?P<time>{_TIME}|(?<=cf)m)(?:-1)?{END}",
    "mass flow": rf"{_TIMES}{START}(?P<mass>{_MASS}){_SPECIES}{_MASS_PER}(?P<time>{_TIME})(?:-1)?{END}",
    "parts": rf"{START}(?:(?P<part>[mμun])mol{_PER}mol(?:-1)?|[μu]l/l|(?:ml|cm3)/m3){END}",
    "ppm": rf"{START}v?(?P<name>pp[mb])(?:\(?v\)?)?(?=(?:dv?|wv|(?<=v)w)?{END})"
    rf"|{START}(?:vpm|parts per million){END}",
    "%": rf"(?:{START}(?:vol|mol)[.\- _]{{0,2}})?(?:%|{START}(?:pct|percent|prozent|proz){END})"
    rf"(?:[ _]?(?:by )?(?:vol(?:ume)?\.?|v/v|v){END})?",
    "temperature": rf"(?:° ?|{START}(?:deg(?:rees?)?|grad)[ _.]?)(?P<scale>[cfk])(?:elsius)?{END}"
    rf"|{START}(?P<word>celsius|kelvin|fahrenheit){END}",
    # "PA-101" and "bar_2" are tags.
    "pressure": rf"(?:^(?![a-z]+[-_ ]?\d)|(?<=.){START})(?P<name>{_PRESSURE})(?=[agü]?{END}(?![-_ ]?\d))",
    "other": rf"{START}(?:l/(?:h|min)|kg/l|g/cm3){END}",
}

# `find_units` leaves a NUL in place of each unit. Short qualifiers such as "g" count only directly after one.
_AFTER_UNIT = r"(?<=\0)[ _,.(\[]*"
QUALIFIER_PATTERNS = {
    "normal dry": "标干",
    "normal": rf"{START}(?:i\. ?n\b\.?|stp{END}|norm(?:iert|zustand|ali[sz]ed)?{END})|norm(?=volumen)"
    rf"|标[况态]|标准状[态况]|{_AFTER_UNIT}(?:n|normal){END}",
    "standard": rf"{START}(?:standard(?:i[sz]ed)?|ntp|std(?=[ _.]+(?:flow|vol|m3|\0))){END}",
    "actual": rf"{START}(?:actual|i\. ?b\b\.?|betrieb(?:szustand)?){END}|betriebs(?=volumen)|工况",
    "dry": rf"{START}(?:dry(?:[ _](?:basis|gas))?|trocken(?:e[rs])?|trock\.|tr\.|d\.b\.?){END}|干(?:基|态|烟气)"
    rf"|{_AFTER_UNIT}(?:tr|db|dv?){END}|(?<=[ _,(])tr$|(?<!\w)干|干(?!\w)",
    "wet": rf"{START}(?:wet(?:[ _](?:basis|gas))?|feucht(?:e[rs])?|nass|w\.b\.?){END}|湿(?:基|态|烟气)"
    rf"|{_AFTER_UNIT}(?:f\.?|wb|wv|w(?!/w)){END}|(?<!\w)湿(?![度量])|湿(?!\w)",
    "gauge": rf"{START}(?:gau?ge|überdruck){END}|表压|{_AFTER_UNIT}(?:g|ü|rel\.?){END}",
    "absolute": rf"{START}abs(?:olute?|\.)?{END}|绝对?压力?|{_AFTER_UNIT}a{END}",
    "by_mass": rf"{START}(?:wt|w/w|m/m|gew|ma(?=[.-]+\0)|by (?:mass|weight)|mass(?=[ -]?\0)){END}[.-]*",
}
# One of the reference conditions in "Sm3/h @ 15 °C, 1 atm": its number and its unit.
CONDITION_PATTERN = (
    rf"(?:@|at |bei )? ?(?<![\w.-])(\d+(?:[.,]\d+)?) ?(° ?[CF]|deg ?[CF]|[CFK]|[hk]?Pa|m?bar|atm|psi)a?{END}"
)


@functools.cache
def compiled(pattern: str) -> re.Pattern[str]:
    """Compile a pattern on first use. A gateway that has only common units never compiles any."""
    return re.compile(pattern, re.IGNORECASE)


def normalise_text(text: str) -> str:
    """Normalise a text for the patterns of this module.

    Powers, brackets and degree signs get one spelling each, Chinese units become symbols, and joined words
    such as "N2Oppm" are separated.
    """
    import unicodedata

    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", text))
    text = text.translate({ord("^"): None, ord("−"): "-", ord("【"): "[", ord("】"): "]"})
    if not text.isascii():
        for pattern, symbol in _CHINESE.items():
            text = re.sub(pattern, symbol, text)
    text = re.sub(r"(?<=m3) ?\([Nn]\)", "n", text)
    text = re.sub(r"(?<=\w\])d(?=_)", " dry", text)  # "[N2O]d_ppm"
    return re.sub(
        r"(?<=2[Oo]|[Oo]2)(?=[Pp][Pp][MmBb]|Dry|Wet|[Cc]onc)|(?<=[a-z]{2})(?=Nm3|Dry|Wet|Ppm)", " ", text
    )


def find_units(text: str) -> tuple[list[tuple[str, re.Match[str]]], str]:
    """Return the kind and match of each unit in a text, and the text with a NUL in place of each unit.

    The text must have been normalised by `plain`.
    """
    units = []
    for kind, pattern in UNIT_PATTERNS.items():
        matches = [match for match in compiled(pattern).finditer(text) if not _is_tag(match)]
        for match in reversed(matches):
            units.append((kind, match))
            text = f"{text[: match.start()]}\0{text[match.end() :]}"
    return units, text


def _is_tag(match: re.Match[str]) -> bool:
    """Return whether a match is the start of a name and not a unit, as in "PA flow" for primary air."""
    return match[0] in ("PA", "pa", "atm", "ATM") and bool(match.string[match.end() :].strip("ag "))


def take_qualifiers(text: str) -> tuple[set[str], str]:
    """Return the qualifiers, such as "dry", in a text from `find_units`, and the text without them."""
    qualifiers: set[str] = set()
    for names, pattern in QUALIFIER_PATTERNS.items():
        # "i.N." counts as a part of the unit, so that "tr." may follow it.
        replacement = "\0" if names.startswith("normal") else " "
        text, count = compiled(pattern).subn(replacement, text)
        if count:
            qualifiers.update(names.split())
    return qualifiers, text
