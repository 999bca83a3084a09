"""`n2ogw trend`."""

import shutil
import time
from pathlib import Path

import click

from config.errors import InputError, suggest
from config.times import duration_seconds, parse_time, time_zone
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)
from tools.trend.series import trends
from tools.trend.terminal import AXIS_WIDTH, LEGEND, LINES_BESIDE_THE_PLOT, trend_lines

_SPANS = {"hour": "1h", "day": "1d", "week": "7d", "month": "30d", "year": "365d"}
_LEAST_HEIGHT, _MOST_HEIGHT = 3, 15


@click.command()
@click.argument("names", nargs=-1, metavar="[CHANNEL]...")
@site_option
@click.option("--channel", "more_names", multiple=True, help="The same as CHANNEL.")
@click.option(
    "--last", metavar="SPAN", help="hour, day, week, month, or such as 15min or 3d. [default: hour]"
)
@from_option
@to_option
@json_option
def trend(
    names: tuple[str, ...],
    site_file: Path,
    more_names: tuple[str, ...],
    last: str | None,
    from_text: str | None,
    to_text: str | None,
    as_json: bool,
) -> None:
    """Draw channels over time, with their ranges and the spells that were left out. The default is n2o."""
    if last and from_text:
        raise click.UsageError("give --last or --from, not both")
    site = site_in_force(site_file)
    known, zone = site.all_channels, time_zone(site.gateway.timezone)
    wanted = list(dict.fromkeys(names + more_names)) or ["n2o" if "n2o" in known else next(iter(known))]
    for name in wanted:
        if name not in known:
            raise InputError(f'unknown channel "{name}"; {suggest(name, known)}')
    span_seconds = duration_seconds(_SPANS.get(last or "hour", last or ""))
    if not span_seconds:
        raise InputError(f'--last: "{last}" is not a span; write hour, day, month, 15min or 3d')
    to_ms = round((parse_time(to_text, zone, "--to") if to_text else time.time()) * 1000)
    from_ms = (
        time_range_ms(site, from_text, to_text or "now")[0]
        if from_text
        else to_ms - round(span_seconds * 1000)
    )
    from_ms = max(min(from_ms, to_ms - 1), min(0, to_ms - 1))
    size = shutil.get_terminal_size()
    width = max(size.columns, 60) - AXIS_WIDTH
    with reading_store(site) as store:
        found = trends(store, site, wanted, (from_ms, to_ms), width)
    if as_json:
        print_json(found)
        return
    height = min(max((size.lines - 2) // len(wanted) - LINES_BESIDE_THE_PLOT, _LEAST_HEIGHT), _MOST_HEIGHT)
    click.echo(
        "\n".join([*(line for own in found for line in trend_lines(own, zone, width, height)), LEGEND])
    )
