"""`n2ogw inspect`."""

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
from config.text import printable
from config.times import iso_utc, time_zone
from drivers.tables import ReadOptions
from drivers.tables.column import Column
from drivers.tables.log import MeasurementLog
from drivers.tables.log_stream import read_pieces
from drivers.tables.numbers import is_number
from drivers.tables.options import EVERY_SHEET
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import TextSource, find_texts
from drivers.tables.targets import Target
from gateway.evidence.replay import LogChannelReader
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, print_understood, table_options

_FILE = click.Path(dir_okay=False, path_type=Path)
_SCREEN_WIDTH, _MOST_OTHERS = 80, 50
_Rows = dict[tuple[float, int], dict[str, float | str | None]]  # by time, or else by row


class Inspection(ReadReport):
    first_rows: list[dict[str, float | str | None]] = msgspec.field(default_factory=list)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--plant", "plant_file", type=_FILE, help="Read it as calc and import would, by this plant file."
)
@click.option(
    "-c", "--config", "site_file", type=_FILE, help="Read it as replay would, by these site settings."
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
    """Show how FILE would be read, and its first rows as they would be used. Nothing is stored."""
    if plant_file and site_file:
        raise click.UsageError("give --plant or --config, not both")
    if site_file:
        site = load_site(site_file)
        options, targets = (
            table_options.for_zone(time_zone(site.gateway.timezone)),
            [*LogChannelReader(site).targets.values()],
        )
    else:
        options, targets = _centrals_names(plant_file, table_options)
    options = options if options.sheet_names else replace(options, sheet=EVERY_SHEET)
    found = [
        _inspect(text, options, targets, rows)
        for text in find_texts([file], options, [t.column for t in targets])
    ]
    if as_json:
        print_json({"tables": found})
        return
    for own in found:
        print_understood([own], err=False)
        click.echo("\n".join(map(printable, _grid(own.first_rows))))


def _centrals_names(plant_file: Path | None, given: TableOptions) -> tuple[ReadOptions, list[Target]]:
    if plant_file is None and find_spec("numpy") is None:  # a gateway's install, which knows no such names
        return given.for_zone(UTC), []
    from central.imports.targets import PLANT_FILE_ADVICE, target_of
    from central.plant.file import load_plant
    from central.plant.model import ColumnSource
    from central.plant.names import UNITS

    plant = load_plant(plant_file) if plant_file else None
    sources, options = plant.columns if plant else {}, given.for_zone(plant.zone if plant else UTC)
    options = replace(options, time_column=options.time_column or sources.get("time", ColumnSource()).name)
    return options, [
        target_of(name, lambda own: sources.get(own, ColumnSource()), PLANT_FILE_ADVICE, options)
        for name in UNITS
    ]


def _inspect(text: TextSource, options: ReadOptions, targets: list[Target], count: int) -> Inspection:
    """What a command would refuse is only warned of, so that the rest can be seen."""
    rows: _Rows = {}
    refusals: dict[object, str] = {}
    for log in read_pieces(text, options, [target.column for target in targets]):
        for column, target in _columns(log, targets, refusals):
            if target.name not in refusals:
                _add_rows(rows, log, column, target, refusals, count)
        log.finish()
    found = Inspection(*msgspec.structs.astuple(log.understood))
    found.warnings += [f"would be refused: {line}" for line in dict.fromkeys(refusals.values())]
    found.first_rows = [rows[place] for place in sorted(rows)[:count]]
    return found


def _columns(
    log: MeasurementLog, targets: list[Target], refusals: dict[object, str]
) -> Iterator[tuple[Column, Target]]:
    """Those that a name is found in, and then the other columns of numbers, as they stand."""
    taken = set()
    for target in targets:
        try:
            if column := log.find(target.column):
                taken.add(column)
                yield column, target
        except InputError as error:
            refusals[target.column] = str(error)
    others = [
        own for own in log.columns if own not in taken and (log.shape.tags or is_number(own.first_filled()))
    ]
    for column in others[:_MOST_OTHERS]:
        yield (
            column,
            Target(
                column.name if column.name not in {t.name for t in targets} else f"({column.name})",
                column.name,
            ),
        )


def _add_rows(
    rows: _Rows, log: MeasurementLog, column: Column, target: Target, refusals: dict[object, str], count: int
) -> None:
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
    for index, value in enumerate(series.values[:count]):
        place = (series.starts[index], 0) if series.starts else (math.inf, series.rows[index])
        first = {"time": iso_utc(place[0])} if series.starts else {"row": place[1]}
        rows.setdefault(place, dict(first)).setdefault(
            target.name, series.reasons.get(index) if math.isnan(value) else value
        )


def _grid(rows: list[dict[str, float | str | None]]) -> Iterator[str]:
    """In as many blocks as the screen's width takes, each led by the time."""

    def shown(value: float | str | None) -> str:
        return f"{value:.7g}" if isinstance(value, float) else str(value or "")

    names = dict.fromkeys(name for row in rows for name in row)
    columns = [[name[:30], *(shown(row.get(name)) for row in rows)] for name in names]
    padded = [[cell.rjust(max(map(len, own))) for cell in own] for own in columns]
    while len(padded) > 1:
        block = [padded[0], padded.pop(1)]
        while padded[1:] and sum(len(own[0]) + 2 for own in (*block, padded[1])) <= _SCREEN_WIDTH:
            block.append(padded.pop(1))
        yield ""
        yield from map("  ".join, zip(*block, strict=True))
