"""`n2ogw equipment`."""

from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from typing import Any, get_args

import click
from msgspec.structs import replace

from config.errors import InputError
from config.formulas import Derivation
from config.site import Site
from config.text import printable
from config.times import iso_utc, local_text, parse_time, time_zone
from gateway.validation.entries import LogbookEntry, Part
from gateway.validation.entry_text import describe_equipment
from gateway.validation.qa_state import QaState, standing_of
from gateway.validation.reminders import due_dates
from tools.cli.logbook import (
    NUMBER,
    add_entry,
    channel_option,
    entry_time,
    one_of,
    read_entries,
    refuse_wild_reference,
    time_option,
)
from tools.cli.output import json_option, print_json
from tools.cli.site_file import logged_text, site_in_force, site_option, who_option, why_option


def _identity_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        why_option,
        who_option,
        time_option,
        click.option("--expires", metavar="DATE", help="When the certificate ends."),
        click.option("--certificate", callback=logged_text, help="The certificate's number."),
        click.option("--serial", callback=logged_text, help="The serial number."),
        channel_option,
        site_option,
        click.argument("part", type=click.Choice(get_args(Part))),
    ):
        command = option(command)
    return command


@click.group(invoke_without_command=True)
@site_option
@json_option
@click.pass_context
def equipment(context: click.Context, site_file: Path, as_json: bool) -> None:
    """Show each analyser and span cell, and what falls due when."""
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    standing, zone = standing_of(read_entries(site), site), time_zone(site.gateway.timezone)
    fitted = {name: parts for name in site.all_channels if (parts := standing.of(name).equipment)}
    dates = sorted(due_dates(standing, site), key=lambda due: due.seconds)
    if as_json:
        due = [{"channel": d.channel, "kind": d.kind, "time": iso_utc(d.seconds)} for d in dates]
        print_json({"equipment": fitted, "due": due})
        return
    for name, parts in fitted.items():
        for part, entry in parts.items():
            verb = "fitted" if entry.type == "replacement" else "logged"
            click.echo(
                f"{part.title()} of {name}, {verb} {local_text(entry.seconds, zone)} (entry {entry.entry})"
            )
            click.echo(printable(f"  {describe_equipment(entry)}"))
    if not fitted:
        click.echo("No analyser or cell is logged; add one with `n2ogw equipment log`.")
    for date in dates:
        click.echo(f"Due {iso_utc(date.seconds)[:10]}: {date.what}")


@equipment.command()
@_identity_options
def log(site_file: Path, as_json: bool, **given: Any) -> None:
    """Log the analyser or cell that is fitted, or its new certificate. Charts and function go on."""
    site = site_in_force(site_file)
    entry = _entry(site, **given)
    known = standing_of(read_entries(site), site).of(entry.channel or "").equipment.get(entry.part or "")
    if known and known.serial and entry.serial not in (None, known.serial):
        raise InputError(
            f"the {entry.part} is logged as {printable(known.serial)}; for another one use `n2ogw equipment replace`, "
            f"and for a typing error first `n2ogw qal3 correct {known.entry}`"
        )
    if known:
        kept = {
            key: getattr(entry, key) or getattr(known, key) for key in ("serial", "certificate", "expires")
        }
        entry = replace(entry, **kept)
    if not entry.serial:
        raise click.UsageError("give --serial")
    add_entry(site, entry, as_json)


@equipment.command("replace")
@click.option("--reference", type=NUMBER, help="A new cell's value.")
@_identity_options
def replace_part(site_file: Path, reference: float | None, as_json: bool, **given: Any) -> None:
    """Log a replacement. The charts start again; a new analyser also ends the QAL2 function, and needs its own."""
    site = site_in_force(site_file)
    entry = replace(_entry(site, **given), type="replacement")
    name = entry.channel or ""
    if not entry.serial:
        raise click.UsageError("give the new one's --serial")
    if (reference is None) != (entry.part == "analyser"):
        raise click.UsageError("give --reference for a cell, and only for a cell")
    if reference is not None:
        validation = site.validation[one_of(name, site.validation, "validated")]
        refuse_wild_reference(site, name, reference, "--reference")
        entry = replace(entry, point="span", value=reference, setting=validation.span.reference)
    others = [] if reference is not None else _served_too(site, name, standing_of(read_entries(site), site))
    add_entry(site, entry, as_json)
    for other in others:
        add_entry(site, replace(entry, channel=other, expires=None), as_json=False, quiet=as_json)
    then = "run `n2ogw check`" if entry.part == "cell" else "run `n2ogw check`, and order a QAL2"
    click.echo(f"Now {then}.", err=True)


def _entry(
    site: Site, channel: str | None, time_text: str | None, expires: str | None, **members: Any
) -> LogbookEntry:
    name = one_of(channel, site.channel if channel or not site.validation else site.validation, "measured")
    expires = expires and iso_utc(parse_time(expires, UTC, "--expires"))
    return LogbookEntry(
        time=entry_time(site, time_text), type="equipment", channel=name, expires=expires, **members
    )


def _served_too(site: Site, name: str, standing: QaState) -> list[str]:
    """The other channels whose charts or function belong to the analyser of `name`."""
    served = set(site.channels_in_check(name) if name in site.validation else [name])
    for step in Derivation(site).steps:
        inputs = [argument[0] for argument in step.arguments if isinstance(argument, tuple)]
        if served.intersection(inputs):
            served.add(step.name)
            if step.formula == "dual_range" and len({site.channel[source].device for source in inputs}) == 1:
                served.update(inputs)
    return [
        other
        for other in site.all_channels
        if other in served - {name} and (other in site.validation or standing.of(other).calibrations)
    ]
