"""Which columns, and which titles, speak of a column of values: its quality, its unit and its basis."""

import re
from collections.abc import Collection, Iterator, Sequence

from drivers.tables.column import Column
from drivers.tables.heading_parser import ParsedHeading, read_statement
from drivers.tables.names import key, name_key
from drivers.tables.numbers import is_number
from drivers.tables.qualities import GOOD, quality_subject, word_meaning
from drivers.tables.targets import Target, can_be_meant
from drivers.tables.time_columns import shape_of

_UNIT_HEADING = re.compile(
    r"(.*?)(?:(?:eng(?:ineering)?|mass)?(?:units?(?:ofmeasure(?:ment)?)?|einheit)|uom|egu|basis|(?:计量)?单位|基准)\d?"
)
_DESCRIPTION = re.compile("descr?(?:iption|iptor)?|beschreibung|描述")
_ANALYSER = re.compile(
    "(?:gas)?analy[sz](?:er|ator)|instrument|cems|ams|device|(?:mess)?gerät|分析仪|仪[器表]|设备"
)
_REMARKS = re.compile("(?:remark|comment|note)s?|bemerkung(?:en)?|kommentar|备注")
_WHOLE_ROW = ("row", "record", "sample", "value", "measurement", "hour", "system", "var", "tag")
_SPEAKS_OF_VALUES = re.compile(
    r"\b(?:units?|einheit(?:en)?|values|\w*werte|concentrations?|konzentration(?:en)?|basis|in)\b|单位|[干湿]基|标干",
    re.IGNORECASE,
)
_SPEAKS_OF_LIMITS = re.compile("range|bereich|limit|grenz|span|量程|限值", re.IGNORECASE)


class MetadataColumns:
    """Each goes with the key of the column that its heading names; that is empty for a bare "Status" or "Unit"."""

    def __init__(self, columns: Sequence[Column], asked: Collection[Column], is_by_tag: bool) -> None:
        self._is_by_tag, self._asked = is_by_tag, {column.place for column in asked}
        free = [column for column in columns if column.place not in self._asked and not shape_of(column)]
        self.qualities = {c: own for c in free if (own := _quality_subject(c)) is not None}
        self.units = {
            c: own for c in free if (own := self._unit_subject(c)) is not None and c not in self.qualities
        }
        self._descriptions = [c for c in free if is_by_tag and _DESCRIPTION.fullmatch(key(c.name))]
        self._values = [
            c for c in columns if c not in self.qualities and c not in self.units and not shape_of(c)
        ]

    def qualities_of(self, column: Column, target: Target) -> list[Column]:
        is_concentration = target.unit in ("ppm", "ppb", "%", "mg/Nm3", None)

        def fits(quality: Column, subject: str) -> bool:
            if subject:
                return self._names(subject, column, target) or bool(
                    is_concentration and _ANALYSER.fullmatch(subject)
                )
            left = self._stands_beside(quality, self.qualities)
            # A whole row's quality is not that of `operating`, which is no measurement.
            return self._is_by_tag or (left.place == column.place if left else target.unit != "")

        return [quality for quality, subject in self.qualities.items() if fits(quality, subject)]

    def strays(self) -> Iterator[tuple[Column, str]]:
        """Columns that call some values bad without saying which, each with one such word."""
        named = [
            quality
            for quality, subject in self.qualities.items()
            if subject and not any(subject in _letters(own.name) for own in self._values)
        ]
        remarks = [
            own for own in self._values if _REMARKS.fullmatch(key(own.name)) and own.place not in self._asked
        ]
        for column in named + remarks:
            words = (cell for cell in sorted(column.distinct())[:1000] if len(cell) > 1)
            if word := next((cell for cell in words if word_meaning(cell) not in (None, GOOD)), None):
                yield column, word

    def statements_of(self, column: Column, target: Target) -> dict[Column, bool]:
        """Each with whether its cells can only be units."""

        def fits(units: Column, subject: str) -> bool:
            if self._is_by_tag or subject:
                return self._is_by_tag or self._names(subject, column, target)
            if left := self._stands_beside(units, self.units):
                return left.place == column.place
            stated = [unit for cell in units.distinct() for unit in read_statement(cell, True).units]
            if not stated:
                return bool(target.basis) or len(self._asked) < 2
            # One column of units for a whole row: for whatever it suits, and else for the last.
            is_last = column.place == max(self._asked, default=column.place)
            is_of_n2o = len(self._asked) > 1 and any(unit.name in ("ppm", "ppb", "mg/Nm3") for unit in stated)
            suits = any(can_be_meant(unit, target) for unit in stated)
            return (suits and not column.statement.units) or (is_last and not is_of_n2o)

        # A status such as "V ppb" has the unit too.
        mixed = [own for own in self.qualities_of(column, target) if _free_text(own.first_filled()).units]
        found = dict.fromkeys(self._descriptions + mixed, False)
        return found | {units: True for units, subject in self.units.items() if fits(units, subject)}

    def _unit_subject(self, column: Column) -> str | None:
        """By its heading, or else by holding nothing but units. But a "Unit" may be a part of the plant."""
        match, first = _UNIT_HEADING.fullmatch(_letters(column.name)), column.first_filled()
        if match and self._is_by_tag:
            return ""
        if not first or is_number(first) or not (match or _is_only_a_statement(first)):
            return None
        cells = sorted(column.distinct() - {""})[:1000]
        if match is None:
            return "" if all(map(_is_only_a_statement, cells)) else None
        stated = (read_statement(cell, True).without_doubts() for cell in cells)
        return (
            match[1]
            if re.fullmatch("[a-z/ ]+", first) or any(own.units or own.bases for own in stated)
            else None
        )

    def _names(self, subject: str, column: Column, target: Target) -> bool:
        def spellings(own: Column) -> set[str]:
            return {_letters(own.name), _letters(name_key(own.name)), *map(_letters, own.labels)}

        if subject in spellings(column) or subject == _letters(target.name):
            return True
        # "Flow status" beside "stack_flow", unless there is a column "Flow".
        is_part = len(subject) > 2 and subject in _letters(column.name)
        return is_part and not any(subject in spellings(own) for own in self._values)

    def _stands_beside(self, companion: Column, kind: dict[Column, str]) -> Column | None:
        """The column before a bare one, where others have their own, or it stands between two that are asked for."""

        def left_of(own: Column) -> Column | None:
            return next((value for value in self._values[::-1] if value.place < own.place), None)

        left = left_of(companion)
        if len({left_of(own) for own, subject in kind.items() if not subject}) > 1:
            return left
        is_between = left and left.place in self._asked and left.place < max(self._asked)
        return left if is_between and left and key(left.name) != "operating" else None


def _quality_subject(column: Column) -> str | None:
    """By its heading, or else by holding nothing but words such as "OK" and "Calibration"."""
    subject = quality_subject(column.name)
    if subject is not None:
        return "" if subject in _WHOLE_ROW else subject
    known: set[int] = column.whole.settled.setdefault("quality columns", set())
    first = column.first_filled()
    if column.place not in known and len(first) > 1 and not is_number(first) and word_meaning(first):
        meanings = {word_meaning(cell) for cell in sorted(column.distinct() - {""})[:1000]}
        known.update([column.place] * (GOOD in meanings and None not in meanings))
    return "" if column.place in known else None


def _free_text(cell: str) -> ParsedHeading:
    return read_statement(cell).without_doubts()


def _is_only_a_statement(cell: str) -> bool:
    own = _free_text(cell)
    return not own.name and bool(own.units or own.bases)


def title_statement(titles: Sequence[str], target: Target) -> ParsedHeading:
    """From a title such as "Concentrations in ppm, dry", the units that suit the target, and their basis."""
    for title in titles:
        parts = re.split("[;；]|[,，]" if len(read_statement(title).units) > 1 else "[;；]", title)
        for part in parts if _SPEAKS_OF_VALUES.search(title) and not _SPEAKS_OF_LIMITS.search(title) else ():
            own = _free_text(part)
            units = tuple(unit for unit in own.units if can_be_meant(unit, target))
            if units or (own.bases and not own.units and target.basis):
                return own._replace(units=units)
    return ParsedHeading()


def _letters(text: str) -> str:
    return re.sub(r"\W", "", key(text))
