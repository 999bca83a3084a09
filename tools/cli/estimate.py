"""`n2ogw estimate`: a project's expected (ex-ante) reductions, and the design of its sampling."""

import math
from datetime import UTC
from pathlib import Path
from typing import Any

import click
import msgspec
import numpy as np

from central.methods.am0034.estimate import DESIGN_DOCUMENT_DECIMALS, estimate_am0034
from central.methods.am0051.definition import LEAST_COVERAGE
from central.methods.am0051.equations import probe_holes
from central.methods.am0051.estimate import estimate_am0051
from central.methods.am0051.part_time import SIGNIFICANCE, compare_part_time
from central.plant.file import file_sha256
from config.errors import InputError
from config.numbers import format_number
from config.units import conversion
from drivers.tables.log_stream import read_log
from drivers.tables.reader import find_texts
from drivers.tables.targets import Target
from tools.cli.help import DocumentedGroup
from tools.cli.output import json_option, print_json
from tools.cli.table_options import TableOptions, print_read_reports, table_options


class _NumberInRange(click.FloatRange):
    """An option's number within limits. Unlike click's own type, it refuses "nan"."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number", param, ctx)
        return number

    def _describe_range(self) -> str:
        return f"{self.min:,.10g} to {self.max:,.10g}"


_POSITIVE = _NumberInRange(0.001, 1e9)
_NOT_NEGATIVE = _NumberInRange(0, 1e9)
_annual_acid_option = click.option(
    "--annual-acid", type=_POSITIVE, required=True, help="Acid production, in t of 100 % HNO3 a year."
)
_gwp_option = click.option(
    "--gwp",
    type=_POSITIVE,
    required=True,
    help="The global warming potential, in tCO2e per t N2O, such as 310.",
)


@click.group(
    cls=DocumentedGroup,
    examples=[
        "n2ogw estimate am0051 --annual-acid 100000 --ef 0.007 --destruction 80 --gwp 310",
        "n2ogw estimate probe --diameter 2450",
    ],
)
def estimate() -> None:
    """Estimate a project's emission reductions, or size a sampling probe.

    These are the ex-ante calculations for a project design document. They need no measured data.
    """


@estimate.command(
    examples=[
        "n2ogw estimate am0034 --flow 45000 --baseline-n2o 1500 --project-n2o 300 --unit ppm "
        "--campaign-hours 4320 --campaign-acid 60000 --uncertainty 2 --annual-acid 110000 --gwp 310"
    ]
)
@click.option("--flow", type=_POSITIVE, required=True, help="The stack flow, in Nm3/h.")
@click.option(
    "--baseline-n2o",
    type=_NOT_NEGATIVE,
    required=True,
    help="The N2O concentration without the abatement catalyst.",
)
@click.option(
    "--project-n2o",
    type=_NOT_NEGATIVE,
    required=True,
    help="The N2O concentration with the abatement catalyst.",
)
@click.option("--unit", required=True, help="The unit of both concentrations: ppm or mg/Nm3.")
@click.option("--campaign-hours", type=_POSITIVE, required=True, help="The operating hours of one campaign.")
@click.option(
    "--campaign-acid",
    type=_POSITIVE,
    required=True,
    help="Acid production in one campaign, in t of 100 % HNO3.",
)
@click.option(
    "--uncertainty",
    type=_NumberInRange(0, 99),
    required=True,
    help="The monitoring system's uncertainty, in %.",
)
@_annual_acid_option
@_gwp_option
@click.option(
    "--decimals",
    type=click.IntRange(3, 12),
    default=DESIGN_DOCUMENT_DECIMALS,
    show_default=True,
    help="The decimal places of the rounded emission factors.",
)
@json_option
def am0034(unit: str, decimals: int, as_json: bool, **inputs: float) -> None:
    """Estimate a year's emission reductions by AM0034.

    It gives the result both with exact emission factors and with rounded ones, as a design document may use.
    """
    try:
        to_mg_nm3 = conversion(unit, "mg/Nm3").apply
    except ValueError as error:
        raise InputError(f"--unit: {error}") from None
    result = estimate_am0034(
        flow_nm3_per_h=inputs["flow"],
        baseline_mg_nm3=to_mg_nm3(inputs["baseline_n2o"]),
        project_mg_nm3=to_mg_nm3(inputs["project_n2o"]),
        campaign_hours=inputs["campaign_hours"],
        campaign_acid_t=inputs["campaign_acid"],
        uncertainty_percent=inputs["uncertainty"],
        annual_acid_t=inputs["annual_acid"],
        gwp=inputs["gwp"],
        decimals=decimals,
    )
    if as_json:
        print_json(result)
        return
    click.echo(
        f"Baseline campaign: {format_number(result.baseline_n2o_t, 2)} t N2O, "
        f"{result.ef_baseline_rounded:.{decimals}f} t N2O per t HNO3\n"
        f"Project campaign: {format_number(result.project_n2o_t, 2)} t N2O, "
        f"{result.ef_project_rounded:.{decimals}f} t N2O per t HNO3\n"
        f"Reductions: {format_number(result.reductions_tco2e, 0)} tCO2e a year\n"
        f"With the factors rounded to {decimals} places: "
        f"{format_number(result.reductions_rounded_factors_tco2e, 0)} tCO2e"
    )


@estimate.command(
    examples=["n2ogw estimate am0051 --annual-acid 100000 --ef 0.007 --destruction 80 --gwp 310"]
)
@_annual_acid_option
@click.option(
    "--ef",
    type=_NumberInRange(0, 0.1),
    required=True,
    help="The IPCC default emission factor for this type of plant, in t N2O per t HNO3.",
)
@click.option(
    "--destruction",
    type=_NumberInRange(0, 100),
    required=True,
    help="The share of the N2O that is destroyed, in %.",
)
@_gwp_option
@json_option
def am0051(annual_acid: float, ef: float, destruction: float, gwp: float, as_json: bool) -> None:
    """Estimate a year's emission reductions by AM0051.

    It uses equations 17 and 18. Equation 18 is applied to the share of the N2O that is not destroyed.
    """
    result = estimate_am0051(annual_acid_t=annual_acid, ef=ef, slip=1 - destruction / 100, gwp=gwp)
    if as_json:
        print_json(result)
        return
    click.echo(
        f"Baseline: {format_number(result.baseline_tco2e, 0)} tCO2e a year\n"
        f"Project: {format_number(result.project_tco2e, 0)} tCO2e a year, "
        f"with {100 - destruction:g} % of the N2O not destroyed\n"
        f"Reductions: {format_number(result.reductions_tco2e, 0)} tCO2e a year"
    )


@estimate.command(examples=["n2ogw estimate probe --diameter 2450"])
@click.option(
    "--diameter",
    type=_NumberInRange(101, 1e5),
    required=True,
    help="The diameter of the reactor chamber, in mm.",
)
@json_option
def probe(diameter: float, as_json: bool) -> None:
    """Calculate the number of holes in AM0051's sampling probe.

    It uses equation 2, and rounds the result up.
    """
    holes = probe_holes(diameter)
    if as_json:
        print_json({"diameter_mm": diameter, "holes": holes})
    else:
        click.echo(f"{holes} holes, evenly spaced, with none within 50 mm of either wall")


@estimate.command(examples=["n2ogw estimate sampling raw.csv --column n2o_primary --minutes 8"])
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--column", required=True, help="The heading of the concentration's column.")
@click.option(
    "--minutes", type=_NumberInRange(0.1, 60), required=True, help="The minutes to sample in each cycle."
)
@click.option(
    "--cycle-minutes", type=_NumberInRange(1, 60), default=60, help="The length of a cycle. [default: 60]"
)
@json_option
@table_options
def sampling(
    file: Path, column: str, minutes: float, cycle_minutes: float, as_json: bool, table_options: TableOptions
) -> None:
    """Test whether part-time sampling gives the same mean (AM0051).

    FILE holds one probe's readings from a campaign of full-time sampling, as `n2ogw export raw` writes them.
    The first minutes of each cycle are compared with the whole cycle, by a paired t-test at 95 %.

    Exit status: 1 if the means differ.
    """
    if minutes >= cycle_minutes:
        raise InputError("--minutes must be less than --cycle-minutes")
    if minutes / cycle_minutes < LEAST_COVERAGE - 1e-9:
        least = f"{LEAST_COVERAGE * cycle_minutes:.3g}"
        raise InputError(f"--minutes: AM0051 requires 8 minutes of data an hour; give at least {least}")
    options = table_options.for_zone(UTC)
    log = read_log(find_texts([file], options, ["time", column])[0], options, [column])
    series = log.series(log.require(column), Target(column, column))
    log.finish()
    print_read_reports([log.report], err=True)
    try:
        test = compare_part_time(
            np.array(series.starts), np.array(series.values), 60 * minutes, 60 * cycle_minutes
        )
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None
    test = msgspec.structs.replace(test, sha256=file_sha256(file))
    differs = test.p_value < SIGNIFICANCE
    if as_json:
        print_json(msgspec.structs.asdict(test) | {"differs": differs})
    else:
        verdict = "differ" if differs else "do not differ"
        click.echo(
            f"The means {verdict} at 95 %: {test.difference_percent:+.2g} % in {test.cycles} cycles "
            f"(p = {test.p_value:.2g}).\nAdd this to the plant file, with n2o or n2o_primary as NAME:\n\n"
            f"[am0051.part_time.NAME.test]\ncoverage_percent = {test.coverage_percent:.4g}\ncycles = {test.cycles}\n"
            f"difference_percent = {test.difference_percent:.4g}\np_value = {test.p_value:.4g}\n"
            f'sha256 = "{test.sha256}"'
        )
    if differs:
        raise click.exceptions.Exit(1)
