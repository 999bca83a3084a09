"""`n2ogw run`, and the commands that steer it: `reload`, `resend` and `clock`."""

import contextlib
from pathlib import Path
from typing import Any

import click

from buffer.data_folder import FolderLock
from buffer.store import Store
from config.changes import settings_changes
from config.errors import InputError
from config.identity import with_identities
from config.site import Site
from config.text import counted, hanging_lines
from gateway.control.socket import NotRunningError, ask
from gateway.launch import run_daemon
from gateway.recording.last_settings import last_site
from gateway.sampling.settings_check import (
    load_runnable_site,
    refuse_changes_that_need_a_restart,
    site_warnings,
)
from gateway.validation.settings_impact import losses
from tools.cli.logbook import read_entries
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    from_option,
    logged_text,
    reading_store,
    running_site,
    site_in_force,
    site_option,
    time_range_ms,
    who_option,
)


@click.command()
@site_option
def run(site_file: Path) -> None:
    """Run the gateway in the foreground. SIGTERM ends it cleanly, and SIGHUP reloads the settings."""
    run_daemon(site_file)


@click.command()
@site_option
@click.option("--preview", is_flag=True, help="Only show what would change, and what would be lost.")
@click.option("--why", "--reason", callback=logged_text, help="Kept for the verifier.")
@who_option
@json_option
def reload(site_file: Path, preview: bool, why: str | None, who: str, as_json: bool) -> None:
    """Have the gateway read its settings again. The hour goes on; bad settings leave the old in force."""
    try:
        new = load_runnable_site(site_file)
    except InputError as error:
        raise InputError(*error.lines, "The old settings stay in force.") from None
    result = _preview(new)
    if not preview:
        result |= ask(new, "reload", who=who, why=why)
    if as_json:
        print_json(result)
        return
    for label, key in (("Change:", "changes"), ("Loss:", "losses"), ("Warning:", "warnings")):
        for text in result[key]:
            click.echo("\n".join(hanging_lines(f"{label:<9}", text)))
    if preview:
        click.echo(
            "Nothing was changed; `n2ogw reload --why …` does it."
            if result["changes"]
            else "Nothing would change."
        )
    else:
        click.echo(
            "The settings are in force."
            if result["in_force"]
            else "The settings follow once the check has ended."
        )


def _preview(new: Site) -> dict[str, Any]:
    running = running_site(new)
    old = running or last_site(Path(new.gateway.data_dir))
    if old is None:
        return {"changes": [], "losses": [], "warnings": list(site_warnings(new))}
    if running:
        refuse_changes_that_need_a_restart(running, new)
    new = with_identities(new, old)
    return {
        "changes": settings_changes(old, new),
        "losses": list(losses(old, new, read_entries(new))),
        "warnings": list(site_warnings(new)),
    }


@click.command()
@site_option
@from_option
@click.option("--seq", type=click.IntRange(1, 2**53), help="Start at this record of the present journal.")
@json_option
def resend(site_file: Path, from_text: str | None, seq: int | None, as_json: bool) -> None:
    """Send records to the broker again: from a time, from a record, or else all."""
    if from_text and seq:
        raise click.UsageError("give --from or --seq, not both")
    site = site_in_force(site_file)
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
@who_option
def accept(site_file: Path, who: str) -> None:
    """Say that the system clock is right. Periods skipped over a long gap then get their records."""
    ask(site_in_force(site_file), "accept_clock", who=who)
    click.echo("The gateway now follows the system clock.")
