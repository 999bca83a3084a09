"""Normalises column names, and recognises units and time words in them.

Names are compared by their keys. `key` ignores case and spacing, `bare_key` also ignores a unit at the end,
and `name_key` also ignores units and qualifiers anywhere in the heading.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

from config.unit_spellings import normalise_text
from drivers.tables.heading_parser import parse_heading

# These may end a name without brackets, as in "N2O_ppm". "min" or "t" could as well be part of the name.
_PLAIN_UNIT = (
    r"pp[mb]v?|(?:vol[.\- ]?)?%(?: ?vol| ?v/v)?|[hkm]?pa|m?bar[ag]?|psi[ag]?|mmh2o|[°º][cf]|℃|deg ?[cf]|utc"
    r"|(?:[mµuk]?g|t|l|k?n?m[3³]?)/(?:h|hr|s|d|min|l|n?m[3³])"
)
_UNIT = re.compile(
    rf"{_PLAIN_UNIT}|[cfkvatmgslh]|m[avsm]|k[gw]|n?m[3³]|secs?|min|hz|rpm|counts|ts|units?|local"
    r"|(?:yy|dd|mm|hh)[ymdhst:./\- ]*|[(\[].*[)\]]",
    re.IGNORECASE,
)
_BRACKETED_SUFFIX = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|[(（]([^()（）]*)[)）])")
_PLAIN_SUFFIX = re.compile(rf"(.*?[^ _,])(?: in | / |[ _,]{{1,2}})({_PLAIN_UNIT})", re.IGNORECASE)
_LONGEST_NAME = 200

# Keys of the columns that hold time, the likeliest first.
DATE_KEYS = ("date", "datum", "fecha", "日期", "day")
TIME_KEYS = (
    "time", "timestamp", "datetime", "date/time", "dateandtime", "date&time", "localtime", "utc", "zeit",
    "uhrzeit", "zeitstempel", "heure", "hora", "时间", "start", "starttime", "hour",
)  # fmt: skip


# Maps each word of a time heading to its kind. Words of the kind "" may occur there, but mean nothing.
_TIME_WORDS = {
    word: kind
    for kind, words in {
        "date": "date datum fecha 日期 day",
        "time": "time timestamp datetime timestring stamp zeit uhrzeit zeitstempel zeitpunkt "
        "zeitraum heure hora "
        "period interval intervall 时间 时刻 时段 时间段",
        "hour": "hour hours hr std stunde 小时 时",
        "start": "start starting begin beginning from von ab beginn anfang 开始 起始 hb",
        "end": "end ending ended to until bis ende endzeitpunkt 结束 截止 终止 he",
        "": "of the at and utc gmt local lst cet mez des der 监测 数据 采样 记录 no nr number",
    }.items()
    for word in words.split()
}
_CHINESE_TIME_WORD = re.compile(
    "|".join(sorted((word for word in _TIME_WORDS if not word.isascii()), key=len, reverse=True))
)


class TimeHeading(NamedTuple):
    """A heading, divided into its time words and its other words."""

    kinds: frozenset[str]  # the kinds of time words in it: "date", "time", "hour", "start" and "end"
    rest: str  # the key of its other words, such as the tag in "N2O Time"


@functools.lru_cache(4096)
def time_heading(heading: str) -> TimeHeading:
    """Find the time words in a heading such as "Hour ending", "StartTime" or "N2O Zeit"."""
    # Remove a format such as "dd.mm.yyyy", and a UTC offset at the end.
    text = re.sub(
        r"(?i)\b(?:yy|dd|mm|hh)[ymdhs:./\-]*\b|[-+]\d\d?(?::?\d\d)?(?=\W*$)", " ", normalise_text(heading)
    )
    # Separate words that are written together: "StartTime", "time1", Chinese, and compounds.
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-z]{4})(?=\d)", " ", text)
    text = _CHINESE_TIME_WORD.sub(r" \g<0> ", text).casefold()
    text = re.sub(
        r"\b(start|end|anfangs?|stunden|zeit|intervall)(time|date|zeit|datum|ende|beginn)\b", r"\1 \2", text
    )
    words = re.findall(r"[^\W_]+", text)
    if "ende" in text:  # "Stundenende" is a time, but "Stunden" alone is a duration
        words = [word.replace("stunden", "stunde") for word in words]
    rest = "".join(word for word in words if word not in _TIME_WORDS)
    if rest:  # beside other words, these short ones may be parts of a tag
        words = [word for word in words if word not in ("he", "hb", "to", "ab")]
    return TimeHeading(frozenset(filter(None, map(_TIME_WORDS.get, words))), rest)


@functools.lru_cache(4096)
def key(name: str) -> str:
    """Return a name in the form for comparing: lower case, Unicode NFKC, and no spaces, "_" or "-"."""
    return re.sub(r"[\s_\-]", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Return the name and the unit in a heading such as "N2O (ppm)". The unit may be empty."""
    if len(heading) <= _LONGEST_NAME:
        if match := _BRACKETED_SUFFIX.fullmatch(heading):
            return match[1], (match[2] or match[3] or "").strip()
        if match := _PLAIN_SUFFIX.fullmatch(heading):
            return match[1], match[2]
    return heading, ""


@functools.lru_cache(4096)
def bare_key(heading: str) -> str:
    """Return the key of a heading without the unit at its end."""
    return key(split_unit(heading)[0])


def name_key(heading: str) -> str:
    """Return the key of a heading without units or words such as "dry" and "Avg", wherever they occur."""
    return key(parse_heading(heading).name)


def looks_like_unit(cell: str) -> bool:
    """Return whether a cell holds only a unit, a basis, or a time format such as "hh:mm"."""
    if _UNIT.fullmatch(cell):
        return True
    if len(cell) > _LONGEST_NAME:
        return False
    statement = parse_heading(cell)
    return not statement.name and bool(statement.units or statement.bases)


def unit_in_cell(cell: str) -> str:
    """Return the unit in a cell of a row of units, without its brackets. A dash means no unit."""
    unit = cell
    if cell[:1] + cell[-1:] in ("()", "[]"):
        unit = cell[1:-1].strip()
    return "" if unit in ("-", "–") else unit
