"""`n2ogw export`: write the gateway's samples and records to standard output.

Rows are written as they are read, so a long period needs little memory. `export bundle` is in `bundle.py`.
"""

import csv
import sys
from itertools import groupby, repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

import click
import msgspec

from buffer.records import RecordError, parse_record
from buffer.store import DamageError, JournalRow
from config.text import spreadsheet_text
from config.times import iso_utc
from drivers.quality import LABELS
from gateway.evidence.history import stored_channels, stored_samples
from tools.cli.bundle import bundle
from tools.cli.help import DocumentedGroup
from tools.cli.output import json_option
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)

# The members of a record's channel that follow its mean in `export hourly`, one column each.
_HOURLY_MEMBERS = (
    "min",
    "max",
    "sd",
    "count",
    "expected",
    "valid",
    "in_range",
    "calibrated_mean",
    "excluded",
)


class _TableWriter:
    """Writes rows to standard output, as CSV or as one JSON object per line."""

    def __init__(self, header: list[str], as_json: bool) -> None:
        self._header = header
        self._as_json = as_json
        self._writer = csv.writer(sys.stdout, lineterminator="\n")
        if not as_json:
            self._writer.writerow(map(spreadsheet_text, header))

    def write(self, cells: list[Any]) -> None:
        if self._as_json:
            sys.stdout.write(msgspec.json.encode(dict(zip(self._header, cells, strict=True))).decode() + "\n")
        else:
            self._writer.writerow([str(cell).lower() if isinstance(cell, bool) else cell for cell in cells])

    def write_plain(self, cells: list[Any]) -> None:
        """Write a row whose cells need no quotes, such as numbers, times and quality labels.

        The CSV line is made from a JSON array, because msgspec writes floats ten times as fast as `csv` does.
        """
        if self._as_json:
            self.write(cells)
        else:
            line = msgspec.json.encode(cells)[1:-1].replace(b"null", b"").translate(None, b'"')
            sys.stdout.write(line.decode() + "\n")


@click.group(
    cls=DocumentedGroup,
    examples=[
        "n2ogw export hourly --from 2026-03-01 --to 2026-04-01 > march.csv",
        "n2ogw export bundle march.bundle --from 2026-03-01 --to 2026-04-01",
    ],
)
def export() -> None:
    """Export the gateway's raw samples, hourly means or signed records.

    Without --from and --to, all stored data is exported.
    """


export.add_command(bundle)


@export.command(examples=["n2ogw export raw --from yesterday --to today > samples.csv"])
@site_option
@from_option
@to_option
@json_option
def raw(site_file: Path, from_text: str | None, to_text: str | None, as_json: bool) -> None:
    """Write every sample, with its quality, as CSV to standard output."""
    site = site_in_force(site_file)
    range_ms = time_range_ms(site, from_text, to_text)
    with reading_store(site) as store:
        units = stored_channels(store, *range_ms) or {name: [] for name in site.all_channels}
        for name, channel_units in units.items():
            if len(channel_units) > 1:
                click.echo(
                    f"Warning: {name} changes its unit in this range: {', '.join(channel_units)}.", err=True
                )
        table = _TableWriter(
            ["time", *(column for name in units for column in (name, f"{name}_quality"))], as_json
        )
        for evaluator, samples in groupby(stored_samples(store, *range_ms), key=itemgetter(1)):
            # A channel that did not exist then gets index -1: the "missing" entry that is appended below.
            indexes = [evaluator.names.index(name) if name in evaluator.names else -1 for name in units]
            cells: list[Any] = [None] * (1 + 2 * len(indexes))
            for time_ms, _, sample in samples:
                values = [*sample.values, None]
                labels = [*map(LABELS.get, sample.qualities, repeat("missing")), "missing"]
                cells[0] = iso_utc(time_ms / 1000)
                cells[1::2] = map(values.__getitem__, indexes)
                cells[2::2] = map(labels.__getitem__, indexes)
                table.write_plain(cells)


@export.command(examples=["n2ogw export records --from 2026-03-01 > records.jsonl"])
@site_option
@from_option
@to_option
@click.option(
    "--json",
    is_flag=True,
    expose_value=False,
    help="This has no effect, because the records are JSON already.",
)
def records(site_file: Path, from_text: str | None, to_text: str | None) -> None:
    """Write the journal's records to standard output, exactly as they are stored.

    Each line is one signed record in JSON.
    """
    site = site_in_force(site_file)
    with reading_store(site) as store:
        for row in store.stream(*time_range_ms(site, from_text, to_text)):
            sys.stdout.buffer.write(row.payload + b"\n")


@export.command(examples=["n2ogw export hourly --from 2026-03-01 --to 2026-04-01 > march.csv"])
@site_option
@from_option
@to_option
@json_option
def hourly(site_file: Path, from_text: str | None, to_text: str | None, as_json: bool) -> None:
    """Write the hourly means as CSV to standard output.

    The column with a channel's name holds only valid means. A mean that is not valid is in the column
    NAME_partial_mean.
    """
    site = site_in_force(site_file)
    range_ms = time_range_ms(site, from_text, to_text)
    with reading_store(site) as store:
        channels = [
            (name, unit) for name, units in stored_channels(store, *range_ms).items() for unit in units
        ]
        header = ["time", "end", "seq", "operating", "in_range", "flags"]
        for name, unit in channels:
            has_several_units = sum(name == other for other, _ in channels) > 1
            suffix = f" [{unit}]" if has_several_units else ""
            header += [
                f"{name} [{unit}]",
                *(f"{name}_{key}{suffix}" for key in ("partial_mean", *_HOURLY_MEMBERS)),
            ]
        table = _TableWriter(header, as_json)
        for row in store.periods(*range_ms):
            table.write(_hourly_cells(row, channels))


def _hourly_cells(row: JournalRow, channels: list[tuple[str, str]]) -> list[Any]:
    """Return one record's cells. `channels` has a (name, unit) pair for each group of columns."""
    try:
        record = parse_record(row.payload).members
    except RecordError as error:
        raise DamageError(f"record {row.seq} is damaged: {error}") from None
    cells = [
        *(record[key] for key in ("start", "end", "seq", "operating", "in_range")),
        " ".join(record["flags"]),
    ]
    for name, unit in channels:
        channel = record["channels"].get(name, {})
        if channel.get("unit") != unit:
            channel = {}
        excluded = channel.get("excluded", {})
        channel["excluded"] = " ".join(f"{reason}:{count}" for reason, count in excluded.items())
        if channel.get("valid"):
            cells += [channel["mean"], None]
        else:
            cells += [None, channel.get("mean")]
        cells += [channel.get(key) for key in _HOURLY_MEMBERS]
    return cells
