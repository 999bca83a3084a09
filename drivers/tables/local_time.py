"""From what a wall clock showed to UTC, across the changes of daylight saving time."""

import functools
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby, pairwise

from config.dates import DAY_SECONDS
from drivers.tables.column import Column
from drivers.tables.options import ReadOptions

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class NeedMoreRowsError(Exception):
    """A piece of a file ends in the hour that comes twice, which only the rows after it can settle."""


def to_utc(
    walls: list[float], offsets: Sequence[int | None], column: Column, options: ReadOptions
) -> list[float]:
    """`walls` count seconds from 1970 on the wall clock. A row without an offset is in the options' zone."""
    zone = options.zone

    @functools.cache
    def offset_all_day(day: float) -> float | None:
        at_ends = {*_offsets(day * DAY_SECONDS, zone), *_offsets((day + 1) * DAY_SECONDS, zone)}
        return at_ends.pop() if len(at_ends) == 1 else None

    times: list[float] = []
    shift_of_repeated: dict[int, float] = {}
    for wall, stated in zip(walls, offsets, strict=True):
        offset = offset_all_day(wall // DAY_SECONDS) if stated is None else stated
        if offset is None:
            offset, later_offset = _offsets(wall, zone)
            if offset < later_offset:
                raise column.error(
                    len(times),
                    f"the clocks skip {_shown(wall)} in {zone}; give the zone of the file's clock with "
                    "--timezone (one that keeps winter time all year is an offset, such as +01:00)",
                )
            if offset > later_offset:
                shift_of_repeated[len(times)] = offset - later_offset
        times.append(wall - offset)

    if column.continues and len(times) - 1 in shift_of_repeated:
        raise NeedMoreRowsError
    for _, group in groupby(shift_of_repeated, key=lambda index: walls[index] // DAY_SECONDS):
        rows = list(group)
        shift = shift_of_repeated[rows[0]]
        second_pass = _second_pass_by_order(rows, walls, shift)
        if second_pass is None:
            if options.repeated_hour is None:
                raise column.error(
                    rows[0],
                    f"{_shown(walls[rows[0]])} comes twice in {zone}, and the order of the rows does not "
                    "tell which is meant; say --repeated-hour first or --repeated-hour second",
                )
            second_pass = rows if options.repeated_hour == "second" else []
        for index in second_pass:
            times[index] += shift
    return times


def _offsets(wall: float, zone: tzinfo) -> tuple[float, float]:
    """The offsets before and after a change of the clocks at this time; the same where there is none."""
    moment = (_EPOCH + timedelta(seconds=wall)).replace(tzinfo=zone)
    before, after = moment.utcoffset() or timedelta(), moment.replace(fold=1).utcoffset() or timedelta()
    return before.total_seconds(), after.total_seconds()


def _shown(wall: float) -> str:
    return f"{_EPOCH + timedelta(seconds=wall):%Y-%m-%d %H:%M:%S}"


def _second_pass_by_order(rows: list[int], walls: list[float], shift: float) -> list[int] | None:
    """The rows after the clock went back, where they show it going back exactly once."""
    if rows[-1] - rows[0] >= len(rows):
        return None
    first, last = rows[0], rows[-1]
    if first > 0:
        newest_first = walls[first - 1] > walls[first]
    elif last + 1 < len(walls):
        newest_first = walls[last] > walls[last + 1]
    elif len(rows) > 3:
        newest_first = False  # if it is, it steps back more than once, and is refused below
    else:
        return None
    if newest_first:
        rows = rows[::-1]
    steps = [walls[later] - walls[earlier] for earlier, later in pairwise(rows)]
    if steps == [0]:  # hourly rows
        return rows[1:]
    back = [place for place, step in enumerate(steps) if step < 0]
    # A small step back is a logger's jitter or a corrected clock.
    if len(back) == 1 and steps[back[0]] <= -shift / 2:
        return rows[back[0] + 1 :]
    return None
