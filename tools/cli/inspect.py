"""`n2ogw inspect`: show how a table would be read, without storing anything.

The file goes through the same readers as in `calc`, `central import` and `replay`. An error that would stop
those commands is collected as a "refusal" and shown as a warning, so that the rest of the table can be seen.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from importlib.util import find_spec
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.loader import load_site
from config.times import iso_utc, time_zone
from drivers.tables import ReadOptions
from drivers.tables.column import Column
from drivers.tables.log import MeasurementLog
from drivers.tables.log_stream import read_chunks
from drivers.tables.numbers import is_number
from drivers.tables.options import EVERY_SHEET
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.targets import Target
from gateway.evidence.replay import LogChannelReader
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json, print_lines
from tools.cli.table_options import TableOptions, print_read_reports, table_options

_FILE = click.Path(dir_okay=False, path_type=Path)
_SCREEN_WIDTH = 80
_MAX_OTHER_COLUMNS = 50  # columns that are shown although no command looks for them
# The key is (start in Unix seconds, 0), or (infinity, row number) for a row without a time.
_Rows = dict[tuple[float, int], dict[str, float | str | None]]
# Error messages, by the name or heading that they concern. The key None is for an error in the times.
_Refusals = dict[object, str]


class Inspection(ReadReport):
    """How one table was read, and its first rows after conversion."""

    first_rows: list[dict[str, float | str | None]] = msgspec.field(default_factory=list)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw inspect hours.csv --plant plant.toml",
        "n2ogw inspect historian.csv --timezone Europe/Berlin --rows 10",
    ],
)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--plant",
    "plant_file",
    type=_FILE,
    help="Read the file as `calc` and `central import` would, with this plant file.",
)
@click.option(
    "-c", "--config", "site_file", type=_FILE, help="Read the file as `replay` would, with this site file."
)
@click.option(
    "--rows", type=click.IntRange(0, 1000), default=5, show_default=True, help="How many rows to show."
)
@table_options
@json_option
def inspect(
    file: Path,
    plant_file: Path | None,
    site_file: Path | None,
    rows: int,
    table_options: TableOptions,
    as_json: bool,
) -> None:
    """Show how a CSV or xlsx file would be read.

    It shows how the times, columns and units of FILE are understood, and the first rows after conversion.
    Nothing is stored. Use it before an import, or when a file is refused.
    """
    if plant_file and site_file:
        raise click.UsageError("give --plant or --config, not both")
    if site_file:
        site = load_site(site_file)
        options = table_options.for_zone(time_zone(site.gateway.timezone))
        targets = list(LogChannelReader(site).targets.values())
    else:
        options, targets = _central_targets(plant_file, table_options)
    if not options.sheet_names:
        options = replace(options, sheet=EVERY_SHEET)
    texts = find_texts([file], options, [target.column for target in targets])
    inspections = [_inspect_table(text, options, targets, rows) for text in texts]
    if as_json:
        print_json({"tables": inspections})
        return
    for inspection in inspections:
        print_read_reports([inspection], err=False)
        print_lines(_grid_lines(inspection.first_rows))


def _central_targets(plant_file: Path | None, given: TableOptions) -> tuple[ReadOptions, list[Target]]:
    """Return the read options, and the quantities that central looks for in an hours file."""
    if plant_file is None and find_spec("numpy") is None:  # the "central" extra is not installed
        return given.for_zone(UTC), []
    from central.imports.targets import PLANT_FILE_ADVICE, target_of
    from central.plant.file import load_plant
    from central.plant.model import ColumnSource
    from central.plant.names import UNITS

    plant = load_plant(plant_file) if plant_file else None
    sources = plant.columns if plant else {}
    zone = plant.zone if plant else UTC
    options = given.for_zone(zone)
    options = replace(options, time_column=options.time_column or sources.get("time", ColumnSource()).name)
    return options, [
        target_of(name, lambda quantity: sources.get(quantity, ColumnSource()), PLANT_FILE_ADVICE, options)
        for name in UNITS
    ]


def _inspect_table(
    text: TextSource, options: ReadOptions, targets: list[Target], row_count: int
) -> Inspection:
    """Read one table to its end, and return the report with its first rows and any refusals."""
    rows: _Rows = {}
    refusals: _Refusals = {}
    for log in read_chunks(text, options, [target.column for target in targets]):
        for column, target in _columns(log, targets, refusals):
            if target.name not in refusals:
                _add_rows(rows, log, column, target, refusals, row_count)
        log.finish()
    inspection = Inspection(*msgspec.structs.astuple(log.report))
    inspection.warnings += [f"would be refused: {line}" for line in dict.fromkeys(refusals.values())]
    inspection.first_rows = [rows[key] for key in sorted(rows)[:row_count]]
    return inspection


def _columns(
    log: MeasurementLog, targets: list[Target], refusals: _Refusals
) -> Iterator[tuple[Column, Target]]:
    """Yield each column that holds a target, and then the other numeric columns, which are not converted."""
    taken = set()
    for target in targets:
        try:
            if column := log.find(target.column):
                taken.add(column)
                yield column, target
        except InputError as error:
            refusals[target.column] = str(error)
    others = [
        column
        for column in log.columns
        if column not in taken and (log.shape.tags or is_number(column.first_filled()))
    ]
    target_names = {target.name for target in targets}
    for column in others[:_MAX_OTHER_COLUMNS]:
        # Brackets mark a column that has a target's name, but is not used for that target.
        label = f"({column.name})" if column.name in target_names else column.name
        yield column, Target(label, column.name)


def _add_rows(
    rows: _Rows, log: MeasurementLog, column: Column, target: Target, refusals: _Refusals, row_count: int
) -> None:
    """Add a column's first values to `rows`, or add to `refusals` why it cannot be read."""
    try:
        if None not in refusals:
            log.times_of(column)
    except InputError as error:
        refusals[None] = str(error)
    if column.place in log.timing.places:
        return
    try:
        series = log.series(column, target, timed=None not in refusals)
    except InputError as error:
        refusals[target.name] = str(error)
        return
    for index, value in enumerate(series.values[:row_count]):
        if series.starts:
            start_s = series.starts[index]
            row = rows.setdefault((start_s, 0), {"time": iso_utc(start_s)})
        else:
            row = rows.setdefault((math.inf, series.rows[index]), {"row": series.rows[index]})
        value_or_reason = series.reasons.get(index) if math.isnan(value) else value
        row.setdefault(target.name, value_or_reason)


def _grid_lines(rows: list[dict[str, float | str | None]]) -> Iterator[str]:
    """Yield the rows as a table, in blocks that fit the screen. Each block repeats the time column."""

    def cell_text(value: float | str | None) -> str:
        return f"{value:.7g}" if isinstance(value, float) else str(value or "")

    names = dict.fromkeys(name for row in rows for name in row)
    columns = [[name[:30], *(cell_text(row.get(name)) for row in rows)] for name in names]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    while len(padded) > 1:
        block = [padded[0], padded.pop(1)]
        while padded[1:] and sum(len(column[0]) + 2 for column in (*block, padded[1])) <= _SCREEN_WIDTH:
            block.append(padded.pop(1))
        yield ""
        yield from map("  ".join, zip(*block, strict=True))
