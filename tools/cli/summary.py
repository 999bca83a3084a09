"""`n2ogw summary`."""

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
from tools.cli.output import json_option, print_json
from tools.cli.source_options import FILE, CalculationInputs, period_options, source_options


@click.command()
@click.option("--by", type=click.Choice(["day", "month", "year"]), default="month", show_default=True)
@click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    default=DAILY_METHOD,
    show_default=True,
    help="Whose rules to follow.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Write the periods as CSV.")
@click.option("--xlsx", type=FILE, help="Write a workbook here.")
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
    """Give tonnes, hours run and availability by day, month and year to date, in the plant's zone."""
    if as_csv and as_json:
        raise click.UsageError("give either --csv or --json")
    if xlsx and xlsx.resolve() in {path.resolve() for path in (source.plant_file, *source.hours_files)}:
        raise InputError(f"{xlsx}: is also an input; write to a file of its own")
    period = source.period(method, year, from_text, to_text)
    figures = results_by_period(_calculation(source, method, period), by)
    if xlsx:
        output.write_xlsx(figures, xlsx)
        click.echo(f"wrote {xlsx}", err=True)
    if as_json:
        print_json(figures)
    elif as_csv:
        click.echo(output.as_csv(figures), nl=False)
        for line in output.doubts(figures):
            click.echo(printable(line), err=True)
    else:
        click.echo("\n".join(map(printable, output.text_lines(figures))))


def _calculation(
    source: CalculationInputs, method: Method, period: Span
) -> Calculation | CombinedCalculation:
    """Calculate as `calc` does. Daily tonnes also make do with the stack flow, as in the web view."""
    plant, sources = source.plant, source.prepared(method, period)
    if method == DAILY_METHOD and not plant.sources:
        plant = with_usable_flow(plant, {name for table in sources.values() for name in table.values})
    if plant is source.plant:
        return calculate_sources(method, plant, sources, period)
    # The hours are read again, since the flow that is used decides which values are made dry.
    return with_finding(
        dataclasses.replace(source, plant=plant).calculate(method, *period), STACK_FLOW_WARNING
    )
