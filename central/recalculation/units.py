"""Converts between units of measurement.

The common units are listed in `QUANTITIES`, and are converted by the factors there. Any other unit, such as
"lb/h" or "1000 Nm3/d", is parsed with regular expressions into a multiple of a listed unit. The patterns
cover English, German and Chinese spellings. Normal conditions (Nm3) are 0 °C and 101,325 Pa.
"""

import re
import unicodedata
from typing import NamedTuple

MG_NM3_PER_PPM = 44 / 22.4  # of N2O: the molar mass in g/mol over the molar volume in l/mol
AMMONIA_KG_PER_NM3 = 17.031 / 22.4
ZERO_CELSIUS_K, STANDARD_PA = 273.15, 101_325.0
# One table for each quantity. It gives the size of each listed unit, as a multiple of the table's first unit.
QUANTITIES: list[dict[str, float]] = [
    {"ppm": 1, "ppb": 1e-3, "%": 1e4, "mg/Nm3": 1 / MG_NM3_PER_PPM, "g/Nm3": 1e3 / MG_NM3_PER_PPM},
    {"Pa": 1, "hPa": 100, "mbar": 100, "kPa": 1e3, "bar": 1e5, "MPa": 1e6, "atm": STANDARD_PA}
    | {"mmH2O": 9.80665, "inH2O": 249.08891, "mmHg": 133.322387415, "psi": 6894.757293168},
    {"°C": 1, "K": 1, "°F": 5 / 9},
    {"Nm3/h": 1, "kNm3/h": 1e3, "Nm3/min": 60, "Nm3/s": 3600},
    {"m3/h": 1, "m3/s": 3600, "l/h": 1e-3, "l/min": 0.06},
    {"kg/h": 1, "t/h": 1e3, "kg/s": 3600, "t/d": 1e3 / 24},
    {"kg": 1, "t": 1e3},
    {"kg/m3": 1, "kg/l": 1e3, "g/cm3": 1e3, "t/m3": 1e3},
]
_OFFSETS_C = {"K": -ZERO_CELSIUS_K, "°F": -32 * 5 / 9}
# The listed unit for each spelling in lower case. MPa is left out, because it could be confused with mPa.
SPELLINGS = {unit.casefold(): unit for units in QUANTITIES for unit in units if unit != "MPa"} | {
    "ppmv": "ppm", "ppbv": "ppb", "vol%": "%", "%vol": "%", "%v/v": "%", "%byvolume": "%", "vol-%": "%",
    "degc": "°C", "c": "°C", "℃": "°C", "ºc": "°C", "degf": "°F", "kg/hr": "kg/h", "nm3/hr": "Nm3/h",
}  # fmt: skip

# The parts that other units, such as lb/h or m³/h i.N., are put together from.
_KILOGRAMS = {"μg": 1e-9, "ug": 1e-9, "mg": 1e-6, "g": 1e-3, "kg": 1.0, "lb": 0.45359237, "lbs": 0.45359237}
_KILOGRAMS |= dict.fromkeys(("t", "te", "mt", "tonne", "tonnes", "tonnen"), 1e3)
_CUBIC_METRES = {"m3": 1.0, "cbm": 1.0, "cf": 0.3048**3, "ft3": 0.3048**3}
_HOURS_IN = dict.fromkeys(("h", "hr", "hour", "std", "stunde"), 1.0)
_HOURS_IN |= dict.fromkeys(("d", "day", "tag"), 24.0)
_HOURS_IN |= {"min": 1 / 60, "s": 1 / 3600, "sec": 1 / 3600}
# The gas conditions that the letters before a volume mean, as in Nm3, Bm3 and dscf. "open" is not stated.
_GAS_STATES = {"n": "normal", "a": "actual", "b": "actual", "s": "standard", "ds": "standard", "": "open"}
# The size in ppm of mmol/mol, μmol/mol and nmol/mol, by their first letter.
_PPM_IN = {"m": 1e3, "μ": 1.0, "u": 1.0, "n": 1e-3}
# Chinese unit words, as patterns, and the symbols that replace them.
_CHINESE = {
    "标准立方米|标立方米|标立方|标方|标m3": "Nm3", "立方米|立方": "m3", "毫克": "mg", "微克": "μg", "千克|公斤": "kg",
    "克(?=[/每])": "g", "吨": "t", "摄氏度": "°C", "千帕": "kPa", "兆帕": "MPa",
    "百帕": "hPa", "帕": "Pa", "百分比": "%",
    "(?<=[gt3])每": "/", "(?<=/)小?时": "h", "(?<=/)[天日]": "d", "(?<=/)分钟?": "min", "(?<=/)秒": "s",
}  # fmt: skip

# Pieces of the patterns below. _START and _END match at the start and at the end of a word.
_START, _END = r"(?<![a-zμ0-9äöü])", r"(?![a-z0-9äöü])"
_MASS, _CUBIC, _TIME = (
    "|".join(sorted(words, key=len, reverse=True)) for words in (_KILOGRAMS, _CUBIC_METRES, _HOURS_IN)
)
_VOLUME = rf"(?P<kilo>k)?(?P<before>[nabs]|ds)?(?P<volume>{_CUBIC})(?: ?(?P<after>n))?"
_PER = r"(?: ?/ ?|[ _](?:per|pro)[ _]|p(?=h)|[_ .·*]?)"
# "gph" is gallons, and "T_H" is a tag name, so only kg and t may be joined to their time: kgh, tpd, acid_t_h.
_MASS_PER = (
    r"(?: ?/ ?|[ _](?:per|pro)[ _]|(?<=kg)_?|[ .·](?=\w+-1)"
    r"|(?:(?<=[_ ]t)[_p]|(?<=^t)p|(?<=^mt)p|(?<=[_ ]mt)p)(?=[hd]r?$))"
)
_SPECIES = r"(?:[ _]?(?:N2O|NH3|HNO3))?"
# A number before a unit multiplies it, unless it could be part of an instrument's tag name.
_THOUSANDS = rf"[万千]|{_START}(?:k|tsd\.?|thousand|tausend) "
_POWER = r"(?:^|(?<=[a-z_]{4} )|(?<= in )|[x×*] ?)(?P<times>1[,.]?000|10E?[3-6]|1E[3-6]) ?"
_TIMES = rf"(?:{_POWER}|(?P<word>{_THOUSANDS}))?"
# A suffix, such as the g of barg, is left in the text for QUALIFIER_PATTERNS.
_PRESSURE = r"[hkm]?pa|m?bars?|psi|atm|mm ?(?:h2o|ws|wc|hg)|in ?(?:h2o|wc)"
# The pattern of each kind of unit. They are tried in this order.
UNIT_PATTERNS = {
    "mass by volume": rf"{_START}(?P<mass>{_MASS}){_SPECIES}{_PER}{_VOLUME.replace('m3', 'm-?3')}{_END}",
    "volume flow": rf"{_TIMES}(?:(?<=000)|{_START}){_VOLUME}{_PER}(?P<time>{_TIME}|(?<=cf)m)(?:-1)?{_END}",
    "mass flow": rf"{_TIMES}{_START}(?P<mass>{_MASS}){_SPECIES}{_MASS_PER}(?P<time>{_TIME})(?:-1)?{_END}",
    "parts": rf"{_START}(?:(?P<part>[mμun])mol{_PER}mol(?:-1)?|[μu]l/l|(?:ml|cm3)/m3){_END}",
    "ppm": rf"{_START}v?(?P<name>pp[mb])(?:\(?v\)?)?(?=(?:dv?|wv|(?<=v)w)?{_END})"
    rf"|{_START}(?:vpm|parts per million){_END}",
    "%": rf"(?:{_START}(?:vol|mol)[.\- _]{{0,2}})?(?:%|{_START}(?:pct|percent|prozent|proz){_END})"
    rf"(?:[ _]?(?:by )?(?:vol(?:ume)?\.?|v/v|v){_END})?",
    "temperature": rf"(?:° ?|{_START}(?:deg(?:rees?)?|grad)[ _.]?)(?P<scale>[cfk])(?:elsius)?{_END}"
    rf"|{_START}(?P<word>celsius|kelvin|fahrenheit){_END}",
    # "PA-101" and "bar_2" are tag names.
    "pressure": rf"(?:^(?![a-z]+[-_ ]?\d)|(?<=.){_START})(?P<name>{_PRESSURE})(?=[agü]?{_END}(?![-_ ]?\d))",
    "other": rf"{_START}(?:l/(?:h|min)|kg/l|g/cm3){_END}",
}

# Qualifiers are the words that accompany a unit, such as "dry". They are searched for after each unit in the
# text has been replaced by a NUL character.
_AFTER_UNIT = r"(?<=\0)[ _,.(\[]*"
QUALIFIER_PATTERNS = {
    "normal dry": "标干",
    "normal": rf"{_START}(?:i\. ?n\b\.?|stp{_END}|norm(?:iert|zustand|ali[sz]ed)?{_END})|norm(?=volumen)"
    rf"|标[况态]|标准状[态况]|{_AFTER_UNIT}(?:n|normal){_END}",
    "standard": rf"{_START}(?:standard(?:i[sz]ed)?|ntp|std(?=[ _.]+(?:flow|vol|m3|\0))){_END}",
    "actual": rf"{_START}(?:actual|i\. ?b\b\.?|betrieb(?:szustand)?){_END}|betriebs(?=volumen)|工况",
    "dry": rf"{_START}(?:dry(?:[ _](?:basis|gas))?|trocken(?:e[rs])?|trock\.|tr\.|d\.b\.?){_END}|干(?:基|态|烟气)"
    rf"|{_AFTER_UNIT}(?:tr|db|dv?){_END}|(?<=[ _,(])tr$|(?<!\w)干|干(?!\w)",
    "wet": rf"{_START}(?:wet(?:[ _](?:basis|gas))?|feucht(?:e[rs])?|nass|w\.b\.?){_END}|湿(?:基|态|烟气)"
    rf"|{_AFTER_UNIT}(?:f\.?|wb|wv|w(?!/w)){_END}|(?<!\w)湿(?![度量])|湿(?!\w)",
    "gauge": rf"{_START}(?:gau?ge|überdruck){_END}|表压|{_AFTER_UNIT}(?:g|ü|rel\.?){_END}",
    "absolute": rf"{_START}abs(?:olute?|\.)?{_END}|绝对?压力?|{_AFTER_UNIT}a{_END}",
    "by_mass": rf"{_START}(?:wt|w/w|m/m|gew|ma(?=[.-]+\0)|by (?:mass|weight)|mass(?=[ -]?\0)){_END}[.-]*",
}
# One of the reference conditions in "Sm3/h @ 15 °C, 1 atm": its number and its unit.
_CONDITION = (
    rf"(?:@|at |bei )? ?(?<![\w.-])(\d+(?:[.,]\d+)?) ?(° ?[CF]|deg ?[CF]|[CFK]|[hk]?Pa|m?bar|atm|psi)a?{_END}"
)


class _UnitSize(NamedTuple):
    """A unit, expressed as `factor` times the listed unit `name`."""

    name: str
    factor: float = 1.0
    state: str = ""  # a value of _GAS_STATES, if the unit contains a gas volume
    listed_as: str = ""  # the unit's own spelling, which is preferred if it is a listed unit


def standard_spelling(unit: str) -> str:
    """Return the standard spelling of a listed unit, and any other unit unchanged.

    This spelling is part of a channel's meaning.
    """
    return SPELLINGS.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def factor_and_offset(source: str, target: str) -> tuple[float, float]:
    """Return the conversion between two units: target value = source value × factor + offset.

    Raises ValueError if there is no such conversion.
    """
    source, target = standard_spelling(source), standard_spelling(target)
    if source == target:
        return 1.0, 0.0
    if _is_listed_unit(source) and _is_listed_unit(target):
        conversion = _between_listed_units(source, target)
    else:
        conversion = _between_sizes(_size_of_unit(source), _size_of_unit(target))
    if conversion is None:
        raise ValueError(f'"{source}" cannot be converted to "{target}"')
    return conversion


def _is_listed_unit(unit: str) -> bool:
    return any(standard_spelling(unit) in units for units in QUANTITIES)


def _between_listed_units(source: str, target: str) -> tuple[float, float] | None:
    """Return the factor and offset, or None unless both are listed units of the same quantity."""
    for units in QUANTITIES:
        if source in units and target in units:
            offset = _OFFSETS_C.get(source, 0) - _OFFSETS_C.get(target, 0)
            return units[source] / units[target], offset / units[target]
    return None


def _between_sizes(source: _UnitSize | None, target: _UnitSize | None) -> tuple[float, float] | None:
    """Return the factor and offset between two parsed units, or None if they cannot be converted."""
    if source is None or target is None:
        return None
    if conversion := _between_listed_units(source.listed_as, target.listed_as):
        return conversion
    if conversion := _between_listed_units(source.name, target.name):
        factor, offset = conversion
        return factor * (source.factor / target.factor), offset
    return None


def _size_of_unit(text: str) -> _UnitSize | None:
    """Parse a unit. Return None unless the text is exactly one unit that a factor can convert."""
    text = _in_plain_letters(text).strip()
    sizes, rest = _take_unit_sizes(text)
    factor_to_normal = None
    if any(size.state for size in sizes):
        factor_to_normal = _factor_to_normal(text)
    if factor_to_normal:  # parse again, so that the units of the reference conditions are not counted
        sizes, rest = _take_unit_sizes(re.sub(_CONDITION, " ", text, flags=re.IGNORECASE))
    qualifiers, rest = _take_qualifiers(rest)
    if rest := standard_spelling(rest.strip(" _-.,@()[]\0")):
        # Some units, such as "t", are recognised only where they stand alone.
        sizes.append(_UnitSize(rest, listed_as=rest))
    if len(sizes) != 1 or {"wet", "gauge", "by_mass"} & qualifiers:
        return None
    size = sizes[0]
    if size.name.startswith("l/") and {"normal", "standard"} & qualifiers:
        return None
    if factor_to_normal:
        exponent = 1 if size.name == "Nm3/h" else -1  # a concentration has the volume in its denominator
        return _UnitSize(size.name, size.factor * factor_to_normal**exponent)
    return _with_gas_state(size, qualifiers)


def _take_qualifiers(text: str) -> tuple[set[str], str]:
    """Return the qualifiers in a text, such as "dry" or "gauge", and the text without them."""
    qualifiers: set[str] = set()
    for names, pattern in QUALIFIER_PATTERNS.items():
        replacement = "\0" if names.startswith("normal") else " "
        text, count = re.subn(pattern, replacement, text, flags=re.IGNORECASE)
        if count:
            qualifiers.update(names.split())
    return qualifiers, text


def _with_gas_state(size: _UnitSize, qualifiers: set[str]) -> _UnitSize | None:
    """Decide whether a unit's gas volume is at normal or at actual conditions, and return the unit for that.

    Returns None for "standard" conditions, because their temperature differs between countries.
    """
    state = size.state
    if state in ("", "normal"):
        return size
    if state != "actual":
        state = next((word for word in ("normal", "actual", "standard") if word in qualifiers), state)
    if state == "standard":
        return None
    if state == "normal":
        return _UnitSize(size.name, size.factor)
    if size.name == "Nm3/h":
        return _UnitSize("m3/h", size.factor)
    return _UnitSize("kg/m3", size.factor / 1e6)


def _in_plain_letters(text: str) -> str:
    """Replace typographic and Chinese forms by plain symbols, and separate words that are run together."""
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


def _take_unit_sizes(text: str) -> tuple[list[_UnitSize], str]:
    """Return the units in a text, and the text with a NUL in the place of each."""
    sizes = []
    for kind, pattern in UNIT_PATTERNS.items():
        for match in reversed(list(re.finditer(pattern, text, re.IGNORECASE))):
            if match[0] in ("PA", "pa", "atm", "ATM") and match.string[match.end() :].strip("ag "):
                continue  # in the middle of a text, PA can also mean primary air
            sizes.append(_matched_size(kind, match)._replace(listed_as=standard_spelling(match[0])))
            text = f"{text[: match.start()]}\0{text[match.end() :]}"
    return sizes, text


def _matched_size(kind: str, match: re.Match[str]) -> _UnitSize:
    """Return the unit that the pattern `kind` of UNIT_PATTERNS has matched."""
    written = match[0]
    parts = {name: (part or "").lower() for name, part in match.groupdict().items()}
    if "volume" in parts:
        return _size_with_volume(parts)
    if kind == "mass flow" and not _is_listed_unit(written) and match["mass"] != "Mg":
        return _UnitSize("kg/h", _number_before(parts) * _KILOGRAMS[parts["mass"]] / _HOURS_IN[parts["time"]])
    if kind == "parts":
        return _UnitSize("ppm", _PPM_IN[parts["part"] or "u"])
    if kind in ("ppm", "%"):
        return _UnitSize(parts.get("name") or kind)
    if kind == "temperature":
        return _UnitSize({"c": "°C", "f": "°F", "k": "K"}[(parts["scale"] or parts["word"])[0]])
    if written in ("MPA", "Mpa", "mpa"):
        return _UnitSize("MPa")
    if kind == "pressure":
        return _UnitSize(standard_spelling(re.sub("(?i)w[sc]", "H2O", written).removesuffix("s")))
    return _UnitSize(standard_spelling(written))


def _size_with_volume(parts: dict[str, str]) -> _UnitSize:
    """Return a mass concentration or a volume flow, from the named groups of its pattern."""
    state = _GAS_STATES[parts["after"] or parts["before"]]
    prefix = 1e3 if parts["kilo"] else 1.0
    volume_m3 = prefix * _CUBIC_METRES[parts["volume"].replace("-", "")]
    if "mass" in parts:
        return _UnitSize("mg/Nm3", round(_KILOGRAMS[parts["mass"]] * 1e6, 9) / volume_m3, state)
    hours = _HOURS_IN.get(parts["time"], 1 / 60)  # the m of cfm means minutes
    return _UnitSize("Nm3/h", _number_before(parts) * volume_m3 / hours, state)


def _number_before(parts: dict[str, str]) -> float:
    """Return the multiplier that is written before a unit, as in "1000 Nm3/h", or 1 if there is none."""
    digits = re.sub("[,.]", "", parts["times"])
    if parts["word"]:
        return 1e4 if parts["word"] == "万" else 1e3
    if digits == "1000":
        return 1e3
    return 10.0 ** int(digits[-1:] or 0)  # the last digit is the exponent, as in 1E3


def _factor_to_normal(text: str) -> float | None:
    """Return the factor from a volume at the reference conditions in the text, such as "@ 20 °C", to Nm3.

    Returns None if the text states no plausible reference conditions.
    """
    kelvin, pascal = 0.0, STANDARD_PA
    for number, unit in re.findall(_CONDITION, text, re.IGNORECASE):
        value = float(number.replace(",", "."))
        if temperature_unit := {"C": "°C", "F": "°F", "K": "K"}.get(unit[-1].upper()):
            factor, offset = factor_and_offset(temperature_unit, "K")
            kelvin = value * factor + offset
        else:
            factor, offset = factor_and_offset(unit, "Pa")
            pascal = value * factor + offset
    if not (250 < kelvin < 310 and 9e4 < pascal < 1.1e5):
        return None
    factor = ZERO_CELSIUS_K / kelvin * pascal / STANDARD_PA
    return 1.0 if abs(factor - 1) < 1e-3 else factor  # "273 K, 101.3 kPa" means normal conditions
