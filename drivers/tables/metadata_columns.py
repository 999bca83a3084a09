"""Finds the columns and titles that give the quality, unit or basis of a column of values.

A metadata column is recognised by its heading ("N2O status", "Unit") or by its cells. Its subject is the
column that its heading names, such as "n2o". If the heading names none, the position of the metadata column
decides whether it applies to the column before it or to the whole row.
"""

import re
from collections.abc import Collection, Iterator, Sequence

from drivers.tables.column import Column
from drivers.tables.heading_parser import ParsedHeading, parse_heading
from drivers.tables.names import key, name_key
from drivers.tables.numbers import is_number
from drivers.tables.qualities import GOOD, quality_subject, word_meaning
from drivers.tables.targets import Target, unit_suits_target
from drivers.tables.time_columns import time_kind_of

_MAX_CELLS_EXAMINED = 1000  # distinct cells of one column
_UNIT_HEADING = re.compile(
    r"(.*?)(?:(?:eng(?:ineering)?|mass)?(?:units?(?:ofmeasure(?:ment)?)?|einheit)|uom|egu|basis"
    r"|(?:计量)?单位|基准)\d?"
)
_DESCRIPTION = re.compile("descr?(?:iption|iptor)?|beschreibung|描述")
_ANALYSER = re.compile(
    "(?:gas)?analy[sz](?:er|ator)|instrument|cems|ams|device|(?:mess)?gerät|分析仪|仪[器表]|设备"
)
_REMARKS = re.compile("(?:remark|comment|note)s?|bemerkung(?:en)?|kommentar|备注")
_WHOLE_ROW_SUBJECTS = ("row", "record", "sample", "value", "measurement", "hour", "system", "var", "tag")
_TITLE_ABOUT_VALUES = re.compile(
    r"\b(?:units?|einheit(?:en)?|values|\w*werte|concentrations?|konzentration(?:en)?|basis"
    r"|in)\b|单位|[干湿]基|标干",
    re.IGNORECASE,
)
_TITLE_ABOUT_LIMITS = re.compile("range|bereich|limit|grenz|span|量程|限值", re.IGNORECASE)


class MetadataColumns:
    """The quality and unit columns of one column group.

    `qualities` and `units` map each such column to its subject, which is "" for a plain "Status" or "Unit".
    """

    def __init__(self, columns: Sequence[Column], asked: Collection[Column], is_by_tag: bool) -> None:
        """`asked` holds the wanted columns of values. `is_by_tag` is true if each row belongs to one tag."""
        self._is_by_tag = is_by_tag
        self._wanted_indexes = {column.place for column in asked}
        self.qualities: dict[Column, str] = {}
        self.units: dict[Column, str] = {}
        self._descriptions: list[Column] = []
        self._value_columns: list[Column] = []
        for column in columns:
            if time_kind_of(column):  # a column of dates or times
                continue
            if column.place not in self._wanted_indexes:
                self._classify(column)
            if column not in self.qualities and column not in self.units:
                self._value_columns.append(column)

    def qualities_of(self, column: Column, target: Target) -> list[Column]:
        """Return the quality columns that apply to a column of values."""
        return [quality for quality in self.qualities if self._quality_applies(quality, column, target)]

    def unassigned_qualities(self) -> Iterator[tuple[Column, str]]:
        """Yield the columns that mark values as bad without saying which, each with one such word."""
        without_match = [
            quality
            for quality, subject in self.qualities.items()
            if subject and not any(subject in _letters(column.name) for column in self._value_columns)
        ]
        remarks = [
            column
            for column in self._value_columns
            if _REMARKS.fullmatch(key(column.name)) and column.place not in self._wanted_indexes
        ]
        for column in without_match + remarks:
            for cell in sorted(column.distinct())[:_MAX_CELLS_EXAMINED]:
                if len(cell) > 1 and word_meaning(cell) not in (None, GOOD):
                    yield column, cell
                    break

    def unit_columns_of(self, column: Column, target: Target) -> dict[Column, bool]:
        """Return the columns that may state the unit or basis of a column of values.

        Each maps to True if its cells can only be units, or to False if they are free text.
        """
        unit_columns = dict.fromkeys(self._descriptions, False)
        for quality in self.qualities_of(column, target):
            if _parse_free_text(quality.first_filled()).units:  # a status such as "V ppb" has the unit too
                unit_columns[quality] = False
        for unit_column in self.units:
            if self._unit_applies(unit_column, column, target):
                unit_columns[unit_column] = True
        return unit_columns

    def _classify(self, column: Column) -> None:
        """Record the column if it holds qualities, units or tag descriptions."""
        if (subject := _quality_subject(column)) is not None:
            self.qualities[column] = subject
        elif (subject := self._unit_subject(column)) is not None:
            self.units[column] = subject
        if self._is_by_tag and _DESCRIPTION.fullmatch(key(column.name)):
            self._descriptions.append(column)

    def _quality_applies(self, quality: Column, column: Column, target: Target) -> bool:
        subject = self.qualities[quality]
        if subject:
            if self._subject_matches(subject, column, target):
                return True
            is_concentration = target.unit in ("ppm", "ppb", "%", "mg/Nm3", None)
            return is_concentration and bool(_ANALYSER.fullmatch(subject))
        if self._is_by_tag:
            return True
        if owner := self._owner_by_position(quality, self.qualities):
            return owner.place == column.place
        # A whole row's quality does not apply to `operating`, which is not a measurement and has no unit.
        return target.unit != ""

    def _unit_applies(self, unit_column: Column, column: Column, target: Target) -> bool:
        if self._is_by_tag:
            return True
        if subject := self.units[unit_column]:
            return self._subject_matches(subject, column, target)
        if owner := self._owner_by_position(unit_column, self.units):
            return owner.place == column.place
        return self._row_unit_applies(unit_column, column, target)

    def _row_unit_applies(self, unit_column: Column, column: Column, target: Target) -> bool:
        """Return whether the only unit column of a whole row applies to a column of values.

        It applies to each column that it suits and that has no unit in its heading. It also applies to the
        last wanted column, unless it holds a unit of N2O and several columns are wanted.
        """
        wanted = self._wanted_indexes
        stated = [unit for cell in unit_column.distinct() for unit in parse_heading(cell, True).units]
        if not stated:  # the column gives only a basis
            return bool(target.basis) or len(wanted) < 2
        if any(unit_suits_target(unit, target) for unit in stated) and not column.parsed_heading.units:
            return True
        is_last = column.place == max(wanted, default=column.place)
        is_for_n2o = len(wanted) > 1 and any(unit.name in ("ppm", "ppb", "mg/Nm3") for unit in stated)
        return is_last and not is_for_n2o

    def _unit_subject(self, column: Column) -> str | None:
        """Return the subject of a unit column, or None for any other column.

        A unit column has a heading such as "Unit", or holds nothing but units.
        """
        heading_match = _UNIT_HEADING.fullmatch(_letters(column.name))
        if heading_match and self._is_by_tag:
            return ""
        first = column.first_filled()
        if not first or is_number(first) or not (heading_match or _is_only_unit_or_basis(first)):
            return None
        cells = sorted(column.distinct() - {""})[:_MAX_CELLS_EXAMINED]
        if heading_match is None:
            return "" if all(map(_is_only_unit_or_basis, cells)) else None
        # "Unit" can also mean a part of the plant, so the cells must look like units too.
        parsed_cells = (parse_heading(cell, True).without_guessed_units() for cell in cells)
        if re.fullmatch("[a-z/ ]+", first) or any(parsed.units or parsed.bases for parsed in parsed_cells):
            return heading_match[1]
        return None

    def _subject_matches(self, subject: str, column: Column, target: Target) -> bool:
        """Return whether a metadata column's subject names this column of values."""
        if subject in _spellings(column) or subject == _letters(target.name):
            return True
        # "Flow status" applies to "stack_flow", unless there is a column "Flow".
        is_part_of_name = len(subject) > 2 and subject in _letters(column.name)
        return is_part_of_name and not any(subject in _spellings(other) for other in self._value_columns)

    def _owner_by_position(self, metadata_column: Column, same_kind: dict[Column, str]) -> Column | None:
        """Return the column that a plain "Status" or "Unit" belongs to, or None for the whole row.

        It belongs to the column of values before it if other columns are followed by one too, or if it lies
        between two wanted columns.
        """
        before = self._value_column_before(metadata_column)
        owners = {self._value_column_before(other) for other, subject in same_kind.items() if not subject}
        if len(owners) > 1:
            return before
        if before is None or key(before.name) == "operating":
            return None
        if before.place in self._wanted_indexes and before.place < max(self._wanted_indexes):
            return before
        return None

    def _value_column_before(self, column: Column) -> Column | None:
        return next((other for other in self._value_columns[::-1] if other.place < column.place), None)


def _spellings(column: Column) -> set[str]:
    """Return the keys by which another heading may refer to the column."""
    return {_letters(column.name), _letters(name_key(column.name)), *map(_letters, column.labels)}


def _quality_subject(column: Column) -> str | None:
    """Return the subject of a quality column, or None for any other column.

    A quality column has a heading such as "Status", or holds only words such as "OK" and "Calibration".
    """
    subject = quality_subject(column.name)
    if subject is not None:
        return "" if subject in _WHOLE_ROW_SUBJECTS else subject
    quality_indexes: set[int] = column.whole.settled.setdefault("quality columns", set())
    if column.place in quality_indexes:  # recognised in an earlier chunk
        return ""
    first = column.first_filled()
    if len(first) > 1 and not is_number(first) and word_meaning(first):
        meanings = {word_meaning(cell) for cell in sorted(column.distinct() - {""})[:_MAX_CELLS_EXAMINED]}
        if GOOD in meanings and None not in meanings:
            quality_indexes.add(column.place)
            return ""
    return None


def _parse_free_text(cell: str) -> ParsedHeading:
    return parse_heading(cell).without_guessed_units()


def _is_only_unit_or_basis(cell: str) -> bool:
    parsed = _parse_free_text(cell)
    return not parsed.name and bool(parsed.units or parsed.bases)


def units_from_titles(titles: Sequence[str], target: Target) -> ParsedHeading:
    """Return the units that suit the target, and their basis, from a title such as "Values in ppm, dry"."""
    for title in titles:
        if not _TITLE_ABOUT_VALUES.search(title) or _TITLE_ABOUT_LIMITS.search(title):
            continue
        # Commas divide a title only if it has several units. Otherwise "ppm, dry" belongs together.
        separators = "[;；]|[,，]" if len(parse_heading(title).units) > 1 else "[;；]"
        for part in re.split(separators, title):
            parsed = _parse_free_text(part)
            units = tuple(unit for unit in parsed.units if unit_suits_target(unit, target))
            if units or (parsed.bases and not parsed.units and target.basis):
                return parsed._replace(units=units)
    return ParsedHeading()


def _letters(text: str) -> str:
    return re.sub(r"\W", "", key(text))
