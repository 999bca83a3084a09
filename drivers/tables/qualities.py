"""Quality columns and their codes, and the numbers that loggers write for "no value"."""

import functools
import re
from collections.abc import Iterator, Mapping

from drivers.quality import FIRST_EXCLUDED, LABELS
from drivers.tables.column import STORED_NUMBER, Column
from drivers.tables.heading_parser import read_statement
from drivers.tables.names import key

GOOD, BAD, OVER_RANGE, UNCERTAIN, PLACEHOLDER = "good", "bad", "over_range", "uncertain", "no_value"
# Reasons are spelt as in an hourly record, where it has one for them.
_WORDS = {
    GOOD: "good.*|ok|okay|valid|normal|measured|measuring|measure|measurement|running|run|pass|passed|verified"
    "|ratified|noerror|gut|gültig|io|messung|messen|betrieb|inbetrieb|正常|有效|良好|好|合格|g|v|n",
    OVER_RANGE: "over(?:range|flow|scale|limit).*|ovr|highlimit(?:ed)?|limithigh|aboverange|saturated"
    "|(?:mess)?bereichsüberschreitung|überlauf|超量程|超(?:测量?)?上限|超过?量程(?:上限)?|溢出",
    "under_range": "under(?:range|flow|scale).*|lowlimit(?:ed)?|belowrange"
    "|(?:mess)?bereichsunterschreitung|unterlauf|超?低于?量程|超下限",
    "out_of_range": "outofrange|oor|.*(?:eu|egu|engineeringunits)exceeded|超限",
    "calibrating": "cal|calib.*|(?:in|auto)cal(?:ibration)?|(?:zero|span)(?:check|cal.*|gas)?|check|kalib.*|justier.*"
    "|nullpunkt.*|referenzpunkt.*|prüfgas|校准.*|标定.*|校验|质控",
    "maintenance": "maint.*|(?:in|under)maintenance|service|wartung.*|维护.*|检修|维修|保养",
    "purge": "purg.*|b(?:ack|low)(?:flush|back|purge)|(?:rück)?spül.*|反吹",
    "substituted": "subst.*|manual.*|estimated?|interpolated|localoverride|ersatz.*|hand(?:wert"
    "|eingabe)|手工.*|替代.*|补录",
    UNCERTAIN: "uncertain.*|questionable|suspect|doubtful|stale|unsicher|fraglich|可疑|不确定|u",
    BAD: "bad.*|invalid|notvalid|nok|notok|err|.*error|.*fault|faulty|.*fail(?:ed|ure)?|.*timeout"
    "|nodata|missing|offline"
    "|notconnect.*|outofserv.*|outofcontrol|ooc|scanoff|intfshut|rt(?:off|dis|err|count)|warm(?:ing)?up|rejected"
    "|schlecht|ungültig|nio|.*störung|gestört|.*fehler|ausfall|.*故障|无效|.*异常|坏|缺失|离线|b|i",
}
_PATTERNS = {reason: re.compile(words) for reason, words in _WORDS.items()}
# The data marks of HJ 212. F, a stopped source, says nothing against the value.
_CHINESE_LETTERS = {
    "m": "maintenance",
    "s": "substituted",
    "d": BAD,
    "c": "calibrating",
    "t": OVER_RANGE,
    "f": GOOD,
}
_OWN_LABELS = {key(label): label if number >= FIRST_EXCLUDED else GOOD for number, label in LABELS.items()}
_TRUTH = dict.fromkeys(("1", "true", "yes", "y", "wahr", "ja", "是"), True)
_TRUTH |= dict.fromkeys(("0", "false", "no", "n", "falsch", "nein", "否"), False)

_MEANS_VALID = "valid(?:ity)?|isgood|isvalid|gültig(?:keit)?|是否有效|有效性?"
_MEANS_INVALID = "questionable|invalid|isbad|substituted|ungültig"
_MEANS_STATE = (
    "status|state|flags?|qc|qa|qf|diag|zustand|kennung|状态|标记|标识|标志|measureindicator|measureflg"
)
_MEANS_QUALITY = "quality|qual|qlty|qualität|qualitaet|güte|质量码|质量戳|品质|(?<=数据)质量"
_HEADING_WORD = (
    f"(?:opc|data|daten|mess(?:wert)?|数据|qc|qa)?({_MEANS_INVALID}|{_MEANS_VALID}|{_MEANS_QUALITY}|{_MEANS_STATE})"
    "(?:code|flag|word|wort|detail|码|位)?"
)
_HEADING = re.compile(f"(.*?){_HEADING_WORD}\\d?|{_HEADING_WORD}(.+)")
_OPC_GOOD = re.compile(rf"(?im)^[ {STORED_NUMBER}]*(?:19[2-5]|21[6-9]|0x0*c0)(?:[.,]0+)? *$")

USUAL_PLACEHOLDERS = frozenset(
    {
        float(f"{sign}{'9' * nines}{rest}")
        for sign in "+-"
        for nines in range(4, 10)
        for rest in ("", ".9", ".99", ".999")
    }
    | {-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -999.25, -200.0, -6999.0, -7999.0}
    | {
        32767.0,
        -32767.0,
        -32768.0,
        3276.7,
        -3276.8,
        65535.0,
        6553.5,
        2147483647.0,
        -2147483648.0,
        4294967295.0,
    }
    | {sign * size for sign in (1, -1) for size in (1e30, 1e38, 9.9e37, 3.4e38, 3.402823e38, 3.4028235e38)}
)


@functools.lru_cache(4096)
def quality_subject(heading: str) -> str | None:
    """The key of what a quality column speaks of: "n2o" for "N2O status", empty for "Status", else None."""
    letters = _letters(heading)
    if match := _HEADING.fullmatch(letters):
        return match[1] or match[4] or ""
    if match := re.fullmatch(r"(?:(.+)[ _.])?(?:q|质量)", heading, re.IGNORECASE):
        return _letters(match[1]) if match[1] else "" if heading == "质量" else None
    return None


def word_meaning(cell: str) -> str | None:
    letters = _letters(cell)
    if letters in _OWN_LABELS:
        return _OWN_LABELS[letters]
    # "Good, high limited" and "Bad: over range" say more than their first word.
    detail = re.sub("^(?:good|bad|uncertain)(?=...)", "", letters)
    if detail != letters and (meaning := word_meaning(detail)) in (OVER_RANGE, "under_range", "out_of_range"):
        return meaning
    return next((reason for reason, pattern in _PATTERNS.items() if pattern.fullmatch(letters)), None)


def meanings(column: Column, given: Mapping[str, str]) -> dict[str, str | None]:
    """Of each distinct cell. None where the code is not known."""
    heading, found = _letters(column.name), dict[str, str | None]()
    says_valid = (
        False if re.search(_MEANS_INVALID, heading) else True if re.search(_MEANS_VALID, heading) else None
    )
    codes = column.distinct()
    for code in codes:
        number, letters = _whole_number(code), code.casefold()
        if letters in given or str(number) in given:
            found[code] = given.get(letters) or given[str(number)]
        elif not code.strip("-"):
            found[code] = GOOD
        elif says_valid is not None and letters in _TRUTH:
            found[code] = GOOD if _TRUTH[letters] == says_valid else BAD
        elif number is not None:
            found[code] = _number_meaning(number, column, codes)
        elif letters in _CHINESE_LETTERS and re.search("[一-鿿]", heading):
            found[code] = _CHINESE_LETTERS[letters]
        else:
            found[code] = (
                word_meaning(code) or _meaning_of_parts(code) or word_meaning(read_statement(code).name)
            )
    return found


def rows_with(column: Column, codes: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """The index of each row that has one of the codes, and its meaning."""
    for index, cell in enumerate(column.cells() if codes else ()):
        if meaning := codes.get(cell.removeprefix(STORED_NUMBER)):
            yield index, meaning


def _letters(text: str) -> str:
    return re.sub(r"\W", "", key(text))


def _whole_number(code: str) -> int | None:
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,16}", code):
        return int(code, 16)
    return int(match[1]) if (match := re.fullmatch(r"(-?\d{1,19})(?:[.,]0*)?", code)) else None


def _meaning_of_parts(code: str) -> str | None:
    """As in "192 (Good)" or "正常(N)"."""
    found = {word_meaning(part) for part in re.findall(r"[^\W\d][^()\[\],;:（）]+", code)}
    return found.pop() if len(found) == 1 else None


def _number_meaning(number: int, column: Column, codes: set[str]) -> str | None:
    """0 is bad in OPC DA, where 192 is good; but it is good in OPC UA, and in most loggers' status."""
    if _is_opc_ua(number):
        return BAD if number & 1 << 31 else UNCERTAIN
    if number in (192, 195) or 216 <= number <= 219:
        return GOOD
    is_quality = re.search(f"opc|{_MEANS_QUALITY}", _letters(column.name)) is not None
    if _has_opc_good(column) or (
        is_quality and (4 <= number <= 35 or 64 <= number <= 91 or number in (193, 194))
    ):
        if not 0 <= number < 256:
            return None
        beyond = {1: "under_range", 2: OVER_RANGE}.get(number & 3)
        return (beyond if number >= 64 else None) or (
            BAD if number < 64 else UNCERTAIN if number < 192 else GOOD
        )
    if number == 0 and any(_is_opc_ua(_whole_number(code) or 0) for code in codes):
        return GOOD
    # Beside nothing but 1, it could as well be the one that means "no good".
    return GOOD if number == 0 and not is_quality and codes - {""} != {"0", "1"} else None


def _is_opc_ua(number: int) -> bool:
    return 1 << 30 <= number < 3 << 30 or -(1 << 31) <= number < -(1 << 30)


def _has_opc_good(column: Column) -> bool:
    own = ("OPC", column.place)
    if not column.whole.settled.get(own):
        here = any(map(_holds_opc_good, column.blocks))
        column.whole.settled[own] = here or column.place in column.whole.places_with(_holds_opc_good)
    return bool(column.whole.settled[own])


def _holds_opc_good(block: str) -> bool:
    return (
        _OPC_GOOD.search(
            "\n".join(set(block.split("\n"))) if "19" in block or "21" in block or "0x" in block else ""
        )
        is not None
    )
