"""`n2ogw run`, and the commands that control the running gateway: `reload`, `resend` and `clock`."""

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
from gateway.validation.settings_impact import describe_losses
from tools.cli.help import DocumentedCommand, DocumentedGroup
from tools.cli.logbook import read_entries
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    check_logged_text,
    from_option,
    reading_store,
    running_site,
    site_in_force,
    site_option,
    time_range_ms,
    who_option,
)


@click.command(cls=DocumentedCommand, examples=["n2ogw run -c site.toml"])
@site_option
def run(site_file: Path) -> None:
    """Run the gateway in the foreground.

    It reads the instruments, stores samples and hourly records, and sends the records to the broker. Ctrl-C
    or SIGTERM stops it cleanly, and SIGHUP reloads the settings. The systemd service n2ogw runs this command.
    """
    run_daemon(site_file)


@click.command(
    cls=DocumentedCommand, examples=["n2ogw reload --preview", 'n2ogw reload --why "new flow transmitter"']
)
@site_option
@click.option("--preview", is_flag=True, help="Only show what would change, and what would be lost.")
@click.option("--why", "--reason", callback=check_logged_text, help="The reason, for the audit trail.")
@who_option
@json_option
def reload(site_file: Path, preview: bool, why: str | None, who: str, as_json: bool) -> None:
    """Make the running gateway read its site file again.

    The current hour is not interrupted. If the file has a mistake, the old settings stay in force.
    """
    try:
        new_site = load_runnable_site(site_file)
    except InputError as error:
        raise InputError(*error.lines, "The old settings stay in force.") from None
    result = _preview(new_site)
    if not preview:
        result |= ask(new_site, "reload", who=who, why=why)
    if as_json:
        print_json(result)
        return
    for label, key in (("Change:", "changes"), ("Loss:", "losses"), ("Warning:", "warnings")):
        for text in result[key]:
            click.echo("\n".join(hanging_lines(f"{label:<9}", text)))
    if preview and result["changes"]:
        click.echo("Nothing was changed; `n2ogw reload --why …` does it.")
    elif preview:
        click.echo("Nothing would change.")
    elif result["in_force"]:
        click.echo("The settings are in force.")
    else:
        click.echo("The settings will be in force when the validation check has ended.")


def _preview(new_site: Site) -> dict[str, Any]:
    """Return the changes, losses and warnings of the new settings, compared with the last ones in force."""
    running = running_site(new_site)
    old_site = running or last_site(Path(new_site.gateway.data_dir))
    if old_site is None:
        return {"changes": [], "losses": [], "warnings": list(site_warnings(new_site))}
    if running:
        refuse_changes_that_need_a_restart(running, new_site)
    new_site = with_identities(new_site, old_site)
    return {
        "changes": settings_changes(old_site, new_site),
        "losses": list(describe_losses(old_site, new_site, read_entries(new_site))),
        "warnings": list(site_warnings(new_site)),
    }


@click.command(cls=DocumentedCommand, examples=["n2ogw resend --from yesterday", "n2ogw resend --seq 15"])
@site_option
@from_option
@click.option(
    "--seq",
    type=click.IntRange(1, 2**53),
    help="Start at the record with this sequence number, in the current journal.",
)
@json_option
def resend(site_file: Path, from_text: str | None, seq: int | None, as_json: bool) -> None:
    """Send stored records to the broker again.

    It starts at --from or at --seq. Without either, it sends all records. If the gateway is not running, they
    are sent when it starts.
    """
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
        count = store.last_position() - first.position + 1
        path = store.path
    try:
        ask(site, "resend", position=first.position)
        when = "now"
    except NotRunningError:
        # Move the stored send position back, so that the gateway sends from there when it starts.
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


@click.group(cls=DocumentedGroup, examples=["n2ogw clock accept"])
def clock() -> None:
    """Confirm the system time after a clock alarm.

    The gateway does not follow a large step of the system clock at once, because the new time may be wrong.
    """


@clock.command(examples=["n2ogw clock accept"])
@site_option
@who_option
def accept(site_file: Path, who: str) -> None:
    """Confirm that the system clock is right, so that the gateway follows it.

    If the gateway has skipped a long gap, the periods in that gap then get their empty records.
    """
    ask(site_in_force(site_file), "accept_clock", who=who)
    click.echo("The gateway now follows the system clock.")
