"""Finds where a table keeps its quantities. There are three shapes.

In a plain table, the quantities are side by side and share one time. In a table by tag, each row has a tag, a
time and a value. In the third shape, each quantity has a time column of its own. `find_shape` describes all
three as `ColumnGroup` objects, so that the rest of the package can treat them alike.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import NamedTuple

from config.errors import InputError
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.names import key, name_key, time_heading
from drivers.tables.numbers import is_missing, is_number
from drivers.tables.qualities import quality_subject
from drivers.tables.table import Table, matching
from drivers.tables.time_columns import time_kind_of
from drivers.tables.time_groups import is_nameless, time_groups

MAX_TAGS = 20_000
_TAG_HEADING = re.compile(
    "tag(?:name|id|index|no|path)?|var(?:name|iable(?:name)?)|param(?:eter)?(?:name)?"
    "|signal(?:name)?|channel|kanal|sensor(?:id|name)?"
    "|(?:data)?pointname|datenpunkt|messstelle|messgrösse|component|komponente|pollutant|metric|位号"
    "|测点(?:名称?)?|点名|参数|变量名?|监测(?:项目|因子)"
)
_POSSIBLE_TAG_HEADING = re.compile("name|id|item(?:id|name)?|point|source|field|bezeichnung|名称|项目")
_VALUE_KEYS = (
    "val",
    "varvalue",
    "tagvalue",
    "reading",
    "result",
    "measurement",
    "samplemeasurement",
    "istwert",
    "ergebnis",
    "结果",
)
_SERVICE_TAG = re.compile(r"\$RT_\w+\$")  # WinCC notes in these rows that its archive stopped
# The tag that is given to the rows in which a historian records that it stopped.
STOPPED = "\0stopped"
_FILLED = "x"  # the splitter's key for rows that are not empty


class _RowSplitter:
    """Groups the rows of a table by a key, such as the tag. `rows` holds each key's row numbers."""

    def __init__(self, keys_by_block: Iterable[list[str]], row_numbers: Sequence[int]) -> None:
        self.rows: defaultdict[str, array[int]] = defaultdict(lambda: array("L"))
        self._indexes_by_block: list[dict[str, array[int]]] = []  # for each block, the cells of each key
        self._split_blocks: dict[int, dict[str, list[str]]] = {}  # a cache, by column index and key
        block_start = 0
        for row_keys in keys_by_block:
            indexes_by_key = defaultdict[str, list[int]](list)
            for index, row_key in enumerate(row_keys):
                indexes_by_key[row_key].append(index)
            block_rows = row_numbers[block_start : block_start + len(row_keys)]
            block_start += len(row_keys)
            for row_key, indexes in indexes_by_key.items():
                self.rows[row_key].extend(map(block_rows.__getitem__, indexes))
            self._indexes_by_block.append(
                {row_key: array("I", indexes) for row_key, indexes in indexes_by_key.items()}
            )

    def cut(self, column: Column, wanted_key: str) -> Column:
        """Return the column with only the rows of one key."""
        if column.place not in self._split_blocks:
            blocks_by_key = self._split_blocks[column.place] = defaultdict(list)
            for block, indexes_by_key in zip(column.blocks, self._indexes_by_block, strict=True):
                cells = block.split("\n")
                for row_key, indexes in indexes_by_key.items():
                    blocks_by_key[row_key].append("\n".join(map(cells.__getitem__, indexes)))
        blocks = self._split_blocks[column.place][wanted_key]
        return replace(column, blocks=blocks, row_numbers=self.rows[wanted_key])


@dataclass(frozen=True, eq=False)
class ColumnGroup:
    """A part of a table whose values share their times: the whole table, or the part for one tag."""

    columns: list[Column]  # these still hold all the table's rows; see `cut`
    values: list[Column]  # the columns that can be requested, renamed after their tag if they have one
    splitter: _RowSplitter | None = None  # None if the group has all the rows
    key: str = ""  # the splitter's key for this group's rows

    def cut(self, column: Column) -> Column:
        """Return the column with only this group's rows."""
        if self.splitter is None:
            return column
        return self.splitter.cut(column, self.key)


@dataclass(frozen=True)
class TableShape:
    """The column groups of a table."""

    parts: list[ColumnGroup]
    tags: Column | None = None  # the column of tags, in a table by tag
    stops: ColumnGroup | None = None  # the rows at which a historian stopped

    @property
    def is_historian_export(self) -> bool:
        """Whether the table is a historian's export: by tag, or with several time columns."""
        return self.tags is not None or len(self.parts) > 1


def find_shape(table: Table, wanted: Collection[str]) -> TableShape:
    """Return the shape of a table. The first chunk of a file decides it for all chunks."""
    decisions = table.cells[0].whole.settled
    if "tags" not in decisions:
        decisions["tags"] = _tags_and_values(table, wanted)
    if decisions["tags"]:
        tags, *values = (_column_at(table, index) for index in decisions["tags"])
        return _shape_by_tag(table, tags, values)
    groups = []
    for time_columns, other_columns in time_groups(table.cells):
        if group := _group_with_times(time_columns, other_columns):
            groups.append(group)
    return TableShape(groups or [ColumnGroup(table.cells, table.cells)])


def _column_at(table: Table, index: int) -> Column:
    return next(column for column in table.cells if column.place == index)


class _Candidates(NamedTuple):
    """The columns that could hold tags or values, sorted into kinds. A column may be of several kinds."""

    wanted: set[Column]  # their headings match names that the caller looks for
    called_value: list[Column]  # they have a heading such as "Value"
    called_tag: list[Column]  # they have a heading such as "Tag"
    numeric: list[Column]
    text: list[Column]  # those that are not wanted, called value or numeric


def _tags_and_values(table: Table, wanted: Collection[str]) -> list[int]:
    """Return the index of the tag column and then those of its value columns; empty if there are no tags."""
    candidates = _find_candidates(table, wanted)
    tags = _find_tag_column(table, candidates, wanted)
    if tags is None:
        return []

    def rank(column: Column) -> tuple[bool, bool, bool]:
        """Prefer a wanted column, then one that holds numbers, then one that is simply called "Value"."""
        lacks_numbers = column not in candidates.numeric or not column.first_filled()
        return column not in candidates.wanted, lacks_numbers, bool(column.parsed_heading.name)

    if candidates.called_value:
        values = [min(candidates.called_value, key=rank)]
    else:
        values = [column for column in candidates.numeric if column is not tags]
    if not values:
        return []
    return [column.place for column in (tags, *values)]


def _find_candidates(table: Table, wanted: Collection[str]) -> _Candidates:
    wanted_columns = {column for name in wanted for column in matching(table.cells, name)}
    candidates = _Candidates(wanted_columns, called_value=[], called_tag=[], numeric=[], text=[])
    for column in table.cells:
        is_wanted = column in wanted_columns
        if time_kind_of(column) or quality_subject(column.name) is not None:
            continue
        if time_heading(column.name).kinds and not is_wanted:
            continue
        is_called_value = _is_called_value(column)
        if is_called_value:
            candidates.called_value.append(column)
        if is_called_tag(column) and not is_wanted:
            candidates.called_tag.append(column)
        if _is_mostly_numbers(column):
            candidates.numeric.append(column)
        elif not is_called_value and not is_wanted:
            candidates.text.append(column)
    return candidates


def _find_tag_column(table: Table, candidates: _Candidates, wanted: Collection[str]) -> Column | None:
    """Return the column of tags, or None. The rules are tried from the most certain to the least."""
    if table.options.tag_column:
        return table.column(table.options.tag_column)

    # 1. A text column holds a wanted name.
    wanted_numeric = candidates.wanted & set(candidates.numeric)
    if candidates.called_value or not wanted_numeric:
        wanted_keys = {name_key(name) for name in wanted}
        for column in candidates.text:
            if _holds_a_name(column, wanted_keys):
                return column

    # "Tag" is also German for day, so such a column must hold text unless there is a column of values.
    called_tag = [
        column for column in candidates.called_tag if candidates.called_value or column in candidates.text
    ]

    # 2. There is a column "Value", and no wanted quantity has another column.
    if candidates.called_value and wanted_numeric.issubset(candidates.called_value):
        if called_tag:
            return called_tag[0]
        for column in candidates.text:
            if _POSSIBLE_TAG_HEADING.fullmatch(key(column.name)):
                return column

    # 3. A column with a heading such as "Tag" separates rows that cover the same time.
    return next((column for column in called_tag if _separates_rows(column, table)), None)


def _holds_a_name(column: Column, name_keys: set[str]) -> bool:
    cells = column.distinct()
    return len(cells) <= MAX_TAGS and any(name_key(cell) in name_keys for cell in cells)


def _is_mostly_numbers(column: Column) -> bool:
    cells = list(islice(column.cells(), 20))
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in cells) >= len(cells)


def is_called_tag(column: Column) -> bool:
    """Return whether the column has a heading such as "Tag", "Channel" or "Parameter"."""
    return _TAG_HEADING.fullmatch(key(column.name)) is not None


def _is_called_value(column: Column) -> bool:
    heading = column.parsed_heading
    return key(heading.name) in _VALUE_KEYS or (
        not heading.name and bool(heading.words & {"filler", "average"})
    )


def _separates_rows(tags: Column, table: Table) -> bool:
    """Return whether the column's tags alternate, or have rows with the same times.

    Neither is true for the serial numbers of an analyser and of the analyser that replaced it.
    """
    tag_sequence = [tag for tag, _ in groupby(tags.cells())]
    if "" in tag_sequence or len(tag_sequence) < 2:
        return False
    if len(tag_sequence) > 2 * len(set(tag_sequence)):
        return True
    distinct_times = set(
        zip(*(column.cells() for column in table.cells if time_kind_of(column)), strict=True)
    )
    return 0 < len(distinct_times) < len(table)


def _shape_by_tag(table: Table, tags: Column, values: list[Column]) -> TableShape:
    """Return a shape with one column group for each tag."""
    splitter = _RowSplitter(map(_tags_in_block, tags.blocks), tags.row_numbers)
    if len(splitter.rows) > MAX_TAGS:
        raise InputError(
            f"{tags.source}: column {quoted(tags.name)} has more than {MAX_TAGS:,} tags; "
            f"export only those needed"
        )
    if "" in splitter.rows:
        raise tags.error(
            tags.row_numbers.index(splitter.rows[""][0]), "has no tag; fill it in, or remove the row"
        )

    def group_of(tag: str) -> ColumnGroup:
        renamed = []
        for column in values:
            name = tag if len(values) == 1 else f"{tag} {column.name}"
            renamed.append(replace(column, name=name, labels=(column.name, tag, *column.labels), unit=""))
        return ColumnGroup([column for column in table.cells if column is not tags], renamed, splitter, tag)

    groups = [group_of(tag) for tag in splitter.rows if tag != STOPPED]
    stops = group_of(STOPPED) if STOPPED in splitter.rows else None
    return TableShape(groups, tags, stops)


def _tags_in_block(block: str) -> list[str]:
    cells = block.split("\n")
    tag_by_cell = {cell: _clean_tag(cell) for cell in set(cells)}
    return list(map(tag_by_cell.__getitem__, cells))


def _clean_tag(cell: str) -> str:
    tag = " ".join(cell.removeprefix(STORED_NUMBER).split())
    return STOPPED if _SERVICE_TAG.fullmatch(tag) else tag


def _group_with_times(time_columns: list[Column], other_columns: list[Column]) -> ColumnGroup | None:
    """Return the group of one tag that has its own time columns, or None if all its rows are empty.

    Empty rows are left out, because a tag with fewer values than the others ends with such rows.
    """
    columns = [*time_columns, *other_columns]
    blocks_side_by_side = zip(*(column.blocks for column in columns), strict=True)
    splitter = _RowSplitter(map(_mark_filled_rows, blocks_side_by_side), columns[0].row_numbers)
    if _FILLED not in splitter.rows:
        return None
    values = []
    for column in other_columns:
        if is_nameless(column):  # the tag's name is above its times
            column = replace(column, name=time_columns[0].name)
        values.append(column)
    labelled_times = [replace(column, labels=(*column.labels, "time")) for column in time_columns]
    return ColumnGroup([*labelled_times, *other_columns], values, splitter, _FILLED)


def _mark_filled_rows(blocks: tuple[str, ...]) -> list[str]:
    """Return `_FILLED` for each row that has text in any of the blocks, and "" for each other row."""
    rows = zip(*(block.split("\n") for block in blocks), strict=True)
    return [_FILLED if "".join(cells).strip() else "" for cells in rows]
