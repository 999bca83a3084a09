"""`n2ogw status` and `n2ogw watch`."""

import contextlib
import time
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.loader import load_gateway_table, load_site
from config.site import Site
from gateway.control.socket import ask
from tools.cli.output import json_option, print_json
from tools.cli.site_file import site_option
from tools.screen import Snapshot, status_lines


def _load(site_file: Path) -> Site:
    """A running gateway keeps its old settings when the file has mistakes, and can still be asked."""
    try:
        return load_site(site_file)
    except InputError as error:
        try:
            site = load_gateway_table(site_file)
            ask(site, "status")
        except InputError:
            raise error from None
        click.echo(
            f"{error}\nThe gateway runs on its earlier settings, and would not start on these.", err=True
        )
        return site


def take_snapshot(site: Site) -> Snapshot:
    try:
        snapshot: Snapshot = ask(site, "status")
    except InputError as error:
        from gateway.health.snapshot import stored_snapshot

        snapshot = msgspec.json.decode(msgspec.json.encode(stored_snapshot(site, str(error))))
    return snapshot


@click.command()
@site_option
@click.option("--all", "everything", is_flag=True, help="Show every channel and problem, however long.")
@json_option
def status(site_file: Path, everything: bool, as_json: bool) -> None:
    """Show health and live values on one screen. Exits with 0 only when all is well."""
    snapshot = take_snapshot(_load(site_file))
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

    site = _load(site_file)
    pause_seconds = min(max(site.gateway.sample_seconds, 0.5), 2.0)
    with contextlib.suppress(KeyboardInterrupt):
        while as_json:
            click.echo(msgspec.json.encode(take_snapshot(site)))
            time.sleep(pause_seconds)
        with Live(screen=True, auto_refresh=False) as live:
            if not live.console.is_terminal:
                raise InputError("`watch` needs a terminal; use --json, or `n2ogw status`")
            while True:
                lines = [*status_lines(take_snapshot(site)), click.style("Ctrl-C ends this view.", dim=True)]
                live.update(Text.from_ansi("\n".join(lines), no_wrap=True), refresh=True)
                time.sleep(pause_seconds)
