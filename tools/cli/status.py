"""`n2ogw status` and `n2ogw watch`."""

import contextlib
import time
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import Site
from gateway.control.socket import ask
from tools.cli.output import json_option, print_json
from tools.cli.site_file import SettingsInForce, settings_in_force, site_option
from tools.status.screen import Snapshot, status_lines

_PAGE_SECONDS = 5


def take_snapshot(site: Site) -> Snapshot:
    try:
        snapshot: Snapshot = ask(site, "status")
    except InputError as error:
        from gateway.health.snapshot import stored_snapshot

        snapshot = msgspec.json.decode(msgspec.json.encode(stored_snapshot(site, str(error))))
    return snapshot


def _snapshot_with_file(settings: SettingsInForce) -> Snapshot:
    """The daemon does not watch its site file, so what is wrong with that is added here."""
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


@click.command()
@site_option
@click.option("--all", "everything", is_flag=True, help="Show every channel and problem, however long.")
@json_option
def status(site_file: Path, everything: bool, as_json: bool) -> None:
    """Show health and live values on one screen. Exits with 0 only when all is well."""
    snapshot = _snapshot_with_file(settings_in_force(site_file))
    if as_json:
        print_json(snapshot)
    else:
        click.echo("\n".join(status_lines(snapshot, everything)))
    raise click.exceptions.Exit(0 if snapshot["healthy"] else 1)


@click.command()
@site_option
@json_option
def watch(site_file: Path, as_json: bool) -> None:
    """Keep the status screen live, until Ctrl-C. With --json, write a line for each refresh."""
    from rich.live import Live
    from rich.text import Text

    settings = settings_in_force(site_file)
    pause_seconds = min(max(settings.site.gateway.sample_seconds, 0.5), 2.0)

    def refreshed() -> Snapshot:
        nonlocal settings
        with contextlib.suppress(InputError):  # an editor may be saving the file just now
            settings = settings_in_force(site_file)
        return _snapshot_with_file(settings)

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
