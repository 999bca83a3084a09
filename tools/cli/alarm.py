"""`n2ogw alarm`: list the running gateway's alarms, and acknowledge, shelve or restore one of them.

In the gateway's replies, an alarm that is acknowledged or shelved has a member named "known".
"""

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
from tools.cli.help import DocumentedGroup
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import check_logged_text, site_in_force, site_option, who_option, why_option
from tools.status.screen import describe_handling, problem_lines

_MAX_SHELVE_DAYS = 90
_key_argument = click.argument("key", required=False)


@click.group(invoke_without_command=True, cls=DocumentedGroup, examples=["n2ogw alarm", "n2ogw alarm --keys"])
@site_option
@click.option(
    "--keys", "list_keys", is_flag=True, help="List every key that can be shelved before planned work."
)
@json_option
@click.pass_context
def alarm(context: click.Context, site_file: Path, as_json: bool, list_keys: bool = False) -> None:
    """List, acknowledge or shelve the gateway's alarms.

    Without a subcommand, it lists each alarm with its key. Acknowledging or shelving takes an alarm off the
    LEDs and the alarm relay, so that the next alarm can be seen. Samples and flags do not change.

    Exit status: 1 while an alarm is neither acknowledged nor shelved.
    """
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    state = ask(site, "alarms")
    zone = time_zone(site.gateway.timezone)
    active = state["alarms"]
    notices = [{"level": "notice", "text": text} for text in _notice_texts(state, zone)]
    if as_json:
        print_json(state)
    elif list_keys:
        click.echo("\n".join(_key_lines(state.get("keys", ()))))
        return
    else:
        click.echo("\n".join(problem_lines(active + notices, zone)) or "There is no alarm.")
    exit_with_verdict(is_ok=all("known" in problem for problem in active))


@alarm.command(examples=['n2ogw alarm acknowledge qal3.n2o --why "new cell ordered"'])
@_key_argument
@site_option
@who_option
@why_option
def acknowledge(key: str | None, site_file: Path, who: str, why: str) -> None:
    """Acknowledge an alarm, and take it off the LEDs and the relay.

    KEY is the alarm's key, as `n2ogw alarm` lists it. Leave it out if there is only one new alarm. The
    acknowledgement lasts until the alarm clears, gets worse or has a new cause.
    """
    site = site_in_force(site_file)
    key = key or _only_alarm(site)
    ask(site, "know_alarm", key=key, who=who, why=why, until_seconds=None)
    click.echo(f"{key} is acknowledged. LEDs and relay now show the next fault.")


@alarm.command(
    examples=[
        'n2ogw alarm shelve device.dcs --for 8h --why "rewiring"',
        'n2ogw alarm shelve device.dcs --until "tomorrow 08:00" --why "DCS upgrade"',
    ]
)
@_key_argument
@site_option
@click.option("--for", "duration", metavar="DURATION", help="How long to shelve the alarm, such as 8h or 3d.")
@click.option(
    "--until", "until_text", metavar="TIME", help='When the shelving ends, such as "tomorrow 08:00".'
)
@who_option
@why_option
def shelve(
    key: str | None, site_file: Path, duration: str | None, until_text: str | None, who: str, why: str
) -> None:
    """Keep an alarm off the LEDs and the relay for up to 90 days.

    The alarm stays shelved even if it clears and returns. It need not be active yet, so you can shelve it
    before planned work. KEY is one of the keys that `n2ogw alarm --keys` lists. Leave it out if there is only
    one new alarm.
    """
    if (duration is None) == (until_text is None):
        raise click.UsageError("give --for or --until")
    site = site_in_force(site_file)
    now = time.time()
    zone = time_zone(site.gateway.timezone)
    if until_text is None:
        option, seconds = "--for", duration_seconds(duration or "")
    else:
        option, seconds = "--until", parse_time(until_text, zone, "--until") - now
    if seconds is None or not 0 < seconds <= _MAX_SHELVE_DAYS * 86_400:
        raise InputError(
            f"{option}: an alarm is shelved for up to {_MAX_SHELVE_DAYS} days "
            "from now; write --for 8h, or --until tomorrow"
        )
    key = key or _only_alarm(site)
    ask(site, "know_alarm", key=key, who=who, why=why, until_seconds=now + seconds)
    click.echo(f"{key} is shelved until {local_text(now + seconds, zone)}.")


@alarm.command(examples=["n2ogw alarm restore device.dcs"])
@click.argument("key")
@site_option
@who_option
@click.option(
    "--why",
    "--reason",
    default="restored by hand",
    callback=check_logged_text,
    help="The reason, for the audit trail. [default: restored by hand]",
)
def restore(key: str, site_file: Path, who: str, why: str) -> None:
    """Put an acknowledged or shelved alarm back on the LEDs and the relay.

    KEY is the alarm's key, as `n2ogw alarm` lists it.
    """
    ask(site_in_force(site_file), "restore_alarm", key=key, who=who, why=why)
    click.echo(f"{key} shows on the LEDs and the relay again.")


def _notice_texts(state: dict[str, Any], zone: tzinfo) -> list[str]:
    """Describe the alarms that are suppressed, and those that are acknowledged or shelved but not active."""
    suppressed = state.get("suppressed", [])
    listed_keys = {problem["key"] for problem in state["alarms"] + suppressed}
    texts = [_suppressed_text(problem, zone) for problem in suppressed]
    for key, handling in state["known"].items():
        if key not in listed_keys:
            texts.append(f"{key} is not present, and {describe_handling(handling, zone)}")
    return texts


def _suppressed_text(problem: dict[str, Any], zone: tzinfo) -> str:
    text = f"{problem['key']} is suppressed while the plant is down: {problem['text']}"
    if handling := problem.get("known"):
        text += f". It is also {describe_handling(handling, zone)}"
    return text


def _key_lines(keys: Iterable[str]) -> Iterator[str]:
    """Yield the lines that list alarm keys, which have the form AREA.NAME.

    Areas that have the same names are listed together, so that the list fits on one screen.
    """
    names_by_area: dict[str, list[str]] = {}
    for key in keys:
        area, dot, name = key.rpartition(".")
        names_by_area.setdefault(area + dot, []).append(name)
    areas_by_names: dict[str, list[str]] = {}
    for area, names in names_by_area.items():
        areas_by_names.setdefault(", ".join(names), []).append(area)
    for joined_names, areas in areas_by_names.items():
        if len(areas) == 1:
            yield from hanging_lines("", ", ".join(areas[0] + name for name in names_by_area[areas[0]]))
        else:
            yield from hanging_lines("", ", ".join(f"{area}NAME" for area in areas))
            yield from hanging_lines("  NAME: ", joined_names)


def _only_alarm(site: Site) -> str:
    """Return the key of the one alarm that is neither acknowledged nor shelved, or raise InputError."""
    keys = [problem["key"] for problem in ask(site, "alarms")["alarms"] if "known" not in problem]
    if not keys:
        raise InputError("there is no new alarm; see `n2ogw alarm`")
    if len(keys) > 1:
        raise InputError(f"say which alarm: {', '.join(keys)}")
    return str(keys[0])
