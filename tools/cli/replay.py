"""`n2ogw replay`."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import click
import msgspec

from config.errors import InputError, suggest
from config.loader import load_site
from config.site import Site
from config.times import iso_utc, time_zone
from drivers.tables import ReadOptions, Table
from drivers.tables.column import STORED_NUMBER, Column
from drivers.tables.log_stream import read_log, read_pieces
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.slots import OutOfOrderError
from gateway.evidence.replay import LogChannelReader, records, wanted_columns
from tools.cli.site_file import site_option
from tools.cli.table_options import TableOptions, pairs, print_understood, table_options

_RECORD_BYTES_IN_MEMORY = 1 << 20


def read_logged_file(file: Path, site: Site, options: TableOptions) -> Table:
    """As a plain table in the channels' units. A channel with times of its own keeps its value between them."""
    given, wanted, reading = (
        options.for_zone(time_zone(site.gateway.timezone)),
        wanted_columns(site),
        LogChannelReader(site),
    )
    by_time: dict[float, dict[str, float]] = {}
    for text in find_texts([file], given, wanted):
        for name, series in reading.series(read_log(text, given, wanted)).items():
            for start, value in zip(series.starts, series.values, strict=True):
                by_time.setdefault(start, {}).setdefault(site.channel[name].column or name, value)
    print_understood(reading.understood, reading.finish())
    times = sorted(by_time)
    cells = {"time": list(map(iso_utc, times))}
    for heading in {heading for values in by_time.values() for heading in values}:
        value = float("nan")
        numbers = (value := by_time[time].get(heading, value) for time in times)
        cells[heading] = [f"{STORED_NUMBER}{number!r}" if number == number else "" for number in numbers]
    rows = range(1, len(times) + 1)
    columns = [
        Column(str(file), name, "", ["\n".join(own)], rows, place=n)
        for n, (name, own) in enumerate(cells.items())
    ]
    return Table(file, columns, ReadOptions(), comma_separated=True, encoding_guessed=False)


@click.command()
@click.argument("file", type=click.Path(path_type=Path), nargs=-1, required=True)
@site_option
@click.option(
    "--unit",
    "units",
    metavar="CHANNEL=UNIT",
    multiple=True,
    callback=pairs,
    help="The unit of a channel's column.",
)
@table_options
@click.option("--json", is_flag=True, expose_value=False, help="The records are JSON already.")
def replay(
    file: tuple[Path, ...], site_file: Path, units: dict[str, str], table_options: TableOptions
) -> None:
    """Average a logged FILE, whose values are already scaled, and print one hourly record a line."""
    site = load_site(site_file)
    for name in units.keys() - site.channel.keys():
        raise InputError(f'--unit: unknown channel "{name}"; {suggest(name, site.channel)}')
    options = table_options.for_zone(time_zone(site.gateway.timezone))
    texts = find_texts(file, options, wanted_columns(site))
    # No record is printed before the last row has been accepted.
    with tempfile.SpooledTemporaryFile(_RECORD_BYTES_IN_MEMORY) as spool:
        try:
            _average(texts, options, reading := LogChannelReader(site, units), spool, in_order=True)
        except OutOfOrderError:
            spool.truncate(spool.seek(0))
            _average(texts, options, reading := LogChannelReader(site, units), spool, in_order=False)
        print_understood(reading.understood, reading.finish())
        spool.seek(0)
        shutil.copyfileobj(spool, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _average(
    texts: Sequence[TextSource],
    options: ReadOptions,
    reading: LogChannelReader,
    out: IO[bytes],
    in_order: bool,
) -> None:
    label = "Averaging" if in_order else "Not in order of time, so again"
    lines = sum(text.content.line_count for text in texts)
    wanted = wanted_columns(reading.site)
    with click.progressbar(
        length=lines, label=label, file=sys.stderr, hidden=not sys.stderr.isatty(), width=30
    ) as bar:
        logs = (log for text in texts for log in read_pieces(text, options, wanted, bar.update))
        for record in records(logs, reading, in_order):
            out.write(msgspec.json.encode(record) + b"\n")
