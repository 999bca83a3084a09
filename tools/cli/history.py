"""`n2ogw hours` and `n2ogw events`: list records from the journal. The gateway need not be running."""

import shutil
import sys
import textwrap
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from buffer.records import RecordError, parse_record
from buffer.store import JournalRow
from config.errors import InputError, suggest
from config.site import Site
from config.text import hanging_lines, printable
from config.times import epoch_seconds, local_text, time_zone
from gateway.evidence.event_text import describe_record
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)
from tools.status.screen import format_value

_last_option = click.option(
    "-n",
    "--last",
    type=click.IntRange(1, 10**7),
    help="How many to list. [default: 20, or all between --from and --to]",
)


def _parse_records(rows: Iterable[JournalRow]) -> list[dict[str, Any]]:
    """Return each record as a dict. A damaged record is reported on standard error, and left out."""
    records = []
    for row in rows:
        try:
            records.append(parse_record(row.payload).members)
        except RecordError:
            click.echo(f"Record {row.seq} cannot be read; run `n2ogw verify`.", err=True)
    return records


def hour_lines(
    records: list[dict[str, Any]], channel: str, timezone: str, identity: str | None = None, width: int = 0
) -> list[str]:
    """Return a table with a row for each record: one channel's mean, and the state of the whole record.

    With `identity`, the channel is found by that id, so it is also found under an earlier name. Remarks that
    would make a line longer than `width` go on further lines; 0 means no limit.
    """
    lines = [f"{'start':<16} {'seq':>6} {'mean':>9} {'unit':<6} {'samples':>9} valid range oper. remarks"]
    for record in records:
        values = _channel_values(record, channel, identity)
        valid = "yes" if values["valid"] else "NO"
        columns = (
            f"{local_text(epoch_seconds(record['start']), time_zone(timezone))} {record['seq']:>6} "
            f"{format_value(values['mean']):>9} {printable(values['unit']):<6} "
            f"{values['count']:>4}/{values['expected']:<4} "
            f"{valid:<5} {_range_label(record['in_range']):<5} {record['operating']:<5.0%} "
        )
        remarks = ", ".join(_remarks(record, values))
        if width and len(columns + remarks) > width:
            lines.append(columns.rstrip())
            lines += textwrap.wrap(remarks, width, initial_indent="  ", subsequent_indent="  ")
        else:
            lines.append((columns + remarks).rstrip())
    return lines


def _channel_values(record: dict[str, Any], channel: str, identity: str | None) -> dict[str, Any]:
    """Return a channel's part of a record, or empty values if the record does not have that channel."""
    if identity:
        by_identity = {values.get("id", name): values for name, values in record["channels"].items()}
        values = by_identity.get(identity)
    else:
        values = record["channels"].get(channel)
    return values or {"mean": None, "unit": "", "count": 0, "expected": 0, "valid": False}


def _range_label(in_range: bool | None) -> str:
    if in_range is None:
        return "-"
    return "in" if in_range else "OUT"


def _remarks(record: dict[str, Any], values: dict[str, Any]) -> list[str]:
    """List the channel's lower bound, the channels outside their permitted range, exclusions and flags."""
    remarks = []
    if "at_least" in values:
        remarks.append(f"at least {format_value(values['at_least'])}")
    remarks += [f"{name} out" for name, other in record["channels"].items() if other["in_range"] is False]
    remarks += [f"{reason} {count}" for reason, count in values.get("excluded", {}).items()]
    remarks += record["flags"]
    return remarks


@click.command(
    cls=DocumentedCommand, examples=["n2ogw hours", "n2ogw hours --channel stack_flow --from yesterday"]
)
@site_option
@click.option("--channel", help="The channel whose means are shown. [default: n2o, else the first channel]")
@_last_option
@from_option
@to_option
@json_option
def hours(
    site_file: Path,
    channel: str | None,
    last: int | None,
    from_text: str | None,
    to_text: str | None,
    as_json: bool,
) -> None:
    """List the latest hourly records.

    Each row shows one channel's mean, how many of the expected samples it is based on, and whether it is
    valid. It also shows whether the plant was within its permitted ranges, and for what share of the hour it
    operated.
    """
    site = site_in_force(site_file)
    with reading_store(site) as store:
        if from_text or to_text:
            records = _parse_records(deque(store.periods(*time_range_ms(site, from_text, to_text)), last))
        else:
            records = _parse_records(store.latest("hourly", last or 20))
    if as_json:
        print_json(records)
        return
    channel = _chosen_channel(site, records, channel)
    identity = site.id_of(channel) if channel in site.all_channels else None
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    click.echo(f"{channel}, times in {site.gateway.timezone}")
    if records:
        click.echo("\n".join(hour_lines(records, channel, site.gateway.timezone, identity, width)))
    else:
        click.echo("No period has ended yet.")


def _chosen_channel(site: Site, records: list[dict[str, Any]], channel: str | None) -> str:
    """Return the channel to show. A channel that is given by its id is returned under its present name."""
    known = dict.fromkeys([*site.all_channels, *(name for record in records for name in record["channels"])])
    if not channel:
        channel = "n2o" if "n2o" in known else next(iter(known))
    if channel not in known:
        raise InputError(f'--channel: unknown channel "{channel}"; {suggest(channel, known)}')
    if channel in site.all_channels:
        return channel
    names_by_id = {site.id_of(name): name for name in site.all_channels}
    return names_by_id.get(channel, channel)


@click.command(
    cls=DocumentedCommand, examples=["n2ogw events -n 50", "n2ogw events --from 2026-03-01 --to 2026-03-08"]
)
@site_option
@_last_option
@from_option
@to_option
@json_option
def events(
    site_file: Path, last: int | None, from_text: str | None, to_text: str | None, as_json: bool
) -> None:
    """List the latest events and logbook entries."""
    site = site_in_force(site_file)
    with reading_store(site) as store:
        if from_text or to_text:
            rows = [
                row for row in store.stream(*time_range_ms(site, from_text, to_text)) if row.kind != "hourly"
            ]
        else:
            last = last or 20
            rows = sorted(store.latest("event", last) + store.latest("qal3", last))
    if last:
        rows = rows[-last:]
    records = _parse_records(rows)
    if as_json:
        print_json(records)
        return
    # In a pipe, lines are not wrapped, so that grep finds a whole event.
    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    for record in records:
        when = local_text(
            epoch_seconds(record["time"]), time_zone(site.gateway.timezone), "%Y-%m-%d %H:%M:%S"
        )
        label = f"{when} {record['seq']:>6} "
        for text in describe_record(record, time_zone(site.gateway.timezone)):
            click.echo("\n".join(hanging_lines(label, text, width)))
            label = " " * len(label)
