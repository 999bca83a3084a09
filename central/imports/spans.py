"""Finds the period that each row of a production file covers.

The length of the rows comes from exactly one source: --period-hours, --day-starts, --shifts, time ranges in
the file, or an "end" column. Shifts and days follow the plant's local time, also when the clocks change.
"""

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
    """The user's statement of how long rows last, for a file with no `end` column. Give one field only."""

    period_hours: float | None = None
    day_starts: str | None = None  # "06:00"
    shifts: str | None = None  # "A=06:00,B=14:00,C=22:00"


def production_spans(sheet: ImportSheet, timing: RowDuration) -> list[tuple[int, int]]:
    """Return each row's start and end in UTC seconds. Refuse overlaps and impossible lengths."""
    times_s = sheet.times_s()
    lengths_s = sheet.periods()[1]
    _choose_source_of_lengths(sheet, timing, has_lengths=bool(lengths_s))
    if timing.period_hours:
        spans = _spans_of_fixed_length(sheet, times_s, timedelta(hours=timing.period_hours))
    elif timing.day_starts or timing.shifts:
        spans = _spans_of_days_or_shifts(sheet, times_s, timing)
    elif lengths_s and "end" not in sheet.headings:
        spans = _spans_of_stated_lengths(sheet, times_s, lengths_s)
    else:
        spans = _spans_from_end_column(sheet, times_s)
    refuse(
        f"{sheet.at(index)}: it must end after its start, and within a year; correct its times"
        for index, (start, end) in enumerate(spans)
        if not 0 < end - start <= _LONGEST_DAYS * 86_400
    )
    sheet.check_no_overlap(spans, "keep one, or check how long the rows last")
    return spans


def _choose_source_of_lengths(sheet: ImportSheet, timing: RowDuration, has_lengths: bool) -> None:
    """Add or remove the "end" column in `sheet.headings`, and check that exactly one source is left."""
    options_given = [option for option in (timing.period_hours, timing.day_starts, timing.shifts) if option]
    if sheet.log.timing.marks_end:
        sheet.headings.pop("end", None)
        if not timing.period_hours:
            raise InputError(
                f"{sheet.source}: its times end their periods; say how long these last with --period-hours"
            )
    elif len(sheet.log.timing.end_columns) == 1 and not options_given:
        sheet.headings.setdefault("end", sheet.log.timing.end_columns[0])
    source_count = len(options_given)
    if "end" in sheet.headings or (has_lengths and not options_given):
        source_count += 1
    if source_count != 1:
        ways = '--period-hours 8, --day-starts 06:00, --shifts "A=06:00,B=14:00,C=22:00" or a column "end"'
        raise InputError(f"{sheet.source}: say in just one way how long each row lasts: {ways}")


def _spans_of_fixed_length(
    sheet: ImportSheet, times_s: list[int], length: timedelta
) -> list[tuple[int, int]]:
    zone = sheet.options.zone
    if sheet.log.timing.marks_end:
        return [(_add_local_time(end_s, -length, zone), end_s) for end_s in times_s]
    return [(start_s, _add_local_time(start_s, length, zone)) for start_s in times_s]


def _spans_of_days_or_shifts(
    sheet: ImportSheet, midnights_s: list[int], timing: RowDuration
) -> list[tuple[int, int]]:
    zone = sheet.options.zone
    refuse(
        f"{sheet.at(index)}: it has a time of day; give dates alone, or use --period-hours"
        for index, midnight_s in enumerate(midnights_s)
        if datetime.fromtimestamp(midnight_s, zone).time() != time()
    )
    return [
        (_add_local_time(midnight_s, begins, zone), _add_local_time(midnight_s, ends, zone))
        for midnight_s, (begins, ends) in zip(midnights_s, _times_of_day(sheet, timing), strict=True)
    ]


def _spans_of_stated_lengths(
    sheet: ImportSheet, starts_s: list[int], lengths_s: list[float]
) -> list[tuple[int, int]]:
    # A range such as 22:00-06:00 is in local time. A length from a full end date and time is already exact.
    zone = UTC if sheet.log.timing.end_columns else sheet.options.zone
    return [
        (start_s, _add_local_time(start_s, timedelta(seconds=length_s), zone))
        for start_s, length_s in zip(starts_s, lengths_s, strict=True)
    ]


def _add_local_time(seconds: int, duration: timedelta, zone: tzinfo) -> int:
    """Add a duration in local time, so that the night when the clocks change is an hour longer or shorter."""
    return round((datetime.fromtimestamp(seconds, zone) + duration).timestamp())


def _times_of_day(sheet: ImportSheet, timing: RowDuration) -> list[tuple[timedelta, timedelta]]:
    """Return the start and end of each row, measured from midnight of the row's date."""
    if timing.day_starts:
        begins = _parse_time_of_day(timing.day_starts, "--day-starts")
        return [(begins, begins + _DAY)] * len(sheet.rows)
    shifts = _parse_shifts(timing.shifts or "")
    names = [text.casefold() for text in sheet.table.texts(sheet.headings[sheet.require("shift")])]
    refuse(
        f"{sheet.at(index, 'shift')}: {quoted(name)} is not in --shifts; {suggest(name, shifts)}"
        for index, name in enumerate(names)
        if name not in shifts
    )
    return [shifts[name] for name in names]


def _parse_shifts(text: str) -> dict[str, tuple[timedelta, timedelta]]:
    """Parse "A=06:00,B=14:00,C=22:00" into each shift's start and end, measured from midnight.

    A shift lasts until the next begins. A shift that starts earlier than the first one is on the next day.
    """
    parts = [part.partition("=") for part in text.split(",")]
    names = [name.strip().casefold() for name, _, _ in parts]
    begins = [_parse_time_of_day(clock, "--shifts") for _, _, clock in parts]
    begins = [start if start >= begins[0] else start + _DAY for start in begins]
    if len(set(names)) < len(names) or any(later <= earlier for earlier, later in pairwise(begins)):
        raise InputError('--shifts: name each shift once, in the order of the day: "A=06:00,B=14:00,C=22:00"')
    return dict(zip(names, pairwise([*begins, begins[0] + _DAY]), strict=True))


def _parse_time_of_day(text: str, option: str) -> timedelta:
    try:
        return time_of_day(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _spans_from_end_column(sheet: ImportSheet, starts: list[int]) -> list[tuple[int, int]]:
    """Return the periods given by the "end" column. A time of day not after the start is on the next day."""
    zone = sheet.options.zone
    spans = []
    cells = sheet.table.texts(sheet.headings["end"])
    for start, end, cell in zip(starts, sheet.times_s("end"), cells, strict=True):
        if end <= start and read_clock(cell) is not None:
            end = _add_local_time(end, _DAY, zone)
        spans.append((start, end))
    if not any(split_stamp(cell)[1] for cell in cells):
        # "1 March to 31 March" usually includes the last day, but the file does not say so.
        refuse(
            f"{sheet.at(index, 'end')}: a date alone leaves open whether that day counts; add the time, "
            "such as 24:00"
            for index, (_, end) in enumerate(spans[:1])
            if end not in starts and datetime.fromtimestamp(end, zone).time() == time()
        )
    return spans
