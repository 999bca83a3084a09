"""Finds the column, or the pair of date and time-of-day columns, that holds a table's times.

Headings are tried first, and then the form of each column's first cell. If several columns are equally
likely, the file is refused, and the user must give --time-column.
"""

from collections.abc import Sequence

from config.dates import looks_like_time, split_stamp
from config.errors import InputError
from drivers.tables.column import Column, quoted
from drivers.tables.names import DATE_KEYS, TIME_KEYS, bare_key, time_heading


def find_time_columns(columns: Sequence[Column], chosen: Column | None) -> tuple[Column, Column | None]:
    """Return the column with the date, and the column with the time of day if that is a separate one.

    `chosen` is one of the two, if it is already known. Raise InputError if the choice is not clear.
    """
    called_date = _columns_named(columns, DATE_KEYS)
    called_time = _columns_called_time(columns)
    main = chosen or _likeliest_column(columns, called_time + called_date)

    if time_kind_of(main) == "clock":
        date_columns = called_date[:1] or _columns_with_dates(columns)
        if not date_columns:
            raise main.error(0, "has a time of day but no date; add a date column")
        return _require_one(date_columns, columns), main
    if not _holds_whole_days(main):
        return main, None
    if clock_column := _clock_column_for(main, called_time):
        return main, clock_column
    clocks = [column for column in columns if time_kind_of(column) == "clock"]
    if clocks and chosen is None and main not in called_time:
        # Under an unknown heading, 02:30 may be a duration, so the user must choose.
        raise _choice_error([main, *clocks], columns)
    return main, None


def _likeliest_column(columns: Sequence[Column], with_time_heading: list[Column]) -> Column:
    # A column of elapsed seconds may be called "time", so one that holds real times is preferred.
    likeliest = next((column for column in with_time_heading if time_kind_of(column)), None)
    if likeliest is None:
        candidates = (
            _columns_with_dates(columns)
            or with_time_heading[:1]
            or _columns_named(columns, ("seconds", "epoch"))
        )
        likeliest = _require_one(candidates, columns)
    # Refuse a heading that occurs twice.
    return _require_one([column for column in columns if column.name == likeliest.name], columns)


def _clock_column_for(date_column: Column, called_time: list[Column]) -> Column | None:
    """Return the column that gives the time of day for a column of whole days, or None."""
    candidates = [column for column in called_time if time_kind_of(column) == "clock"]
    if time_kind_of(date_column) == "date":
        # An unreadable time column must cause an error. Ignoring it would put every row at midnight.
        candidates += [column for column in called_time if time_kind_of(column) is None]
    return candidates[0] if candidates else None


def _columns_called_time(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that have a time heading, the likeliest first."""
    usual = _columns_named(columns, TIME_KEYS)
    return usual + [column for column in columns if column not in usual and _is_called_time(column)]


def _columns_with_dates(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if time_kind_of(column) in ("date", "stamp")]


def period_edge_of(column: Column) -> str:
    """Return "start" or "end" if a heading such as "Hour ending" says so. Otherwise it is empty."""
    for heading in map(time_heading, (column.name, *column.labels, *column.unit_cells)):
        edges = heading.kinds & {"start", "end"}
        if len(edges) == 1:
            return min(edges)
    return ""


def _is_called_time(column: Column) -> bool:
    """Return whether the column holds times of day, and has a name or label made only of time words."""
    headings = map(time_heading, (column.name, *column.labels))
    return time_kind_of(column) in ("clock", "stamp") and any(
        heading.kinds - {"date"} and not heading.rest for heading in headings
    )


def _columns_named(columns: Sequence[Column], keys: Sequence[str]) -> list[Column]:
    """Return the columns whose names are among `keys`, in the order of the keys."""
    matches = [column for column in columns if bare_key(column.name) in keys]
    return sorted(matches, key=lambda column: keys.index(bare_key(column.name)))


def time_kind_of(column: Column) -> str | None:
    """Return what the first filled cell holds: "date", "clock" (time of day), "stamp" (both), or None."""
    cell = column.first_filled()
    if not looks_like_time(cell):
        return None
    day, clock = split_stamp(cell)
    if not day:
        return "clock"
    return "stamp" if clock else "date"


def _holds_whole_days(column: Column) -> bool:
    midnight = ("", "0:00", "00:00", "0:00:00", "00:00:00")
    return time_kind_of(column) is not None and all(
        split_stamp(cell)[1] in midnight for cell in column.cells()
    )


def _require_one(candidates: Sequence[Column], columns: Sequence[Column]) -> Column:
    if len(candidates) != 1:
        raise _choice_error(candidates, columns)
    return candidates[0]


def _choice_error(candidates: Sequence[Column], columns: Sequence[Column]) -> InputError:
    names = ", ".join(quoted(column.name) for column in (candidates or columns)[:30])
    problem = "more than one column could hold the time" if candidates else "no time column was found"
    return InputError(f"{columns[0].source}: {problem}; name one of {names} with --time-column")
