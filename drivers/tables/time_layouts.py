"""Rewrites unusual time columns as plain dates and times of day, which the rest of the package can read.

The unusual forms are separate columns for year, month and day; ranges such as "10:00-11:00"; times with dots
such as "14.30.00"; hour numbers; and a date that appears only in a title.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise, repeat
from typing import NamedTuple

from config.dates import looks_like_time, read_clock, split_stamp
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.names import key, time_heading
from drivers.tables.options import ReadOptions
from drivers.tables.time_columns import period_edge_of, time_kind_of

_SAMPLE_ROWS = 500
_CLOCK = r"(?:\d\d?(?:[:.]\d\d(?::\d\d(?:\.0+)?)?)?(?: ?[AP]M)?|[0-2]\d[0-5]\d)"
_HOUR_SIGN = r"(?: ?(?:[时点h]|Uhr))?"
_TO = r" ?(?:[-–—~～至到]|to|bis|/(?=\d{4}-)) ?"
_RANGE = re.compile(
    rf"(?:(?P<day>.{{6,}}?)(?P<gap>[ T]|(?<=日)))?(?P<start>{_CLOCK}){_HOUR_SIGN}(?P<to>{_TO})"
    rf"(?(day)(?:.{{6,}}?[ T])?)(?P<end>{_CLOCK}){_HOUR_SIGN}(?: \(?(?P<zone>[A-Z]{{3,4}})\)?)?",
    re.IGNORECASE,
)
_HOUR_NUMBER = re.compile(rf"{STORED_NUMBER}?(?:HE ?)?(\d{{1,4}}){_HOUR_SIGN}", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_DATE_PARTS = (
    ("year", "yyyy", "yr", "jahr", "年"),
    ("month", "mm", "mo", "monat", "月"),
    ("day", "dd", "dy", "tag", "日"),
)
_TITLE_DATE = re.compile(r"(?<![\d.])(?:\d{4}[-/.年]\d\d?[-/.月]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?![\d.])")
# A date in a title with one of these words is that of the export, and not that of the data.
_EXPORT_WORDS = re.compile("export|print|creat|generat|gedruckt|erstellt|打印|导出|制表|生成", re.IGNORECASE)


class PlainTimes(NamedTuple):
    """A table's columns after the unusual time columns have been rewritten."""

    columns: list[Column]
    range_ends: dict[int, Column]  # the end times, by the index of the column that held the ranges
    first_hours: dict[int, int]  # the number of a day's first hour (0 or 1), by the index of the hour column
    helpers: list[Column]  # the year, month, day and minute columns that were merged into others


def plain_times(
    columns: Sequence[Column], chosen: Column | None, titles: Sequence[str], options: ReadOptions
) -> PlainTimes:
    """Return all the columns, with unusual time columns rewritten. `chosen` is the user's time column."""
    date_parts = _date_parts(columns)
    if date_parts:
        columns = _with_joined_date(columns, date_parts)
    date_columns = list(filter(_has_dates, columns))
    plain = PlainTimes(columns=[], range_ends={}, first_hours={}, helpers=date_parts)
    for column in columns:
        is_time_column = column is chosen or _has_time_heading(column)
        other_dates = [other for other in date_columns if other is not column]
        could_be_ranges = is_time_column or ":" in column.first_filled()
        if could_be_ranges and (ranges := _split_ranges(column)):
            column, ends = ranges
            plain.range_ends[column.place] = ends
        elif other_dates and is_time_column and _DOTTED_CLOCK.fullmatch(column.first_filled()):
            column = replace(column, blocks=[block.replace(".", ":") for block in column.blocks])
        elif not plain.first_hours and _holds_hour_numbers(column, columns, other_dates, is_time_column):
            minute_column = _minute_column(columns)
            if minute_column:
                plain.helpers.append(minute_column)
            column = _hours_as_clocks(column, minute_column, options, plain.first_hours)
        plain.columns.append(column)
    if title_date := _date_from_titles(plain.columns, titles):
        plain.columns.append(title_date)
    return plain


def _has_dates(column: Column) -> bool:
    return time_kind_of(column) in ("date", "stamp")


def _has_time_heading(column: Column) -> bool:
    heading = time_heading(column.name)
    return bool(heading.kinds - {"date"}) and not heading.rest


def _minute_column(columns: Sequence[Column]) -> Column | None:
    return next((column for column in columns if key(column.name) in ("minute", "min", "mn", "分")), None)


def _cell_texts(column: Column) -> Iterator[str]:
    return (cell.removeprefix(STORED_NUMBER) for cell in column.cells())


def _date_parts(columns: Sequence[Column]) -> list[Column]:
    """Return the year, month and day columns, if the table has all three and no other dates."""
    parts = []
    for keys in _DATE_PARTS:
        part = next((column for column in columns if key(column.name) in keys), None)
        if part is None or not part.first_filled().removeprefix(STORED_NUMBER).isdecimal():
            return []
        parts.append(part)
    if any(map(_has_dates, columns)):
        return []
    return parts


def _with_joined_date(columns: Sequence[Column], date_parts: list[Column]) -> list[Column]:
    """Return the columns with one date column in place of the year, month and day."""
    days = ("-".join(cells) for cells in zip(*map(_cell_texts, date_parts), strict=True))
    date_column = replace(date_parts[0].with_cells(days), name="date")
    return [date_column, *(column for column in columns if column not in date_parts)]


def _split_ranges(column: Column) -> tuple[Column, Column] | None:
    """Split cells such as "00:00-01:00" into a start and an end column. Return None for other cells."""
    decisions = column.whole.settled
    cache_key = ("ranges", column.place)
    if cache_key not in decisions:
        decisions[cache_key] = bool(_RANGE.fullmatch(column.first_filled())) and not _has_offsets(column)
    if not decisions[cache_key]:
        return None
    starts, ends = [], []
    for index, cell in enumerate(column.cells()):
        match = _RANGE.fullmatch(cell)
        if match is None:
            raise column.error(
                index, f"{quoted(cell)} is not a range of times like the first; write it like 10:00-11:00"
            )
        start, end = _with_colon(match["start"]), _with_colon(match["end"])
        starts.append(f"{match['day'] or ''} {start} {match['zone'] or ''}".strip())
        ends.append(end)
    return column.with_cells(starts), column.with_cells(ends)


def _with_colon(clock: str) -> str:
    """Rewrite a time of day such as "6", "6.30" or "0630" with a colon."""
    return re.sub(r"^(\d\d?)\.?(\d\d)?(?![\d:])", lambda match: f"{match[1]}:{match[2] or '00'}", clock)


def _has_offsets(column: Column) -> bool:
    """Return whether cells such as "10:00-05:00" are times with a UTC offset, and not ranges.

    An offset stays the same from row to row, except for summer time. The end of a range moves with its start.
    """
    matches = [match for match in map(_RANGE.fullmatch, column.blocks[0].split("\n")[:_SAMPLE_ROWS]) if match]
    first = matches[0] if matches else _RANGE.fullmatch(column.first_filled())
    if first is None or not looks_like_time(first[0]):
        return False
    if first["gap"] == "T" or first["to"] == " -":
        return True
    if "." in first["start"][:3]:  # "6.00-14" is a shift
        return False
    if first["start"].count(":") != first["end"].count(":"):
        return True
    starts, ends = ({match[part] for match in matches} for part in ("start", "end"))
    return len(ends) <= 2 and (len(starts) > len(ends) or (bool(first["day"]) and len(matches) > len(ends)))


def _holds_hour_numbers(
    column: Column, columns: Sequence[Column], date_columns: list[Column], is_time_column: bool
) -> bool:
    """Return whether the column gives the hour of the day as a number. The first chunk decides."""
    decisions = column.whole.settled
    cache_key = ("hour numbers", column.place)
    if cache_key not in decisions:
        decisions[cache_key] = (
            date_columns
            and _HOUR_NUMBER.fullmatch(column.first_filled())
            and not time_kind_of(column)
            and not any(time_kind_of(other) == "clock" for other in columns)
            and _divides_days(column, date_columns, is_time_column)
        )
    return bool(decisions[cache_key])


def _divides_days(column: Column, date_columns: list[Column], is_time_column: bool) -> bool:
    """Return whether a column of numbers divides the days into hours.

    A heading such as "Hour" is enough. "Hours" or "Time" could also be a duration, so such a column must also
    distinguish rows that have the same date.
    """
    stamps = [list(map(split_stamp, islice(other.cells(), _SAMPLE_ROWS))) for other in date_columns]
    if any(clock.strip("0:") for cells in stamps for _, clock in cells):
        return False
    says_hour = "hour" in time_heading(column.name).kinds
    if is_time_column and says_hour and key(column.name).rstrip(".") not in ("hours", "std"):
        return True
    dates_and_numbers = set(zip(stamps[0], _cell_texts(column), strict=False))
    numbers = {number.lstrip("0") or "0" for _, number in dates_and_numbers}
    has_every_hour = set(map(str, range(1, 24))) <= numbers <= set(map(str, range(25)))
    return (is_time_column or says_hour or has_every_hour) and len(dates_and_numbers) > len(set(stamps[0]))


def _hours_as_clocks(
    column: Column, minute_column: Column | None, options: ReadOptions, first_hours: dict[int, int]
) -> Column:
    """Rewrite hour numbers, or numbers such as 1430, as times of day.

    If each row is a whole hour, the number of the day's first hour is recorded in `first_hours`.
    """
    in_use = _hour_numbers_in_file(column)
    is_hhmm = max(in_use, default=0) >= 100
    first = 0
    if not is_hhmm and minute_column is None:
        first = first_hours.setdefault(column.place, _first_hour(column, in_use, options))
    minutes = _cell_texts(minute_column) if minute_column else repeat("00")
    clocks = []
    for index, (cell, minute) in enumerate(zip(column.cells(), minutes, strict=False)):
        match = _HOUR_NUMBER.fullmatch(cell)
        number = int(match[1]) if match else -1
        if is_hhmm:
            clock = f"{number // 100}:{number % 100:02}"
            is_in_range = number >= first
        else:
            clock = f"{number - first}:{minute:0>2}"
            is_in_range = first <= number <= 23 + first
        if not is_in_range or read_clock(clock) is None:
            raise column.error(
                index, f"{quoted(cell)} is not an hour from {first} to {23 + first}; correct it"
            )
        clocks.append(clock)
    return replace(column.with_cells(clocks), labels=(*column.labels, "time"))


def _hour_numbers_in_file(column: Column) -> set[int]:
    decisions: dict[object, set[int]] = column.whole.settled
    cache_key = ("hours in use", column.place)
    if cache_key not in decisions:
        cells = {cell for block in column.whole.blocks(column.place) for cell in block.split("\n")}
        matches = (_HOUR_NUMBER.fullmatch(cell.strip()) for cell in cells)
        decisions[cache_key] = {int(match[1]) for match in matches if match}
    return decisions[cache_key]


def _first_hour(column: Column, in_use: set[int], options: ReadOptions) -> int:
    """Return 0 for hours from 0 to 23, or 1 for hours from 1 to 24. Raise InputError if it is unclear."""
    heading = " ".join((column.name, *column.labels, *column.unit_cells))
    if stated := re.search(r"\b0?(0(?=\D+23)|1(?=\D+24))", heading):  # as in "Hour (1-24)"
        return int(stated[1])
    edge = period_edge_of(column) or options.stamps
    if edge:
        return 1 if edge == "end" else 0
    if 0 in in_use:
        return 0
    if 24 in in_use:
        return 1
    raise column.error(
        0,
        "its hours may count from 0 or from 1; "
        "say --stamps start if hour 1 starts at 01:00, or --stamps end if it ends then",
    )


def _date_from_titles(columns: list[Column], titles: Sequence[str]) -> Column | None:
    """Return a date column for a daily report that gives its date only in a title, or else None."""
    clocks = next((column for column in columns if time_kind_of(column) == "clock"), None)
    if clocks is None or any(map(_has_dates, columns)):
        return None
    days = set()
    for title in titles:
        if not _EXPORT_WORDS.search(title):
            days.update(_TITLE_DATE.findall(title))
    seconds = [clock.seconds for clock in map(read_clock, clocks.cells()) if clock]
    is_one_day = not clocks.continues and all(earlier <= later for earlier, later in pairwise(seconds))
    if len(days) != 1 or not is_one_day:
        return None
    date_column = clocks.with_cells([days.pop()] * len(clocks.row_numbers))
    return replace(date_column, name="date", labels=(), unit_cells=(), place=-1)  # -1: it is not in the file
