"""`n2ogw qal3 evaluate`: QAL3 control charts for checks that were recorded outside the gateway."""

from datetime import UTC
from pathlib import Path

import click
import msgspec

from config.errors import InputError
from config.site import ChartConstants
from drivers.tables.check_log import read_checks
from gateway.validation.charts import ChartPoint, next_chart_point
from tools.cli.help import DocumentedCommand
from tools.cli.logbook import NUMBER
from tools.cli.output import json_option, print_json, print_lines
from tools.cli.table_options import TableOptions, print_read_reports, table_options
from tools.qal3.terminal import sums_table


@click.command(cls=DocumentedCommand, examples=["n2ogw qal3 evaluate checks.csv --s-ams 2.0"])
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--s-ams",
    type=NUMBER,
    required=True,
    help="The analyser's standard deviation (s_AMS in EN 14181), in the table's unit.",
)
@table_options
@json_option
def evaluate(file: Path, s_ams: float, table_options: TableOptions, as_json: bool) -> None:
    """Calculate the control charts for a table of zero and span checks.

    FILE needs the columns "reference" and "measured". The checks are taken in order of time, and zero and
    span have separate charts. Nothing is added to the logbook.
    """
    if s_ams <= 0:
        raise InputError("--s-ams must be above 0")
    checks, read_reports = read_checks(file, table_options.for_zone(UTC))
    print_read_reports(read_reports)
    latest_by_point: dict[str, ChartPoint] = {}
    charts = []
    for check in checks:
        previous = latest_by_point.get(check.point, ChartPoint())
        latest_by_point[check.point] = next_chart_point(
            previous, check.measured - check.reference, s_ams, ChartConstants()
        )
        charts.append((check, latest_by_point[check.point]))
    if as_json:
        print_json(
            [
                msgspec.to_builtins(chart) | {"row": check.row, "point": check.point or None}
                for check, chart in charts
            ]
        )
        return
    for point in latest_by_point:
        rows = [(f"row {check.row}", chart) for check, chart in charts if check.point == point]
        lines = [point] if point else []
        lines += sums_table([label for label, _ in rows], [chart for _, chart in rows])
        print_lines(lines)
