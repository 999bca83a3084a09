"""The time that each row belongs to: its stamp, and what the file says of the period around it."""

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
from drivers.tables.time_columns import edge_of, find_time_columns, shape_of
from drivers.tables.time_layouts import plain_times
from drivers.tables.times import read_times, times_from_numbers, with_stated_zone

_HOUR_S = 3600
_ZONE_KEYS = ("timezone", "tz", "tzcd", "utcoffset", "zeitzone", "时区")
_TITLE_ZONE = re.compile(
    r"(?:time ?zone|zeitzone|时区)[\s:：=]+(\S.*)|(?:times? (?:are )?in|all (?:data|times)|zeit\w* in) ((?:UTC|GMT).*)"
    r"|(北京时间)",
    re.IGNORECASE,
)
# "(UTC+01:00) Berlin" is how Windows names a zone that has summer time.
_ZONE_NAME = re.compile(r"(?:UTC|GMT)?(?: ?[-+]\d\d?(?::?\d\d)?)?(?![\w/+:)-])|[A-Za-z]+(?:/[\w+-]+)+")
_TITLE_END = re.compile(
    r"(?:(?:hour|period|interval)[- ]end(?:ing)?|end of (?:the |each )?(?:averaging )?(?:hour|period|interval)"
    r"|(?:stunden|intervall)ende|ende des (?:mittelungs)?intervalls)"
    r"\b(?![\s:,]*(?:[^\W\d]+[\s,]+){0,2}\d)",  # unlike "for the period ending March 2025"
    re.IGNORECASE,
)


@dataclass(frozen=True)
class RowPeriods:
    stamps: list[float]  # UTC seconds
    lengths: list[float] | None  # where the file states them; the stamps are then the starts
    marks: str  # "start" or "end", or empty where the file does not say
    words: str  # for people
    places: frozenset[int]  # of the columns that went into it
    columns: tuple[Column, ...]  # the one with the date, and the one with the time of day
    end_columns: list[str]
    unknown_zone: str  # one that the file states, and that was not used


def read_periods(
    columns: Sequence[Column],
    chosen: Column | None,
    titles: Sequence[str],
    options: ReadOptions,
    numbers: Callable[[Column], list[float]],
    with_ends: bool = True,
) -> RowPeriods:
    plain = plain_times(columns, chosen, titles, options)
    chosen = next((own for own in plain.columns if chosen and own.place == chosen.place), None)
    ends = [own for own in plain.columns if _ends_rows(own) and own.place not in plain.first_hours]
    others = [own for own in plain.columns if own not in ends]
    has_start = any(
        (shape_of(own) and edge_of(own) == "start") or shape_of(own) in ("clock", "stamp") for own in others
    )
    if ends and has_start and chosen not in ends:
        days, clocks = find_time_columns(others, chosen)
    else:
        days, clocks = find_time_columns(
            plain.columns, chosen or (ends[-1] if ends and not has_start else None)
        )
        ends = []
    used = [days, clocks] if clocks else [days]
    zones = next((own for own in columns if key(own.name) in _ZONE_KEYS), None)
    stated = set() if options.zone_is_given else _stated_zones(zones, titles)
    if len(stated) == 1 and (only := _zone(min(stated))):
        options, stated = replace(options, zone=only), set()
    elif zones and stated and None not in map(zone_offset_seconds, stated):
        used[-1] = used[-1].with_cells(map(" ".join, zip(used[-1].cells(), zones.cells(), strict=True)))
        stated = set()
    stamps = _stamps(used[0], used[1] if clocks else None, options, numbers)

    last = used[-1]
    lengths: list[float] | None = None
    marks = "end" if any(map(_TITLE_END.search, titles)) else ""
    marks, how = next(filter(None, map(edge_of, used[::-1])), marks), ""
    if last.place in plain.first_hours:
        marks, lengths, how = "start", [_HOUR_S] * len(stamps), f"hours from {plain.first_hours[last.place]}"
    elif last.place in plain.range_ends:
        marks, lengths, how = "start", _until_clocks(last, plain.range_ends[last.place]), "ranges"
    elif ends and with_ends:
        marks, how = "start", "until " + " and ".join(quoted(own.name) for own in ends)
        if len(ends) == 1 and shape_of(ends[0]) == "clock":
            lengths = _until_clocks(last, ends[0])
        else:
            until = _stamps(*find_time_columns(ends, ends[0]), options, numbers)
            lengths = _rounded([end - start for start, end in zip(stamps, until, strict=True)])
    named = " and ".join(quoted(own.name) if own.place >= 0 else "the title's date" for own in used)
    has_offset = (
        clock := read_clock(split_stamp(last.first_filled())[1])
    ) and clock.offset_seconds is not None
    is_epoch = not shape_of(days) and stamps[0] in (numbers(days)[0], numbers(days)[0] / 1000)
    zone = "with their own zone" if has_offset or is_epoch else f"in {with_stated_zone(last, options).zone}"
    places = frozenset(own.place for own in (*used, *ends, *plain.helpers, zones) if own)
    return RowPeriods(
        stamps,
        lengths,
        marks,
        ", ".join(filter(None, (named, zone, how))),
        places,
        tuple(used),
        [own.name for own in ends],
        "" if has_offset or is_epoch else min(stated, default=""),
    )


def usual_step(times: Sequence[float]) -> float | None:
    """The middle one of the steps between distinct times."""
    steps = sorted(later - earlier for earlier, later in pairwise(sorted(set(times))))
    return round(steps[(len(steps) - 1) // 2], 3) if steps else None


def _ends_rows(column: Column) -> bool:
    """Unlike "Campaign end date"."""
    return (
        edge_of(column) == "end"
        and bool(shape_of(column))
        and time_heading(column.name).rest in ("", "shift")
    )


def _stamps(
    days: Column, clocks: Column | None, options: ReadOptions, numbers: Callable[[Column], list[float]]
) -> list[float]:
    first = days.first_filled()
    if clocks is None and is_number(first) and not looks_like_time(first):
        return times_from_numbers(days, numbers(days), options)
    return read_times(days, clocks, options)


def _stated_zones(zones: Column | None, titles: Sequence[str]) -> set[str]:
    """In a column of zones, or else in a title."""
    if zones:
        return zones.distinct() - {""}
    match = next(filter(None, map(_TITLE_ZONE.search, titles)), None)
    return {match[1] or match[2] or "+08:00"} if match else set()


def _zone(text: str) -> tzinfo | None:
    name = match[0] if (match := _ZONE_NAME.match(text)) else ""
    if (offset := zone_offset_seconds(name)) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return time_zone(name) if name else None
    except ValueError:
        return None


def _until_clocks(starts: Column, ends: Column) -> list[float]:
    """An end that is no later than its start is on the next day."""
    lengths = []
    for index, (start, end) in enumerate(zip(starts.cells(), ends.cells(), strict=True)):
        first, last = read_clock(split_stamp(start)[1] or "0:00"), read_clock(end)
        if first is None or last is None:
            raise ends.error(index, f"{quoted(end)} is not a time of day; write it like 10:00")
        lengths.append((last.seconds - first.seconds) % DAY_SECONDS or DAY_SECONDS)
    return _rounded(lengths)


def _rounded(lengths: list[float]) -> list[float]:
    """10:00 to 10:59 is an hour. So is 01:00 to 03:00 among hours, on the night when the clocks change."""
    whole = {own: own + (1 if own % 60 == 59 else 60 if own % 300 == 240 else 0) for own in set(lengths)}
    usual = whole[Counter(lengths).most_common(1)[0][0]]
    for own, length in whole.items():
        if usual <= _HOUR_S and (length - usual) % DAY_SECONDS in (_HOUR_S, DAY_SECONDS - _HOUR_S):
            whole[own] = usual
    return [whole[own] for own in lengths]
