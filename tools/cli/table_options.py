"""The options of every command that reads a CSV or xlsx table, and the report on how it was read."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from datetime import timedelta, timezone, tzinfo
from typing import Any, TypeVar

import click

from config.dates import zone_offset_seconds
from config.text import printable
from config.times import time_zone
from drivers.tables import ReadOptions
from drivers.tables.qualities import word_meaning
from drivers.tables.read_report import ReadReport

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """The table options from the command line. The command supplies the default time zone, in `for_zone`."""

    given: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    zone: tzinfo | None = None  # from --timezone

    def for_zone(self, default_zone: tzinfo) -> ReadOptions:
        """Return the read options, with the zone from --timezone, or else `default_zone`."""
        return dataclasses.replace(
            self.given, zone=self.zone or default_zone, zone_is_given=self.zone is not None
        )


def _parse_zone(context: click.Context, parameter: click.Parameter, name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if "+" in name or "-" in name:
        offset_seconds = zone_offset_seconds(name)
        if offset_seconds is not None:
            return timezone(timedelta(seconds=offset_seconds))
    try:
        return time_zone(name)
    except ValueError as error:
        raise click.BadParameter(f"{error}, or an offset such as +01:00") from None


def parse_name_value_pairs(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    """Turn a repeated NAME=VALUE option into a dict. This is a click callback."""
    values = {}
    for text in given:
        name, _, value = text.partition("=")
        values[name.strip()] = value.strip()
    if len(values) < len(given) or not all(values.values()):
        raise click.BadParameter(f"write {parameter.metavar}, once for each name")
    return values


def _parse_quality_meanings(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    labels = parse_name_value_pairs(context, parameter, tuple(text.casefold() for text in given))
    meanings = {code: word_meaning(label) or "" for code, label in labels.items()}
    if not all(meanings.values()):
        raise click.BadParameter(
            "a code can mean good, bad, over_range, under_range, calibrating or maintenance"
        )
    return tuple(meanings.items())


def _scaling_callback(
    factor: float,
) -> Callable[[click.Context, click.Parameter, float | None], float | None]:
    """Return a click callback that multiplies an option's value by `factor`, to convert its unit."""

    def scale(context: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
        if value is not None and math.isnan(value):
            raise click.BadParameter("give a number")
        return value * factor if value else value

    return scale


_OPTIONS = (
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy"]),
        help="Whether the day or the month comes first in a date like 01/02/2026.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The file's decimal mark."),
    click.option("--encoding", metavar="NAME", help="The file's text encoding, such as cp1252 or gb18030."),
    click.option(
        "--sheet",
        metavar="NAME",
        multiple=True,
        help="The workbook's sheet to read, or * for all sheets. May be repeated.",
    ),
    click.option(
        "--repeated-hour",
        type=click.Choice(["first", "second"]),
        help="When the clocks go back, one hour occurs twice. This says which of the two the file means.",
    ),
    click.option("--time-column", metavar="NAME", help="The column that holds the time."),
    click.option(
        "--timezone",
        "table_zone",
        metavar="ZONE",
        callback=_parse_zone,
        help="The time zone of the file's times, where they state none, such as Europe/Berlin or +01:00.",
    ),
    click.option(
        "--stamps",
        type=click.Choice(["start", "end"]),
        help="Whether a row's time marks the start or the end of its period.",
    ),
    click.option("--tag-column", metavar="NAME", help="The column that holds each row's tag name."),
    click.option(
        "--hold-minutes",
        type=click.FloatRange(0, 527_040, min_open=True),
        metavar="MINUTES",
        callback=_scaling_callback(60),
        help="For values that are logged only when they change: how long a value stays valid.",
    ),
    click.option(
        "--no-value",
        "no_values",
        metavar="CODE",
        multiple=True,
        help='A placeholder that means "no value", such as 9999. May be repeated.',
    ),
    click.option(
        "--quality",
        "qualities",
        metavar="CODE=MEANING",
        multiple=True,
        callback=_parse_quality_meanings,
        help="What a quality code in the file means, such as good, bad or over_range. May be repeated.",
    ),
    click.option(
        "--atmosphere-hpa",
        type=click.FloatRange(500, 1100),
        metavar="HPA",
        callback=_scaling_callback(100),
        help="The atmospheric pressure, for converting a gauge pressure to absolute.",
    ),
)
# The options whose name and value are the same in `ReadOptions`.
_PASSED_AS_GIVEN = (
    "date_order", "decimal", "encoding", "repeated_hour", "time_column",
    "stamps", "tag_column", "no_values", "qualities",
)  # fmt: skip


def table_options(command: Callable[..., Result]) -> Callable[..., Result]:
    """Add the table options to a command, which receives them as one `TableOptions` named `table_options`."""

    @functools.wraps(command)
    def with_table_options(*arguments: Any, table_zone: tzinfo | None, **keywords: Any) -> Result:
        sheets = tuple(dict.fromkeys(keywords.pop("sheet")))
        only_sheet = None
        if len(sheets) == 1:
            only_sheet, sheets = sheets[0], ()
        given = ReadOptions(
            sheet=only_sheet,
            sheets=sheets,
            hold_seconds=keywords.pop("hold_minutes"),
            atmosphere_pa=keywords.pop("atmosphere_hpa"),
            **{name: keywords.pop(name) for name in _PASSED_AS_GIVEN},
        )
        return command(*arguments, table_options=TableOptions(given, table_zone), **keywords)

    decorated: Callable[..., Result] = with_table_options
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def print_read_reports(
    understood: Iterable[ReadReport], warnings: Iterable[str] | None = None, err: bool = True
) -> None:
    """Print how each table was read, and then the warnings. `err` selects standard error.

    `understood` holds the read reports. If `warnings` is given, it replaces the reports' warnings.
    """
    reports = list(understood)
    lines = [line for report in reports for line in report.lines()]
    if warnings is None:
        warnings = [warning for report in reports for warning in report.warnings]
    lines += [f"Warning: {warning}" for warning in warnings]
    click.echo("\n".join(map(printable, lines)), err=err)
