"""A column of times, or a date column with a time column, as UTC seconds."""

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
    options = with_stated_zone(clock_column or column, options)
    if clock_column is None and (times := _iso_times(column, options)):
        return times

    day_texts: list[str] = []
    one_copy: dict[str, str] = {}
    clock_seconds = array("d")
    offsets: list[int | None] = []
    read_clock = functools.lru_cache(dates.DAY_SECONDS)(dates.read_clock)
    for index, (day, clock_text) in enumerate(_days_and_clocks(column, clock_column)):
        clock = read_clock(clock_text)
        if clock is None:
            raise (clock_column or column).error(
                index, f"{quoted(clock_text)} is not a time of day; {_ADVICE}"
            )
        day_texts.append(one_copy.setdefault(day, day))
        clock_seconds.append(clock.seconds)
        offsets.append(clock.offset_seconds)
        if len(one_copy) > 1 + index // 2 and not dates.looks_like_time(day):
            break  # no need to gather a million cells that are no dates; this one is reported below
    starts = _day_starts(list(one_copy), day_texts, column, options)
    walls = [starts[day] + seconds for day, seconds in zip(day_texts, clock_seconds, strict=True)]
    return to_utc(walls, offsets, column, options)


def times_from_numbers(column: Column, values: list[float], options: ReadOptions) -> list[float]:
    """Unix time in seconds or milliseconds, or a spreadsheet's count of days."""
    low, high = kind = dates.number_range(values[0]) or dates.UNIX_SECONDS
    bad = next((index for index, value in enumerate(values) if not low <= value < high), None)
    if kind == dates.SERIAL_DAYS and bad is None and _could_count_seconds(column, values):
        bad = 0
    if kind == dates.UNIX_SECONDS and all(map(dates.could_be_date_and_hour, values)):
        bad = 0
    if bad is not None:
        raise column.error(bad, f"{quoted(list(column.cells())[bad])} is not a date and time; {_ADVICE}")
    if kind != dates.SERIAL_DAYS:
        return values if kind == dates.UNIX_SECONDS else [value / 1000 for value in values]
    walls = list(map(dates.serial_day_seconds, values))
    return to_utc(walls, [None] * len(walls), column, with_stated_zone(column, options))


def _could_count_seconds(column: Column, values: list[float]) -> bool:
    if bare_key(column.name) in DATE_KEYS:
        return False
    return column.unit in ("s", "sec", "secs", "ms", "min", "h") or all(map(float.is_integer, values))


def with_stated_zone(column: Column, options: ReadOptions) -> ReadOptions:
    """A heading such as "Time (UTC)" gives the zone. "Time (CET)" does not: it is often used all year."""
    label = _STATED_ZONE.search(" ".join([column.name, *column.labels, *column.unit_cells, column.unit]))
    offset = dates.zone_offset_seconds(label[0].replace(" ", "")) if label else None
    return (
        options if offset is None else dataclasses.replace(options, zone=timezone(timedelta(seconds=offset)))
    )


def _iso_times(column: Column, options: ReadOptions) -> list[float] | None:
    """The fast way. The shapes are checked first, since `fromisoformat` reads "10.30" as 10:00:00.3."""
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
    stamps = map(dates.split_stamp, column.cells())
    if clock_column is None:
        return ((day, clock or "0:00") for day, clock in stamps)  # spreadsheets leave midnight out
    return _with_merged_days(stamps, clock_column.cells())


def _with_merged_days(stamps: Iterator[tuple[str, str]], clocks: Iterator[str]) -> Iterator[tuple[str, str]]:
    """A report may give the date in a day's first row only. It holds while the clock goes forward."""
    above = "", ""
    for (day, _), clock in zip(stamps, clocks, strict=True):
        if not day and (now := dates.read_clock(clock)) and (then := dates.read_clock(above[1])):
            day = above[0] if now.seconds > then.seconds else ""
        yield (above := (day, clock))


def _date_orders(distinct: list[str], column: Column) -> list[str]:
    """Those that these dates allow; if that leaves a doubt, those that all the column's dates allow."""
    settled: dict[object, list[str]] = column.whole.settled
    if "date order" in settled:
        return settled["date order"]
    orders = dates.possible_orders(distinct)
    if len(orders) > 1 and dates.dates_needing_an_order("\n".join(distinct)):
        everywhere = map(dates.dates_needing_an_order, column.whole.blocks(column.place))
        orders = dates.possible_orders({*distinct, *chain.from_iterable(everywhere)})
    if len(orders) == 1:
        settled["date order"] = orders
    return orders


def _day_starts(
    distinct: list[str], day_texts: list[str], column: Column, options: ReadOptions
) -> dict[str, int]:
    orders = [options.date_order] if options.date_order else _date_orders(distinct, column)
    starts = {}
    for text in distinct:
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
