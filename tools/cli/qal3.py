"""`n2ogw qal3`: show the QAL3 control charts of EN 14181, and add entries to the logbook.

The charts are calculated from the logbook's entries. `qal3 evaluate` is in `check_log.py`.
"""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Literal

import click

from config.errors import InputError
from config.site import Site
from config.times import time_zone
from gateway.validation.entries import POINTS, LogbookEntry, PointResult, in_effect
from gateway.validation.history import ChartHistory
from tools.cli.check_log import evaluate
from tools.cli.help import DocumentedGroup
from tools.cli.logbook import (
    NUMBER,
    add_entry,
    channel_option,
    choose_channel,
    entry_time,
    read_entries,
    refuse_implausible_reference,
    report_check,
    time_option,
)
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import (
    from_option,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
    who_option,
    why_option,
)
from tools.qal3.history import write_csv
from tools.qal3.page import report_page
from tools.qal3.terminal import chart_lines, screen_lines

Point = Literal["zero", "span"]
_OUTPUT = click.Path(path_type=Path, dir_okay=False, allow_dash=True)


@click.group(
    invoke_without_command=True,
    cls=DocumentedGroup,
    examples=["n2ogw qal3", "n2ogw qal3 --channel n2o --from 2026-01-01 --html qal3-report.html"],
)
@site_option
@click.option("--channel", help="Show only this channel. [default: every validated channel]")
@from_option
@to_option
@click.option(
    "--csv",
    "csv_file",
    type=_OUTPUT,
    help='Write the charts\' values to this CSV file, or to standard output with "-".',
)
@click.option("--html", "html_file", type=_OUTPUT, help="Write a printable report to this file.")
@click.option(
    "--all", "everything", is_flag=True, help="Draw larger charts, of the last 31 checks, for every channel."
)
@json_option
@click.pass_context
def qal3(
    context: click.Context,
    site_file: Path,
    channel: str | None,
    from_text: str | None,
    to_text: str | None,
    csv_file: Path | None,
    html_file: Path | None,
    as_json: bool,
    everything: bool = False,
) -> None:
    """Show the QAL3 control charts, or add to the logbook.

    Without a subcommand, it draws the zero and span charts of every validated channel, or of --channel.

    Exit status: 1 while a chart is out of control.
    """
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    names: Collection[str] = site.validation
    if channel or not site.validation:
        names = [choose_channel(channel, site.validation, "validated")]
    entries = read_entries(site)
    range_ms = time_range_ms(site, from_text, to_text)
    histories = [ChartHistory.of(name, entries, site, *range_ms) for name in names]
    zone = time_zone(site.gateway.timezone)
    _write_files(histories, site, csv_file, html_file)
    if as_json:
        print_json(histories)
    elif csv_file or html_file:
        click.echo(f"Wrote {' and '.join(str(path) for path in (csv_file, html_file) if path)}.", err=True)
    elif everything:
        click.echo("\n".join(line for history in histories for line in chart_lines(history, zone)))
    else:
        click.echo("\n".join(screen_lines(histories, zone)))
    exit_with_verdict(is_ok=not any(history.signals for history in histories))


def _write_files(
    histories: list[ChartHistory], site: Site, csv_file: Path | None, html_file: Path | None
) -> None:
    if csv_file:
        with click.open_file(csv_file, "w", encoding="utf-8") as file:
            write_csv(histories, file)
    if html_file:
        with click.open_file(html_file, "w", encoding="utf-8") as file:
            file.write(report_page(histories, site, time.time()))


qal3.add_command(evaluate)


@qal3.command(examples=['n2ogw qal3 enter --zero 0 0.4 --span 318 319.2 --why "bottle 4711"'])
@site_option
@channel_option
@click.option(
    "--zero",
    type=NUMBER,
    nargs=2,
    metavar="REFERENCE MEASURED",
    help="The zero gas's reference value, and the analyser's reading.",
)
@click.option(
    "--span",
    type=NUMBER,
    nargs=2,
    metavar="REFERENCE MEASURED",
    help="The span gas's reference value, and the analyser's reading.",
)
@time_option
@who_option
@why_option
@json_option
def enter(
    site_file: Path,
    channel: str | None,
    zero: tuple[float, float] | None,
    span: tuple[float, float] | None,
    time_text: str | None,
    who: str,
    why: str,
    as_json: bool,
) -> None:
    """Log a zero or span check that was made by hand with bottled gas.

    It prints whether the check passed.

    Exit status: 0 once the check is logged, even if it failed.
    """
    if not (zero or span):
        raise click.UsageError("give --zero, --span or both")
    site = site_in_force(site_file)
    name = choose_channel(channel, site.validation, "validated")
    results = {
        point: PointResult(reference=pair[0], measured=pair[1], s_ams=site.validation[name].s_ams_of(point))
        for point, pair in zip(POINTS, (zero, span), strict=True)
        if pair
    }
    for point, result in results.items():
        refuse_implausible_reference(site, name, result.reference, f"--{point}")
    validation = site.validation[name]
    zero_reference = zero[0] if zero else validation.zero.reference
    if span and abs(span[0] - zero_reference) <= 3 * validation.s_ams_of("span"):
        raise InputError(
            f"--span: a reference of {span[0]:g} is too close to zero; give the span gas's value"
        )
    entry = LogbookEntry(
        time=entry_time(site, time_text),
        type="check",
        channel=name,
        who=who,
        why=why,
        trigger="bottled_gas",
        outcome="steady",
        unit=site.channel[name].unit,
        zero=results.get("zero"),
        span=results.get("span"),
    )
    report_check(add_entry(site, entry, as_json), quiet=as_json)


@qal3.command(examples=['n2ogw qal3 adjustment --point span --by -1.8 --why "drift signalled"'])
@site_option
@channel_option
@click.option("--point", type=click.Choice(POINTS), help="The point that was adjusted. [default: both]")
@click.option("--by", "amount", type=NUMBER, help="How much the reading was changed, in the channel's unit.")
@time_option
@who_option
@why_option
@json_option
def adjustment(
    site_file: Path,
    channel: str | None,
    point: Point | None,
    amount: float | None,
    time_text: str | None,
    who: str,
    why: str,
    as_json: bool,
) -> None:
    """Log that the analyser was adjusted or serviced.

    Its control charts start again. Afterwards, run `n2ogw check`: only a check that passes ends a QAL3 alarm.
    """
    site = site_in_force(site_file)
    name = choose_channel(channel, site.validation, "validated")
    when = entry_time(site, time_text)
    entry = LogbookEntry(
        time=when, type="adjustment", channel=name, who=who, why=why, point=point, value=amount
    )
    add_entry(site, entry, as_json)
    click.echo("Now run `n2ogw check`: only a check that passes ends an alarm.", err=True)


@qal3.command(examples=['n2ogw qal3 reference span 317.5 --why "cell recertified"'])
@click.argument("point", type=click.Choice(POINTS))
@click.argument("value", type=NUMBER)
@site_option
@channel_option
@who_option
@why_option
@json_option
def reference(
    point: Point, value: float, site_file: Path, channel: str | None, who: str, why: str, as_json: bool
) -> None:
    """Log a new reference value for zero or span.

    Use this when the span cell has been certified again, for example. VALUE is in the channel's unit. It
    applies until the reference value in the site file is changed.
    """
    site = site_in_force(site_file)
    name = choose_channel(channel, site.validation, "validated")
    when = entry_time(site, None)
    refuse_implausible_reference(site, name, value, point)
    setting = site.validation[name].points[point].reference
    entry = LogbookEntry(
        time=when, type="reference", channel=name, who=who, why=why, point=point, value=value, setting=setting
    )
    add_entry(site, entry, as_json)


@qal3.command(examples=['n2ogw qal3 note --why "sample filter changed"'])
@site_option
@click.option("--channel", help="The channel that the note is about. [default: none]")
@time_option
@who_option
@why_option
@json_option
def note(
    site_file: Path, channel: str | None, time_text: str | None, who: str, why: str, as_json: bool
) -> None:
    """Add a note to the logbook.

    Give the note's text with --why.
    """
    site = site_in_force(site_file)
    name = channel and choose_channel(channel, site.all_channels, "known")
    add_entry(
        site,
        LogbookEntry(time=entry_time(site, time_text), type="note", channel=name, who=who, why=why),
        as_json,
    )


@qal3.command(examples=['n2ogw qal3 correct 4 --why "typing error"'])
@click.argument("number", type=int)
@site_option
@who_option
@why_option
@json_option
def correct(number: int, site_file: Path, who: str, why: str, as_json: bool) -> None:
    """Withdraw a logbook entry that is wrong.

    NUMBER is the entry's number, as `n2ogw events` lists it. The entry stays in the logbook, but no longer
    counts. Afterwards, log the right entry.
    """
    site = site_in_force(site_file)
    wrong_entry = next((entry for entry in in_effect(read_entries(site)) if entry.entry == number), None)
    if wrong_entry is None:
        raise InputError(f"entry {number} does not exist, or is withdrawn already; `n2ogw events` lists them")
    when = entry_time(site, None)
    entry = LogbookEntry(
        time=when, type="correction", channel=wrong_entry.channel, who=who, why=why, corrects=number
    )
    add_entry(site, entry, as_json)
