"""`n2ogw summary`: a calculation's results, added up by day, month or year."""

import dataclasses
from pathlib import Path

import click

from central.calculating.calculate import calculate_sources, with_finding
from central.calculating.result import Calculation, CombinedCalculation
from central.hours.assumed_plant import with_usable_flow
from central.methodologies import DAILY_METHOD, FOLDERS, Method
from central.plant.names import Span
from central.summary import output
from central.summary.calendar import By
from central.summary.periods import results_by_period
from central.summary.plants import STACK_FLOW_WARNING
from config.errors import InputError
from config.text import printable
from tools.cli.help import DocumentedCommand
from tools.cli.output import json_option, print_json, print_lines
from tools.cli.source_options import FILE, CalculationInputs, period_options, source_options


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw summary --plant plant.toml --db central.db --gateway plant1 --by day",
        "n2ogw summary --plant plant.toml --hours hours.csv --year 2012 --xlsx 2012.xlsx",
    ],
)
@click.option(
    "--by",
    type=click.Choice(["day", "month", "year"]),
    default="month",
    show_default=True,
    help="The length of each period.",
)
@click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    default=DAILY_METHOD,
    show_default=True,
    help="The methodology whose rules apply.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Write the result as CSV.")
@click.option("--xlsx", type=FILE, help="Write a workbook to this file.")
@period_options
@json_option
@source_options
def summary(
    by: By,
    method: Method,
    source: CalculationInputs,
    as_csv: bool,
    xlsx: Path | None,
    year: int | None,
    from_text: str | None,
    to_text: str | None,
    as_json: bool,
) -> None:
    """Show tonnes, operating hours and data availability by day, month or year.

    It also shows the year to date. The periods are in the plant's time zone. The inputs are the same as for
    `n2ogw calc`.
    """
    if as_csv and as_json:
        raise click.UsageError("give either --csv or --json")
    if xlsx and xlsx.resolve() in {path.resolve() for path in (source.plant_file, *source.hours_files)}:
        raise InputError(f"{xlsx}: is also an input; write to a file of its own")
    period = source.period(method, year, from_text, to_text)
    results = results_by_period(_calculation(source, method, period), by)
    if xlsx:
        output.write_xlsx(results, xlsx)
        click.echo(f"wrote {xlsx}", err=True)
    if as_json:
        print_json(results)
    elif as_csv:
        click.echo(output.as_csv(results), nl=False)
        for line in output.warning_lines(results):
            click.echo(printable(line), err=True)
    else:
        print_lines(output.text_lines(results))


def _calculation(
    source: CalculationInputs, method: Method, period: Span
) -> Calculation | CombinedCalculation:
    """Calculate as `calc` does, except that EU ETS may fall back on the stack flow, as it does in the web
    view.
    """
    plant = source.plant
    sources = source.prepared(method, period)
    if method == DAILY_METHOD and not plant.sources:
        plant = with_usable_flow(plant, {name for table in sources.values() for name in table.values})
    if plant is source.plant:
        return calculate_sources(method, plant, sources, period)
    # The hours are read again, because the choice of flow decides which values are converted to dry.
    return with_finding(
        dataclasses.replace(source, plant=plant).calculate(method, *period), STACK_FLOW_WARNING
    )
