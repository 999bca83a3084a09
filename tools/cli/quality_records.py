"""`n2ogw equipment calibrate`, `inspect` and `sign-off`: the quality records of all instruments.

They are entries in the gateway's logbook, like the analyser's checks, and so are signed and sent to central.
"""

import math
from collections.abc import Collection, Iterator
from datetime import UTC
from pathlib import Path

import click
from msgspec.structs import replace

from config.errors import InputError, suggest
from config.site import Site
from config.text import hanging_lines, printable
from config.times import iso_utc, local_text, parse_time, time_zone
from gateway.validation.entries import LogbookEntry, awaiting_sign_off
from gateway.validation.entry_text import describe_entry
from gateway.validation.qa_state import QaState
from gateway.validation.reminders import calibration_due_seconds
from tools.cli.help import DocumentedCommand
from tools.cli.logbook import NUMBER, add_entry, entry_time, read_entries, time_option
from tools.cli.output import json_option
from tools.cli.site_file import check_logged_text, site_in_force, site_option, who_option

_MOST_LISTED = 20
_remark_option = click.option(
    "--why", "--remark", callback=check_logged_text, help="A remark, for the audit trail."
)


@click.command(
    cls=DocumentedCommand,
    examples=[
        'n2ogw equipment calibrate flow_meter --certificate C-0815 --by "Test House" --error-percent 0.4'
    ],
)
@click.argument("instrument")
@site_option
@click.option("--certificate", callback=check_logged_text, help="The certificate's number.")
@click.option("--by", callback=check_logged_text, help="The laboratory or person that calibrated it.")
@click.option("--serial", callback=check_logged_text, help="The instrument's serial number.")
@click.option("--error-percent", type=NUMBER, help="The error that was found, in % of the reading.")
@click.option(
    "--expires", metavar="DATE", help="When the calibration ends. [default: after calibration_days]"
)
@time_option
@who_option
@_remark_option
@json_option
def calibrate(
    instrument: str,
    site_file: Path,
    time_text: str | None,
    expires: str | None,
    error_percent: float | None,
    as_json: bool,
    **texts: str | None,
) -> None:
    """Log the calibration of a meter.

    INSTRUMENT is the name of an [instrument.NAME] table in the site file. No reading is changed. For an
    analyser's calibration function, use `n2ogw qal2 enter`.
    """
    site = site_in_force(site_file)
    instruments = site.instrument or {}
    _require_table("instrument", instrument, instruments)
    entry = LogbookEntry(
        time=entry_time(site, time_text),
        type="meter_calibration",
        instrument=instrument,
        expires=expires and iso_utc(parse_time(expires, UTC, "--expires")),
        error_percent=error_percent,
    )
    # The entry keeps its due date, so that a longer interval in the settings cannot extend it afterwards.
    due_seconds = calibration_due_seconds(entry, instruments[instrument])
    if due_seconds <= entry.seconds:
        raise InputError(f"--expires: {expires} is not after the calibration; check it, or give --time")
    if due_seconds < math.inf:
        entry = replace(entry, expires=iso_utc(due_seconds))
    add_entry(site, replace(entry, **texts), as_json)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw equipment inspect daily",
        'n2ogw equipment inspect weekly --fault "probe filter is wet"',
    ],
)
@click.argument("inspection")
@site_option
@click.option("--fault", callback=check_logged_text, help="What was found wrong. [default: nothing]")
@click.option("--by", callback=check_logged_text, help="The firm or person that inspected, if not you.")
@time_option
@who_option
@_remark_option
@json_option
def inspect(
    inspection: str, site_file: Path, time_text: str | None, as_json: bool, **texts: str | None
) -> None:
    """Log a regular inspection, such as the daily round.

    INSPECTION is the name of an [inspection.NAME] table in the site file.
    """
    site = site_in_force(site_file)
    _require_table("inspection", inspection, site.inspection or {})
    entry = LogbookEntry(time=entry_time(site, time_text), type="inspection", inspection=inspection)
    add_entry(site, replace(entry, **texts), as_json)


@click.command(
    "sign-off",
    cls=DocumentedCommand,
    examples=[
        'n2ogw equipment sign-off --who "shift manager"',
        'n2ogw equipment sign-off 41 42 --who "CDM manager"',
    ],
)
@click.argument("numbers", metavar="[ENTRY]...", type=click.IntRange(1), nargs=-1)
@site_option
@who_option
@_remark_option
@json_option
def sign_off(numbers: tuple[int, ...], site_file: Path, who: str, why: str | None, as_json: bool) -> None:
    """Sign off calibrations and inspections that someone else logged.

    Without entry numbers, it signs off all that `n2ogw equipment` lists as waiting, except your own.
    """
    site = site_in_force(site_file)
    waiting = {entry.entry: entry for entry in awaiting_sign_off(read_entries(site))}
    for number in numbers:
        if number not in waiting:
            raise InputError(
                f"entry {number} does not wait for a sign-off; `n2ogw equipment` lists those that do"
            )
    if not waiting:
        raise InputError("no calibration or inspection waits for a sign-off")
    chosen = sorted(set(numbers) or waiting)
    by_others = [number for number in chosen if (waiting[number].who or "").casefold() != who.casefold()]
    if not by_others or (numbers and by_others != chosen):
        own_entry = next(number for number in chosen if number not in by_others)
        raise InputError(
            f"{printable(who)} logged entry {own_entry}; a second person must sign off, with --who"
        )
    entry = LogbookEntry(
        time=entry_time(site, None), type="sign_off", who=who, why=why, signs=tuple(by_others)
    )
    add_entry(site, entry, as_json)


def quality_record_lines(site: Site, qa_state: QaState, waiting: list[LogbookEntry]) -> Iterator[str]:
    """Yield, for the terminal, each latest calibration and inspection, and the entries `waiting` for a sign-off."""
    zone = time_zone(site.gateway.timezone)
    latest = [*qa_state.calibrated.values(), *qa_state.inspected.values()]
    waiting_title = "Waiting for a sign-off:"
    if len(waiting) > _MOST_LISTED:
        waiting_title = f"Waiting for a sign-off, the latest of {len(waiting):,} (--json lists all):"
    for title, entries in (
        ("Latest calibrations and inspections:", latest),
        (waiting_title, waiting[-_MOST_LISTED:]),
    ):
        if entries:
            yield title
        for entry in entries:
            opening = f"  {local_text(entry.seconds, zone)[:10]} "
            yield from hanging_lines(opening, printable(f"entry {entry.entry}: {describe_entry(entry)}"))


def _require_table(kind: str, name: str, tables: Collection[str]) -> None:
    if name not in tables:
        raise InputError(
            f'there is no {kind} "{printable(name)}"; {suggest(name, tables)}',
            f"for a new one, add [{kind}.NAME] to the site file, and run `n2ogw reload`",
        )


COMMANDS: list[click.Command] = [calibrate, inspect, sign_off]
