"""Which columns, and which titles, speak of a column of values: its quality, its unit and its basis."""

import re
from collections.abc import Collection, Iterator, Sequence

from drivers.tables.column import Column
from drivers.tables.names import key, name_key
from drivers.tables.numbers import is_number
from drivers.tables.qualities import quality_subject
from drivers.tables.statement import Statement, read_statement
from drivers.tables.targets import Target, can_be_meant
from drivers.tables.time_columns import shape_of

_UNIT_HEADING = re.compile(
    r"(.*?)(?:(?:eng(?:ineering)?|mass)?(?:units?(?:ofmeasure(?:ment)?)?|einheit)|uom|egu|basis|(?:计量)?单位|基准)\d?"
)
_DESCRIPTION = re.compile("descr?(?:iption|iptor)?|beschreibung|描述")
_ANALYSER = re.compile(
    "(?:gas)?analy[sz](?:er|ator)|instrument|cems|ams|device|(?:mess)?gerät|分析仪|仪[器表]|设备"
)
_WHOLE_ROW = ("", "row", "record", "sample", "value", "measurement", "hour", "system", "var", "tag")
_SPEAKS_OF_VALUES = re.compile(
    r"\b(?:units?|einheit(?:en)?|values|\w*werte|concentrations?|konzentration(?:en)?|basis|in)\b|单位|[干湿]基|标干",
    re.IGNORECASE,
)
_SPEAKS_OF_LIMITS = re.compile("range|bereich|limit|grenz|span|量程|限值", re.IGNORECASE)


def unit_subject(heading: str) -> str | None:
    """As `quality_subject`, for a column of units."""
    match = _UNIT_HEADING.fullmatch(_letters(heading))
    return match[1] if match else None


class Companions:
    def __init__(self, columns: Sequence[Column], wanted: Collection[Column], is_by_tag: bool) -> None:
        self._is_by_tag = is_by_tag
        free = [column for column in columns if column.place not in {own.place for own in wanted}]
        self.qualities = {c: own for c in free if (own := quality_subject(c.name)) is not None}
        self.units = {
            c: own for c in free if (own := unit_subject(c.name)) is not None and self._holds_units(c)
        }
        self._descriptions = [c for c in free if is_by_tag and _DESCRIPTION.fullmatch(key(c.name))]
        self._values = [
            c for c in columns if c not in self.qualities and c not in self.units and not shape_of(c)
        ]

    def qualities_of(self, column: Column, target: Target) -> list[Column]:
        found = []
        is_concentration = target.unit in ("ppm", "ppb", "%", "mg/Nm3", None)
        for quality, subject in self.qualities.items():
            if subject in _WHOLE_ROW:
                left = self._stands_beside(quality, self.qualities)
                # Whether the plant ran is no measurement.
                fits = self._is_by_tag or (left.place == column.place if left else target.unit != "")
            else:
                fits = self._names(subject, column, target) or (
                    is_concentration and bool(_ANALYSER.fullmatch(subject))
                )
            found += [quality] if fits else []
        return found

    def strays(self) -> Iterator[Column]:
        """Quality columns that seem to be of no column here."""
        for quality, subject in self.qualities.items():
            if subject not in _WHOLE_ROW and not any(subject in _letters(own.name) for own in self._values):
                yield quality

    def statements_of(self, column: Column, target: Target) -> dict[Column, bool]:
        """Each with whether its cells can only be units."""
        found = dict.fromkeys(self._descriptions, False)
        for units, subject in self.units.items():
            left = self._stands_beside(units, self.units)
            stated = [unit for cell in units.distinct() for unit in read_statement(cell, True).units]
            if self._is_by_tag or subject not in _WHOLE_ROW or left:
                fits = self._is_by_tag or (
                    left.place == column.place
                    if left and subject in _WHOLE_ROW
                    else self._names(subject, column, target)
                )
            elif not stated:
                fits = bool(target.basis)
            else:
                # One column of units for a whole row. It is of the column before it, unless it cannot be.
                is_last = self._values[-1].place == column.place and not any(
                    u.name in ("ppm", "ppb", "mg/Nm3") for u in stated
                )
                fits = not column.statement.units and (
                    is_last or any(can_be_meant(unit, target) for unit in stated)
                )
            if fits:
                found[units] = True
        return found

    def _holds_units(self, column: Column) -> bool:
        """A "Unit" may also be a part of the plant."""
        if self._is_by_tag or unit_subject(column.name):
            return not is_number(column.first_filled()) or self._is_by_tag
        statements = [read_statement(cell, True).without_doubts() for cell in sorted(column.distinct())[:100]]
        return any(own.units or own.bases for own in statements)

    def _names(self, subject: str, column: Column, target: Target) -> bool:
        def spellings(own: Column) -> set[str]:
            return {_letters(own.name), _letters(name_key(own.name)), *map(_letters, own.labels)}

        if subject in spellings(column) or subject == _letters(target.name):
            return True
        # "Flow status" beside "stack_flow", unless there is a column "Flow".
        return (
            subject in _letters(column.name)
            and len(subject) > 2
            and not any(subject in spellings(own) for own in self._values)
        )

    def _stands_beside(self, companion: Column, kind: dict[Column, str]) -> Column | None:
        """The column before a bare "Status" or "Unit", where it is one of several or stands among the values."""
        before = [own for own in self._values if own.place < companion.place]
        bare = [own.place for own, subject in kind.items() if subject in _WHOLE_ROW]
        is_among = any(
            own.place > min(bare, default=0) and is_number(own.first_filled()) for own in self._values
        )
        return before[-1] if before and is_among else None


def title_statement(titles: Sequence[str], target: Target) -> Statement:
    """From a title such as "Concentrations in ppm, dry", the units that suit the target, and their basis."""
    for title in titles:
        parts = re.split("[;；]|[,，]" if len(read_statement(title).units) > 1 else "[;；]", title)
        for part in parts if _SPEAKS_OF_VALUES.search(title) and not _SPEAKS_OF_LIMITS.search(title) else ():
            own = read_statement(part).without_doubts()
            units = tuple(unit for unit in own.units if can_be_meant(unit, target))
            if units or (own.bases and not own.units and target.basis):
                return own._replace(units=units)
    return Statement()


def _letters(text: str) -> str:
    return re.sub(r"\W", "", key(text))
