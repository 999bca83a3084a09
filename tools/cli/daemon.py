"""`n2ogw run`, and the commands that steer it: `reload`, `resend` and `clock`."""

import contextlib
import importlib.util
import logging
import os
import sys
from pathlib import Path
from types import ModuleType

import click

from buffer.files import FolderLock
from buffer.store import Store
from config.errors import InputError
from config.loader import load_site
from config.words import counted
from gateway.control.socket import NotRunningError, ask
from tools.cli.output import json_option, print_json
from tools.cli.site_file import from_option, reading_store, site_option, time_range_ms


def _import_paho_without_proxies() -> None:
    """paho imports urllib.request, and with it http and email (1.5 MiB), but uses it only beside PySocks."""
    if "urllib.request" not in sys.modules and importlib.util.find_spec("socks") is None:
        sys.modules["urllib.request"] = ModuleType("urllib.request")
        try:
            importlib.import_module("paho.mqtt.client")
        finally:
            del sys.modules["urllib.request"]


@click.command()
@site_option
def run(site_file: Path) -> None:
    """Run the gateway in the foreground. SIGTERM ends it cleanly, and SIGHUP reloads the settings."""
    _import_paho_without_proxies()
    from gateway.daemon import Daemon

    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # systemd adds its own
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    Daemon(site_file).run()


@click.command()
@site_option
@json_option
def reload(site_file: Path, as_json: bool) -> None:
    """Have the gateway read its settings again. The hour goes on; bad settings leave the old in force."""
    try:
        site = load_site(site_file)
    except InputError as error:
        raise InputError(*error.lines, "The old settings stay in force.") from None
    result = ask(site, "reload")
    if as_json:
        print_json(result)
        return
    for warning in result["warnings"]:
        click.echo(f"Warning: {warning}")
    click.echo(
        "The settings are in force."
        if result["in_force"]
        else "The settings follow once the check has ended."
    )


@click.command()
@site_option
@from_option
@click.option("--seq", type=click.IntRange(1, 2**53), help="Start at this record of the present journal.")
@json_option
def resend(site_file: Path, from_text: str | None, seq: int | None, as_json: bool) -> None:
    """Send records to the broker again: from a time, from a record, or else all."""
    if from_text and seq:
        raise click.UsageError("give --from or --seq, not both")
    site = load_site(site_file)
    with reading_store(site) as store:
        if seq:
            first = store.row(store.journals()[-1].id, seq)
        else:
            first = next(store.stream(*time_range_ms(site, from_text, None)), None)
        if first is None:
            raise InputError("no record is that recent; `n2ogw hours` lists them")
        count, path = store.last_position() - first.position + 1, store.path
    try:
        ask(site, "resend", position=first.position)
        when = "now"
    except NotRunningError:
        with (
            contextlib.closing(FolderLock(path.parent)),
            contextlib.closing(Store(path, writable=True)) as store,
            store.transaction(),
        ):
            store.set_state("sent", min(store.state("sent", 0), first.position - 1))
        when = "when the gateway starts"
    if as_json:
        print_json({"from_seq": first.seq, "records": count})
    else:
        click.echo(f"{counted(count, 'record')}, from {first.seq} on, will be sent {when}.")


@click.group()
def clock() -> None:
    """The gateway's time."""


@clock.command()
@site_option
def accept(site_file: Path) -> None:
    """Say that the system clock is right. Periods skipped over a long gap then get their records."""
    ask(load_site(site_file), "accept_clock")
    click.echo("The gateway now follows the system clock.")
