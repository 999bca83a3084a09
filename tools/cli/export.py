"""`n2ogw export`. Each export streams to standard output."""

import csv
import math
import sys
from pathlib import Path
from typing import Any

import click
import msgspec

from buffer.records import RecordError, parse_record
from buffer.store import DamageError, Row
from config.loader import load_site
from config.times import iso_utc
from drivers.quality import LABELS
from gateway.evidence.history import stored_channels, stored_samples
from tools.cli.bundle import bundle
from tools.cli.output import json_option
from tools.cli.site_file import from_option, reading_store, site_option, time_range_ms, to_option
from tools.text import spreadsheet_text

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
    site = load_site(site_file)
    span = time_range_ms(site, from_text, to_text)
    with reading_store(site) as store:
        units = stored_channels(store, *span) or {name: [] for name in site.all_channels}
        for name, own in units.items():
            if len(own) > 1:
                click.echo(f"Warning: {name} changes its unit in this range: {', '.join(own)}.", err=True)
        table = _Table(["time", *(column for name in units for column in (name, f"{name}_quality"))], as_json)
        for time_ms, evaluator, sample in stored_samples(store, *span):
            read = dict(zip(evaluator.names, zip(sample.values, sample.qualities, strict=True), strict=True))
            cells: list[Any] = [iso_utc(time_ms / 1000)]
            for name in units:
                value, quality = read.get(name, (math.nan, -1))
                cells += [None if math.isnan(value) else value, LABELS.get(quality, "missing")]
            table.write(cells)


@export.command()
@site_option
@from_option
@to_option
@click.option("--json", is_flag=True, expose_value=False, help="They are JSON already.")
def records(site_file: Path, from_text: str | None, to_text: str | None) -> None:
    """The journal's payloads, byte for byte, one a line."""
    site = load_site(site_file)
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
    site = load_site(site_file)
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


def _hourly_cells(row: Row, channels: list[tuple[str, str]]) -> list[Any]:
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
