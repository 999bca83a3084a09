"""Columns that give the time in ways of their own, written again as plain dates and times of day."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

from config.dates import looks_like_time, read_clock, split_stamp
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.names import key, time_heading
from drivers.tables.options import ReadOptions
from drivers.tables.time_columns import edge_of, shape_of

_ROWS_TO_JUDGE_BY = 500
_CLOCK = r"(?:\d\d?(?:[:.]\d\d(?::\d\d(?:\.0+)?)?)?(?: ?[AP]M)?|[0-2]\d[0-5]\d)"
_HOUR_SIGN = r"(?: ?(?:[时点h]|Uhr))?"
_TO = r" ?(?:[-–—~～至到]|to|bis|/(?=\d{4}-)) ?"
_RANGE = re.compile(
    rf"(?:(?P<day>.{{6,}}?)(?P<gap>[ T]|(?<=日)))?(?P<start>{_CLOCK}){_HOUR_SIGN}(?P<to>{_TO})"
    rf"(?(day)(?:.{{6,}}?[ T])?)(?P<end>{_CLOCK}){_HOUR_SIGN}(?: \(?(?P<zone>[A-Z]{{3,4}})\)?)?",
    re.IGNORECASE,
)
_HOUR_NUMBER = re.compile(rf"{STORED_NUMBER}?(?:HE ?)?(\d{{1,4}}){_HOUR_SIGN}", re.IGNORECASE)
_DOTTED = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_DATE_PARTS = (
    ("year", "yyyy", "yr", "jahr", "年"),
    ("month", "mm", "mo", "monat", "月"),
    ("day", "dd", "dy", "tag", "日"),
)
_TITLE_DATE = re.compile(r"(?<![\d.])(?:\d{4}[-/.年]\d\d?[-/.月]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?![\d.])")
_OF_THE_FILE = re.compile("export|print|creat|generat|gedruckt|erstellt|打印|导出|制表|生成", re.IGNORECASE)


class PlainTimes(NamedTuple):
    columns: list[Column]
    range_ends: dict[int, Column]  # by the place of the column that held ranges
    first_hours: dict[int, int]  # by the place of a column of hour numbers: 0 or 1
    helpers: list[Column]  # those that went into another


def plain_times(
    columns: Sequence[Column], chosen: Column | None, titles: Sequence[str], options: ReadOptions
) -> PlainTimes:
    helpers = _date_parts(columns)
    if helpers:
        days = ("-".join(parts) for parts in zip(*map(_texts, helpers), strict=True))
        columns = [
            replace(helpers[0].with_cells(days), name="date"),
            *(c for c in columns if c not in helpers),
        ]
    dates = [column for column in columns if shape_of(column) in ("date", "stamp")]
    plain = PlainTimes([], {}, {}, helpers)
    for column in columns:
        heading = time_heading(column.name)
        is_named = column is chosen or (bool(heading.kinds - {"date"}) and not heading.rest)
        other_dates = [other for other in dates if other is not column]
        if (is_named or ":" in column.first_filled()) and (ranges := _ranges(column)):
            column, plain.range_ends[column.place] = ranges
        elif other_dates and is_named and _DOTTED.fullmatch(column.first_filled()):
            column = replace(column, blocks=[block.replace(".", ":") for block in column.blocks])
        elif not plain.first_hours and _numbers_hours(column, columns, other_dates, is_named):
            minutes = [other for other in columns if key(other.name) in ("minute", "min", "mn", "分")][:1]
            helpers += minutes
            column = _hours_as_clocks(column, minutes, options, plain.first_hours)
        plain.columns.append(column)
    clocks = [column for column in plain.columns if shape_of(column) == "clock"]
    if clocks and not any(shape_of(column) in ("date", "stamp") for column in plain.columns):
        plain.columns.extend(_date_in_titles(clocks[0], titles))
    return plain


def _texts(column: Column) -> Iterator[str]:
    return (cell.removeprefix(STORED_NUMBER) for cell in column.cells())


def _date_parts(columns: Sequence[Column]) -> list[Column]:
    found = [next((column for column in columns if key(column.name) in keys), None) for keys in _DATE_PARTS]
    parts = [
        column for column in found if column and column.first_filled().removeprefix(STORED_NUMBER).isdecimal()
    ]
    return (
        parts
        if len(parts) == 3 and not any(shape_of(column) in ("date", "stamp") for column in columns)
        else []
    )


def _ranges(column: Column) -> tuple[Column, Column] | None:
    """The starts and the ends of cells such as "00:00-01:00", unless their second half is a zone."""
    settled, own = column.whole.settled, ("ranges", column.place)
    if own not in settled:
        settled[own] = bool(_RANGE.fullmatch(column.first_filled())) and not _has_offsets(column)
    if not settled[own]:
        return None
    starts, ends = [], []
    for index, cell in enumerate(column.cells()):
        if (match := _RANGE.fullmatch(cell)) is None:
            raise column.error(
                index, f"{quoted(cell)} is not a range of times like the first; write it like 10:00-11:00"
            )
        start, end = _with_colon(match["start"]), _with_colon(match["end"])
        starts.append(f"{match['day'] or ''} {start} {match['zone'] or ''}".strip())
        ends.append(end)
    return column.with_cells(starts), column.with_cells(ends)


def _with_colon(clock: str) -> str:
    """From "6", "6.30" or "0630"."""
    return re.sub(r"^(\d\d?)\.?(\d\d)?(?![\d:])", lambda match: f"{match[1]}:{match[2] or '00'}", clock)


def _has_offsets(column: Column) -> bool:
    """A zone stays the same from row to row, but for summer time. The end of a range moves with its start."""
    matches = [
        match for match in map(_RANGE.fullmatch, column.blocks[0].split("\n")[:_ROWS_TO_JUDGE_BY]) if match
    ]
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


def _numbers_hours(column: Column, columns: Sequence[Column], dates: list[Column], is_named: bool) -> bool:
    settled, own = column.whole.settled, ("hour numbers", column.place)
    if own not in settled:
        could = dates and _HOUR_NUMBER.fullmatch(column.first_filled()) and not shape_of(column)
        has_clocks = could and any(shape_of(other) == "clock" for other in columns)
        settled[own] = could and not has_clocks and _divides_days(column, dates, is_named)
    return bool(settled[own])


def _divides_days(column: Column, dates: list[Column], is_named: bool) -> bool:
    """By its heading, or by telling the rows of a day apart. "Hours" or "Time" may as well be a duration."""
    stamps = [list(map(split_stamp, islice(other.cells(), _ROWS_TO_JUDGE_BY))) for other in dates]
    if any(clock.strip("0:") for cells in stamps for _, clock in cells):
        return False
    says_hour = "hour" in time_heading(column.name).kinds
    if is_named and says_hour and key(column.name).rstrip(".") not in ("hours", "std"):
        return True
    rows = set(zip(stamps[0], _texts(column), strict=False))
    numbers = {number.lstrip("0") or "0" for _, number in rows}
    has_every_hour = set(map(str, range(1, 24))) <= numbers <= set(map(str, range(25)))
    return (is_named or says_hour or has_every_hour) and len(rows) > len(set(stamps[0]))


def _hours_as_clocks(
    column: Column, minutes: list[Column], options: ReadOptions, first_hours: dict[int, int]
) -> Column:
    settled, own = column.whole.settled, ("hours in use", column.place)
    if own not in settled:
        cells = {cell for block in column.whole.blocks(column.place) for cell in block.split("\n")}
        settled[own] = {int(match[1]) for cell in cells if (match := _HOUR_NUMBER.fullmatch(cell.strip()))}
    in_use: set[int] = settled[own]
    is_hhmm = max(in_use, default=0) >= 100
    first = (
        0
        if is_hhmm or minutes
        else first_hours.setdefault(column.place, _first_hour(column, in_use, options))
    )
    clocks = []
    past = _texts(minutes[0]) if minutes else iter(lambda: "00", None)
    for index, (cell, minute) in enumerate(zip(column.cells(), past, strict=False)):
        number = int(match[1]) if (match := _HOUR_NUMBER.fullmatch(cell)) else -1
        clocks.append(f"{number // 100}:{number % 100:02}" if is_hhmm else f"{number - first}:{minute:0>2}")
        if number < first or (not is_hhmm and number > 23 + first) or read_clock(clocks[-1]) is None:
            raise column.error(
                index, f"{quoted(cell)} is not an hour from {first} to {23 + first}; correct it"
            )
    return replace(column.with_cells(clocks), labels=(*column.labels, "time"))


def _first_hour(column: Column, in_use: set[int], options: ReadOptions) -> int:
    if stated := re.search(
        r"\b0?(0(?=\D+23)|1(?=\D+24))", " ".join((column.name, *column.labels, *column.unit_cells))
    ):
        return int(stated[1])
    if edge := edge_of(column) or options.stamps:
        return int(edge == "end")
    if not in_use & {0, 24}:
        raise column.error(
            0,
            "its hours may count from 0 or from 1; "
            "say --stamps start if hour 1 starts at 01:00, or --stamps end if it ends then",
        )
    return int(0 not in in_use)


def _date_in_titles(clocks: Column, titles: Sequence[str]) -> Iterator[Column]:
    """A daily report names its day once, above the table."""
    days = {day for title in titles if not _OF_THE_FILE.search(title) for day in _TITLE_DATE.findall(title)}
    seconds = [clock.seconds for clock in map(read_clock, clocks.cells()) if clock]
    if len(days) == 1 and not clocks.continues and all(a <= b for a, b in pairwise(seconds)):
        day = days.pop()
        yield replace(
            clocks.with_cells([day] * len(clocks.row_numbers)),
            name="date",
            labels=(),
            unit_cells=(),
            place=-1,
        )
