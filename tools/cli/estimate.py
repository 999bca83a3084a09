"""`n2ogw estimate`: ex-ante reductions, and a sampling probe's holes."""

import math
from typing import Any

import click

from central.methods.am0034.estimate import DESIGN_DOCUMENT_DECIMALS, estimate_am0034
from central.methods.am0051.equations import probe_holes
from central.methods.am0051.estimate import estimate_am0051
from config.errors import InputError
from config.numbers import format_number
from config.units import conversion
from tools.cli.output import json_option, print_json


class _Number(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number", param, ctx)
        return number

    def _describe_range(self) -> str:
        return f"{self.min:g} to {self.max:g}"


_POSITIVE, _NOT_NEGATIVE = _Number(0.001, 1e9), _Number(0, 1e9)
_annual_acid = click.option("--annual-acid", type=_POSITIVE, required=True, help="t of 100 % HNO3 a year.")
_gwp = click.option("--gwp", type=_POSITIVE, required=True, help="tCO2e per t N2O, such as 310.")


@click.group()
def estimate() -> None:
    """Give ex-ante reductions, or a probe's holes."""


@estimate.command()
@click.option("--flow", type=_POSITIVE, required=True, help="Stack flow, Nm3/h.")
@click.option("--baseline-n2o", type=_NOT_NEGATIVE, required=True, help="Concentration without the catalyst.")
@click.option("--project-n2o", type=_NOT_NEGATIVE, required=True, help="Concentration with it.")
@click.option("--unit", required=True, help="Of both concentrations: ppm or mg/Nm3.")
@click.option("--campaign-hours", type=_POSITIVE, required=True, help="Operating hours of one campaign.")
@click.option("--campaign-acid", type=_POSITIVE, required=True, help="t of 100 % HNO3 in one campaign.")
@click.option("--uncertainty", type=_Number(0, 99), required=True, help="Of the monitoring system, in %.")
@_annual_acid
@_gwp
@click.option(
    "--decimals",
    type=click.IntRange(3, 12),
    default=DESIGN_DOCUMENT_DECIMALS,
    show_default=True,
    help="Places of the rounded factors.",
)
@json_option
def am0034(unit: str, decimals: int, as_json: bool, **given: float) -> None:
    """A year's reductions by AM0034, from exact factors and from rounded ones."""
    try:
        to_mg_nm3 = conversion(unit, "mg/Nm3").apply
    except ValueError as error:
        raise InputError(f"--unit: {error}") from None
    figures = estimate_am0034(
        flow_nm3_per_h=given["flow"],
        baseline_mg_nm3=to_mg_nm3(given["baseline_n2o"]),
        project_mg_nm3=to_mg_nm3(given["project_n2o"]),
        campaign_hours=given["campaign_hours"],
        campaign_acid_t=given["campaign_acid"],
        uncertainty_percent=given["uncertainty"],
        annual_acid_t=given["annual_acid"],
        gwp=given["gwp"],
        decimals=decimals,
    )
    if as_json:
        print_json(figures)
        return
    click.echo(
        f"Baseline campaign: {format_number(figures.baseline_n2o_t, 2)} t N2O, "
        f"{figures.ef_baseline_rounded:.{decimals}f} t N2O per t HNO3\n"
        f"Project campaign: {format_number(figures.project_n2o_t, 2)} t N2O, "
        f"{figures.ef_project_rounded:.{decimals}f} t N2O per t HNO3\n"
        f"Reductions: {format_number(figures.reductions_tco2e, 0)} tCO2e a year\n"
        f"With the factors rounded to {decimals} places: "
        f"{format_number(figures.reductions_rounded_factors_tco2e, 0)} tCO2e"
    )


@estimate.command()
@_annual_acid
@click.option(
    "--ef", type=_Number(0, 0.1), required=True, help="The IPCC default that fits, t N2O per t HNO3."
)
@click.option("--destruction", type=_Number(0, 100), required=True, help="% of the N2O that is destroyed.")
@_gwp
@json_option
def am0051(annual_acid: float, ef: float, destruction: float, gwp: float, as_json: bool) -> None:
    """A year's reductions by AM0051's equations 17 and 18, the latter with the share that slips through."""
    figures = estimate_am0051(annual_acid_t=annual_acid, ef=ef, slip=1 - destruction / 100, gwp=gwp)
    if as_json:
        print_json(figures)
        return
    click.echo(
        f"Baseline: {format_number(figures.baseline_tco2e, 0)} tCO2e a year\n"
        f"Project: {format_number(figures.project_tco2e, 0)} tCO2e a year, "
        f"with {100 - destruction:g} % slipping through\n"
        f"Reductions: {format_number(figures.reductions_tco2e, 0)} tCO2e a year"
    )


@estimate.command()
@click.option("--diameter", type=_Number(101, 1e5), required=True, help="Of the reactor chamber, in mm.")
@json_option
def probe(diameter: float, as_json: bool) -> None:
    """The holes in AM0051's sampling probe (equation 2, rounded up)."""
    holes = probe_holes(diameter)
    if as_json:
        print_json({"diameter_mm": diameter, "holes": holes})
    else:
        click.echo(f"{holes} holes, evenly spaced, with none within 50 mm of either wall")
