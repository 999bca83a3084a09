"""`n2ogw qal3 evaluate`."""

import math
from pathlib import Path

import click

from config.errors import InputError
from config.site import ChartConstants
from config.times import time_zone
from drivers.tables import read_table
from gateway.validation.charts import ChartPoint, next_point
from tools.cli.logbook import NUMBER
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, table_options
from tools.qal3.terminal import sums_table


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--s-ams", type=NUMBER, required=True, help="The analyser's standard deviation, in the table's unit."
)
@table_options
@json_option
def evaluate(file: Path, s_ams: float, table_options: TableOptions, as_json: bool) -> None:
    """Work out the charts for any table with `reference` and `measured` columns."""
    if s_ams <= 0:
        raise InputError("--s-ams must be above 0")
    table = read_table(file, table_options.for_zone(time_zone("UTC")), ("reference", "measured"))
    columns = {name: table.numbers(table.require(name)) for name in ("reference", "measured")}
    charts = [ChartPoint()]
    for index, row in enumerate(table.row_numbers):
        for name, values in columns.items():
            if not math.fabs(values[index]) < 1e100:
                raise InputError(f'{file}: row {row} has no usable "{name}"; fill it in, or delete the row')
        difference = columns["measured"][index] - columns["reference"][index]
        charts.append(next_point(charts[-1], difference, s_ams, ChartConstants()))
    if as_json:
        print_json(charts[1:])
    else:
        click.echo("\n".join(sums_table([f"row {row}" for row in table.row_numbers], charts[1:])))
