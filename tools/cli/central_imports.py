"""`n2ogw central import` and `imports`."""

import time
from collections.abc import Callable
from datetime import UTC
from functools import wraps
from pathlib import Path
from typing import Any

import click

from central.collecting.gateways import chosen_gateways
from central.imports import readers
from central.imports.ledger import ImportReport, add_import, list_imports, withdraw
from central.imports.sheet import ColumnMap
from central.imports.spans import Timing
from central.imports.values import Kind, PlantRecords
from central.plant.file import load_plant
from drivers.tables import ReadOptions
from tools.cli.central_options import FILE, Place, gateway_filter, place_options
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, table_options
from tools.text import printable


@click.group("import")
def import_group() -> None:
    """Import plant records from CSV or xlsx, all or nothing."""


def _pairs(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in given)}
    if len(pairs) < len(given) or not all(pairs.values()):
        raise click.BadParameter(f"write {parameter.metavar}, once for each name")
    return pairs


def _import_command(kind: Kind) -> Callable[[Callable[..., PlantRecords]], click.Command]:
    """Makes a command of a function that reads a file, given its path, column map and options."""

    def decorate(read: Callable[..., PlantRecords]) -> click.Command:
        @import_group.command(kind)
        @click.argument("file", type=FILE)
        @click.option("--gateway", metavar="ID", required=True, help="The gateway whose plant this is.")
        @click.option(
            "--plant", "plant_file", type=FILE, help="The plant file, for its zone and [column] tables."
        )
        @click.option(
            "--column",
            "columns",
            metavar="NAME=HEADING",
            multiple=True,
            callback=_pairs,
            help="Where a name is.",
        )
        @click.option(
            "--unit",
            "units",
            metavar="NAME=UNIT",
            multiple=True,
            callback=_pairs,
            help="The unit of its column.",
        )
        @click.option("--replace", is_flag=True, help="Put out earlier imports' values that differ.")
        @json_option
        @table_options
        @place_options
        @wraps(read)
        def command(
            file: Path,
            gateway: str,
            plant_file: Path | None,
            columns: dict[str, str],
            units: dict[str, str],
            replace: bool,
            as_json: bool,
            table_options: TableOptions,
            place: Place,
            **own: Any,
        ) -> None:
            plant = load_plant(plant_file) if plant_file else None
            mapping = ColumnMap(columns, units, plant.columns if plant and kind == "hours" else {})
            records = read(file, mapping, table_options.for_zone(plant.zone if plant else UTC), **own)
            with place.open(create=True) as store:
                with store.reading() as db:
                    is_known = gateway in chosen_gateways(db, None)
                report = add_import(store, gateway, kind, file, records, time.time(), replace)
            if not is_known:
                click.echo(f"Note: {gateway} is new to this store; check its spelling.", err=True)
            if as_json:
                print_json(report)
            else:
                _print_report(report)

        return command

    return decorate


def _print_report(report: ImportReport) -> None:
    counts = (
        f"{report.new:,} new values, {report.unchanged:,} unchanged, {report.replacing:,} replacing others"
    )
    lines = [
        f"Import {report.number}: {counts}." if report.number else "Nothing is new, so nothing was stored."
    ]
    if report.first:
        lines.append(f"Rows start from {report.first} to {report.last}.")
    lines.append("Read: " + ", ".join(f'{name} from "{own}"' for name, own in report.columns_read.items()))
    if report.columns_not_read:
        lines.append("NOT read: " + ", ".join(f'"{own}"' for own in report.columns_not_read))
    click.echo("\n".join(map(printable, lines)))


@_import_command("hours")
@click.option(
    "--period-minutes", type=click.IntRange(1, 60), default=60, help="How long each row lasts. [default: 60]"
)
@click.option("--wet", metavar="NAME", multiple=True, help="A concentration or flow that is on a wet basis.")
def hours(
    file: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int, wet: tuple[str, ...]
) -> PlantRecords:
    """History: means by the hour or a shorter period, under the names of an hours file."""
    return readers.read_hours(file, mapping, options, period_minutes, wet)


@_import_command("production")
@click.option("--period-hours", type=click.IntRange(1, 744), help="Each row lasts this long from its time.")
@click.option("--day-starts", metavar="HH:MM", help="Each row is a day, which starts then on its date.")
@click.option("--shifts", metavar="A=06:00,…", help='Each row has a date and a column "shift".')
def production(file: Path, mapping: ColumnMap, options: ReadOptions, **timing: Any) -> PlantRecords:
    """Tonnes by shift or day: `acid` as 100 % HNO3, or `solution` as made."""
    return readers.read_production(file, mapping, options, Timing(**timing))


@_import_command("strength")
def strength(file: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """The lab's samples: `time`, and `strength` in per cent by mass."""
    return readers.read_strength(file, mapping, options)


@_import_command("gauzes")
def gauzes(file: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Certificates: `campaign`, `composition` and `supplier`."""
    return readers.read_gauzes(file, mapping, options)


@click.command()
@gateway_filter
@click.option(
    "--withdraw",
    "number",
    type=click.IntRange(1, 2**31 - 1),
    metavar="NUMBER",
    help="First take this one back.",
)
@json_option
@place_options
def imports(gateway: str | None, number: int | None, as_json: bool, place: Place) -> None:
    """List the imports of plant records, or withdraw one."""
    with place.open() as store:
        if number:
            withdraw(store, number, time.time())
        with store.reading() as db:
            found = list_imports(db, gateway)
    if as_json:
        print_json(found)
        return
    lines = [
        f"{own.number:>4}  {own.imported}  {own.gateway}  {own.kind}  {own.file}  {own.sha256[:12]}"
        + (f"  withdrawn {own.withdrawn}" if own.withdrawn else "")
        for own in found
    ]
    click.echo("\n".join(map(printable, lines or ["Nothing has been imported."])))


COMMANDS: list[click.Command] = [import_group, imports]
