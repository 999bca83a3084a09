"""Units. A listed one is a factor to the first of its quantity; any other is read as a multiple of a listed one."""

import re
import unicodedata
from typing import NamedTuple

MG_NM3_PER_PPM = 44 / 22.4
AMMONIA_KG_PER_NM3 = 17.031 / 22.4
ZERO_CELSIUS_K, STANDARD_PA = 273.15, 101_325.0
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
SPELLINGS = {unit.casefold(): unit for units in QUANTITIES for unit in units if unit != "MPa"} | {
    "ppmv": "ppm", "ppbv": "ppb", "vol%": "%", "%vol": "%", "%v/v": "%", "%byvolume": "%", "vol-%": "%",
    "degc": "°C", "c": "°C", "℃": "°C", "ºc": "°C", "degf": "°F", "kg/hr": "kg/h", "nm3/hr": "Nm3/h",
}  # fmt: skip

# The parts that other units, such as lb/h or m³/h i.N., are put together from.
_KILOGRAMS = {"μg": 1e-9, "ug": 1e-9, "mg": 1e-6, "g": 1e-3, "kg": 1.0, "lb": 0.45359237, "lbs": 0.45359237}
_KILOGRAMS |= dict.fromkeys(("t", "te", "mt", "tonne", "tonnes", "tonnen"), 1e3)
_CUBIC_METRES = {"m3": 1.0, "cbm": 1.0, "cf": 0.3048**3, "ft3": 0.3048**3}
_HOURS_IN = dict.fromkeys(("h", "hr", "hour", "std", "stunde"), 1.0) | dict.fromkeys(
    ("d", "day", "tag"), 24.0
)
_HOURS_IN |= {"min": 1 / 60, "s": 1 / 3600, "sec": 1 / 3600}
# By the letters before a volume, as in Nm3, Bm3 and dscf.
_GAS_STATES = {"n": "normal", "a": "actual", "b": "actual", "s": "standard", "ds": "standard", "": "open"}
# By the letter before "mol/mol".
_PPM_IN = {"m": 1e3, "μ": 1.0, "u": 1.0, "n": 1e-3}
# What each pattern stands for.
_CHINESE = {
    "标准立方米|标立方米|标立方|标方|标m3": "Nm3", "立方米|立方": "m3", "毫克": "mg", "微克": "μg", "千克|公斤": "kg",
    "克(?=[/每])": "g", "吨": "t", "摄氏度": "°C", "千帕": "kPa", "兆帕": "MPa",
    "百帕": "hPa", "帕": "Pa", "百分比": "%",
    "(?<=[gt3])每": "/", "(?<=/)小?时": "h", "(?<=/)[天日]": "d", "(?<=/)分钟?": "min", "(?<=/)秒": "s",
}  # fmt: skip

_START, _END = r"(?<![a-zμ0-9äöü])", r"(?![a-z0-9äöü])"
_MASS, _CUBIC, _TIME = (
    "|".join(sorted(words, key=len, reverse=True)) for words in (_KILOGRAMS, _CUBIC_METRES, _HOURS_IN)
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
_THOUSANDS = rf"[万千]|{_START}(?:k|tsd\.?|thousand|tausend) "
_POWER = r"(?:^|(?<=[a-z_]{4} )|(?<= in )|[x×*] ?)(?P<times>1[,.]?000|10E?[3-6]|1E[3-6]) ?"
_TIMES = rf"(?:{_POWER}|(?P<word>{_THOUSANDS}))?"
# What may hang on a unit's end, such as the g of barg, is left for the reader of qualifiers.
_PRESSURE = r"[hkm]?pa|m?bars?|psi|atm|mm ?(?:h2o|ws|wc|hg)|in ?(?:h2o|wc)"
# Tried in this order.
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
    # "PA-101" and "bar_2" are tags.
    "pressure": rf"(?:^(?![a-z]+[-_ ]?\d)|(?<=.){_START})(?P<name>{_PRESSURE})(?=[agü]?{_END}(?![-_ ]?\d))",
    "other": rf"{_START}(?:l/(?:h|min)|kg/l|g/cm3){_END}",
}

# A NUL stands where a unit was taken out.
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
    name: str  # a listed unit
    factor: float = 1.0
    state: str = ""  # of the gas in its volume
    listed_as: str = ""  # where the unit itself is listed


def spelt(unit: str) -> str:
    """Return the spelling that is part of a channel's meaning. Only listed units have more than one."""
    return SPELLINGS.get(unit.replace("³", "3").replace(" ", "").casefold(), unit)


def factor_and_offset(source: str, target: str) -> tuple[float, float]:
    source, target = spelt(source), spelt(target)
    if source == target:
        return 1.0, 0.0
    if _is_listed_unit(source) and _is_listed_unit(target):
        found = _between_listed_units(source, target)
    else:
        found = _between_sizes(_size_of_unit(source), _size_of_unit(target))
    if found is None:
        raise ValueError(f'"{source}" cannot be converted to "{target}"')
    return found


def _is_listed_unit(unit: str) -> bool:
    return any(spelt(unit) in units for units in QUANTITIES)


def _between_listed_units(source: str, target: str) -> tuple[float, float] | None:
    for units in QUANTITIES:
        if source in units and target in units:
            offset = _OFFSETS_C.get(source, 0) - _OFFSETS_C.get(target, 0)
            return units[source] / units[target], offset / units[target]
    return None


def _between_sizes(given: _UnitSize | None, wanted: _UnitSize | None) -> tuple[float, float] | None:
    if given is None or wanted is None:
        return None
    if found := _between_listed_units(given.listed_as, wanted.listed_as):
        return found
    if found := _between_listed_units(given.name, wanted.name):
        return found[0] * (given.factor / wanted.factor), found[1]
    return None


def _size_of_unit(text: str) -> _UnitSize | None:
    """Return None unless the text is one unit that a factor can convert."""
    text = _in_plain_letters(text).strip()
    sizes, rest = _take_unit_sizes(text)
    to_normal = None
    if any(size.state for size in sizes) and (to_normal := _factor_to_normal(text)):
        sizes, rest = _take_unit_sizes(re.sub(_CONDITION, " ", text, flags=re.IGNORECASE))
    words = []
    for word, pattern in QUALIFIER_PATTERNS.items():
        rest, count = re.subn(pattern, "\0" if word.startswith("normal") else " ", rest, flags=re.IGNORECASE)
        if count:
            words += word.split()
    if rest := spelt(rest.strip(" _-.,@()[]\0")):
        sizes.append(
            _UnitSize(rest, listed_as=rest)
        )  # such as "t", which is a unit only where it stands alone
    if len(sizes) != 1 or {"wet", "gauge", "by_mass"} & set(words):
        return None
    name, factor, state, _ = size = sizes[0]
    if name.startswith("l/") and {"normal", "standard"} & set(words):
        return None
    if to_normal:
        return _UnitSize(name, factor * to_normal ** (1 if name == "Nm3/h" else -1))
    if state in ("", "normal"):
        return size
    if state != "actual":
        state = next((word for word in ("normal", "actual", "standard") if word in words), state)
    if state == "standard":
        return None
    if state == "normal":
        return _UnitSize(name, factor)
    return _UnitSize("m3/h", factor) if name == "Nm3/h" else _UnitSize("kg/m3", factor / 1e6)


def _in_plain_letters(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", text))
    text = text.translate({ord("^"): None, ord("−"): "-", ord("【"): "[", ord("】"): "]"})
    if not text.isascii():
        for words, letters in _CHINESE.items():
            text = re.sub(words, letters, text)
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
                continue  # PA is also primary air
            sizes.append(_matched_size(kind, match)._replace(listed_as=spelt(match[0])))
            text = f"{text[: match.start()]}\0{text[match.end() :]}"
    return sizes, text


def _matched_size(kind: str, match: re.Match[str]) -> _UnitSize:
    written = match[0]
    parts = {name: (part or "").lower() for name, part in match.groupdict().items()}
    if "volume" in parts:
        state = _GAS_STATES[parts["after"] or parts["before"]]
        m3 = (1e3 if parts["kilo"] else 1.0) * _CUBIC_METRES[parts["volume"].replace("-", "")]
        if "mass" in parts:
            return _UnitSize("mg/Nm3", round(_KILOGRAMS[parts["mass"]] * 1e6, 9) / m3, state)
        return _UnitSize("Nm3/h", _number_before(parts) * m3 / _HOURS_IN.get(parts["time"], 1 / 60), state)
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
        return _UnitSize(spelt(re.sub("(?i)w[sc]", "H2O", written).removesuffix("s")))
    return _UnitSize(spelt(written))


def _number_before(parts: dict[str, str]) -> float:
    digits = re.sub("[,.]", "", parts["times"])
    if parts["word"]:
        return 1e4 if parts["word"] == "万" else 1e3
    return 1e3 if digits == "1000" else 10.0 ** int(digits[-1:] or 0)


def _factor_to_normal(text: str) -> float | None:
    """Return the factor from a volume at the reference conditions in the text, such as "@ 20 °C", to Nm3."""
    kelvin, pascal = 0.0, STANDARD_PA
    for number, unit in re.findall(_CONDITION, text, re.IGNORECASE):
        scale = {"C": "°C", "F": "°F", "K": "K"}.get(unit[-1].upper())
        factor, offset = factor_and_offset(scale, "K") if scale else factor_and_offset(unit, "Pa")
        value = float(number.replace(",", ".")) * factor + offset
        kelvin, pascal = (value, pascal) if scale else (kelvin, value)
    if not (250 < kelvin < 310 and 9e4 < pascal < 1.1e5):
        return None
    factor = ZERO_CELSIUS_K / kelvin * pascal / STANDARD_PA
    return 1.0 if abs(factor - 1) < 1e-3 else factor  # "273 K, 101.3 kPa" means normal conditions
