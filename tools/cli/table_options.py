"""The options of every command that reads a table."""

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
    given: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    zone: tzinfo | None = None

    def for_zone(self, default_zone: tzinfo) -> ReadOptions:
        """`default_zone` holds unless --timezone was given."""
        return dataclasses.replace(
            self.given, zone=self.zone or default_zone, zone_is_given=self.zone is not None
        )


def _zone(context: click.Context, parameter: click.Parameter, name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if ("+" in name or "-" in name) and (offset := zone_offset_seconds(name)) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return time_zone(name)
    except ValueError as error:
        raise click.BadParameter(f"{error}, or an offset such as +01:00") from None


def pairs(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    found = {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in given)}
    if len(found) < len(given) or not all(found.values()):
        raise click.BadParameter(f"write {parameter.metavar}, once for each name")
    return found


def _meanings(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    found = pairs(context, parameter, tuple(text.casefold() for text in given))
    meanings = {code: word_meaning(word) or "" for code, word in found.items()}
    if not all(meanings.values()):
        raise click.BadParameter(
            "a code can mean good, bad, over_range, under_range, calibrating or maintenance"
        )
    return tuple(meanings.items())


def _scaled(factor: float) -> Callable[[click.Context, click.Parameter, float | None], float | None]:
    def scale(context: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
        if value is not None and math.isnan(value):
            raise click.BadParameter("give a number")
        return value and value * factor

    return scale


_OPTIONS = (
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read a date like 01/02/2026."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The file's decimal mark."),
    click.option("--encoding", metavar="NAME", help="The file's code page, such as cp1252 or gb18030."),
    click.option(
        "--sheet",
        metavar="NAME",
        multiple=True,
        help="A workbook's sheet to read; * is all. May be repeated.",
    ),
    click.option(
        "--repeated-hour",
        type=click.Choice(["first", "second"]),
        help="Which pass is meant of the hour that repeats when the clocks go back.",
    ),
    click.option("--time-column", metavar="NAME", help="The column that holds the time."),
    click.option(
        "--timezone",
        "table_zone",
        metavar="ZONE",
        callback=_zone,
        help="The zone of the file's times that state none, such as Europe/Berlin or +01:00.",
    ),
    click.option(
        "--stamps", type=click.Choice(["start", "end"]), help="Which end of its period a row's time marks."
    ),
    click.option("--tag-column", metavar="NAME", help="The column that says which tag a row is of."),
    click.option(
        "--hold-minutes",
        type=click.FloatRange(0, 527_040, min_open=True),
        metavar="MINUTES",
        callback=_scaled(60),
        help="For values logged on change: how long one may stand.",
    ),
    click.option(
        "--no-value",
        "no_values",
        metavar="CODE",
        multiple=True,
        help="A placeholder, such as 9999. May be repeated.",
    ),
    click.option(
        "--quality",
        "qualities",
        metavar="CODE=MEANING",
        multiple=True,
        callback=_meanings,
        help="What a quality code means: good, bad or over_range. May be repeated.",
    ),
    click.option(
        "--atmosphere-hpa",
        type=click.FloatRange(500, 1100),
        metavar="HPA",
        callback=_scaled(100),
        help="The air pressure that makes a gauge pressure absolute.",
    ),
)
_PASSED_AS_GIVEN = (
    "date_order", "decimal", "encoding", "repeated_hour", "time_column",
    "stamps", "tag_column", "no_values", "qualities",
)  # fmt: skip


def table_options(command: Callable[..., Result]) -> Callable[..., Result]:
    """Adds the options, and hands them to the command as one argument, `table_options`."""

    @functools.wraps(command)
    def gathered(*arguments: Any, table_zone: tzinfo | None, **keywords: Any) -> Result:
        sheets = tuple(dict.fromkeys(keywords.pop("sheet")))
        given = ReadOptions(
            sheet=sheets[0] if len(sheets) == 1 else None,
            sheets=sheets if len(sheets) > 1 else (),
            hold_seconds=keywords.pop("hold_minutes"),
            atmosphere_pa=keywords.pop("atmosphere_hpa"),
            **{name: keywords.pop(name) for name in _PASSED_AS_GIVEN},
        )
        return command(*arguments, table_options=TableOptions(given, table_zone), **keywords)

    decorated: Callable[..., Result] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def print_understood(
    understood: Iterable[ReadReport], warnings: Iterable[str] | None = None, err: bool = True
) -> None:
    """`warnings` stand in for their own."""
    every = list(understood)
    lines = [line for own in every for line in own.lines()]
    lines += [
        f"Warning: {line}"
        for line in (warnings if warnings is not None else (w for own in every for w in own.warnings))
    ]
    click.echo("\n".join(map(printable, lines)), err=err)
