"""The stretch of time that each row of a production file covers. Shifts keep to the plant's wall clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise

from central.imports.sheet import ImportSheet, refuse
from config.dates import read_clock, split_stamp
from config.errors import InputError, suggest
from config.times import time_of_day
from drivers.tables.column import quoted

_DAY = timedelta(days=1)
_LONGEST_DAYS = 366


@dataclass(frozen=True)
class RowDuration:
    """How long rows last, where the file has no `end` column."""

    period_hours: float | None = None
    day_starts: str | None = None  # "06:00"
    shifts: str | None = None  # "A=06:00,B=14:00,C=22:00"


def production_spans(sheet: ImportSheet, timing: RowDuration) -> list[tuple[int, int]]:
    starts, zone = sheet.times_s(), sheet.options.zone
    given = [way for way in (timing.period_hours, timing.day_starts, timing.shifts) if way]
    lengths, marks_end = sheet.periods()[1], sheet.log.timing.marks_end
    if marks_end:
        sheet.headings.pop("end", None)
        if not timing.period_hours:
            raise InputError(
                f"{sheet.source}: its times end their periods; say how long these last with --period-hours"
            )
    elif len(ends := sheet.log.timing.end_columns) == 1 and not given:
        sheet.headings.setdefault("end", ends[0])
    if len(given) + ("end" in sheet.headings or bool(lengths and not given)) != 1:
        ways = '--period-hours 8, --day-starts 06:00, --shifts "A=06:00,B=14:00,C=22:00" or a column "end"'
        raise InputError(f"{sheet.source}: say in just one way how long each row lasts: {ways}")
    if timing.period_hours:
        length = timedelta(hours=timing.period_hours)
        spans = [
            (_later(own, -length, zone), own) if marks_end else (own, _later(own, length, zone))
            for own in starts
        ]
    elif given:
        refuse(
            f"{sheet.at(index)}: it has a time of day; give dates alone, or use --period-hours"
            for index, start in enumerate(starts)
            if datetime.fromtimestamp(start, zone).time() != time()
        )
        spans = [
            (_later(midnight, begins, zone), _later(midnight, ends, zone))
            for midnight, (begins, ends) in zip(starts, _times_of_day(sheet, timing), strict=True)
        ]
    elif lengths and "end" not in sheet.headings:
        # Ranges are on the wall clock; a whole date and time to end at has its zone already.
        clock = UTC if sheet.log.timing.end_columns else zone
        spans = [
            (own, _later(own, timedelta(seconds=lasts), clock))
            for own, lasts in zip(starts, lengths, strict=True)
        ]
    else:
        spans = _from_end_column(sheet, starts)
    refuse(
        f"{sheet.at(index)}: it must end after its start, and within a year; mend its times"
        for index, (start, end) in enumerate(spans)
        if not 0 < end - start <= _LONGEST_DAYS * 86_400
    )
    sheet.check_apart(spans, "keep one, or check how long the rows last")
    return spans


def _later(seconds: int, by: timedelta, zone: tzinfo) -> int:
    """On the wall clock, so that the night when the clocks change is an hour longer or shorter."""
    return round((datetime.fromtimestamp(seconds, zone) + by).timestamp())


def _times_of_day(sheet: ImportSheet, timing: RowDuration) -> list[tuple[timedelta, timedelta]]:
    if timing.day_starts:
        begins = _clock(timing.day_starts, "--day-starts")
        return [(begins, begins + _DAY)] * len(sheet.rows)
    shifts = _shifts(timing.shifts or "")
    names = [text.casefold() for text in sheet.table.texts(sheet.headings[sheet.require("shift")])]
    refuse(
        f"{sheet.at(index, 'shift')}: {quoted(name)} is not in --shifts; {suggest(name, shifts)}"
        for index, name in enumerate(names)
        if name not in shifts
    )
    return [shifts[name] for name in names]


def _shifts(text: str) -> dict[str, tuple[timedelta, timedelta]]:
    """Each lasts until the next begins. One that starts earlier than the one before is on the next day."""
    parts = [part.partition("=") for part in text.split(",")]
    names = [name.strip().casefold() for name, _, _ in parts]
    begins = [_clock(clock, "--shifts") for _, _, clock in parts]
    begins = [own if own >= begins[0] else own + _DAY for own in begins]
    if len(set(names)) < len(names) or any(later <= earlier for earlier, later in pairwise(begins)):
        raise InputError('--shifts: name each shift once, in the order of the day: "A=06:00,B=14:00,C=22:00"')
    return dict(zip(names, pairwise([*begins, begins[0] + _DAY]), strict=True))


def _clock(text: str, option: str) -> timedelta:
    try:
        return time_of_day(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _from_end_column(sheet: ImportSheet, starts: list[int]) -> list[tuple[int, int]]:
    zone, spans = sheet.options.zone, []
    cells = sheet.table.texts(sheet.headings["end"])
    for start, end, cell in zip(starts, sheet.times_s("end"), cells, strict=True):
        past_midnight = end <= start and read_clock(cell) is not None
        spans.append((start, _later(end, _DAY, zone) if past_midnight else end))
    if not any(split_stamp(cell)[1] for cell in cells):
        # "1 March to 31 March" usually means both days, and nothing in the file says so.
        refuse(
            f"{sheet.at(index, 'end')}: a date alone leaves open whether that day counts; add the time, "
            "such as 24:00"
            for index, (_, end) in enumerate(spans[:1])
            if end not in starts and datetime.fromtimestamp(end, zone).time() == time()
        )
    return spans
