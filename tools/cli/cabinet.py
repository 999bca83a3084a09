"""`n2ogw check`, `n2ogw maintenance`, `n2ogw shutdown` and `n2ogw leds`."""

import time
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import Site
from config.text import printable
from config.times import parse_time, time_zone
from drivers.leds import LAMP_TEST_SECONDS
from gateway.control.socket import ask
from gateway.health.problems import LEGEND
from gateway.validation.entries import LogbookEntry
from tools.cli.logbook import one_of, report_check
from tools.cli.output import json_option, print_json
from tools.cli.site_file import logged_text, site_in_force, site_option, who_option, why_option

_RHYTHMS = {
    "off": "dark",
    "on": "steady",
    "pulse": "one blip in 2 s",
    "double": "two blips in 2 s",
    "slow": "1 s on, 1 s off",
    "fast": "4 flashes a second",
}


@click.command()
@site_option
@click.option("--channel", help="[default: every channel that the gateway can check]")
@who_option
@json_option
def check(site_file: Path, channel: str | None, who: str, as_json: bool) -> None:
    """Have the running gateway do a validation check now, and wait for the result.

    Exits with 1 if the check failed, a chart is out of control, or the cell did not come out.
    """
    site = site_in_force(site_file)
    switchable = [name for name, validation in site.validation.items() if validation.zero.ways]
    names = (
        switchable if len(switchable) > 1 and not channel else [one_of(channel, site.validation, "validated")]
    )
    entries, passed = [], True
    for name in names:
        entry, valve_fault = _run_check(site, name, who)
        entries.append(entry)
        fault = valve_fault and f"The cell cannot be confirmed out: {valve_fault}"
        passed &= report_check(entry, as_json, fault)
        if fault and as_json:
            click.echo(fault, err=True)
    if as_json:
        print_json(entries[0] if len(entries) == 1 else entries)
    raise click.exceptions.Exit(0 if passed else 1)


def _run_check(site: Site, name: str, who: str) -> tuple[LogbookEntry, str | None]:
    last_entry, shown = ask(site, "check", channel=name, who=who), None
    while True:
        progress = ask(site, "check_progress", channel=name)
        if progress["entry"] and progress["entry"]["entry"] > last_entry:
            return msgspec.convert(progress["entry"], LogbookEntry), progress["valve_fault"]
        if progress.get("is_pending") is False:
            raise InputError(
                f"the gateway restarted before the check of {name} began; run `n2ogw check` again"
            )
        if progress["step"] and progress["step"] != shown:
            shown = progress["step"]
            click.echo(f"{name}: {shown} …", err=True)
        time.sleep(min(site.gateway.sample_seconds / 2, 1.0))


@click.group()
def maintenance() -> None:
    """Mark samples as taken during maintenance. They are kept, but enter no mean."""


@maintenance.command()
@site_option
@why_option
@who_option
@click.option("--channel", "channels", multiple=True, help="[default: those in the settings, else all]")
def on(site_file: Path, why: str, who: str, channels: tuple[str, ...]) -> None:
    """Begin maintenance, or add channels to it. It lasts through restarts."""
    state = ask(site_in_force(site_file), "maintenance", on=True, who=who, why=why, channels=channels)
    marked = ", ".join(state["channels"]) or "all channels"
    click.echo(f"Maintenance is on for {marked}. End it with `n2ogw maintenance off`.")


@maintenance.command()
@site_option
@click.option("--why", "--reason", default="finished", callback=logged_text)
@who_option
@click.option("--channel", "channels", multiple=True, help="[default: all]")
def off(site_file: Path, why: str, who: str, channels: tuple[str, ...] = ()) -> None:
    """End maintenance."""
    state = ask(site_in_force(site_file), "maintenance", on=False, who=who, why=why, channels=channels)
    if state is None:
        click.echo("Maintenance is off.")
    elif channels:
        marked = ", ".join(state["channels"]) or "all channels"
        click.echo(printable(f"Maintenance is still on for {marked} ({state['who']}: {state['why']})."))
    else:
        click.echo("The key switch still holds maintenance on.")


@click.group()
def shutdown() -> None:
    """Declare a plant shutdown: silent instruments raise no alarm, and the time does not count as operating."""


@shutdown.command("on")
@site_option
@why_option
@who_option
@click.option("--until", "until_text", metavar="TIME", help="Its latest end, such as 2026-03-15 or +14d.")
def declare(site_file: Path, why: str, who: str, until_text: str | None) -> None:
    """Declare it. It lasts through restarts, and ends by itself when an instrument shows the plant running."""
    site = site_in_force(site_file)
    until_seconds = (
        parse_time(until_text, time_zone(site.gateway.timezone), "--until") if until_text else None
    )
    if until_seconds is not None and until_seconds <= time.time():
        raise InputError(f"--until: {until_text} has passed; check the date")
    ask(site, "shutdown", on=True, who=who, why=why, until_seconds=until_seconds)
    click.echo("The shutdown is declared. Switch the instruments on before the plant starts.")


@shutdown.command("off")
@site_option
@click.option("--why", "--reason", default="finished", callback=logged_text)
@who_option
def end(site_file: Path, why: str, who: str) -> None:
    """End it."""
    ask(site_in_force(site_file), "shutdown", on=False, who=who, why=why)
    click.echo("The shutdown has ended.")


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def leds(context: click.Context, as_json: bool) -> None:
    """Print the legend for the cabinet door, or test the lamps."""
    if context.invoked_subcommand:
        return
    if as_json:
        print_json(
            {
                lamp: {p.name.lower(): text for p, text in meanings.items()}
                for lamp, meanings in LEGEND.items()
            }
        )
        return
    click.echo("N2O GATEWAY: WHAT THE LAMPS SAY")
    for lamp, meanings in LEGEND.items():
        click.echo(f"\n{lamp.upper()}")
        for pattern, text in meanings.items():
            click.echo(f"  {pattern.value[:12]}  {_RHYTHMS[pattern.name.lower()]:<18}  {text}")
    click.echo(
        "\nALARM RELAY: drops on a failure, and when sampling stops.\nFor the cause and what to do: n2ogw status"
    )


@leds.command()
@site_option
def test(site_file: Path) -> None:
    """Light all lamps."""
    site = site_in_force(site_file)
    if site.leds is None:
        raise InputError(f"{site_file}: has no [leds]; add their pins")
    ask(site, "lamp_test")
    click.echo(f"All lamps are lit for {LAMP_TEST_SECONDS:g} s.")
