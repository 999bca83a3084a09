"""`n2ogw qal2`: show and log calibration functions (QAL2) and annual surveillance tests (AST)."""

import time
from pathlib import Path

import click

from config.errors import InputError
from config.formulas import Derivation
from config.text import hanging_lines
from config.times import iso_utc, local_text, parse_time, time_zone
from gateway.validation.entries import LogbookEntry, in_effect
from gateway.validation.entry_text import describe_entry
from gateway.validation.qa_state import qa_state_of
from tools.cli.help import DocumentedGroup
from tools.cli.logbook import NUMBER, add_entry, choose_channel, entry_time, read_entries, time_option
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import site_in_force, site_option, who_option, why_option

_channel_option = click.option(
    "--channel", required=True, help="The channel whose readings the test laboratory calibrated."
)


@click.group(
    invoke_without_command=True,
    cls=DocumentedGroup,
    examples=["n2ogw qal2", 'n2ogw qal2 annual-test --channel n2o --why "AST report 27-031"'],
)
@site_option
@json_option
@click.pass_context
def qal2(context: click.Context, site_file: Path, as_json: bool) -> None:
    """Show or enter the QAL2 calibration functions.

    Without a subcommand, it lists the functions, the annual surveillance tests, and the weekly counts of
    values outside the valid calibration range.

    Exit status: 1 if a new QAL2 is due.
    """
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    entries = read_entries(site)
    shown = [
        entry
        for entry in in_effect(entries)
        if entry.type in ("calibration", "annual_test", "qal2_week") or entry.restarts_channel
    ]
    qa_state = qa_state_of(entries, site)
    due = [name for name in site.all_channels if qa_state.of(name).qal2_due]
    if as_json:
        print_json({"entries": shown, "due": due})
    else:
        for entry in shown:
            when = local_text(entry.seconds, time_zone(site.gateway.timezone))
            has_ended = entry.type == "calibration" and any(other.ends(entry) for other in shown)
            ended = ", ENDED" if has_ended else ""
            click.echo(
                "\n".join(hanging_lines(f"{when} ", f"entry {entry.entry}{ended}: {describe_entry(entry)}"))
            )
        if not shown:
            click.echo("There is no calibration function; add one with `n2ogw qal2 enter`.")
        for name in due:
            click.echo(f"A new QAL2 is due for {name}.")
    exit_with_verdict(is_ok=not due)


@qal2.command(
    examples=[
        "n2ogw qal2 enter --channel n2o --a 1.2 --b 0.98 --range 0 350 --from 2026-04-01 "
        '--why "report 26-117"'
    ]
)
@site_option
@_channel_option
@click.option("--a", type=NUMBER, required=True, help="The offset a in y = a + b·x.")
@click.option("--b", type=NUMBER, required=True, help="The slope b in y = a + b·x.")
@click.option(
    "--range",
    "valid_range",
    type=NUMBER,
    nargs=2,
    required=True,
    metavar="LOW HIGH",
    help="The valid calibration range, as calibrated values (y).",
)
@click.option(
    "--from", "from_text", required=True, metavar="TIME", help="The time from which the function applies."
)
@who_option
@why_option
@json_option
def enter(
    site_file: Path,
    channel: str,
    a: float,
    b: float,
    valid_range: tuple[float, float],
    from_text: str,
    who: str,
    why: str,
    as_json: bool,
) -> None:
    """Log the calibration function from a test laboratory's QAL2 report.

    Give the report's number in --why. Records that are already sealed do not change.
    """
    site = site_in_force(site_file)
    if b <= 0 or valid_range[0] >= valid_range[1]:
        raise InputError("--b must be above 0, and --range must be LOW then HIGH; check the report")
    seconds = parse_time(from_text, time_zone(site.gateway.timezone), "--from")
    name = choose_channel(channel, site.all_channels, "known")
    entry = LogbookEntry(
        time=iso_utc(seconds),
        type="calibration",
        channel=name,
        who=who,
        why=why,
        a=a,
        b=b,
        valid_range=valid_range,
        unit=Derivation(site).units[name],
    )
    add_entry(site, entry, as_json)
    if not 0.5 <= b <= 2:
        click.echo(
            f"Warning: a slope of {b:g} is unusual; if mistyped, withdraw it with `n2ogw qal3 correct`.",
            err=True,
        )
    if seconds < time.time() - site.gateway.period_seconds:
        click.echo("Records that are sealed already stay as they are.", err=True)


@qal2.command("annual-test", examples=['n2ogw qal2 annual-test --channel n2o --why "AST report 27-031"'])
@site_option
@_channel_option
@time_option
@who_option
@why_option
@json_option
def annual_test(
    site_file: Path, channel: str, time_text: str | None, who: str, why: str, as_json: bool
) -> None:
    """Log an annual surveillance test (AST) that was passed.

    The count of weeks outside the valid calibration range starts again. A QAL2 that is already due stays due.
    """
    site = site_in_force(site_file)
    name = choose_channel(channel, site.all_channels, "known")
    when = entry_time(site, time_text)
    add_entry(site, LogbookEntry(time=when, type="annual_test", channel=name, who=who, why=why), as_json)
    if qa_state_of(read_entries(site), site).of(name).qal2_due:
        click.echo(f"A new QAL2 is still due for {name}: only a new function ends that.", err=True)
