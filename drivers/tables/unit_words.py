"""Units as plants write them in headings and tags, in English, German and Chinese."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from config.units import canonical_unit, is_known


class Unit(NamedTuple):
    written: str
    name: str = ""  # in `config.units`; empty where it is not understood
    factor: float = 1.0  # to that one
    # Of the gas in its volume: "normal", "actual", "standard" (at a temperature still to be stated), or "open".
    state: str = ""


_CHINESE = {
    "标准立方米|标立方米|标立方|标方|标m3": "Nm3", "立方米|立方": "m3", "毫克": "mg", "微克": "μg", "千克|公斤": "kg",
    "克(?=[/每])": "g", "吨": "t", "摄氏度": "°C", "千帕": "kPa", "兆帕": "MPa",
    "百帕": "hPa", "帕": "Pa", "百分比": "%",
    "(?<=[gt3])每": "/", "(?<=/)小?时": "h", "(?<=/)[天日]": "d", "(?<=/)分钟?": "min", "(?<=/)秒": "s",
}  # fmt: skip
_KILOGRAMS = {"μg": 1e-9, "ug": 1e-9, "mg": 1e-6, "g": 1e-3, "kg": 1.0, "lb": 0.45359237, "lbs": 0.45359237}
_KILOGRAMS |= dict.fromkeys(("t", "te", "mt", "tonne", "tonnes", "tonnen"), 1e3)
_HOURS = dict.fromkeys(("h", "hr", "hour", "std", "stunde"), 1.0) | dict.fromkeys(("d", "day", "tag"), 24.0)
_HOURS |= {"min": 1 / 60, "s": 1 / 3600, "sec": 1 / 3600}
_CUBIC_FOOT_M3 = 0.3048**3
_STATES = {"n": "normal", "a": "actual", "b": "actual", "s": "standard", "ds": "standard", "": "open"}
_PARTS = {"m": 1e3, "μ": 1.0, "u": 1.0, "n": 1e-3}

START, END = r"(?<![a-zμ0-9äöü])", r"(?![a-z0-9äöü])"
_MASS, _TIME = ("|".join(sorted(words, key=len, reverse=True)) for words in (_KILOGRAMS, _HOURS))
_VOLUME = r"(?P<kilo>k)?(?P<before>[nabs]|ds)?(?P<volume>m3|cbm|cf|ft3)(?: ?(?P<after>n))?"
_PER = r"(?: ?/ ?|[ _](?:per|pro)[ _]|p(?=h)|[_ .·*]?)"
_SPECIES = r"(?:[ _]?(?:N2O|NH3|HNO3))?"
# A number before a unit multiplies it, unless it could be a tag's number.
_THOUSANDS = rf"[万千]|{START}(?:k|tsd\.?|thousand|tausend) "
_POWER = r"(?:^|(?<=[a-z_]{4} )|(?<= in )|[x×*] ?)(?P<times>1[,.]?000|10E?[3-6]|1E[3-6]) ?"
_TIMES = rf"(?:{_POWER}|(?P<word>{_THOUSANDS}))?"
# What may hang on a unit's end, such as the g of barg, is left for the reader of qualifiers.
_PRESSURE = r"[hkm]?pa|m?bars?|psi|atm|mm ?(?:h2o|ws|wc|hg)|in ?(?:h2o|wc)"
_PATTERNS = {
    "mass by volume": rf"{START}(?P<mass>{_MASS}){_SPECIES}{_PER}{_VOLUME.replace('m3', 'm-?3')}{END}",
    "volume flow": rf"{_TIMES}(?:(?<=000)|{START}){_VOLUME}{_PER}(?P<time>{_TIME}|(?<=cf)m)(?:-1)?{END}",
    "mass flow": rf"{_TIMES}{START}(?P<mass>{_MASS}){_SPECIES}"
    rf"(?: ?/ ?|[ _](?:per|pro)[ _]|(?<=kg)_?|(?:(?<=[_ ]t)[_p]|(?<=^t)p|(?<=[_ ]mt)p)(?=[hd]r?$)|[ .·](?=\w+-1))"
    rf"(?P<time>{_TIME})(?:-1)?{END}",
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
    # Not understood, but plainly a unit.
    "unknown": rf"{START}(?:[a-zμ0-9]+/(?:h|hr|min|s|d|a|yr|n?m3|l|d?scf|ft3|mmbtu|kg|t|mol|mwh|gj)"
    rf"|(?:lbs?|gr|[mμuk]g)(?: [\w-]+)?/\w+|mm?scf[dh]|[gl]p[mh]|ppt|pphm|ppmw|torr|(?<=.)(?-i:m[AV])$"
    rf"|pp[mb]\w+|k?[ns]?(?-i:m3)(?:/\w+)?|(?-i:[mμk]g)(?![-_ ]?\d)){END}"
    r"|(?-i:(?:(?<=[A-Z]\dO/)|(?<=O2/)|(?<= in ))(?!stack|outlet|inlet|flue|tail|value|avg|mean|dry|wet)[a-z]{3,}$)",
}
_COMPILED = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _PATTERNS.items()}


def plain(text: str) -> str:
    """With one way to write each power, bracket and degree sign, and Chinese units in letters."""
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


def take_units(text: str) -> tuple[list[Unit], str]:
    """The units in a plain text, and the text with a NUL in the place of each."""
    found = []
    for kind, pattern in _COMPILED.items():
        for match in list(_matches(pattern, text, kind))[::-1]:
            found.append(_unit(kind, match))
            text = f"{text[: match.start()]}\0{text[match.end() :]}"
    return found, text


def whole_unit(text: str) -> Unit:
    """For a text that can only be a unit, such as "t" in brackets."""
    return Unit(text, canonical_unit(text) if is_known(text) else "")


def _matches(pattern: re.Pattern[str], text: str, kind: str) -> Iterator[re.Match[str]]:
    for match in pattern.finditer(text):
        # PA is also primary air.
        if not (
            kind == "pressure" and match[0] in ("PA", "pa", "atm", "ATM") and text[match.end() :].strip("ag ")
        ):
            yield match


def _unit(kind: str, match: re.Match[str]) -> Unit:
    written, parts = match[0], {name: (part or "").lower() for name, part in match.groupdict().items()}
    times = re.sub("[,.]", "", parts.get("times", ""))
    factor = (
        1e4
        if parts.get("word") == "万"
        else 1e3
        if parts.get("word") or times == "1000"
        else 10.0 ** int(times[-1:] or 0)
    )
    if "volume" in parts:
        state = _STATES[parts["after"] or parts["before"]]
        m3 = (1e3 if parts["kilo"] else 1.0) * (_CUBIC_FOOT_M3 if parts["volume"] in ("cf", "ft3") else 1.0)
        if "mass" in parts:
            return Unit(written, "mg/Nm3", round(_KILOGRAMS[parts["mass"]] * 1e6, 9) / m3, state)
        return Unit(written, "Nm3/h", factor * m3 / _HOURS.get(parts["time"], 1 / 60), state)
    if kind == "mass flow" and not is_known(written):
        return Unit(written, "kg/h", factor * _KILOGRAMS[parts["mass"]] / _HOURS[parts["time"]])
    if kind == "parts":
        return Unit(written, "ppm", _PARTS[parts["part"] or "u"])
    if kind in ("ppm", "%"):
        return Unit(written, parts.get("name") or kind)
    if kind == "temperature":
        return Unit(written, {"c": "°C", "f": "°F", "k": "K"}[(parts["scale"] or parts["word"])[0]])
    if kind == "pressure":
        # No plant measures millipascals, but "mPa" says so.
        spelt = (
            "MPa"
            if written in ("MPA", "Mpa", "mpa")
            else re.sub("(?i)w[sc]", "H2O", written).removesuffix("s")
        )
        return whole_unit(spelt)._replace(written=written)
    return whole_unit(written)
