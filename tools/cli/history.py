"""`n2ogw hours` and `n2ogw events`."""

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
from config.text import hanging_lines, printable
from config.times import epoch_seconds, local_text, time_zone
from gateway.evidence.event_text import describe_record
from tools.cli.output import json_option, print_json
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)
from tools.status.screen import figure

_last_option = click.option(
    "-n", "--last", type=click.IntRange(1, 10**7), help="How many. [default: 20, or all in the range]"
)


def _members(rows: Iterable[JournalRow]) -> list[dict[str, Any]]:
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
    """One channel's figures, under whatever name it had, and what holds for the whole record."""
    lines = [f"{'start':<16} {'seq':>6} {'mean':>9} {'unit':<6} {'samples':>9} valid range oper. remarks"]
    for record in records:
        by_identity = {other.get("id", name): other for name, other in record["channels"].items()}
        own = (by_identity.get(identity) if identity else record["channels"].get(channel)) or {
            "mean": None,
            "unit": "",
            "count": 0,
            "expected": 0,
            "valid": False,
        }
        remarks = [f"{name} out" for name, other in record["channels"].items() if other["in_range"] is False]
        remarks += [f"{reason} {count}" for reason, count in own.get("excluded", {}).items()] + record[
            "flags"
        ]
        if "at_least" in own:
            remarks.insert(0, f"at least {figure(own['at_least'])}")
        in_range = {True: "in", False: "OUT", None: "-"}[record["in_range"]]
        start = (
            f"{local_text(epoch_seconds(record['start']), time_zone(timezone))} {record['seq']:>6} "
            f"{figure(own['mean']):>9} {printable(own['unit']):<6} {own['count']:>4}/{own['expected']:<4} "
            f"{'yes' if own['valid'] else 'NO':<5} {in_range:<5} {record['operating']:<5.0%} "
        )
        text = ", ".join(remarks)
        if width and len(start + text) > width:
            lines += [
                start.rstrip(),
                *textwrap.wrap(text, width, initial_indent="  ", subsequent_indent="  "),
            ]
        else:
            lines.append((start + text).rstrip())
    return lines


@click.command()
@site_option
@click.option("--channel", help="Whose means to show. [default: n2o, else the first]")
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
    """List the latest hourly records."""
    site = site_in_force(site_file)
    with reading_store(site) as store:
        if from_text or to_text:
            records = _members(deque(store.periods(*time_range_ms(site, from_text, to_text)), last))
        else:
            records = _members(store.latest("hourly", last or 20))
    if as_json:
        print_json(records)
        return
    known = dict.fromkeys([*site.all_channels, *(name for record in records for name in record["channels"])])
    channel = channel or ("n2o" if "n2o" in known else next(iter(known)))
    if channel not in known:
        raise InputError(f'--channel: unknown channel "{channel}"; {suggest(channel, known)}')
    now_called = {site.id_of(name): name for name in site.all_channels}
    channel = channel if channel in site.all_channels else now_called.get(channel, channel)
    identity = site.id_of(channel) if channel in site.all_channels else None
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    click.echo(f"{channel}, times in {site.gateway.timezone}")
    click.echo(
        "\n".join(hour_lines(records, channel, site.gateway.timezone, identity, width))
        if records
        else "No period has ended yet."
    )


@click.command()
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
    records = _members(rows[-last:] if last else rows)
    if as_json:
        print_json(records)
        return
    # In a pipe each stays one line, for grep.
    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    for record in records:
        when = local_text(
            epoch_seconds(record["time"]), time_zone(site.gateway.timezone), "%Y-%m-%d %H:%M:%S"
        )
        label = f"{when} {record['seq']:>6} "
        for text in describe_record(record, time_zone(site.gateway.timezone)):
            click.echo("\n".join(hanging_lines(label, text, width)))
            label = " " * len(label)
