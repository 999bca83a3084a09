"""`n2ogw trend`: choose the channels, period and size of the charts that `tools.trend` draws."""

import shutil
import time
from pathlib import Path

import click

from config.errors import InputError, suggest
from config.site import Site
from config.times import duration_seconds, parse_time, time_zone
from tools.cli.help import DocumentedCommand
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

_NAMED_DURATIONS = {"hour": "1h", "day": "1d", "week": "7d", "month": "30d", "year": "365d"}
_MIN_PLOT_LINES = 3
_MAX_PLOT_LINES = 15


@click.command(cls=DocumentedCommand, examples=["n2ogw trend", "n2ogw trend n2o o2 --last day"])
@click.argument("names", nargs=-1, metavar="[CHANNEL]...")
@site_option
@click.option("--channel", "more_names", multiple=True, help="Another way to give CHANNEL. May be repeated.")
@click.option(
    "--last",
    metavar="SPAN",
    help="How far to look back: hour, day, week, month, year, or a duration such as 15min or 3d. "
    "[default: hour]",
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
    """Draw a chart of one or more channels over time.

    The chart shows each CHANNEL (default: n2o) with its ranges, and marks the periods in which samples were
    excluded.
    """
    if last and from_text:
        raise click.UsageError("give --last or --from, not both")
    site = site_in_force(site_file)
    zone = time_zone(site.gateway.timezone)
    channels = _chosen_channels(site, names + more_names)
    period_ms = _period_ms(site, last, from_text, to_text)
    size = shutil.get_terminal_size()
    width = max(size.columns, 60) - AXIS_WIDTH
    with reading_store(site) as store:
        channel_trends = trends(store, site, channels, period_ms, width)
    if as_json:
        print_json(channel_trends)
        return
    available_lines = (size.lines - 2) // len(channels) - LINES_BESIDE_THE_PLOT
    height = min(max(available_lines, _MIN_PLOT_LINES), _MAX_PLOT_LINES)
    lines: list[str] = []
    for channel_trend in channel_trends:
        lines += trend_lines(channel_trend, zone, width, height)
    click.echo("\n".join([*lines, LEGEND]))


def _chosen_channels(site: Site, names: tuple[str, ...]) -> list[str]:
    """Return the named channels, each once. The default is n2o, or else the site's first channel."""
    known = site.all_channels
    if not names:
        default = "n2o" if "n2o" in known else next(iter(known))
        return [default]
    for name in names:
        if name not in known:
            raise InputError(f'unknown channel "{name}"; {suggest(name, known)}')
    return list(dict.fromkeys(names))


def _period_ms(site: Site, last: str | None, from_text: str | None, to_text: str | None) -> tuple[int, int]:
    """Return the chart's start and end in Unix milliseconds, from --last, --from and --to."""
    last = last or "hour"
    length_seconds = duration_seconds(_NAMED_DURATIONS.get(last, last))
    if not length_seconds:
        raise InputError(f'--last: "{last}" is not a duration; write hour, day, month, 15min or 3d')
    to_seconds = parse_time(to_text, time_zone(site.gateway.timezone), "--to") if to_text else time.time()
    to_ms = round(to_seconds * 1000)
    if from_text:
        from_ms, _ = time_range_ms(site, from_text, to_text or "now")
    else:
        from_ms = to_ms - round(length_seconds * 1000)
    # The start lies before the end and, where that allows, not before 1970.
    latest_start_ms = to_ms - 1
    return min(max(from_ms, 0), latest_start_ms), to_ms
