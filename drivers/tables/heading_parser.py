"""Parses a heading, a tag or a unit cell into a name and what it states about the values.

For example, "N2O (ppm) dry Avg" has the name "N2O", the unit ppm, and the words "dry" and "average". The
parser removes one kind of information after another from the text: corrections that cannot be undone, an acid
strength, reference conditions, the contents of brackets, and then units and qualifiers outside brackets. The
text that remains is the name.
"""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from config.unit_spellings import END, START, normalise_text, take_qualifiers
from config.units import WrittenUnit, listed_unit, take_reference_conditions
from drivers.tables.unit_search import take_units

_LONGEST_TEXT = 200
# Words such as "Avg" and "Value", which belong neither to the unit nor to the name.
_REMARKS = {
    "average": rf"{START}(?:avg|average|mean|mittel(?:wert)?|mw(?!.)){END}|(?:小时)?平?均值",
    "filler": rf"{START}(?:pv|value[xy]?|(?:mess)?wert|conc(?:entration|\.)?|konz(?:entration"
    rf"|\.)?){END}|实测值?|浓度"
    r"|(?<![^\W\da-z])(?:数|监测)?值",
}
_REMARK_PATTERNS = {word: re.compile(pattern, re.IGNORECASE) for word, pattern in _REMARKS.items()}
_NUMBER = r"\d+(?:[.,]\d+)?"
# Signs that the values are no longer as measured. Each key is the reason that a refusal gives.
_OBSTACLES = {
    "it is corrected to a reference oxygen content": re.compile(
        rf"(?:@|{START}(?:at|to|ref\w*\.?|auf|bei)|[,(])[ _]?{_NUMBER} ?(?:vol\W*)?% ?O2"
        rf"|(?<=[ _])\d\d? ?% ?O2"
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
_TAG_OR_LOCATION = re.compile(r"[A-Z]{1,5}[-_ ]?\d{2,}\w*|(?i:stack|outlet|kamin|austritt)|出口")
_TEMPERATURE_LETTER = re.compile(r"(?i:(?:.*(?:temp|温度)\w*?|t)(?: in | ?/ ?|[ _,]+))([CFKcfk])")
_SEPARATORS = " _-.,;:/@\0"


class ParsedHeading(NamedTuple):
    """The name in a heading, and everything else that the heading states about the values."""

    name: str = ""  # the text that remains without units and qualifiers
    units: tuple[WrittenUnit, ...] = ()
    words: frozenset[str] = frozenset()  # qualifiers and remarks, such as "dry" and "average"
    obstacles: tuple[str, ...] = ()  # stated corrections or scale factors that cannot be undone
    acid_percent: float | None = None  # the stated strength of nitric acid
    # The factor from a volume at the stated reference conditions to Nm3. None if none are stated.
    to_normal: float | None = None

    @property
    def bases(self) -> list[str]:
        """The stated moisture basis (wet or dry) and kind of pressure (gauge or absolute)."""
        return [word for word in ("wet", "dry", "gauge", "absolute") if word in self.words]

    def without_guessed_units(self) -> "ParsedHeading":
        """Return a copy without guessed units. In free text, a word in brackets need not be a unit."""
        return self._replace(
            units=tuple(unit for unit in self.units if unit.name or take_units(unit.written)[0])
        )


@functools.lru_cache(4096)
def parse_heading(text: str, is_unit: bool = False) -> ParsedHeading:
    """Parse a heading, tag or cell.

    With `is_unit`, as for a cell in a row of units, the text counts as a unit even if it is not recognised.
    """
    if len(text) > _LONGEST_TEXT:
        return ParsedHeading(text)
    obstacles, rest = _take_obstacles(normalise_text(text).strip())
    acid_percent, rest = _take_acid_strength(rest)
    to_normal = None
    if any(unit.state for unit in take_units(rest)[0]):
        to_normal, rest = take_reference_conditions(rest)
    if is_unit and not _BRACKET.fullmatch(rest):
        rest = f"({rest})"
    collector = _UnitCollector(is_unit)
    name = collector.reduce_to_name(rest)
    return ParsedHeading(
        name, tuple(collector.units), frozenset(collector.words), obstacles, acid_percent, to_normal
    )


def _take_obstacles(text: str) -> tuple[tuple[str, ...], str]:
    """Return the reasons why the values are not as measured, and the text without their signs."""

    def blank(match: re.Match[str]) -> str:
        return "(" if match[0].startswith("(") else " "  # the bracket still has to be closed

    obstacles = tuple(reason for reason, pattern in _OBSTACLES.items() if pattern.search(text))
    for pattern in _OBSTACLES.values():
        text = pattern.sub(blank, text)
    return obstacles, text


def _take_acid_strength(text: str) -> tuple[float | None, str]:
    """Return the per cent in a heading such as "Acid t/h as 100 %", or None, and the text without it."""
    match = _ACID.search(text) and _ACID_STRENGTH.search(text)
    if not match:
        return None, text
    percent = match[1] or "100"  # "折百" means "as 100 %"
    return float(percent.replace(",", ".")), text.replace(match[0], " ")


class _UnitCollector:
    r"""Removes the units and qualifying words from one heading, and keeps them in `units` and `words`.

    While the text is processed, \0 marks where a unit was, and a pair of \1 encloses a possible unit.
    """

    def __init__(self, is_unit: bool) -> None:
        self._is_unit = is_unit
        self._possible_units: list[WrittenUnit] = []  # other text in brackets
        self.units: list[WrittenUnit] = []
        self.words: set[str] = set()

    def reduce_to_name(self, text: str) -> str:
        """Collect the units and words in the text, and return the name that remains."""
        rest = self._take_units_and_words(_BRACKET.sub(self._read_bracket, text))
        if not self.units and self._possible_units:
            recognised = (unit for unit in self._possible_units if unit.name)
            self.units.append(next(recognised, self._possible_units[-1]))
            rest = rest.replace(f"\1{self.units[0].written}\1", "")
        rest = re.sub(r" in \0|[\0\1]", " ", rest).strip(_SEPARATORS)
        # A single letter is a unit only after the name of a temperature, as in "Temp_C".
        if not self.units and (match := _TEMPERATURE_LETTER.fullmatch(rest)):
            self.units.append(listed_unit(match[1].upper().replace("F", "°F")))
            rest = rest[:-1].removesuffix(" in ")
        return " ".join(rest.strip(_SEPARATORS).split())

    def _take_units_and_words(self, text: str) -> str:
        units, text = take_units(text)
        self.units.extend(units)
        qualifiers, text = take_qualifiers(text)
        self.words.update(qualifiers)
        for word, pattern in _REMARK_PATTERNS.items():
            text, count = pattern.subn(" ", text)
            if count:
                self.words.add(word)
        return text

    def _read_bracket(self, match: re.Match[str]) -> str:
        """Collect what one pair of brackets states, and return the text to put in its place."""
        inside = (match[1] or match[2] or match[3] or "").strip()
        if _is_unit_suffix(inside, match.string[: match.start()]):
            return f" {inside}"
        earlier_count = len(self.units)
        leftover = re.sub(r"[()\[\]\0]", " ", self._take_units_and_words(inside)).strip(_SEPARATORS + "–")
        if len(self.units) > earlier_count:
            # A number beside the unit may scale it, so the whole bracket counts as an unknown unit.
            if re.search(r"(?<![\w-])\d+(?![\w-])", leftover):
                self.units[earlier_count:] = [WrittenUnit(inside)]
            return "\0"
        if (match.start() == 0 and not self._is_unit) or _TAG_OR_LOCATION.fullmatch(leftover):
            return f" {leftover} "  # part of the name
        if leftover:
            self._possible_units.append(listed_unit(leftover))
            return f"\1{leftover}\1"
        return " "


def _is_unit_suffix(bracketed: str, text_before: str) -> bool:
    """Return whether a bracketed letter qualifies the unit just before it, as in "bar (g)"."""
    if not text_before or not re.fullmatch("[gaüdwn]", bracketed, re.IGNORECASE):
        return False
    return take_units(text_before)[1].rstrip().endswith("\0")


def merge_headings(statements: Iterable[ParsedHeading]) -> ParsedHeading:
    """Merge the parsed cells of one column's heading. The name is taken from the first."""
    parts = list(statements)
    first, *others = parts
    if not others:
        return first
    # An unknown word in brackets counts as the unit only if no cell has a real unit.
    units = [unit for part in parts for unit in part.without_guessed_units().units]
    if not units:
        units = [unit for part in parts for unit in part.units]
    return ParsedHeading(
        first.name,
        tuple(units),
        frozenset().union(*(part.words for part in parts)),
        tuple(obstacle for part in parts for obstacle in part.obstacles),
        next((part.acid_percent for part in parts if part.acid_percent), None),
        next((part.to_normal for part in parts if part.to_normal), None),
    )
