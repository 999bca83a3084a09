"""`n2ogw qal3 evaluate`."""

from datetime import UTC
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import ChartConstants
from config.text import printable
from drivers.tables.check_log import read_checks
from gateway.validation.charts import ChartPoint, next_point
from tools.cli.logbook import NUMBER
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, print_understood, table_options
from tools.qal3.terminal import sums_table


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--s-ams", type=NUMBER, required=True, help="The analyser's standard deviation, in the table's unit."
)
@table_options
@json_option
def evaluate(file: Path, s_ams: float, table_options: TableOptions, as_json: bool) -> None:
    """Work out the charts for any table with `reference` and `measured` columns.

    The checks are taken in order of time, and zero and span each have their own charts.
    """
    if s_ams <= 0:
        raise InputError("--s-ams must be above 0")
    checks, understood = read_checks(file, table_options.for_zone(UTC))
    print_understood(understood)
    latest: dict[str, ChartPoint] = {}
    charts = []
    for check in checks:
        before = latest.get(check.point, ChartPoint())
        latest[check.point] = next_point(before, check.measured - check.reference, s_ams, ChartConstants())
        charts.append((check, latest[check.point]))
    if as_json:
        print_json(
            [
                msgspec.to_builtins(chart) | {"row": own.row, "point": own.point or None}
                for own, chart in charts
            ]
        )
        return
    for point in latest:
        rows = [(f"row {check.row}", chart) for check, chart in charts if check.point == point]
        lines = [point] if point else []
        lines += sums_table([label for label, _ in rows], [chart for _, chart in rows])
        click.echo("\n".join(map(printable, lines)))
