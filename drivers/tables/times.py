"""Converts a time column, or a date column with a time-of-day column, to UTC seconds since 1970.

ISO 8601 timestamps are converted a block at a time. For other forms, each distinct date is read once, after
the order of day and month has been determined from the whole column.
"""

import dataclasses
import functools
import re
from array import array
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone
from itertools import chain, repeat
from operator import sub

from config import dates
from drivers.tables.column import Column, quoted
from drivers.tables.local_time import to_utc
from drivers.tables.names import DATE_KEYS, bare_key
from drivers.tables.options import ReadOptions

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ISO_SHAPE = re.compile(rb"0000-00-00[T ]00:00(?::00(?:\.0{1,6})?)?(Z|[-+]00:00)?")
_STATED_ZONE = re.compile(r"(?<![a-z])(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?)?(?![a-z])", re.IGNORECASE)
_ADVICE = "write it like 2026-03-01 10:00:00, or name another column with --time-column"


def read_times(column: Column, clock_column: Column | None, options: ReadOptions) -> list[float]:
    """Return each row's time in UTC seconds.

    `column` holds the date. It also holds the time of day, unless there is a `clock_column`.
    """
    options = with_stated_zone(clock_column or column, options)
    if clock_column is None and (times := _iso_times(column, options)):
        return times

    day_texts: list[str] = []
    distinct_days: dict[str, str] = {}  # rows with the same date share one string, which saves memory
    clock_seconds = array("d")
    offsets: list[int | None] = []
    read_clock = functools.lru_cache(dates.DAY_SECONDS)(dates.read_clock)
    for index, (day, clock_text) in enumerate(_days_and_clocks(column, clock_column)):
        clock = read_clock(clock_text)
        if clock is None:
            raise (clock_column or column).error(
                index, f"{quoted(clock_text)} is not a time of day; {_ADVICE}"
            )
        day_texts.append(distinct_days.setdefault(day, day))
        clock_seconds.append(clock.seconds)
        offsets.append(clock.offset_seconds)
        if len(distinct_days) > 1 + index // 2 and not dates.looks_like_time(day):
            break  # do not collect a million cells that are not dates; this one is reported below
    day_starts = _day_starts(list(distinct_days), day_texts, column, options)
    local_times = [day_starts[day] + seconds for day, seconds in zip(day_texts, clock_seconds, strict=True)]
    return to_utc(local_times, offsets, column, options)


def times_from_numbers(column: Column, values: list[float], options: ReadOptions) -> list[float]:
    """Convert Unix time in seconds or milliseconds, or a spreadsheet's day count, to UTC seconds.

    The first value decides which it is. Numbers that could equally mean something else are refused.
    """
    number_range = dates.number_range(values[0]) or dates.UNIX_SECONDS
    low, high = number_range
    bad_index = next((index for index, value in enumerate(values) if not low <= value < high), None)
    if number_range == dates.SERIAL_DAYS and bad_index is None and _could_count_seconds(column, values):
        bad_index = 0
    if number_range == dates.UNIX_SECONDS and all(map(dates.could_be_date_and_hour, values)):
        bad_index = 0
    if bad_index is not None:
        cell = list(column.cells())[bad_index]
        raise column.error(bad_index, f"{quoted(cell)} is not a date and time; {_ADVICE}")
    if number_range == dates.UNIX_SECONDS:
        return values
    if number_range == dates.SERIAL_DAYS:
        local_times = list(map(dates.serial_day_seconds, values))
        return to_utc(local_times, [None] * len(local_times), column, with_stated_zone(column, options))
    return [milliseconds / 1000 for milliseconds in values]


def _could_count_seconds(column: Column, values: list[float]) -> bool:
    """Return whether numbers that fit a spreadsheet's day count could be an elapsed time instead."""
    if bare_key(column.name) in DATE_KEYS:
        return False
    return column.unit in ("s", "sec", "secs", "ms", "min", "h") or all(map(float.is_integer, values))


def with_stated_zone(column: Column, options: ReadOptions) -> ReadOptions:
    """Return the options with the zone that a heading such as "Time (UTC+1)" states, if there is one.

    "Time (CET)" does not count, because that label is often used in summer too.
    """
    label = _STATED_ZONE.search(" ".join([column.name, *column.labels, *column.unit_cells, column.unit]))
    if label is None:
        return options
    offset_s = dates.zone_offset_seconds(label[0].replace(" ", ""))
    if offset_s is None:
        return options
    return dataclasses.replace(options, zone=timezone(timedelta(seconds=offset_s)))


def _iso_times(column: Column, options: ReadOptions) -> list[float] | None:
    """Convert a column of ISO 8601 timestamps quickly, or return None if it holds anything else.

    The form of the cells is checked first, because `fromisoformat` would read "10.30" as 10:00:00.3.
    """
    seconds: list[float] = []
    has_offset = None
    for block in column.blocks:
        for shape in set(block.encode(errors="replace").translate(_DIGITS_TO_ZERO).split(b"\n")):
            match = _ISO_SHAPE.fullmatch(shape)
            if match is None or has_offset not in (None, bool(match[1])):
                return None
            has_offset = bool(match[1])
        epoch = _EPOCH if has_offset else _EPOCH.replace(tzinfo=None)
        moments = map(datetime.fromisoformat, block.split("\n"))
        try:
            seconds += map(timedelta.total_seconds, map(sub, moments, repeat(epoch)))
        except ValueError:
            return None
    if min(seconds) < 0 or max(seconds) > dates.UNIX_SECONDS[1]:
        return None
    if has_offset or options.zone is UTC:
        return seconds
    return to_utc(seconds, [None] * len(seconds), column, options)


def _days_and_clocks(column: Column, clock_column: Column | None) -> Iterator[tuple[str, str]]:
    """Return the text of each row's date and of its time of day."""
    stamps = map(dates.split_stamp, column.cells())
    if clock_column is None:
        return ((day, clock or "0:00") for day, clock in stamps)  # spreadsheets leave midnight out
    return _with_merged_days(stamps, clock_column.cells())


def _with_merged_days(stamps: Iterator[tuple[str, str]], clocks: Iterator[str]) -> Iterator[tuple[str, str]]:
    """Yield each row's date and time. An empty date repeats the one above while the time goes forward."""
    previous_day = previous_clock = ""
    for (day, _), clock in zip(stamps, clocks, strict=True):
        if not day:
            now = dates.read_clock(clock)
            before = dates.read_clock(previous_clock)
            if now and before and now.seconds > before.seconds:
                day = previous_day
        yield day, clock
        previous_day, previous_clock = day, clock


def _date_orders(distinct_days: list[str], column: Column) -> list[str]:
    """Return the orders of day, month and year that these dates allow.

    If there are several, the dates in the rest of the file are checked too.
    """
    decisions: dict[object, list[str]] = column.whole.settled
    if "date order" in decisions:
        return decisions["date order"]
    orders = dates.possible_orders(distinct_days)
    if len(orders) > 1 and dates.dates_needing_an_order("\n".join(distinct_days)):
        dates_by_block = map(dates.dates_needing_an_order, column.whole.blocks(column.place))
        orders = dates.possible_orders({*distinct_days, *chain.from_iterable(dates_by_block)})
    if len(orders) == 1:
        decisions["date order"] = orders
    return orders


def _day_starts(
    distinct_days: list[str], day_texts: list[str], column: Column, options: ReadOptions
) -> dict[str, int]:
    """Return the local midnight of each distinct date, in seconds since 1970. Refuse unclear dates."""
    orders = [options.date_order] if options.date_order else _date_orders(distinct_days, column)
    starts = {}
    for text in distinct_days:
        if dates.is_ambiguous(text, orders):
            raise column.error(
                day_texts.index(text),
                f"{quoted(text)} can be read as more than one date; say --date-order dmy or "
                "--date-order mdy, or, if the year comes first, write it with four digits",
            )
        start = dates.read_date(text, orders[0])
        if start is None:
            problem = f"{quoted(text)} is not a date" if text else "has no date"
            order = f" in the order {orders[0]}" if len(orders) == 1 and text else ""
            raise column.error(day_texts.index(text), f"{problem}{order}; {_ADVICE}")
        starts[text] = start
    return starts
