"""Where a table has its quantities: side by side, one under another by tag, or with a time column each."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

from config.errors import InputError
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.names import key, name_key, time_heading
from drivers.tables.numbers import is_missing, is_number
from drivers.tables.qualities import quality_subject
from drivers.tables.table import Table, matching
from drivers.tables.time_columns import edge_of, shape_of

MAX_TAGS = 20_000
_SURE_TAG = re.compile(
    "tag(?:name|id|index|no|path)?|var(?:name|iable(?:name)?)|param(?:eter)?(?:name)?|signal(?:name)?|channel|kanal|sensor(?:id|name)?"
    "|(?:data)?pointname|datenpunkt|messstelle|messgrösse|component|komponente|pollutant|metric|位号|测点(?:名称?)?|点名|参数|变量名?|监测(?:项目|因子)"
)
_LIKELY_TAG = re.compile("name|id|item(?:id|name)?|point|source|field|bezeichnung|名称|项目")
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
# What a historian writes of its own state among the tags' rows.
STOPPED = "\0stopped"


class _Splitter:
    """Deals out the rows of a table's columns by a key."""

    def __init__(self, keys: Iterable[list[str]], row_numbers: Sequence[int]) -> None:
        """`keys` come block by block."""
        self._indexes: list[dict[str, array[int]]] = []
        self.rows: defaultdict[str, array[int]] = defaultdict(lambda: array("L"))
        self._blocks: dict[int, dict[str, list[str]]] = {}
        done = 0
        for block in keys:
            indexes = defaultdict[str, list[int]](list)
            for index, own in enumerate(block):
                indexes[own].append(index)
            rows = row_numbers[done : (done := done + len(block))]
            for own, some in indexes.items():
                self.rows[own].extend(map(rows.__getitem__, some))
            self._indexes.append({own: array("I", some) for own, some in indexes.items()})

    def cut(self, column: Column, own: str) -> Column:
        if column.place not in self._blocks:
            dealt = self._blocks[column.place] = defaultdict(list)
            for block, indexes in zip(column.blocks, self._indexes, strict=True):
                cells = block.split("\n")
                for name, some in indexes.items():
                    dealt[name].append("\n".join(map(cells.__getitem__, some)))
        return replace(column, blocks=self._blocks[column.place][own], row_numbers=self.rows[own])


@dataclass(frozen=True, eq=False)
class ColumnGroup:
    """Rows and columns that share their times."""

    columns: list[Column]  # still with all the table's rows
    values: list[Column]  # those that may be asked for, under the names that they go by
    splitter: _Splitter | None = None
    key: str = ""

    def cut(self, column: Column) -> Column:
        return self.splitter.cut(column, self.key) if self.splitter else column


@dataclass(frozen=True)
class TableShape:
    parts: list[ColumnGroup]
    tags: Column | None = None
    stops: ColumnGroup | None = None  # the rows at which a historian stopped

    @property
    def is_historians(self) -> bool:
        return self.tags is not None or len(self.parts) > 1


def find_shape(table: Table, wanted: Collection[str]) -> TableShape:
    settled = table.cells[0].whole.settled
    if "tags" not in settled:
        settled["tags"] = _tags_and_values(table, wanted)
    if settled["tags"]:
        tags, *values = (next(c for c in table.cells if c.place == place) for place in settled["tags"])
        return _by_tag(table, tags, values)
    groups = _time_groups(table.cells)
    return TableShape(
        [part for group in groups if (part := _with_own_times(*group))]
        or [ColumnGroup(table.cells, table.cells)]
    )


def _tags_and_values(table: Table, wanted: Collection[str]) -> list[int]:
    """The places of a column of tags and of its values. Empty for any other table."""
    asked = {column for name in wanted for column in matching(table.cells, name)}
    others = [c for c in table.cells if not shape_of(c) and quality_subject(c.name) is None]
    others = [c for c in others if not time_heading(c.name).kinds or c in asked]
    named = [c for c in others if _is_called_value(c)]
    numeric = list(filter(_is_mostly_numbers, others))
    texts = [c for c in others if c not in numeric and c not in named and c not in asked]
    keys = {name_key(name) for name in wanted}

    def names_wanted(column: Column) -> bool:
        cells = column.distinct()
        return len(cells) <= MAX_TAGS and any(name_key(cell) in keys for cell in cells)

    tags = table.column(table.options.tag_column) if table.options.tag_column else None
    if tags is None and (named or not asked & set(numeric)):
        tags = next(filter(names_wanted, texts), None)
    # "Tag" is also German for day.
    sure = [c for c in others if is_called_tag(c) and c not in asked and (named or c in texts)]
    if tags is None and named and not asked & (set(numeric) - set(named)):
        tags = next(iter(sure or [c for c in texts if _LIKELY_TAG.fullmatch(key(c.name))]), None)
    tags = tags or next((column for column in sure if _shares_times(column, table)), None)
    if tags is None:
        return []
    named.sort(
        key=lambda c: (c not in asked, c not in numeric or not c.first_filled(), bool(c.statement.name))
    )
    values = named[:1] or [c for c in numeric if c is not tags]
    return [column.place for column in (tags, *values)] if values else []


def _is_mostly_numbers(column: Column) -> bool:
    cells = list(islice(column.cells(), 20))
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in cells) >= len(cells)


def is_called_tag(column: Column) -> bool:
    return _SURE_TAG.fullmatch(key(column.name)) is not None


def _is_called_value(column: Column) -> bool:
    own = column.statement
    return key(own.name) in _VALUE_KEYS or (not own.name and bool(own.words & {"filler", "average"}))


def _shares_times(tags: Column, table: Table) -> bool:
    """Unlike the serial numbers of an analyser and of the one that replaced it."""
    runs = [tag for tag, _ in groupby(tags.cells())]
    if "" in runs or len(runs) < 2 or len(runs) > 2 * len(set(runs)):
        return "" not in runs and len(runs) > 1
    moments = set(zip(*(column.cells() for column in table.cells if shape_of(column)), strict=True))
    return 0 < len(moments) < len(table)


def _by_tag(table: Table, tags: Column, values: list[Column]) -> TableShape:
    def tidy(cell: str) -> str:
        tag = " ".join(cell.removeprefix(STORED_NUMBER).split())
        return STOPPED if _SERVICE_TAG.fullmatch(tag) else tag

    def keys(block: str) -> list[str]:
        cells = block.split("\n")
        return list(map({cell: tidy(cell) for cell in set(cells)}.__getitem__, cells))

    splitter = _Splitter(map(keys, tags.blocks), tags.row_numbers)
    if len(splitter.rows) > MAX_TAGS:
        raise InputError(
            f"{tags.source}: column {quoted(tags.name)} has more than {MAX_TAGS:,} tags; export only those needed"
        )
    if "" in splitter.rows:
        raise tags.error(
            tags.row_numbers.index(splitter.rows[""][0]), "has no tag; fill it in, or remove the row"
        )

    def part(tag: str) -> ColumnGroup:
        named = [
            replace(
                c,
                name=tag if len(values) == 1 else f"{tag} {c.name}",
                labels=(c.name, tag, *c.labels),
                unit="",
            )
            for c in values
        ]
        return ColumnGroup([column for column in table.cells if column is not tags], named, splitter, tag)

    parts = [part(tag) for tag in splitter.rows if tag != STOPPED]
    return TableShape(parts, tags, part(STOPPED) if STOPPED in splitter.rows else None)


def _time_groups(columns: list[Column]) -> list[tuple[list[Column], list[Column]]]:
    """Each set of time columns with the columns that it times. Empty unless there are several."""
    settled = columns[0].whole.settled
    timed: set[int] = settled.setdefault(
        "time columns", {column.place for column in columns if shape_of(column)}
    )
    if "own times" not in settled:
        settled["own times"] = dict(_owners(columns, lambda column: column.place in timed))
    groups = defaultdict[int, tuple[list[Column], list[Column]]](lambda: ([], []))
    for column in columns:
        if column.place in settled["own times"]:
            groups[settled["own times"][column.place]][column.place not in timed].append(column)
    return list(groups.values())


def _owners(columns: list[Column], is_time: Callable[[Column], bool]) -> Iterator[tuple[int, int]]:
    """Each column's place, and that of its first time column."""
    values = [column for column in columns if not is_time(column)]
    leaders: list[Column] = []
    owners: dict[Column, Column] = {}
    for before, column in zip([None, *columns], columns, strict=False):
        follows_its_date = before and shape_of(before) == "date" and shape_of(column) == "clock"
        if is_time(column) and not follows_its_date and edge_of(column) != "end":
            names_a_tag = any(_is_of(own, _subject(column)) for own in values)
            if not leaders or names_a_tag or _is_like(column, leaders[0], values, before):
                leaders.append(column)
        if leaders:
            owners[column] = leaders[-1]
    for column in columns if len(leaders) > 1 else ():
        by_name = [own for own in leaders if not is_time(column) and _is_of(column, _subject(own))]
        owner = owners.get(column, leaders[0])
        # After "time" and "N2O peak time", the next column is the first's again.
        if (
            _subject(owner)
            and not _subject(leaders[0])
            and not is_time(column)
            and quality_subject(column.name) != ""
        ):
            owner = leaders[0]
        yield column.place, (owner if owner in by_name or not by_name else by_name[0]).place


def _is_like(column: Column, first: Column, values: list[Column], before: Column | None) -> bool:
    """Whether a further time column is headed in the way of the first, and stands between values."""
    if before not in values or values[-1].place < column.place:
        return False
    if _is_nameless(first) or _is_nameless(column):
        return _is_nameless(first) and _is_nameless(column)
    if all(
        any(_is_nameless(own) and own.place == time.place + 1 for own in values) for time in (first, column)
    ):
        return True  # the tag's name stands above its times
    has_zone = re.search("utc|gmt|local", first.name + column.name, re.IGNORECASE) and key(first.name) != key(
        column.name
    )
    both_say_time = all(time_heading(own.name).kinds for own in (first, column)) and shape_of(
        first
    ) == shape_of(column)
    # "Time AI1" and "Time FI1" are of tags; "Sample time" and "Export time" are not.
    of_tags = _subject(column) and (
        re.search(r"\d", _subject(first)) or any(_is_of(own, _subject(first)) for own in values)
    )
    return both_say_time and not has_zone and bool(of_tags or not _subject(first) + _subject(column))


def _subject(time: Column) -> str:
    """The tag in a heading such as "N2O Time". "Time.1" has none."""
    rest = time_heading(time.name).rest
    return "" if rest.isdecimal() or _is_nameless(time) else rest


def _is_nameless(column: Column) -> bool:
    return column.name == f"column {column.place + 1}"


def _is_of(column: Column, subject: str) -> bool:
    return bool(subject) and re.sub(r"[\W_]", "", column.name.casefold()).startswith(subject)


def _with_own_times(times: list[Column], others: list[Column]) -> ColumnGroup | None:
    """A tag with fewer values leaves its last rows empty."""
    columns = [*times, *others]
    filled = (
        [
            "x" if "".join(cells).strip() else ""
            for cells in zip(*(block.split("\n") for block in blocks), strict=True)
        ]
        for blocks in zip(*(column.blocks for column in columns), strict=True)
    )
    splitter = _Splitter(filled, columns[0].row_numbers)
    tag = times[0].name
    values = [replace(c, name=tag) if _is_nameless(c) else c for c in others]
    times = [replace(c, labels=(*c.labels, "time")) for c in times]
    return ColumnGroup([*times, *others], values, splitter, "x") if "x" in splitter.rows else None
