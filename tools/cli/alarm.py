"""`n2ogw alarm`."""

import time
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path
from typing import Any

import click

from config.errors import InputError
from config.site import Site
from config.text import hanging_lines
from config.times import duration_seconds, local_text, parse_time, time_zone
from gateway.control.socket import ask
from tools.cli.output import json_option, print_json
from tools.cli.site_file import logged_text, site_in_force, site_option, who_option, why_option
from tools.status.screen import known_words, problem_lines

_LONGEST_SHELF_DAYS = 90
_key_argument = click.argument("key", required=False)


@click.group(invoke_without_command=True)
@site_option
@click.option(
    "--keys", "list_keys", is_flag=True, help="List every key that can be shelved before planned work."
)
@json_option
@click.pass_context
def alarm(context: click.Context, site_file: Path, as_json: bool, list_keys: bool = False) -> None:
    """List the alarms with their keys. Exits with 1 while one is neither acknowledged nor shelved.

    Either takes an alarm off the LEDs and the relay, so that the next one shows. Samples and flags stay as they are.
    """
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    state, zone = ask(site, "alarms"), time_zone(site.gateway.timezone)
    present = state["alarms"]
    suppressed = state.get("suppressed", [])
    shown = {problem["key"] for problem in present + suppressed}
    notices = [_suppressed_words(problem, zone) for problem in suppressed]
    notices += [
        f"{key} is not present, and {known_words(known, zone)}"
        for key, known in state["known"].items()
        if key not in shown
    ]
    absent = [{"level": "notice", "text": text} for text in notices]
    if as_json:
        print_json(state)
    elif list_keys:
        click.echo("\n".join(_key_lines(state.get("keys", ()))))
        return
    else:
        click.echo("\n".join(problem_lines(present + absent, zone)) or "There is no alarm.")
    context.exit(1 if any("known" not in problem for problem in present) else 0)


@alarm.command()
@_key_argument
@site_option
@who_option
@why_option
def acknowledge(key: str | None, site_file: Path, who: str, why: str) -> None:
    """Say that the alarm KEY is known. That holds until it clears, gets worse or has a new cause."""
    site = site_in_force(site_file)
    key = key or _only_alarm(site)
    ask(site, "know_alarm", key=key, who=who, why=why, until_seconds=None)
    click.echo(f"{key} is acknowledged. LEDs and relay now show the next fault.")


@alarm.command()
@_key_argument
@site_option
@click.option("--for", "duration", metavar="DURATION", help="Such as 8h or 3d.")
@click.option("--until", "until_text", metavar="TIME", help='Such as "tomorrow 08:00".')
@who_option
@why_option
def shelve(
    key: str | None, site_file: Path, duration: str | None, until_text: str | None, who: str, why: str
) -> None:
    """Keep the alarm KEY off the LEDs and the relay for a stated time, even if it comes and goes.

    It need not be present yet: shelve it before planned work. `n2ogw alarm --keys` lists the keys.
    """
    if (duration is None) == (until_text is None):
        raise click.UsageError("give --for or --until")
    site, now = site_in_force(site_file), time.time()
    zone = time_zone(site.gateway.timezone)
    seconds = (
        duration_seconds(duration or "")
        if until_text is None
        else parse_time(until_text, zone, "--until") - now
    )
    if seconds is None or not 0 < seconds <= _LONGEST_SHELF_DAYS * 86_400:
        raise InputError(
            f"{'--until' if duration is None else '--for'}: an alarm is shelved for up to {_LONGEST_SHELF_DAYS} days "
            "from now; write --for 8h, or --until tomorrow"
        )
    key = key or _only_alarm(site)
    ask(site, "know_alarm", key=key, who=who, why=why, until_seconds=now + seconds)
    click.echo(f"{key} is shelved until {local_text(now + seconds, zone)}.")


@alarm.command()
@click.argument("key")
@site_option
@who_option
@click.option("--why", "--reason", default="restored by hand", callback=logged_text)
def restore(key: str, site_file: Path, who: str, why: str) -> None:
    """Take back the acknowledgement or the shelving of KEY."""
    ask(site_in_force(site_file), "restore_alarm", key=key, who=who, why=why)
    click.echo(f"{key} shows on the LEDs and the relay again.")


def _suppressed_words(problem: dict[str, Any], zone: tzinfo) -> str:
    words = f"{problem['key']} is suppressed while the plant is down: {problem['text']}"
    if known := problem.get("known"):
        words += f". It is also {known_words(known, zone)}"
    return words


def _key_lines(keys: Iterable[str]) -> Iterator[str]:
    """Areas with the same names share their lines, so that the list fits a screen."""
    names: dict[str, list[str]] = {}
    for key in keys:
        area, dot, name = key.rpartition(".")
        names.setdefault(area + dot, []).append(name)
    areas: dict[str, list[str]] = {}
    for area, listed in names.items():
        areas.setdefault(", ".join(listed), []).append(area)
    for shared, alike in areas.items():
        if len(alike) == 1:
            yield from hanging_lines("", ", ".join(alike[0] + name for name in names[alike[0]]))
        else:
            yield from hanging_lines("", ", ".join(f"{area}NAME" for area in alike))
            yield from hanging_lines("  NAME: ", shared)


def _only_alarm(site: Site) -> str:
    keys = [problem["key"] for problem in ask(site, "alarms")["alarms"] if "known" not in problem]
    if len(keys) != 1:
        raise InputError(
            f"say which alarm: {', '.join(keys)}" if keys else "there is no new alarm; see `n2ogw alarm`"
        )
    return str(keys[0])
