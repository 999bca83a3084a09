"""Recognises quality columns and interprets their codes. Also lists the common placeholders for "no value".

A code may be a word in English, German or Chinese, a truth value, an OPC DA or OPC UA number, or a data mark
of the Chinese standard HJ 212. Its meaning is `GOOD`, the reason to exclude the value, or None if the code is
unknown.
"""

import functools
import re
from collections.abc import Iterator, Mapping

from drivers.quality import FIRST_EXCLUDED, LABELS
from drivers.tables.column import STORED_NUMBER, Column
from drivers.tables.heading_parser import parse_heading
from drivers.tables.names import key

GOOD = "good"
BAD = "bad"
OVER_RANGE = "over_range"
UNCERTAIN = "uncertain"
PLACEHOLDER = "no_value"
# A meaning is spelt as in the gateway's hourly records, if they have the same reason.
_WORDS_BY_MEANING = {
    GOOD: "good.*|ok|okay|valid|normal|measured|measuring|measure|measurement|running|run|pass"
    "|passed|verified"
    "|ratified|noerror|gut|gültig|io|messung|messen|betrieb|inbetrieb|正常|有效|良好|好|合格|g|v|n",
    OVER_RANGE: "over(?:range|flow|scale|limit).*|ovr|highlimit(?:ed)?|limithigh|aboverange|saturated"
    "|(?:mess)?bereichsüberschreitung|überlauf|超量程|超(?:测量?)?上限|超过?量程(?:上限)?|溢出",
    "under_range": "under(?:range|flow|scale).*|lowlimit(?:ed)?|belowrange"
    "|(?:mess)?bereichsunterschreitung|unterlauf|超?低于?量程|超下限",
    "out_of_range": "outofrange|oor|.*(?:eu|egu|engineeringunits)exceeded|超限",
    "calibrating": "cal|calib.*|(?:in|auto)cal(?:ibration)?|(?:zero|span)(?:check|cal.*|gas)?|check"
    "|kalib.*|justier.*"
    "|nullpunkt.*|referenzpunkt.*|prüfgas|校准.*|标定.*|校验|质控",
    "maintenance": "maint.*|(?:in|under)maintenance|service|wartung.*|维护.*|检修|维修|保养",
    "purge": "purg.*|b(?:ack|low)(?:flush|back|purge)|(?:rück)?spül.*|反吹",
    "substituted": "subst.*|manual.*|estimated?|interpolated|localoverride|ersatz.*|hand(?:wert"
    "|eingabe)|手工.*|替代.*|补录",
    UNCERTAIN: "uncertain.*|questionable|suspect|doubtful|stale|unsicher|fraglich|可疑|不确定|u",
    BAD: "bad.*|invalid|notvalid|nok|notok|err|.*error|.*fault|faulty|.*fail(?:ed|ure)?|.*timeout"
    "|nodata|missing|offline"
    "|notconnect.*|outofserv.*|outofcontrol|ooc|scanoff|intfshut|rt(?:off|dis|err|count)"
    "|warm(?:ing)?up|rejected"
    "|schlecht|ungültig|nio|.*störung|gestört|.*fehler|ausfall|.*故障|无效|.*异常|坏|缺失|离线|b|i",
}
_PATTERNS = {reason: re.compile(words) for reason, words in _WORDS_BY_MEANING.items()}
# The data marks of HJ 212. F means that the source is stopped, and its value is still valid.
_CHINESE_LETTERS = {
    "m": "maintenance",
    "s": "substituted",
    "d": BAD,
    "c": "calibrating",
    "t": OVER_RANGE,
    "f": GOOD,
}
# The qualities that n2ogw itself writes.
_GATEWAY_LABELS = {
    key(label): label if number >= FIRST_EXCLUDED else GOOD for number, label in LABELS.items()
}
_TRUTH_VALUES = dict.fromkeys(("1", "true", "yes", "y", "wahr", "ja", "是"), True)
_TRUTH_VALUES |= dict.fromkeys(("0", "false", "no", "n", "falsch", "nein", "否"), False)

# The words in the heading of a quality column.
_MEANS_VALID = "valid(?:ity)?|isgood|isvalid|gültig(?:keit)?|是否有效|有效性?"
_MEANS_INVALID = "questionable|invalid|isbad|substituted|ungültig"
_MEANS_STATE = (
    "status|state|flags?|qc|qa|qf|diag|zustand|kennung|状态|标记|标识|标志|measureindicator|measureflg"
)
_MEANS_QUALITY = "quality|qual|qlty|qualität|qualitaet|güte|质量码|质量戳|品质|(?<=数据)质量"
_HEADING_WORD = (
    f"(?:opc|data|daten|mess(?:wert)?|数据|qc|qa)?({_MEANS_INVALID}|{_MEANS_VALID}|{_MEANS_QUALITY}"
    f"|{_MEANS_STATE})"
    "(?:code|flag|word|wort|detail|码|位)?"
)
_HEADING = re.compile(f"(.*?){_HEADING_WORD}\\d?|{_HEADING_WORD}(.+)")
_OPC_GOOD = re.compile(rf"(?im)^[ {STORED_NUMBER}]*(?:19[2-5]|21[6-9]|0x0*c0)(?:[.,]0+)? *$")

# Numbers that loggers often write for "no value": nines, other customary codes, and the limits of data types.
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
    """Return the key of the column that a quality heading refers to, such as "n2o" for "N2O status".

    The key is empty for a plain "Status". None means that the heading is not that of a quality column.
    """
    if match := _HEADING.fullmatch(_letters(heading)):
        return match[1] or match[4] or ""
    # "Q" and "质量" (also "mass") count only as a separate last word, and "Q" alone does not count.
    match = re.fullmatch(r"(?:(.+)[ _.])?(?:q|质量)", heading, re.IGNORECASE)
    if match and match[1]:
        return _letters(match[1])
    return "" if heading == "质量" else None


def word_meaning(cell: str) -> str | None:
    """Return the meaning of a quality word such as "OK" or "Calibration", or None if it is unknown."""
    letters = _letters(cell)
    if letters in _GATEWAY_LABELS:
        return _GATEWAY_LABELS[letters]
    # "Good, high limited" and "Bad: over range" say more than their first word.
    detail = re.sub("^(?:good|bad|uncertain)(?=...)", "", letters)
    if detail != letters:
        meaning = word_meaning(detail)
        if meaning in (OVER_RANGE, "under_range", "out_of_range"):
            return meaning
    return next((reason for reason, pattern in _PATTERNS.items() if pattern.fullmatch(letters)), None)


def meanings(column: Column, given: Mapping[str, str]) -> dict[str, str | None]:
    """Return the meaning of each distinct code in a quality column, or None for an unknown code.

    `given` holds the meanings that the user defined with --quality. They take precedence.
    """
    heading = _letters(column.name)
    good_truth_value = _good_truth_value(heading)
    codes = column.distinct()
    by_code: dict[str, str | None] = {}
    for code in codes:
        number = _whole_number(code)
        lower_case = code.casefold()
        if lower_case in given or str(number) in given:
            by_code[code] = given.get(lower_case) or given[str(number)]
        elif not code.strip("-"):
            by_code[code] = GOOD
        elif good_truth_value is not None and lower_case in _TRUTH_VALUES:
            by_code[code] = GOOD if _TRUTH_VALUES[lower_case] == good_truth_value else BAD
        elif number is not None:
            by_code[code] = _number_meaning(number, column, codes)
        elif lower_case in _CHINESE_LETTERS and re.search("[一-鿿]", heading):
            by_code[code] = _CHINESE_LETTERS[lower_case]
        else:
            by_code[code] = (
                word_meaning(code) or _meaning_of_parts(code) or word_meaning(parse_heading(code).name)
            )
    return by_code


def _good_truth_value(heading: str) -> bool | None:
    """Return True for a heading like "valid", False for one like "invalid", and None for any other."""
    if re.search(_MEANS_INVALID, heading):
        return False
    if re.search(_MEANS_VALID, heading):
        return True
    return None


def rows_with(column: Column, codes: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """Yield the index of each row that has one of the codes, together with the code's meaning."""
    if not codes:
        return
    for index, cell in enumerate(column.cells()):
        if meaning := codes.get(cell.removeprefix(STORED_NUMBER)):
            yield index, meaning


def _letters(text: str) -> str:
    return re.sub(r"\W", "", key(text))


def _whole_number(code: str) -> int | None:
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,16}", code):
        return int(code, 16)
    if match := re.fullmatch(r"(-?\d{1,19})(?:[.,]0*)?", code):
        return int(match[1])
    return None


def _meaning_of_parts(code: str) -> str | None:
    """Return the meaning of the words in a code such as "192 (Good)" or "正常(N)", if they all agree."""
    part_meanings = {word_meaning(part) for part in re.findall(r"[^\W\d][^()\[\],;:（）]+", code)}
    return part_meanings.pop() if len(part_meanings) == 1 else None


def _number_meaning(number: int, column: Column, codes: set[str]) -> str | None:
    """Return the meaning of a numeric code, or None if it is unknown. `codes` are all those in the column.

    0 is bad in OPC DA, where 192 is good. But 0 is good in OPC UA, and in the status of most loggers.
    """
    if _is_opc_ua(number):
        return BAD if number & (1 << 31) else UNCERTAIN
    if number in (192, 195) or 216 <= number <= 219:
        return GOOD
    is_called_quality = re.search(f"opc|{_MEANS_QUALITY}", _letters(column.name)) is not None
    is_usual_in_opc_da = 4 <= number <= 35 or 64 <= number <= 91 or number in (193, 194)
    if _has_opc_good(column) or (is_called_quality and is_usual_in_opc_da):
        return _opc_da_meaning(number)
    if number != 0:
        return None
    if any(_is_opc_ua(_whole_number(code) or 0) for code in codes):
        return GOOD
    # If the only other code is 1, then 0 could equally mean "not valid".
    if is_called_quality or codes - {""} == {"0", "1"}:
        return None
    return GOOD


def _opc_da_meaning(number: int) -> str | None:
    """Decode an OPC DA quality byte. Its two highest bits give the quality, and its two lowest the limit."""
    if not 0 <= number < 256:
        return None
    if number < 64:
        return BAD
    limit = number & 3
    if limit == 1:
        return "under_range"
    if limit == 2:
        return OVER_RANGE
    return UNCERTAIN if number < 192 else GOOD


def _is_opc_ua(number: int) -> bool:
    """Return whether a number is an uncertain (0x4…) or bad (0x8…) OPC UA status, signed or unsigned."""
    return 1 << 30 <= number < 3 << 30 or -(1 << 31) <= number < -(1 << 30)


def _has_opc_good(column: Column) -> bool:
    """Return whether the column has a good OPC DA code anywhere in the file."""
    cache_key = ("OPC", column.place)
    if not column.whole.settled.get(cache_key):
        in_this_chunk = any(map(_holds_opc_good, column.blocks))
        column.whole.settled[cache_key] = in_this_chunk or column.place in column.whole.column_indexes_with(
            _holds_opc_good
        )
    return bool(column.whole.settled[cache_key])


def _holds_opc_good(block: str) -> bool:
    # The pattern is slow, so it is tried only on the distinct cells of a block that could match.
    if not ("19" in block or "21" in block or "0x" in block):
        return False
    distinct_cells = "\n".join(set(block.split("\n")))
    return _OPC_GOOD.search(distinct_cells) is not None
