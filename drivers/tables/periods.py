"""Reads each row's timestamp, and what the file states about the period that the row covers.

`read_periods` works in four steps. It rewrites unusual time columns as plain dates and times, chooses the
columns of the start and of the end, applies a zone that the file states, and reads the times. Periods have
known lengths only if the file has hour numbers, ranges or end times. `timing` handles the other files.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from itertools import pairwise

from config.dates import DAY_SECONDS, looks_like_time, read_clock, split_stamp, zone_offset_seconds
from config.times import time_zone
from drivers.tables.column import Column, quoted
from drivers.tables.names import key, time_heading
from drivers.tables.numbers import is_number
from drivers.tables.options import ReadOptions
from drivers.tables.time_columns import find_time_columns, period_edge_of, time_kind_of
from drivers.tables.time_layouts import PlainTimes, plain_times
from drivers.tables.times import read_times, times_from_numbers, with_stated_zone

_HOUR_S = 3600
_ZONE_KEYS = ("timezone", "tz", "tzcd", "utcoffset", "zeitzone", "时区")
_TITLE_ZONE = re.compile(
    r"(?:time ?zone|zeitzone|时区)[\s:：=]+(\S.*)"
    r"|(?:times? (?:are )?in|all (?:data|times)|zeit\w* in) ((?:UTC|GMT).*)"
    r"|(北京时间)",
    re.IGNORECASE,
)
# This must not match "(UTC+01:00) Berlin", which is how Windows names a zone that has summer time.
_ZONE_NAME = re.compile(r"(?:UTC|GMT)?(?: ?[-+]\d\d?(?::?\d\d)?)?(?![\w/+:)-])|[A-Za-z]+(?:/[\w+-]+)+")
_TITLE_END = re.compile(
    r"(?:(?:hour|period|interval)[- ]end(?:ing)?|end of (?:the |each )?(?:averaging )?(?:hour"
    r"|period|interval)"
    r"|(?:stunden|intervall)ende|ende des (?:mittelungs)?intervalls)"
    r"\b(?![\s:,]*(?:[^\W\d]+[\s,]+){0,2}\d)",  # unlike "for the period ending March 2025"
    re.IGNORECASE,
)


@dataclass(frozen=True)
class RowPeriods:
    """The timestamps of a table's rows, and how they were read."""

    stamps: list[float]  # UTC seconds
    lengths: list[float] | None  # in seconds, if the file states them; the stamps are then the starts
    marks: str  # which end of its period a stamp marks: "start", "end", or empty if the file does not say
    words: str  # a description of the columns and the zone, for the report
    places: frozenset[int]  # the indexes of all columns that were used
    columns: tuple[Column, ...]  # the date column, and then the time-of-day column if that is separate
    end_columns: list[str]  # the headings of the columns with end times, if there are start times too
    unknown_zone: str  # a zone that the file states but that could not be applied; otherwise empty


def read_periods(
    columns: Sequence[Column],
    chosen: Column | None,
    titles: Sequence[str],
    options: ReadOptions,
    numbers: Callable[[Column], list[float]],
    with_ends: bool = True,
) -> RowPeriods:
    """Find the time columns among `columns`, and read them.

    `chosen` is the time column that the user named, if any. `numbers` reads a column as numbers. If
    `with_ends` is false, separate columns of end times are not read.
    """
    plain = plain_times(columns, chosen, titles, options)
    time_columns, end_columns = _choose_columns(plain, chosen)
    zone_column = next((column for column in columns if key(column.name) in _ZONE_KEYS), None)
    date_column = time_columns[0]  # as it was written, before a zone is appended
    time_columns, options, unknown_zone = _apply_stated_zone(time_columns, zone_column, titles, options)
    clock_column = time_columns[-1]  # the same column as the date, unless there are two
    separate_clocks = clock_column if len(time_columns) > 1 else None
    stamps = _read_stamps(time_columns[0], separate_clocks, options, numbers)

    lengths: list[float] | None = None
    marks = "start"
    period_text = ""
    if clock_column.place in plain.first_hours:
        lengths = [_HOUR_S] * len(stamps)
        period_text = f"hours from {plain.first_hours[clock_column.place]}"
    elif clock_column.place in plain.range_ends:
        lengths = _lengths_until(clock_column, plain.range_ends[clock_column.place])
        period_text = "ranges"
    elif end_columns and with_ends:
        period_text = "until " + " and ".join(quoted(column.name) for column in end_columns)
        if len(end_columns) == 1 and time_kind_of(end_columns[0]) == "clock":
            lengths = _lengths_until(clock_column, end_columns[0])
        else:
            ends = _read_stamps(*find_time_columns(end_columns, end_columns[0]), options, numbers)
            lengths = _round_lengths([end - start for start, end in zip(stamps, ends, strict=True)])
    else:
        marks = _stated_edge(time_columns, titles)

    if _is_unix_time(date_column, stamps[0], numbers) or _has_utc_offset(clock_column):
        zone_text = "in the time zone that each time states"
        unknown_zone = ""
    else:
        zone_text = f"in {with_stated_zone(clock_column, options).zone}"
    columns_text = " and ".join(map(_describe_column, time_columns))
    used_columns = (*time_columns, *end_columns, *plain.helpers, zone_column)
    return RowPeriods(
        stamps=stamps,
        lengths=lengths,
        marks=marks,
        words=", ".join(filter(None, (columns_text, zone_text, period_text))),
        places=frozenset(column.place for column in filter(None, used_columns)),
        columns=tuple(time_columns),
        end_columns=[column.name for column in end_columns],
        unknown_zone=unknown_zone,
    )


def _choose_columns(plain: PlainTimes, chosen: Column | None) -> tuple[list[Column], list[Column]]:
    """Return the one or two columns of the timestamp, and the columns that give the end of each period.

    If the table has only end times, or the user chose them, they are the timestamp.
    """
    if chosen is not None:  # `plain` may hold a rewritten copy of it
        chosen_index = chosen.place
        chosen = next((column for column in plain.columns if column.place == chosen_index), None)
    end_columns = [
        column for column in plain.columns if _is_end_column(column) and column.place not in plain.first_hours
    ]
    others = [column for column in plain.columns if column not in end_columns]
    has_start = any(map(_could_be_start_column, others))
    if end_columns and has_start and chosen not in end_columns:
        return list(filter(None, find_time_columns(others, chosen))), end_columns
    if chosen is None and end_columns and not has_start:
        chosen = end_columns[-1]
    return list(filter(None, find_time_columns(plain.columns, chosen))), []


def _could_be_start_column(column: Column) -> bool:
    shape = time_kind_of(column)
    return shape in ("clock", "stamp") or (shape == "date" and period_edge_of(column) == "start")


def _apply_stated_zone(
    time_columns: list[Column], zone_column: Column | None, titles: Sequence[str], options: ReadOptions
) -> tuple[list[Column], ReadOptions, str]:
    """Apply the zone in a zone column or a title, unless the user gave a zone.

    Return the time columns, the options, and the stated zone if it could not be applied (otherwise "").
    """
    if options.zone_is_given:
        return time_columns, options, ""
    stated = _stated_zones(zone_column, titles)
    if len(stated) == 1 and (zone := _parse_zone(min(stated))):
        return time_columns, replace(options, zone=zone), ""
    if zone_column and stated and None not in map(zone_offset_seconds, stated):
        # The offset may change from row to row, so it is appended to each row's time.
        clocks = time_columns[-1]
        with_offsets = clocks.with_cells(map(" ".join, zip(clocks.cells(), zone_column.cells(), strict=True)))
        return [*time_columns[:-1], with_offsets], options, ""
    return time_columns, options, min(stated, default="")


def _stated_edge(time_columns: list[Column], titles: Sequence[str]) -> str:
    """Return "start" or "end" if a heading or title says which the timestamps mark; otherwise empty."""
    for column in reversed(time_columns):
        if edge := period_edge_of(column):
            return edge
    return "end" if any(map(_TITLE_END.search, titles)) else ""


def _has_utc_offset(column: Column) -> bool:
    clock = read_clock(split_stamp(column.first_filled())[1])
    return clock is not None and clock.offset_seconds is not None


def _is_unix_time(column: Column, first_stamp: float, read_numbers: Callable[[Column], list[float]]) -> bool:
    """Return whether the column holds Unix time in seconds or milliseconds."""
    if time_kind_of(column):
        return False
    first_number = read_numbers(column)[0]
    return first_stamp in (first_number, first_number / 1000)


def _describe_column(column: Column) -> str:
    if column.place < 0:  # `plain_times` made this column from a title
        return "the title's date"
    return quoted(column.name)


def usual_step(times: Sequence[float]) -> float | None:
    """Return the median step between the distinct times, in seconds, or None if there is no step."""
    steps = sorted(later - earlier for earlier, later in pairwise(sorted(set(times))))
    if not steps:
        return None
    return round(steps[(len(steps) - 1) // 2], 3)


def _is_end_column(column: Column) -> bool:
    """Return whether a column gives the end of each row's period. "Campaign end date" does not."""
    return (
        period_edge_of(column) == "end"
        and bool(time_kind_of(column))
        and time_heading(column.name).rest in ("", "shift")
    )


def _read_stamps(
    days: Column, clocks: Column | None, options: ReadOptions, read_numbers: Callable[[Column], list[float]]
) -> list[float]:
    first = days.first_filled()
    if clocks is None and is_number(first) and not looks_like_time(first):
        return times_from_numbers(days, read_numbers(days), options)
    return read_times(days, clocks, options)


def _stated_zones(zone_column: Column | None, titles: Sequence[str]) -> set[str]:
    """Return the texts in the zone column, or else the zone that a title names."""
    if zone_column:
        return zone_column.distinct() - {""}
    for title in titles:
        if match := _TITLE_ZONE.search(title):
            return {match[1] or match[2] or "+08:00"}  # the pattern's third group is Beijing time
    return set()


def _parse_zone(text: str) -> tzinfo | None:
    """Return the zone for a text that begins like "UTC+1" or "Europe/Berlin", or None if it is unknown."""
    match = _ZONE_NAME.match(text)
    name = match[0] if match else ""
    offset_s = zone_offset_seconds(name)
    if offset_s is not None:
        return timezone(timedelta(seconds=offset_s))
    if not name:
        return None
    try:
        return time_zone(name)
    except ValueError:
        return None


def _lengths_until(starts: Column, ends: Column) -> list[float]:
    """Return the seconds from each start to its end time. An end not after its start is on the next day."""
    lengths = []
    for index, (start, end) in enumerate(zip(starts.cells(), ends.cells(), strict=True)):
        start_clock = read_clock(split_stamp(start)[1] or "0:00")
        end_clock = read_clock(end)
        if start_clock is None or end_clock is None:
            raise ends.error(index, f"{quoted(end)} is not a time of day; write it like 10:00")
        lengths.append((end_clock.seconds - start_clock.seconds) % DAY_SECONDS or DAY_SECONDS)
    return _round_lengths(lengths)


def _round_lengths(lengths_s: list[float]) -> list[float]:
    """Correct period lengths for inclusive end times and for clock changes.

    10:00 to 10:59 is an hour. So is 01:00 to 03:00 in hourly rows, on the night when the clocks change.
    """
    corrected = {length: _with_inclusive_end(length) for length in set(lengths_s)}
    usual_s = corrected[Counter(lengths_s).most_common(1)[0][0]]
    for written, length in corrected.items():
        if usual_s <= _HOUR_S and (length - usual_s) % DAY_SECONDS in (_HOUR_S, DAY_SECONDS - _HOUR_S):
            corrected[written] = usual_s
    return [corrected[length] for length in lengths_s]


def _with_inclusive_end(length_s: float) -> float:
    """Add the last second or minute to a period whose end is written like 10:59:59 or 10:59."""
    if length_s % 60 == 59:
        return length_s + 1
    if length_s % 300 == 240:
        return length_s + 60
    return length_s
