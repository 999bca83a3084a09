"""Which of a table's columns hold its time."""

from collections.abc import Sequence

from config.dates import looks_like_time, split_stamp
from config.errors import InputError
from drivers.tables.column import Column, quoted
from drivers.tables.names import DATE_KEYS, TIME_KEYS, bare_key, time_heading


def find_time_columns(columns: Sequence[Column], chosen: Column | None) -> tuple[Column, Column | None]:
    """The column with the date, and the one with the time of day where that stands apart."""
    named_times, named_dates = _named(columns, TIME_KEYS), _named(columns, DATE_KEYS)
    named_times += [column for column in columns if column not in named_times and _is_called_time(column)]
    with_date = [column for column in columns if shape_of(column) in ("date", "stamp")]
    clocks = [column for column in columns if shape_of(column) == "clock"]
    named_by_user = chosen is not None
    if chosen is None:
        named = named_times + named_dates
        # A stopwatch called "time" gives way to a real time stamp.
        chosen = next((column for column in named if shape_of(column)), None)
        chosen = chosen or _only(with_date or named[:1] or _named(columns, ("seconds", "epoch")), columns)
        _only([column for column in columns if column.name == chosen.name], columns)

    if shape_of(chosen) == "clock":
        days = named_dates[:1] or with_date
        if not days:
            raise chosen.error(0, "has a time of day but no date; add a date column")
        return _only(days, columns), chosen
    if _holds_whole_days(chosen):
        partners = [column for column in named_times if column in clocks]
        if shape_of(chosen) == "date":
            # A time column that cannot be read is to be reported, not passed over for midnight.
            partners += [column for column in named_times if shape_of(column) is None]
        if partners:
            return chosen, partners[0]
        if clocks and not named_by_user and chosen not in named_times:
            _only([chosen, *clocks], columns)  # under an unknown name, 02:30 may be a duration
    return chosen, None


def edge_of(column: Column) -> str:
    """ "start" or "end", where a heading such as "Hour ending" says which end of a period it gives."""
    for heading in map(time_heading, (column.name, *column.labels, *column.unit_cells)):
        edges = heading.kinds & {"start", "end"}
        if len(edges) == 1:
            return min(edges)
    return ""


def _is_called_time(column: Column) -> bool:
    headings = map(time_heading, (column.name, *column.labels))
    return shape_of(column) in ("clock", "stamp") and any(
        own.kinds - {"date"} and not own.rest for own in headings
    )


def _named(columns: Sequence[Column], keys: Sequence[str]) -> list[Column]:
    found = [column for column in columns if bare_key(column.name) in keys]
    return sorted(found, key=lambda column: keys.index(bare_key(column.name)))


def shape_of(column: Column) -> str | None:
    cell = column.first_filled()
    if not looks_like_time(cell):
        return None
    day, clock = split_stamp(cell)
    return "stamp" if day and clock else "date" if day else "clock"


def _holds_whole_days(column: Column) -> bool:
    midnight = ("", "0:00", "00:00", "0:00:00", "00:00:00")
    return shape_of(column) is not None and all(split_stamp(cell)[1] in midnight for cell in column.cells())


def _only(candidates: Sequence[Column], columns: Sequence[Column]) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    names = ", ".join(quoted(column.name) for column in (candidates or columns)[:30])
    problem = "more than one column could hold the time" if candidates else "no time column was found"
    raise InputError(f"{columns[0].source}: {problem}; name one of {names} with --time-column")
