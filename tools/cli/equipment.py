"""`n2ogw equipment`: record which analyser and span cell are fitted, and list all quality records."""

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
from gateway.validation.entries import LogbookEntry, Part, awaiting_sign_off
from gateway.validation.entry_text import describe_equipment
from gateway.validation.qa_state import QaState, qa_state_of
from gateway.validation.reminders import due_date_text, due_dates
from tools.cli import quality_records
from tools.cli.help import DocumentedGroup
from tools.cli.logbook import (
    NUMBER,
    add_entry,
    channel_option,
    choose_channel,
    entry_time,
    read_entries,
    refuse_implausible_reference,
    time_option,
)
from tools.cli.output import json_option, print_json
from tools.cli.site_file import check_logged_text, site_in_force, site_option, who_option, why_option


def _identity_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the argument and options that `log` and `replace` share."""
    for option in (
        json_option,
        why_option,
        who_option,
        time_option,
        click.option("--expires", metavar="DATE", help="The date on which the certificate expires."),
        click.option("--certificate", callback=check_logged_text, help="The certificate's number."),
        click.option("--serial", callback=check_logged_text, help="The serial number."),
        channel_option,
        site_option,
        click.argument("part", type=click.Choice(get_args(Part))),
    ):
        command = option(command)
    return command


@click.group(
    invoke_without_command=True,
    cls=DocumentedGroup,
    examples=[
        "n2ogw equipment",
        "n2ogw equipment inspect daily",
        'n2ogw equipment log analyser --serial A-1041 --why "commissioning"',
    ],
)
@site_option
@json_option
@click.pass_context
def equipment(context: click.Context, site_file: Path, as_json: bool) -> None:
    """Show or log equipment, calibrations and inspections.

    Without a subcommand, it lists the analyser and span cell, each meter's latest calibration, the latest
    inspections, the entries that wait for a sign-off, and what falls due.
    """
    if context.invoked_subcommand:
        return
    site = site_in_force(site_file)
    entries = read_entries(site)
    qa_state = qa_state_of(entries, site)
    waiting = awaiting_sign_off(entries)
    zone = time_zone(site.gateway.timezone)
    fitted = {name: qa_state.of(name).equipment for name in site.all_channels if qa_state.of(name).equipment}
    reminders = sorted(due_dates(qa_state, site), key=lambda reminder: reminder.seconds)
    if as_json:
        due = [
            {"channel": reminder.channel, "kind": reminder.kind, "time": iso_utc(reminder.seconds)}
            for reminder in reminders
        ]
        records = {"calibrations": qa_state.calibrated, "inspections": qa_state.inspected}
        print_json({"equipment": fitted, "due": due, **records, "awaiting_sign_off": waiting})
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
    for line in quality_records.quality_record_lines(site, qa_state, waiting):
        click.echo(line)
    for reminder in reminders:
        when = due_date_text(reminder, site) if reminder.seconds else "now (never logged)"
        click.echo(f"Due {when}: {reminder.what}")


for quality_command in quality_records.COMMANDS:
    equipment.add_command(quality_command)


@equipment.command(
    examples=[
        "n2ogw equipment log analyser --serial A-1041 --certificate QAL1-77 --expires 2029-05-31 "
        '--why "commissioning"'
    ]
)
@_identity_options
def log(site_file: Path, as_json: bool, **entry_options: Any) -> None:
    """Log the analyser or span cell that is fitted, or its new certificate.

    The control charts and the QAL2 calibration function continue. For a different analyser or cell, use
    `n2ogw equipment replace`.
    """
    site = site_in_force(site_file)
    entry = _equipment_entry(site, **entry_options)
    logged = qa_state_of(read_entries(site), site).of(entry.channel or "").equipment.get(entry.part or "")
    if logged and logged.serial and entry.serial not in (None, logged.serial):
        raise InputError(
            f"the {entry.part} is logged as {printable(logged.serial)}; "
            "for another one use `n2ogw equipment replace`, "
            f"and for a typing error first `n2ogw qal3 correct {logged.entry}`"
        )
    if logged:
        kept = {
            key: getattr(entry, key) or getattr(logged, key) for key in ("serial", "certificate", "expires")
        }
        entry = replace(entry, **kept)
    if not entry.serial:
        raise click.UsageError("give --serial")
    add_entry(site, entry, as_json)


@equipment.command(
    "replace",
    examples=[
        'n2ogw equipment replace analyser --serial A-2210 --why "source failed"',
        "n2ogw equipment replace cell --serial C-208 --reference 317.5 --expires 2028-01-31 "
        '--why "old cell leaked"',
    ],
)
@click.option(
    "--reference", type=NUMBER, help="The reference value of a new span cell, in the channel's unit."
)
@_identity_options
def replace_part(site_file: Path, reference: float | None, as_json: bool, **entry_options: Any) -> None:
    """Log that the analyser or the span cell was replaced.

    The control charts start again. A new analyser also ends the calibration function, and needs a new QAL2.
    """
    site = site_in_force(site_file)
    entry = replace(_equipment_entry(site, **entry_options), type="replacement")
    name = entry.channel or ""
    if not entry.serial:
        raise click.UsageError("give the new one's --serial")
    if (reference is None) != (entry.part == "analyser"):
        raise click.UsageError("give --reference for a cell, and only for a cell")
    if reference is not None:
        validation = site.validation[choose_channel(name, site.validation, "validated")]
        refuse_implausible_reference(site, name, reference, "--reference")
        entry = replace(entry, point="span", value=reference, setting=validation.span.reference)
    others = []
    if reference is None:
        others = _other_channels_of_analyser(site, name, qa_state_of(read_entries(site), site))
    add_entry(site, entry, as_json)
    for other in others:
        add_entry(site, replace(entry, channel=other, expires=None), as_json=False, quiet=as_json)
    if entry.part == "cell":
        click.echo("Now run `n2ogw check`.", err=True)
    else:
        click.echo("Now run `n2ogw check`, and order a QAL2.", err=True)


def _equipment_entry(
    site: Site, channel: str | None, time_text: str | None, expires: str | None, **members: Any
) -> LogbookEntry:
    # Any measured channel may be named. The default is the only validated channel, if there is one.
    candidates = site.channel if channel or not site.validation else site.validation
    name = choose_channel(channel, candidates, "measured")
    expires = expires and iso_utc(parse_time(expires, UTC, "--expires"))
    return LogbookEntry(
        time=entry_time(site, time_text), type="equipment", channel=name, expires=expires, **members
    )


def _other_channels_of_analyser(site: Site, name: str, qa_state: QaState) -> list[str]:
    """Return the other channels whose charts or calibration function depend on the analyser of channel
    `name`.

    They are the channels that are checked with it, those derived from them, and the other range of a
    dual-range channel if the same device measures both.
    """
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
        if other in served - {name} and (other in site.validation or qa_state.of(other).calibrations)
    ]
