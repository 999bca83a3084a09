"""`n2ogw central import` and `imports`: bring the plant's own records into central's database.

The `import` commands differ only in how they read a file. `_import_command` supplies the rest: the
common options, storing the values, and the report.
"""

import time
from collections.abc import Callable
from datetime import UTC
from functools import wraps
from pathlib import Path
from typing import Any

import click

from central.collecting.gateways import chosen_gateways
from central.imports import readers
from central.imports.invoices import read_invoices
from central.imports.log import ImportReport, add_imports, list_imports, withdraw
from central.imports.sheet import ColumnMap
from central.imports.spans import RowDuration
from central.imports.values import Kind, PlantRecords
from central.plant.file import load_plant
from config.text import printable
from drivers.tables import ReadOptions
from tools.cli.central_options import FILE, StoreLocation, gateway_filter, store_options
from tools.cli.help import DocumentedCommand, DocumentedGroup
from tools.cli.output import json_option, print_json, print_lines
from tools.cli.site_file import who_option
from tools.cli.table_options import TableOptions, parse_name_value_pairs, print_read_reports, table_options


@click.group(
    "import",
    cls=DocumentedGroup,
    examples=[
        "n2ogw central import hours 2024.xlsx 2025.xlsx --gateway plant1",
        "n2ogw central import strength lab.csv --gateway plant1",
    ],
)
def import_group() -> None:
    """Import the plant's own records from CSV or xlsx files.

    If any file has a mistake, nothing is stored. `n2ogw inspect` shows how a file would be read.
    """


def _check_system_name(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    if name is not None and not name.strip():
        raise click.BadParameter("give the system's name, or leave the option out")
    return name and name.strip()


def _import_command(
    kind: Kind, examples: list[str]
) -> Callable[[Callable[..., PlantRecords]], click.Command]:
    """Return a decorator that turns a function that reads one file into the command `import KIND`.

    The function receives the file's path, the column map, the read options, and the values of its own
    options.
    """

    def decorate(read: Callable[..., PlantRecords]) -> click.Command:
        @import_group.command(kind, examples=examples)
        @click.argument("file", type=FILE, nargs=-1, required=True)
        @click.option("--gateway", metavar="ID", required=True, help="The id of the gateway at this plant.")
        @click.option(
            "--plant",
            "plant_file",
            type=FILE,
            help="The plant file, for its time zone and its [column] tables. [default: from central.toml]",
        )
        @click.option(
            "--column",
            "columns",
            metavar="NAME=HEADING",
            multiple=True,
            callback=parse_name_value_pairs,
            help="Read the quantity NAME from the column with this heading. May be repeated.",
        )
        @click.option(
            "--unit",
            "units",
            metavar="NAME=UNIT",
            multiple=True,
            callback=parse_name_value_pairs,
            help="The unit of the column for NAME. May be repeated.",
        )
        @click.option(
            "--replace", is_flag=True, help="Replace values from earlier imports where they differ."
        )
        @who_option
        @json_option
        @table_options
        @store_options
        @wraps(read)
        def command(
            file: tuple[Path, ...],
            gateway: str,
            plant_file: Path | None,
            columns: dict[str, str],
            units: dict[str, str],
            replace: bool,
            who: str,
            as_json: bool,
            table_options: TableOptions,
            place: StoreLocation,
            system: str | None = None,
            **reader_options: Any,
        ) -> None:
            plant_file = plant_file or place.plant_file(gateway)
            plant = load_plant(plant_file).for_source(gateway) if plant_file else None
            plant_columns = plant.columns if plant and kind == "hours" else {}
            mapping = ColumnMap(columns, units, plant_columns)
            zone = plant.zone if plant else UTC
            options = table_options.for_zone(zone)
            files = [(path, read(path, mapping, options, **reader_options)) for path in file]
            with place.open(create=True) as store:
                with store.reading() as db:
                    is_known = gateway in chosen_gateways(db, None)
                reports = add_imports(store, gateway, kind, files, time.time(), replace, system, who)
            if not is_known:
                click.echo(f"Note: {gateway} is new to this store; check its spelling.", err=True)
            if as_json:
                result = reports if len(reports) > 1 else reports[0]
                print_json(result)
            for report in reports:
                print_read_reports(report.understood, err=as_json)
                if not as_json:
                    _print_report(report)

        return command

    return decorate


def _print_report(report: ImportReport) -> None:
    counts = (
        f"{report.new:,} new values, {report.unchanged:,} unchanged, {report.replacing:,} replacing others"
    )
    if report.number:
        click.echo(f"Import {report.number}: {counts}.")
    else:
        click.echo("Nothing is new, so nothing was stored.")
    if report.first:
        click.echo(printable(f"Rows start from {report.first} to {report.last}."))


@_import_command(
    "hours",
    examples=[
        "n2ogw central import hours hours.csv --gateway plant1 --plant plant.toml",
        "n2ogw central import hours historian.csv --gateway plant1 --column n2o=AT201 --unit n2o=ppm "
        "--hold-minutes 120",
    ],
)
@click.option(
    "--period-minutes",
    type=click.IntRange(1, 60),
    default=60,
    help="The length of each row's period. Such rows are stored as they are, without averaging. "
    "[default: 60]",
)
@click.option(
    "--wet",
    metavar="NAME",
    multiple=True,
    help="A concentration or flow that is on a wet basis. May be repeated.",
)
@click.option(
    "--system",
    metavar="NAME",
    callback=_check_system_name,
    help="The measuring system that the values come from, such as a stand-by analyser.",
)
def hours(
    file: Path, mapping: ColumnMap, options: ReadOptions, period_minutes: int, wet: tuple[str, ...]
) -> PlantRecords:
    """Import measured values, such as a historian's export.

    The rows may have any time step. The columns have the same names as in an hours file; map other headings
    with --column.
    """
    return readers.read_hours(file, mapping, options, period_minutes, wet)


@_import_command(
    "production",
    examples=[
        "n2ogw central import production days.csv --gateway plant1 --day-starts 06:00",
        "n2ogw central import production shifts.csv --gateway plant1 --timezone Europe/Berlin "
        "--shifts A=06:00,B=14:00,C=22:00",
    ],
)
@click.option(
    "--period-hours",
    type=click.IntRange(1, 744),
    help="Each row covers this many hours, starting at its time.",
)
@click.option(
    "--day-starts",
    metavar="HH:MM",
    help="Each row covers one day, which starts at this time on the row's date.",
)
@click.option(
    "--shifts",
    metavar="A=06:00,…",
    help='Each row has a date and a column "shift". Give the time at which each shift starts.',
)
def production(file: Path, mapping: ColumnMap, options: ReadOptions, **timing: Any) -> PlantRecords:
    """Import acid production and hours run, per shift or day.

    FILE has a column "acid" (tonnes of 100 % HNO3) or "solution" (tonnes of acid as produced). A column
    "operating_hours" gives the hours that the plant ran.
    """
    return readers.read_production(file, mapping, options, RowDuration(**timing))


@_import_command("strength", examples=["n2ogw central import strength lab.csv --gateway plant1"])
def strength(file: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Import the laboratory's analyses of acid strength.

    FILE has the columns "time" and "strength" (per cent by mass).
    """
    return readers.read_strength(file, mapping, options)


@_import_command("gauzes", examples=["n2ogw central import gauzes gauzes.csv --gateway plant1"])
def gauzes(file: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Import the certificates of the catalyst gauzes.

    FILE has the columns "campaign" and "composition". It may also have "supplier", "wire_diameter_um",
    "mesh_per_cm", "count" and "form".
    """
    return readers.read_gauzes(file, mapping, options)


@_import_command(
    "invoices", examples=["n2ogw central import invoices sales.csv --gateway plant1 --plant plant.toml"]
)
def invoices(file: Path, mapping: ColumnMap, options: ReadOptions) -> PlantRecords:
    """Import invoices, to check the acid production against them.

    FILE has a date or a column "month", and "acid" (tonnes of 100 % HNO3) or "solution" with "strength". It
    may also have "own_use" and "stock_change", in tonnes of 100 % HNO3. The rows are added up by month.
    """
    return read_invoices(file, mapping, options)


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw central imports --gateway plant1", "n2ogw central imports --withdraw 2"],
)
@gateway_filter
@click.option(
    "--withdraw",
    "number",
    type=click.IntRange(1, 2**31 - 1),
    metavar="NUMBER",
    help="Withdraw the import with this number, and then list the imports.",
)
@who_option
@json_option
@store_options
def imports(gateway: str | None, number: int | None, who: str, as_json: bool, place: StoreLocation) -> None:
    """List the imports of plant records, or withdraw one.

    Withdrawing an import restores the values that it replaced.
    """
    with place.open() as store:
        if number:
            withdraw(store, number, time.time(), who)
        with store.reading() as db:
            entries = list_imports(db, gateway)
    if as_json:
        print_json(entries)
        return
    lines = []
    for entry in entries:
        line = f"{entry.number:>4}  {entry.imported}  {entry.gateway}  {entry.kind}"
        line += f"  {entry.file}  {entry.sha256[:12]}"
        if entry.system:
            line += f"  from {entry.system}"
        if entry.who:
            line += f"  by {entry.who}"
        if entry.withdrawn:
            line += f"  withdrawn {entry.withdrawn}"
        if entry.withdrawn_by:
            line += f" by {entry.withdrawn_by}"
        lines.append(line)
    print_lines(lines or ["Nothing has been imported."])


COMMANDS: list[click.Command] = [import_group, imports]
