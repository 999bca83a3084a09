"""Converts local times to UTC, across the changes of daylight saving time.

A time that the clocks skip in spring is refused. For the hour that is repeated in autumn, the order of the
rows shows which of them belong to the second pass. If it does not, the user must give --repeated-hour.
"""

import functools
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby, pairwise

from config.dates import DAY_SECONDS
from drivers.tables.column import Column
from drivers.tables.options import ReadOptions

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class NeedMoreRowsError(Exception):
    """A chunk of a file ends inside the repeated hour, so more rows are needed to place its times."""


def to_utc(
    walls: list[float], offsets: Sequence[int | None], column: Column, options: ReadOptions
) -> list[float]:
    """Return each row's time in UTC seconds since 1970.

    `walls` holds the local (wall clock) times in seconds since 1970. `offsets` holds the UTC offset in
    seconds that each row states, or None for a row that is in the zone of the options.
    """
    zone = options.zone

    @functools.cache
    def offset_all_day(day: float) -> float | None:
        """Return the day's UTC offset, or None if the clocks change on that day."""
        at_ends = {*_utc_offsets(day * DAY_SECONDS, zone), *_utc_offsets((day + 1) * DAY_SECONDS, zone)}
        return at_ends.pop() if len(at_ends) == 1 else None

    times: list[float] = []
    repeated_shifts: dict[int, float] = {}  # for each row in a repeated hour: how far the clocks went back
    for local_s, stated in zip(walls, offsets, strict=True):
        offset = offset_all_day(local_s // DAY_SECONDS) if stated is None else stated
        if offset is None:
            offset, later_offset = _utc_offsets(local_s, zone)
            if offset < later_offset:
                raise column.error(
                    len(times),
                    f"the clocks skip {_format_local(local_s)} in {zone}; "
                    f"give the zone of the file's clock with "
                    "--timezone (one that keeps winter time all year is an offset, such as +01:00)",
                )
            if offset > later_offset:
                repeated_shifts[len(times)] = offset - later_offset
        times.append(local_s - offset)

    if column.continues and len(times) - 1 in repeated_shifts:
        raise NeedMoreRowsError
    # So far, every row in a repeated hour has been placed in the first pass.
    for _, group in groupby(repeated_shifts, key=lambda index: walls[index] // DAY_SECONDS):
        rows = list(group)
        shift_s = repeated_shifts[rows[0]]
        second_pass = _second_pass_by_order(rows, walls, shift_s)
        if second_pass is None:
            if options.repeated_hour is None:
                raise column.error(
                    rows[0],
                    f"{_format_local(walls[rows[0]])} comes twice in {zone}, and the order of "
                    f"the rows does not "
                    "tell which is meant; say --repeated-hour first or --repeated-hour second",
                )
            second_pass = rows if options.repeated_hour == "second" else []
        for index in second_pass:
            times[index] += shift_s
    return times


def _utc_offsets(local_s: float, zone: tzinfo) -> tuple[float, float]:
    """Return the UTC offsets in seconds before and after a clock change at this time; equal without one."""
    moment = (_EPOCH + timedelta(seconds=local_s)).replace(tzinfo=zone)
    before = moment.utcoffset() or timedelta()
    after = moment.replace(fold=1).utcoffset() or timedelta()
    return before.total_seconds(), after.total_seconds()


def _format_local(local_s: float) -> str:
    return f"{_EPOCH + timedelta(seconds=local_s):%Y-%m-%d %H:%M:%S}"


def _second_pass_by_order(rows: list[int], local_times: list[float], shift_s: float) -> list[int] | None:
    """Return those of a repeated hour's `rows` that were logged after the clocks went back.

    Return None unless the rows are consecutive and show the clock going back exactly once.
    """
    if rows[-1] - rows[0] >= len(rows):
        return None
    first, last = rows[0], rows[-1]
    if first > 0:
        newest_first = local_times[first - 1] > local_times[first]
    elif last + 1 < len(local_times):
        newest_first = local_times[last] > local_times[last + 1]
    elif len(rows) > 3:
        newest_first = False  # a newest-first file would step back more than once, and is rejected below
    else:
        return None
    if newest_first:
        rows = rows[::-1]
    steps = [local_times[later] - local_times[earlier] for earlier, later in pairwise(rows)]
    if steps == [0]:  # hourly rows
        return rows[1:]
    backward_steps = [index for index, step in enumerate(steps) if step < 0]
    # A small step back is a logger's jitter or a corrected clock.
    if len(backward_steps) == 1 and steps[backward_steps[0]] <= -shift_s / 2:
        return rows[backward_steps[0] + 1 :]
    return None
