"""What a heading, a tag or a cell under a heading states about its values."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from config.unit_spellings import END, START, plain, take_qualifiers
from config.units import WrittenUnit, take_reference_conditions, whole_unit
from drivers.tables.unit_search import take_units

_LONGEST_TEXT = 200
# Words that qualify no unit, and are no part of a name.
_REMARKS = {
    "average": rf"{START}(?:avg|average|mean|mittel(?:wert)?|mw(?!.)){END}|(?:小时)?平?均值",
    "filler": rf"{START}(?:pv|value[xy]?|(?:mess)?wert|conc(?:entration|\.)?|konz(?:entration|\.)?){END}|实测值?|浓度"
    r"|(?<![^\W\da-z])(?:数|监测)?值",
}
_REMARK_PATTERNS = {word: re.compile(pattern, re.IGNORECASE) for word, pattern in _REMARKS.items()}
_NUMBER = r"\d+(?:[.,]\d+)?"
_OBSTACLES = {
    "it is corrected to a reference oxygen content": re.compile(
        rf"(?:@|{START}(?:at|to|ref\w*\.?|auf|bei)|[,(])[ _]?{_NUMBER} ?(?:vol\W*)?% ?O2|(?<=[ _])\d\d? ?% ?O2"
        r"|折算|O2[-_ ]?(?:corr|korr|ref|bez)\w*|(?:corr|ref)\w*[-_ .]+O2|bezugs\w*",
        re.IGNORECASE,
    ),
    "it is given as nitrogen": re.compile(r"(?<=N2O)[-_]N\b|\bas N\b|(?<=ppm) N\b"),
    "it is scaled": re.compile(
        r"(?:(?<![A-Za-z0-9])x|[×*÷]|(?<=pp[mb]|Nm3)/) ?(?:10+|0[.,]0*1|10-\d)(?![\w.,])(?! ?[\wμ]+/)"
    ),
}
_ACID_STRENGTH = re.compile(
    r"(?:as |als )?(?<![\w.-])(\d{2,3}(?:[.,]\d)?) ?%(?:ig)?(?: ?HNO3)?|折百", re.IGNORECASE
)
_ACID = re.compile("acid|hno3|säure|酸|/[hd]|/\0", re.IGNORECASE)
_BRACKET = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}")
_NAMES_A_PLACE = re.compile(r"[A-Z]{1,5}[-_ ]?\d{2,}\w*|(?i:stack|outlet|kamin|austritt)|出口")
_TEMPERATURE_LETTER = re.compile(r"(?i:(?:.*(?:temp|温度)\w*?|t)(?: in | ?/ ?|[ _,]+))([CFKcfk])")
_LITTER = " _-.,;:/@\0"


class ParsedHeading(NamedTuple):
    name: str = ""  # the rest of the text
    units: tuple[WrittenUnit, ...] = ()
    words: frozenset[str] = frozenset()  # qualifiers and remarks, such as "dry" and "average"
    obstacles: tuple[str, ...] = ()  # what is stated, and cannot be undone
    acid_percent: float | None = None
    # A volume at the stated reference conditions, times this, is in Nm3.
    to_normal: float | None = None

    @property
    def bases(self) -> list[str]:
        return [word for word in ("wet", "dry", "gauge", "absolute") if word in self.words]

    def without_doubts(self) -> "ParsedHeading":
        """For free text, in which a word in brackets need not be a unit."""
        return self._replace(
            units=tuple(unit for unit in self.units if unit.name or take_units(unit.written)[0])
        )


@functools.lru_cache(4096)
def read_statement(text: str, is_unit: bool = False) -> ParsedHeading:
    """With `is_unit`, as in a row of units, the text is a unit even where it is not understood."""
    if len(text) > _LONGEST_TEXT:
        return ParsedHeading(text)
    rest = plain(text).strip()
    obstacles = tuple(reason for reason, pattern in _OBSTACLES.items() if pattern.search(rest))
    for pattern in _OBSTACLES.values():
        rest = pattern.sub(lambda match: "(" if match[0].startswith("(") else " ", rest)
    acid_percent = None
    if _ACID.search(rest) and (match := _ACID_STRENGTH.search(rest)):
        acid_percent, rest = float((match[1] or "100").replace(",", ".")), rest.replace(match[0], " ")
    to_normal = None
    if any(unit.state for unit in take_units(rest)[0]):
        to_normal, rest = take_reference_conditions(rest)
    if is_unit and not _BRACKET.fullmatch(rest):
        rest = f"({rest})"

    units: list[WrittenUnit] = []
    doubtful: list[WrittenUnit] = []
    words: set[str] = set()

    def without_statements(part: str) -> str:
        found, part = take_units(part)
        units.extend(found)
        qualifiers, part = take_qualifiers(part)
        words.update(qualifiers)
        for word, pattern in _REMARK_PATTERNS.items():
            part, count = pattern.subn(" ", part)
            if count:
                words.add(word)
        return part

    def bracket(match: re.Match[str]) -> str:
        inside, before = (match[1] or match[2] or match[3] or "").strip(), len(units)
        if (
            re.fullmatch("[gaüdwn]", inside, re.IGNORECASE)
            and match.start()
            and take_units(rest[: match.start()])[1].rstrip().endswith("\0")
        ):
            return f" {inside}"  # bar (g)
        left = re.sub(r"[()\[\]\0]", " ", without_statements(inside)).strip(_LITTER + "–")
        if len(units) > before:
            if re.search(r"(?<![\w-])\d+(?![\w-])", left):  # a number that may scale it
                units[before:] = [WrittenUnit(inside)]
            return "\0"
        if (match.start() == 0 and not is_unit) or _NAMES_A_PLACE.fullmatch(left):
            return f" {left} "
        if left:
            doubtful.append(whole_unit(left))
            return f"\1{left}\1"
        return " "

    rest = without_statements(_BRACKET.sub(bracket, rest))
    if not units and doubtful:
        units.append(next((unit for unit in doubtful if unit.name), doubtful[-1]))
        rest = rest.replace(f"\1{units[0].written}\1", "")
    rest = re.sub(r" in \0|[\0\1]", " ", rest).strip(_LITTER)
    if not units and (match := _TEMPERATURE_LETTER.fullmatch(rest)):
        units, rest = [whole_unit(match[1].upper().replace("F", "°F"))], rest[:-1].removesuffix(" in ")
    return ParsedHeading(
        " ".join(rest.strip(_LITTER).split()),
        tuple(units),
        frozenset(words),
        obstacles,
        acid_percent,
        to_normal,
    )


def joined(statements: Iterable[ParsedHeading]) -> ParsedHeading:
    """All that the cells of one column's heading state. The name is the first's."""
    first, *others = every = list(statements)
    if not others:
        return first
    # A mere word in brackets gives way to a real unit.
    units = [unit for own in every for unit in own.without_doubts().units] or [
        u for own in every for u in own.units
    ]
    return ParsedHeading(
        first.name,
        tuple(units),
        frozenset().union(*(own.words for own in every)),
        tuple(obstacle for own in every for obstacle in own.obstacles),
        next((own.acid_percent for own in every if own.acid_percent), None),
        next((own.to_normal for own in every if own.to_normal), None),
    )
