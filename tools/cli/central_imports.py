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
from central.imports.log import ImportReport, add_imports, list_imports, withdraw
from central.imports.sheet import ColumnMap
from central.imports.spans import RowDuration
from central.imports.values import Kind, PlantRecords
from central.plant.file import load_plant
from config.text import printable
from drivers.tables import ReadOptions
from tools.cli.central_options import FILE, StoreLocation, gateway_filter, place_options
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, pairs, print_understood, table_options


@click.group("import")
def import_group() -> None:
    """Import plant records from CSV or xlsx, all or nothing."""


def _named(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    if name is not None and not name.strip():
        raise click.BadParameter("give the system's name, or leave the option out")
    return name and name.strip()


def _import_command(kind: Kind) -> Callable[[Callable[..., PlantRecords]], click.Command]:
    """Makes a command of a function that reads a file, given its path, column map and options."""

    def decorate(read: Callable[..., PlantRecords]) -> click.Command:
        @import_group.command(kind)
        @click.argument("file", type=FILE, nargs=-1, required=True)
        @click.option("--gateway", metavar="ID", required=True, help="The gateway whose plant this is.")
        @click.option(
            "--plant", "plant_file", type=FILE, help="The plant file, for its zone and [column] tables."
        )
        @click.option(
            "--column",
            "columns",
            metavar="NAME=HEADING",
            multiple=True,
            callback=pairs,
            help="Where a name is.",
        )
        @click.option(
            "--unit",
            "units",
            metavar="NAME=UNIT",
            multiple=True,
            callback=pairs,
            help="The unit of its column.",
        )
        @click.option("--replace", is_flag=True, help="Put out earlier imports' values that differ.")
        @json_option
        @table_options
        @place_options
        @wraps(read)
        def command(
            file: tuple[Path, ...],
            gateway: str,
            plant_file: Path | None,
            columns: dict[str, str],
            units: dict[str, str],
            replace: bool,
            as_json: bool,
            table_options: TableOptions,
            place: StoreLocation,
            system: str | None = None,
            **own: Any,
        ) -> None:
            plant = load_plant(plant_file) if plant_file else None
            mapping = ColumnMap(columns, units, plant.columns if plant and kind == "hours" else {})
            options = table_options.for_zone(plant.zone if plant else UTC)
            files = [(path, read(path, mapping, options, **own)) for path in file]
            with place.open(create=True) as store:
                with store.reading() as db:
                    is_known = gateway in chosen_gateways(db, None)
                reports = add_imports(store, gateway, kind, files, time.time(), replace, system)
            if not is_known:
                click.echo(f"Note: {gateway} is new to this store; check its spelling.", err=True)
            if as_json:
                print_json(reports if len(reports) > 1 else reports[0])
            for report in reports:
                print_understood(report.understood, err=as_json)
                if not as_json:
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
    click.echo("\n".join(map(printable, lines)))


@_import_command("hours")
@click.option(
    "--period-minutes", type=click.IntRange(1, 60), default=60, help="Store rows of this length as they are."
)
@click.option("--wet", metavar="NAME", multiple=True, help="A concentration or flow that is on a wet basis.")
@click.option(
    "--system",
    metavar="NAME",
    callback=_named,
    help="The measuring system that the values come from, such as a stand-by analyser.",
)
def hours(
    file: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int, wet: tuple[str, ...]
) -> PlantRecords:
    """History: values at any step, under the names of an hours file."""
    return readers.read_hours(file, mapping, options, period_minutes, wet)


@_import_command("production")
@click.option("--period-hours", type=click.IntRange(1, 744), help="Each row lasts this long from its time.")
@click.option("--day-starts", metavar="HH:MM", help="Each row is a day, which starts then on its date.")
@click.option("--shifts", metavar="A=06:00,…", help='Each row has a date and a column "shift".')
def production(file: Path, mapping: ColumnMap, options: ReadOptions, **timing: Any) -> PlantRecords:
    """Tonnes by shift or day: `acid` as 100 % HNO3, or `solution` as made."""
    return readers.read_production(file, mapping, options, RowDuration(**timing))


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
def imports(gateway: str | None, number: int | None, as_json: bool, place: StoreLocation) -> None:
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
        + (f"  from {own.system}" if own.system else "")
        + (f"  withdrawn {own.withdrawn}" if own.withdrawn else "")
        for own in found
    ]
    click.echo("\n".join(map(printable, lines or ["Nothing has been imported."])))


COMMANDS: list[click.Command] = [import_group, imports]
