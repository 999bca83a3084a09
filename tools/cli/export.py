"""`n2ogw export`. Each export streams to standard output."""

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
from tools.cli.output import json_option
from tools.cli.site_file import (
    from_option,
    reading_store,
    site_in_force,
    site_option,
    time_range_ms,
    to_option,
)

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


class _Table:
    """CSV, or one JSON object a line."""

    def __init__(self, header: list[str], as_json: bool) -> None:
        self._header, self._as_json = header, as_json
        self._writer = csv.writer(sys.stdout, lineterminator="\n")
        if not as_json:
            self._writer.writerow(map(spreadsheet_text, header))

    def write(self, cells: list[Any]) -> None:
        if self._as_json:
            sys.stdout.write(msgspec.json.encode(dict(zip(self._header, cells, strict=True))).decode() + "\n")
        else:
            self._writer.writerow([str(cell).lower() if isinstance(cell, bool) else cell for cell in cells])

    def write_plain(self, cells: list[Any]) -> None:
        """For numbers, times and labels, which need no quotes. msgspec writes floats ten times as fast as csv."""
        if self._as_json:
            self.write(cells)
        else:
            line = msgspec.json.encode(cells)[1:-1].replace(b"null", b"").translate(None, b'"')
            sys.stdout.write(line.decode() + "\n")


@click.group()
def export() -> None:
    """Write raw samples, records, hourly means or a bundle."""


export.add_command(bundle)


@export.command()
@site_option
@from_option
@to_option
@json_option
def raw(site_file: Path, from_text: str | None, to_text: str | None, as_json: bool) -> None:
    """Every sample as CSV, with its quality."""
    site = site_in_force(site_file)
    span = time_range_ms(site, from_text, to_text)
    with reading_store(site) as store:
        units = stored_channels(store, *span) or {name: [] for name in site.all_channels}
        for name, own in units.items():
            if len(own) > 1:
                click.echo(f"Warning: {name} changes its unit in this range: {', '.join(own)}.", err=True)
        table = _Table(["time", *(column for name in units for column in (name, f"{name}_quality"))], as_json)
        for evaluator, samples in groupby(stored_samples(store, *span), key=itemgetter(1)):
            # A channel that these settings lack is taken from past the end.
            places = [evaluator.names.index(name) if name in evaluator.names else -1 for name in units]
            cells: list[Any] = [None] * (1 + 2 * len(places))
            for time_ms, _, sample in samples:
                values, labels = (
                    [*sample.values, None],
                    [*map(LABELS.get, sample.qualities, repeat("missing")), "missing"],
                )
                cells[0] = iso_utc(time_ms / 1000)
                cells[1::2], cells[2::2] = map(values.__getitem__, places), map(labels.__getitem__, places)
                table.write_plain(cells)


@export.command()
@site_option
@from_option
@to_option
@click.option("--json", is_flag=True, expose_value=False, help="They are JSON already.")
def records(site_file: Path, from_text: str | None, to_text: str | None) -> None:
    """The journal's payloads, byte for byte, one a line."""
    site = site_in_force(site_file)
    with reading_store(site) as store:
        for row in store.stream(*time_range_ms(site, from_text, to_text)):
            sys.stdout.buffer.write(row.payload + b"\n")


@export.command()
@site_option
@from_option
@to_option
@json_option
def hourly(site_file: Path, from_text: str | None, to_text: str | None, as_json: bool) -> None:
    """The hourly records as CSV.

    A channel's own column holds only valid means; NAME_partial_mean holds the others.
    """
    site = site_in_force(site_file)
    span = time_range_ms(site, from_text, to_text)
    with reading_store(site) as store:
        channels = [(name, unit) for name, units in stored_channels(store, *span).items() for unit in units]
        header = ["time", "end", "seq", "operating", "in_range", "flags"]
        for name, unit in channels:
            suffix = f" [{unit}]" if sum(name == other for other, _ in channels) > 1 else ""
            header += [
                f"{name} [{unit}]",
                *(f"{name}_{key}{suffix}" for key in ("partial_mean", *_HOURLY_MEMBERS)),
            ]
        table = _Table(header, as_json)
        for row in store.periods(*span):
            table.write(_hourly_cells(row, channels))


def _hourly_cells(row: JournalRow, channels: list[tuple[str, str]]) -> list[Any]:
    try:
        record = parse_record(row.payload).members
    except RecordError as error:
        raise DamageError(f"record {row.seq} is damaged: {error}") from None
    cells = [
        *(record[key] for key in ("start", "end", "seq", "operating", "in_range")),
        " ".join(record["flags"]),
    ]
    for name, unit in channels:
        own = record["channels"].get(name, {})
        own = own if own.get("unit") == unit else {}
        own["excluded"] = " ".join(f"{reason}:{count}" for reason, count in own.get("excluded", {}).items())
        cells += [own["mean"], None] if own.get("valid") else [None, own.get("mean")]
        cells += [own.get(key) for key in _HOURLY_MEMBERS]
    return cells
