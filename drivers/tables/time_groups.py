"""Groups the columns of a table in which each quantity has its own time column.

An example is the header "N2O Time; N2O Value; Flow Time; Flow Value". A time column that begins a group is
called its leader. A further time column is a leader only if the headings show that it belongs to another
quantity. An end time, a time in another zone and a time of export do not begin a group.
"""

import re
from collections.abc import Iterator

from drivers.tables.column import Column
from drivers.tables.names import key, time_heading
from drivers.tables.qualities import quality_subject
from drivers.tables.time_columns import period_edge_of, time_kind_of


def time_groups(columns: list[Column]) -> list[tuple[list[Column], list[Column]]]:
    """Return each set of time columns with the other columns that use it. Empty unless there are several."""
    decisions = columns[0].whole.settled
    time_indexes: set[int] = decisions.setdefault(
        "time columns", {column.place for column in columns if time_kind_of(column)}
    )
    if "own times" not in decisions:
        decisions["own times"] = dict(_assign_time_columns(columns, time_indexes))
    leader_indexes: dict[int, int] = decisions["own times"]
    groups: dict[int, tuple[list[Column], list[Column]]] = {}
    for column in columns:
        if column.place not in leader_indexes:
            continue
        time_columns, other_columns = groups.setdefault(leader_indexes[column.place], ([], []))
        if column.place in time_indexes:
            time_columns.append(column)
        else:
            other_columns.append(column)
    return list(groups.values())


def _assign_time_columns(columns: list[Column], time_indexes: set[int]) -> Iterator[tuple[int, int]]:
    """Yield the index of each column with that of its leader, which is the first time column of its group.

    A column belongs to the leader whose heading names it, or else to the nearest leader on its left.
    Nothing is yielded unless there are several leaders.
    """
    leaders = _find_leaders(columns, time_indexes)
    if len(leaders) < 2:
        return
    nearest = leaders[0]
    for column in columns:
        if column in leaders:
            nearest = column
        if column.place in time_indexes:
            yield column.place, nearest.place
        else:
            yield column.place, _leader_of_values(column, nearest, leaders).place


def _find_leaders(columns: list[Column], time_indexes: set[int]) -> list[Column]:
    """Return the time columns that each begin a group."""
    value_columns = [column for column in columns if column.place not in time_indexes]
    leaders: list[Column] = []
    for previous, column in zip([None, *columns], columns, strict=False):
        follows_its_date = previous and time_kind_of(previous) == "date" and time_kind_of(column) == "clock"
        if column.place not in time_indexes or follows_its_date or period_edge_of(column) == "end":
            continue
        if (
            not leaders
            or _names_a_column(column, value_columns)
            or _repeats_time_heading(column, leaders[0], value_columns, previous)
        ):
            leaders.append(column)
    return leaders


def _leader_of_values(column: Column, nearest: Column, leaders: list[Column]) -> Column:
    """Return the leader of a column that holds no times. `nearest` is the nearest leader on its left."""
    by_position = nearest
    # After "time" and "N2O peak time", the next column belongs to "time", unless it is a plain "Status".
    if _tag_in_heading(nearest) and not _tag_in_heading(leaders[0]) and quality_subject(column.name) != "":
        by_position = leaders[0]
    by_name = [leader for leader in leaders if _belongs_to_tag(column, _tag_in_heading(leader))]
    if by_name and by_position not in by_name:
        return by_name[0]
    return by_position


def _repeats_time_heading(
    column: Column, first: Column, value_columns: list[Column], previous: Column | None
) -> bool:
    """Return whether a further time column lies between values, and is headed like the first time column."""
    if previous not in value_columns or value_columns[-1].place < column.place:
        return False
    if is_nameless(first) or is_nameless(column):
        return is_nameless(first) and is_nameless(column)
    nameless_indexes = {other.place for other in value_columns if is_nameless(other)}
    if first.place + 1 in nameless_indexes and column.place + 1 in nameless_indexes:
        return True  # each tag's name is above its times, and its values have no heading
    return _are_times_of_different_tags(first, column, value_columns)


def _are_times_of_different_tags(first: Column, second: Column, value_columns: list[Column]) -> bool:
    """Decide from the headings of two time columns whether each belongs to a different quantity."""
    if not (time_heading(first.name).kinds and time_heading(second.name).kinds):
        return False
    if time_kind_of(first) != time_kind_of(second):
        return False
    names_a_zone = re.search("utc|gmt|local", first.name + second.name, re.IGNORECASE)
    if names_a_zone and key(first.name) != key(second.name):
        return False  # the same time in two zones
    first_tag = _tag_in_heading(first)
    if not _tag_in_heading(second):
        return not first_tag
    # "Time AI1" and "Time FI1" name tags; "Sample time" and "Export time" do not.
    return bool(re.search(r"\d", first_tag)) or _names_a_column(first, value_columns)


def _names_a_column(time_column: Column, value_columns: list[Column]) -> bool:
    """Return whether the tag in a time column's heading also begins the heading of a column of values."""
    tag = _tag_in_heading(time_column)
    return any(_belongs_to_tag(column, tag) for column in value_columns)


def _tag_in_heading(time_column: Column) -> str:
    """Return the key of the tag in a heading such as "N2O Time". It is empty for "Time" and "Time.1"."""
    rest = time_heading(time_column.name).rest
    return "" if rest.isdecimal() or is_nameless(time_column) else rest


def is_nameless(column: Column) -> bool:
    """Return whether the file gives the column no heading, so that the reader named it by its number."""
    return column.name == f"column {column.place + 1}"


def _belongs_to_tag(column: Column, tag: str) -> bool:
    return bool(tag) and re.sub(r"[\W_]", "", column.name.casefold()).startswith(tag)
