"""`n2ogw replay`: average a logged file by the gateway's rules. `simulate` reads its file here too."""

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
from drivers.tables.log_stream import read_chunks, read_log
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.slots import OutOfOrderError
from gateway.evidence.replay import LogChannelReader, records, wanted_columns
from tools.cli.help import DocumentedCommand
from tools.cli.site_file import site_option
from tools.cli.table_options import TableOptions, parse_name_value_pairs, print_read_reports, table_options

_RECORD_BYTES_IN_MEMORY = 1 << 20


def read_logged_file(file: Path, site: Site, options: TableOptions) -> Table:
    """Return a logged file as one table, with a row for each time and values in the channels' units.

    Where the channels were logged at different times, each keeps its last value until its next one.
    """
    read_options = options.for_zone(time_zone(site.gateway.timezone))
    wanted = wanted_columns(site)
    reader = LogChannelReader(site)
    by_time: dict[float, dict[str, float]] = {}
    for text in find_texts([file], read_options, wanted):
        for name, series in reader.series(read_log(text, read_options, wanted)).items():
            for start, value in zip(series.starts, series.values, strict=True):
                by_time.setdefault(start, {}).setdefault(site.channel[name].column or name, value)
    print_read_reports(reader.read_reports, reader.finish())
    times = sorted(by_time)
    cells = {"time": list(map(iso_utc, times))}
    for heading in {heading for values in by_time.values() for heading in values}:
        value = float("nan")
        cells[heading] = []
        for time in times:
            value = by_time[time].get(heading, value)
            is_number = value == value  # False for NaN
            cell = f"{STORED_NUMBER}{value!r}" if is_number else ""
            cells[heading].append(cell)
    rows = range(1, len(times) + 1)
    columns = [
        Column(str(file), name, "", ["\n".join(column_cells)], rows, place=index)
        for index, (name, column_cells) in enumerate(cells.items())
    ]
    return Table(file, columns, ReadOptions(), comma_separated=True, encoding_guessed=False)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw replay analyser-log.csv -c site.toml > records.jsonl",
        "n2ogw replay analyser-log.csv --unit n2o=ppb --timezone Europe/Berlin",
    ],
)
@click.argument("file", type=click.Path(path_type=Path), nargs=-1, required=True)
@site_option
@click.option(
    "--unit",
    "units",
    metavar="CHANNEL=UNIT",
    multiple=True,
    callback=parse_name_value_pairs,
    help="The unit of a channel's column in the file. May be repeated.",
)
@table_options
@click.option(
    "--json",
    is_flag=True,
    expose_value=False,
    help="This has no effect, because the records are JSON already.",
)
def replay(
    file: tuple[Path, ...], site_file: Path, units: dict[str, str], table_options: TableOptions
) -> None:
    """Calculate hourly records from a logged file, by the gateway's rules.

    FILE is a table with a column for each channel of the site file. Its values must already be scaled. Each
    record is printed as one line of JSON, and nothing is stored or sent.
    """
    site = load_site(site_file)
    for name in units.keys() - site.channel.keys():
        raise InputError(f'--unit: unknown channel "{name}"; {suggest(name, site.channel)}')
    options = table_options.for_zone(time_zone(site.gateway.timezone))
    texts = find_texts(file, options, wanted_columns(site))
    # No record is printed before the last row has been accepted.
    with tempfile.SpooledTemporaryFile(_RECORD_BYTES_IN_MEMORY) as output_buffer:
        try:
            reader = LogChannelReader(site, units)
            _average(texts, options, reader, output_buffer, in_order=True)
        except OutOfOrderError:
            output_buffer.truncate(output_buffer.seek(0))
            reader = LogChannelReader(site, units)
            _average(texts, options, reader, output_buffer, in_order=False)
        print_read_reports(reader.read_reports, reader.finish())
        output_buffer.seek(0)
        shutil.copyfileobj(output_buffer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _average(
    texts: Sequence[TextSource],
    options: ReadOptions,
    reader: LogChannelReader,
    out: IO[bytes],
    in_order: bool,
) -> None:
    """Write each period's record to `out`. With `in_order`, an unsorted row raises OutOfOrderError."""
    label = "Averaging" if in_order else "Rows are not in time order; averaging again"
    lines = sum(text.content.line_count for text in texts)
    wanted = wanted_columns(reader.site)
    with click.progressbar(
        length=lines, label=label, file=sys.stderr, hidden=not sys.stderr.isatty(), width=30
    ) as bar:
        logs = (log for text in texts for log in read_chunks(text, options, wanted, bar.update))
        for record in records(logs, reader, in_order):
            out.write(msgspec.json.encode(record) + b"\n")
