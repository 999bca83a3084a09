"""The commands for work at the analyser cabinet: `n2ogw check`, `maintenance`, `shutdown` and `leds`.

Apart from printing the LED legend, they act on the running gateway through its control socket.
"""

import time
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import Site
from config.text import printable
from config.times import parse_time, time_zone
from drivers.leds import LED_TEST_SECONDS
from gateway.control.socket import ask
from gateway.health.problems import LEGEND
from gateway.validation.entries import LogbookEntry
from tools.cli.help import DocumentedCommand, DocumentedGroup
from tools.cli.logbook import choose_channel, report_check
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import check_logged_text, site_in_force, site_option, who_option, why_option

_PATTERN_DESCRIPTIONS = {
    "off": "dark",
    "on": "steady",
    "pulse": "one short flash every 2 s",
    "double": "two short flashes every 2 s",
    "slow": "1 s on, 1 s off",
    "fast": "4 flashes a second",
}
_why_ended_option = click.option(
    "--why",
    "--reason",
    default="finished",
    callback=check_logged_text,
    help="The reason, for the audit trail. [default: finished]",
)


@click.command(cls=DocumentedCommand, examples=["n2ogw check", 'n2ogw check --channel n2o --who "day shift"'])
@site_option
@click.option("--channel", help="The channel to check. [default: every channel that the gateway can check]")
@who_option
@json_option
def check(site_file: Path, channel: str | None, who: str, as_json: bool) -> None:
    """Run a zero and span check now, and wait for the result.

    The running gateway carries out this validation check, and adds the result to the logbook and the QAL3
    control charts.

    Exit status: 1 if the check failed, a control chart is out of control, or the gateway cannot confirm that
    the span cell is switched out again.
    """
    site = site_in_force(site_file)
    # By default, check every channel whose zero the gateway can switch in.
    names = [name for name, validation in site.validation.items() if validation.zero.output_count]
    if channel or len(names) <= 1:
        names = [choose_channel(channel, site.validation, "validated")]
    entries = []
    passed = True
    for name in names:
        entry, valve_fault = _run_check(site, name, who)
        entries.append(entry)
        fault = f"The cell cannot be confirmed out: {valve_fault}" if valve_fault else None
        passed &= report_check(entry, as_json, fault)
        if fault and as_json:
            click.echo(fault, err=True)
    if as_json:
        result = entries[0] if len(entries) == 1 else entries
        print_json(result)
    exit_with_verdict(is_ok=passed)


def _run_check(site: Site, name: str, who: str) -> tuple[LogbookEntry, str | None]:
    """Start a check, and print its steps until it ends. Return its logbook entry, and any valve fault."""
    last_entry_number = ask(site, "check", channel=name, who=who)
    printed_step = None
    while True:
        progress = ask(site, "check_progress", channel=name)
        if progress["entry"] and progress["entry"]["entry"] > last_entry_number:
            return msgspec.convert(progress["entry"], LogbookEntry), progress["valve_fault"]
        if progress.get("is_pending") is False:
            raise InputError(
                f"the gateway restarted before the check of {name} began; run `n2ogw check` again"
            )
        if progress["step"] and progress["step"] != printed_step:
            printed_step = progress["step"]
            click.echo(f"{name}: {printed_step} …", err=True)
        time.sleep(min(site.gateway.sample_seconds / 2, 1.0))


@click.group(
    cls=DocumentedGroup,
    examples=['n2ogw maintenance on --why "changing the sample filter"', "n2ogw maintenance off"],
)
def maintenance() -> None:
    """Mark samples as taken during maintenance.

    These samples are stored, but are excluded from every mean.
    """


@maintenance.command(
    examples=[
        'n2ogw maintenance on --why "changing the sample filter"',
        'n2ogw maintenance on --channel stack_flow --why "cleaning the pitot tube"',
    ]
)
@site_option
@why_option
@who_option
@click.option(
    "--channel",
    "channels",
    multiple=True,
    help="A channel under maintenance. May be repeated. [default: those that the settings name, else all]",
)
def on(site_file: Path, why: str, who: str, channels: tuple[str, ...]) -> None:
    """Start maintenance, or add channels to it.

    Maintenance stays on when the gateway restarts. End it with `n2ogw maintenance off`.
    """
    state = ask(site_in_force(site_file), "maintenance", on=True, who=who, why=why, channels=channels)
    marked = ", ".join(state["channels"]) or "all channels"
    click.echo(f"Maintenance is on for {marked}. End it with `n2ogw maintenance off`.")


@maintenance.command(examples=["n2ogw maintenance off", "n2ogw maintenance off --channel stack_flow"])
@site_option
@_why_ended_option
@who_option
@click.option(
    "--channel",
    "channels",
    multiple=True,
    help="End maintenance only for this channel. May be repeated. [default: all]",
)
def off(site_file: Path, why: str, who: str, channels: tuple[str, ...] = ()) -> None:
    """End maintenance, for all channels or for some.

    This does not override the cabinet's key switch.
    """
    state = ask(site_in_force(site_file), "maintenance", on=False, who=who, why=why, channels=channels)
    if state is None:
        click.echo("Maintenance is off.")
    elif channels:
        marked = ", ".join(state["channels"]) or "all channels"
        click.echo(printable(f"Maintenance is still on for {marked} ({state['who']}: {state['why']})."))
    else:
        click.echo("The key switch still holds maintenance on.")


@click.group(cls=DocumentedGroup, examples=['n2ogw shutdown on --why "gauze change"', "n2ogw shutdown off"])
def shutdown() -> None:
    """Declare a plant shutdown, or end it.

    During a declared shutdown, instruments that do not answer raise no alarm, and the time does not count as
    operating time.
    """


@shutdown.command("on", examples=['n2ogw shutdown on --why "gauze change" --until +14d'])
@site_option
@why_option
@who_option
@click.option(
    "--until",
    "until_text",
    metavar="TIME",
    help="When the shutdown ends at the latest, such as 2026-03-15 or +14d.",
)
def declare(site_file: Path, why: str, who: str, until_text: str | None) -> None:
    """Declare that the plant is shut down.

    The shutdown stays declared when the gateway restarts. It ends automatically when an instrument shows that
    the plant is running.
    """
    site = site_in_force(site_file)
    until_seconds = None
    if until_text:
        until_seconds = parse_time(until_text, time_zone(site.gateway.timezone), "--until")
        if until_seconds <= time.time():
            raise InputError(f"--until: {until_text} has passed; check the date")
    ask(site, "shutdown", on=True, who=who, why=why, until_seconds=until_seconds)
    click.echo("The shutdown is declared. Switch the instruments on before the plant starts.")


@shutdown.command("off", examples=['n2ogw shutdown off --why "plant starts tonight"'])
@site_option
@_why_ended_option
@who_option
def end(site_file: Path, why: str, who: str) -> None:
    """End the declared shutdown."""
    ask(site_in_force(site_file), "shutdown", on=False, who=who, why=why)
    click.echo("The shutdown has ended.")


@click.group(invoke_without_command=True, cls=DocumentedGroup, examples=["n2ogw leds", "n2ogw leds test"])
@json_option
@click.pass_context
def leds(context: click.Context, as_json: bool) -> None:
    """Show what the LEDs mean, or test them.

    Without a subcommand, it prints a legend for the cabinet door.
    """
    if context.invoked_subcommand:
        return
    if as_json:
        print_json(
            {
                led: {pattern.name.lower(): text for pattern, text in meanings.items()}
                for led, meanings in LEGEND.items()
            }
        )
        return
    click.echo("N2O GATEWAY: WHAT THE LEDS MEAN")
    for led, meanings in LEGEND.items():
        click.echo(f"\n{led.upper()}")
        for pattern, text in meanings.items():
            click.echo(f"  {pattern.value[:12]}  {_PATTERN_DESCRIPTIONS[pattern.name.lower()]:<18}  {text}")
    click.echo(
        "\nALARM RELAY: drops on a failure, and when sampling stops.\n"
        "For the cause and what to do: n2ogw status"
    )


@leds.command(examples=["n2ogw leds test"])
@site_option
def test(site_file: Path) -> None:
    """Light all LEDs for a few seconds, to see that they work."""
    site = site_in_force(site_file)
    if site.leds is None:
        raise InputError(f"{site_file}: has no [leds]; add their pins")
    ask(site, "lamp_test")
    click.echo(f"All LEDs are lit for {LED_TEST_SECONDS:g} s.")
