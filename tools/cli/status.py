"""`n2ogw status` and `n2ogw watch`: fetch the gateway's state, and show it with `tools.status.screen`."""

import contextlib
import time
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import Site
from gateway.control.socket import ask
from tools.cli.help import DocumentedCommand
from tools.cli.output import exit_with_verdict, json_option, print_json
from tools.cli.site_file import SettingsInForce, settings_in_force, site_option
from tools.status.screen import Snapshot, status_lines

_PAGE_SECONDS = 5  # how long `watch` shows each page, when the channels do not fit on one


def take_snapshot(site: Site) -> Snapshot:
    """Return the running gateway's status, or a status made from the stored data if it does not answer."""
    try:
        snapshot: Snapshot = ask(site, "status")
    except InputError as error:
        from gateway.health.snapshot import stored_snapshot

        snapshot = msgspec.json.decode(msgspec.json.encode(stored_snapshot(site, str(error))))
    return snapshot


def _snapshot_with_file_problems(settings: SettingsInForce) -> Snapshot:
    """Return the status, with any problem of the site file added. The gateway does not monitor that file."""
    snapshot = take_snapshot(settings.site)
    if any(problem["key"] == "settings" for problem in snapshot["problems"]):
        return snapshot
    if settings.mistakes:
        text = f"the site file cannot be used, so the earlier settings hold: {settings.mistakes[0]}"
        snapshot["problems"].append({"key": "settings", "level": "warning", "text": text})
        snapshot["healthy"] = False
    elif settings.is_edited:
        text = "the site file has changes that are not in force; see them with `n2ogw reload --preview`"
        snapshot["problems"].append({"key": "settings", "level": "notice", "text": text})
    return snapshot


@click.command(cls=DocumentedCommand, examples=["n2ogw status", "n2ogw status --all"])
@site_option
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Show every channel and problem, even if they do not fit on one screen.",
)
@json_option
def status(site_file: Path, everything: bool, as_json: bool) -> None:
    """Show the gateway's health and live values on one screen.

    Exit status: 0 only if the gateway is running and all is well.
    """
    snapshot = _snapshot_with_file_problems(settings_in_force(site_file))
    if as_json:
        print_json(snapshot)
    else:
        click.echo("\n".join(status_lines(snapshot, everything)))
    exit_with_verdict(is_ok=snapshot["healthy"])


@click.command(cls=DocumentedCommand, examples=["n2ogw watch"])
@site_option
@json_option
def watch(site_file: Path, as_json: bool) -> None:
    """Show the status screen, and keep it up to date.

    It runs until Ctrl-C. With --json, it writes one line for each update.
    """
    from rich.live import Live
    from rich.text import Text

    settings = settings_in_force(site_file)
    pause_seconds = min(max(settings.site.gateway.sample_seconds, 0.5), 2.0)

    def refreshed() -> Snapshot:
        nonlocal settings
        with contextlib.suppress(InputError):  # an editor may be saving the file just now
            settings = settings_in_force(site_file)
        return _snapshot_with_file_problems(settings)

    with contextlib.suppress(KeyboardInterrupt):
        while as_json:
            click.echo(msgspec.json.encode(refreshed()))
            time.sleep(pause_seconds)
        with Live(screen=True, auto_refresh=False) as live:
            if not live.console.is_terminal:
                raise InputError("`watch` needs a terminal; use --json, or `n2ogw status`")
            while True:
                page = int(time.monotonic() // _PAGE_SECONDS)
                lines = status_lines(refreshed(), height=live.console.height - 1, page=page)
                lines.append(click.style("Ctrl-C ends this view.", dim=True))
                live.update(Text.from_ansi("\n".join(lines), no_wrap=True), refresh=True)
                time.sleep(pause_seconds)
